"""The specimens: each has parameters of its own, about the population's means."""

from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error.model_terms import ModelTerms
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.specimens.population import Population
from fevaldesign.model_error.terms.base import Hyperparameters, ProcessTerm
from fevaldesign.model_error.terms.laws import Uniform

#: Before there are data, a scatter that is unknown is lognormal about this share of its
#: largest size, with this standard deviation of its logarithm, in so many draws.
ASSUMED_SCATTER, _ASSUMED_SPREAD, _DRAWS = 0.05, 0.8, 1024


class SpecimenDraws(NamedTuple):
    """Equally likely sizes of the scatter, and what the specimens then add to the data's pools."""

    #: Of shape (draws, parameters that scatter).
    sizes: Array
    #: Of shapes (draws, pools) and (draws, pools, pools).
    means: Array
    covariances: Array

    @classmethod
    def before_data(
        cls, population: Population, terms: ModelTerms, rng: np.random.Generator
    ) -> "SpecimenDraws":
        """Draw the sizes of ``population`` from their priors, at the reference of ``terms``."""
        means = population.among(terms.reference)
        variates = rng.standard_normal((_DRAWS, len(population)))
        largest = np.where(population.lognormal, 1, population.largest_sizes(means))
        assumed = ASSUMED_SCATTER * largest * np.exp(_ASSUMED_SPREAD * variates)
        sizes = np.where(population.unknown, assumed, population.prior_sizes(means, variates))
        return cls(sizes, np.zeros((_DRAWS, 0)), np.zeros((_DRAWS, 0, 0)))


def deviation_slopes(population: Population, terms: ModelTerms, quantities: Quantities) -> Array:
    """Return ``d error / d deviation`` of ``quantities``, as (rows, parameters that scatter)."""
    by_deviation = population.by_deviation(population.among(terms.reference))
    return quantities.slopes[:, population.indices] * by_deviation / terms.units[population.indices]


class SpecimenTerm(ProcessTerm):
    """What the specimens add to the data's pools. A datum outside them is of a new specimen.

    A planned reading has none of it here: a design assigns the specimens, from their `loadings`.
    """

    source, in_truth = "specimens", False

    def __init__(self, population: Population, terms: ModelTerms, draws: SpecimenDraws) -> None:
        self.population, self._terms, self._draws = population, terms, draws
        self.laws = {"draw": Uniform()}

    def _index(self, values: Hyperparameters) -> np.ndarray:
        count = len(self._draws.sizes)
        return np.minimum(count * values["draw"], count - 1).astype(int)

    def sizes(self, values: Hyperparameters) -> Array:
        """Return the sizes of the scatter, of shape (particles, parameters that scatter)."""
        return self._draws.sizes[self._index(values)]

    def loadings(self, values: Hyperparameters, quantities: Quantities) -> Array:
        """Return the errors of a specimen that is one standard deviation off in each parameter.

        The shape is (particles, quantities, parameters that scatter).
        """
        slopes = deviation_slopes(self.population, self._terms, quantities)
        return self.sizes(values)[:, None] * slopes

    def mean(self, values: Hyperparameters, quantities: Quantities) -> Array:
        means, pooled = np.zeros((len(values["draw"]), len(quantities))), quantities.pool >= 0
        means[:, pooled] = self._draws.means[self._index(values)[:, None], quantities.pool[pooled]]
        return means

    def kernel(
        self, values: Hyperparameters, quantities: Quantities, i: np.ndarray, j: np.ndarray
    ) -> Array:
        covariances, pool = np.zeros((len(values["draw"]), len(i))), quantities.pool
        pooled = (pool[i] >= 0) & (pool[j] >= 0)
        draws = self._index(values)[:, None]
        covariances[:, pooled] = self._draws.covariances[draws, pool[i[pooled]], pool[j[pooled]]]
        if (new := (i == j) & (pool[i] < 0) & (quantities.observable[i] >= 0)).any():
            covariances[:, new] = (self.loadings(values, quantities.take(i[new])) ** 2).sum(axis=2)
        return covariances
