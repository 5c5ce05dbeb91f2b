"""Suspects: terms that the user doubts, each with the local state on which it may really depend.

A suspect is a factor ``s(state)`` on its term, and equals 1 in the model as it stands. To first
order, an output ``y`` responds to ``s - 1`` by a density over the states in the solution. With the
hat functions ``h_j`` on some knots, which sum to 1, that density is held as

    weight_j = d y / d e  at e = 0,  for  s = 1 + e h_j(state).

So ``y(s) - y(1) = sum_j weight_j (s(knot_j) - 1)`` to first order, for any ``s`` that is linear
between the knots, and the weights sum to the derivative with respect to a uniform factor.
"""

from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array

#: Knots crowd towards the lowest state, by this power, since a power law bends most there.
_GRADING = 1.5


class StateSensitivity(NamedTuple):
    """The sensitivity of outputs to a suspect. Both arrays have the shape (rows, knots)."""

    #: The knots, from the lowest state in a row's solution to the highest.
    states: Array
    weights: Array


class FactorTable(NamedTuple):
    """A suspect's factor against its state: linear between the rows, and constant beyond them."""

    #: In increasing order.
    states: Array
    factors: Array


def knots_between(lowest: Array | float, highest: Array | float, count: int) -> Array:
    """Return ``count`` graded knots from ``lowest`` to ``highest``, along a new last axis.

    >>> knots_between(1.0, 9.0, 5).round(2).tolist()
    [1.0, 2.0, 3.83, 6.2, 9.0]
    """
    lowest, highest = np.asarray(lowest)[..., None], np.asarray(highest)[..., None]
    return lowest + (highest - lowest) * np.linspace(0, 1, count) ** _GRADING


def hat(state: Array, lowest: Array, highest: Array, count: int, index: int) -> Array:
    """Return at ``state`` the hat function of knot ``index`` of `knots_between`. Arrays broadcast.

    It is constant beyond the ends. Where the ends coincide, the first hat is 1 and the rest are 0.
    """
    width = np.where(highest > lowest, highest - lowest, np.inf)
    shares = knots_between(0.0, 1.0, count)
    position = np.interp((state - lowest) / width, shares, np.arange(count))
    return np.maximum(1 - np.abs(position - index), 0)
