"""First guesses for Newton's method, from the solutions at earlier points."""

from collections import deque

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.pde.solvers.convergence import TINY

#: The solutions, besides the nearest, that an extrapolation draws on.
NEIGHBOURS = 7
#: Two points closer than this share of the way to go would give a slope that is mostly noise.
SHORTEST_BASE = 1e-3
#: A direction that the points span less than this, for the best one, is left out.
RANK_CUTOFF = 1e-3


class Guesses:
    """The latest ``count`` solutions of a problem, from which the next solve starts."""

    def __init__(self, count: int) -> None:
        self._known: deque[tuple[Array, Array]] = deque(maxlen=count)

    def add(self, point: Array, solution: Array) -> None:
        """Remember the solution at some values of the inputs."""
        self._known.append((point, solution))

    def near(self, point: Array) -> list[Array]:
        """Return guesses in the order to try them: an extrapolation, then the nearest solution.

        The distance to a known point ``q`` is ``|(q - point) / s|``, where ``s_i`` is the largest
        magnitude that input ``i`` has in any of the points. Units thus drop out.
        """
        if not self._known:
            return []
        points = np.array([known for known, _ in self._known])
        scale = np.maximum(np.abs(points).max(axis=0, initial=TINY), np.abs(point))
        offsets = (points - point) / scale
        nearest, *others = np.argsort((offsets**2).sum(axis=1), kind="stable").tolist()
        solution = self._known[nearest][1]
        reach = np.linalg.norm(offsets[nearest])
        bases = np.linalg.norm(offsets - offsets[nearest], axis=1)
        others = [index for index in others if bases[index] > SHORTEST_BASE * reach][:NEIGHBOURS]
        if not (others and reach):
            return [solution]
        changes = np.array([self._known[index][1] - solution for index in others])
        return [solution + _weights(offsets[nearest], offsets[others]) @ changes, solution]


def _weights(nearest: Array, others: Array) -> Array:
    """Return ``c`` with ``nearest + sum_j c_j (others_j - nearest) = 0``, or as near as may be.

    Of all such, it has the least sum of squares of ``c_j |others_j - nearest| |others_j|``, which
    is the size of the error that curvature brings in with point ``j``.
    """
    bases = others - nearest
    errors = np.linalg.norm(bases, axis=1) * np.linalg.norm(others, axis=1)
    return np.linalg.lstsq(bases.T / errors, -nearest, rcond=RANK_CUTOFF)[0] / errors
