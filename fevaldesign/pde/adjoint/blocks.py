"""The steps of a model. Each computes one Function, its tangents and its part of an adjoint."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fevaldesign.columns import Array
from fevaldesign.errors import InputError
from fevaldesign.pde import symbolic
from fevaldesign.pde.assembly import nodal
from fevaldesign.pde.assembly.forms import Assembled
from fevaldesign.pde.context import Arrays, Context, Names, digest
from fevaldesign.pde.problems import Interpolation, Problem, listed
from fevaldesign.pde.solvers.linear import Operator, Solver
from fevaldesign.pde.solvers.newton import Guesses, Newton


class Assign:
    """Fills a Function from an expression."""

    def __init__(self, context: Context, function: Any, value: Any) -> None:
        self.function, self._layout = function, context.layout(function.function_space)
        self.prescribed = nodal.interpolated(context, function, value)
        self.written = context.written[-1:]
        self.terminals = self.prescribed.terminals
        if function in self.terminals:
            raise InputError(
                f"The Function '{function.name}' is interpolated from itself. Use a second "
                "Function for the result; in a time loop, link the two in 'previous'."
            )

    def identity(self) -> Any:
        """Return what, besides its UFL, decides the Function."""
        return repr(self.function.ufl_element())

    def run(self) -> None:
        """Compute the Function."""
        values = self.function.x.array
        values[self.prescribed.dofs] = self.prescribed.value()
        self._layout.share(values)

    def tangent(self, names: Names, tangents: Arrays) -> Array:
        """Return the Function's derivative for each name."""
        result = np.zeros((len(names), self._layout.local))
        result[:, self.prescribed.dofs] = self.prescribed.tangent(names, tangents)
        return self._layout.share(result)

    def evaluate_adj(self, load: Array, names: Names, gradient: Array, loads: Arrays) -> None:
        """Pass an adjoint load on the Function back to what it was computed from."""
        weights = self._layout.collect(load)[self.prescribed.dofs]
        self.prescribed.evaluate_adj(weights, names, gradient, loads)


class Solve:
    """Solves a variational problem."""

    def __init__(self, context: Context, problem: Problem) -> None:
        self.context, self.problem, self.function = context, problem, problem.unknown
        unknown, space = problem.unknown, problem.unknown.function_space
        start = len(context.written)
        form = _residual(context, problem.residual, unknown)
        jacobian = symbolic.diff_function(form, unknown, 1)
        if jacobian.empty():
            raise InputError(
                f"The residual does not depend on its unknown, the Function '{unknown.name}'."
            )
        self.linear = symbolic.is_affine(form, unknown)
        self.residual = Assembled(context, form, space, held=unknown)
        self.prescribed = nodal.boundary(context, space, listed(problem.bcs))
        if unknown in self.prescribed.terminals:
            raise InputError("Dirichlet data cannot depend on the unknown of their own problem.")
        fixed = self.prescribed.dofs
        self.operator = Operator(context, jacobian, unknown, fixed, problem.petsc_options)
        self.terminals = (self.residual.terminals | self.prescribed.terminals) - {unknown}
        self.guess = unknown.x.array.copy()
        self.written = context.written[start:]

    def identity(self) -> Any:
        """Return what, besides its UFL, decides the solution. Collective."""
        space, layout = self.function.function_space, self.operator.layout
        places, values = np.zeros((2, layout.local))
        for number, (dofs, part) in enumerate(self.prescribed.pieces, 1):
            places[dofs] = number
            if not part.terminals:
                values[dofs] = part.value()
        arrays = [layout.share(places), layout.share(values)]
        # The first guess chooses among the solutions of a nonlinear problem.
        arrays += [] if self.linear else [self.guess]
        options = sorted(self.operator.given.items())
        return [digest.of_values(space, array) for array in arrays], options

    @cached_property
    def source(self) -> Assembled:
        """The residual at a zero unknown."""
        form = symbolic.at_zero(self.residual.form, self.function)
        return Assembled(self.context, form, self.function.function_space)

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self.residual, self.operator, self.function)

    @cached_property
    def _guesses(self) -> Guesses:
        room = self.context.memory / 16 / self.context.bytes_of([self.function])
        return Guesses(int(min(room, 128)) if self.problem.warm_start else 0)

    @cached_property
    def _reusable(self) -> bool:
        """Whether a factorisation can serve other values of some input."""
        inputs_of = self.context.inputs_of
        return self.linear and inputs_of(self.operator.terminals) < inputs_of([self.function])

    def solver(self) -> Solver:
        """Return the solver for the Jacobian at the present solution."""
        return self.operator.solver(self._reusable)

    def run(self) -> None:
        """Compute the unknown."""
        context, unknown, values = self.context, self.function.x.array, self.prescribed.value()
        if self.linear:
            solver = self.solver()
            unknown[:] = solver.solve(-self.source.value()[None], values[None])[0]
            solver.require_regular()
        elif self.function in context.evolving:
            before = unknown.copy()
            self._newton.solve(values, before, before)
        else:
            names = context.in_order(context.depends[self.function])
            point = np.array([context.point[name] for name in names])
            unknown[:] = self.guess
            self._newton.solve(values, self.guess, self._guesses.nearest(point))
            self._guesses.add(point, unknown.copy())

    def tangent(self, names: Names, tangents: Arrays) -> Array:
        """Return the unknown's derivative for each name."""
        loads = self.residual.tangent(names, tangents)
        values = self.prescribed.tangent(names, tangents)
        rows = [i for i, name in enumerate(names) if name in self.context.depends[self.function]]
        result = np.zeros_like(loads)
        result[rows] = self.solver().solve(-loads[rows], values[rows])
        return result

    def evaluate_adj(self, load: Array, names: Names, gradient: Array, loads: Arrays) -> None:
        """Pass an adjoint load on the unknown back to what the problem reads."""
        adjoints, weights = self.solver().solve_adjoint(load[None])
        self.residual.evaluate_adj(-adjoints[0], names, gradient, loads)
        self.prescribed.evaluate_adj(weights[0], names, gradient, loads)


Step = Assign | Solve


def target(problem: Any) -> Any:
    """Return the Function that a user's problem or interpolation computes."""
    if not isinstance(problem, Problem | Interpolation):
        raise InputError(
            f"Expected a Problem or an Interpolation, but got a {type(problem).__name__}. Wrap a "
            "residual as Problem(F, u, bcs)."
        )
    return checked(problem.unknown if isinstance(problem, Problem) else problem.function)


def checked(function: Any) -> Any:
    """Return a Function, if it is one that a model can compute."""
    if not isinstance(function, fem.Function) or function.function_space.component():
        raise InputError(
            "What a model computes must be a whole fem.Function: not a trial function, a part of "
            f"a Function or a list of them (use a mixed space). Got a {type(function).__name__}."
        )
    if function.dtype != np.float64:
        raise InputError(f"The Function '{function.name}' holds {function.dtype}, not float64.")
    return function


def bind(context: Context, problem: Problem | Interpolation) -> Step:
    """Return the step that carries out a user's problem or interpolation."""
    if isinstance(problem, Problem):
        return Solve(context, problem)
    return Assign(context, problem.function, problem.value)


def _residual(context: Context, stated: Any, unknown: Any) -> Any:
    """Return ``F``, ``F == 0``, ``a == L`` or ``a - L`` as a prepared linear form."""
    sides = [stated]
    if isinstance(stated, ufl.equation.Equation):
        empty = isinstance(stated.rhs, int | float | ufl.ZeroBaseForm) and stated.rhs == 0
        sides = [stated.lhs] if empty else [stated.lhs, -stated.rhs]
    integrals, has_trial = [], False
    for side in sides:
        if not isinstance(side, ufl.Form):
            raise InputError(
                f"A residual must be a UFL form or an equation a == L, not a {type(side).__name__}."
                " Pass it as it was before fem.form compiled it, with its measure."
            )
        for part in symbolic.expand(side).integrals():
            arguments = ufl.algorithms.extract_arguments(part.integrand())
            spaces = [a.ufl_function_space()._cpp_object for a in arguments]
            if not spaces or any(s is not unknown.function_space._cpp_object for s in spaces):
                raise InputError(
                    "Every term of a residual needs a test function from the space of its "
                    f"unknown, the Function '{unknown.name}'."
                )
        trials = {a: unknown for a in side.arguments() if a.number() == 1}
        has_trial |= bool(trials)
        if has_trial and unknown in side.coefficients():
            raise InputError(
                f"The form holds both a trial function and its unknown, '{unknown.name}'. Write "
                "a nonlinear residual with the unknown alone; give old values their own Function."
            )
        integrals += context.prepare(symbolic.substitute(side, trials)).integrals()
    return symbolic.share_tags(ufl.Form(integrals))
