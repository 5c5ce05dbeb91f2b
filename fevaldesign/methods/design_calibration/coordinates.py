"""The Fisher information of a design, in coordinates where it is well conditioned.

A gradient here is that of one reading for the parameters, over the reading's noise, for each of
some parameter samples. An array of them has the shape (experiments, samples, parameters).
"""

from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array

#: Information below this share of an average candidate's counts as none.
FLOOR = 1e-12
#: Keeps the coordinates finite at a sample where no candidate informs some direction.
_LEAST_SINGULAR_VALUE = 1e-9


class Inverse(NamedTuple):
    """An information matrix ``M``, or a stack of them, with no eigenvalue below `FLOOR`."""

    root: Array  #: ``root @ root.T`` is the inverse of ``M``
    eigenvalues: Array  #: of ``M``


def invert(matrix: Array) -> Inverse:
    """Return the inverse of an information ``matrix``, of shape (..., parameters, parameters)."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    eigenvalues = np.maximum(eigenvalues, FLOOR)
    return Inverse(vectors / np.sqrt(eigenvalues)[..., None, :], eigenvalues)


class WhitenedCoordinates:
    """Whitened coordinates, in which collinear parameters and their units cost no accuracy.

    At each sample, ``W`` makes the candidates' mean information, with what is known, the identity.
    A design with the gradients ``g_i`` then has the information and the covariance::

        M = W^T (R^T R + sum_i g_i g_i^T) W,        C = W M^-1 W^T

    Args:
        candidates: The gradients of experiments spread over the lab.
        weights: Of the parameter samples.
        known: ``R``, of shape (rows, parameters) or (samples, rows, parameters). It holds the prior
            of a Bayesian design, and the experiments that are done.
        scales: What each parameter is measured in, by a criterion that depends on units.
    """

    def __init__(self, candidates: Array, weights: Array, known: Array, scales: Array) -> None:
        self.weights = weights
        #: The number of parameters.
        self.size = len(scales)
        known = np.broadcast_to(known, (len(weights), *known.shape[-2:]))
        rows = np.hstack([candidates.swapaxes(0, 1) / np.sqrt(len(candidates)), known])
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        lengths = np.where(lengths > 0, lengths, 1)
        _, singular_values, vectors = np.linalg.svd(rows / lengths, full_matrices=False)
        singular_values = np.maximum(singular_values, _LEAST_SINGULAR_VALUE)
        #: ``W``, for each sample.
        self.whitening = (vectors / lengths / singular_values[..., None]).swapaxes(1, 2)
        #: ``S^-1 W``, where ``S`` is the diagonal matrix of the scales.
        self.scaled_whitening = self.whitening / scales[:, None]
        self._known = (known @ self.whitening).swapaxes(1, 2) @ (known @ self.whitening)
        #: The candidates' gradients, whitened.
        self.candidates = self.whiten(candidates)

    def whiten(self, gradients: Array) -> Array:
        """Return ``W^T g`` for each of ``gradients``, in their shape."""
        return (gradients.swapaxes(0, 1) @ self.whitening).swapaxes(0, 1)

    def information_of_whitened(self, whitened: Array) -> Array:
        """Return ``M`` at each sample, for a design's whitened gradients."""
        return self._known + whitened.transpose(1, 2, 0) @ whitened.transpose(1, 0, 2)

    def information(self, gradients: Array) -> Array:
        """Return ``M`` for a design's ``gradients``, of shape (samples, parameters, parameters)."""
        return self.information_of_whitened(self.whiten(gradients))

    def covariance(self, information: Array) -> Array:
        """Return ``C`` for the ``information`` ``M``, averaged over the samples."""
        root = self.whitening @ invert(information).root
        return np.tensordot(self.weights, root @ root.swapaxes(1, 2), axes=1)

    def variances(self, information: Array, gradients: Array) -> Array:
        """Return the mean ``g^T C g`` of each of ``gradients``, given ``information``."""
        projected = self.whiten(gradients).swapaxes(0, 1) @ invert(information).root
        return self.weights @ (projected**2).sum(axis=2)
