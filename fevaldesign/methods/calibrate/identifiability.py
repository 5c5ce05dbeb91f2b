"""What a Jacobian says of the parameters: their covariance, and what it leaves undetermined."""

from collections.abc import Sequence

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.methods.calibrate.priors import Prior

#: Singular values below this share of the largest are within the error of the gradients.
_SINGULAR = 1e-7
#: Below this share, parameters have nearly the same effect on the readings.
_COLLINEAR = 0.02
#: A column shorter than this is zero, since its square is near underflow.
_SHORTEST_COLUMN = 1e-150
#: A parameter with a smaller part in a null direction is there only by the gradients' error.
_LEAST_PART = 1e-4
#: A weak direction leaves out parameters below this share of its largest, to be readable.
_LEAST_NAMED = 0.03
#: An error this many times both the estimate and the prior's spread says nothing of a parameter.
_USELESS_ERROR = 3


class Information:
    """The Fisher information ``J.T @ J`` of a ``jacobian`` of shape (rows, parameters).

    It is held as the SVD of ``J`` with unit columns, so that units play no part.
    """

    def __init__(self, jacobian: Array) -> None:
        size = jacobian.shape[1]
        lengths = np.linalg.norm(jacobian, axis=0)
        self._lengths = np.where(lengths > _SHORTEST_COLUMN, lengths, 1.0)
        padded = np.vstack([jacobian / self._lengths, np.zeros((size, size))])
        _, self._values, self._vectors = np.linalg.svd(padded, full_matrices=False)
        self._null = self._values <= _SINGULAR * max(self._values.max(initial=0), 1)
        #: Of shape (parameters, rank). ``root @ root.T`` is the covariance where it is determined.
        self.root = (self._vectors / self._lengths)[~self._null].T / self._values[~self._null]
        #: Which parameters change along a direction that is not determined.
        self.undetermined = np.linalg.norm(self._vectors[self._null], axis=0) > _LEAST_PART

    def null(self) -> list[Array]:
        """Return the directions that change no reading, each in as few parameters as it can be."""
        basis = self._vectors[self._null].copy()
        for index, vector in enumerate(basis):  # Gauss-Jordan elimination
            pivot = np.abs(vector).argmax()
            vector /= vector[pivot]
            others = np.arange(len(basis)) != index
            basis[others] -= np.outer(basis[others, pivot], vector)
        return list(np.where(np.abs(basis) > _LEAST_PART, basis, 0) / self._lengths)

    def weak(self, estimate: Array, prior: Prior) -> list[Array]:
        """Return `null`, and directions whose errors dwarf ``estimate`` or the ``prior``."""
        directions = self.null()
        for index in np.flatnonzero(~self._null).tolist():
            vector = self._vectors[index]
            errors = np.abs(vector) / self._lengths / self._values[index]
            collinear = self._values[index] < _COLLINEAR * self._values[0]
            # One parameter that is truly near zero, as in a polynomial, is no defect.
            vague = collinear and (errors > np.abs(estimate)).sum() > 1
            if vague or (errors > _USELESS_ERROR * np.maximum(np.abs(estimate), prior.sd)).any():
                is_named = np.abs(vector) > _LEAST_NAMED * np.abs(vector).max()
                directions.append(np.where(is_named, vector, 0) / self._lengths)
        return directions


def spell(direction: Array, names: Sequence[str], values: Array) -> str:
    """Say that ``direction`` changes no reading, for parameters ``names`` at ``values``."""
    moving = np.flatnonzero(direction).tolist()
    involved = [names[index] for index in moving]
    if len(moving) == 1:
        return f"'{involved[0]}' has little or no effect on the readings"
    steps, unit = direction[moving], ""
    if (np.abs(values[moving]) > 0).all():
        steps, unit = steps / np.abs(values[moving]), "%"
    steps = steps / np.abs(steps).max() * np.sign(steps[0])
    changes = " and ".join(f"{n} by {s:+.3g}{unit}" for n, s in zip(involved, steps, strict=True))
    return (
        f"{', '.join(involved[:-1])} and {involved[-1]} act only in combination, as changing "
        f"{changes} together has little or no effect on the readings"
    )
