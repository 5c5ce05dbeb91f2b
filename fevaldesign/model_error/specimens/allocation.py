"""Which specimen each planned reading is taken of, and what that does to a design.

The readings go through the specimens in turn: reading ``k`` is of specimen ``k mod n``. With as
many specimens as repeats, each sees every experiment, and its own deviation cancels between them.
With as many as readings, each is read once, and the population is known best.
"""

import itertools
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from fevaldesign.columns import Array


def assignment(repeats: Sequence[int], specimens: int, articles: np.ndarray | None = None) -> Array:
    """Return how often each experiment reads each specimen, of shape (experiments, specimens).

    ``repeats`` has each experiment's readings. Each of the experiments' ``articles`` has so many
    ``specimens`` of its own. By default, all are of one article.
    """
    blocks, articles = [], np.zeros(len(repeats)) if articles is None else articles
    for article in dict.fromkeys(articles.tolist()):
        before = np.cumsum([0, *repeats * (articles == article)])[:, None] - np.arange(specimens)
        blocks.append(np.diff(np.ceil(before / specimens), axis=0))
    return np.hstack(blocks)


def free_labels(taken: Collection[str]) -> Iterator[str]:
    """Yield the labels for new specimens, bar those that are ``taken``."""
    return (label for n in itertools.count(1) if (label := f"S{n}") not in taken)


def labels_of(
    repeats: Sequence[int],
    specimens: int,
    taken: Collection[str] = (),
    articles: np.ndarray | None = None,
) -> list[tuple[str, ...]]:
    """Return the specimens' labels for each experiment of an `assignment`. None is ``taken``."""
    free, articles = free_labels(taken), np.zeros(len(repeats)) if articles is None else articles
    in_turn = {
        article: itertools.cycle(list(itertools.islice(free, specimens)))
        for article in dict.fromkeys(articles.tolist())
    }
    pairs = zip(articles.tolist(), repeats, strict=True)
    return [tuple(itertools.islice(in_turn[article], count)) for article, count in pairs]


def overlaps(counts: Array) -> Array:
    """Return the covariance of the experiments' means of a standard normal deviation.

    ``counts`` is an `assignment`, and the shape is (experiments, experiments).
    """
    shares = counts / counts.sum(axis=1, keepdims=True)
    return shares @ shares.T


def information_on_scatter(counts: Array, chosen: Array, candidates: Array, of_qoi: Array) -> Array:
    """Return the Fisher information on the logarithm of the QoI's scatter.

    A specimen adds twice the square of its reliability: the share of the variance of its QoI that
    its readings explain. The best one is spent on the mean.

    Args:
        counts: The `assignment` of the chosen experiments, and last that of one candidate.
        chosen, candidates: Their loadings over the noise of one reading, each of the shape
            (particles, experiments, parameters).
        of_qoi: The QoI's loadings, of shape (particles, parameters).

    Returns:
        That of the chosen with each candidate, of shape (particles, candidates).
    """
    patterns, alike = np.unique(counts.T, axis=0, return_counts=True)
    unit = of_qoi / np.maximum(np.linalg.norm(of_qoi, axis=1, keepdims=True), 1e-300)
    squares = np.empty((len(patterns), *candidates.shape[:2]))
    for index, (*repeats, added) in enumerate(patterns):
        covariance = np.linalg.inv(np.eye(unit.shape[1]) + chosen.swapaxes(1, 2) * repeats @ chosen)
        through = candidates @ covariance
        gained = added * (through @ unit[..., None])[..., 0] ** 2
        gained /= 1 + added * (through * candidates).sum(axis=2)
        squares[index] = (1 - (unit[:, None] @ covariance @ unit[..., None])[:, 0] + gained) ** 2
    return 2 * (np.tensordot(alike, squares, 1) - squares.max(axis=0))
