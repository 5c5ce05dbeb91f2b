"""What the lab can set a control or a sensor parameter to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fevaldesign.errors import spell
from fevaldesign.study.values import MAX_SENSORS, expect_keys, number, whole


@dataclass(frozen=True)
class Axis:
    """A range, or, where ``values`` is set, a sorted set of values. A fixed number is a set."""

    lower: float
    upper: float
    values: tuple[float, ...] | None = None

    @classmethod
    def of(cls, *values: float) -> "Axis":
        """Return the axis of separate ``values``."""
        ordered = tuple(sorted(set(values)))
        return cls(ordered[0], ordered[-1], ordered)

    @property
    def fixed(self) -> bool:
        return self.lower == self.upper

    @property
    def largest(self) -> float:
        """The end that lies farther from zero."""
        return self.lower if -self.lower > self.upper else self.upper

    def nearest(self, value: float) -> float:
        """Return the setting that lies closest to a value."""
        if self.values is None:
            return min(max(value, self.lower), self.upper)
        return min(self.values, key=lambda other: abs(other - value))

    def holds(self, value: float) -> bool:
        """Say whether the lab can set ``value``, to within rounding."""
        return abs(self.nearest(value) - value) <= 1e-12 * abs(value)


def _range(lower: Any, upper: Any) -> Axis:
    try:
        lower, upper = number(lower), number(upper)
    except ValueError as error:
        raise ValueError(f"a bound is wrong: {error}") from None
    if lower > upper:
        raise ValueError(f"the bounds are reversed. Write [{spell(upper)}, {spell(lower)}].")
    return Axis.of(lower) if lower == upper else Axis(lower, upper)


def parse_axis(entry: Any) -> Axis:
    """Read ``[lower, upper]``, a number, ``{values}`` or ``{lower, upper, points}``."""
    if isinstance(entry, Axis):
        return entry
    if isinstance(entry, list | tuple | np.ndarray):
        if len(entry) != 2:
            raise ValueError(
                f"a range has two numbers, not {len(entry)}. Write [lower, upper], or "
                "{ values = [...] } for separate settings."
            )
        return _range(*entry)
    if not isinstance(entry, Mapping):
        return Axis.of(number(entry))
    if entry.keys() & {"lower", "upper", "points"}:
        expect_keys(entry, ["lower", "upper"], ["points"])
        span = _range(entry["lower"], entry["upper"])
        if "points" not in entry:
            return span
        points = whole(entry["points"])
        if not 2 <= points <= MAX_SENSORS:
            raise ValueError(f"points is {points}. Ask for 2 to {MAX_SENSORS:,}.")
        return Axis.of(*np.linspace(span.lower, span.upper, points).tolist())
    expect_keys(entry, ["values"])
    values = entry["values"]
    if not isinstance(values, list | tuple | range | np.ndarray) or len(values) == 0:
        raise ValueError("values must list at least one number, as in { values = [1, 2] }.")
    return Axis.of(*map(number, values))
