"""Richardson's extrapolation, with Roache's grid convergence index (GCI) as its uncertainty.

Solutions ``f`` on meshes of spacing ``h`` are taken to follow ``f = limit + C h^p``. The finest
three give the observed order ``p``, and a fourth can confirm it. The cases are those of ASME V&V 20
and of Stern and others (2001). The factors of safety are Oberkampf and Roy's (2010), with a second
observed order in place of the formal one, which a model does not state.
"""

from typing import Literal, NamedTuple

import numpy as np

from fevaldesign.columns import Array

Convergence = Literal["monotone", "oscillatory", "divergent", "negligible", "unknown"]

#: The factors of safety where the order is confirmed, and where it is not.
_SAFETY, _SAFETY_UNCONFIRMED = 1.25, 3.0
#: Two observed orders agree if they differ by less than this share.
_AGREEMENT = 0.1
#: An unconfirmed order is kept within these bounds: a higher one may be luck, and a lower one
#: would extrapolate without limit.
_LEAST_ORDER, _MOST_ORDER = 0.5, 2.0
#: Below this order, changes do not shrink. A logarithmic singularity has the order 0.
_STALLED = 0.1
#: Changes below this share of the value may be a solver's tolerance, or a program's last digit.
_NEGLIGIBLE = 1e-5
#: The orders that are searched, without 0.
_ORDERS = np.linspace(-8, 16, 2400)


class Extrapolation(NamedTuple):
    """Each array has an entry for each quantity."""

    values: Array
    #: The half-width of a band about those, which should hold the converged value in 95% of cases.
    #: That of a divergent quantity is only a size for its last changes.
    uncertainties: Array
    #: NaN where none can be observed.
    orders: Array
    convergence: np.ndarray


def _observed_orders(solutions: Array, spacings: Array) -> Array:
    """Return the order of each three successive solutions, or NaN where they are not monotone.

    Args:
        solutions: Of shape (meshes, quantities), coarsest first.
        spacings: The size of each mesh's cells, in any unit.
    """
    changes = np.diff(solutions, axis=0)
    steps = np.abs(np.diff((spacings / spacings[0])[:, None] ** _ORDERS, axis=0))
    orders = np.empty((len(changes) - 1, changes.shape[1]))
    for index in range(len(orders)):
        with np.errstate(all="ignore"):
            decay = np.log(changes[index] / changes[index + 1])
        orders[index] = np.interp(decay, np.log(steps[index] / steps[index + 1]), _ORDERS)
    return orders


def extrapolate(solutions: Array, spacings: Array, sizes: Array | float = 0.0) -> Extrapolation:
    """Return the limit of solutions on two or more meshes.

    Args:
        solutions, spacings: As for `_observed_orders`.
        sizes: For quantities that may be zero, what their rounding errors are a share of.

    >>> limit = extrapolate(np.array([[17.0], [5.0], [2.0]]), np.array([4.0, 2.0, 1.0]))
    >>> limit.values.round(6), limit.orders.round(6)
    (array([1.]), array([2.]))
    """
    solutions, spacings = solutions[-4:], spacings[-4:]
    finest, change = solutions[-1], solutions[-1] - solutions[-2]
    ratio = spacings[-2] / spacings[-1]
    spread = np.ptp(solutions[-3:], axis=0)
    is_negligible = spread <= _NEGLIGIBLE * np.maximum(np.abs(finest), sizes)
    if len(solutions) == 2:  # the second order is the commonest, and the first is the safe one
        return Extrapolation(
            finest + change / (ratio**_MOST_ORDER - 1),
            _SAFETY_UNCONFIRMED * np.abs(change) / (ratio - 1),
            np.full(len(finest), np.nan),
            np.where(is_negligible, "negligible", "unknown"),
        )

    orders = _observed_orders(solutions, spacings)
    order, is_monotone = orders[-1], ~np.isnan(orders).any(axis=0)
    converges = is_monotone & (order >= _STALLED)
    diverges = is_monotone & (np.cumsum(orders[::-1], axis=0) < _STALLED).all(axis=0)
    is_confirmed = (len(orders) > 1) & (np.abs(orders[0] - order) <= _AGREEMENT * order)

    usable = np.where(converges, order, _MOST_ORDER)
    remainder = change / (ratio ** np.where(is_confirmed, usable, usable.clip(_LEAST_ORDER)) - 1)
    credited = np.minimum(usable, _MOST_ORDER)
    # At the credited order, the last change would have been this large.
    expected = np.abs(change) * ratio ** np.where(is_confirmed, 0, usable - credited)
    expected = np.where(usable < _ORDERS[-1], expected, spread / ratio**_MOST_ORDER)
    gci = np.where(is_confirmed, _SAFETY, _SAFETY_UNCONFIRMED) * expected / (ratio**credited - 1)
    return Extrapolation(
        np.where(converges, finest + remainder, finest),
        np.where(converges, gci, np.where(diverges, _SAFETY_UNCONFIRMED, _SAFETY) * spread),
        np.where(converges | (diverges & ~is_negligible), order, np.nan),
        np.select(
            [converges, is_negligible, diverges],
            ["monotone", "negligible", "divergent"],
            "oscillatory",
        ),
    )
