"""p-enrichment: a steady model's problems with every unknown one degree higher on the same mesh."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem
from ufl.classes import Expr

from fevaldesign.errors import InputError
from fevaldesign.pde import compat, script, symbolic
from fevaldesign.pde.adjoint.equations import Equation, VariationalEquation
from fevaldesign.pde.adjoint.mode_equations import ModeEquation
from fevaldesign.pde.adjoint.system import System, prepare_system
from fevaldesign.pde.context import Context
from fevaldesign.pde.context.resources import Resources
from fevaldesign.pde.context.state import EvaluationState
from fevaldesign.pde.problems import Dirichlet, Interpolation, Problem
from fevaldesign.pde.verification import boundaries

#: The families in which each degree holds the one below it.
_NESTED = ("P", "RT", "BDM", "N1E", "N2E")
#: Added to each quadrature degree: one for the solution, and one for the test function.
_EXTRA_QUADRATURE = 2
_CURE = "Give the model 'refine'"


def _higher_element(space: fem.FunctionSpace, name: str) -> Any:
    element = space.ufl_element()
    if element.is_mixed:
        parts = [_higher_element(space.sub(i), name) for i in range(space.num_sub_spaces)]
        return basix.ufl.mixed_element(parts)
    if element.is_quadrature or element.family_name not in _NESTED:
        raise InputError(f"the element of '{name}' is not nested in one of higher degree. {_CURE}")
    return basix.ufl.element(
        element.family_name,
        element.cell_type,
        element.degree + 1,
        discontinuous=element.discontinuous,
        shape=tuple(space.value_shape) if element.sub_elements else None,
        symmetry=element.is_symmetric or None,
    )


def _require_steady_galerkin(system: System) -> None:
    if system.loop is not None:
        raise InputError(f"the model has a time loop. {_CURE}, which halves cells and time steps")
    for equation in system.steady:
        if isinstance(equation, ModeEquation):
            raise InputError(f"the model has an eigenproblem. {_CURE}")
        if isinstance(equation, VariationalEquation) and any(
            each.integral_type() == "interior_facet" for each in equation.residual.integrals()
        ):
            # A penalty that suits one degree may leave the next unstable.
            raise InputError(f"a form has integrals over interior facets. {_CURE}")


def interpolate(target: fem.Function, source: fem.Function) -> None:
    """Interpolate ``source`` into ``target``, of any degree in its element family. Collective."""
    if compat.handle(target.function_space) is compat.handle(source.function_space):
        target.x.array[:] = source.x.array
    elif target.ufl_element().is_mixed:
        for index in range(target.function_space.num_sub_spaces):
            interpolate(target.sub(index), source.sub(index))
    else:
        target.interpolate(source)
    target.x.scatter_forward()


class Enrichment:
    """The spaces one degree higher than those of ``system``. Every method is collective.

    An interpolation that reads no solution is data, and keeps its space.

    Attributes:
        functions: The counterpart of each Function that the model computes.

    Raises:
        InputError: The model cannot be enriched.
    """

    def __init__(self, context: Context, system: System) -> None:
        _require_steady_galerkin(system)
        self._context = context
        self._spaces: dict[Hashable, fem.FunctionSpace] = {}
        self.functions: dict[fem.Function, fem.Function] = {}
        fields = context.variables.fields.values()
        self._equations = system.steady[len(fields) :]
        for equation in self._equations:
            is_solved = isinstance(equation, VariationalEquation)
            read = equation.terminals.difference(fields)
            is_data = not (is_solved or context.variables.computed_in(read))
            for function in equation.functions:
                space = function.function_space
                if not (is_data or compat.is_real(space)):
                    if (key := compat.handle(space)) not in self._spaces:
                        element = _higher_element(space, script.name_of(function))
                        self._spaces[key] = fem.functionspace(space.mesh, element)
                    space = self._spaces[key]
                self.functions[function] = fem.Function(space, name=function.name)
        self.functions |= {field: field for field in fields}

    def restated(self, item: symbolic.FormOrExpr) -> symbolic.FormOrExpr:
        """Return a prepared ``item`` in the higher spaces, with a quadrature to match."""
        higher: dict[Expr, Expr] = dict(self.functions.items())
        for node in symbolic.nodes(item):
            if isinstance(node, ufl.Argument):
                space = self._spaces.get(compat.handle(node.ufl_function_space()))
                if space is not None:
                    higher[node] = ufl.Argument(space, node.number(), node.part())
        item = symbolic.substitute(item, higher)
        if not isinstance(item, ufl.Form):
            return item
        integrals = []
        for integral in item.integrals():
            metadata = integral.metadata()
            if metadata.get("quadrature_rule") == "custom":
                raise InputError(f"a form has quadrature points of its own. {_CURE}")
            degree = metadata["quadrature_degree"] + _EXTRA_QUADRATURE
            integrals.append(integral.reconstruct(metadata={"quadrature_degree": degree}))
        return ufl.Form(integrals)

    def _conditions(self, equation: VariationalEquation) -> list[Dirichlet]:
        conditions = []
        for boundary in equation.boundaries:
            unknown = equation.functions[boundary.block]
            whole, space = unknown.function_space, self.functions[unknown].function_space
            for index in boundary.space.component():
                space = space.sub(index)
            dofs = boundaries.higher_dofs(self._context, whole, boundary, space)
            if self._context.anywhere(len(dofs)):
                value = self.restated(boundaries.value_of(whole, boundary))
                conditions.append(Dirichlet(value, dofs=dofs, space=space))
        return conditions

    def _problem(self, equation: Equation) -> Problem | Interpolation:
        unknowns = [self.functions[function] for function in equation.functions]
        if not isinstance(equation, VariationalEquation):
            (value,) = equation.prepared
            assert isinstance(value, Expr)
            return Interpolation(unknowns[0], self.restated(value))
        blocks = equation.preconditioner
        return Problem(
            self.restated(equation.residual),
            unknowns,
            self._conditions(equation),
            preconditioner=blocks
            and [[None if form.empty() else self.restated(form) for form in row] for row in blocks],
            petsc_options=equation.problem.petsc_options,
        )

    def prepared(self) -> tuple[Context, System]:
        """Return the problems of higher degree, with resources that end with the model's."""
        variables = replace(self._context.variables, computed=tuple(self.functions.values()))
        resources = self._context.own(Resources(variables, memory=0))
        problems = [self._problem(equation) for equation in self._equations]
        system = prepare_system(resources, variables, problems, geometry=None)
        return Context(system.graph, EvaluationState(system.graph), resources), system
