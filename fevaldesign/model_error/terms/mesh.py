"""The mesh's error: a correction to each quantity, and the uncertainty of that correction.

Half of its variance is shared by all quantities, with the sign of each one's correction, as if the
order of convergence were a little off. The other half is each quantity's own, as the error of a
strain at a point is. Neither half has a fitted number.
"""

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error.predicted_qoi import PredictedQoi
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.terms.base import Effect, Hyperparameters, ParametricTerm, ProcessTerm

_SHARED = 0.5


class MeshCorrection(ParametricTerm):
    """The correction, with the shared half of its variance."""

    source = "mesh"
    start = np.zeros(1)

    def effect(self, values: Hyperparameters, quantities: Quantities) -> Effect:
        corrections, signed, _ = quantities.mesh.T
        slopes = np.sqrt(_SHARED) * signed
        return lambda latent: (corrections + latent * slopes, slopes[None, :, None])


class MeshScatter(ProcessTerm):
    """The half of the variance that is independent between different quantities."""

    source = "mesh"

    def __init__(self, qoi: PredictedQoi) -> None:
        self._normalisation = qoi.normalisation

    def kernel(
        self, values: Hyperparameters, quantities: Quantities, i: np.ndarray, j: np.ndarray
    ) -> Array:
        deviations, same = quantities.mesh[:, 2], self._normalisation.are_same(quantities, i, j)
        return ((1 - _SHARED) * deviations[i] * deviations[j] * same)[None]
