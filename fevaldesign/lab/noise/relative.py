"""A noise that is a share of the model's value, where that value may be near zero.

Relative noise has a floor near zero. A reading's noise is the share times
``hypot(value, floor)``, and the floor is next to nothing unless the residuals call for one.
"""

from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array

#: Where the values reach zero, the floor is at least this share of the largest. A reading with a
#: still smaller noise would make all others look like rounding.
_LEAST_FLOOR = 1e-5
#: No floor is below this share, so that the square of a weight cannot overflow.
_TINY = 1e-60
#: A floor is taken if it lowers the deviance by this much: a likelihood-ratio test at 1%.
_CRITICAL_DEVIANCE = 5.4
#: The floors that are tried, from a tenth of the least value to this many times the largest, where
#: the noise is as good as constant.
_TRIED, _HIGHEST = 60, 5.0
#: The floor is estimated from at most about this many experiments.
_MOST_EXPERIMENTS = 20_000
#: Before there is a fit, sizes come from the readings, with this share of their median as a floor.
_ROUGH_FLOOR = 0.1
#: Residuals above this share of the values are no relative noise: the values sink into the noise.
_LARGEST_SHARE = 0.5


class Floor(NamedTuple):
    value: float
    #: Whether the residuals called for it.
    estimated: bool = False


def reaches_zero(values: Array) -> bool:
    """Say whether ``values`` hold a zero or both signs."""
    return bool(values.min() <= 0 <= values.max())


def rough_sizes(values: Array) -> Array:
    """Return the magnitudes of ``values``, with a rough floor that keeps them from zero."""
    sizes = np.abs(values[values != 0])
    return np.hypot(values, _ROUGH_FLOOR * np.median(sizes) if len(sizes) else 1.0)


def relative_noise_of(fitted: Array, residuals: Array) -> float | None:
    """Return the r.m.s. of ``residuals`` relative to ``fitted``, or None if it is implausible."""
    with np.errstate(over="ignore"):
        share = float(np.sqrt(np.mean((residuals / rough_sizes(fitted)) ** 2)))
    return share if share < _LARGEST_SHARE else None


def find_floor(fitted: Array, squares: Array, counts: Array, share: float | None) -> Floor:
    """Return the floor under a relative noise, by maximum likelihood on a grid.

    Args:
        fitted, squares, counts: The model's value, the sum of squared residuals and the number of
            readings, of each experiment.
        share: The relative noise, if it is stated.
    """
    largest = float(np.abs(fitted).max() or np.sqrt(squares.max()) or 1.0)
    least = Floor(largest * (_LEAST_FLOOR if reaches_zero(fitted) else _TINY))
    order = np.argsort(np.abs(fitted))
    order = order[(fitted[order] != 0) | (squares[order] > 0)]  # 0 = 0 says nothing of a noise
    order = order[:: 1 + len(order) // _MOST_EXPERIMENTS]
    fitted, squares, counts = fitted[order], squares[order], counts[order]
    if not squares.any():
        return least
    lowest = max(least.value, abs(fitted[0]) / 10)
    floors = np.append(least.value, np.geomspace(lowest, _HIGHEST * largest, _TRIED))
    variances = fitted**2 + floors[:, None] ** 2
    misfits, log_dets = (squares / variances).sum(axis=1), np.log(variances) @ counts
    # With the share left free, a floor cannot stand in for a share that is stated too low.
    deviances = counts.sum() * np.log(misfits) + log_dets
    if deviances[0] - deviances.min() < _CRITICAL_DEVIANCE:
        return least
    if share is not None:
        deviances = misfits / share**2 + log_dets
    best = int(deviances.argmin())
    return Floor(float(floors[best]), estimated=best > 0)
