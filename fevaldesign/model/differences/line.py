"""A function along one of its inputs, and its three-point difference stencil.

Every row of a table has a line and a step of its own. A row holds one value, or a whole series,
whose entries share the step. So arrays have the shape (rows,) or (rows, width).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fevaldesign.columns import Array, Columns, take
from fevaldesign.errors import FATAL_ERRORS
from fevaldesign.model.differences.digits import last_place

Mask = NDArray[np.bool_]

EPS = float(np.finfo(float).eps)
#: The offsets of the asymmetric stencil, in steps, whose ratio is far from every simple fraction.
#: With equal offsets, a rounded function often moves by as many units on each side, and seems
#: linear.
AHEAD, BEHIND = 1.1755705, -0.8506508
CENTRAL = (1.0, -1.0)
#: Where the function fails on one side, the other is evaluated again at this share of its offset.
_ONE_SIDED_SHARE = 0.4198
#: A value's rounding error, in `EPS`: a formula of a few operations gathers about this much.
_ROUNDINGS = 4
#: The longest step as a share of the input, which keeps its sign even when it is doubled.
_LONGEST = 0.5
#: An input below the first number may be passing through zero. Its longest step is the second.
_NEAR_ZERO, _LONGEST_NEAR_ZERO = 1e-3, 1 / 32
#: The shortest step as a share of the input: a few dozen of the floats beside it.
_SHORTEST = 32 * EPS
#: A number that never moves, such as 300.0, is taken to have at least this many digits.
_FEWEST_DIGITS = 4


def max_norm(array: Array) -> Array:
    """Return the largest magnitude in each row of ``array``, which ignores NaN unless all are."""
    return np.abs(array[:, 0]) if array.shape[1] == 1 else np.fmax.reduce(np.abs(array), axis=1)


class Derivative(NamedTuple):
    """Slopes and their estimated absolute errors, of one shape."""

    slope: Array
    error: Array

    @classmethod
    def unknown(cls, shape: tuple[int, ...]) -> "Derivative":
        """Return a derivative and an error that are NaN, each of ``shape``."""
        return cls(*np.full((2, *shape), np.nan))

    def take(self, rows: Mask) -> "Derivative":
        return Derivative(self.slope[rows], self.error[rows])

    def put(self, rows: Mask, other: "Derivative") -> None:
        self.slope[rows], self.error[rows] = other


class Stencil(NamedTuple):
    """The parabola through a point and two neighbours."""

    step: Array
    slope: Array
    #: The forward less the backward quotient: ``step`` times the second derivative, plus noise.
    gap: Array
    #: The noise amplification: the most that the slope moves if values are rounded to whole units.
    gain: Array
    #: The neighbours' values.
    ahead: Array
    behind: Array
    #: On how many of the two sides the function has not moved at all.
    flat_sides: np.ndarray

    def take(self, rows: Mask) -> "Stencil":
        return Stencil(*(array[rows] for array in self))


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
    joined: bool

    @property
    def size(self) -> Array:
        """What steps are fractions of, so that they do not depend on the input's unit."""
        size = np.abs(self.table[self.name])
        return np.where(size > 1e-290, size, 1.0)  # below that, a relative step nears underflow

    @property
    def shortest(self) -> Array:
        return _SHORTEST * self.size

    @property
    def longest(self) -> Array:
        return np.where(self.size < _NEAR_ZERO, _LONGEST_NEAR_ZERO, _LONGEST * self.size)

    def take(self, rows: Mask) -> "Line":
        """Return some rows. They are few, as a rule, so the calls for them are joined."""
        return replace(self, table=take(self.table, rows), values=self.values[rows], joined=True)

    def call(self, table: Columns) -> Array | None:
        """Return the values for a ``table``, NaN where they are not finite. None if it raises."""
        try:
            values = self.function(table)
        except FATAL_ERRORS:
            raise
        except (Exception, SystemExit):  # a step may leave the region where it is defined
            return None
        return np.where(np.isfinite(values), values, np.nan)

    def values_at(self, offsets: Array) -> Array:
        """Return the values at ``offsets`` (places, rows), as (places, rows, width) or NaN."""
        places = self.table[self.name] + offsets
        if self.joined and len(places) > 1:
            table = {name: np.concatenate([c] * len(places)) for name, c in self.table.items()}
            values = self.call({**table, self.name: places.ravel()})
            if values is not None:
                return values.reshape(len(places), *self.values.shape)
        each = [self.call({**self.table, self.name: column}) for column in places]
        return np.array([np.full_like(self.values, np.nan) if v is None else v for v in each])

    def stencil(self, step: Array, reach: tuple[float, float] = (AHEAD, BEHIND)) -> Stencil:
        """Evaluate at ``step`` times each ``reach``, or twice on one side if the other fails."""
        offsets = np.multiply.outer(reach, step)
        moved = self.values_at(offsets)
        failed = np.isnan(moved).all(axis=2)
        if (rows := failed[0] != failed[1]).any():
            lost, index = failed[1, rows].astype(int), np.flatnonzero(rows)
            offsets[lost, index] = _ONE_SIDED_SHARE * offsets[1 - lost, index]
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
            gap = np.where(partly, np.fmin(np.abs(slope), max_norm(gap)[:, None]), gap)
        weights = -b / (a * (a - b)), a / (b * (a - b))
        gain = (np.abs(weights[0]) + np.abs(weights[1]) + np.abs(sum(weights))) / 2
        flat_sides = (max_norm(ahead) == 0).astype(int) + (max_norm(behind) == 0)
        return Stencil(step, slope, gap, gain, moved[0], moved[1], flat_sides)

    def magnitude(self, stencil: Stencil) -> Array:
        """Return the largest of a stencil's three values."""
        return np.fmax(np.abs(self.values), np.fmax(np.abs(stencil.ahead), np.abs(stencil.behind)))

    def rounding(self, stencil: Stencil) -> Array:
        """Return the error of a ``stencil``'s slope from rounding and the stated precision."""
        stated = self.precision * np.abs(self.values)
        return 2 * stencil.gain * (_ROUNDINGS * EPS * self.magnitude(stencil) + stated)

    def printed_unit(self, stencil: Stencil) -> Array:
        """Return the unit of the last digit that a stencil's values show, or zero."""
        fewest = np.where(stencil.flat_sides == 2, _FEWEST_DIGITS, 1.0)
        return last_place(np.array([self.values, stencil.ahead, stencil.behind]), fewest)
