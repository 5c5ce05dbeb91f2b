"""A table of measured values, as a UFL expression."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.classes import Expr

from fevaldesign.columns import Array
from fevaldesign.errors import InputError
from fevaldesign.pde.symbolic.steps import step_function


class Table:
    """A function that is linear between rows, and keeps its end values beyond them.

    For example, ``k = Table(temperatures, conductivities)`` makes ``k(T)`` a UFL expression of the
    unknown, and ``Table(times, readings)(t)`` follows a logged history. Plain DOLFINx can use it.
    Called with numbers, it returns numbers.

    Args:
        x: At least two numbers, which rise or fall strictly.
        y: The value at each: a number, or a scalar expression of the inputs.
    """

    def __init__(self, x: ArrayLike, y: ArrayLike | Sequence[Expr | float]) -> None:
        knots, values = _column(x, "x"), _column(y, "y")
        if knots.dtype == object:
            raise InputError("The x of a Table must be numbers. Shift or scale its argument.")
        if len(knots) != len(values) or len(knots) < 2:
            raise InputError(
                f"A Table has {len(knots)} x and {len(values)} y. Give as many of each, and at "
                "least two."
            )
        order = 1 if knots[-1] > knots[0] else -1
        if len(wrong := np.flatnonzero(order * np.diff(knots) <= 0)):
            raise InputError(
                f"The x of a Table must rise or fall strictly, but row {wrong[0] + 2} has "
                f"{knots[wrong[0] + 1]:.10g} after {knots[wrong[0]]:.10g}. Sort the rows and merge "
                "those that repeat. Write a step as a short ramp."
            )
        self._knots, self._values = knots[::order], values[::order]

    def __call__(self, argument: Any) -> Any:
        knots, values = self._knots, self._values
        if not isinstance(argument, Expr):
            if values.dtype != object:
                return np.interp(argument, knots, values)
            argument = ufl.as_ufl(argument)
        if argument.ufl_shape or argument.ufl_free_indices:
            raise InputError("A Table takes a scalar. Choose a component, as in u[0], or a norm.")
        # An offset and a slope that are constant between rows leave UFL little to differentiate.
        slopes = np.diff(values) / np.diff(knots)
        offsets = values[:-1] - slopes * (knots[:-1] - knots[0])
        edges = np.append(knots[:-1], np.nextafter(knots[-1], np.inf))
        offset = step_function(argument, edges, [values[0], *offsets, values[-1]])
        slope = step_function(argument, edges, [0, *slopes, 0])
        return offset + slope * (argument - float(knots[0]))


def _column(given: Any, name: str) -> Array:
    """Return floats, or objects if some entries are UFL."""
    if isinstance(given, list | tuple) and any(isinstance(entry, Expr) for entry in given):
        column = np.empty(len(given), dtype=object)
        for index, entry in enumerate(given):
            column[index] = entry if isinstance(entry, Expr) else float(entry)
        return column
    try:
        column = np.array(given, dtype=float)
    except (TypeError, ValueError):
        column = np.zeros((0, 0))
    if column.ndim != 1:
        raise InputError(f"The {name} of a Table must be one column of numbers.")
    if len(wrong := np.flatnonzero(~np.isfinite(column))):
        raise InputError(
            f"The {name} of a Table is {column[wrong[0]]} in row {wrong[0] + 1}. Remove that row, "
            "or fill it in."
        )
    return column
