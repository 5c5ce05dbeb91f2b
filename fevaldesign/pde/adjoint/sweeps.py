"""An output and its gradient at the present point, by a tangent or by an adjoint sweep.

Each sweep starts from the inputs alone, and is collective. The letters are those of
`fevaldesign.pde.functionals.bound_output`.
"""

from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array, Columns
from fevaldesign.pde.adjoint.reduction import Answer, Work
from fevaldesign.pde.adjoint.tape import Subtape, Tape
from fevaldesign.pde.assembly.differentiable import (
    AdjointSweep,
    Arrays,
    Mask,
    ValueAndDerivatives,
    value_and_derivatives,
)
from fevaldesign.pde.context import Context
from fevaldesign.pde.context.variables import Names, Terminal
from fevaldesign.pde.functionals.bound_output import BoundOutput, OutputAtSensors, PartAtSensors
from fevaldesign.runtime.hashing import digest_data


class _ForwardRun(NamedTuple):
    """The result of a forward sweep, and what an adjoint sweep starts from."""

    parts: list[ValueAndDerivatives]  #: each of shape (1 + names, sensors)
    needed: Subtape  #: the steady blocks, whose Functions hold their solutions, and the loop
    states: list[Arrays] | None  #: those of the loop by level, if they fit in memory


def evaluate_tlm(tape: Tape, output: OutputAtSensors, names: Names) -> ValueAndDerivatives:
    """Return ``output`` and ``dJ/dm``, shape (1 + names, sensors), by a tangent for each name."""
    parts = _forward(tape, output, names).parts if output.parts else []
    return output.formula.evaluate_tlm(parts, tape.context.state.point, names, output.sensor_count)


def evaluate_adj(
    tape: Tape,
    output: OutputAtSensors,
    names: Names,
    new_sweep: Callable[[], AdjointSweep] | None = None,
) -> ValueAndDerivatives:
    """Return the same as `evaluate_tlm`, by an adjoint sweep for each sensor.

        dJ/dm = d(Σ seed P)/dm + ∂φ/∂m,    with seed = ∂φ/∂P held fixed

    ``new_sweep`` starts each sweep, where the names are not those of inputs.
    """
    if not (names and output.parts):
        return evaluate_tlm(tape, output, names)
    run = _forward(tape, output, ())
    outer = output.formula.linearise([part[0] for part in run.parts], tape.context.state.point)
    result = np.zeros((1 + len(names), output.sensor_count))
    result[0] = outer.value
    varying = tape.context.graph.dependent_on(names)
    for sensor in range(output.sensor_count):
        chosen = np.arange(output.sensor_count) == sensor
        seeded = [
            part._replace(weights=np.where(chosen, seed * part.levels_read(), 0))
            for part, seed in zip(output.parts, outer.by_symbol, strict=True)
        ]
        sweep = AdjointSweep(names, varying) if new_sweep is None else new_sweep()
        result[1:, sensor] = _backward(tape.context, run, seeded, sweep)
    for name in outer.by_input.keys() & names:
        result[1 + names.index(name)] += outer.by_input[name]
    return result


def tangent_work(tape: Tape, output: BoundOutput, names: Names) -> Work:
    """Return `evaluate_tlm`'s solves for ``output``. Outputs with the same ones share a basis."""
    blocks, loop = tape.needed_for(output.terminals)
    inputs = tape.context.graph.inputs_of([block.functions[0] for block in blocks])

    def solve() -> None:
        tape.recompute(blocks)
        tape.evaluate_tlm(blocks, names)

    steady = blocks if loop is None else []
    return Work((*steady, names), steady, tape.context.variables.in_order(inputs), solve)


def tangent_answer(tape: Tape, output: BoundOutput, sensors: Columns, names: Names) -> Answer:
    """Return what `evaluate_tlm` reads from those solves, for ``output`` at ``sensors``."""

    def compute() -> list[Array]:
        return [evaluate_tlm(tape, output.at(sensors), names)]

    return Answer((output, digest_data(sensors)), output.inputs, names, compute)


def solve_to(tape: Tape, terminals: Collection[Terminal], level: int = -1) -> None:
    """Give the computed Functions among ``terminals`` their values at a time ``level``."""
    blocks, loop = tape.needed_for(terminals)
    tape.recompute(blocks)
    if loop is not None:
        last = loop.times == loop.times[level]
        for _ in loop.forwards(last, loop.trajectory(last, ()), {}):
            pass


def _forward(tape: Tape, output: OutputAtSensors, names: Names) -> _ForwardRun:
    """Solve, and return each part with its derivatives."""
    needed = tape.needed_for(output.terminals)
    tape.recompute(needed.blocks)
    steady_tangents = tape.evaluate_tlm(needed.blocks, names)
    wanted = wanted_levels(output)
    levels: Iterable[tuple[int, Arrays]]
    if needed.loop is None:
        states = None
        levels = [(level, steady_tangents) for level in np.flatnonzero(wanted).tolist()]
    else:
        trajectory = needed.loop.trajectory(wanted, names)
        states = trajectory.states
        levels = needed.loop.forwards(wanted, trajectory, steady_tangents)
    return _ForwardRun(sum_parts(tape.context, output, names, levels), needed, states)


def wanted_levels(output: OutputAtSensors) -> Mask:
    """Say which time levels ``output`` reads, shape (levels,)."""
    return np.any([part.weights.any(axis=1) for part in output.parts], axis=0)


def sum_parts(
    context: Context, output: OutputAtSensors, names: Names, levels: Iterable[tuple[int, Arrays]]
) -> list[ValueAndDerivatives]:
    """Return each part ``P = Σ weight[n] ψ[n]`` of ``output``, shape (1 + names, sensors).

    ``levels`` puts each level into the Functions, and yields its number with its tangents.
    Collective.
    """
    parts = output.parts
    active = np.array([part.weights.any(axis=1) for part in parts])  # shape (parts, levels)
    sums = [np.zeros((1 + len(names), output.sensor_count)) for _ in parts]
    for level, tangents in levels:
        for number, part in enumerate(parts):
            if active[number, level]:
                functionals = [
                    context.total(value_and_derivatives(functional, names, tangents))
                    for functional in part.functionals
                ]
                term = part.formula.evaluate_tlm(
                    functionals, context.state.point, names, output.sensor_count
                )
                if part.history is None:
                    sums[number] += _weighted(part.weights[level], term)
                else:
                    part.history[level] = term[0]
                    is_highest = part.history[: level + 1].argmax(axis=0) == level
                    sums[number] = np.where(is_highest, term, sums[number])
    return sums


def _backward(
    context: Context, run: _ForwardRun, parts: list[PartAtSensors], sweep: AdjointSweep
) -> Array:
    """Return the gradient of the sum of some parts over all sensors, shape (names,).

    At each level, last to first, every functional ``f`` is weighted by ``weight[n] ∂ψ/∂f``. That
    puts loads on the Functions, which the blocks pass back to the inputs.
    """
    blocks, loop = run.needed
    names = sweep.names
    direct = np.zeros(len(names))  # Σ weight[n] ∂ψ/∂m, which every rank has in full
    active = np.array([part.weights.any(axis=1) for part in parts])  # shape (parts, levels)
    wanted = np.any(active, axis=0)
    levels = np.flatnonzero(wanted)[::-1] if loop is None else loop.backwards(wanted, run.states)
    for level in levels:
        for number, part in enumerate(parts):
            if not active[number, level]:
                continue
            weights = part.weights[level]
            values = [context.total(functional.value()) for functional in part.functionals]
            inner = part.formula.linearise(values, context.state.point)
            for functional, partial in zip(part.functionals, inner.by_symbol, strict=True):
                functional.evaluate_adj(_weighted(weights, partial), sweep)
            for name in inner.by_input.keys() & names:
                direct[names.index(name)] += _weighted(weights, inner.by_input[name]).sum()
        if loop is not None:
            loop.evaluate_adj(level, sweep)
    for block in reversed(blocks):
        if sweep.needs(block.functions[0]):
            block.evaluate_adj(sweep)
    return context.total(sweep.gradient) + direct


def _weighted(weights: Array, values: Array | float) -> Array:
    """Multiply, so that a value that is not finite does no harm where its weight is zero."""
    return np.where(weights != 0, weights * values, 0.0)
