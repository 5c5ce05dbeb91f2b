"""How the rows of a request are split into tasks, and which group of ranks evaluates each."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fevaldesign.columns import Columns, label_rows, split
from fevaldesign.model.request import Request, Rows


@dataclass(frozen=True, eq=False)
class Schedule:
    """What a caller knows about the cost of its request."""

    #: Whether each point costs a solve; by default, what the model says. Costly points are
    #: recorded one by one, and go out in batches. Cheap ones are recorded all together.
    costly: bool | None = None
    #: An integer for each row. Rows with the same one always go to the same group, which reuses the
    #: model's caches. By default, the groups take turns.
    owners: NDArray[np.integer] | None = None
    #: Many points like those of this request and the next ones, on which a model may train a
    #: reduced basis. It must follow from the study alone, since the last digits depend on it.
    population: Columns | None = None


class TaskPlan(NamedTuple):
    """The work of one request."""

    #: The rows of each task. A task is one record of the checkpoint.
    tasks: list[Rows]
    group_of_row: NDArray[np.integer]

    def first_group(self, task: int) -> int:
        """Return the group of a task's first row. A task that is a solve has no other."""
        return self.group_of_row[self.tasks[task][0]]

    def share(self, task: int, group: int) -> Rows:
        """Return the rows of a task that a group evaluates."""
        rows = self.tasks[task]
        return rows[self.group_of_row[rows] == group]


def make_plan(request: Request, schedule: Schedule, model_is_costly: bool, groups: int) -> TaskPlan:
    """Split a ``request`` among so many ``groups``. The tasks do not depend on their number."""
    rows = np.arange(request.row_count)
    group_of_row = (rows if schedule.owners is None else schedule.owners) % groups
    costly = model_is_costly if schedule.costly is None else schedule.costly
    if not costly:
        return TaskPlan([rows], group_of_row)
    # Pairs that have the same point are served by one solve, so they stay together.
    tasks = split(label_rows(request.points, len(rows)) if request.paired else rows)
    if schedule.owners is None:
        for number, task_rows in enumerate(tasks):
            group_of_row[task_rows] = number % groups
    if groups > 1:  # a point that occurs again goes where it is known
        labels = label_rows(request.points, len(rows))
        group_of_row = group_of_row[np.unique(labels, return_index=True)[1]][labels]
    return TaskPlan(tasks, group_of_row)
