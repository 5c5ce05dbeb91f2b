"""The sensors that a study allows for an observable: a list, a clipped grid, or a scan."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from fevaldesign.columns import Array, Columns, as_columns, product, row, row_count, take
from fevaldesign.errors import describe
from fevaldesign.optimise.space import Space
from fevaldesign.sensitivity.rules import unit_points
from fevaldesign.study import Study
from fevaldesign.study.axes import Axis
from fevaldesign.study.names import refuse, sensor_names
from fevaldesign.study.values import MAX_SENSORS

#: Points along each range in a scan of one, two or three ranges.
_SCAN = {1: 257, 2: 33, 3: 11}


@dataclass(frozen=True, eq=False)
class SensorScan:
    """The sensors to evaluate first. ``ranges`` are the parameters that may then be refined."""

    columns: Columns
    ranges: Space
    #: The distance between neighbours of the scan, in the unit cube of the ranges.
    pitch: float = 0.0


def _within(column: Array, axis: Axis) -> np.ndarray:
    slack = 1e-7 * (np.ptp(column) or np.abs(column).max())
    if axis.values is None:
        return (column >= axis.lower - slack) & (column <= axis.upper + slack)
    return np.array([abs(axis.nearest(value) - value) <= slack for value in column])


def _scan(ranges: Space, most: int, seed: int) -> tuple[Columns, float]:
    size = len(ranges)
    if size == 0:
        return {}, 0.0
    if size not in _SCAN:
        units = unit_points("sobol", min(2048, most), size, np.random.default_rng([seed, 5]))
        return ranges.columns(units), len(units) ** (-1 / size)
    count = max(2, min(_SCAN[size], int(most ** (1 / size))))
    grid = np.array(list(itertools.product(np.linspace(0, 1, count), repeat=size)))
    return ranges.columns(grid), 1 / (count - 1)


def sensor_scan(study: Study, observable: str) -> SensorScan:
    """Return an observable's sensors. Collective on the model's ranks."""
    model, table, key = study.model, study.observables[observable], f"observables.{observable}"
    columns: Columns = as_columns(table.candidates) if table.candidates else {}
    axes, own = dict(table.axes), model.candidates(observable)
    if own and not columns.keys() & own.keys():  # the study's entries select among the model's
        kept = [_within(own[name], axes.pop(name)) for name in own if name in axes]
        columns = product(columns, take(own, np.all(kept, axis=0)) if kept else own)
    sets = {name: axis.values for name, axis in axes.items() if axis.values is not None}
    ranges = Space({name: axis for name, axis in axes.items() if axis.values is None})
    count = row_count(columns) * math.prod(map(len, sets.values()))
    if count * 2 ** len(ranges) > MAX_SENSORS:
        raise refuse(
            study,
            key,
            f"it has {count * 2 ** len(ranges):,} sensors or more, and the limit is "
            f"{MAX_SENSORS:,}. Use a coarser grid, or ranges.",
        )
    for name, values in sets.items():
        columns = product(columns, {name: np.array(values)})
    scan, pitch = _scan(ranges, max(2 ** len(ranges), 100_000 // max(count, 1)), study.seed)
    columns = product(columns, scan)
    columns = {name: columns[name] for name in sensor_names(study, observable)}
    exists = model.accepts(observable, columns) if columns and count else np.ones(count, bool)
    if not exists.any():
        cure = "Move or widen it."
        if own:
            cure = f"Name the model's own, such as {describe(row(own, 0))}."
        raise refuse(study, key, f"no sensor that it allows lies in the model's domain. {cure}")
    for index, found in enumerate(exists.reshape(len(table.candidates or [0]), -1).any(axis=1)):
        if not found and table.candidates:
            raise refuse(
                study,
                f"{key}.candidates[{index + 1}]",
                f"the model has no sensor at {describe(table.candidates[index])}. Move it into "
                "the domain, or remove it.",
            )
    return SensorScan(take(columns, exists), ranges, pitch)
