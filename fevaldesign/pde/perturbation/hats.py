"""The hat functions of `fevaldesign.model.suspects` in UFL, and the derivatives that they give.

Let ``f`` hold the suspects ``s_i`` of one name, with the states ``x_i``. If each is
``1 + e_j h_j(x_i)``, then at ``e = 0``

    ∂f/∂e_j = Σ_i h_j(x_i) ∂f/∂s_i

inside every integral. The states move with the solution too, but that is of second order.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.classes import Expr

from fevaldesign.columns import Array
from fevaldesign.model.suspects import knots_between
from fevaldesign.pde import symbolic
from fevaldesign.pde.suspect import Suspected, with_factors


class Knots(NamedTuple):
    """The arguments of `knots_between`."""

    lowest: float
    highest: float
    size: int


class Hat:
    """One hat function, whose shape is held in a Constant, so that one form serves every knot.

    With ``t = (state - lowest) / (highest - lowest)``, and the knot at ``t = peak``::

        h = max(0, min(1 + rise (t - peak), 1 - fall (t - peak)))

    The first knot has no ``rise``, and the last no ``fall``.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._shape: fem.Constant = fem.Constant(mesh, np.zeros(5))

    def _of(self, state: Expr) -> Expr:
        lowest, inverse_width, peak, rise, fall = (self._shape[i] for i in range(5))
        offset = (state - lowest) * inverse_width - peak
        return ufl.max_value(0, ufl.min_value(1 + rise * offset, 1 - fall * offset))

    def derivative(self, suspected: Suspected, name: str) -> ufl.Form | Expr:
        """Return ``∂f/∂e`` for the suspects ``name`` in ``suspected``. See `at_each_knot`."""
        states = suspected.named(name)

        def differentiate(integrand: Expr) -> Expr:
            terms = [self._of(x) * symbolic.diff_constant(integrand, s) for s, x in states.items()]
            return with_factors(reduce(operator.add, terms), {})

        return symbolic.map_integrands(suspected.item, differentiate)

    def at_each_knot(self, knots: Knots, value: Callable[[], Array]) -> Array:
        """Return ``value()`` with this hat at each of ``knots``, shape (knots, entries)."""
        lowest, highest, size = knots
        shape = self._shape.value
        if highest == lowest:
            shape[:] = 0  # the hat is then 1 everywhere
            return np.pad(value()[None], ((0, size - 1), (0, 0)))
        peaks = knots_between(0.0, 1.0, size).tolist()
        slopes = [0.0, *(1 / np.diff(peaks)).tolist(), 0.0]
        rows = []
        for index, peak in enumerate(peaks):
            shape[:] = lowest, 1 / (highest - lowest), peak, slopes[index], slopes[index + 1]
            rows.append(value())
        return np.array(rows)
