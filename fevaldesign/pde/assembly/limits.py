"""Limits at points where an expression divides by zero, as ``u / r`` does on the axis.

Rounding makes such a quotient any number at all. So it is taken at two points just inside the
cell, and extrapolated linearly. A true pole has no limit, and gives NaN.
"""

from typing import NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.classes import Expr

from fevaldesign.columns import Array
from fevaldesign.pde import symbolic
from fevaldesign.pde.assembly.differentiable import Indices
from fevaldesign.pde.assembly.points import CellPoints, interpolation_degree
from fevaldesign.pde.context.variables import Variables
from fevaldesign.pde.symbolic.pointwise import Pointwise

#: The fraction of the way to the cell's centre. Its square is the error of the extrapolation, and
#: rounding over its square is that of a quotient by ``r**2``.
INSET = 1e-4
#: Halving the distance raises a pole by more than this factor, even a logarithmic one.
_GROWTH = 1.01


def _contains(node: Expr, kinds: type | tuple[type, ...]) -> bool:
    return any(isinstance(part, kinds) for part in symbolic.nodes(node))


def divisors(variables: Variables, expression: Expr) -> list[Expr]:
    """Return the denominators in ``expression`` that vary in space and read no computed Function.

    The operand of a logarithm or a negative power counts as one. A conditional on the position is
    left out, since the user has guarded it.
    """
    denominators, seen, stack = [], set(), [expression]
    while stack:
        if (node := stack.pop()) in seen:
            continue
        seen.add(node)
        parts = node.ufl_operands
        if isinstance(node, classes.Conditional) and _contains(parts[0], ufl.SpatialCoordinate):
            continue
        stack += parts
        is_power = isinstance(node, classes.Power) and isinstance(parts[1], classes.ScalarValue)
        if isinstance(node, classes.Division):
            denominators.append(parts[1])
        elif isinstance(node, classes.Ln) or (is_power and float(parts[1]) < 0):
            denominators.append(parts[0])
    return [
        divisor
        for divisor in dict.fromkeys(denominators)
        if _contains(divisor, (ufl.SpatialCoordinate, ufl.Coefficient))
        and not (divisor.ufl_free_indices or variables.computed_in(symbolic.reads(divisor)))
    ]


class Limits(NamedTuple):
    """Linear extrapolation to ``size`` points, of which some are ``singular``.

    ``points`` has them all, with the singular ones moved in by `INSET`. Then come the singular
    ones moved in twice as far, and then the centres of their cells.
    """

    points: CellPoints
    size: int
    singular: Indices

    def extrapolate(self, values: Array) -> Array:
        """Map ``values`` of shape (..., `points`) to their limits, shape (..., `size`)."""
        result = values[..., : self.size].copy()
        further = values[..., self.size : self.size + len(self.singular)]
        result[..., self.singular] = 2 * result[..., self.singular] - further
        return result

    def transposed(self, weights: Array) -> Array:
        """Apply the transpose of `extrapolate` to ``weights`` of shape (`size`,)."""
        result = np.concatenate([weights, -weights[self.singular], np.zeros(len(self.singular))])
        result[self.singular] *= 2
        return result

    def poles(self, values: Array) -> Indices:
        """Return the singular points at which ``values``, shape (`points`,), are unbounded."""
        near = np.abs(values[self.singular])
        further, middle = np.abs(values[self.size :]).reshape(2, -1)
        return self.singular[(near > _GROWTH * further) & (near > middle)]


def limits_at(points: CellPoints, expression: Expr, program: Pointwise) -> Limits | None:
    """Return ``expression``'s `Limits` at ``points``, given the ``program`` of its `divisors`.

    Returns None if no rank has a singular point, or for a quadrature element. Collective.
    """
    if (degree := interpolation_degree(points.mesh, expression)) is None:
        return None
    every = np.arange(len(points.cells))
    here, inside = (
        np.abs([np.broadcast_to(x, every.shape) for x in at.run(program)])
        for at in (points, points.inset(every, np.full(len(every), INSET), degree))
    )
    singular = np.flatnonzero((here < inside / 2).any(axis=0))
    if not any(points.mesh.comm.allgather(len(singular))):
        return None
    insets = [INSET * np.isin(every, singular), np.repeat([2 * INSET, 1], len(singular))]
    rows = np.concatenate([every, singular, singular])
    return Limits(points.inset(rows, np.concatenate(insets), degree), len(every), singular)
