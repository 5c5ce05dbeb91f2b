"""First guesses for Newton's method, from the solutions at earlier points."""

from collections import deque

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.pde.solvers.convergence import TINY


class Guesses:
    """The latest ``count`` solutions of a problem, from which the nearest starts the next solve."""

    def __init__(self, count: int) -> None:
        self._known: deque[tuple[Array, Array]] = deque(maxlen=count)

    def add(self, point: Array, solution: Array) -> None:
        """Remember the solution at some values of the inputs."""
        self._known.append((point, solution))

    def nearest(self, point: Array) -> Array | None:
        """Return the solution whose inputs differ least, or None if none is known.

        The distance to a known point ``q`` is ``sum_i ((q_i - point_i) / s_i)^2``, where ``s_i``
        is the largest magnitude that input ``i`` has in any of the points. Units thus drop out.
        """
        if not self._known:
            return None
        points = np.array([known for known, _ in self._known])
        scale = np.maximum(np.abs(points).max(axis=0, initial=TINY), np.abs(point))
        distances = (((points - point) / scale) ** 2).sum(axis=1)
        _, solution = self._known[int(distances.argmin())]
        return solution
