"""Systematic errors of the readings, which repeats do not average away."""

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.terms.base import Hyperparameters, ProcessTerm
from fevaldesign.model_error.terms.laws import Uniform
from fevaldesign.study import Study
from fevaldesign.study.distributions import centre, spread


class SensorBias(ProcessTerm):
    """One normal error for each observable that has a ``bias_sd``, shared by all its readings."""

    source, in_truth = "bias", False

    def kernel(
        self, values: Hyperparameters, quantities: Quantities, i: np.ndarray, j: np.ndarray
    ) -> Array:
        return (quantities.bias[i] * quantities.bias[j]).sum(axis=1)[None]


def _are_same(settings: Array, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    return np.abs(settings[i] - settings[j]) <= 1e-9 * np.abs(settings[i])  # but for rounding


class SettingError(ProcessTerm):
    """The errors of the settings under ``[tolerances]``, as normal ones that act linearly.

    The study does not say which readings share such an error, so the data weigh three equally
    likely hypotheses for each setting. There is one error for all readings, as of a gauge that is
    off; or one for each nominal value, as of a dial; or one for each value in each scenario, as of
    a rig that is set up anew.
    """

    source, in_truth = "settings", False

    def __init__(self, study: Study) -> None:
        errors = [tolerance.error for tolerance in study.all_tolerances.values()]
        self._means, self._deviations = (np.array(list(map(f, errors))) for f in (centre, spread))
        self.laws = {"sharing": Uniform(shape=(len(errors),))}

    def mean(self, values: Hyperparameters, quantities: Quantities) -> Array:
        return (quantities.by_setting @ self._means)[None]

    def kernel(
        self, values: Hyperparameters, quantities: Quantities, i: np.ndarray, j: np.ndarray
    ) -> Array:
        effects = quantities.by_setting * self._deviations
        of_all = effects[i] * effects[j]
        of_value = of_all * _are_same(quantities.nominal, i, j)
        of_scenario = of_value * _are_same(quantities.controls, i, j).all(axis=1, keepdims=True)
        hypotheses = np.minimum(3 * values["sharing"], 2).astype(int)
        kernels = [of_all, of_value, of_scenario]
        return np.sum([(hypotheses == k) @ kernel.T for k, kernel in enumerate(kernels)], axis=0)
