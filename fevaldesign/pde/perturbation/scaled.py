"""A model's equations and outputs again, with the suspects' factors given by further inputs.

The copy has blocks, matrices and an evaluation state of its own, so that nothing that it assembles
is taken for the model's. It shares the Functions, which every sweep fills before it reads them, and
the store of solutions, where a solution that a suspect reaches has those inputs in its key.
"""

from collections.abc import Mapping
from dataclasses import replace

import ufl
from ufl.classes import Expr

from fevaldesign.pde import symbolic
from fevaldesign.pde.adjoint.equations import Equation, VariationalEquation
from fevaldesign.pde.adjoint.system import System
from fevaldesign.pde.adjoint.tape import Tape
from fevaldesign.pde.assembly.differentiable import Arrays
from fevaldesign.pde.context import Context
from fevaldesign.pde.context.graph import GraphBuilder
from fevaldesign.pde.context.state import EvaluationState
from fevaldesign.pde.context.variables import Variables
from fevaldesign.pde.functionals.base import Functional
from fevaldesign.pde.functionals.bound_output import BoundOutput
from fevaldesign.pde.perturbation.factors import Factor
from fevaldesign.pde.suspect import Suspected


class ScaledModel:
    """The tape and the outputs with factors in place of the suspects. Collective.

    Args:
        original: The model's own tape, made from ``system``.
        factors: One for each of the model's suspects, by its name.
        first_guesses: What the computed Functions held when the model was built.
    """

    def __init__(
        self, original: Tape, system: System, factors: Mapping[str, Factor], first_guesses: Arrays
    ) -> None:
        resources, variables = original.context.resources, original.context.variables
        self.factors = factors
        inputs = {name: held for each in factors.values() for name, held in each.inputs.items()}
        variables = replace(variables, inputs={**variables.inputs, **inputs})
        system = _scaled_system(system, variables, factors)
        resources.originals.keep(first_guesses)
        for function, values in first_guesses.items():
            function.x.array[:] = values  # where a new block finds its first guess
        context = Context(system.graph, EvaluationState(system.graph), resources)
        self.tape = Tape(context, system, original.constant_solutions)
        self._outputs: dict[BoundOutput, BoundOutput] = {}

    def output(self, original: BoundOutput) -> BoundOutput:
        """Return the model's output ``original``, bound to this tape."""
        if original not in self._outputs:
            functionals = {each: self._scaled(each) for each in original.functionals}
            self._outputs[original] = original.restated(self.tape.context, functionals)
        return self._outputs[original]

    def _scaled(self, functional: Functional) -> Functional:
        suspected = functional.suspected
        item = functional.prepared if suspected is None else _substituted(self.factors, suspected)
        return functional.restated(self.tape.context, item)


def _substituted(factors: Mapping[str, Factor], suspected: Suspected) -> ufl.Form | Expr:
    values = {each: factors[each.name].of(state) for each, state in suspected.states.items()}
    return symbolic.substitute(suspected.item, values)


def _scaled_system(system: System, variables: Variables, factors: Mapping[str, Factor]) -> System:
    scaled = {equation: _scaled_equation(equation, factors) for equation in system.equations}
    steady, loop = [scaled[equation] for equation in system.steady], system.loop
    builder = GraphBuilder(variables)
    for equation in steady:
        builder.add(equation.functions, equation.terminals)
    if loop is not None:
        initial, step = ([scaled[each] for each in part] for part in (loop.initial, loop.step))
        loop = replace(loop, initial=initial, step=step)
        builder.add(loop.functions, loop.terminals)
    return replace(system, steady=steady, loop=loop, graph=builder.build())


def _scaled_equation(equation: Equation, factors: Mapping[str, Factor]) -> Equation:
    if not isinstance(equation, VariationalEquation) or equation.suspected is None:
        return equation
    residual, unknowns = _substituted(factors, equation.suspected), equation.functions
    assert isinstance(residual, ufl.Form)
    return replace(
        equation,
        residual=residual,
        jacobian=symbolic.jacobian(residual, unknowns),
        terminals=(equation.terminals | symbolic.reads(residual)).difference(unknowns),
        suspected=None,
    )
