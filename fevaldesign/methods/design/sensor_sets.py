"""Several sensors whose mean trace-normalised matrix best matches the QoI's.

With ``S_i`` the influence matrices of ``n`` sensors and ``M`` the QoI's, the set's distance is

    |(1 / n) sum_i S_i / tr S_i - M / tr M|.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fevaldesign.columns import Array, label_rows, take
from fevaldesign.methods.design.sensor_scores import USABLE
from fevaldesign.methods.design.sensors import Sensor, SensorMap
from fevaldesign.records import Record
from fevaldesign.sensitivity.distances import size, unit_trace
from fevaldesign.study import Study

#: Up to this many sets, every one is tried.
_EXHAUSTIVE = 500_000
#: Beyond that, this many of the best sets of one size are each extended by every sensor...
_BEAM = 24
#: ...and this many of the results are improved by swaps, which cost as much again for each pass.
_SWAPPED = 3
#: The most matrices that are gathered at once, which bounds the memory.
_BATCH = 50_000


@dataclass(frozen=True, kw_only=True, eq=False)
class SensorSet(Record):
    """The best set of one size."""

    sensors: tuple[Sensor, ...]
    distance: float
    #: How far the distance fell from the set with one sensor fewer. It can be negative.
    gain: float | None
    #: Whether every set was tried. If not, this is the best that a beam search and swaps found.
    exhaustive: bool


@dataclass(frozen=True, eq=False)
class _SetSearch:
    """The usable sensors. A set is a row of their indices, and ``sets`` has several such rows."""

    differences: Array  #: each sensor's matrix less the QoI's
    places: Array  #: in units of the spacing; NaN for a parameter that a sensor does not have
    norm: str

    def distances(self, sets: np.ndarray) -> Array:
        """Return each set's distance, infinite if it repeats a sensor or two lie too close."""
        allowed = np.ones(len(sets), dtype=bool)
        for first, second in itertools.combinations(sets.T, 2):
            gaps = (self.places[first] - self.places[second]) ** 2
            unrelated = np.isnan(gaps).all(axis=1)
            apart = np.nansum(gaps, axis=1) >= 1 - 1e-9  # exactly the spacing, but for rounding
            allowed &= (first != second) & (unrelated | apart)
        distances, rows = np.full(len(sets), np.inf), np.flatnonzero(allowed)
        for part in np.array_split(rows, 1 + len(rows) * sets.shape[1] // _BATCH):
            distances[part] = size(self.differences[sets[part]].mean(axis=1), self.norm)
        return distances

    def best(self, sets: np.ndarray, count: int) -> np.ndarray:
        """Return up to ``count`` of the allowed sets, best first."""
        distances = self.distances(sets)
        order = np.argsort(distances, kind="stable")[:count]
        return sets[order[np.isfinite(distances[order])]]

    def extended(self, sets: np.ndarray) -> np.ndarray:
        """Return each set with each further sensor."""
        count = len(self.differences)
        longer = np.column_stack([sets.repeat(count, axis=0), np.tile(np.arange(count), len(sets))])
        return np.unique(np.sort(longer, axis=1), axis=0)

    def swapped(self, chosen: np.ndarray) -> np.ndarray:
        """Exchange one sensor at a time for as long as that helps."""
        while True:
            shorter = np.array([np.delete(chosen, index) for index in range(len(chosen))])
            better = self.best(self.extended(shorter), 1)[0]
            before, after = self.distances(np.array([chosen, better]))
            if after >= before:
                return chosen
            chosen = better


def _places(study: Study, maps: Sequence[SensorMap], usable: Sequence[np.ndarray]) -> Array:
    """Return a row for each usable sensor: its spaced parameters, in units of their spacing."""
    spacing = study.sensors.spacing
    if not isinstance(spacing, dict):
        spacing = {name: spacing for each in maps for name in each.columns if spacing}
    places = [np.full((len(rows), len(spacing)), np.nan) for rows in usable]
    for each, rows, block in zip(maps, usable, places, strict=True):
        for index, (name, gap) in enumerate(spacing.items()):
            if name in each.columns:
                block[:, index] = each.columns[name][rows] / gap
    return np.vstack(places)


def _usable(each: SensorMap) -> np.ndarray:
    """Return the usable sensors, once each: a refined one may have stayed on the scan."""
    rows = np.array(sorted({*range(each.scanned), *each.ranked}))
    rows = rows[np.unique(label_rows(take(each.columns, rows), len(rows)), return_index=True)[1]]
    return rows[each.scores.status[rows] == USABLE]


def sensor_sets(study: Study, maps: Sequence[SensorMap], matrix: Array) -> list[SensorSet]:
    """Return the best set of each size up to the study's count, as far as the spacing allows.

    Sets of sensors from ``maps`` are compared with the QoI's ``matrix``, shape (inputs, inputs).
    The search is exhaustive where they are few, and otherwise a beam search with exchanges.
    """
    if study.sensors.count == 1 or not maps:
        return []
    usable = [_usable(each) for each in maps]
    members = [(each, index) for each, rows in zip(maps, usable, strict=True) for index in rows]
    matrices = np.vstack([m.scores.matrices[rows] for m, rows in zip(maps, usable, strict=True)])
    search = _SetSearch(matrices - unit_trace(matrix), _places(study, maps, usable), study.norm)
    width = max(_SWAPPED, min(_BEAM, _EXHAUSTIVE // max(len(members), 1)))
    best_sets: list[SensorSet] = []
    beam = np.empty((1, 0), dtype=int)
    for count in range(1, min(study.sensors.count, len(members)) + 1):
        exhaustive = math.comb(len(members), count) <= _EXHAUSTIVE
        if exhaustive:
            every = itertools.combinations(range(len(members)), count)
            beam = search.best(np.array(list(every)), width)
        else:
            beam = search.best(search.extended(beam), width)
            if len(beam):
                beam = search.best(np.vstack([*map(search.swapped, beam[:_SWAPPED]), beam]), width)
        if len(beam) == 0:
            break
        distance = float(search.distances(beam[:1])[0])
        sensors = [members[member][0].sensor(members[member][1]) for member in beam[0]]
        best_sets.append(
            SensorSet(
                sensors=tuple(sorted(sensors, key=lambda sensor: sensor.distance)),
                distance=distance,
                gain=best_sets[-1].distance - distance if best_sets else None,
                exhaustive=exhaustive,
            )
        )
    return best_sets
