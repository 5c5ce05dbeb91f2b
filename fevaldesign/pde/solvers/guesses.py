"""First guesses for Newton's method, by a secant predictor from solutions at earlier points."""

from collections import deque

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.pde.solvers.convergence import TINY

#: The solutions, besides the nearest, that an extrapolation draws on.
NEIGHBOURS = 7
#: Two points closer than this fraction of the distance to extrapolate give a slope that is noise.
SHORTEST_BASELINE = 1e-3
#: Singular values of the baselines below this fraction of the largest are left out.
RANK_CUTOFF = 1e-3


class Guesses:
    """The latest ``count`` solutions of a problem, from which the next solve starts."""

    def __init__(self, count: int) -> None:
        self._known: deque[tuple[Array, Array]] = deque(maxlen=count)

    def add(self, point: Array, solution: Array) -> None:
        """Remember the ``solution``, shape (local entries,), at a ``point``, shape (inputs,)."""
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
        distance = np.linalg.norm(offsets[nearest])
        baselines = np.linalg.norm(offsets - offsets[nearest], axis=1)
        others = [i for i in others if baselines[i] > SHORTEST_BASELINE * distance][:NEIGHBOURS]
        if not (others and distance):
            return [solution]
        changes = np.array([self._known[index][1] - solution for index in others])
        return [solution + _weights(offsets[nearest], offsets[others]) @ changes, solution]


def _weights(nearest: Array, others: Array) -> Array:
    """Return ``c`` with ``nearest + sum_j c_j (others_j - nearest) = 0``, or as near as may be.

    Of all such, it has the least sum of squares of ``c_j |others_j - nearest| |others_j|``, which
    is the size of the error that curvature brings in with point ``j``.
    """
    baselines = others - nearest
    errors = np.linalg.norm(baselines, axis=1) * np.linalg.norm(others, axis=1)
    return np.linalg.lstsq(baselines.T / errors, -nearest, rcond=RANK_CUTOFF)[0] / errors
