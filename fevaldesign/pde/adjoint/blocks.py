"""The blocks of a tape. Each computes one Function, its tangents and its part of an adjoint.

In the formulas, ``u`` is the block's Function, ``m`` the inputs, and ``v`` the computed Functions
that the block reads. A dot is the total derivative for ``m``, so that ``ġ = ∂g/∂m + ∂g/∂v v̇``.
Every method is collective.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.pde import symbolic
from fevaldesign.pde.adjoint.equations import Equation, VariationalEquation
from fevaldesign.pde.assembly.differentiable import AdjointSweep, Arrays
from fevaldesign.pde.assembly.forms import Assembled
from fevaldesign.pde.context import Context, digest
from fevaldesign.pde.context.variables import Names
from fevaldesign.pde.solvers.factorisation import Solver
from fevaldesign.pde.solvers.guesses import Guesses
from fevaldesign.pde.solvers.linear import Operator
from fevaldesign.pde.solvers.newton import Newton

#: The most solutions that are kept as first guesses. Every solve searches them all.
MOST_GUESSES = 128


class Block(ABC):
    """Carries out one `Equation`."""

    def __init__(self, context: Context, equation: Equation) -> None:
        self.function, self.prescribed = equation.function, equation.prescribed
        self.terminals, self.prepared = equation.terminals, equation.prepared
        self.suspected = equation.suspected
        self._context = context
        self._layout = context.resources.layout(self.function.function_space)

    @abstractmethod
    def identity(self) -> object:
        """Return what, besides its UFL, decides ``u``."""

    @abstractmethod
    def recompute(self) -> None:
        """Compute ``u`` from the present ``m`` and ``v``, and leave it in the Function."""

    @abstractmethod
    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Array:
        """Return ``u̇``, shape (names, local degrees of freedom), given each ``v̇``."""

    @abstractmethod
    def evaluate_adj(self, load: Array, sweep: AdjointSweep) -> None:
        """Pass the load ``dJ/du``, shape (local degrees of freedom,), back to ``m`` and ``v``."""


class AssignBlock(Block):
    """Fills a Function from an expression: ``u = g(m, v)``."""

    def identity(self) -> object:
        return repr(self.function.ufl_element())

    def recompute(self) -> None:
        values = self.function.x.array
        values[self.prescribed.dofs] = self.prescribed.value()
        self._layout.share(values)

    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Array:
        """Return ``u̇ = ġ``."""
        result = np.zeros((len(names), self._layout.local))
        result[:, self.prescribed.dofs] = self.prescribed.evaluate_tlm(names, tangents)
        return self._layout.share(result)

    def evaluate_adj(self, load: Array, sweep: AdjointSweep) -> None:
        """Add ``load @ ∂g/∂m`` to the gradient, and ``load @ ∂g/∂v`` to the load on ``v``."""
        self.prescribed.evaluate_adj(self._layout.collect(load)[self.prescribed.dofs], sweep)


class SolveBlock(Block):
    """Solves ``F(u, m, v) = 0``, with ``u = g(m, v)`` where Dirichlet conditions hold.

    Attributes:
        operator: The Jacobian ``A = ∂F/∂u``.
        linear: Whether ``F = A u + r``, with neither ``A`` nor ``r`` dependent on ``u``.
    """

    def __init__(self, context: Context, equation: VariationalEquation) -> None:
        super().__init__(context, equation)
        unknown, self.problem = self.function, equation.problem
        self.linear = symbolic.is_affine(equation.residual, unknown)
        self.residual = Assembled(
            context, equation.residual, unknown.function_space, unknown=unknown
        )
        self.operator = Operator(
            context, equation.jacobian, unknown, self.prescribed.dofs, self.problem.petsc_options
        )
        self._first_guess = unknown.x.array.copy()
        self._inputs = context.graph.depends[unknown]
        # A factorisation can serve other points if some input is not in the matrix.
        in_matrix = context.graph.inputs_of(self.operator.terminals)
        self._keep_factors = self.linear and in_matrix < self._inputs
        self._in_time_loop = unknown in context.variables.evolving

    def identity(self) -> object:
        piece_numbers, fixed_values = np.zeros((2, self._layout.local))
        for number, (dofs, vector) in enumerate(self.prescribed.pieces, 1):
            piece_numbers[dofs] = number
            if not vector.terminals:
                fixed_values[dofs] = vector.value()
        arrays = [self._layout.share(piece_numbers), self._layout.share(fixed_values)]
        if not self.linear:  # the first guess chooses among the solutions
            arrays.append(self._first_guess)
        digests = [digest.of_values(self.function.function_space, array) for array in arrays]
        return digests, sorted(self.operator.given.items())

    @cached_property
    def source(self) -> Assembled:
        """``r``, the residual at a zero unknown."""
        form = symbolic.at_zero(self.residual.form, self.function)
        return Assembled(self._context, form, self.function.function_space)

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self.residual, self.operator, self.function)

    @cached_property
    def _guesses(self) -> Guesses:
        resources = self._context.resources
        room = resources.budget.guesses / resources.bytes_of([self.function])
        return Guesses(int(min(room, MOST_GUESSES)) if self.problem.warm_start else 0)

    def solver(self) -> Solver:
        """Return the solver for the Jacobian at the present solution."""
        return self.operator.solver(self._keep_factors)

    def recompute(self) -> None:
        unknown, values = self.function.x.array, self.prescribed.value()
        if self.linear:
            solver = self.solver()
            unknown[:] = solver.solve(-self.source.value()[None], values[None])[0]
            solver.require_regular()
        elif self._in_time_loop:
            level_before = unknown.copy()
            self._newton.solve(values, level_before, level_before)
        else:
            names = self._context.variables.in_order(self._inputs)
            point = np.array([self._context.state.point[name] for name in names])
            unknown[:] = self._first_guess
            self._newton.solve(values, self._first_guess, self._guesses.nearest(point))
            self._guesses.add(point, unknown.copy())

    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Array:
        """Solve the tangent linear equation, for each name that ``u`` depends on.

            A u̇ = -(∂F/∂m + ∂F/∂v v̇),    u̇ = ġ where it is fixed

        Returns:
            ``u̇``, shape (names, local degrees of freedom).
        """
        loads = self.residual.evaluate_tlm(names, tangents)
        values = self.prescribed.evaluate_tlm(names, tangents)
        rows = [row for row, name in enumerate(names) if name in self._inputs]
        result = np.zeros_like(loads)
        result[rows] = self.solver().solve(-loads[rows], values[rows])
        return result

    def solve_tlm(self, names: Names, tangents: Arrays, partials: Array | float) -> Array:
        """Do as `evaluate_tlm` for every name, with ``partials`` added to ``∂F/∂m``."""
        loads = self.residual.evaluate_tlm(names, tangents) + partials
        return self.solver().solve(-loads, self.prescribed.evaluate_tlm(names, tangents))

    def evaluate_adj(self, load: Array, sweep: AdjointSweep) -> None:
        """Solve the adjoint equation, and add this block's terms to the sweep.

        With ``z`` and ``w`` from `Solver.solve_adjoint`, which solves ``A.T z = load``:

            gradient  += w @ ∂g/∂m - z @ ∂F/∂m
            load on v += w @ ∂g/∂v - z @ ∂F/∂v
        """
        solution = self.solver().solve_adjoint(load[None])
        self.residual.evaluate_adj(-solution.adjoints[0], sweep)
        self.prescribed.evaluate_adj(solution.dirichlet_weights[0], sweep)
        if self.function in sweep.partials:
            sweep.gradient -= sweep.partials[self.function]() @ solution.adjoints[0]


def block_for(context: Context, equation: Equation) -> Block:
    """Return the block that carries out an equation."""
    if isinstance(equation, VariationalEquation):
        return SolveBlock(context, equation)
    return AssignBlock(context, equation)
