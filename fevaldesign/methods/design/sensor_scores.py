"""The distance of each sensor from the QoI at one scenario, and whether it is usable."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fevaldesign.columns import Array, Columns, row_count, take
from fevaldesign.lab.dead_sensors import dead_sensors
from fevaldesign.lab.tolerances import setting_errors
from fevaldesign.model.effort import CHEAP
from fevaldesign.sensitivity.distances import sensor_distance, unit_trace, worst_sensor_distance
from fevaldesign.sensitivity.target import Target
from fevaldesign.study.names import sensor_names

#: In the order in which they are ranked.
STATUSES = ("usable", "undetectable", "noise", "failed")
USABLE, UNDETECTABLE, NOISE, FAILED = range(4)
#: The most sensors, times their errors, that are scored at once, which bounds the memory.
_BATCH = 200_000


class Scores(NamedTuple):
    """Arrays with one entry for each sensor."""

    distance: Array  #: expected over the setting errors; the largest possible if noise or failed
    distance_sd: Array
    nominal: Array  #: the distance of a sensor that is placed without error
    status: np.ndarray  #: an index of `STATUSES`
    mean: Array  #: of the model's value over the parameters, as is ``sd``
    sd: Array
    matrices: Array  #: of shape (sensors, inputs, inputs), and of unit trace


def joined(parts: Sequence[Scores]) -> Scores:
    """Concatenate the scores ``parts`` of several lists of sensors."""
    return Scores(*map(np.concatenate, zip(*parts, strict=True)))


class Scorer:
    """Scores one observable's sensors at a scenario. Collective, and so is its construction.

    With ``S(z)`` the influence matrix of the sensor ``z``, ``M`` the QoI's ``matrix``, and ``e``
    the errors of the sensor's settings that leave it in the model's domain, the distance is

        mean_e  |S(z + e) / tr S(z + e) - M / tr M|.

    Args:
        scan: Sensors that span all that the lab allows. They are scored at once, and each sensor's
            gradient is compared with the largest of theirs, to tell whether it is numerical noise.
    """

    def __init__(
        self,
        target: Target,
        scenario: Mapping[str, float],
        matrix: Array,
        observable: str,
        scan: Columns,
    ) -> None:
        self.target, self.scenario, self.matrix = target, scenario, matrix
        self.observable, self.study = observable, target.study
        self.table = self.study.observables[observable]
        self.errors = setting_errors(self.study, sensor_names(self.study, observable), CHEAP)
        #: Why the first sensor that failed did so.
        self.failure: str | None = None
        self.scan_scores, self._strongest = self._score(scan, strongest=None)

    def __call__(self, sensors: Columns) -> Scores:
        """Score further sensors."""
        return self._score(sensors, self._strongest)[0]

    def _score(self, sensors: Columns, strongest: float | None) -> tuple[Scores, float]:
        """Return scores, and the ``strongest`` gradient, which is their own largest if None."""
        if len(self.errors) == 1:
            return self._exact(sensors, strongest)
        count, step = row_count(sensors), max(1, _BATCH // len(self.errors))
        if count <= step:
            return self._expected(sensors, strongest)
        if strongest is None:  # no one batch spans them all
            _, strongest = self._exact(sensors, None)
        batches = (take(sensors, slice(start, start + step)) for start in range(0, count, step))
        return joined([self._expected(batch, strongest)[0] for batch in batches]), strongest

    def _reached(self, nominal: Columns) -> dict[str, Array]:
        """Return where sensors may end up: within their ranges, and on the model's own sensors."""
        reached = self.errors.apply(nominal)
        for name in self.errors.columns:
            axis = self.table.axes.get(name)
            if axis is not None and axis.values is None:
                reached[name] = reached[name].clip(axis.lower, axis.upper)
        own = self.study.model.candidates(self.observable)
        if own and self.errors.columns.keys() & own.keys():
            tree = KDTree(np.column_stack(list(own.values())))
            reached |= take(own, tree.query(np.column_stack([reached[n] for n in own]))[1])
        return reached

    def _exact(self, sensors: Columns, strongest: float | None) -> tuple[Scores, float]:
        """Score sensors that are placed without error, as `_score` does."""
        signal = self.target.sampler.sensor_matrices(self.observable, self.scenario, sensors)
        self.failure = self.failure or signal.failure
        if strongest is None:
            strongest = signal.rms_gradient[np.isfinite(signal.rms_gradient)].max(initial=0)
        dead = dead_sensors(self.target, self.scenario, signal, strongest)
        failed = ~np.isfinite(signal.matrices).all(axis=(1, 2)) | ~np.isfinite(signal.mean)
        faint = np.hypot(signal.mean, signal.sd) < self.table.least_signal
        # Weak comes before failed: a signal that is always zero is dead, and has no logarithm too.
        status = np.select(
            [dead.weak, failed, dead.rounding, faint], [NOISE, FAILED, NOISE, UNDETECTABLE], USABLE
        )
        matrices = np.where(failed[:, None, None], 0, signal.matrices)
        distance = sensor_distance(matrices, self.matrix, self.study.norm)
        distance[status >= NOISE] = worst_sensor_distance(self.study.norm)
        scores = Scores(
            distance=distance,
            distance_sd=0 * distance,
            nominal=distance,
            status=status,
            mean=signal.mean,
            sd=signal.sd,
            matrices=unit_trace(matrices),
        )
        return scores, strongest

    def _expected(self, sensors: Columns, strongest: float | None) -> tuple[Scores, float]:
        """Score one batch of sensors over the errors of their settings, as `_score` does."""
        reached = self._reached(sensors)
        exists = self.study.model.accepts(self.observable, reached)
        table = np.column_stack(list(reached.values()))[exists]
        distinct, inverse = np.unique(table, axis=0, return_inverse=True)
        exact, strongest = self._exact(
            dict(zip(reached, distinct.T.copy(), strict=True)), strongest
        )

        # For each sensor and error: its row of the exact scores, and its weight in the means.
        shape = (row_count(sensors), len(self.errors))
        rows: np.ndarray = np.zeros(len(exists), dtype=int)
        rows[exists] = inverse.ravel()
        rows = rows.reshape(shape)
        weights = exists.reshape(shape).astype(float)
        # The nominal place counts only if every error leaves the domain.
        weights[:, 0] = weights[:, 1:].sum(axis=1) == 0
        weights /= weights.sum(axis=1, keepdims=True)

        nominal = Scores(*(entry[rows[:, 0]] for entry in exact))
        distances = exact.distance[rows]
        mean = (weights * distances).sum(axis=1)
        scores = nominal._replace(
            distance=np.where(nominal.status >= NOISE, nominal.distance, mean),
            distance_sd=np.sqrt((weights * (distances - mean[:, None]) ** 2).sum(axis=1)),
            matrices=np.einsum("se,seij->sij", weights, exact.matrices[rows]),
        )
        return scores, strongest
