"""The alphabetical optimality criteria: D, A, E and G.

``C`` is the covariance of the ``p`` parameters, ``S`` the diagonal matrix of their scales, and a
mean is over the parameter samples.
"""

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.methods.design_calibration.coordinates import WhitenedCoordinates, invert
from fevaldesign.methods.design_calibration.criteria.base import Criterion

#: About how many candidates stand for the lab in G. Every trial design is tested on all of them.
_REFERENCES = 512


class DCriterion(Criterion):
    """``exp(mean(log det C) / p)``."""

    description = "the determinant of the parameters' covariance"
    exact_gain = "log_determinant"

    def __init__(self, coordinates: WhitenedCoordinates) -> None:
        super().__init__(coordinates)
        # log det C = 2 log |det W| - log det M
        self._log_volume = 2 * np.linalg.slogdet(coordinates.whitening)[1]

    def pieces(self, information: Array) -> Array:
        log_determinants = self._log_volume - np.log(invert(information).eigenvalues).sum(axis=-1)
        mean = log_determinants @ self.coordinates.weights
        return np.exp(mean / self.coordinates.size)[..., None]


class ACriterion(Criterion):
    """``mean(trace(S^-1 C S^-1))``."""

    description = "the sum of the parameters' variances"
    exact_gain = "trace"
    depends_on_units = True

    def pieces(self, information: Array) -> Array:
        root = self.coordinates.scaled_whitening @ invert(information).root
        return self.averaged((root**2).sum(axis=(-2, -1))[..., None])


class ECriterion(Criterion):
    """``mean(largest eigenvalue of S^-1 C S^-1)``."""

    description = "the largest eigenvalue of the parameters' covariance"
    depends_on_units = True

    def pieces(self, information: Array) -> Array:
        root = self.coordinates.scaled_whitening @ invert(information).root
        return self.averaged(np.linalg.svd(root, compute_uv=False) ** 2)


class GCriterion(Criterion):
    """``mean(max g^T C g)``, over the gradients ``g`` of experiments spread over the lab."""

    description = "the fitted model's largest variance over the lab"

    def __init__(self, coordinates: WhitenedCoordinates) -> None:
        super().__init__(coordinates)
        candidates = coordinates.candidates
        order = np.argsort(-((candidates**2).sum(axis=2) @ coordinates.weights), kind="stable")
        half = _REFERENCES // 2
        most_informative = order[:half]
        spread_of_the_rest = order[half :: max(1, len(order) // half)]
        references = np.concatenate([most_informative, spread_of_the_rest])
        self._references = candidates[references].swapaxes(0, 1)

    def pieces(self, information: Array) -> Array:
        projected = self._references @ invert(information).root
        return self.averaged((projected**2).sum(axis=-1))
