"""Comparing a model, at its script's own inputs, with the solution that the script left."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from fevaldesign.columns import Array, Columns, row, row_count, take
from fevaldesign.model.findings import OwnValue
from fevaldesign.pde import compat, script
from fevaldesign.pde.adjoint import sweeps
from fevaldesign.pde.adjoint.blocks import ModeBlock
from fevaldesign.pde.adjoint.tape import Tape
from fevaldesign.pde.assembly.differentiable import Arrays
from fevaldesign.pde.functionals.bound_output import BoundOutput
from fevaldesign.pde.solvers.convergence import TINY

#: Solutions differ if they do by more than this share of their range. PETSc's default solver stops
#: at a relative residual of 1e-5, and a script that uses it is about that far off, or more.
DIFFERENT = 1e-3
#: Beyond this relative difference, both values of an output are shown.
NOTICEABLE = 1e-6
#: The range of a nearly uniform solution is taken to be this share of its size.
LEAST_RANGE = 0.1
#: One unknown of a blocked problem is zero but for noise if it is below this share of another.
NOISE = 1e-9
#: How many sensors of an output are shown.
SENSORS = 3


class ScriptSolution(NamedTuple):
    """What a script has left in a model's unknowns, where that is not zero."""

    values: Arrays
    names: dict[fem.Function, str]
    #: Those that it was seen to solve for.
    solved: list[fem.Function]
    #: Unknowns of linear problems, which need no first guess, filled where the scan could not see.
    likely: list[fem.Function]


def left_by_script(tape: Tape, scan: script.Scan, meant: Collection[object]) -> ScriptSolution:
    """Copy what the script has left in the unknowns, before the model writes there. Collective.

    ``scan`` tells a solution from a first guess or an initial state. Unknowns in ``meant`` are
    left out.
    """
    context, left = tape.context, ScriptSolution({}, {}, [], [])
    for block in tape.solve_blocks:
        in_loop = block.functions[0] in context.variables.evolving
        for function in () if isinstance(block, ModeBlock) else block.functions:
            if function in meant or not context.anywhere(function.x.array.any()):
                continue
            left.values[function] = function.x.array.copy()
            left.names[function] = script.name_of(function)
            content = scan.content(compat.storage(compat.handle(function)))
            solver, is_repeated = (content.solver, content.loops) if content else ("", ())
            # One solve before a time loop is its initial state, and one linear solve before a
            # nonlinear problem is a first guess.
            is_guess = solver == "LinearProblem" and not block.linear
            is_unseen = scan.has_solved and content is None
            if context.anywhere(bool(solver and (is_repeated or not (in_loop or is_guess)))):
                left.solved.append(function)
            elif context.anywhere(is_unseen and block.linear):
                left.likely.append(function)
    for old, new in tape.loop.previous.items() if tape.loop else ():
        if new in left.names:
            left.values[old] = old.x.array.copy()
    return left


class Comparison(NamedTuple):
    """The result of `compare`."""

    values: list[OwnValue]
    #: Whether the script has left a solution.
    has_solution: bool
    #: The script's name for each solution that the model does not reproduce, and how far off it is.
    differing: dict[str, float]
    #: The outputs on previous values alone whose values are not the script's.
    stale: list[str]


def compare(
    tape: Tape,
    left: ScriptSolution,
    point: Mapping[str, float],
    outputs: Mapping[str, BoundOutput],
    sensors: Mapping[str, Columns],
    evaluate: Callable[[str, Columns], Array],
) -> Comparison:
    """Evaluate the outputs of the model's solution and of the script's. Collective.

    Args:
        left: The result of `left_by_script`.
        point: The script's own inputs.
        sensors: By output. One of the ``outputs`` that needs sensors and has none is left out.
        evaluate: Returns the model's values of an output at some sensors, shape (sensors,).
    """
    chosen = {
        name: _sample_sensors(tape, output, sensors.get(name, {}))
        for name, output in outputs.items()
        if not output.sensor_names or sensors.get(name)
    }
    of_model = {name: evaluate(name, at) for name, at in chosen.items()}
    with tape.context.resources.originals, np.errstate(all="ignore"):
        tape.context.state.set_point(point)
        errors = _solution_errors(tape, left)
        of_script = {
            name: _of_script(tape, left, errors, outputs[name], at) for name, at in chosen.items()
        }
    values, stale, all_agree = [], [], len(chosen) == len(outputs)
    for name, at in chosen.items():
        scripted = of_script[name]
        is_behind = _reads_only_previous(tape, outputs[name])
        shows_both = is_behind or max(errors.values(), default=0.0) > NOTICEABLE
        size = np.maximum(np.abs(scripted) + TINY, np.abs(of_model[name]))
        relative = np.abs(scripted - of_model[name]) / size
        all_agree &= bool(np.all(relative <= NOTICEABLE))
        if is_behind and (relative > NOTICEABLE).any():
            stale.append(name)
        for index, value in enumerate(of_model[name].tolist()):
            other = float(scripted[index]) if shows_both and relative[index] > NOTICEABLE else None
            values.append(
                OwnValue(output=name, sensor=row(at, index), value=value, in_script=other)
            )
    # A solution may differ in what no output sees, as a pressure does by a constant.
    differing = {left.names[f]: e for f, e in errors.items() if e > DIFFERENT and not all_agree}
    return Comparison(values, bool(errors), differing, stale)


def _sample_sensors(tape: Tape, output: BoundOutput, sensors: Columns) -> Columns:
    """Return a few sensors from all along a list, at the last time, which is the script's."""
    count = row_count(sensors)
    few = take(sensors, np.unique(np.linspace(0, count - 1, SENSORS).round().astype(int)))
    for part in output.parts:
        if isinstance(part.end, str):
            few[part.end] = np.full(row_count(few), tape.times[-1])
    if not few:
        return few
    _, distinct = np.unique(np.column_stack(list(few.values())), axis=0, return_index=True)
    return take(few, np.sort(distinct))


def _solution_errors(tape: Tape, left: ScriptSolution) -> dict[fem.Function, float]:
    """Return how far each of the script's solutions is from the model's, relative to its range.

    What the script was not seen to solve for counts as a solution if it is the model's, or if it
    is likely to be one and is not the initial state.
    """
    if not left.names:
        return {}
    doubtful = {f for f in left.names if f not in left.solved and f not in left.likely}
    blocks, loop = tape.needed_for(left.likely)
    if loop is not None:
        tape.recompute(blocks)
        list(loop.levels_to(0))
        at_start = _relative_differences(tape, left)
        doubtful |= {f for f, error in at_start.items() if f in left.likely and error <= DIFFERENT}
    sweeps.solve_to(tape, left.names)
    errors = _relative_differences(tape, left)
    return {f: error for f, error in errors.items() if f not in doubtful or error <= NOTICEABLE}


def _relative_differences(tape: Tape, left: ScriptSolution) -> dict[fem.Function, float]:
    """Return each unknown's maximum-norm distance from the script's values, over their range."""
    comm, differences = tape.context.comm, {}

    def largest(values: Array) -> float:
        return float(np.max(comm.allgather(values.max(initial=-np.inf))))

    for block in tape.solve_blocks:
        solved = [function for function in block.functions if function in left.names]
        sizes = [largest(np.abs(left.values[function])) for function in solved]
        for function, size in zip(solved, sizes, strict=True):
            scripted = left.values[function]
            extent = largest(scripted) + largest(-scripted)
            scale = max(extent, LEAST_RANGE * size, NOISE * max(sizes))
            difference = largest(np.abs(function.x.array - scripted)) / scale
            differences[function] = difference if np.isfinite(difference) else np.inf
    return differences


def _reads_only_previous(tape: Tape, output: BoundOutput) -> bool:
    return tape.loop is not None and bool(tape.loop.equations.stale_values(output.terminals))


def _of_script(
    tape: Tape,
    left: ScriptSolution,
    solved: Collection[fem.Function],
    output: BoundOutput,
    sensors: Columns,
) -> Array:
    """Return an output of the script's solution, and NaN where that does not give it.

    It does not if the output reads an earlier time, a Function that the script did not solve for,
    or a value beside its previous one, which the script has since overwritten.
    """
    context, count = tape.context, row_count(sensors)
    read = context.variables.computed_in(output.terminals)
    usable = solved
    if tape.loop is not None and _reads_only_previous(tape, output):
        usable = [old for old, new in tape.loop.previous.items() if new in solved]
    if not read or not all(function in usable for function in read):
        return np.full(count, np.nan)
    # What the model has assembled is kept by the point, and so would be taken for the script's.
    uncached = {
        each: each.restated(context, each.prepared, cached=False) for each in output.functionals
    }
    located, last = output.restated(context, uncached).at(sensors), len(tape.times) - 1
    sweeps.solve_to(tape, output.terminals)  # sets the clocks
    for function in read:
        function.x.array[:] = left.values[function]
    parts = sweeps.sum_parts(context, located, (), [(last, {})])
    values = located.formula.evaluate_tlm(parts, context.state.point, (), count)[0]
    earlier = np.any([part.weights[:last].any(axis=0) for part in located.parts], axis=0)
    return np.where(earlier, np.nan, values)
