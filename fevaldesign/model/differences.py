"""Finite differences that choose their step for each point."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from fevaldesign.columns import Array, Columns, take

_EPS = float(np.finfo(float).eps)
_STEP = _EPS ** (1 / 3)


def _estimate(
    function: Callable[[Columns], Array], table: Columns, values: Array, name: str, step: Array
) -> tuple[Array, Array, np.ndarray]:
    """Return a difference quotient, a bound on its error, and where it is good enough."""
    slopes = []
    for sign in (1, -1):
        moved = table[name] + sign * step
        slope = np.full(len(step), np.nan)
        with suppress(Exception):  # a step may leave the region where the function is defined
            slope = (function({**table, name: moved}) - values) / (moved - table[name])
        slopes.append(slope)
    ahead, behind = slopes
    ahead = np.where(np.isfinite(ahead), ahead, behind)
    behind = np.where(np.isfinite(behind), behind, ahead)
    slope = (ahead + behind) / 2
    bend, rounding = np.abs(ahead - behind), _EPS * np.abs(values) / step
    good = (bend < 1e-4 * np.abs(slope)) & (rounding < 1e-8 * np.abs(slope))
    return slope, np.nan_to_num(bend + rounding, nan=np.inf), good


def differentiate(
    function: Callable[[Columns], Array], table: Columns, values: Array, name: str
) -> Array:
    """Return the derivative of ``function`` for one input, at each row of a table.

    The first step is relative to the input, so that units do not matter. Where rounding or
    curvature spoils it, as for an input that is nearly zero, other steps are tried. A slope
    that no step can tell from zero is zero.
    """
    size = np.abs(table[name])
    first = _STEP * np.where(size > 1e-290, size, 1.0)
    slope, error, good = _estimate(function, table, values, name, first)
    for factor, least in [(1e2, 0), (1e-2, 0), (0, 1e-6 * _STEP), (0, 1e-3 * _STEP), (0, _STEP)]:
        if good.all():
            break
        step = factor * first + least
        rows = np.flatnonzero(~good & ((least == 0) | (step > 1e2 * first) | (size == 0)))
        if len(rows):
            retry = _estimate(function, take(table, rows), values[rows], name, step[rows])
            better = retry[2] | (retry[1] < error[rows])
            for kept, new in zip((slope, error, good), retry, strict=True):
                kept[rows[better]] = new[better]
    return np.where(~good & (np.abs(slope) <= error) & np.isfinite(error), 0.0, slope)
