"""The Karhunen-Loeve expansion of a Matern field, by Nystrom's method on a subset of the points.

The covariance operator is discretised on a few *landmarks*, each weighted by the volume nearest to
it. Its eigenvectors then give the modes anywhere, so no matrix has two sides of the mesh's size.
Coordinates are in correlation lengths, and the variance is 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from fevaldesign.columns import Array

#: The correlation at a distance, by Matern's smoothness (Rasmussen and Williams 2006, section 4.2).
CORRELATIONS: dict[float, Callable[[Array], Array]] = {
    0.5: lambda r: np.exp(-r),
    1.5: lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    2.5: lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
    np.inf: lambda r: np.exp(-(r**2) / 2),
}
#: The fewest landmarks, and the fewest for each mode, where the mesh has that many vertices.
_LANDMARKS, _LANDMARKS_PER_MODE = 1000, 5
#: A symmetric domain has equal eigenvalues, among whose modes rounding would choose. Weights that
#: are off by up to this share settle the choice, and change no covariance beyond the truncation's.
_ASYMMETRY = 1e-3
#: An eigenvalue below this share of the largest is rounding error, and its mode is left at zero.
_ROUNDING = 1e-12
#: The points that are evaluated at once, which bounds the memory.
_CHUNK = 2048


class Modes(NamedTuple):
    """Mode ``i``, times the root of its eigenvalue, is ``correlation(x, landmarks) @ weights``."""

    smoothness: float
    landmarks: Array  #: shape (landmarks, dimension)
    weights: Array  #: shape (landmarks, modes)

    def at(self, points: Array) -> Array:
        """Return the scaled modes, (points, modes), at ``points`` of shape (points, dimension)."""
        values = np.empty((len(points), self.weights.shape[1]))
        for start in range(0, len(points), _CHUNK):
            distances = cdist(points[start : start + _CHUNK], self.landmarks)
            values[start : start + _CHUNK] = CORRELATIONS[self.smoothness](distances) @ self.weights
        return values


def _farthest_points(points: Array, count: int) -> tuple[list[int], np.ndarray]:
    """Choose landmarks by farthest-point sampling. Return them, and the nearest to each point."""
    chosen, nearest = [], np.zeros(len(points), dtype=int)
    gaps = np.full(len(points), np.inf)
    for number in range(count):
        chosen.append(int(gaps.argmax()))
        distances = cdist(points[chosen[-1:]], points, "sqeuclidean")[0]
        closer = distances < gaps
        gaps[closer], nearest[closer] = distances[closer], number
    return chosen, nearest


def expand(points: Array, volumes: Array, smoothness: float, count: int) -> Modes:
    """Return the leading ``count`` modes of the field with Matern's ``smoothness``.

    The domain is given by distinct ``points``, shape (points, dimension), and their quadrature
    weights ``volumes``, shape (points,).
    """
    size = min(len(points), max(_LANDMARKS, _LANDMARKS_PER_MODE * count))
    chosen, nearest = _farthest_points(points, size)
    tie_breakers = np.random.default_rng(0).uniform(-1, 1, (2, size))
    roots = np.sqrt(np.bincount(nearest, volumes) * (1 + _ASYMMETRY * tie_breakers[0]))
    operator = roots[:, None] * CORRELATIONS[smoothness](cdist(*[points[chosen]] * 2)) * roots
    eigenvalues, vectors = linalg.eigh(operator, subset_by_index=[max(size - count, 0), size - 1])
    kept = np.flatnonzero(eigenvalues > _ROUNDING * eigenvalues[-1])[::-1]
    vectors = vectors[:, kept] * np.sign(tie_breakers[1] @ vectors[:, kept])
    weights = np.zeros((size, count))
    weights[:, : len(kept)] = roots[:, None] * vectors / np.sqrt(eigenvalues[kept])
    return Modes(smoothness, points[chosen], weights)
