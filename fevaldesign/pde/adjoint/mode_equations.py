"""An eigenproblem as one blocked equation for each mode. Nothing here solves.

A mode ``u`` and its eigenvalue ``λ``, which is a Function in a Real space, satisfy

    a(u, v) - λ b(u, v) = 0,    -b(u, u) / 2 + 1 / 2 = 0

SLEPc finds them. The Jacobian of this pair is regular if ``λ`` is not repeated, so the tangents and
the adjoints of any blocked problem serve here too. Only derivatives of the second equation are ever
assembled, and its constant is left out.
"""

from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem

from fevaldesign.errors import InputError
from fevaldesign.pde import compat, script, symbolic
from fevaldesign.pde.adjoint.equations import VariationalEquation, prepare_problem
from fevaldesign.pde.assembly import nodal
from fevaldesign.pde.assembly.differentiable import FixedVector
from fevaldesign.pde.assembly.dirichlet import Condition
from fevaldesign.pde.context.preparation import FormPreparer
from fevaldesign.pde.context.resources import Resources
from fevaldesign.pde.problems import Dirichlet, Eigenproblem, Forms, Problem, computed_by, listed
from fevaldesign.pde.solvers.eigensolver import EigenRequest


@dataclass(frozen=True, eq=False)
class ModeEquation(VariationalEquation):
    """The equations of one mode, counted from 0, and of its eigenvalue."""

    request: EigenRequest
    number: int


def prepare_modes(
    resources: Resources, preparer: FormPreparer, problem: Eigenproblem
) -> list[ModeEquation]:
    """Return the equation of each mode of ``problem``, in order. Collective."""
    functions = computed_by(problem)
    modes, eigenvalues = functions[::2], functions[1::2]
    names = tuple(_label(number, mode) for number, mode in enumerate(modes, 1))
    request = EigenRequest(names, float(problem.above), problem.may_cross)
    conditions: list[Condition] = listed(problem.bcs)
    equations = []
    for number, (mode, eigenvalue) in enumerate(zip(modes, eigenvalues, strict=True)):
        _check_forms(problem, mode)
        stated = Problem(
            _bordered(problem, mode, eigenvalue),
            [mode, eigenvalue],
            [_on_space(condition, mode) for condition in conditions],
        )
        equation = prepare_problem(resources, preparer, stated, clocks=())
        fixed = equation.prescribed.dofs  # a mode is zero there, whatever the conditions hold
        equation = replace(
            equation,
            prescribed=nodal.Prescribed([nodal.Piece(fixed, FixedVector(np.zeros(len(fixed))))]),
            terminals=symbolic.reads(equation.residual) - {mode, eigenvalue},
            frozen_conditions=[],
        )
        equations.append(ModeEquation(**vars(equation), request=request, number=number))
    return equations


def _label(number: int, mode: fem.Function) -> str:
    name = script.name_of(mode)
    return f"mode {number}" if name == "f" else f"mode {number} ('{name}')"


def _check_forms(problem: Eigenproblem, mode: fem.Function) -> None:
    space = compat.handle(mode.function_space)
    for form in (problem.a, problem.b):
        arguments = form.arguments() if isinstance(form, ufl.Form) else ()
        if [compat.handle(each.ufl_function_space()) for each in arguments] != [space, space]:
            raise InputError(
                "An Eigenproblem takes two bilinear forms, each with a trial and a test function "
                f"from the space of the mode '{script.name_of(mode)}'."
            )
        if not symbolic.reads(form).isdisjoint(computed_by(problem)):
            raise InputError("The forms of an Eigenproblem cannot hold its modes.")


def _bordered(problem: Eigenproblem, mode: fem.Function, eigenvalue: fem.Function) -> Forms:
    """Return the two rows of the residual. Those of ``a`` and ``b`` keep their own quadrature."""
    test, trial = problem.b.arguments()
    a, b = (symbolic.substitute(symbolic.expand(f), {trial: mode}) for f in (problem.a, problem.b))
    multiplier = ufl.TestFunction(eigenvalue.function_space)
    norm = _scaled(-multiplier / 2, symbolic.substitute(b, {test: mode}))
    return [[a, _scaled(-eigenvalue, b)], [None, norm]]


def _scaled(constant: ufl.classes.Expr, form: ufl.Form) -> ufl.Form:
    """Multiply each integrand by a ``constant``, which is the same all over the mesh."""
    integrals = []
    for integral in form.integrals():
        factor = constant("+") if integral.integral_type() == "interior_facet" else constant
        integrals.append(integral.reconstruct(integral.integrand() * factor))
    return ufl.Form(integrals)


def _on_space(condition: Condition, mode: fem.Function) -> Condition:
    if not isinstance(condition, Dirichlet):
        return condition
    space = mode.function_space if condition.space is None else condition.space
    return replace(condition, value=0, space=space)
