"""Farthest-first traversal: points in an order in which any first few are spread over all."""

import itertools
from collections.abc import Iterator

import numpy as np

from fevaldesign.columns import Array


def farthest_first(points: Array, gaps: Array) -> Iterator[tuple[int, float]]:
    """Yield each row's index with its distance from those before it, the farthest first.

    Args:
        points: Of shape (rows, coordinates).
        gaps: Each row's distance from whatever was chosen beforehand.
    """
    for _ in points:
        index = int(gaps.argmax())
        yield index, float(gaps[index])
        gaps = np.minimum(gaps, np.linalg.norm(points - points[index], axis=1))
        gaps[index] = -np.inf


def spread_out(points: Array, count: int, first: int = 0) -> list[int]:
    """Return up to ``count`` distinct rows, each the farthest from those before it."""
    others = farthest_first(points, np.linalg.norm(points - points[first], axis=1))
    distinct = itertools.takewhile(lambda pair: pair[1] > 0, others)
    return [first, *(index for index, _ in itertools.islice(distinct, max(count - 1, 0)))]
