"""One problem or interpolation of a user's, checked and prepared. Nothing here solves."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from fevaldesign.errors import InputError
from fevaldesign.pde import compat, symbolic
from fevaldesign.pde.assembly import dirichlet, nodal
from fevaldesign.pde.context.preparation import FormPreparer
from fevaldesign.pde.context.resources import Resources
from fevaldesign.pde.context.variables import Terminal
from fevaldesign.pde.problems import Interpolation, Problem, listed
from fevaldesign.pde.suspect import Suspected


@dataclass(frozen=True, eq=False)
class Equation:
    """How one Function is computed. On its own it is ``u = g``, at every degree of freedom."""

    function: fem.Function
    #: ``g``, and where it holds.
    prescribed: nodal.Prescribed
    #: What the Function is computed from.
    terminals: frozenset[Terminal]
    #: What the user wrote for it, prepared.
    prepared: Sequence[ufl.Form | Expr]
    #: Its residual with the suspects left in, if it has any.
    suspected: Suspected | None = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class VariationalEquation(Equation):
    """``F(u) = 0``, except where ``u = g`` is prescribed."""

    problem: Problem
    residual: ufl.Form
    jacobian: ufl.Form
    #: The DOLFINx conditions whose values the model takes to be fixed.
    frozen_conditions: Sequence[fem.DirichletBC]


def computed_by(problem: object) -> fem.Function:
    """Return the Function that a user's problem or interpolation computes."""
    if not isinstance(problem, Problem | Interpolation):
        raise InputError(
            f"Expected a Problem or an Interpolation, but got a {type(problem).__name__}. Wrap a "
            "residual as Problem(F, u, bcs)."
        )
    return computable(problem.unknown if isinstance(problem, Problem) else problem.function)


def computable(function: object) -> fem.Function:
    """Return a Function, if it is one that a model can compute."""
    if not isinstance(function, fem.Function) or function.function_space.component():
        raise InputError(
            "What a model computes must be a whole fem.Function: not a trial function, a part of "
            f"a Function or a list of them (use a mixed space). Got a {type(function).__name__}."
        )
    if function.dtype != np.float64:
        raise InputError(f"The Function '{function.name}' holds {function.dtype}, not float64.")
    return function


def prepare_equation(
    resources: Resources,
    preparer: FormPreparer,
    problem: Problem | Interpolation,
    clocks: Sequence[fem.Constant],
) -> Equation:
    """Prepare a problem, between whose solves the ``clocks`` change. Collective."""
    if isinstance(problem, Interpolation):
        return prepare_assignment(resources, preparer, problem.function, problem.value)
    unknown = problem.unknown
    stated = _residual_sides(problem.residual, unknown)
    sides = [preparer.prepare(side) for side in stated]
    integrals = [integral for side in sides for integral in side.integrals()]
    residual = symbolic.share_tags(ufl.Form(integrals))
    jacobian = symbolic.diff_function(residual, unknown, 1)
    if jacobian.empty():
        raise InputError(
            f"The residual does not depend on its unknown, the Function '{unknown.name}'."
        )
    conditions: list[dirichlet.Condition] = listed(problem.bcs)
    data = dirichlet.gather(resources, preparer, unknown.function_space, conditions, clocks)
    if unknown in data.prescribed.terminals:
        raise InputError("Dirichlet data cannot depend on the unknown of their own problem.")
    return VariationalEquation(
        function=unknown,
        prescribed=data.prescribed,
        terminals=(symbolic.reads(residual) | data.prescribed.terminals) - {unknown},
        prepared=[*sides, *data.prepared],
        suspected=preparer.suspected(stated, unknown),
        problem=problem,
        residual=residual,
        jacobian=jacobian,
        frozen_conditions=data.frozen,
    )


def prepare_assignment(
    resources: Resources, preparer: FormPreparer, function: fem.Function, value: object
) -> Equation:
    """Prepare ``function = value``."""
    space, what = function.function_space, f"The value for the Function '{function.name}'"
    expression = preparer.prepare(nodal.as_value_in(space, value, what))
    prescribed = nodal.interpolate(resources, preparer.variables, space, expression)
    if function in prescribed.terminals:
        raise InputError(
            f"The Function '{function.name}' is interpolated from itself. Use a second "
            "Function for the result; in a time loop, link the two in 'previous'."
        )
    return Equation(function, prescribed, prescribed.terminals, [expression])


def _residual_sides(stated: object, unknown: fem.Function) -> list[ufl.Form]:
    """Return the linear forms whose sum is the residual of ``F``, ``F == 0`` or ``a == L``."""
    sides = [stated]
    if isinstance(stated, ufl.equation.Equation):
        is_zero = isinstance(stated.rhs, int | float | ufl.ZeroBaseForm) and stated.rhs == 0
        sides = [stated.lhs] if is_zero else [stated.lhs, -stated.rhs]
    forms, has_trial = [], False
    for side in sides:
        if not isinstance(side, ufl.Form):
            raise InputError(
                f"A residual must be a UFL form or an equation a == L, not a {type(side).__name__}."
                " Pass it as it was before fem.form compiled it, with its measure."
            )
        _check_arguments(side, unknown)
        trials: dict[Expr, Expr] = {a: unknown for a in side.arguments() if a.number() == 1}
        has_trial |= bool(trials)
        if has_trial and unknown in side.coefficients():
            raise InputError(
                f"The form holds both a trial function and its unknown, '{unknown.name}'. Write "
                "a nonlinear residual with the unknown alone; give old values their own Function."
            )
        forms.append(symbolic.substitute(side, trials))
    return forms


def _check_arguments(form: ufl.Form, unknown: fem.Function) -> None:
    expected = compat.handle(unknown.function_space)
    for integral in symbolic.expand(form).integrals():
        arguments = ufl.algorithms.extract_arguments(integral.integrand())
        spaces = [compat.handle(argument.ufl_function_space()) for argument in arguments]
        if not spaces or any(space is not expected for space in spaces):
            raise InputError(
                "Every term of a residual needs a test function from the space of its "
                f"unknown, the Function '{unknown.name}'."
            )
