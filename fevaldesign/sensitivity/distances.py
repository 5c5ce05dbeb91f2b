"""Distances between symmetric matrices, of shape (..., n, n). A ``norm`` is as in the study."""

import numpy as np

from fevaldesign.columns import Array

#: Above these distances an experiment is called a fair, and then a poor, match.
FAIR, POOR = 0.2, 0.5


def pieces(matrix: Array, norm: str) -> Array:
    """Return the Frobenius norm of ``matrix``, shape (..., 1), or ``-λ_min, λ_max``, (..., 2)."""
    if norm == "frobenius":
        return np.sqrt((matrix**2).sum(axis=(-2, -1)))[..., None]
    return np.linalg.eigvalsh(matrix)[..., [0, -1]] * [-1, 1]


def size(matrix: Array, norm: str) -> Array:
    """Return the spectral or the Frobenius norm of ``matrix``, the largest of its `pieces`."""
    return np.abs(pieces(matrix, norm).max(axis=-1))


def unit_trace(matrix: Array) -> Array:
    """Divide by the trace. A zero matrix stays zero."""
    trace = np.trace(matrix, axis1=-2, axis2=-1)[..., None, None]
    return matrix / np.where(trace > 0, trace, 1)


def sensor_distance(sensor: Array, qoi: Array, norm: str) -> Array:
    """Return the distance between the matrices ``sensor`` and ``qoi``, each over its trace."""
    return size(unit_trace(sensor) - unit_trace(qoi), norm)


def worst_sensor_distance(norm: str) -> float:
    """Return the largest distance that two trace-normalised matrices can have."""
    return 2**0.5 if norm == "frobenius" else 1.0


def eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Return one ``matrix``'s eigenvalues, largest first, and its eigenvectors as rows.

    The largest entry of each eigenvector is positive.
    """
    values, vectors = np.linalg.eigh(matrix)
    vectors = vectors.T[::-1]
    leading = vectors[np.arange(len(vectors)), np.abs(vectors).argmax(axis=1)]
    return np.maximum(values[::-1], 0), vectors * np.sign(leading)[:, None]
