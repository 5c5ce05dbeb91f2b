"""Finite differences that choose their step for each point."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array, Columns, take

_EPS = float(np.finfo(float).eps)
#: The relative step at which a central difference's truncation and rounding errors balance.
_STEP = _EPS ** (1 / 3)
#: A slope is good if its two sides differ by less than this share. Their mean is then right to
#: about its square, which is what rounding is allowed too.
_MOST_BEND, _MOST_ROUNDING = 1e-4, 1e-8
#: An input below this is as good as zero, since a step relative to it would near underflow.
_SMALLEST_INPUT = 1e-290
#: How much longer or shorter a step must be to make another try worth while.
_STRIDE = 1e2
#: The further steps, as ``factor * first + absolute``. Absolute ones serve inputs near zero.
_RETRIES = [(_STRIDE, 0), (1 / _STRIDE, 0), (0, 1e-6 * _STEP), (0, 1e-3 * _STEP), (0, _STEP)]


class _Estimate(NamedTuple):
    """A derivative at each row of a table."""

    slope: Array
    error: Array  #: a bound
    good: np.ndarray  #: where no other step need be tried


def _estimate(
    function: Callable[[Columns], Array], table: Columns, values: Array, name: str, step: Array
) -> _Estimate:
    """Return ``(f(x + h) - f(x - h)) / 2h``, or one side's quotient where the other fails.

    The bound on its error is the gap between the two sides' quotients, plus ``eps |f| / h``.
    """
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
    good = (bend < _MOST_BEND * np.abs(slope)) & (rounding < _MOST_ROUNDING * np.abs(slope))
    return _Estimate(slope, np.nan_to_num(bend + rounding, nan=np.inf), good)


def differentiate(
    function: Callable[[Columns], Array], table: Columns, values: Array, name: str
) -> Array:
    """Return the derivative of ``function`` for one input, at each row of a table.

    The first step is relative to the input, so that units do not matter. Where rounding or
    curvature spoils it, as for an input that is nearly zero, other steps are tried. A slope
    that no step can tell from zero is zero.
    """
    size = np.abs(table[name])
    first = _STEP * np.where(size > _SMALLEST_INPUT, size, 1.0)
    slope, error, good = _estimate(function, table, values, name, first)
    for factor, absolute in _RETRIES:
        if good.all():
            break
        step = factor * first + absolute
        rows = np.flatnonzero(~good & ((absolute == 0) | (step > _STRIDE * first) | (size == 0)))
        if len(rows):
            retry = _estimate(function, take(table, rows), values[rows], name, step[rows])
            better = retry.good | (retry.error < error[rows])
            for kept, new in zip((slope, error, good), retry, strict=True):
                kept[rows[better]] = new[better]
    return np.where(~good & (np.abs(slope) <= error) & np.isfinite(error), 0.0, slope)
