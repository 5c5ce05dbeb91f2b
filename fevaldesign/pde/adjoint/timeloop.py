"""Marching in time, forwards with tangents and backwards from checkpoints."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from dolfinx import fem

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError, InputError
from fevaldesign.pde.adjoint import blocks as steps
from fevaldesign.pde.assembly.forms import add_load
from fevaldesign.pde.context import Arrays, Context, Names
from fevaldesign.pde.problems import Transient, listed


def functions_of(transient: Transient) -> list[Any]:
    """Return the Functions that a time loop computes."""
    for name in ("previous", "initial"):
        if not hasattr(getattr(transient, name), "items"):
            raise InputError(f"'{name}' must be a dict whose keys are Functions, such as u_old.")
    olds = [steps.checked(old) for old in transient.previous]
    return olds + [steps.target(problem) for problem in listed(transient.problems)]


class TimeLoop:
    """A `Transient`, ready to run. A *state* holds all its Functions at one time level."""

    def __init__(self, context: Context, transient: Transient) -> None:
        self.context, self.functions = context, functions_of(transient)
        self.previous, self._time, self._step = transient.previous, transient.time, transient.step
        self.times, self._lengths = _levels(transient)
        context.clocks = [clock for clock in (self._time, self._step) if clock is not None]
        for clock in context.clocks:
            if not isinstance(clock, fem.Constant) or clock.ufl_shape or context.named_in([clock]):
                raise InputError("'time' and 'step' must be scalar fem.Constants, and not inputs.")
        context.evolving = {*self.functions, *context.clocks}
        self._check_links(transient)
        self.steps = [steps.bind(context, problem) for problem in listed(transient.problems)]
        self.initial_blocks: list[steps.Step] = [
            steps.Assign(context, old, transient.initial[old]) for old in self.previous
        ]
        for step in self.steps:
            old = next((old for old, new in self.previous.items() if new is step.function), None)
            self.initial_blocks.append(
                step if old is None else steps.Assign(context, step.function, old)
            )
        self.terminals = frozenset().union(*(s.terminals for s in self.initial_blocks + self.steps))
        self._guesses = {function: function.x.array.copy() for function in self.functions}
        self.state_bytes = context.bytes_of(self.functions)

    def _check_links(self, transient: Transient) -> None:
        for old, new in self.previous.items():
            if new is old or not any(new is function for function in self.functions):
                raise InputError(
                    "Each value in 'previous' must be a Function that the loop computes, as in "
                    "previous={u_old: u}."
                )
            first, second = old.function_space, new.function_space
            same = first.ufl_element() == second.ufl_element() and not self.context.anywhere(
                not np.array_equal(first.dofmap.list, second.dofmap.list)
            )
            if not same:
                raise InputError("A Function and its previous value must be in the same space.")
        if set(transient.initial) != set(self.previous):
            raise InputError(
                "'initial' needs one value for each key of 'previous', as in previous={u_old: u}, "
                "initial={u_old: 25.0}."
            )

    def load(self, level: int, state: Arrays) -> None:
        """Put a state into the Functions, and set the clock."""
        self.context.level = level
        if self._time is not None:
            self._time.value = self.times[level]
        if self._step is not None:
            self._step.value = self._lengths[max(level - 1, 0)]
        for function, values in state.items():
            function.x.array[:] = values

    def _shifted(self, level: int, arrays: Arrays) -> Arrays:
        """Return what a level starts from, given the arrays of the level before."""
        if level < 2:
            return dict(arrays)
        return arrays | {old: arrays[new] for old, new in self.previous.items()}

    def advance(self, level: int, before: Arrays) -> Arrays:
        """Compute a level's state from the one before, and leave it loaded."""
        state = self._shifted(level, before if level else self._guesses)
        self.load(level, state)
        self.context.counts["time_steps"] += level > 0
        for step in self.steps if level else self.initial_blocks:
            try:
                step.run()
            except ComputationError as error:
                raise ComputationError(f"at time {self.times[level]:.6g}, {error}") from None
            state[step.function] = step.function.x.array.copy()
        return state

    def tangents(self, level: int, names: Names, before: Arrays) -> Arrays:
        """Return the tangents of the loaded level, given those of the level before."""
        tangents = self._shifted(level, before)
        for step in self.steps if level else self.initial_blocks:
            tangents[step.function] = step.tangent(names, tangents)
        return tangents

    def evaluate_adj(self, level: int, names: Names, gradient: Array, loads: Arrays) -> None:
        """Turn the adjoint loads on the loaded level into loads on the level before."""
        for step in reversed(self.steps if level else self.initial_blocks):
            if step.function in loads:
                step.evaluate_adj(loads.pop(step.function), names, gradient, loads)
        if level > 1:
            moved = [(new, loads.pop(old)) for old, new in self.previous.items() if old in loads]
            for function, load in moved:
                add_load(loads, function, load)

    def backwards(self, last: int, slots: int) -> Iterator[tuple[int, Arrays]]:
        """Yield the states from ``last`` down to 0, holding at most ``slots`` as checkpoints."""
        checkpoints = [(0, self.advance(0, {}))]
        for wanted in range(last, -1, -1):
            while checkpoints[-1][0] > wanted:
                checkpoints.pop()
            level, state = checkpoints[-1]
            while level < wanted:
                free = slots - len(checkpoints)
                for _ in range(_stride(wanted - level, free)):
                    level += 1
                    state = self.advance(level, state)
                if free > 0:
                    checkpoints.append((level, state))
            yield wanted, state


def _stride(count: int, free: int) -> int:
    """Return how far to go before the next checkpoint, by Griewank's binomial rule."""
    if free <= 0:
        return count
    repeats = 1
    while math.comb(free + repeats, free) <= count:
        repeats += 1
    # Go no further than it takes for the rest to fit in one checkpoint fewer.
    rest = math.comb(free - 1 + repeats, free - 1)
    return max(1, min(math.comb(free + repeats - 1, free), count + 1 - rest))


def _levels(transient: Transient) -> tuple[Array, Array]:
    """Return the times and the lengths of the steps."""
    times = np.array(transient.times, dtype=float)
    if (
        times.ndim != 1
        or len(times) < 2
        or not (np.isfinite(times).all() and np.all(np.diff(times) > 0))
    ):
        raise InputError(
            "'times' must be two or more increasing numbers, the first being the initial time, "
            "such as np.linspace(0, end, steps + 1)."
        )
    lengths = np.diff(times)
    for i in range(1, len(lengths)):
        # Steps that differ by rounding alone share a factorisation.
        if abs(lengths[i] - lengths[i - 1]) <= 1e-9 * lengths[i]:
            lengths[i] = lengths[i - 1]
    if transient.step is None and np.ptp(lengths) > 0:
        raise InputError(
            "The time steps are not equal. Make the step's length a fem.Constant in the form, and "
            "pass it as step=..."
        )
    return times, lengths
