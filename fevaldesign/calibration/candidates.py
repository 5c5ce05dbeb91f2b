"""Settings spread over what the lab can do, as tables."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from fevaldesign.model.base import Array, Columns, as_columns, row_count, take
from fevaldesign.search.space import Space
from fevaldesign.study import Study
from fevaldesign.study.axes import Axis


def product(first: Columns, second: Columns) -> dict[str, Array]:
    """Return every row of one table beside every row of another."""
    slow = {name: column.repeat(row_count(second)) for name, column in first.items()}
    return slow | {name: np.tile(column, row_count(first)) for name, column in second.items()}


def line(count: int) -> Array:
    """Return about ``count`` points of [0, 1]: even ones, and some that close in on zero."""
    even = np.linspace(0, 1, 2 * (count * 3 // 8) + 3)
    return np.union1d(even, np.geomspace(1e-5, even[1], count // 6, endpoint=False))


def cover(space: Space, count: int, rng: np.random.Generator) -> Array:
    """Return the coordinates of about ``count`` points, with the corners where they fit."""
    if space.count <= count:
        return space.everything()
    if len(space) == 1:
        return np.unique(space.snap(line(count)[:, None]), axis=0)
    side = math.floor((count / 2) ** (1 / len(space)) + 1e-9)
    side -= side > 3 and side % 2 == 0  # an odd grid holds the centre
    grid = list(itertools.product(np.linspace(0, 1, side), repeat=len(space))) if side > 1 else []
    units = np.vstack([*grid, space.scatter(count - len(grid), rng)])
    return np.unique(space.snap(units), axis=0)


def sensor_axes(study: Study, observable: str) -> dict[str, Axis]:
    """Return the axes of the sensor parameters that no list of candidates sets."""
    table, own = study.observables.get(observable), study.model.candidates(observable) or {}
    return {name: axis for name, axis in (table.axes if table else {}).items() if name not in own}


def _listed(study: Study, observable: str) -> Columns:
    """Return the study's candidates, or those of the model that lie on the study's axes."""
    table, own = study.observables.get(observable), study.model.candidates(observable) or {}
    if table is None:
        return own
    if table.candidates:
        given = as_columns(table.candidates)
        own = {name: column for name, column in own.items() if name not in given}
        if not own:
            return given
        own = product(given, own)
    inside = np.ones(row_count(own), bool)
    axes: Mapping[str, Axis] = table.axes
    for name in own.keys() & axes.keys():
        nearest = [axes[name].nearest(value) for value in own[name]]
        inside &= np.isclose(nearest, own[name], rtol=0, atol=1e-9 * np.abs(own[name]).max())
    return take(own, inside)


def lab_sensors(study: Study, observable: str, count: int, rng: np.random.Generator) -> Columns:
    """Return all listed sensors, each with about ``count`` settings of the other axes."""
    space = Space(sensor_axes(study, observable))
    sensors = product(_listed(study, observable), space.columns(cover(space, count, rng)))
    if not sensors or not row_count(sensors):
        return sensors
    return take(sensors, study.model.accepts(observable, sensors))
