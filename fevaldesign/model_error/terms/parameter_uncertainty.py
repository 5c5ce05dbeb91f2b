"""Parameter uncertainty: a parameter has one true value, described by its stated distribution."""

from abc import abstractmethod

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error.model_terms import ModelTerms
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.terms.base import Effect, Hyperparameters, ParametricTerm


class ParameterChange(ParametricTerm):
    """Some parameters' departures from the reference, the same for all quantities.

    The effect is the sum of the tabulated responses to each.
    """

    source = "parameters"
    #: The places of those parameters among the `ModelTerms`.
    indices: np.ndarray
    #: Each has a standard normal variate, and these are ``root @ latent``.
    _root: Array

    @abstractmethod
    def lam(self, values: Hyperparameters, latent: Array) -> tuple[Array, Array]:
        """Return ``lam`` at ``latent`` and ``d lam / d variate``, each (particles, indices)."""

    def effect(self, values: Hyperparameters, quantities: Quantities) -> Effect:
        def at(latent: Array) -> tuple[Array, Array]:
            lam, by_variate = self.lam(values, latent)
            errors, slopes = quantities.respond(self.indices[:, None], lam[..., None])
            return errors.sum(axis=1), slopes.swapaxes(1, 2) @ (by_variate[..., None] * self._root)

        return at


class ParameterUncertainty(ParameterChange):
    """The parameters that have a distribution. ``start`` is their latent value at the reference."""

    def __init__(self, terms: ModelTerms, start: Array) -> None:
        self._terms, self.start, self.indices = terms, start, terms.parameters.uncertain
        self._root = terms.parameters.root[self.indices]

    def lam(self, values: Hyperparameters, latent: Array) -> tuple[Array, Array]:
        parameters, slopes = self._terms.parameters.values(latent)
        lam, by_value = self._terms.lam_at(parameters)
        return lam[:, self.indices], (by_value * slopes)[:, self.indices]
