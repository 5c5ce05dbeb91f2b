"""Step functions with many steps, as balanced trees of conditionals.

UFL has no lookup. A binary search is shallow, so it stays within Python's limit of recursion.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl import classes
from ufl.classes import Expr

from fevaldesign.columns import Array


def step_function(argument: Expr, edges: Array, levels: Sequence[Expr | float]) -> Expr:
    """Return ``levels[i]`` where ``edges[i - 1] <= argument < edges[i]``. The edges rise."""
    if len(levels) == 1:
        return levels[0] if isinstance(levels[0], Expr) else ufl.as_ufl(float(levels[0]))
    middle = len(edges) // 2
    below = step_function(argument, edges[:middle], levels[: middle + 1])
    above = step_function(argument, edges[middle + 1 :], levels[middle + 1 :])
    return ufl.conditional(ufl.lt(argument, float(edges[middle])), below, above)


class Steps(NamedTuple):
    """The arguments of `step_function`, where the levels are numbers."""

    argument: Expr
    edges: Array
    levels: Array

    def look_up(self, values: ArrayLike) -> Array:
        """Return the level at each of ``values`` of the argument, in their shape."""
        return self.levels[np.searchsorted(self.edges, values, side="right")]


def _is_number(node: Expr) -> bool:
    return isinstance(node, classes.ScalarValue | classes.Zero) and not (
        node.ufl_shape or node.ufl_free_indices
    )


def as_steps(root: Expr) -> Steps | None:
    """Return the arguments of the `step_function` that gives ``root``, or None if none does."""
    if not isinstance(root, classes.Conditional):
        return None
    compared: Sequence[Expr] = root.ufl_operands[0].ufl_operands
    argument = compared[0]
    edges: list[float] = []
    levels: list[float] = []

    def read(node: Expr) -> bool:
        if _is_number(node):
            levels.append(float(node))
            return True
        if not isinstance(node, classes.Conditional):
            return False
        condition, below, above = node.ufl_operands
        if not isinstance(condition, classes.LT):
            return False
        left, edge = condition.ufl_operands
        if not (_is_number(edge) and left == argument and read(below)):
            return False
        edges.append(float(edge))
        return read(above)

    if read(root) and (np.diff(edges) > 0).all():
        return Steps(argument, np.array(edges), np.array(levels))
    return None
