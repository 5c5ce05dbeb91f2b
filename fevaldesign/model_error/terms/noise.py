"""The noise of the readings."""

from collections.abc import Sequence

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error.noise_levels import NoiseLevel, NoiseSd
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.terms.base import Hyperparameters, ProcessTerm
from fevaldesign.model_error.terms.laws import Law

#: No error counts as known better than this, since the model is itself solved only so well.
_NOISE_FLOOR = 1e-4


class NoiseTerm(ProcessTerm):
    """Normal noise, with one of ``levels`` for each observable in the data.

    Where a noise drifts, ``correlations`` is `Pools.correlations`.
    """

    source, in_truth, averages_out = "noise", False, True

    def __init__(self, levels: Sequence[NoiseLevel], correlations: Array | None = None) -> None:
        self._levels, self._correlations = levels, correlations
        self.laws = {"variates": Law(shape=(len(levels), 2))}

    def levels(self, values: Hyperparameters) -> list[NoiseSd]:
        return [level.at(values["variates"][:, i]) for i, level in enumerate(self._levels)]

    def kernel(
        self, values: Hyperparameters, quantities: Quantities, i: np.ndarray, j: np.ndarray
    ) -> Array:
        known, per_absolute, per_relative = quantities.noise.T
        variances = np.tile(known, (len(values["variates"]), 1))
        for index, (absolute, relative) in enumerate(self.levels(values)):
            own = quantities.observable == index
            variances[:, own] += np.outer(absolute**2, per_absolute[own])
            variances[:, own] += np.outer(relative**2, per_relative[own])
        same = i == j
        covariances = np.zeros((len(variances), len(i)))
        covariances[:, same] = variances[:, i[same]]
        if self._correlations is not None:
            pooled = (quantities.pool[i] >= 0) & (quantities.pool[j] >= 0)
            a, b = i[pooled], j[pooled]
            drifts = np.array([NoiseLevel.drift(v) for v in values["variates"].swapaxes(0, 1)]).T
            drift = drifts[:, quantities.observable[a]]
            relative = self._correlations[drift, quantities.pool[a], quantities.pool[b]]
            covariances[:, pooled] = relative * np.sqrt(variances[:, a] * variances[:, b])
        covariances[:, same] += _NOISE_FLOOR**2 * quantities.noise[i[same]].any(axis=1)
        return covariances
