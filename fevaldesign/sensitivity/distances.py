"""Distances between symmetric matrices. Every function takes stacks of them too."""

import numpy as np

from fevaldesign.columns import Array

#: Above these distances an experiment is called a fair, and then a poor, match.
FAIR, POOR = 0.2, 0.5


def pieces(matrix: Array, norm: str) -> Array:
    """Return, along a last axis, numbers whose largest is the norm, and which are smoother."""
    if norm == "frobenius":
        return np.sqrt((matrix**2).sum(axis=(-2, -1)))[..., None]
    return np.linalg.eigvalsh(matrix)[..., [0, -1]] * [-1, 1]


def size(matrix: Array, norm: str) -> Array:
    """Return the spectral or the Frobenius norm."""
    return np.abs(pieces(matrix, norm).max(axis=-1))


def unit_trace(matrix: Array) -> Array:
    """Divide by the trace. A zero matrix stays zero."""
    trace = np.trace(matrix, axis1=-2, axis2=-1)[..., None, None]
    return matrix / np.where(trace > 0, trace, 1)


def sensor_distance(sensor: Array, qoi: Array, norm: str) -> Array:
    """Return the distance between trace-normalised matrices."""
    return size(unit_trace(sensor) - unit_trace(qoi), norm)


def worst_sensor_distance(norm: str) -> float:
    """Return the largest distance that two trace-normalised matrices can have."""
    return 2**0.5 if norm == "frobenius" else 1.0


def eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Return eigenvalues, largest first, and eigenvectors as rows, their largest entry positive."""
    values, vectors = np.linalg.eigh(matrix)
    vectors = vectors.T[::-1]
    leading = vectors[np.arange(len(vectors)), np.abs(vectors).argmax(axis=1)]
    return np.maximum(values[::-1], 0), vectors * np.sign(leading)[:, None]
