"""An output's sensitivity to a suspect at each knot, from the model's own factorisations.

The height ``e_j`` of each hat function is treated as a further input. It has a name that no
form holds, so that blocks and functionals pass its derivatives on, and only ``∂F/∂e`` of the
residuals and ``∂f/∂e`` of the functionals are added here. Every method is collective.
"""

from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial

import numpy as np
import ufl
from dolfinx import fem

from fevaldesign.columns import Array, Columns
from fevaldesign.model.suspects import knots_between
from fevaldesign.pde.adjoint import sweeps
from fevaldesign.pde.adjoint.blocks import Block, SolveBlock
from fevaldesign.pde.adjoint.tape import Subtape, Tape
from fevaldesign.pde.assembly.differentiable import AdjointSweep, Arrays, Differentiable
from fevaldesign.pde.assembly.forms import load_on
from fevaldesign.pde.context.variables import Names, Terminal
from fevaldesign.pde.functionals.base import Functional
from fevaldesign.pde.functionals.bound_output import BoundOutput, OutputAtSensors
from fevaldesign.pde.perturbation import state_range
from fevaldesign.pde.perturbation.hats import Hat, Knots
from fevaldesign.pde.perturbation.state_range import StateSamples
from fevaldesign.pde.suspect import Suspected

#: Returns the partial derivatives for the hats' heights, shape (knots, entries).
Partials = Callable[[], Array]


class OutputSensitivity:
    """The sensitivity of an ``output`` on a ``tape`` to the suspects called ``name``.

    Attributes:
        inputs: Those that it needs. A state may read more than the output does.
    """

    def __init__(self, tape: Tape, output: BoundOutput, name: str) -> None:
        self._tape, self._context, self._output, self._name = tape, tape.context, output, name
        self._hat = Hat(tape.context.resources.mesh)
        self._functionals = {f: held for f in output.functionals if (held := self._in(f))}
        self._terminals = self._all_terminals()
        self._needed = tape.needed_for(self._terminals)
        self._blocks = {b: held for b in _blocks_of(self._needed) if (held := self._in(b))}
        self._varying = tape.downstream_of([f for block in self._blocks for f in block.functions])
        graph = tape.context.graph
        self.inputs = graph.variables.in_order(graph.inputs_of(self._terminals))

    def _in(self, holder: Block | Functional) -> Suspected | None:
        suspected = holder.suspected
        return suspected if suspected is not None and suspected.named(self._name) else None

    def _all_terminals(self) -> frozenset[Terminal]:
        """Return what the output reads, with what the suspects on the way to it read."""
        terminals, before = self._output.terminals, None
        while terminals != before:
            before = terminals
            in_blocks = filter(None, map(self._in, _blocks_of(self._tape.needed_for(before))))
            for suspected in (*self._functionals.values(), *in_blocks):
                terminals |= suspected.reads(self._name)
        return terminals

    @cached_property
    def _samples(self) -> dict[Block | Functional, StateSamples]:
        """What the knots span. Point values count only if there is no integral."""
        held: dict[Block | Functional, Suspected] = dict(self._blocks.items())
        held.update(self._functionals.items())
        integrals = {key: each for key, each in held.items() if isinstance(each.item, ufl.Form)}
        meshes = self._context.resources.meshes
        return {
            k: StateSamples(meshes, each, self._name) for k, each in (integrals or held).items()
        }

    @cached_property
    def _residual_derivatives(self) -> dict[Block, Differentiable]:
        """``∂F/∂e`` for each block that holds the suspect."""
        result = {}
        for block, suspected in self._blocks.items():
            form = self._hat.derivative(suspected, self._name)
            assert isinstance(form, ufl.Form)
            result[block] = load_on(self._context, form, block.unknowns, cached=False)
        return result

    @cached_property
    def _functional_derivatives(self) -> dict[Functional, Functional]:
        """``∂f/∂e`` for each functional that holds the suspect."""
        return {
            f: f.derivative(self._context, self._hat.derivative(suspected, self._name))
            for f, suspected in self._functionals.items()
        }

    def prefers_adjoint(self, sensor_count: int, knot_count: int) -> bool:
        """Say whether a sweep for each sensor costs less than a tangent for each knot.

        In a time loop, each adjoint sweep assembles ``∂F/∂e`` again for every knot at every step.
        """
        return sensor_count < knot_count if self._needed.loop is None else sensor_count == 1

    def evaluate(
        self, sensors: Columns, knot_count: int, *, by_adjoint: bool
    ) -> tuple[Array, Array]:
        """Return the knots, shape (knots,), and weights, (sensors, knots), at the present point.

        With ``by_adjoint`` it makes an adjoint sweep for each sensor, and else a tangent for each
        of ``knot_count`` knots.
        """
        output = self._output.at(sensors)
        if not (self._blocks or self._functionals):
            return np.zeros(knot_count), np.zeros((output.sensor_count, knot_count))
        self._tape.recompute(self._needed.blocks)
        knots = Knots(*state_range.ends(self._context.comm, self._states()), knot_count)
        names = tuple(f"the hat at knot {index}" for index in range(knot_count))
        output, partials = self._with_partials(output, sensors, knots), self._partials(knots)
        if by_adjoint:
            new_sweep = partial(AdjointSweep, names, self._varying, partials)
            result = sweeps.evaluate_adj(self._tape, output, names, new_sweep)
        else:
            wanted = np.flatnonzero(sweeps.wanted_levels(output)).tolist()
            levels = self._tangents(wanted, names, partials)
            parts = sweeps.sum_parts(self._context, output, names, levels)
            point = self._context.state.point
            result = output.formula.evaluate_tlm(parts, point, names, output.sensor_count)
        return knots_between(*knots), result[1:].T

    def _states(self) -> Iterator[Array]:
        """Yield this rank's states at every time level, given the steady solutions."""
        blocks, loop = self._needed

        def states_of(*holders: Block | Functional) -> list[Array]:
            return [x for h in holders if h in self._samples for x in self._samples[h].values()]

        yield from states_of(*blocks)
        if loop is None:
            yield from states_of(*self._functionals)
        else:
            for level in loop.levels_to(len(loop.times) - 1):
                yield from states_of(*loop.blocks_at(level), *self._functionals)

    def _partials(self, knots: Knots) -> dict[fem.Function, Partials]:
        """Return ``∂F/∂e`` by first unknown. That of a steady problem is assembled only once."""
        result: dict[fem.Function, Partials] = {}
        for block, derivative in self._residual_derivatives.items():
            assemble = partial(self._hat.at_each_knot, knots, derivative.value)
            is_steady = block in self._needed.blocks
            result[block.functions[0]] = cache(assemble) if is_steady else assemble
        return result

    def _with_partials(
        self, output: OutputAtSensors, sensors: Columns, knots: Knots
    ) -> OutputAtSensors:
        """Give the output's functionals their ``∂f/∂e``."""

        def extended(functional: Functional, vector: Differentiable) -> Differentiable:
            if functional not in self._functionals:
                return vector
            derivative = self._functional_derivatives[functional].at(sensors)
            return _WithPartials(vector, partial(self._hat.at_each_knot, knots, derivative.value))

        parts = [
            located._replace(functionals=list(map(extended, part.functionals, located.functionals)))
            for part, located in zip(self._output.parts, output.parts, strict=True)
        ]
        return output._replace(parts=parts, terminals=self._terminals)

    def _tangents(
        self, wanted: list[int], names: Names, partials: dict[fem.Function, Partials]
    ) -> Iterator[tuple[int, Arrays]]:
        """Put time levels into the Functions, up to the last wanted, and yield their tangents."""

        def extended(tangents: Arrays, blocks: list[Block]) -> Arrays:
            for block in blocks:
                function = block.functions[0]
                if isinstance(block, SolveBlock) and function in self._varying:
                    direct = partials[function]() if function in partials else 0.0
                    tangents |= block.solve_tlm(names, tangents, direct)
                elif function in self._varying:
                    tangents |= block.evaluate_tlm(names, tangents)
            return tangents

        blocks, loop = self._needed
        tangents = extended({}, blocks)
        if loop is None:
            yield from ((level, tangents) for level in wanted)
            return
        in_loop = loop.functions[0] in self._varying
        for level in loop.levels_to(max(wanted, default=0)):
            if in_loop:
                tangents = extended(loop.shifted(level, tangents), loop.blocks_at(level))
            yield level, tangents


def _blocks_of(needed: Subtape) -> list[Block]:
    return needed.blocks + (needed.loop.step_blocks if needed.loop else [])


class _WithPartials:
    """A `Differentiable` vector, with partial derivatives that its own UFL does not show."""

    def __init__(self, vector: Differentiable, partials: Partials) -> None:
        self._vector, self._partials = vector, partials
        self.terminals = vector.terminals

    def value(self) -> Array:
        return self._vector.value()

    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Array:
        return self._vector.evaluate_tlm(names, tangents) + self._partials()

    def evaluate_adj(self, weights: Array, sweep: AdjointSweep) -> None:
        self._vector.evaluate_adj(weights, sweep)
        sweep.gradient += self._partials() @ weights
