"""Groups of ranks that each hold one copy of a model, and the batches that they work through."""

from collections.abc import Iterable
from typing import Any

#: Tasks that each group does between two exchanges. A kill loses one batch and a stop waits for
#: one, while every exchange makes the groups wait for the slowest.
BATCH = 4


class Groups:
    """The ranks of ``comm``, split as ``group_comm`` splits them. Making one is collective.

    Args:
        comm: All ranks of the run.
        group_comm: The ranks of this rank's group, or None if each rank is a group.
    """

    def __init__(self, comm: Any, group_comm: Any) -> None:
        leader = comm.rank if group_comm is None else group_comm.bcast(comm.rank)
        leaders = sorted(set(comm.allgather(leader)))
        self.count = len(leaders)
        #: The number of this rank's group, from 0 to ``count - 1``.
        self.own = leaders.index(leader)
        #: Whether this rank is the one that sends its group's results.
        self.is_leader = leader == comm.rank

    def batches(self, tasks: Iterable[tuple[int, int]]) -> list[list[int]]:
        """Return tasks in batches that give no group more than `BATCH` of them.

        Args:
            tasks: The number of each task, with that of the group that does it.
        """
        batches: dict[int, list[int]] = {}
        queued = [0] * self.count
        for task, group in tasks:
            batches.setdefault(queued[group] // BATCH, []).append(task)
            queued[group] += 1
        return list(batches.values())
