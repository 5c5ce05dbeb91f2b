"""Warnings about the interval."""

from collections.abc import Sequence

import numpy as np

from fevaldesign.lab.data import name_of
from fevaldesign.methods.predict.estimate import Estimate
from fevaldesign.methods.predict.results import BackTest, Beyond
from fevaldesign.model_error.inference import CorrectedObservations
from fevaldesign.model_error.model_terms import log_factor
from fevaldesign.model_error.observations import Observations
from fevaldesign.model_error.untested import UntestedTerm

#: A prediction with this share beyond the data could hide a flaw that sets in out there.
_FAR_BEYOND = 0.25
#: No error term explains readings that differ from the model by more than this factor.
_GROSS = 10.0


def hypothesis_warnings(explained: bool, test: BackTest | None) -> list[str]:
    """Warn if the data are not ``explained``, and if the back-``test`` failed or was not made."""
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


def mismatch_warnings(observations: Observations) -> list[str]:
    """Warn of each observable in ``observations`` of another size or sign than the model's."""
    notes = []
    for readings, scale in zip(observations.readings, observations.scales, strict=True):
        series, rows = readings.series, readings.above_noise
        shares = (readings.means - scale.model)[rows] / scale.amplitude[rows]
        ratio = 1 + float(np.median(shares))
        if not 1 / _GROSS < ratio < _GROSS:
            notes.append(
                f"The readings of '{series.setups.observable}' are typically {ratio:.2g} times "
                "the model's signal. The method cannot follow so large an error, so do not rely "
                "on the interval. Check the units and the sign of the data."
            )
    return notes


def extrapolation_warnings(beyond: Beyond, passes: bool) -> list[str]:
    """Warn that a flaw may set in ``beyond`` the data. ``passes`` is a favourable verdict."""
    notes = [
        f"{reach.share:.0%} of the QoI's sensitivity to '{name}' lies in states that no experiment "
        f"reached: it feels {reach.prediction[0]:.3g} to {reach.prediction[1]:.3g}, and "
        + " and ".join(f"the {rig} {a:.3g} to {b:.3g}" for rig, (a, b) in reach.rigs.items())
        + ". That widens the interval. A flaw that sets in there, as yield does, cannot be seen in "
        "these data."
        for name, reach in beyond.suspects.items()
        if reach.share > _FAR_BEYOND and reach.rigs
    ]
    far = [name for name, reach in beyond.controls.items() if reach.share > _FAR_BEYOND]
    if passes and far and not beyond.suspects:
        notes.append(
            f"The prediction lies well beyond the data in {', '.join(far)}. This pass assumes that "
            "no new regime sets in between them. Name a suspect to learn which states were reached."
        )
    return notes


def prior_verdict_warnings(estimate: Estimate, untested: Sequence[UntestedTerm]) -> list[str]:
    """Warn if ``estimate`` is "inadequate" only by the prior of the ``untested`` terms."""
    lower, upper = np.quantile(estimate.qoi.values, [0.25, 0.75])
    keeps_doubt = any(each.kind != "parameter" for each in untested)
    if not (
        estimate.verdict == "inadequate" and keeps_doubt and lower < estimate.qoi.model < upper
    ):
        return []
    return [
        "The verdict 'inadequate' rests on the prior of what was not tested. The model's own value "
        "lies near the middle of the interval, so the data have not shown it to be wrong."
    ]


def failure_warnings(corrected: CorrectedObservations) -> list[str]:
    """Warn of each term's mildest trial that failed, and of a failed defect correction."""
    observations, notes = corrected.observations, []
    terms = observations.qoi.terms
    for index in sorted({each.term for each in observations.failures}):
        own = [each for each in observations.failures if each.term == index]
        failed = min(own, key=lambda each: abs(each.lam))
        term = terms.all[index]
        where = f"multiplied by {np.exp(log_factor(np.array(failed.lam))):.3g}"
        if term.kind == "parameter":
            where = f"at {terms.flawed_parameter(index, np.array(failed.lam)):.4g}"
        notes.append(
            f"The model failed with '{term.name}' {where}, so the interval leaves out errors of "
            f"'{term.name}' that large. If they are possible, make the model run there: "
            f"{failed.message}."
        )
    if corrected.failure is not None:
        notes.append(
            "The model could not be solved with the inferred flaw, so the interval does not "
            f"follow how the flaw moves the states, and may be too narrow: {corrected.failure}."
        )
    return notes


def monte_carlo_warnings(estimate: Estimate) -> list[str]:
    """Warn if the Monte Carlo error of ``estimate`` is large, or could change its verdict."""
    errors = estimate.monte_carlo
    cure = f"Set particles = {4 * errors.particles} under [model_error]."
    if estimate.is_rough:
        return [
            f"The Monte Carlo error matters: it is about {errors.probability:.2g} in the "
            f"probability, and up to {max(errors.interval):.2g} in the interval's ends. {cure}"
        ]
    if estimate.verdict_is_close:
        return [
            f"The probability is so near to changing the verdict that its Monte Carlo error, "
            f"{errors.probability:.1g}, could do so. {cure}"
        ]
    return []
