"""The lab's data as errors of the model, beside the QoI that they are to be carried to."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fevaldesign.columns import Array, as_columns
from fevaldesign.errors import ComputationError, describe
from fevaldesign.lab.data import LabData, Series
from fevaldesign.lab.noise.drift import DRAWS
from fevaldesign.lab.noise.model import Noise as LabNoise
from fevaldesign.lab.noise.repeats import repeats_of
from fevaldesign.lab.noise.sweeps import correlated_sweeps
from fevaldesign.model.run import Run
from fevaldesign.model_error import responses
from fevaldesign.model_error.frame import Frame, make_frame
from fevaldesign.model_error.linearisation import Linearisation, linearise, qoi_at
from fevaldesign.model_error.noise import Noise, noise_of
from fevaldesign.model_error.quantities import Quantities, quantities_of, state_grid
from fevaldesign.model_error.scales import Scale, excess_of, scale_of
from fevaldesign.model_error.sweep_noise import Drifts, Sweep, drifting_noise, smooth_trend
from fevaldesign.model_error.terms import Term, term_derivatives, terms_of
from fevaldesign.study import Study
from fevaldesign.study.names import refuse

#: Inference costs the cube of the number of experiments, so neighbours are pooled down to this.
MOST_POOLS = 24
#: A mean reading is on a logarithmic scale only if it is this many standard errors from zero.
_CLEAR_OF_ZERO = 4.0
#: A proportional noise is a share of the reading, but of no less than this share of the model's
#: amplitude where the reading can pass through zero.
_LEAST_SIZE = 0.05


@dataclass(frozen=True, eq=False)
class Observations:
    """The mean error of some experiments. Every array has an entry for each."""

    quantities: Quantities
    errors: Array
    #: The index of the observable.
    observable: np.ndarray
    #: The variance of an error, for a unit of absolute noise and for a unit of relative noise.
    per_absolute: Array
    per_relative: Array
    #: Where a noise drifts, `Drifts.correlations`, of shape (drifts, observations, observations).
    correlations: Array | None = None

    def __len__(self) -> int:
        return len(self.errors)

    def take(self, rows: Any) -> "Observations":
        """Return some of them, each on its own."""
        arrays = self.errors, self.observable, self.per_absolute, self.per_relative
        return Observations(self.quantities.take(rows), *(array[rows] for array in arrays))


@dataclass(frozen=True, eq=False)
class Subject:
    """The QoI at the prediction, and the footing that all other quantities are put on."""

    study: Study
    terms: list[Term]
    linearisation: Linearisation
    scale: Scale
    frame: Frame
    qoi: Quantities

    def describe(self, others: Sequence[Linearisation]) -> tuple[Quantities, list[Scale]]:
        """Return further quantities as one set, with typical responses, and the scales of each."""
        grid = state_grid(others)
        scales = [scale_of(self.study, found, self.frame.controls) for found in others]
        first, *rest = (
            quantities_of(
                self.study, found, scale, None, qoi=self.linearisation, frame=self.frame, grid=grid
            )
            for found, scale in zip(others, scales, strict=True)
        )
        return sum(rest, first), scales


@dataclass(frozen=True, eq=False)
class Evidence:
    """The data, with an entry in each list for each observable."""

    subject: Subject
    series: list[Series]
    linearisations: list[Linearisation]
    scales: list[Scale]
    noises: list[Noise]
    #: One for each experiment, observable by observable.
    observations: Observations
    #: By the index of each observable whose noise is correlated.
    drifts: dict[int, Drifts] = field(default_factory=dict)

    def sweep(self, index: int) -> Sweep:
        """Return the errors of one observable, with variances that follow their smooth trend.

        Variances from the readings themselves would carry the noise into the weighted trend, which
        would then explain it.
        """
        own = self.observations.take(self.observations.observable == index)
        series, scale = self.series[index], self.scales[index]
        trend = smooth_trend(series.setups, own.quantities.slopes)
        values = scale.value(trend @ (trend.T @ own.errors))
        per_absolute = 1 / (repeats_of(series).weights * scale.derivative(values) ** 2)
        sizes = np.maximum(np.abs(values), _LEAST_SIZE * np.abs(scale.amplitude))
        per_relative = per_absolute * sizes**2 if series.noise_sd is None else per_absolute
        return Sweep(series, own.errors, trend, per_absolute, per_relative)

    def pooled(self, rows: Any = slice(None)) -> Observations:
        """Return some of the observations, with neighbours pooled if they are many."""
        pools = self.observations.take(rows)
        if len(pools) <= MOST_POOLS:
            weights = np.eye(len(pools))
        else:
            pools, weights = _pool(pools, positions(self.subject.frame, pools.quantities))
        if not self.drifts:
            return pools
        of_all = np.zeros((len(pools), len(self.observations)))
        of_all[:, rows] = weights
        correlations = np.tile(np.eye(len(pools)), (DRAWS, 1, 1))
        for index, drifts in self.drifts.items():
            if len(own := np.flatnonzero(pools.observable == index)):
                own_weights = of_all[own][:, self.observations.observable == index]
                correlations[:, own[:, None], own] = drifts.correlations(own_weights)
        return replace(pools, correlations=correlations)


def positions(frame: Frame, quantities: Quantities) -> Array:
    """Return typical coordinates of some quantities, in which the QoI lies at the origin."""
    return np.hstack([frame.typical_logs(quantities.controls), quantities.sensor])


def spread_out(points: Array, count: int, first: int = 0) -> list[int]:
    """Return up to ``count`` distinct rows, each the farthest from those before it."""
    chosen, distances = [first], np.linalg.norm(points - points[first], axis=1)
    while len(chosen) < count and distances.max() > 0:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return chosen


def _pool(observations: Observations, points: Array) -> tuple[Observations, Array]:
    """Average each experiment with those of its observable that share their nearest centre.

    Returns:
        The pools, and the weight of each experiment in each.
    """
    far_apart = 1 + 100 * np.abs(points).max(initial=0)
    points = np.column_stack([points, far_apart * observations.observable])
    nearest_to_qoi = int(np.linalg.norm(points[:, :-1], axis=1).argmin())
    count = max(MOST_POOLS, len(np.unique(observations.observable)))
    centres = spread_out(points, count, nearest_to_qoi)
    distances = [np.linalg.norm(points - points[centre], axis=1) for centre in centres]
    members = np.argmin(distances, axis=0) == np.arange(len(centres))[:, None]
    weights = members / observations.per_relative
    weights /= weights.sum(axis=1, keepdims=True)
    pools = Observations(
        observations.quantities.averaged(weights),
        errors=weights @ observations.errors,
        observable=observations.observable[centres],
        per_absolute=weights**2 @ observations.per_absolute,
        per_relative=weights**2 @ observations.per_relative,
    )
    return pools, weights


def linearise_qoi(study: Study, run: Run) -> Linearisation:
    """Evaluate the QoI at the prediction, or refuse one that gives nothing to go on. Collective."""
    qoi = linearise(study, run, qoi_at(study, as_columns([study.prediction])))
    if qoi.failure is not None:
        raise ComputationError(f"{study.origin.name}: prediction: {qoi.failure}.")
    if not (qoi.values.any() or qoi.gradients.any() or qoi.weights.any()):
        raise refuse(
            study,
            "qoi",
            f"'{study.qoi}' and its gradient are zero at the prediction "
            f"({describe(study.prediction)}), so its error has no scale. Choose another QoI.",
        )
    return qoi


def _trial_flaws(study: Study, qoi: Linearisation, frame: Frame, most: int) -> Array:
    amplitude = scale_of(study, qoi, frame.controls).amplitude
    slopes = term_derivatives(study, qoi)[0] / amplitude
    return responses.trial_flaws(slopes, study.model.costly, most)


def subject_for_planning(
    study: Study, run: Run, qoi: Linearisation, candidates: Sequence[Linearisation]
) -> Subject:
    """Return the subject of a design, before there are any data. Collective."""
    terms, frame = terms_of(study), make_frame(study, qoi, candidates)
    lam = _trial_flaws(study, qoi, frame, most=1)
    trials = responses.run_trials(study, run, qoi.setups, terms, lam)
    scale = scale_of(study, qoi, frame.controls, trials.keep_sign(qoi.values))
    described = quantities_of(
        study, qoi, scale, trials, qoi=qoi, frame=frame, grid=state_grid([qoi])
    )
    return Subject(study, terms, qoi, scale, frame, described)


def _linearise_series(study: Study, run: Run, data: LabData, series: Series) -> Linearisation:
    found = linearise(study, run, series.setups)
    if found.failure is not None:
        reading = int((series.experiment == found.sound.argmin()).argmax())
        raise ComputationError(f"{data.place(series, reading)}: {found.failure}.")
    return found


def _with_drifts(evidence: Evidence) -> Evidence:
    """Return the evidence with the drift of each noise that the study calls correlated."""
    study, noises, drifts = evidence.subject.study, list(evidence.noises), {}
    for index, series in enumerate(evidence.series):
        is_correlated = LabNoise.of(study, series.setups.observable).correlated
        if is_correlated and (sweeps := correlated_sweeps(study, series.setups)):
            sweep = evidence.sweep(index)
            noises[index], drifts[index] = drifting_noise(study, sweep, sweeps, noises[index])
    return replace(evidence, noises=noises, drifts=drifts)


def gather(study: Study, run: Run, data: LabData) -> Evidence:
    """Run the model at the prediction and at every experiment. Collective."""
    terms, qoi = terms_of(study), linearise_qoi(study, run)
    found = [_linearise_series(study, run, data, series) for series in data.series]
    frame, grid = make_frame(study, qoi, found), state_grid([qoi, *found])
    lam = _trial_flaws(study, qoi, frame, most=3)
    means = [repeats_of(series).means for series in data.series]
    excess = max(excess_of(study, f, frame.controls, m) for f, m in zip(found, means, strict=True))

    def describe_with_trials(each: Linearisation, clear: Any) -> tuple[Scale, Quantities]:
        trials = responses.run_trials(study, run, each.setups, terms, lam)
        keeps_sign = trials.keep_sign(each.values) & clear
        scale = scale_of(study, each, frame.controls, keeps_sign, excess)
        return scale, quantities_of(study, each, scale, trials, qoi=qoi, frame=frame, grid=grid)

    qoi_scale, described_qoi = describe_with_trials(qoi, True)
    scales, noises, parts = [], [], []
    for index, (series, each, mean) in enumerate(zip(data.series, found, means, strict=True)):
        count = repeats_of(series).weights
        amplitudes = scale_of(study, each, frame.controls, excess=excess).amplitude
        sizes = np.abs(mean)
        may_vanish = mean * each.values <= 0
        sizes = np.where(may_vanish, np.maximum(sizes, _LEAST_SIZE * np.abs(amplitudes)), sizes)
        noise = noise_of(study, series, sizes, amplitudes)
        typical = noise.typical()
        error = (typical if isinstance(typical, float) else 0.0) / np.sqrt(count)
        scale, described = describe_with_trials(
            each, ~may_vanish & (sizes > _CLEAR_OF_ZERO * error)
        )
        per_absolute = 1 / (count * scale.derivative(mean) ** 2)
        per_relative = per_absolute * sizes**2 if series.noise_sd is None else per_absolute
        observable = np.full(len(mean), index)
        parts.append((described, scale.error(mean), observable, per_absolute, per_relative))
        scales.append(scale)
        noises.append(noise)
    quantities, *arrays = zip(*parts, strict=True)
    observations = Observations(sum(quantities[1:], quantities[0]), *map(np.concatenate, arrays))
    subject = Subject(study, terms, qoi, qoi_scale, frame, described_qoi)
    return _with_drifts(Evidence(subject, data.series, found, scales, noises, observations))
