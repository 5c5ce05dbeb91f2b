"""How well sensors stand for the QoI at one scenario, and whether they can be used at all."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fevaldesign.columns import Array, Columns, row_count, take
from fevaldesign.lab.tolerances import setting_errors
from fevaldesign.sensitivity.distances import sensor_distance, unit_trace, worst_sensor_distance
from fevaldesign.sensitivity.scaling import NOISE_FLOOR, is_rounding
from fevaldesign.sensitivity.target import Target
from fevaldesign.study.names import sensor_names

#: In the order in which they are ranked.
STATUSES = ("usable", "undetectable", "noise", "failed")
USABLE, UNDETECTABLE, NOISE, FAILED = range(4)


class Scores(NamedTuple):
    """Arrays with one entry for each sensor."""

    distance: Array  #: expected over the tolerances; the worst there is for noise or a failure
    distance_sd: Array
    nominal: Array
    status: np.ndarray
    mean: Array
    sd: Array
    matrices: Array  #: of unit trace


def joined(parts: Sequence[Scores]) -> Scores:
    return Scores(*map(np.concatenate, zip(*parts, strict=True)))


class Scorer:
    """Scores one observable's sensors. The first call must span all of them. Collective."""

    def __init__(
        self, target: Target, scenario: Mapping[str, float], matrix: Array, observable: str
    ) -> None:
        self.target, self.scenario, self.matrix = target, scenario, matrix
        self.observable, self.study = observable, target.study
        self.table = self.study.observables[observable]
        self.errors = setting_errors(self.study, sensor_names(self.study, observable), costly=False)
        #: Why the first sensor that failed did so.
        self.failure: str | None = None
        self._floor: float | None = None

    def _reached(self, aims: Columns) -> dict[str, Array]:
        """Return where sensors may end up: within their ranges, and on the model's own sensors."""
        reached = self.errors.apply(aims)
        for name in self.errors.columns:
            axis = self.table.axes.get(name)
            if axis is not None and axis.values is None:
                reached[name] = reached[name].clip(axis.lower, axis.upper)
        own = self.study.model.candidates(self.observable)
        if own and self.errors.columns.keys() & own.keys():
            tree = KDTree(np.column_stack(list(own.values())))
            reached |= take(own, tree.query(np.column_stack([reached[n] for n in own]))[1])
        return reached

    def _exact(self, sensors: Columns) -> Scores:
        study, sampler = self.study, self.target.sampler
        found = sampler.sensor_matrices(self.observable, self.scenario, sensors)
        self.failure = self.failure or found.failure
        failed = ~np.isfinite(found.matrices).all(axis=(1, 2)) | ~np.isfinite(found.mean)
        matrices = np.where(failed[:, None, None], 0, found.matrices)
        if self._floor is None:
            self._floor = NOISE_FLOOR * found.strength[np.isfinite(found.strength)].max(initial=0)
        dead = found.strength <= self._floor
        noise = dead | is_rounding(study, sampler.scaling, self.scenario, matrices, found.mean)
        faint = np.hypot(found.mean, found.sd) < self.table.least_signal
        status = np.select(
            [dead, failed, noise, faint], [NOISE, FAILED, NOISE, UNDETECTABLE], USABLE
        )
        distance = sensor_distance(matrices, self.matrix, study.norm)
        distance[status >= NOISE] = worst_sensor_distance(study.norm)
        return Scores(
            distance, 0 * distance, distance, status, found.mean, found.sd, unit_trace(matrices)
        )

    def __call__(self, sensors: Columns) -> Scores:
        if len(self.errors) == 1:
            return self._exact(sensors)
        step, count = max(1, 200_000 // len(self.errors)), row_count(sensors)
        if count > step:
            if self._floor is None:
                self._exact(sensors)
            return joined([self(take(sensors, slice(i, i + step))) for i in range(0, count, step)])
        reached = self._reached(sensors)
        exists = self.study.model.accepts(self.observable, reached)
        table = np.column_stack(list(reached.values()))[exists]
        distinct, inverse = np.unique(table, axis=0, return_inverse=True)
        scores = self._exact(dict(zip(reached, distinct.T.copy(), strict=True)))
        index: np.ndarray = np.zeros(len(exists), dtype=int)
        index[exists] = inverse.ravel()
        index, weights = index.reshape(count, -1), exists.reshape(count, -1).astype(float)
        weights[:, 0] = weights[:, 1:].sum(axis=1) == 0  # the aim counts only if nothing else does
        weights /= weights.sum(axis=1, keepdims=True)
        distances = scores.distance[index]
        mean = (weights * distances).sum(axis=1)
        return Scores(*(entry[index[:, 0]] for entry in scores))._replace(
            distance=np.where(scores.status[index[:, 0]] >= NOISE, distances[:, 0], mean),
            distance_sd=np.sqrt((weights * (distances - mean[:, None]) ** 2).sum(axis=1)),
            matrices=np.einsum("se,seij->sij", weights, scores.matrices[index]),
        )
