"""The sensors that a study allows for an observable: a list, a clipped grid, or a scan."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from fevaldesign.columns import Array, Columns, as_columns, product, row, row_count, take
from fevaldesign.errors import describe
from fevaldesign.optimise.space import Space
from fevaldesign.runtime.seeds import Stream
from fevaldesign.sensitivity.rules import unit_points
from fevaldesign.study import Study
from fevaldesign.study.axes import Axis
from fevaldesign.study.names import refuse, sensor_names
from fevaldesign.study.values import MAX_SENSORS

#: Points along each range in a scan of one, two or three ranges. Odd, to hold the middle.
_GRID_SIDES = {1: 257, 2: 33, 3: 11}
#: More ranges than that get this many Sobol points, since a grid would be too coarse.
_SOBOL_POINTS = 2048
#: The scan of the ranges is thinned so that, times the listed sensors, it stays about this size.
_SCAN_SIZE = 100_000
#: A model's own sensor may miss a study's value by this fraction of their extent, as the
#: coordinates of a mesh in single precision do.
_POSITION_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class SensorScan:
    """The sensors to evaluate first. ``ranges`` are the parameters that may then be refined."""

    columns: Columns
    ranges: Space
    #: The distance between neighbours of the scan, in the unit cube of the ranges.
    pitch: float = 0.0


def _within(column: Array, axis: Axis) -> np.ndarray:
    """Return a mask of the model's own values of a sensor parameter that an axis allows."""
    slack = _POSITION_TOLERANCE * (np.ptp(column) or np.abs(column).max())
    if axis.values is None:
        return (column >= axis.lower - slack) & (column <= axis.upper + slack)
    return np.array([abs(axis.nearest(value) - value) <= slack for value in column])


def _scan(ranges: Space, most: int, seed: int) -> tuple[Columns, float]:
    """Return at most about ``most`` points of some ranges, and the pitch between them."""
    dimension = len(ranges)
    if dimension == 0:
        return {}, 0.0
    if dimension not in _GRID_SIDES:
        rng = Stream.SENSOR_SCAN.of(seed)
        units = unit_points("sobol", min(_SOBOL_POINTS, most), dimension, rng)
        return ranges.columns(units), len(units) ** (-1 / dimension)
    side = max(2, min(_GRID_SIDES[dimension], int(most ** (1 / dimension))))
    grid = np.array(list(itertools.product(np.linspace(0, 1, side), repeat=dimension)))
    return ranges.columns(grid), 1 / (side - 1)


def _require_existing(
    study: Study, observable: str, exists: np.ndarray, own: Columns | None
) -> None:
    """Refuse an observable with no sensor in the model's domain, or with a candidate outside it.

    Args:
        exists: Whether the model accepts each sensor. Those of one candidate are adjacent.
        own: The model's own sensors, if it has a list of them.
    """
    candidates, key = study.observables[observable].candidates, f"observables.{observable}"
    if not exists.any():
        cure = "Move or widen it."
        if own:
            cure = f"Name the model's own, such as {describe(row(own, 0))}."
        raise refuse(study, key, f"no sensor that it allows lies in the model's domain. {cure}")
    if candidates and not (inside := exists.reshape(len(candidates), -1).any(axis=1)).all():
        index = int(inside.argmin())
        raise refuse(
            study,
            f"{key}.candidates[{index + 1}]",
            f"the model has no sensor at {describe(candidates[index])}. Move it into the domain, "
            "or remove it.",
        )


def sensor_scan(study: Study, observable: str) -> SensorScan:
    """Return the sensors of ``observable`` that lie in the model's domain. Collective on its ranks.

    They are every combination of the study's candidates, the model's own sensors, the lists of
    values, and a scan of the ranges.

    Raises:
        InputError: There are too many or none, or a candidate lies outside the domain.
    """
    model, table = study.model, study.observables[observable]
    columns: Columns = as_columns(table.candidates) if table.candidates else {}
    axes, own = dict(table.axes), model.candidates(observable)
    if own and not columns.keys() & own.keys():  # the study's entries select among the model's
        kept = [_within(own[name], axes.pop(name)) for name in own if name in axes]
        columns = product(columns, take(own, np.all(kept, axis=0)) if kept else own)
    lists = {name: axis.values for name, axis in axes.items() if axis.values is not None}
    ranges = Space({name: axis for name, axis in axes.items() if axis.values is None})
    listed = row_count(columns) * math.prod(map(len, lists.values()))
    corners = 2 ** len(ranges)  # the coarsest scan
    if listed * corners > MAX_SENSORS:
        raise refuse(
            study,
            f"observables.{observable}",
            f"it has {listed * corners:,} sensors or more, and the limit is "
            f"{MAX_SENSORS:,}. Use a coarser grid, or ranges.",
        )
    for name, values in lists.items():
        columns = product(columns, {name: np.array(values)})
    scanned, pitch = _scan(ranges, max(corners, _SCAN_SIZE // max(listed, 1)), study.seed)
    columns = product(columns, scanned)
    columns = {name: columns[name] for name in sensor_names(study, observable)}
    exists = model.accepts(observable, columns) if columns and listed else np.ones(listed, bool)
    _require_existing(study, observable, exists, own)
    return SensorScan(take(columns, exists), ranges, pitch)
