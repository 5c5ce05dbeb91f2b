"""The refit: the uncertainty of parameters that are given as bare numbers.

Users often fit such a number to the lab's rows, or to rows like them. The fit absorbs the part of
a flaw that resembles the parameter's own effect, so agreement in that direction proves nothing.
With this term every particle is free to move the number, and none is favoured for that agreement.
"""

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error.predicted_qoi import PredictedQoi
from fevaldesign.model_error.terms.base import Hyperparameters
from fevaldesign.model_error.terms.laws import LogNormal
from fevaldesign.model_error.terms.parameter_uncertainty import ParameterChange


class Refit(ParameterChange):
    """A normal ``lam`` for each parameter that has no distribution, and that the lab feels."""

    def __init__(self, qoi: PredictedQoi) -> None:
        felt = [index for index in qoi.terms.indices("parameter") if qoi.testable[index]]
        self.indices = np.setdiff1d(felt, qoi.terms.parameters.uncertain).astype(int)
        self._sensitivities = qoi.sensitivities[self.indices]
        self.start, self._root = np.zeros(len(self.indices)), np.eye(len(self.indices))
        self.laws = {"size": LogNormal("refit_size", "size_spread")}

    def lam(self, values: Hyperparameters, latent: Array) -> tuple[Array, Array]:
        sizes = values["size"][:, None] / np.maximum(self._sensitivities, 1)
        return sizes * latent, sizes
