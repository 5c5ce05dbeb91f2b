"""The readings that a design chooses from, and how their noise is correlated."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from fevaldesign.columns import Array
from fevaldesign.lab.noise.sweeps import drift_axes
from fevaldesign.lab.sensors import sensor_scan
from fevaldesign.study import Study
from fevaldesign.study.names import refuse

#: A length of correlation that the study does not state is taken as this share of the range.
ASSUMED_LENGTH = 0.1
#: Readings belong to separate runs once another setting differs by a few times this share of its
#: range. Without that, a change too fine for the lab to make would pass for a new run.
_SAME_RUN = 0.005
#: The share of a drifting noise that is independent, so that a repeat leaves the matrix regular.
_WHITE = 1e-6
#: In lengths of correlation, so far apart that nothing is left of it.
_UNRELATED = 100.0


class LabDrift(NamedTuple):
    """How one observable's noise is correlated."""

    axis: str
    #: For each setting that can vary, its lowest value and the length of the correlation along it.
    lengths: Mapping[str, tuple[float, float]]

    @property
    def length(self) -> float:
        return self.lengths[self.axis][1]


def drift_in_lab(study: Study, observable: str) -> LabDrift | None:
    """Return the correlation of the noise of ``observable``, if a setting lets it drift."""
    sensors = {
        name: (column.min(), np.ptp(column))
        for name, column in sensor_scan(study, observable).columns.items()
        if np.ptp(column) > 0
    }
    controls = {
        name: (axis.lower, axis.upper - axis.lower)
        for name, axis in study.lab.items()
        if not axis.fixed and name in study.model.arguments(observable)
    }
    if not (axes := drift_axes(study, sensors, controls)):
        return None
    if len(axes) > 1:
        raise refuse(
            study,
            "calibration.correlated_along",
            f"the noise of '{observable}' could drift along {' or '.join(axes)}. Name one here.",
        )
    ranges = sensors | controls
    lengths = {name: (low, _SAME_RUN * span) for name, (low, span) in ranges.items()}
    lowest, span = ranges[axes[0]]
    lengths[axes[0]] = lowest, study.calibration.correlation_length or ASSUMED_LENGTH * span
    return LabDrift(axes[0], lengths)


class CandidateReadings:
    """Readings that a design can choose from, by their index.

    Args:
        gradients: Over each one's own noise, of shape (readings, samples, parameters).
        settings: Each one's observable and settings.
        drifts: For the observables whose noise is correlated.
    """

    def __init__(
        self,
        gradients: Array,
        settings: Sequence[tuple[str, Sequence[tuple[str, float]]]],
        drifts: Mapping[str, LabDrift],
    ) -> None:
        self.gradients, self._places = gradients, None
        if not drifts:
            return
        names = list(drifts)
        self._drifts = np.array([observable in drifts for observable, _ in settings])
        self._places = np.zeros((len(settings), 1 + max(len(d.lengths) for d in drifts.values())))
        for index in np.flatnonzero(self._drifts).tolist():
            observable, at = settings[index][0], dict(settings[index][1])
            place = [(at[n] - low) / size for n, (low, size) in drifts[observable].lengths.items()]
            self._places[index, : 1 + len(place)] = _UNRELATED * names.index(observable), *place

    def _correlations(self, design: list[int], others: list[int] | slice) -> Array:
        """Return those between a design's readings and further readings."""
        assert self._places is not None
        distances = cdist(self._places[design], self._places[others], "cityblock")
        both_drift = np.outer(self._drifts[design], self._drifts[others])
        return (1 - _WHITE) * np.exp(-np.minimum(distances, _UNRELATED)) * both_drift

    def _factor(self, design: list[int]) -> Array:
        correlations = self._correlations(design, design)
        np.fill_diagonal(correlations, 1)
        return np.linalg.cholesky(correlations)

    def decorrelated(self, design: list[int]) -> Array:
        """Return the gradients of ``design``, whitened by the correlation of their noise."""
        own = self.gradients[design]
        if self._places is None or not design:
            return own
        flat = linalg.solve_triangular(self._factor(design), own.reshape(len(own), -1), lower=True)
        return flat.reshape(own.shape)

    def innovations(self, design: list[int]) -> Array:
        """Return the gradient of each reading's innovation given ``design``.

        That is the reading less its best linear prediction from the design's noise, over its
        conditional standard deviation.
        """
        if self._places is None or not design:
            return self.gradients
        shared = self._correlations(design, slice(None))
        shared = linalg.solve_triangular(self._factor(design), shared, lower=True)
        conditional_sd = np.sqrt(np.maximum(1 - (shared**2).sum(axis=0), _WHITE))
        predicted = np.tensordot(shared.T, self.decorrelated(design), axes=1)
        return (self.gradients - predicted) / conditional_sd[:, None, None]
