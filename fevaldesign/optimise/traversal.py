"""Farthest-first traversal: points in an order in which any first few are spread over all."""

import itertools
from collections.abc import Iterator

import numpy as np

from fevaldesign.columns import Array


def farthest_first(points: Array, gaps: Array) -> Iterator[tuple[int, float]]:
    """Yield the index of each of ``points``, with its distance from those yielded before it.

    ``points`` has the shape (rows, coordinates). ``gaps``, of shape (rows,), holds each row's
    distance from whatever was chosen beforehand.
    """
    for _ in points:
        index = int(gaps.argmax())
        yield index, float(gaps[index])
        gaps = np.minimum(gaps, np.linalg.norm(points - points[index], axis=1))
        gaps[index] = -np.inf


def farthest_points(points: Array, count: int, first: int = 0) -> list[int]:
    """Return the indices of up to ``count`` distinct ``points`` of a traversal from ``first``."""
    others = farthest_first(points, np.linalg.norm(points - points[first], axis=1))
    distinct = itertools.takewhile(lambda pair: pair[1] > 0, others)
    return [first, *(index for index, _ in itertools.islice(distinct, max(count - 1, 0)))]
