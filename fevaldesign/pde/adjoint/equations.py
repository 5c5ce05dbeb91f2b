"""One problem or interpolation of a user's, checked and prepared. Nothing here solves."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from fevaldesign.errors import InputError
from fevaldesign.pde import script, symbolic
from fevaldesign.pde.adjoint import residuals
from fevaldesign.pde.assembly import dirichlet, nodal
from fevaldesign.pde.context.preparation import FormPreparer
from fevaldesign.pde.context.resources import Resources
from fevaldesign.pde.context.unknowns import Unknowns
from fevaldesign.pde.context.variables import Terminal
from fevaldesign.pde.problems import Eigenproblem, Interpolation, Problem, computed_by, listed
from fevaldesign.pde.solvers.zeros import advice_at_zero
from fevaldesign.pde.suspect import Suspected


@dataclass(frozen=True, eq=False)
class Equation:
    """How some Functions are computed. On its own it is ``u = g``, for all of one Function."""

    functions: tuple[fem.Function, ...]
    #: ``g``, and where it holds.
    prescribed: nodal.Prescribed
    #: What the Functions are computed from.
    terminals: frozenset[Terminal]
    #: What the user wrote for it, prepared.
    prepared: Sequence[ufl.Form | Expr]
    #: Its residual with the suspects left in, if it has any.
    suspected: Suspected | None = field(default=None, kw_only=True)
    #: The DOLFINx conditions whose values the model takes to be fixed.
    frozen_conditions: Sequence[fem.DirichletBC] = field(default=(), kw_only=True)


@dataclass(frozen=True, eq=False)
class VariationalEquation(Equation):
    """``F(u) = 0``, except where ``u = g`` is prescribed."""

    problem: Problem
    residual: ufl.Form
    jacobian: symbolic.Blocks
    preconditioner: symbolic.Blocks | None
    #: What to say if the residual or the Jacobian is not finite.
    advice: str
    boundaries: Sequence[dirichlet.Boundary] = field(default=(), kw_only=True)


def functions_of(problem: object) -> list[fem.Function]:
    """Check a user's ``problem``, and return the Functions that it computes."""
    if not isinstance(problem, Problem | Eigenproblem | Interpolation):
        raise InputError(
            f"Expected a Problem or an Interpolation, but got a {type(problem).__name__}. Wrap a "
            "residual as Problem(F, u, bcs)."
        )
    if not computed_by(problem):
        raise InputError("A Problem needs at least one unknown.")
    return [computable(function) for function in computed_by(problem)]


def computable(function: object) -> fem.Function:
    """Return ``function``, or refuse it if a model cannot compute it."""
    if not isinstance(function, fem.Function) or function.function_space.component():
        raise InputError(
            "What a model computes must be a whole fem.Function, and not a trial function or a "
            f"part of a Function. Got a {type(function).__name__}."
        )
    if function.dtype != np.float64:
        name = script.name_of(function)
        raise InputError(f"The Function '{name}' holds {function.dtype}, not float64.")
    return function


def prepare_equation(
    resources: Resources,
    preparer: FormPreparer,
    problem: Problem | Interpolation,
    clocks: Sequence[fem.Constant],
) -> Equation:
    """Return the equation of ``problem``, between whose solves ``clocks`` change. Collective."""
    if isinstance(problem, Interpolation):
        return prepare_assignment(resources, preparer, problem.function, problem.value)
    return prepare_problem(resources, preparer, problem, clocks)


def prepare_problem(
    resources: Resources, preparer: FormPreparer, problem: Problem, clocks: Sequence[fem.Constant]
) -> VariationalEquation:
    """Do as `prepare_equation`, for a variational problem."""
    unknowns = tuple(computed_by(problem))
    stated = residuals.residual_terms(problem, unknowns)
    terms = [preparer.prepare(term) for term in stated]
    residual = symbolic.share_tags(symbolic.summed(terms))
    jacobian = symbolic.jacobian(residual, unknowns)
    for index, unknown in enumerate(unknowns):
        if all(row[index].empty() for row in jacobian):
            name = script.name_of(unknown)
            raise InputError(f"The residual does not depend on its unknown, the Function '{name}'.")
        if all(form.empty() for form in jacobian[index]):
            name = script.name_of(unknown)
            raise InputError(f"The equation for the Function '{name}' holds no unknown.")
    conditions: list[dirichlet.Condition] = listed(problem.bcs)
    prescribed, boundaries = dirichlet.gather(
        resources, preparer, Unknowns(resources, unknowns), conditions, clocks
    )
    values = [each.value for each in reversed(boundaries)]  # the fingerprint pins this order
    if not prescribed.terminals.isdisjoint(unknowns):
        raise InputError("Dirichlet data cannot depend on the unknown of their own problem.")
    preconditioner = None
    if problem.preconditioner is not None:
        blocks = residuals.bilinear_blocks(problem.preconditioner, unknowns)
        preconditioner = [[preparer.prepare(form) for form in row] for row in blocks]
    return VariationalEquation(
        functions=unknowns,
        prescribed=prescribed,
        terminals=(symbolic.reads(residual) | prescribed.terminals).difference(unknowns),
        prepared=[*terms, *(value for value in values if isinstance(value, Expr))],
        suspected=preparer.suspected(stated, unknowns),
        frozen_conditions=[value for value in values if not isinstance(value, Expr)],
        boundaries=boundaries,
        problem=problem,
        residual=residual,
        jacobian=jacobian,
        preconditioner=preconditioner,
        advice=advice_at_zero(residual, unknowns),
    )


def prepare_assignment(
    resources: Resources, preparer: FormPreparer, function: fem.Function, value: object
) -> Equation:
    """Return the equation ``function = value``, which interpolates the value."""
    space, name = function.function_space, script.name_of(function)
    what = f"The value for the Function '{name}'"
    expression = preparer.prepare(nodal.as_value_in(space, value, what))
    prescribed = nodal.interpolate(resources, preparer.variables, space, expression)
    if function in prescribed.terminals:
        raise InputError(
            f"The Function '{name}' is interpolated from itself. Use a second Function for the "
            "result; in a time loop, link the two in 'previous'."
        )
    return Equation((function,), prescribed, prescribed.terminals, [expression])
