"""Dirichlet conditions by lifting, for any way of solving for the other degrees of freedom.

In the formulas, ``A`` is the matrix with no conditions, ``D`` stands for the degrees of freedom
that are fixed and ``I`` for the rest.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.pde.assembly.differentiable import Indices
from fevaldesign.pde.context import Context, DofLayout


class AdjointSolution(NamedTuple):
    """The result of `LinearSolver.solve_adjoint`, with a row for each load."""

    adjoints: Array  #: ``z``, shape (loads, local degrees of freedom)
    dirichlet_weights: Array  #: ``w``, shape (loads, fixed degrees of freedom)


class LinearSolver(ABC):
    """Solves with a matrix whose owned entries ``fixed`` are ``D``. Collective."""

    def __init__(self, context: Context, layout: DofLayout, fixed: Indices) -> None:
        self._context, self._layout, self._fixed = context, layout, fixed
        #: Whether there is nothing to lift, and no ghost to bring up to date.
        self._is_unconstrained = context.comm.size == 1 and not len(fixed)

    @abstractmethod
    def solve_interior(self, rhs: Array, transposed: bool) -> Array:
        """Solve with ``A_II``, ``transposed`` if asked, for each row of ``rhs``.

        ``rhs`` has shape (systems, owned degrees of freedom), and is zero on ``D``. The result has
        shape (systems, local degrees of freedom). Its ghosts are not set.
        """

    @abstractmethod
    def _coupling(self, vector: Array, transposed: bool) -> np.ndarray:
        """Return ``A x`` for an ``x`` that is zero on ``I``, or ``A.T x``, valid only on ``D``."""

    @abstractmethod
    def require_regular(self) -> None:
        """Raise if the solution is not unique, unless the user has allowed for that."""

    def solve(self, loads: Array, values: Array) -> Array:
        """Solve ``A u = b`` with ``u = g`` on ``D``, by lifting.

            A_II u_I = b_I - A_ID g,    u_D = g

        Args:
            loads: ``b``, unassembled, shape (systems, local degrees of freedom).
            values: ``g``, shape (systems, fixed degrees of freedom).

        Returns:
            ``u`` with its ghosts, in the shape of ``loads``.
        """
        rhs = self._layout.collect(loads)
        if self._is_unconstrained:
            return self.solve_interior(rhs, transposed=False)
        lift = np.zeros(self._layout.owned)
        lifted = self._context.total(np.any(values, axis=1))
        for row in np.flatnonzero(lifted):
            lift[self._fixed] = values[row]
            rhs[row] -= self._coupling(lift, transposed=False)
        rhs[:, self._fixed] = 0
        solutions = self.solve_interior(rhs, transposed=False)
        solutions[:, self._fixed] = values
        return self._layout.share(solutions)

    def solve_adjoint(self, loads: Array) -> AdjointSolution:
        """Return the ``z`` and ``w`` for which ``c @ solve(b, g) = z @ b + w @ g``.

            A_II.T z_I = c_I,    z_D = 0,    w = c_D - A_ID.T z_I

        Args:
            loads: ``c``, unassembled, shape (systems, local degrees of freedom).
        """
        rhs = self._layout.collect(loads)
        if self._is_unconstrained:
            return AdjointSolution(self.solve_interior(rhs, transposed=True), rhs[:, :0])
        weights = rhs[:, self._fixed]
        rhs[:, self._fixed] = 0
        adjoints = self.solve_interior(rhs, transposed=True)
        adjoints[:, self._fixed] = 0
        for weight, adjoint in zip(weights, adjoints[:, : self._layout.owned], strict=True):
            weight -= self._coupling(adjoint, transposed=True)[self._fixed]
        return AdjointSolution(self._layout.share(adjoints), weights)
