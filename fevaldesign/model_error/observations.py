"""The lab's data as errors of the model, beside the QoI that they are to be carried to."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from fevaldesign.columns import Array
from fevaldesign.lab.data import LabData
from fevaldesign.lab.noise.drift import DRAWS
from fevaldesign.lab.noise.screening import Screening
from fevaldesign.lab.noise.sweeps import correlated_sweeps
from fevaldesign.model.run import Run
from fevaldesign.model_error import pooling
from fevaldesign.model_error.frame import make_frame
from fevaldesign.model_error.linearisation import Linearisation, linearise_qoi
from fevaldesign.model_error.noise_levels import NoiseLevel
from fevaldesign.model_error.predicted_qoi import PredictedQoi, predicted_qoi
from fevaldesign.model_error.quantities import Quantities, bias_of
from fevaldesign.model_error.responses import FailedTrial, run_trials
from fevaldesign.model_error.scales import Scale, excess_of, scale_of
from fevaldesign.model_error.screening import ComparedReadings, screen
from fevaldesign.model_error.specimens.contrasts import Contrasts, infer_contrasts, specimen_indices
from fevaldesign.model_error.specimens.mixed_model import Rows
from fevaldesign.model_error.specimens.population import Population
from fevaldesign.model_error.sweep_noise import Drifts, Sweep, drifting_noise, smooth_trend
from fevaldesign.model_error.terms.specimens import SpecimenDraws, deviation_slopes
from fevaldesign.runtime.seeds import Stream
from fevaldesign.study import Study
from fevaldesign.verification.estimator import Estimator


class Pools(NamedTuple):
    """What inference sees of the data. Every array has an entry for each pool."""

    quantities: Quantities
    errors: Array
    #: Where a noise drifts, `Drifts.correlations`, of shape (drifts, pools, pools).
    correlations: Array | None = None
    #: Where specimens differ, what they add to the pools.
    specimens: SpecimenDraws | None = None


@dataclass(frozen=True, eq=False)
class Observations:
    """The data. Lists have an entry for each observable, and arrays one for each experiment."""

    qoi: PredictedQoi
    #: The QoI at the parameters' means, which may not be the reference.
    qoi_at_means: Linearisation
    #: The parameters' latent variables at the reference.
    start: Array
    readings: list[ComparedReadings]
    scales: list[Scale]
    levels: list[NoiseLevel]
    quantities: Quantities
    #: Their `pooling.working_errors`, and the variances of those at the typical level of noise.
    errors: Array
    variances: Array
    #: What was odd in each series of the data.
    screenings: list[Screening]
    failures: list[FailedTrial]
    #: By the index of each observable whose noise is correlated.
    drifts: dict[int, Drifts] = field(default_factory=dict)
    #: Where specimens differ, what their differences show.
    contrasts: Contrasts | None = None

    def __len__(self) -> int:
        return len(self.errors)

    @property
    def study(self) -> Study:
        return self.qoi.study

    @property
    def positions(self) -> Array:
        """The experiments' `Normalisation.positions`, of shape (experiments, coordinates)."""
        return self.qoi.normalisation.positions(self.quantities)

    def with_sensors_of(self, others: Sequence[Linearisation]) -> "Observations":
        """Return these with the sensor coordinates extended to the experiments ``others``."""
        qoi = self.qoi.with_sensors_of(others)
        coordinates = qoi.normalisation.sensor_coordinates
        sensor = np.vstack([coordinates(each.linearisation) for each in self.readings])
        return replace(self, qoi=qoi, quantities=replace(self.quantities, sensor=sensor))

    def sweep(self, index: int) -> Sweep:
        """Return the errors of observable ``index``, with the smooth trends they may follow."""
        own, series = self.quantities.observable == index, self.readings[index].series
        trend = smooth_trend(series.setups, self.quantities.slopes[own])
        errors = self.errors[own] - self.quantities.mesh[own, 0]
        return Sweep(series, errors, trend, *self.quantities.noise[own, 1:].T)

    def pool_labels(self, rows: Any = slice(None)) -> np.ndarray:
        """Return the index of the pool of each of the experiments ``rows``."""
        observable = self.quantities.observable[rows]
        return pooling.pool_labels(self.positions[rows], observable, bool(self.study.scatter))

    def pooled(self, rows: Any = slice(None)) -> Pools:
        """Return the experiments ``rows``, with neighbours pooled if they are many."""
        quantities = self.quantities.take(rows)
        labels = self.pool_labels(rows)
        weights = pooling.pool_weights(labels, self.variances[rows])
        pools = quantities.pooled(weights, np.unique(labels, return_index=True)[1])
        errors = weights @ self.errors[rows]
        if (contrasts := self.contrasts) is not None:
            draws = SpecimenDraws(contrasts.components.sizes, *contrasts.in_pools(labels, rows))
            return Pools(pools, errors, specimens=draws)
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


def _expected(study: Study, readings: ComparedReadings, scale: Scale, labels: np.ndarray) -> Array:
    """Return the values about which the errors of one observable are linear in its readings."""
    noise, means = readings.typical_noise, readings.means
    of_means = (noise.level or 1.0) / np.sqrt(readings.repeats.weights)
    bias = study.biases.get(noise.observable)
    if isinstance(bias, float):
        sizes = np.maximum(np.abs(scale.model), 1e-100) if noise.relative else 1.0
        of_means = np.hypot(of_means, bias / sizes)
    expected = pooling.expected_values(scale, means, of_means, noise.relative, labels)
    if not study.scatter:
        return expected
    # Specimens lie far apart, so each that is clear of zero is its own expansion.
    is_clear = means * np.sign(scale.model) > pooling.CLEAR * of_means * noise.sizes(means)
    return np.where(is_clear, means, expected)


def _errors_of(
    study: Study, readings: ComparedReadings, scale: Scale, labels: np.ndarray
) -> tuple[Array, Array, Array, Array]:
    """Return one observable's working errors, their noise and bias, and typical variances."""
    noise, repeats = readings.typical_noise, readings.repeats
    of_means = (noise.level or 1.0) / np.sqrt(repeats.weights)
    expected = _expected(study, readings, scale, labels)
    deviations = np.maximum(of_means * noise.sizes(expected), np.abs(repeats.means - expected))
    derivatives = np.maximum(scale.derivative(expected), deviations / pooling.NOISIEST)
    per_absolute = (np.maximum(derivatives, 1e-100) ** -2.0) / repeats.weights
    per_relative = (readings.relative_sizes(expected) / derivatives) ** 2 / repeats.weights
    variances = (noise.level or 1.0) ** 2 * (per_relative if noise.relative else per_absolute)
    return (
        pooling.working_errors(scale, repeats.means, expected, derivatives),
        np.column_stack([np.zeros(len(labels)), per_absolute, per_relative]),
        bias_of(study, noise.observable, expected, np.copysign(derivatives, scale.amplitude)),
        variances,
    )


def _with_contrasts(observations: Observations, run: Run) -> Observations:
    """Return the observations with what their specimens' differences show. Collective."""
    study, quantities, readings = observations.study, observations.quantities, observations.readings
    series = [each.series for each in readings]
    rows = Rows(
        y=observations.errors,
        fixed=linalg.block_diag(*(observations.sweep(i).trend for i in range(len(readings)))),
        random=deviation_slopes(Population(study), observations.qoi.terms, quantities),
        specimen=specimen_indices(series)[1],
        observable=quantities.observable,
        variances=quantities.noise[:, 1:],
    )
    linear, labels = [each.linearisation for each in readings], observations.pool_labels()
    rng = Stream.SCATTER_IN_PREDICT.of(study.seed)
    contrasts = infer_contrasts(
        study, run, series, linear, observations.scales, observations.levels, rows, labels, rng
    )
    levels = [
        level if level.stated else NoiseLevel.from_draws(contrasts.components.noise[:, index])
        for index, level in enumerate(observations.levels)
    ]
    observations = replace(observations, errors=contrasts.rows.y, variances=contrasts.variances())
    return replace(observations, levels=levels, contrasts=contrasts)


def _with_drifts(observations: Observations) -> Observations:
    """Return the observations with the drift of each noise that the study calls correlated."""
    study, levels, drifts = observations.study, list(observations.levels), {}
    for index, each in enumerate(observations.readings):
        if each.noise.correlated and (sweeps := correlated_sweeps(study, each.series.setups)):
            sweep = observations.sweep(index)
            levels[index], drifts[index] = drifting_noise(study, sweep, sweeps, levels[index])
    return replace(observations, levels=levels, drifts=drifts)


def observe(study: Study, run: Run, data: LabData) -> Observations:
    """Run the model at the prediction and at every experiment in ``data``. Collective."""
    qoi_at_means, readings, start, screenings = screen(study, run, data)
    estimator = Estimator.for_study(study, run)
    readings = [each.with_errors(study, run, estimator) for each in readings]
    linear = [each.linearisation for each in readings]
    at_reference = qoi_at_means
    if linear[0].terms is not qoi_at_means.terms:
        at_reference = linearise_qoi(study, run, linear[0].terms)
    frame = make_frame(study, at_reference, linear)
    informative = [each.linearisation.take(each.above_noise) for each in readings]
    means = [each.means[each.above_noise] for each in readings]
    excess = max(excess_of(rows, frame, own) for rows, own in zip(informative, means, strict=True))
    qoi = predicted_qoi(study, run, at_reference, frame, informative, estimator, excess=excess)

    scales, parts, failures = [], [], list(qoi.failures)
    for index, each in enumerate(readings):
        own = each.linearisation
        trials = run_trials(study, run, own, qoi.normalisation.lam, qoi.tried)
        same_sign = each.means * np.sign(own.values) + pooling.CLEAR * each.standard_errors > 0
        is_zero = each.typical_noise.relative & (each.means * np.sign(own.values) <= 0)
        keeps_sign = trials.keep_sign(own.values) & same_sign & ~is_zero
        scales.append(scale_of(own, frame, keeps_sign, excess))
        described = qoi.normalisation.describe(own, scales[-1], trials)
        parts.append(replace(described, observable=np.full(len(own), index)))
        failures += trials.failures
    quantities = sum(parts[1:], parts[0])
    labels = pooling.pool_labels(qoi.normalisation.positions(quantities), quantities.observable)
    by_observable = [
        _errors_of(study, each, scale, labels[quantities.observable == index])
        for index, (each, scale) in enumerate(zip(readings, scales, strict=True))
    ]
    errors, noise, bias, variances = map(np.concatenate, zip(*by_observable, strict=True))
    observations = Observations(
        qoi=qoi,
        qoi_at_means=qoi_at_means,
        start=start,
        readings=readings,
        scales=scales,
        levels=[each.level for each in readings],
        quantities=replace(quantities, noise=noise, bias=bias),
        errors=errors,
        variances=variances,
        screenings=screenings,
        failures=failures,
    )
    return _with_contrasts(observations, run) if study.scatter else _with_drifts(observations)
