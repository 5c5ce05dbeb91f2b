"""The alphabetical criteria of a design, and exchanges of experiments that lower them.

A gradient here is that of one reading for the parameters, over the reading's noise, for each of
some parameter samples: an array of shape (..., samples, parameters).
"""

import numpy as np

from fevaldesign.columns import Array

#: Information below this share of an average candidate's counts as none.
FLOOR = 1e-12
_SHORTLIST = 24
_MOST_REFERENCES = 512


def information(gradients: Array) -> Array:
    """Return the Fisher information of experiments along a first axis, for each sample."""
    return gradients.transpose(1, 2, 0) @ gradients.transpose(1, 0, 2)


class Criterion:
    """A function of the parameters' covariance, averaged over parameter samples.

    It works in coordinates in which the candidates' mean information is the identity, so that
    nearly collinear parameters and their units cost no accuracy.

    Args:
        candidates: The gradients of experiments spread over the lab. "G" takes its largest
            variance over these.
        root_precision: Of the prior, for a Bayesian design, or else zeros.
        scales: What "A" and "E" measure each parameter in.
    """

    def __init__(
        self, name: str, candidates: Array, weights: Array, root_precision: Array, scales: Array
    ) -> None:
        self.name, self.weights, self.size = name, weights, len(scales)
        priors = np.broadcast_to(root_precision, (len(weights), self.size, self.size))
        rows = np.hstack([candidates.swapaxes(0, 1) / np.sqrt(len(candidates)), priors])
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        lengths = np.where(lengths > 0, lengths, 1)
        _, values, vectors = np.linalg.svd(rows / lengths, full_matrices=False)
        self._whiten = (vectors / lengths / np.maximum(values, 1e-9)[..., None]).swapaxes(1, 2)
        self._volume = 2 * np.linalg.slogdet(self._whiten)[1]
        self._scaled = self._whiten / scales[:, None]
        self.prior = (priors @ self._whiten).swapaxes(1, 2) @ (priors @ self._whiten)
        whitened = self.whiten(candidates)
        order = np.argsort(-((whitened**2).sum(axis=2) @ weights), kind="stable")
        half = _MOST_REFERENCES // 2  # the most informative, and a spread of the rest
        rest = order[half :: max(1, len(order) // half)]
        self._references = whitened[np.concatenate([order[:half], rest])].swapaxes(0, 1)

    def whiten(self, gradients: Array) -> Array:
        return (gradients.swapaxes(0, 1) @ self._whiten).swapaxes(0, 1)

    @staticmethod
    def _root(matrix: Array) -> tuple[Array, Array]:
        """Return a root of the inverse, and the eigenvalues."""
        values, vectors = np.linalg.eigh(matrix)
        values = np.maximum(values, FLOOR)
        return vectors / np.sqrt(values)[..., None, :], values

    def matrix(self, gradients: Array) -> Array:
        """Return a design's information, with the prior's, in the working coordinates."""
        return self.prior + information(self.whiten(gradients))

    def covariance(self, matrix: Array) -> Array:
        """Return the parameters' covariance, averaged over the samples."""
        root = self._whiten @ self._root(matrix)[0]
        return np.tensordot(self.weights, root @ root.swapaxes(1, 2), axes=1)

    def variances(self, matrix: Array, gradients: Array) -> Array:
        """Return the variance of the fitted model at some experiments, over that of the noise."""
        scores = self.whiten(gradients).swapaxes(0, 1) @ self._root(matrix)[0]
        return self.weights @ (scores**2).sum(axis=2)

    def pieces(self, matrix: Array, name: str | None = None) -> Array:
        """Return smooth numbers whose largest is the criterion, for a matrix or a stack of them."""
        name, (root, values) = name or self.name, self._root(matrix)
        if name == "D":
            logarithm = (self._volume - np.log(values).sum(axis=-1)) @ self.weights
            return np.exp(logarithm / self.size)[..., None]
        if name == "A":
            found = ((self._scaled @ root) ** 2).sum(axis=(-2, -1))[..., None]
        elif name == "E":
            found = np.linalg.svd(self._scaled @ root, compute_uv=False) ** 2
        else:
            found = ((self._references @ root) ** 2).sum(axis=-1)
        if len(self.weights) == 1:
            return found[..., 0, :]
        return (found.max(axis=-1) @ self.weights)[..., None]

    def value(self, gradients: Array) -> float:
        return float(self.pieces(self.matrix(gradients)).max())

    def _gains(self, matrix: Array, pool: Array) -> tuple[Array, Array]:
        """Return how much each candidate would lower "D" and "A", by a rank-one update."""
        root = self._root(matrix)[0]
        scores = pool.swapaxes(0, 1) @ root
        leverage = (scores**2).sum(axis=2)
        moves = ((scores @ (self._scaled @ root).swapaxes(1, 2)) ** 2).sum(axis=2)
        return self.weights @ np.log1p(leverage), self.weights @ (moves / (1 + leverage))

    def fill(self, pool: Array, chosen: list[int], count: int) -> list[int]:
        """Add candidates from a whitened pool, each the best for "D", up to a count."""
        chosen = list(chosen)
        while len(chosen) < count:
            matrix = self.prior + information(pool[chosen])
            chosen.append(int(self._gains(matrix, pool)[0].argmax()))
        return chosen

    def exchange(
        self, pool: Array, chosen: list[int], rng: np.random.Generator, name: str | None = None
    ) -> list[int]:
        """Swap one experiment at a time for a better one of a whitened pool, while that helps."""
        chosen, failed = list(chosen), set[int]()
        for _ in range(20 + 3 * len(chosen)):
            leaving = next((index for index in chosen if index not in failed), None)
            if leaving is None:
                break
            chosen.remove(leaving)
            rest = self.prior + information(pool[chosen])
            shortlist = [np.array([leaving, *sorted(set(chosen))])]
            shortlist += [rng.integers(len(pool), size=_SHORTLIST)]
            shortlist += [
                np.argsort(-g, kind="stable")[:_SHORTLIST] for g in self._gains(rest, pool)
            ]
            tried = np.concatenate(shortlist)
            added = pool[tried][..., None] * pool[tried][..., None, :]
            values = self.pieces(rest + added, name).max(axis=-1)
            better = values.min() < values[0] * (1 - 1e-9)
            chosen.append(int(tried[values.argmin()]) if better else leaving)
            failed = set() if better else failed | {leaving}
        return chosen
