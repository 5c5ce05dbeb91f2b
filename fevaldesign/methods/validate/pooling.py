"""The pooled rule: when to suggest it, how sure it is, and what it may hide."""

from collections.abc import Sequence

import numpy as np
import scipy  # its stats load on first use

from fevaldesign.lab.data import LabData, Setups, name_of
from fevaldesign.lab.noise.sweeps import sweeps_along
from fevaldesign.methods.validate import metrics
from fevaldesign.methods.validate.cautions import fails_surely
from fevaldesign.methods.validate.comparison import Agreements, pool
from fevaldesign.methods.validate.results import JudgedExperiment, Pooled
from fevaldesign.study import Study

#: A sweep has at least this many experiments, of which most have no more than this many readings.
_SWEEP_EXPERIMENTS, _SWEEP_READINGS = 5, 3
#: The significance level of the binomial test of how often one miss follows another.
_CLUSTER_LEVEL = 0.005


def sweep_advice(
    study: Study, experiments: Sequence[JudgedExperiment], pooled: Pooled
) -> list[str]:
    """Suggest the pooled rule for many experiments with hardly any repeats."""
    options, counts = study.validation, [e.count for e in experiments]
    is_sweep = len(counts) >= _SWEEP_EXPERIMENTS and np.median(counts) <= _SWEEP_READINGS
    if options.rule == "pooled" or not is_sweep:
        return []
    outcome = "pass" if pooled.reliability >= options.threshold else "fail"
    return [
        f"These data are a sweep: {len(counts):,} experiments with few or no repeats. One miss "
        "fails the whole of it, so the longer it is, the likelier even an exact model is to fail. "
        'To judge all readings together, set rule = "pooled" under [validation]. Their '
        f"reliability of {pooled.reliability:.3g} would {outcome}."
    ]


def too_few_data(study: Study, pooled: Pooled, parts: Sequence[Agreements]) -> str | None:
    """Return the warning that ``parts`` are too few for a sure ``pooled`` verdict, if they are."""
    threshold, confidence = study.validation.threshold, study.validation.confidence
    lower, upper = pooled.reliability_interval
    if lower >= threshold or upper < threshold:
        return None
    agreements, top = np.concatenate([p.by_reading for p in parts]), max(p.top for p in parts)
    cure = "Take more readings."
    if (needed := metrics.repeats_for(agreements, top, threshold, confidence)) is not None:
        cure = f"About {max(needed, pooled.count + 1):,} readings like these would settle it."
    return (
        f"The data are too few to be sure of this verdict. With {pooled.count:,} reading(s), the "
        f"pooled reliability could be anywhere from {lower:.3g} to {upper:.3g} "
        f"({confidence * 100:g}% confidence), against the threshold of {threshold:g}. {cure}"
    )


def _clustered_along(setups: Setups, misses: np.ndarray) -> str | None:
    """Return a setting along which a miss follows another significantly often, if any."""
    for axis in setups.settings if misses.any() else ():
        sweeps = sweeps_along(setups, axis)
        ordered = misses[sweeps.order]
        after_a_miss = ordered[1:][ordered[:-1] & sweeps.follows]
        p_value = scipy.stats.binom.sf(after_a_miss.sum() - 1, len(after_a_miss), misses.mean())
        if p_value < _CLUSTER_LEVEL:
            return axis
    return None


def hidden_failures(
    study: Study,
    data: LabData,
    parts: Sequence[Sequence[Agreements]],
    experiments: Sequence[JudgedExperiment],
) -> list[str]:
    """Warn of an observable, a region or one of ``experiments`` that a pooled pass outvotes.

    ``parts`` has, for each series of ``data``, the agreements of its experiments.
    """
    threshold, notes = study.validation.threshold, []
    for series, own in zip(data.series, parts, strict=True):
        name, alone = series.setups.observable, pool(own, study.validation.confidence)
        misses = np.array([part.by_reading.mean() < 0.5 for part in own])
        if alone.reliability < threshold:
            notes.append(
                f"The pooled pass hides that '{name}' alone has a reliability of "
                f"{alone.reliability:.3g}, from {alone.count:,} reading(s). Judge it on its own."
            )
        elif (axis := _clustered_along(series.setups, misses)) is not None:
            notes.append(
                f"The misses of '{name}' lie together along {axis}, by a binomial test at "
                f"{_CLUSTER_LEVEL:.1%}. The model may be wrong there, which a pooled pass hides. "
                "Or the noise drifts, and the pooled interval is too narrow."
            )
    failed = [e for e in experiments if e.count > 1 and fails_surely(e, study, len(experiments))]
    if failed:
        worst = min(failed, key=lambda e: e.reliability_interval[1])
        notes.append(
            f"The pooled pass hides {len(failed):,} experiment(s) that fail beyond chance, at "
            f"{study.validation.confidence * 100:g}% confidence with Bonferroni's correction. The "
            f"worst, {name_of(worst, study)}, has a reliability of {worst.reliability:.3g} from "
            f"{worst.count} repeats."
        )
    return notes
