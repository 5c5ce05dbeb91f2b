"""Reasons to treat the interval with care, in words."""

import numpy as np

from fevaldesign.lab.data import name_of
from fevaldesign.methods.predict.estimate import Estimate
from fevaldesign.methods.predict.results import BackTest, Beyond, Culprit
from fevaldesign.model_error.evidence import Evidence

#: A prediction with this share beyond the data could hide a flaw that sets in out there.
_FAR_BEYOND = 0.25
#: Readings that are this many times the model's, or that much smaller, are past any hypothesis.
_GROSS = 10.0
#: A flaw moves the states, which the weights do not follow. On the river, that has put a carried
#: error out by 7% of itself, so an interval narrower than this share of the error is in doubt.
_FINEST_SHARE = 0.15


def hypothesis_warnings(explained: bool, test: BackTest | None) -> list[str]:
    notes = []
    if not explained:
        notes.append(
            "No hypothesis explains the data: they vary more from one experiment to the next than "
            "a smooth flaw and the noise would. Do not rely on the interval. Check the settings, "
            "the units and noise_sd, or name another suspect."
        )
    if test is None:
        notes.append(
            "There are too few experiments for a back-test, or to show how a flaw grows. The "
            "interval rests mostly on the assumptions. 'fevaldesign design-prediction' finds more."
        )
    elif not test.passed:
        worst = min(test.hidden, key=lambda experiment: experiment.p_value)
        lower, upper = worst.interval
        notes.append(
            f"The back-test failed. From the other experiments, {name_of(worst)} was predicted "
            f"between {lower:.4g} and {upper:.4g}, and it read {worst.data_mean:.4g}. The flaw "
            "changes its course towards the prediction, so the interval may be too narrow."
        )
    return notes


def mismatch_warnings(evidence: Evidence) -> list[str]:
    """Warn of an observable whose readings are of another size or sign than the model's."""
    notes = []
    for series, scale in zip(evidence.series, evidence.scales, strict=True):
        rows = series.experiment
        ratio = 1 + float(np.median((series.values - scale.model[rows]) / scale.amplitude[rows]))
        if not 1 / _GROSS < ratio < _GROSS:
            notes.append(
                f"The readings of '{series.setups.observable}' are typically {ratio:.2g} times "
                "the model's signal. The method cannot follow so large an error, so do not rely "
                "on the interval. Check the units and the sign of the data."
            )
    return notes


def extrapolation_warnings(beyond: Beyond, verdict: str) -> list[str]:
    """Warn of a threshold, which no data below it can show."""
    notes = [
        f"{reach.share:.0%} of the QoI's sensitivity to '{name}' lies in states that no experiment "
        "reached. A flaw that sets in there, as yield does, cannot be seen in these data."
        for name, reach in beyond.suspects.items()
        if reach.share > _FAR_BEYOND
    ]
    far = [name for name, reach in beyond.controls.items() if reach.share > _FAR_BEYOND]
    if verdict == "adequate" and far and not beyond.suspects:
        notes.append(
            f"The prediction lies well beyond the data in {', '.join(far)}. This pass assumes that "
            "no new regime sets in between them. Name a suspect to learn which states were reached."
        )
    return notes


def precision_warnings(found: Estimate, beyond: Beyond, culprit: Culprit) -> list[str]:
    """Warn of an interval that is finer than the treatment of a large flaw in a suspect."""
    lower, upper = found.qoi.interval
    error = abs(found.qoi.median - float(found.question.scale.model[0]))
    is_staged = all(reach.data == reach.prediction for reach in beyond.controls.values())
    if culprit.kind != "suspect" or is_staged or upper - lower >= _FINEST_SHARE * error:
        return []
    return [
        "The interval is very narrow beside the error itself. A large flaw also changes the "
        f"solution, which is followed only roughly, so allow {_FINEST_SHARE / 2 * error:.2g} "
        "either side of the median at least."
    ]


def monte_carlo_warnings(found: Estimate) -> list[str]:
    errors = found.monte_carlo
    cure = f"Set particles = {4 * errors.particles} under [model_error]."
    if found.is_rough:
        return [
            f"The Monte Carlo error matters: it is about {errors.probability:.2g} in the "
            f"probability, and up to {max(errors.interval):.2g} in the interval's ends. {cure}"
        ]
    if found.verdict_is_close:
        return [
            f"The probability is so near to changing the verdict that its Monte Carlo error, "
            f"{errors.probability:.1g}, could do so. {cure}"
        ]
    return []
