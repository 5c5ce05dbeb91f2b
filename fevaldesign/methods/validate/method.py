"""The validation process: propagate the parameters, compare with the data, give the verdict."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import special

from fevaldesign.columns import Array, as_columns, take
from fevaldesign.errors import ComputationError, InputError
from fevaldesign.lab.data import (
    LabData,
    Series,
    Setups,
    blocks,
    evaluate_experiments,
    for_observable,
    name_of,
)
from fevaldesign.lab.data_files import Data, load_lab_data
from fevaldesign.lab.distances import Distances, PlacedExperiment, experiment_distances
from fevaldesign.lab.trajectories import BAND, Trajectory, trajectories
from fevaldesign.methods.result import Result, provenance
from fevaldesign.methods.validate import metrics
from fevaldesign.model.run import Run, running
from fevaldesign.records import for_figures
from fevaldesign.sensitivity import rules
from fevaldesign.sensitivity.distances import FAIR, POOR
from fevaldesign.sensitivity.rules import Rule
from fevaldesign.sensitivity.spectrum import Distribution
from fevaldesign.sensitivity.target import make_target
from fevaldesign.study import Study
from fevaldesign.study.names import refuse

MAX_EXPERIMENTS = 100_000


@dataclass(frozen=True, kw_only=True, eq=False)
class JudgedExperiment(PlacedExperiment):
    """The repeats of one experiment, compared with the model."""

    tolerance: float
    #: The probability that a reading and the model differ by less than the tolerance.
    reliability: float
    reliability_interval: metrics.Interval
    #: The area between their distribution functions, in the observable's unit.
    area: float
    area_interval: metrics.Interval
    #: The 2.5%, 50% and 97.5% points of the absolute discrepancy.
    discrepancy: tuple[float, ...]
    model_mean: float
    model_sd: float
    data_mean: float
    readings: Array = for_figures()
    #: Evenly spaced quantiles of the model's reading.
    model: Array = for_figures()


@dataclass(frozen=True, kw_only=True, eq=False)
class Validation(Result):
    """The result of `validate`."""

    file_stem = "validation"

    verdict: Literal["invalidated", "not invalidated", "too uncertain"]
    #: Whether the data are enough for the verdict to hold at the study's confidence.
    sure: bool
    threshold: float
    confidence: float
    #: The number of parameter samples.
    samples: int
    data_hash: str
    #: The QoI at the prediction scenario, if the study has one.
    qoi: Distribution | None
    #: In the order of the data. The verdict "too uncertain" comes before any is judged.
    experiments: tuple[JudgedExperiment, ...]
    trajectories: tuple[Trajectory, ...] = for_figures(())
    notes: tuple[str, ...] = for_figures(())


def _rule(study: Study, experiments: int) -> Rule:
    """Return equally weighted samples. The few nodes of a Gauss rule give no distribution."""
    count, cheap = study.validation.samples, not study.model.costly
    if count is None:
        usual = 2 ** int(np.clip(math.log2(3e7 / experiments), 10, 14)) if cheap else 128
        count = max(usual, study.sampling.samples or 0)
    own = rules.given(study.parameters, study.validation.samples or count * (8 if cheap else 1))
    return own or rules.random(study.parameters, "sobol", count, study.seed)


def _has_prediction(study: Study) -> bool:
    if study.qoi is None:
        return False
    unset = set(study.model.arguments(study.qoi)) - set(study.model.optional_arguments(study.qoi))
    return bool(study.prediction) or (not study.controls and unset <= set(study.parameters))


def _propagate(study: Study, run: Run, rule: Rule) -> Distribution:
    assert study.qoi is not None
    with run.progress.stage(f"Distribution of {study.qoi}"):
        setups = Setups(study.qoi, as_columns([study.prediction]), {})
        values = evaluate_experiments(run, setups, rule.columns).values[:, 0]
    return Distribution(
        name=study.qoi,
        mean=float(values.mean()),
        sd=float(values.std()),
        quantiles=tuple(np.quantile(values, BAND).tolist()),
        values=values,
    )


def _widen(value: float, interval: metrics.Interval, error: float, top: float) -> metrics.Interval:
    """Add an independent error to both sides of an interval."""
    down, up = (math.hypot(end - value, error) for end in interval)
    return max(value - down, 0.0), min(value + up, top)


def _compare(
    study: Study, rule: Rule, model: Array, readings: Array, tolerance: float
) -> dict[str, Any]:
    """Return the fields of a `JudgedExperiment` that come from the model's samples."""
    confidence, ordered = study.validation.confidence, np.sort(model)
    reliability = float(metrics.agreement(ordered, readings, tolerance).mean())
    area = metrics.area(ordered, readings)
    errors = np.zeros(2)
    if rule.method == "sobol":  # its independent parts show what the finite samples add
        parts = [np.sort(part) for part in np.array_split(model, rules.REPLICATES)]
        again = [
            [metrics.agreement(part, readings, tolerance).mean(), metrics.area(part, readings)]
            for part in parts
        ]
        errors = np.std(again, axis=0, ddof=1) / math.sqrt(len(parts))
        errors *= special.stdtrit(len(parts) - 1, (1 + confidence) / 2)
    interval = metrics.reliability_interval(ordered, readings, tolerance, confidence)
    return {
        "count": len(readings),
        "tolerance": tolerance,
        "reliability": reliability,
        "reliability_interval": _widen(reliability, interval, errors[0], 1.0),
        "area": area,
        "area_interval": _widen(
            area, metrics.area_interval(ordered, readings, confidence), errors[1], math.inf
        ),
        "discrepancy": tuple(metrics.discrepancy_quantiles(ordered, readings, BAND).tolist()),
        "model_mean": float(model.mean()),
        "model_sd": float(model.std()),
        "data_mean": float(readings.mean()),
        "readings": readings,
        "model": metrics.thinned(ordered, 256),
    }


def _judge_series(
    study: Study, run: Run, rule: Rule, series: Series, distances: Distances
) -> tuple[list[JudgedExperiment], list[Trajectory]]:
    setups, repeats = series.setups, series.by_experiment(series.values)
    tolerance = for_observable(study.validation.tolerance, setups.observable)
    assert tolerance is not None
    judged, bands = [], []
    for rows in blocks(len(setups), len(rule)):
        values = evaluate_experiments(run, setups.take(rows), rule.columns).values
        bands.append(np.quantile(values, BAND, axis=0))
        for index, model in zip(rows, values.T.copy(), strict=True):
            compared = _compare(study, rule, model, repeats[index], tolerance)
            judged.append(
                JudgedExperiment(**setups.fields(index), **distances.fields(index), **compared)
            )
        run.progress.advance(len(rows))
    samples = rule.columns
    if rule.method == "samples":  # which may be sorted, or a chain
        samples = take(samples, np.random.default_rng(0).permutation(len(rule)))
    return judged, trajectories(study, run, series, np.hstack(bands), samples)


def _distances(study: Study, run: Run, data: LabData) -> list[Distances]:
    reason = "the study has no QoI with a prediction scenario"
    if _has_prediction(study) and study.inputs:
        try:
            target = make_target(study, run)
        except (InputError, ComputationError) as error:  # the verdict needs no gradient
            reason = str(error).rstrip(".")
        else:
            with run.progress.stage("Distances of the experiments"):
                return [experiment_distances(target, series.setups) for series in data.series]
    warning = f"It is not known how well these experiments stand for a prediction: {reason}."
    blanks = [np.full(len(series.setups), np.nan) for series in data.series]
    return [Distances(blank, blank, [warning]) for blank in blanks]


def _fails_surely(e: JudgedExperiment, study: Study, count: int) -> bool:
    """Say whether a failure is beyond chance, even as the worst of ``count`` experiments."""
    options = study.validation
    if e.reliability_interval[1] >= options.threshold:
        return False
    usual, strict = (
        metrics.reliability_interval(e.model, e.readings, e.tolerance, confidence)[1]
        for confidence in (options.confidence, 1 - (1 - options.confidence) / count)
    )
    return e.reliability_interval[1] + strict - usual < options.threshold


def _too_wide(experiments: Sequence[JudgedExperiment], threshold: float) -> list[str]:
    """Warn if every failure is one that the spreads of model and readings alone would cause."""
    failed = [e for e in experiments if e.reliability < threshold]
    for e in failed:
        centred = e.readings - e.data_mean + e.model_mean
        met = abs(e.data_mean - e.model_mean) < 3 * e.model_sd
        if not met or metrics.agreement(e.model, centred, e.tolerance).mean() >= threshold:
            return []
    e = min(failed, key=lambda e: e.reliability)
    return [
        f"Spread alone explains this failure: the model would fail even if its mean were that of "
        f"the readings. For {name_of(e)}, the parameters give a standard deviation of "
        f"{e.model_sd:.3g} and the readings have one of {e.readings.std():.3g}, against a "
        f"tolerance of {e.tolerance:g}. Calibrate the parameters, or reconsider the instrument or "
        "the tolerance."
    ]


def _doubt(study: Study, experiments: Sequence[JudgedExperiment]) -> str | None:
    """Say why the data are too few to be sure of the verdict, if they are."""
    threshold, confidence = study.validation.threshold, study.validation.confidence
    failed = [e for e in experiments if e.reliability < threshold]
    if failed:
        if any(_fails_surely(e, study, len(experiments)) for e in failed):
            return None
        e = min(failed, key=lambda e: e.reliability_interval[1])
        cure = "Take more repeats."
        if e.reliability_interval[1] < threshold:
            cure = f"One of {len(experiments)} experiments could do so badly by chance. {cure}"
    else:
        e = min(experiments, key=lambda e: e.reliability_interval[0])
        if e.reliability_interval[0] >= threshold:
            return None
        needed = metrics.repeats_like(e.model, e.readings, e.tolerance, threshold, confidence)
        cure = "No practical number of repeats would settle a reliability so near the threshold."
        if needed is not None:
            cure = f"About {max(needed, e.count + 1)} repeats like these would settle it."
    lower, upper = e.reliability_interval
    return (
        f"The data are too few to be sure of this verdict. With {e.count} repeat(s) of "
        f"{name_of(e)}, the reliability could be anywhere from {lower:.3g} to {upper:.3g} "
        f"({confidence * 100:g}% confidence), against the threshold of {threshold:g}. {cure}"
    )


def _unlike(experiments: Sequence[JudgedExperiment]) -> list[str]:
    """Warn if no experiment behind a pass is like the prediction."""
    known = [e for e in experiments if e.distance is not None]

    def worse(e: JudgedExperiment) -> float:
        return max(e.distance or 0, 1.0 if e.sensor_distance is None else e.sensor_distance)

    if not known or worse(best := min(known, key=worse)) <= FAIR:
        return []
    sensor = "no sensor distance"
    if best.sensor_distance is not None:
        sensor = f"a sensor distance of {best.sensor_distance:.3g}"
    degree, worth = "unlike the prediction", "says little of the prediction, and may be a false one"
    if worse(best) <= POOR:
        degree, worth = "somewhat unlike the prediction", "is only partial evidence"
    return [
        f"This pass rests on an experiment {degree}: the nearest has a scenario distance of "
        f"{best.distance:.3g} and {sensor}, where up to {FAIR:g} is a good match. So the pass "
        f"{worth}. 'fevaldesign design' finds the lab's best experiment."
    ]


def _check(study: Study, data: LabData) -> None:
    for series in data.series:
        name = series.setups.observable
        if for_observable(study.validation.tolerance, name) is None:
            raise refuse(
                study,
                "validation.tolerance",
                f"there is none for '{name}', and 'validate' needs it. Under [validation], give "
                "the largest discrepancy that you accept, in the observable's unit.",
            )
    if study.validation.max_qoi_sd is not None and not _has_prediction(study):
        raise refuse(study, "validation.max_qoi_sd", "it needs qoi and [prediction]. Add them.")
    if sum(len(series.setups) for series in data.series) > MAX_EXPERIMENTS:
        raise InputError(
            f"{data.source}: it has more than {MAX_EXPERIMENTS:,} different experiments. Thin "
            "them out."
        )


def judge(study: Study, data: LabData, run: Run) -> Validation:
    """Run the validation process on data that have been read. Collective."""
    _check(study, data)
    options, count = study.validation, sum(len(series.setups) for series in data.series)
    rule = _rule(study, count)
    qoi = _propagate(study, run, rule) if _has_prediction(study) else None
    common: dict[str, Any] = {
        "provenance": provenance(study, run.comm.size),
        "study": study,
        "threshold": options.threshold,
        "confidence": options.confidence,
        "samples": len(rule),
        "qoi": qoi,
        "data_hash": data.digest,
        "notes": data.notes,
    }
    warnings = list(data.warnings)
    if qoi is not None and qoi.sd > (options.max_qoi_sd or math.inf):
        return Validation(
            verdict="too uncertain", sure=True, experiments=(), warnings=tuple(warnings), **common
        )

    by_row: dict[int, JudgedExperiment] = {}
    curves, distances = [], _distances(study, run, data)
    with run.progress.stage("Comparison with the data", count):
        for series, own in zip(data.series, distances, strict=True):
            judged, traced = _judge_series(study, run, rule, series, own)
            firsts = [rows[0] for rows in series.by_experiment(series.rows)]
            by_row.update(zip(firsts, judged, strict=True))
            curves += traced
    experiments = tuple(by_row[number] for number in sorted(by_row))
    passed = all(e.reliability >= options.threshold for e in experiments)
    warnings += _unlike(experiments) if passed else _too_wide(experiments, options.threshold)
    warnings += [doubt] if (doubt := _doubt(study, experiments)) else []
    warnings += dict.fromkeys(warning for own in distances for warning in own.warnings)
    return Validation(
        verdict="not invalidated" if passed else "invalidated",
        sure=doubt is None,
        experiments=experiments,
        trajectories=tuple(curves),
        warnings=tuple(warnings),
        **common,
    )


def validate(study: Study, data: Data, *, comm: Any = None, progress: bool = True) -> Validation:
    """Judge the model on lab data: a CSV, TSV or xlsx file, or a mapping of columns.

    Collective on ``comm``, all ranks by default. Rank 0 reads the data.

    >>> from fevaldesign import FunctionModel, Study
    >>> model = FunctionModel({"stretch": lambda load, stiffness: load / stiffness})
    >>> study = Study(model=model, parameters={"stiffness": 2}, validation={"tolerance": 0.1})
    >>> result = validate(study, {"load": 4, "value": [2.01, 1.95, 2.3, 2.0]}, progress=False)
    >>> result.experiments[0].reliability, result.verdict, result.sure
    (0.75, 'invalidated', False)
    """
    readings = load_lab_data(study, data, comm)
    with running(study.model, comm=comm, progress=progress) as run:
        return judge(study, readings, run)
