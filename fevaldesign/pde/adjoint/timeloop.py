"""Stepping through time: forwards with tangents, and backwards with adjoint loads.

A *state* holds the values of all the loop's Functions at one time level. Every method is
collective. ``wanted`` is a mask of shape (levels,).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from fevaldesign.errors import ComputationError
from fevaldesign.pde.adjoint import checkpointing
from fevaldesign.pde.adjoint.blocks import Block, blocks_for
from fevaldesign.pde.adjoint.loop_equations import LoopEquations
from fevaldesign.pde.assembly.differentiable import AdjointSweep, Arrays, Mask
from fevaldesign.pde.context import Context
from fevaldesign.pde.context.variables import Names

#: Checkpoints that are held whatever the budget. With fewer, the work of an adjoint sweep grows
#: towards the square of the number of steps.
FEWEST_CHECKPOINTS = 4


class LoopHistory(NamedTuple):
    """What is kept of the loop at one point, by level from 0. `TimeLoop.forwards` extends it."""

    states: list[Arrays] | None  #: None if they do not fit in memory
    names: Names  #: the inputs that the tangents are for; none if the loop depends on none
    tangents: list[Arrays] | None  #: None if they do not fit, or if there are no names


class TimeLoop:
    """The blocks that carry out the ``equations`` of a `Transient`.

    Attributes:
        initial_blocks: What computes level 0.
        step_blocks: What computes each later level.
        previous: For each old value, the Function that it is copied from after a step.
        state_bytes: The mean memory of a state on one rank.
    """

    def __init__(self, context: Context, equations: LoopEquations) -> None:
        self._context, self.equations, transient = context, equations, equations.transient
        self.functions, self.terminals = equations.functions, equations.terminals
        self.previous, self._time, self._step = transient.previous, transient.time, transient.step
        self.times = equations.times
        distinct = equations.equations
        blocks = dict(zip(distinct, blocks_for(context, distinct), strict=True))
        self.initial_blocks = [blocks[equation] for equation in equations.initial]
        self.step_blocks = [blocks[equation] for equation in equations.step]
        self._inputs = context.variables.in_order(context.graph.depends[self.functions[0]])
        self._first_guesses = {function: function.x.array.copy() for function in self.functions}
        self.state_bytes = context.resources.bytes_of(self.functions)

    def blocks_at(self, level: int) -> list[Block]:
        """Return the blocks that compute ``level``, in order."""
        return self.step_blocks if level else self.initial_blocks

    def _restore(self, level: int, state: Arrays) -> None:
        """Put a state into the Functions, and set the clocks."""
        self._context.state.set_level(level)
        self._context.resources.originals.keep(self.functions)
        if self._time is not None:
            self._time.value = self.times[level]
        if isinstance(self._step, fem.Constant):
            self._step.value = self.equations.step_lengths[max(level - 1, 0)]
        for function, values in state.items():
            function.x.array[:] = values

    def shifted(self, level: int, before: Arrays) -> Arrays:
        """Return what ``level`` starts from: ``before``, with old values updated from level 2."""
        if level < 2:
            return dict(before)
        return before | {old: before[new] for old, new in self.previous.items()}

    def _advance(self, level: int, before: Arrays) -> Arrays:
        """Compute a level's state from the one before, and leave it in the Functions."""
        state = self.shifted(level, before if level else self._first_guesses)
        self._restore(level, state)
        self._context.counts["time_steps"] += level > 0
        for block in self.blocks_at(level):
            try:
                block.recompute()
            except ComputationError as error:
                raise ComputationError(f"at time {self.times[level]:.6g}, {error}") from None
            state |= {function: function.x.array.copy() for function in block.functions}
        return state

    def evaluate_adj(self, level: int, sweep: AdjointSweep) -> None:
        """Propagate ``sweep``'s loads back from a ``level`` that `backwards` has reached."""
        loads = sweep.loads
        for block in reversed(self.blocks_at(level)):
            block.evaluate_adj(sweep)
        if level > 1:  # the transpose of the shift
            moved = [(new, loads.pop(old)) for old, new in self.previous.items() if old in loads]
            for function, load in moved:
                sweep.add_load(function, load)

    def trajectory(self, wanted: Mask, names: Names) -> LoopHistory:
        """Return the states, and tangents for ``names``, that are kept at the present point."""
        if set(names).isdisjoint(self._inputs):
            names = ()
        count = 1 + _last(wanted)
        states = self._kept((), count)
        return LoopHistory(states, names, self._kept(names, count) if names else None)

    def _kept(self, names: Names, count: int) -> list[Arrays] | None:
        """Return the kept tangents, or with no names the states, if ``count`` levels fit."""
        store, point = self._context.resources.solutions, self._context.state.point
        key = ("levels", names, *(point[name] for name in self._inputs))
        levels = store.get(key) or []
        size = max(count, len(levels)) * max(len(names), 1) * self.state_bytes
        if size > store.budget:
            return None
        store.put(key, levels, size)
        return levels

    def forwards(
        self, wanted: Mask, trajectory: LoopHistory, steady_tangents: Arrays
    ) -> Iterator[tuple[int, Arrays]]:
        """Put each wanted level into the Functions, and yield its number with its tangents.

        Only what ``trajectory`` lacks is computed. ``steady_tangents`` are the steady blocks'.
        """
        states, names, kept_tangents = trajectory
        state: Arrays = {}
        tangents = steady_tangents
        for level in range(1 + _last(wanted)):
            has_tangents = kept_tangents is not None and level < len(kept_tangents)
            needs_tlm = bool(names) and not has_tangents
            if states is not None and level < len(states):
                state = states[level]
                if wanted[level] or needs_tlm:
                    self._restore(level, state)
            else:
                state = self._advance(level, state)
                if states is not None:
                    states.append(state)
            if needs_tlm:
                tangents = self.shifted(level, tangents)
                for block in self.blocks_at(level):
                    tangents |= block.evaluate_tlm(names, tangents)
                if kept_tangents is not None:
                    kept_tangents.append(tangents)
            elif kept_tangents is not None:
                tangents = kept_tangents[level]
            if wanted[level]:
                yield level, tangents

    def levels_to(self, last: int) -> Iterator[int]:
        """Put each level, from 0 to ``last``, into the Functions and yield its number."""
        wanted = np.arange(len(self.times)) <= last
        for level, _ in self.forwards(wanted, self.trajectory(wanted, ()), {}):
            yield level

    def backwards(self, wanted: Mask, states: list[Arrays] | None) -> Iterator[int]:
        """Put each level, from the last wanted one to 0, into the Functions and yield its number.

        With no ``states``, they are computed again from checkpoints.
        """
        last = _last(wanted)
        levels: Iterator[tuple[int, Arrays]]
        if states is None:
            room = int(self._context.resources.budget.checkpoints / self.state_bytes)
            slots = max(room, FEWEST_CHECKPOINTS)
            levels = checkpointing.reversed_states(self._advance, last, slots)
        else:
            levels = ((level, states[level]) for level in range(last, -1, -1))
        for level, state in levels:
            self._restore(level, state)
            yield level


def _last(wanted: Mask) -> int:
    return int(np.flatnonzero(wanted).max(initial=0))
