"""The comparison of each experiment's readings with the model's samples."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fevaldesign.columns import Array, take
from fevaldesign.lab.data import ObservedSeries, blocks, evaluate_experiments
from fevaldesign.lab.distances import Distances
from fevaldesign.lab.noise.model import for_observable
from fevaldesign.lab.trajectories import BAND, Trajectory, trajectories
from fevaldesign.methods.validate import metrics
from fevaldesign.methods.validate.metrics import Interval
from fevaldesign.methods.validate.results import JudgedExperiment, Pooled
from fevaldesign.model.run import Run
from fevaldesign.sensitivity.rules import REPLICATES, Rule
from fevaldesign.study import Study
from fevaldesign.study.values import absolute

#: The quantiles of the model's reading that a result keeps, for its figures and its warnings.
_KEPT_QUANTILES = 256


def _widen(value: float, interval: Interval, error: float, top: float) -> Interval:
    """Add an independent error in quadrature to both sides of an interval, within [0, ``top``].

    Each end moves to the distance ``sqrt((end - value)^2 + error^2)`` from the value.
    """
    down, up = (math.hypot(end - value, error) for end in interval)
    return max(value - down, 0.0), min(value + up, top)


class Agreements(NamedTuple):
    """What one experiment adds to a pooled reliability."""

    #: The `metrics.agreement` of each reading, and the largest that any could have.
    by_reading: Array
    top: float
    #: The experiment's reliability by each replicate of a Sobol rule. Another rule has none.
    by_replicate: Array


#: For one observable: each experiment's judgement and agreements, and the model's curves.
Judged = tuple[list[JudgedExperiment], list[Agreements], list[Trajectory]]


def _sampling_error(by_replicate: Array, confidence: float) -> float:
    """Return what a Sobol rule's finite samples add to a metric.

    It is Student's half-width ``t s / sqrt(R)``, where ``s`` is the metric's standard deviation
    over the rule's ``R`` independent replicates.
    """
    if not len(by_replicate):
        return 0.0
    standard_error = np.std(by_replicate, ddof=1) / math.sqrt(REPLICATES)
    return float(standard_error * special.stdtrit(REPLICATES - 1, (1 + confidence) / 2))


def pool(parts: Sequence[Agreements], confidence: float) -> Pooled:
    """Return the reliability of all readings in ``parts``, with an interval at ``confidence``.

    The experiments share their parameter samples, so their errors of sampling do not average out.
    """
    agreements = np.concatenate([part.by_reading for part in parts])
    interval = metrics.agreement_interval(agreements, max(p.top for p in parts), confidence)
    shares = np.array([len(part.by_reading) for part in parts]) / len(agreements)
    error = _sampling_error(shares @ np.array([p.by_replicate for p in parts]), confidence)
    reliability = float(agreements.mean())
    return Pooled(
        count=len(agreements),
        reliability=reliability,
        reliability_interval=_widen(reliability, interval, error, 1.0),
    )


def _compare(
    study: Study, rule: Rule, model: Array, readings: Array, tolerance: float
) -> tuple[dict[str, Any], Agreements]:
    """Return the fields of a `JudgedExperiment` that need the samples, and the agreements."""
    confidence, ordered = study.validation.confidence, np.sort(model)
    replicates = []
    if rule.method == "sobol":
        replicates = [np.sort(part) for part in np.array_split(model, REPLICATES)]
    agreements = Agreements(
        metrics.agreement(ordered, readings, tolerance),
        metrics.best_agreement(ordered, tolerance),
        np.array([metrics.agreement(part, readings, tolerance).mean() for part in replicates]),
    )
    alone = pool([agreements], confidence)
    area = metrics.area(ordered, readings)
    area_interval = metrics.area_interval(ordered, readings, confidence)
    areas = np.array([metrics.area(part, readings) for part in replicates])
    fields = {
        "count": len(readings),
        "tolerance": tolerance,
        "reliability": alone.reliability,
        "reliability_interval": alone.reliability_interval,
        "area": area,
        "area_interval": _widen(area, area_interval, _sampling_error(areas, confidence), math.inf),
        "discrepancy": tuple(metrics.discrepancy_quantiles(ordered, readings, BAND).tolist()),
        "model_mean": float(model.mean()),
        "model_sd": float(model.std()),
        "data_mean": float(readings.mean()),
        "readings": readings,
        "model": metrics.thinned(ordered, _KEPT_QUANTILES),
    }
    return fields, agreements


def judge_series(
    study: Study, run: Run, rule: Rule, series: ObservedSeries, distances: Distances
) -> Judged:
    """Compare ``series`` with the model at the samples of ``rule``, and trace its bands.

    Collective. ``distances`` are those of its experiments from the prediction.
    """
    setups, repeats = series.setups, series.by_experiment(series.values)
    tolerance = for_observable(study.validation.tolerance, setups.observable)
    assert tolerance is not None
    judged, parts, bands = [], [], []
    for rows in blocks(len(setups), len(rule)):
        values = evaluate_experiments(run, setups.take(rows), rule.columns, reducible=True).values
        bands.append(np.quantile(values, BAND, axis=0))
        for index, model in zip(rows, values.T.copy(), strict=True):
            own = absolute(tolerance, float(model.mean()))
            compared, part = _compare(study, rule, model, repeats[index], own)
            parts.append(part)
            judged.append(
                JudgedExperiment(**setups.fields(index), **distances.fields(index), **compared)
            )
        run.progress.advance(len(rows))
    samples = rule.columns
    if rule.method == "samples":  # which may be sorted, or a chain
        samples = take(samples, np.random.default_rng(0).permutation(len(rule)))
    return judged, parts, trajectories(study, run, series, np.hstack(bands), samples)
