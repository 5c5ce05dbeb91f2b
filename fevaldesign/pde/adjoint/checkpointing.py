"""The states of a time loop in reverse order, by binomial checkpointing.

The schedule is not taken from ``checkpoint_schedules``, whose binomial one takes more steps unless
checkpoints are very few for the length of the loop. A checkpoint here is a whole state, from which
the adjoint of its level follows with no further step. To reverse 200 steps with 10 checkpoints,
this module takes 537 steps, and the library's binomial ``MultistageCheckpointSchedule`` takes 722.
"""

import math
from collections.abc import Callable, Iterator

from fevaldesign.pde.assembly.differentiable import Arrays


def reversed_states(
    advance: Callable[[int, Arrays], Arrays], last: int, slots: int
) -> Iterator[tuple[int, Arrays]]:
    """Yield each level, from ``last`` down to 0, with its state.

    Args:
        advance: Computes the state of a level from that of the level before.
        slots: The most states to hold as checkpoints.
    """
    checkpoints = [(0, advance(0, {}))]
    for wanted in range(last, -1, -1):
        while checkpoints[-1][0] > wanted:
            checkpoints.pop()
        level, state = checkpoints[-1]
        while level < wanted:
            free = slots - len(checkpoints)
            for _ in range(_stride(wanted - level, free)):
                level += 1
                state = advance(level, state)
            if free > 0:
                checkpoints.append((level, state))
        yield wanted, state


def _stride(steps: int, free: int) -> int:
    """Return how many of ``steps`` to take before the next checkpoint, by Griewank's rule.

    With ``s`` free checkpoints, and no step taken more than ``r`` times, ``comb(s + r, s)`` levels
    can be reversed. Take the least ``r`` that suffices. The levels before the new checkpoint are
    then reversed with ``s`` and ``r - 1``, and those after it with ``s - 1`` and ``r``.
    """
    if free <= 0:
        return steps
    repeats = 1
    while math.comb(free + repeats, free) <= steps:
        repeats += 1
    most_before = math.comb(free + repeats - 1, free)
    most_after = math.comb(free - 1 + repeats, free - 1)
    # Go no further than it takes for the rest to fit.
    return max(1, min(most_before, steps + 1 - most_after))
