"""Factors on a suspect in UFL, whose numbers are inputs, so that one form serves any of them."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.classes import Expr

from fevaldesign.columns import Array
from fevaldesign.pde.context.variables import Input


class Factor:
    """A factor on ``suspect``: piecewise linear in the state on ``knots`` knots, constant beyond.

    It is ``first + sum_k slope_k clip(state - knot_k, 0, width_k)``. With one knot it is uniform,
    and so leaves a linear problem linear.

    Attributes:
        inputs: Its numbers, by names that no user's input has.
    """

    def __init__(self, mesh: Mesh, suspect: str, knots: int) -> None:
        self._numbers = fem.Constant(mesh, np.eye(3 * knots - 2)[0])
        names = [f"number {index} of the table of '{suspect}'" for index in range(3 * knots - 2)]
        names = names if knots > 1 else [f"the factor on '{suspect}'"]
        self.inputs = {name: Input(self._numbers, (index,)) for index, name in enumerate(names)}

    def of(self, state: Expr) -> Expr:
        """Return the factor as a UFL function of ``state``."""
        factor = self._numbers[0]
        for index in range(1, len(self.inputs), 3):
            knot, width, slope = (self._numbers[index + part] for part in range(3))
            factor += slope * ufl.max_value(0, ufl.min_value(state - knot, width))
        return factor

    def values(self, states: Array, factors: Array) -> dict[str, Array]:
        """Return the inputs, each of shape (rows,), for ``factors`` of shape (rows, knots).

        ``states``, shape (knots,), may have fewer knots than the factor. The rest then add nothing.
        """
        numbers = np.zeros((len(self.inputs), len(factors)))
        numbers[0], widths, end = factors[:, 0], np.diff(states)[:, None], 3 * len(states) - 2
        numbers[1:end:3], numbers[2:end:3] = states[:-1, None], widths
        numbers[3:end:3] = np.diff(factors).T / widths
        return dict(zip(self.inputs, numbers, strict=True))
