"""The discrepancy: an error of the output that knows no physics, smooth or erratic.

The smooth part is Kennedy and O'Hagan's, with a size that may grow towards the prediction:

    size exp(growth u) f(x),

where ``u`` runs along the way from the tested ranges to the prediction, and ``f`` is a Matern 3/2
process of unit variance over the controls and the sensors.
"""

from collections.abc import Sequence

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error.articles import has_suspects
from fevaldesign.model_error.predicted_qoi import PredictedQoi
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.terms.base import Hyperparameters, ProcessTerm
from fevaldesign.model_error.terms.laws import Bernoulli, LogNormal, Normal, Uniform

#: Across the way to the prediction, and between sensors, the length is this many times as long.
_ACROSS = 2.0
#: The size is nowhere more than this many times that midway to the prediction.
_MOST_GROWTH = 100.0


class Discrepancy(ProcessTerm):
    """The smooth discrepancy of some ``articles``, by index. It is independent between them."""

    def __init__(self, qoi: PredictedQoi, articles: Sequence[int]) -> None:
        self._frame, self._articles = qoi.frame, articles
        self._columns = qoi.frame.columns_of(articles)
        is_beside = has_suspects(qoi.study, qoi.frame.articles[articles[0]])
        chance = "beside_suspect_chance" if is_beside else "discrepancy_chance"
        self.laws = {
            "present": Bernoulli(chance),
            "size": LogNormal("discrepancy_size", "size_spread"),
            "growth": Normal("growth", "growth_spread"),
            "sensor": Normal("sensor_exponent", "sensor_spread"),
            "axis": Uniform(),
            "lengths": LogNormal("length", "shape_spread", shape=(1 + len(self._columns),)),
        }

    def kernel(
        self, values: Hyperparameters, quantities: Quantities, i: np.ndarray, j: np.ndarray
    ) -> Array:
        x = self._frame.coordinates(quantities.controls)[..., self._columns]
        gaps, article = -self._frame.nearest_tested[:, self._columns], quantities.article
        between_sensors = ((quantities.sensor[i] - quantities.sensor[j]) ** 2).sum(axis=1)
        axes = self._frame.axes(values["axis"])
        covariances = np.zeros((len(axes), len(i)))
        for axis, gap in enumerate(gaps):
            own = np.flatnonzero((axes == axis) & (values["present"] > 0))
            direction = gap / (np.linalg.norm(gap) or 1.0)
            logs = np.outer(values["growth"][own], (x[axis] + gap / 2) @ direction)
            logs += np.outer(values["sensor"][own], quantities.mismatch)
            sizes = values["size"][own, None] * np.exp(np.minimum(logs, np.log(_MOST_GROWTH)))
            lengths = values["lengths"][own] * _ACROSS ** (1 - np.append(direction, 0) ** 2)
            squares = np.column_stack([(x[axis, i] - x[axis, j]) ** 2, between_sensors])
            r = np.sqrt(3 / lengths**2 @ squares.T)
            covariances[own] = sizes[:, i] * sizes[:, j] * (1 + r) * np.exp(-r)
        return covariances * ((article[i] == article[j]) & np.isin(article[i], self._articles))


class Nugget(ProcessTerm):
    """An error that is the same for repeats, and independent between different quantities.

    Data that nothing smooth explains then give a wide interval, and not a wrong one.
    """

    def __init__(self, qoi: PredictedQoi) -> None:
        self._normalisation = qoi.normalisation
        self.laws = {
            "present": Bernoulli("nugget_chance"),
            "size": LogNormal("nugget_size", "size_spread"),
        }

    def kernel(
        self, values: Hyperparameters, quantities: Quantities, i: np.ndarray, j: np.ndarray
    ) -> Array:
        same = self._normalisation.are_same(quantities, i, j)
        return np.outer(values["present"] * values["size"] ** 2, same)
