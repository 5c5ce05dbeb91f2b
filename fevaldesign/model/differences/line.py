"""A function along one of its inputs, and the slope through three of its values.

Every row of a table has a line and a step of its own. A row holds one value, or a whole series,
whose entries share the step. So arrays have the shape (rows,) or (rows, width).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fevaldesign.columns import Array, Columns, take
from fevaldesign.errors import InputError, Stopped
from fevaldesign.model.differences.digits import last_place

Mask = NDArray[np.bool_]

EPS = float(np.finfo(float).eps)
#: Where a probe evaluates, in steps. The two sides differ, by a ratio far from every simple
#: fraction. With equal sides, a rounded function often moves by equally many units on each, and
#: passes for a straight line.
AHEAD, BEHIND = 1.1755705, -0.8506508
CENTRAL = (1.0, -1.0)
#: Where the function fails on one side, the other is evaluated again at this share of its reach.
_INNER = 0.4198
#: A value's rounding error, in `EPS`: a formula of a few operations gathers about this much.
_ROUNDINGS = 4
#: An input below this is as good as zero, since a step relative to it would near underflow.
_SMALLEST_INPUT = 1e-290
#: The longest step as a share of the input, which keeps its sign even when it is doubled...
_LONGEST = 0.5
#: ...unless the input is below this, and may just be passing through zero. Then it is this long.
_NEAR_ZERO, _LONGEST_NEAR_ZERO = 1e-3, 1 / 32
#: The shortest step as a share of the input: a few dozen of the floats beside it.
_SHORTEST = 32 * EPS
#: A number that never moves, such as 300.0, is taken to have at least this many digits.
_FEWEST_DIGITS = 4


def largest(array: Array) -> Array:
    """Return the largest magnitude in each row, which is NaN only if all its entries are."""
    return np.abs(array[:, 0]) if array.shape[1] == 1 else np.fmax.reduce(np.abs(array), axis=1)


def repeated(table: Columns, times: int) -> Columns:
    """Return a table's rows so many times over."""
    return {name: np.concatenate([column] * times) for name, column in table.items()}


class Derivative(NamedTuple):
    """Slopes, and how far each may be from the truth."""

    slope: Array
    error: Array

    def take(self, rows: Mask) -> "Derivative":
        return Derivative(self.slope[rows], self.error[rows])

    def put(self, rows: Mask, other: "Derivative") -> None:
        self.slope[rows], self.error[rows] = other


class Probe(NamedTuple):
    """The parabola through a point and two neighbours."""

    step: Array
    slope: Array
    #: The quotient ahead less that behind: ``step`` times the second derivative, plus noise.
    gap: Array
    #: The most that the slope moves if every value is rounded to whole units.
    gain: Array
    #: The neighbours' values.
    ahead: Array
    behind: Array
    #: On how many of the two sides the function has not moved at all.
    flat_sides: np.ndarray

    def take(self, rows: Mask) -> "Probe":
        return Probe(*(array[rows] for array in self))


@dataclass(frozen=True)
class Line:
    """A function of a table, as the column ``name`` moves."""

    function: Callable[[Columns], Array]
    table: Columns
    values: Array
    name: str
    #: The relative error that the user has stated, or zero.
    precision: float
    #: Whether the neighbours of all rows go into one call.
    joined: bool = False
    #: The table twice over, for such calls. The lines of all inputs can share it.
    doubled: Columns | None = None

    @property
    def size(self) -> Array:
        """What steps are fractions of, so that they do not depend on the input's unit."""
        size = np.abs(self.table[self.name])
        return np.where(size > _SMALLEST_INPUT, size, 1.0)

    @property
    def shortest(self) -> Array:
        return _SHORTEST * self.size

    @property
    def longest(self) -> Array:
        return np.where(self.size < _NEAR_ZERO, _LONGEST_NEAR_ZERO, _LONGEST * self.size)

    def take(self, rows: Mask) -> "Line":
        """Return some rows. They are few, as a rule, so the calls for them are joined."""
        table = take(self.table, rows)
        return replace(self, table=table, values=self.values[rows], joined=True, doubled=None)

    def call(self, table: Columns) -> Array | None:
        """Return the values for some table, NaN where they are not finite. None if it raises."""
        try:
            found = self.function(table)
        except (InputError, MemoryError, Stopped):
            raise
        except (Exception, SystemExit):  # a step may leave the region where it is defined
            return None
        return np.where(np.isfinite(found), found, np.nan)

    def values_at(self, offsets: Array) -> Array:
        """Return the values at offsets of the shape (places, rows), NaN where they fail."""
        places = self.table[self.name] + offsets
        if self.joined and len(places) > 1:
            table = (len(places) == 2 and self.doubled) or repeated(self.table, len(places))
            found = self.call({**table, self.name: places.ravel()})
            if found is not None:
                return found.reshape(len(places), *self.values.shape)
        each = [self.call({**self.table, self.name: column}) for column in places]
        return np.array([np.full_like(self.values, np.nan) if v is None else v for v in each])

    def probe(self, step: Array, reach: tuple[float, float] = (AHEAD, BEHIND)) -> Probe:
        """Evaluate a step to either side, or twice on one side where the other fails."""
        offsets = np.multiply.outer(reach, step)
        moved = self.values_at(offsets)
        failed = np.isnan(moved).all(axis=2)
        if (rows := failed[0] != failed[1]).any():
            lost, index = failed[1, rows].astype(int), np.flatnonzero(rows)
            offsets[lost, index] = _INNER * offsets[1 - lost, index]
            moved[lost, index] = self.take(rows).values_at(offsets[lost, index][None])[0]
        x = self.table[self.name]
        a, b = ((x + offsets) - x)[..., None]  # as far as floats really moved
        ahead, behind = (moved[0] - self.values) / a, (moved[1] - self.values) / b
        slope = (a * behind - b * ahead) / (a - b)
        if reach == CENTRAL:
            slope = np.where(rows[:, None], slope, (ahead + behind) / 2)
        gap = (ahead - behind) * (2 * step[:, None] / (a - b))
        if (partly := np.isnan(slope)).any():  # as at the end of a series whose length varies
            slope = np.where(partly, np.fmax(ahead, behind), slope)
            gap = np.where(partly, np.fmin(np.abs(slope), largest(gap)[:, None]), gap)
        weights = -b / (a * (a - b)), a / (b * (a - b))
        gain = (np.abs(weights[0]) + np.abs(weights[1]) + np.abs(sum(weights))) / 2
        flat_sides = (largest(ahead) == 0).astype(int) + (largest(behind) == 0)
        return Probe(step, slope, gap, gain, moved[0], moved[1], flat_sides)

    def magnitude(self, probe: Probe) -> Array:
        """Return the largest of a probe's three values."""
        return np.fmax(np.abs(self.values), np.fmax(np.abs(probe.ahead), np.abs(probe.behind)))

    def rounding(self, probe: Probe) -> Array:
        """Return a slope's error from the rounding of floats, and from the stated precision."""
        stated = self.precision * np.abs(self.values)
        return 2 * probe.gain * (_ROUNDINGS * EPS * self.magnitude(probe) + stated)

    def printed_unit(self, probe: Probe) -> Array:
        """Return the unit of the last digit that a probe's values show, or zero."""
        fewest = np.where(probe.flat_sides == 2, _FEWEST_DIGITS, 1.0)
        return last_place(np.array([self.values, probe.ahead, probe.behind]), fewest)
