"""The warnings about a verdict."""

from collections.abc import Sequence

from fevaldesign.lab.data import name_of
from fevaldesign.lab.noise.model import for_observable
from fevaldesign.methods.validate import metrics
from fevaldesign.methods.validate.results import JudgedExperiment
from fevaldesign.sensitivity.distances import FAIR, POOR
from fevaldesign.study import Study
from fevaldesign.study.values import Relative

#: Readings whose mean is this many of the model's standard deviations off show a real bias.
_BIASED = 3
#: A value below this share of its observable's largest is near zero.
_NEAR_ZERO = 0.01


def fails_surely(experiment: JudgedExperiment, study: Study, count: int) -> bool:
    """Say whether ``experiment`` fails significantly, even as the worst of ``count``.

    The interval's upper end is raised by as much as Bonferroni's confidence, ``1 - (1 - confidence)
    / count``, raises it. It must still lie below the threshold.
    """
    threshold, confidence = study.validation.threshold, study.validation.confidence
    upper = experiment.reliability_interval[1]
    if upper >= threshold:
        return False
    compared = experiment.model, experiment.readings, experiment.tolerance
    _, usual = metrics.reliability_interval(*compared, confidence)
    _, strict = metrics.reliability_interval(*compared, 1 - (1 - confidence) / count)
    return upper + strict - usual < threshold


def spread_warnings(study: Study, experiments: Sequence[JudgedExperiment]) -> list[str]:
    """Warn if every failure is one that the spreads of model and readings alone would cause.

    At least one of ``experiments`` must have failed.
    """
    threshold = study.validation.threshold
    failed = [e for e in experiments if e.reliability < threshold]
    for e in failed:
        centred = e.readings - e.data_mean + e.model_mean
        unbiased = abs(e.data_mean - e.model_mean) < _BIASED * e.model_sd
        if not unbiased or metrics.agreement(e.model, centred, e.tolerance).mean() >= threshold:
            return []
    worst = min(failed, key=lambda e: e.reliability)
    return [
        f"Spread alone explains this failure: the model would fail even if its mean were that of "
        f"the readings. For {name_of(worst, study)}, the parameters give a standard deviation of "
        f"{worst.model_sd:.3g} and the readings have one of {worst.readings.std():.3g}, against a "
        f"tolerance of {worst.tolerance:g}. Calibrate the parameters, or reconsider the instrument "
        "or the tolerance."
    ]


def zero_tolerance_warnings(study: Study, experiments: Sequence[JudgedExperiment]) -> list[str]:
    """Warn of failed ``experiments`` at which a relative tolerance is near zero."""
    options, notes = study.validation, []
    for name in dict.fromkeys(e.observable for e in experiments):
        own = [e for e in experiments if e.observable == name]
        limit = _NEAR_ZERO * max(abs(e.model_mean) for e in own)
        faint = [e for e in own if abs(e.model_mean) <= limit and e.reliability < options.threshold]
        if faint and isinstance(for_observable(options.tolerance, name), Relative):
            notes.append(
                f"At {len(faint)} failed experiment(s), such as {name_of(faint[0], study)}, "
                "the model is near zero, and so is a tolerance in percent. Give "
                "validation.tolerance as a number, or leave out what the instrument cannot resolve."
            )
    return notes


def too_few_data(study: Study, experiments: Sequence[JudgedExperiment]) -> str | None:
    """Return the warning that ``experiments`` are too few for a sure verdict, if they are."""
    threshold, confidence = study.validation.threshold, study.validation.confidence
    failed = [e for e in experiments if e.reliability < threshold]
    if failed:
        if any(fails_surely(e, study, len(experiments)) for e in failed):
            return None
        worst = min(failed, key=lambda e: e.reliability_interval[1])
        cure = "Take more repeats."
        if worst.reliability_interval[1] < threshold:
            cure = (
                f"One of {len(experiments)} experiments could do so badly by chance "
                f"(Bonferroni's correction). {cure}"
            )
    else:
        worst = min(experiments, key=lambda e: e.reliability_interval[0])
        if worst.reliability_interval[0] >= threshold:
            return None
        agreements = metrics.agreement(worst.model, worst.readings, worst.tolerance)
        top = metrics.best_agreement(worst.model, worst.tolerance)
        needed = metrics.repeats_for(agreements, top, threshold, confidence)
        cure = "No practical number of repeats would settle a reliability so near the threshold."
        if needed is not None:
            cure = f"About {max(needed, worst.count + 1)} repeats like these would settle it."
    lower, upper = worst.reliability_interval
    return (
        f"The data are too few to be sure of this verdict. With {worst.count} repeat(s) of "
        f"{name_of(worst, study)}, the reliability could be anywhere from {lower:.3g} to "
        f"{upper:.3g} ({confidence * 100:g}% confidence), against the threshold of {threshold:g}. "
        + cure
    )


def distance_warnings(experiments: Sequence[JudgedExperiment]) -> list[str]:
    """Warn if none of the ``experiments`` behind a pass is like the prediction."""
    known = [e for e in experiments if e.distance is not None]

    def larger_distance(e: JudgedExperiment) -> float:
        return max(e.distance or 0, 1.0 if e.sensor_distance is None else e.sensor_distance)

    best = min(known, key=larger_distance, default=None)
    if best is None or larger_distance(best) <= FAIR:
        return []
    sensor = "no sensor distance"
    if best.sensor_distance is not None:
        sensor = f"a sensor distance of {best.sensor_distance:.3g}"
    degree, worth = "unlike the prediction", "says little of the prediction, and may be a false one"
    if larger_distance(best) <= POOR:
        degree, worth = "somewhat unlike the prediction", "is only partial evidence"
    return [
        f"This pass rests on an experiment {degree}: the nearest has a scenario distance of "
        f"{best.distance:.3g} and {sensor}, where up to {FAIR:g} is a good match. So the pass "
        f"{worth}. 'fevaldesign design' finds the lab's best experiment."
    ]
