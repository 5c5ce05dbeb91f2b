"""The comparison of each experiment's readings with the model's samples."""

import math
from typing import Any

import numpy as np
from scipy import special

from fevaldesign.columns import Array, take
from fevaldesign.lab.data import Series, blocks, evaluate_experiments, for_observable
from fevaldesign.lab.distances import Distances
from fevaldesign.lab.trajectories import BAND, Trajectory, trajectories
from fevaldesign.methods.validate import metrics
from fevaldesign.methods.validate.metrics import Interval
from fevaldesign.methods.validate.results import JudgedExperiment
from fevaldesign.model.run import Run
from fevaldesign.sensitivity.rules import REPLICATES, Rule
from fevaldesign.study import Study

#: The quantiles of the model's reading that a result keeps, for its figures and its warnings.
_KEPT_QUANTILES = 256


def _widen(value: float, interval: Interval, error: float, top: float) -> Interval:
    """Add an independent error to both sides of an interval, within [0, ``top``].

    Each end moves to the distance ``sqrt((end - value)^2 + error^2)`` from the value.
    """
    down, up = (math.hypot(end - value, error) for end in interval)
    return max(value - down, 0.0), min(value + up, top)


def _sampling_errors(model: Array, readings: Array, tolerance: float, confidence: float) -> Array:
    """Return what a Sobol rule's finite samples add to the reliability and to the area.

    Each is Student's half-width ``t s / sqrt(R)``, where ``s`` is the metric's standard deviation
    over the rule's ``R`` independent replicates. ``model`` is in the order of the rule.
    """
    replicates = [np.sort(part) for part in np.array_split(model, REPLICATES)]
    estimates = [
        [metrics.agreement(part, readings, tolerance).mean(), metrics.area(part, readings)]
        for part in replicates
    ]
    standard_errors = np.std(estimates, axis=0, ddof=1) / math.sqrt(REPLICATES)
    return standard_errors * special.stdtrit(REPLICATES - 1, (1 + confidence) / 2)


def _compare(
    study: Study, rule: Rule, model: Array, readings: Array, tolerance: float
) -> dict[str, Any]:
    """Return the fields of a `JudgedExperiment` that come from the model's samples."""
    confidence, ordered = study.validation.confidence, np.sort(model)
    reliability = float(metrics.agreement(ordered, readings, tolerance).mean())
    reliability_interval = metrics.reliability_interval(ordered, readings, tolerance, confidence)
    area = metrics.area(ordered, readings)
    area_interval = metrics.area_interval(ordered, readings, confidence)
    reliability_error = area_error = 0.0
    if rule.method == "sobol":
        reliability_error, area_error = _sampling_errors(model, readings, tolerance, confidence)
    return {
        "count": len(readings),
        "tolerance": tolerance,
        "reliability": reliability,
        "reliability_interval": _widen(reliability, reliability_interval, reliability_error, 1.0),
        "area": area,
        "area_interval": _widen(area, area_interval, area_error, math.inf),
        "discrepancy": tuple(metrics.discrepancy_quantiles(ordered, readings, BAND).tolist()),
        "model_mean": float(model.mean()),
        "model_sd": float(model.std()),
        "data_mean": float(readings.mean()),
        "readings": readings,
        "model": metrics.thinned(ordered, _KEPT_QUANTILES),
    }


def judge_series(
    study: Study, run: Run, rule: Rule, series: Series, distances: Distances
) -> tuple[list[JudgedExperiment], list[Trajectory]]:
    """Compare one observable's experiments with the model, and trace its bands. Collective."""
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
