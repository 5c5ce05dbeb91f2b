"""The blocks of a tape. Each computes its Functions, their tangents and its part of an adjoint.

In the formulas, ``u`` is the block's Functions as one array, ``m`` the inputs, and ``v`` the
computed Functions that the block reads. A dot is the total derivative for ``m``, so that
``ġ = ∂g/∂m + ∂g/∂v v̇``. Every method is collective.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl

from fevaldesign.columns import Array
from fevaldesign.pde import symbolic
from fevaldesign.pde.adjoint.equations import Equation, VariationalEquation
from fevaldesign.pde.adjoint.mode_equations import ModeEquation
from fevaldesign.pde.assembly.differentiable import AdjointSweep, Arrays, Differentiable
from fevaldesign.pde.assembly.forms import load_on
from fevaldesign.pde.context import Context, digest
from fevaldesign.pde.context.unknowns import Unknowns
from fevaldesign.pde.context.variables import Names
from fevaldesign.pde.solvers.eigensolver import EigenRequest, Eigensolver
from fevaldesign.pde.solvers.factorisation import Solver
from fevaldesign.pde.solvers.guesses import Guesses
from fevaldesign.pde.solvers.lifting import LinearSolver
from fevaldesign.pde.solvers.linear import Operator
from fevaldesign.pde.solvers.newton import Newton
from fevaldesign.pde.solvers.reduced_basis import ReducedBasis

#: The most solutions that are kept as first guesses. Every solve searches them all.
MOST_GUESSES = 128


class Block(ABC):
    """Carries out one `Equation`."""

    def __init__(self, context: Context, equation: Equation) -> None:
        self.functions, self.prescribed = equation.functions, equation.prescribed
        self.terminals, self.prepared = equation.terminals, equation.prepared
        self.suspected = equation.suspected
        self._context = context
        self.unknowns = Unknowns(context.resources, self.functions)
        self._layout = self.unknowns.layout

    @abstractmethod
    def identity(self) -> object:
        """Return what, besides its UFL, decides ``u``."""

    @abstractmethod
    def recompute(self) -> None:
        """Compute ``u`` from the present ``m`` and ``v``, and leave it in the Functions."""

    @abstractmethod
    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Arrays:
        """Return ``u̇`` by Function, shape (names, local entries), given ``v̇`` in ``tangents``."""

    def evaluate_adj(self, sweep: AdjointSweep) -> None:
        """Take the loads on this block's Functions out of ``sweep``, and propagate them back."""
        if any(function in sweep.loads for function in self.functions):
            loads = [sweep.loads.pop(f, np.zeros(len(f.x.array))) for f in self.functions]
            self._back_propagate(self.unknowns.join(loads), sweep)

    @abstractmethod
    def _back_propagate(self, load: Array, sweep: AdjointSweep) -> None:
        """Propagate the load ``dJ/du``, shape (local degrees of freedom,), to ``m`` and ``v``."""


class AssignBlock(Block):
    """Fills a Function from an expression: ``u = g(m, v)``."""

    def identity(self) -> object:
        return repr(self.functions[0].ufl_element())

    def recompute(self) -> None:
        values = self.functions[0].x.array
        values[self.prescribed.dofs] = self.prescribed.value()
        self._layout.share(values)

    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Arrays:
        """Return ``u̇ = ġ``."""
        result = np.zeros((len(names), self._layout.local))
        result[:, self.prescribed.dofs] = self.prescribed.evaluate_tlm(names, tangents)
        return self.unknowns.split(self._layout.share(result))

    def _back_propagate(self, load: Array, sweep: AdjointSweep) -> None:
        """Add ``load @ ∂g/∂m`` to the gradient, and ``load @ ∂g/∂v`` to the load on ``v``."""
        weights = self._layout.collect(load)[self.prescribed.dofs]
        self.prescribed.evaluate_adj(weights, sweep)
        sweep.visit(self.functions[0], None, weights)


class SolveBlock(Block):
    """Solves ``F(u, m, v) = 0``, with ``u = g(m, v)`` where Dirichlet conditions hold.

    Attributes:
        operator: The Jacobian ``A = ∂F/∂u``.
        linear: Whether ``F = A u + r``, with neither ``A`` nor ``r`` dependent on ``u``.
        basis: The reduced basis that now solves in place of a factorisation, if one does.
    """

    def __init__(self, context: Context, equation: VariationalEquation) -> None:
        super().__init__(context, equation)
        self.problem, self._equation = equation.problem, equation
        self.linear = symbolic.is_affine(equation.residual, *self.functions)
        self.residual = load_on(context, equation.residual, self.unknowns)
        self.operator = Operator(
            context,
            equation.jacobian,
            self.unknowns,
            self.prescribed.dofs,
            self.problem.petsc_options,
            preconditioner=equation.preconditioner,
            is_regular=isinstance(equation, ModeEquation),
        )
        self.basis: ReducedBasis | None = None
        self._first_guess = self.unknowns.values()
        self._inputs = context.graph.depends[self.functions[0]]
        # A factorisation can serve other points if some input is not in the matrix.
        in_matrix = context.graph.inputs_of(self.operator.terminals)
        self._keep_factors = self.linear and in_matrix < self._inputs
        self._in_time_loop = self.functions[0] in context.variables.evolving

    def identity(self) -> object:
        arrays = self._conditions()
        if not self.linear:  # the first guess chooses among the solutions
            arrays.append(self._first_guess)
        return self._digests(arrays), sorted(self.operator.given.items())

    def _conditions(self) -> list[Array]:
        """Return which Dirichlet piece holds at each entry, and the values that never change."""
        piece_numbers, fixed_values = np.zeros((2, self._layout.local))
        for number, (dofs, vector) in enumerate(self.prescribed.pieces, 1):
            piece_numbers[dofs] = number
            if not vector.terminals:
                fixed_values[dofs] = vector.value()
        return [self._layout.share(piece_numbers), self._layout.share(fixed_values)]

    def _digests(self, arrays: Sequence[Array]) -> list[object]:
        shares = [pair for array in arrays for pair in self.unknowns.split(array).items()]
        return [digest.of_values(function.function_space, share) for function, share in shares]

    @cached_property
    def source_form(self) -> ufl.Form:
        """The form of ``r``, the residual at zero."""
        form = self._equation.residual
        for function in self.functions:
            form = symbolic.at_zero(form, function)
        return form

    @cached_property
    def _source(self) -> Differentiable:
        return load_on(self._context, self.source_form, self.unknowns)

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self.residual, self.operator, self.unknowns, self._equation.advice)

    @cached_property
    def _guesses(self) -> Guesses:
        resources = self._context.resources
        room = resources.budget.guesses / resources.bytes_of(self.functions)
        return Guesses(int(min(room, MOST_GUESSES)) if self.problem.warm_start else 0)

    def solver(self) -> Solver:
        """Return the solver for the Jacobian at the present solution."""
        return self.operator.solver(self._keep_factors)

    def linear_solver(self) -> LinearSolver:
        """Return the `basis`, or else the `solver`."""
        return self.basis or self.solver()

    def recompute(self) -> None:
        unknowns, values = self.unknowns, self.prescribed.value()
        if self.linear:
            solver = self.linear_solver()
            unknowns.assign(solver.solve(-self._source.value()[None], values[None])[0])
            solver.require_regular()
        elif self._in_time_loop:
            level_before = unknowns.values()
            self._newton.solve(values, level_before, [level_before])
        else:
            names = self._context.variables.in_order(self._inputs)
            point = np.array([self._context.state.point[name] for name in names])
            unknowns.assign(self._first_guess)
            self._newton.solve(values, self._first_guess, self._guesses.near(point))
            self._guesses.add(point, unknowns.values())

    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Arrays:
        """Solve the tangent linear equation, for each name that ``u`` depends on::

        A u̇ = -(∂F/∂m + ∂F/∂v v̇),    u̇ = ġ where it is fixed
        """
        if self.basis is None:
            loads = self.residual.evaluate_tlm(names, tangents)
        else:
            loads = self._source.evaluate_tlm(names, tangents)
            loads += self.basis.partials(names, self.unknowns.values(), transposed=False)
        values = self.prescribed.evaluate_tlm(names, tangents)
        rows = [row for row, name in enumerate(names) if name in self._inputs]
        result = np.zeros_like(loads)
        result[rows] = self.linear_solver().solve(-loads[rows], values[rows])
        return self.unknowns.split(result)

    def solve_tlm(self, names: Names, tangents: Arrays, partials: Array | float) -> Arrays:
        """Do as `evaluate_tlm` for all names, adding ``partials``, (names, local), to ``∂F/∂m``."""
        loads = self.residual.evaluate_tlm(names, tangents) + partials
        values = self.prescribed.evaluate_tlm(names, tangents)
        return self.unknowns.split(self.solver().solve(-loads, values))

    def _back_propagate(self, load: Array, sweep: AdjointSweep) -> None:
        """Solve the adjoint equation, and add this block's terms to the sweep.

        With ``z`` and ``w`` from `Solver.solve_adjoint`, which solves ``A.T z = load``:

            gradient  += w @ ∂g/∂m - z @ ∂F/∂m
            load on v += w @ ∂g/∂v - z @ ∂F/∂v
        """
        solution = self.solver().solve_adjoint(load[None])
        self.residual.evaluate_adj(-solution.adjoints[0], sweep)
        self.prescribed.evaluate_adj(solution.dirichlet_weights[0], sweep)
        sweep.visit(self.functions[0], solution.adjoints[0], solution.dirichlet_weights[0])
        if self.functions[0] in sweep.partials:
            sweep.gradient -= sweep.partials[self.functions[0]]() @ solution.adjoints[0]


class ModeBlock(SolveBlock):
    """Takes one mode and its eigenvalue from an eigensolver, and differentiates their equations."""

    def __init__(
        self,
        context: Context,
        equation: ModeEquation,
        eigensolvers: dict[EigenRequest, Eigensolver],
    ) -> None:
        super().__init__(context, equation)
        self._request, self._number = equation.request, equation.number
        if self._request not in eigensolvers:
            eigensolvers[self._request] = Eigensolver(self.operator, self.unknowns, self._request)
        self._eigensolver = eigensolvers[self._request]

    def identity(self) -> object:
        request = self._request
        return self._digests(self._conditions()), self._number, request.above, request.may_cross

    def recompute(self) -> None:
        mode, eigenvalue = self.functions
        eigenvalue.x.array[:], mode.x.array[:] = self._eigensolver.pair(self._number)

    def set_reference(self) -> None:
        """Take the mode that the Function holds as the one that later ones must resemble."""
        owned = self.functions[0].x.array[: self.unknowns.offsets[1]]
        self._request.references[self._number] = owned.copy()


def blocks_for(context: Context, equations: Sequence[Equation]) -> list[Block]:
    """Return a block for each of ``equations``. The modes of a problem share its eigensolver."""
    eigensolvers: dict[EigenRequest, Eigensolver] = {}
    blocks: list[Block] = []
    for equation in equations:
        if isinstance(equation, ModeEquation):
            blocks.append(ModeBlock(context, equation, eigensolvers))
        elif isinstance(equation, VariationalEquation):
            blocks.append(SolveBlock(context, equation))
        else:
            blocks.append(AssignBlock(context, equation))
    return blocks
