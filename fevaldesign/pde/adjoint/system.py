"""All the problems of a model as prepared equations, with the graph that follows from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import ufl
from dolfinx import fem
from ufl.classes import Expr

from fevaldesign.errors import InputError
from fevaldesign.pde import script, symbolic
from fevaldesign.pde.adjoint.equations import (
    Equation,
    VariationalEquation,
    functions_of,
    prepare_equation,
)
from fevaldesign.pde.adjoint.field_equations import prepare_field
from fevaldesign.pde.adjoint.loop_equations import (
    LoopEquations,
    loop_functions,
    prepare_loop,
    time_levels,
)
from fevaldesign.pde.adjoint.mode_equations import prepare_modes
from fevaldesign.pde.context.graph import DependencyGraph, GraphBuilder
from fevaldesign.pde.context.preparation import FormPreparer
from fevaldesign.pde.context.resources import Resources
from fevaldesign.pde.context.variables import Input, Terminal, Variables, as_input
from fevaldesign.pde.problems import AnyProblem, Eigenproblem, Problem, Transient, listed
from fevaldesign.pde.random_field import random_fields_in
from fevaldesign.pde.suspect import refuse_suspects


@dataclass(frozen=True, eq=False)
class System:
    """All the equations of a model: steady ones in order, then perhaps a time loop."""

    steady: list[Equation]
    loop: LoopEquations | None
    graph: DependencyGraph
    #: Prepares what is read from the solutions, on the mapped domain if there is one.
    preparer: FormPreparer

    @property
    def equations(self) -> list[Equation]:
        """Every equation, once."""
        return self.steady + (self.loop.equations if self.loop else [])

    @property
    def prepared(self) -> list[ufl.Form | Expr]:
        """The prepared UFL of the coordinate map and of every equation."""
        items = [item for equation in self.equations for item in equation.prepared]
        return items if self.preparer.position is None else [self.preparer.position, *items]

    @property
    def frozen_conditions(self) -> list[fem.DirichletBC]:
        """The DOLFINx conditions whose values the model takes to be fixed."""
        return [condition for each in self.equations for condition in each.frozen_conditions]


def variables_of(problems: Sequence[AnyProblem], inputs: Mapping[str, Expr]) -> Variables:
    """Check ``problems`` and ``inputs``, and return the Functions and Constants that change."""
    if not problems or any(isinstance(problem, Transient) for problem in problems[:-1]):
        raise InputError(
            "A model needs at least one problem, and a Transient must come last. What is computed "
            "from a transient solution goes inside its loop."
        )
    steady = [f for each in problems if not isinstance(each, Transient) for f in functions_of(each)]
    last, in_loop, clocks = problems[-1], [], []
    if isinstance(last, Transient):
        in_loop = loop_functions(last)
        clocks = [
            clock for clock in (last.time, last.step) if clock is not None and clock is not False
        ]
    fields = random_fields_in(inputs)
    computed = (*steady, *in_loop, *fields.values())
    if len(set(computed)) < len(computed):
        raise InputError("Two problems compute the same Function. Give each one its own.")
    checked = {name: as_input(name, value) for name, value in inputs.items() if name not in fields}
    for name, field in fields.items():
        for number, mode in enumerate(field.expansion.names(name)):
            checked[mode] = Input(field.coefficients, (number,))
    for clock in clocks:
        refuse_suspects(clock, "'time' or 'step'")
        is_input = any(held.constant is clock for held in checked.values())
        if not isinstance(clock, fem.Constant) or clock.ufl_shape or is_input:
            raise InputError("'time' and 'step' must be scalar fem.Constants, and not inputs.")
    return Variables(checked, computed, tuple(clocks), frozenset([*in_loop, *clocks]), fields)


def prepare_system(
    resources: Resources,
    variables: Variables,
    problems: Sequence[AnyProblem],
    geometry: object,
) -> System:
    """Prepare ``problems``, and check that they can be solved in that order. Collective.

    ``geometry`` is the user's coordinate map, or None. The caller must restore the time Constant.
    """
    if isinstance(last := problems[-1], Transient) and last.time is not None:
        # A steady problem's DOLFINx condition on the time is read once, now.
        times, _ = time_levels(last)
        last.time.value = times[0]
    flat = [q for p in problems for q in (listed(p.problems) if isinstance(p, Transient) else [p])]
    unknowns = tuple(
        f for problem in flat if isinstance(problem, Problem) for f in listed(problem.unknown)
    )
    unmapped = FormPreparer(resources.mesh, resources.meshes, variables, unknowns)
    mapped = unmapped if geometry is None else unmapped.mapped_by(geometry)
    in_map = frozenset() if mapped.position is None else symbolic.reads(mapped.position)
    builder = GraphBuilder(variables)
    steady = [prepare_field(*each) for each in random_fields_in(variables.fields).items()]
    for equation in steady:
        builder.add(equation.functions, equation.terminals)
    loop = None
    for problem in problems:
        # The problems that compute a coordinate map stay on the mesh as it is.
        preparer = unmapped if builder.pending & in_map else mapped
        if isinstance(problem, Transient):
            loop = prepare_loop(resources, preparer, problem)
            _check_order(loop.initial, builder.pending)
            _check_order(loop.step, builder.pending - set(problem.previous))
            builder.add(loop.functions, loop.terminals)
            if any(_is_cached(equation) for equation in loop.step):
                raise InputError("cache=True is not for a problem inside a time loop.")
            continue
        equations: Sequence[Equation] = (
            prepare_modes(resources, preparer, problem)
            if isinstance(problem, Eigenproblem)
            else [prepare_equation(resources, preparer, problem, clocks=())]
        )
        for equation in equations:
            _check_order([equation], builder.pending)
            _check_states(equation, variables.evolving)
            inputs = builder.add(equation.functions, equation.terminals)
            if inputs and _is_cached(equation):
                raise InputError("cache=True is only for a problem that depends on no input.")
            steady.append(equation)
    if in_map & variables.evolving:
        raise InputError("'geometry' cannot change with time. Write that map into the forms.")
    if any(equation.terminals & variables.evolving for equation in steady):
        raise InputError("A problem that reads the time must be inside the Transient.")
    return System(steady, loop, builder.build(), mapped)


def _is_cached(equation: Equation) -> bool:
    return isinstance(equation, VariationalEquation) and equation.problem.cache


def _check_order(equations: Sequence[Equation], pending: frozenset[Terminal]) -> None:
    for equation in equations:
        early = [f for f in equation.terminals & pending if isinstance(f, fem.Function)]
        if early:
            name = script.name_of(min(early, key=lambda function: function.count()))
            raise InputError(
                f"The Function '{name}' is read before it is computed. List problems in "
                "the order in which they are solved. In a time loop, read an earlier value through "
                "'previous'."
            )
        pending -= set(equation.functions)
        _check_states(equation, pending)


def _check_states(equation: Equation, later: frozenset[Terminal]) -> None:
    """Refuse a suspect that reads what has no value yet when its equation is solved."""
    suspected = equation.suspected
    if suspected is None:
        return
    for suspect in suspected.states:
        if suspected.reads(suspect.name) & later:
            raise InputError(
                f"The suspect '{suspect.name}' reads a Function before it is computed, or the time "
                "outside the Transient. Write its state with its own problem's unknown, earlier "
                "solutions, or the old values in 'previous'."
            )
