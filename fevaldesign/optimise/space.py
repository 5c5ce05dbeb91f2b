"""The set that a search runs over, seen as a unit cube."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from fevaldesign.columns import Array
from fevaldesign.sensitivity.rules import unit_points
from fevaldesign.study.axes import Axis

Point = dict[str, float]
Mask = NDArray[np.bool_]
#: A positive range wider than this ratio is searched on a logarithmic scale.
_WIDE = 50
#: A coordinate this near to a bound is moved onto it: a bounded solver ends just inside.
_SNAP = 1e-9


def oversampled(count: int) -> int:
    """Return how many points to sample for ``count`` allowed ones, where those are rare.

    That is enough if a hundredth of the space is allowed, and finds some in a ten-thousandth.
    """
    return max(100 * count, 20_000)


def _is_logarithmic(axis: Axis) -> bool:
    return axis.values is None and axis.lower > 0 and axis.upper > _WIDE * axis.lower


def _from_unit(axis: Axis, unit: Array) -> Array:
    """Map coordinates in [0, 1] to values. The ends map to the bounds exactly."""
    if axis.values is not None:
        return np.asarray(axis.values)[np.rint(unit * (len(axis.values) - 1)).astype(int)]
    if _is_logarithmic(axis):
        inside = axis.lower * (axis.upper / axis.lower) ** unit
    else:
        inside = axis.lower + (axis.upper - axis.lower) * unit
    return np.where(unit >= 1, axis.upper, np.minimum(inside, axis.upper))


def _to_unit(axis: Axis, value: float) -> float:
    """Map a value to its coordinate. A range goes on past its bounds."""
    if axis.values is not None:
        return axis.values.index(value) / (len(axis.values) - 1)
    if _is_logarithmic(axis):
        return math.log(value / axis.lower) / math.log(axis.upper / axis.lower)
    return (value - axis.lower) / (axis.upper - axis.lower)


class Space:
    """Named axes, with one coordinate in [0, 1] for each that is not fixed.

    A ``unit`` has the shape (coordinates,), and ``units`` (points, coordinates). A ``point`` holds
    values by name. ``slack`` gives each constraint's slack at a point, negative where it is broken.
    """

    def __init__(
        self, axes: Mapping[str, Axis], slack: Callable[[Point], Sequence[float]] | None = None
    ) -> None:
        self.axes = dict(axes)
        self.slack = slack or (lambda point: ())
        self.names = [name for name, axis in axes.items() if not axis.fixed]
        #: For each coordinate, its number of values, or 0 if it is continuous.
        self.levels = np.array([len(axes[name].values or ()) for name in self.names], dtype=int)
        self.continuous = self.levels == 0
        self._steps = np.maximum(self.levels - 1, 1)
        self._fixed = {name: axis.lower for name, axis in axes.items()}

    def __len__(self) -> int:
        return len(self.names)

    @property
    def count(self) -> float:
        """The number of points, infinite if an axis is a range."""
        return math.inf if self.continuous.any() else math.prod(self.levels.tolist())

    def snap(self, unit: Array) -> Array:
        """Move ``unit`` or ``units`` into the cube, onto near bounds and onto discrete values."""
        unit = np.where(unit < _SNAP, 0.0, np.where(unit > 1 - _SNAP, 1.0, unit))
        return np.where(self.continuous, unit, np.rint(unit * self._steps) / self._steps)

    def point(self, unit: Array) -> Point:
        """Return the value of every variable, fixed ones too, at ``unit``."""
        moving = zip(self.names, unit, strict=True)
        return self._fixed | {name: float(_from_unit(self.axes[name], u)) for name, u in moving}

    def columns(self, units: Array) -> dict[str, Array]:
        """Return ``units`` as a column of values for every variable."""
        moving = zip(self.names, units.T, strict=True)
        fixed = {name: np.full(len(units), value) for name, value in self._fixed.items()}
        return fixed | {name: _from_unit(self.axes[name], u) for name, u in moving}

    def holding(self, point: Point, held: Mask) -> "Space":
        """Return the subspace in which the coordinates of the mask ``held`` are as at ``point``."""
        fixed = {name: Axis.of(point[name]) for name in itertools.compress(self.names, held)}
        return Space(self.axes | fixed, self.slack)

    def unit(self, point: Mapping[str, float]) -> Array:
        """Return the coordinates of the nearest point, constraints aside."""
        axes = [(self.axes[name], point[name]) for name in self.names]
        return np.array([_to_unit(axis, axis.nearest(value)) for axis, value in axes])

    def beyond(self, point: Mapping[str, float]) -> Array | None:
        """Return the coordinates of ``point``, even outside the cube, or None if it has none."""
        for name, axis in self.axes.items():
            unlisted = axis.values is not None and point[name] not in axis.values
            if unlisted or (_is_logarithmic(axis) and point[name] <= 0):
                return None
        return np.array([_to_unit(self.axes[name], point[name]) for name in self.names])

    def allows(self, point: Point) -> bool:
        """Say whether a point meets the constraints."""
        return all(room >= 0 for room in self.slack(point))

    def allowed_among(self, units: Iterable[Array], most: int | None = None) -> list[Array]:
        """Return those of ``units`` that meet the constraints, or the first ``most`` of them."""
        allowed = (unit for unit in units if self.allows(self.point(unit)))
        return list(itertools.islice(allowed, most))

    def all_points(self) -> Array:
        """Return the ``units`` of all points of a finite space."""
        grid = itertools.product(*(np.linspace(0, 1, count) for count in self.levels))
        return np.array(list(grid)).reshape(int(self.count), len(self))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Return a Latin hypercube of ``count`` units. Half are spaced linearly on a log axis."""
        units = unit_points("latin_hypercube", count, len(self), rng)
        for index, name in enumerate(self.names):
            axis, column = self.axes[name], units[:, index]
            if _is_logarithmic(axis):
                even = axis.lower + (axis.upper - axis.lower) * column[::2]
                column[::2] = [_to_unit(axis, value) for value in even]
            elif axis.values is not None:
                column[:] = np.floor(column * len(axis.values)) / (len(axis.values) - 1)
        return units

    def allowed_sample(self, count: int, rng: np.random.Generator) -> list[Array]:
        """Return up to ``count`` units that meet the constraints, by rejection sampling."""
        units: list[Array] = []
        for size in [count, 10 * count, oversampled(count)]:
            units += self.allowed_among(self.sample(size, rng), most=count - len(units))
            if len(units) == count:
                break
        return units
