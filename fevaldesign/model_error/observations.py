"""The lab's data as errors of the model, beside the QoI that they are to be carried to."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.lab.data import LabData
from fevaldesign.lab.noise.drift import DRAWS
from fevaldesign.lab.noise.sweeps import correlated_sweeps
from fevaldesign.model.run import Run
from fevaldesign.model_error import pooling
from fevaldesign.model_error.frame import make_frame
from fevaldesign.model_error.linearisation import Linearisation, linearise_qoi
from fevaldesign.model_error.noise_levels import NoiseLevel
from fevaldesign.model_error.predicted_qoi import PredictedQoi, predicted_qoi
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.responses import FailedTrial
from fevaldesign.model_error.scales import Scale, excess_of, scale_of
from fevaldesign.model_error.screening import LeftOut, Readings, screen
from fevaldesign.model_error.sweep_noise import Drifts, Sweep, drifting_noise, smooth_trend
from fevaldesign.study import Study
from fevaldesign.verification.estimator import Estimator


class Pools(NamedTuple):
    """What inference sees of the data. Every array has an entry for each pool."""

    quantities: Quantities
    errors: Array
    #: Where a noise drifts, `Drifts.correlations`, of shape (drifts, pools, pools).
    correlations: Array | None = None


@dataclass(frozen=True, eq=False)
class Observations:
    """The data. Lists have an entry for each observable, and arrays one for each experiment."""

    qoi: PredictedQoi
    #: The QoI at the parameters' means, which may not be the reference.
    qoi_at_means: Linearisation
    #: The parameters' latent variables at the reference.
    start: Array
    readings: list[Readings]
    scales: list[Scale]
    levels: list[NoiseLevel]
    quantities: Quantities
    #: Their `pooling.working_errors`, and the variances of those at the typical level of noise.
    errors: Array
    variances: Array
    left_out: list[LeftOut]
    failures: list[FailedTrial]
    #: By the index of each observable whose noise is correlated.
    drifts: dict[int, Drifts] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.errors)

    @property
    def study(self) -> Study:
        return self.qoi.study

    @property
    def positions(self) -> Array:
        return self.qoi.footing.positions(self.quantities)

    def with_sensors_of(self, others: Sequence[Linearisation]) -> "Observations":
        """Return these with the sensor coordinates extended to further experiments."""
        qoi = self.qoi.with_sensors_of(others)
        sensor = np.vstack([qoi.footing.sensor_coordinates(r.linearisation) for r in self.readings])
        return replace(self, qoi=qoi, quantities=replace(self.quantities, sensor=sensor))

    def sweep(self, index: int) -> Sweep:
        """Return the errors of one observable, with the smooth trends that they may follow."""
        own, series = self.quantities.observable == index, self.readings[index].series
        trend = smooth_trend(series.setups, self.quantities.slopes[own])
        errors = self.errors[own] - self.quantities.mesh[own, 0]
        return Sweep(series, errors, trend, *self.quantities.noise[own, 1:].T)

    def pooled(self, rows: Any = slice(None)) -> Pools:
        """Return some of the experiments, with neighbours pooled if they are many."""
        quantities = self.quantities.take(rows)
        labels = pooling.pool_labels(self.positions[rows], quantities.observable)
        weights = pooling.pool_weights(labels, self.variances[rows])
        pools = quantities.pooled(weights, np.unique(labels, return_index=True)[1])
        errors = weights @ self.errors[rows]
        if not self.drifts:
            return Pools(pools, errors)
        of_all = np.zeros((len(pools), len(self)))
        of_all[:, rows] = weights.toarray()
        correlations = np.tile(np.eye(len(pools)), (DRAWS, 1, 1))
        for index, drifts in self.drifts.items():
            if len(own := np.flatnonzero(pools.observable == index)):
                own_weights = of_all[own][:, self.quantities.observable == index]
                correlations[:, own[:, None], own] = drifts.correlations(own_weights)
        return Pools(pools, errors, correlations)


def _errors_of(readings: Readings, scale: Scale, labels: np.ndarray) -> tuple[Array, Array, Array]:
    """Return one observable's working errors, their `Quantities.noise`, and typical variances."""
    noise, repeats = readings.typical_noise, readings.repeats
    of_means = (noise.level or 1.0) / np.sqrt(repeats.weights)
    expected = pooling.expected_values(scale, repeats.means, of_means, noise.relative, labels)
    deviations = np.maximum(of_means * noise.sizes(expected), np.abs(repeats.means - expected))
    derivatives = np.maximum(scale.derivative(expected), deviations / pooling.NOISIEST)
    per_absolute = (np.maximum(derivatives, 1e-100) ** -2.0) / repeats.weights
    per_relative = (readings.relative_sizes(expected) / derivatives) ** 2 / repeats.weights
    variances = (noise.level or 1.0) ** 2 * (per_relative if noise.relative else per_absolute)
    return (
        pooling.working_errors(scale, repeats.means, expected, derivatives),
        np.column_stack([np.zeros(len(labels)), per_absolute, per_relative]),
        variances,
    )


def _with_drifts(observations: Observations) -> Observations:
    """Return the observations with the drift of each noise that the study calls correlated."""
    study, levels, drifts = observations.study, list(observations.levels), {}
    for index, each in enumerate(observations.readings):
        if each.noise.correlated and (sweeps := correlated_sweeps(study, each.series.setups)):
            sweep = observations.sweep(index)
            levels[index], drifts[index] = drifting_noise(study, sweep, sweeps, levels[index])
    return replace(observations, levels=levels, drifts=drifts)


def observe(study: Study, run: Run, data: LabData) -> Observations:
    """Run the model at the prediction and at every experiment. Collective."""
    qoi_at_means, readings, start, left_out = screen(study, run, data)
    estimator = Estimator.for_study(study, run)
    readings = [each.with_mesh_errors(study, estimator) for each in readings]
    found = [each.linearisation for each in readings]
    at_reference = qoi_at_means
    if found[0].terms is not qoi_at_means.terms:
        at_reference = linearise_qoi(study, run, found[0].terms)
    frame = make_frame(study, at_reference, found)
    audible = [
        (each.linearisation.take(rows := each.audible), each.means[rows]) for each in readings
    ]
    excess = max(excess_of(some, frame.spans, means) for some, means in audible)
    qoi = predicted_qoi(
        study, run, at_reference, frame, [some for some, _ in audible], estimator, excess=excess
    )

    scales, parts, failures = [], [], list(qoi.failures)
    for index, each in enumerate(readings):
        own = each.linearisation
        trials = qoi.run_trials(run, own)
        same_sign = each.means * np.sign(own.values) + pooling.CLEAR * each.standard_errors > 0
        is_zero = each.typical_noise.relative & (each.means * np.sign(own.values) <= 0)
        keeps_sign = trials.keep_sign(own.values) & same_sign & ~is_zero
        scales.append(scale_of(own, frame.spans, keeps_sign, excess))
        described = qoi.footing.describe(own, scales[-1], trials)
        parts.append(replace(described, observable=np.full(len(own), index)))
        failures += trials.failures
    quantities = sum(parts[1:], parts[0])
    labels = pooling.pool_labels(qoi.footing.positions(quantities), quantities.observable)
    by_observable = [
        _errors_of(each, scale, labels[quantities.observable == index])
        for index, (each, scale) in enumerate(zip(readings, scales, strict=True))
    ]
    errors, noise, variances = map(np.concatenate, zip(*by_observable, strict=True))
    observations = Observations(
        qoi=qoi,
        qoi_at_means=qoi_at_means,
        start=start,
        readings=readings,
        scales=scales,
        levels=[each.level for each in readings],
        quantities=replace(quantities, noise=noise),
        errors=errors,
        variances=variances,
        left_out=left_out,
        failures=failures,
    )
    return _with_drifts(observations)
