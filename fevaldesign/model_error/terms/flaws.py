"""Flaws: factors on one term of the model, which vary from quantity to quantity.

A neglected effect's relative size is a dimensionless group, and so a power law ``g``. A flaw is

    lam = size (offset z_0 + g (z_1 + roughness sum_k z_k f_k)),

where the ``z`` are the latent variables, ``g`` is 1 where the QoI feels it, and the smooth ``f``
let the law depart from a power. Or else the flaw is the constant ``size z_0``, as for a wrong
coefficient. The error that ``lam`` causes comes from the tabulated responses.
"""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error.articles import has_suspects
from fevaldesign.model_error.predicted_qoi import PredictedQoi
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.terms.base import Effect, Hyperparameters, ParametricTerm
from fevaldesign.model_error.terms.laws import Bernoulli, Law, LogNormal, Normal, Uniform

#: No flaw is more than this many times what the QoI feels, which keeps matrices well conditioned.
_MOST_GROWTH = 400.0
#: The QoI's highest state is the highest at which it has this share of its largest weight.
_FELT = 0.01
#: The quantiles of a state's origin, as a share of its range. It is mostly the lowest state or a
#: little below, but may lie inside, as for a stress of either sign, or at the top.
_ORIGINS = ([0, 0.3, 0.5, 0.9, 0.96, 1], [-0.5, -0.02, 0, 0, 1, 1])
#: How fast a flaw departs from its power law, in radians for a factor of e.
_FREQUENCY = 0.6
#: The latent variables that every flaw has: the offset, the growth and two departures.
_SHARED = 4


class Flaw(ParametricTerm):
    """What the two kinds of flaw share. A ``chance`` is that of its being there at all."""

    def __init__(self, qoi: PredictedQoi, chance: str, own: dict[str, Law]) -> None:
        """Add the laws of every flaw's hyperparameters to those of its ``own`` kind."""
        self._qoi = qoi
        self.laws = own | {
            "present": Bernoulli(chance),
            "is_constant": Bernoulli("constant_chance"),
            "size": LogNormal("flaw_size", "size_spread"),
            "offset": LogNormal("offset_size", "size_spread"),
            "roughness": LogNormal("roughness", "shape_spread"),
        }

    @abstractmethod
    def model_term(self, values: Hyperparameters) -> np.ndarray:
        """Return each particle's flawed term, by its index among the `ModelTerms`."""

    @abstractmethod
    def basis(self, values: Hyperparameters, quantities: Quantities) -> Array:
        """Return ``B`` of ``lam = B z``, in the shape (particles, quantities, latent variables)."""

    def _basis(self, values: Hyperparameters, growth: Array, logs: Array, *more: Array) -> Array:
        """Return `basis` from ``g``, the logarithm of its power law, and any further ``f``."""
        size = values["present"] * values["size"] / self._qoi.sensitivities[self.model_term(values)]
        phases = (_FREQUENCY * logs[..., None]).astype(np.float32)  # whose sine is much faster
        departures = np.concatenate([np.sin(phases), 1 - np.cos(phases), *more], axis=2)
        basis = np.empty((*growth.shape, 2 + departures.shape[2]))
        basis[..., 0], basis[..., 1] = values["offset"][:, None], growth
        basis[..., 2:] = (values["roughness"][:, None] * growth)[..., None] * departures
        basis[values["is_constant"] > 0] = np.eye(basis.shape[2])[0]
        return size[:, None, None] * basis

    def effect(self, values: Hyperparameters, quantities: Quantities) -> Effect:
        basis, term = self.basis(values, quantities), self.model_term(values)[:, None]

        def at(latent: Array) -> tuple[Array, Array]:
            errors, slopes = quantities.respond(term, (basis @ latent[..., None])[..., 0])
            return errors, slopes[..., None] * basis

        return at


class SuspectFlaw(Flaw):
    """A flaw in one suspect. Its growth is a power of the state, or the part above a threshold."""

    def __init__(self, qoi: PredictedQoi, suspect: int) -> None:
        own = {
            "exponent": Normal("state_exponent", "state_spread"),
            "origin": Uniform(),
            "has_threshold": Bernoulli("threshold_chance"),
            "threshold": Uniform(),
        }
        super().__init__(qoi, "suspect_chance", own)
        self.suspect, self.index = suspect, qoi.terms.indices("suspect")[suspect]
        self.grid, self.start = qoi.quantities.grid[suspect], np.zeros(_SHARED)

    def model_term(self, values: Hyperparameters) -> np.ndarray:
        return np.full(len(values["size"]), self.index)

    def over_states(self, values: Hyperparameters, states: Array) -> Array:
        """Return `basis` at each of ``states`` alone, of shape (particles, states, latent)."""
        weights = np.abs(self._qoi.quantities.density[0, self.suspect])
        weights = weights if weights.any() else np.ones(len(weights))
        origins, felt = np.interp(values["origin"], *_ORIGINS), np.flatnonzero(weights)
        logs = self._qoi.frame.state_logs(self.suspect, np.append(self.grid[felt], states), origins)
        logs *= values["exponent"][:, None]
        weights = weights[felt] / weights.sum()
        logs -= logs[:, np.flatnonzero(weights >= _FELT * weights.max())].max(1, keepdims=True)
        threshold = 0.9 * values["has_threshold"] * values["threshold"]
        growth = np.maximum(np.exp(np.minimum(logs, np.log(_MOST_GROWTH))) - threshold[:, None], 0)
        of_qoi = growth[:, : len(felt)] @ weights
        growth = np.minimum(growth[:, len(felt) :] / of_qoi[:, None], _MOST_GROWTH)
        # Below a threshold the term is right, so such a flaw has no constant part.
        offset = values["offset"] * (1 - values["has_threshold"])
        return self._basis({**values, "offset": offset}, growth, logs[:, len(felt) :])

    def basis(self, values: Hyperparameters, quantities: Quantities) -> Array:
        return quantities.density[:, self.suspect] @ self.over_states(values, self.grid)


class ParameterFlaw(Flaw):
    """A flaw in the output, or in one parameter.

    Each has an equal chance, but keeps only the share of it by which the lab can test it. Data that
    show no flaw would otherwise move all probability onto the parameters that they cannot see,
    against their stated distributions.

    Its growth is a product of powers: of the controls or their exponentials, of the QoI's signal,
    and of how unlike the QoI a sensor is.

    It acts on some ``articles``, given by index. Each has latent variables of its own, since the
    controls of one say nothing of another's. Only a parameter's constant error is common to all.
    """

    def __init__(self, qoi: PredictedQoi, articles: Sequence[int]) -> None:
        self._articles, self._columns = articles, qoi.frame.columns_of(articles)
        controls = len(self._columns)
        own = {
            "term": Uniform(),
            "axis": Uniform(),
            "exponents": Law(shape=(controls,)),
            "steepness": LogNormal("steepness", "shape_spread"),
            "signal": Normal("signal_exponent", "signal_spread"),
            "sensor": Normal("sensor_exponent", "sensor_spread"),
        }
        is_beside = has_suspects(qoi.study, qoi.frame.articles[articles[0]])
        super().__init__(qoi, "beside_suspect_chance" if is_beside else "flaw_chance", own)
        odds = qoi.testable * [term.kind != "suspect" for term in qoi.terms.all]
        self._cumulative = odds.cumsum() / np.count_nonzero(odds)
        self.start = np.zeros(_SHARED * len(articles) + controls + qoi.quantities.sensor.shape[1])

    def model_term(self, values: Hyperparameters) -> np.ndarray:
        return np.searchsorted(self._cumulative[:-1], values["term"], side="right")

    def basis(self, values: Hyperparameters, quantities: Quantities) -> Array:
        frame = self._qoi.frame
        # A control that spans less than a factor of e has its origin elsewhere than at zero.
        x = frame.coordinates(quantities.controls) * np.maximum(frame.log_spans, 1)
        x = x[..., self._columns][frame.axes(values["axis"])]
        logs = values["steepness"][:, None] * (x @ values["exponents"][..., None])[..., 0]
        logs += np.outer(np.maximum(values["signal"], 0), quantities.signal)
        logs += np.outer(values["sensor"], quantities.mismatch)
        growth = np.exp(np.minimum(logs, np.log(_MOST_GROWTH)))
        sensor = np.broadcast_to(quantities.sensor, (len(logs), *quantities.sensor.shape))
        is_flawed = values["term"] <= self._cumulative[-1]
        basis = self._basis(values, growth, logs, _FREQUENCY * x, sensor)
        basis *= np.outer(is_flawed, np.isin(quantities.article, self._articles))[..., None]
        is_own = np.ones((len(basis), 1, _SHARED), bool)
        is_own[:, 0, 0] = self.model_term(values) == len(self._qoi.terms) - 1
        blocks = [basis]
        for article in self._articles[1:]:
            on_article = is_own & (quantities.article == article)[:, None]
            blocks.append(basis[..., :_SHARED] * on_article)
            basis[..., :_SHARED] -= blocks[-1]
        return np.concatenate(blocks, axis=2) if len(blocks) > 1 else basis
