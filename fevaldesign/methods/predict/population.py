"""Draws of the population from the posterior: its parameters' means, and their scatter."""

from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.methods.field_maps import ParameterPosterior
from fevaldesign.methods.predict.results import Uncertain
from fevaldesign.model_error.decision_rule import DecisionRule
from fevaldesign.model_error.model_terms import ModelTerms
from fevaldesign.model_error.posterior import DRAWS, Posterior
from fevaldesign.model_error.specimens.components import ScatterEstimate, scatter_estimates
from fevaldesign.model_error.terms.parameter_uncertainty import ParameterChange
from fevaldesign.model_error.terms.specimens import SpecimenTerm, deviation_slopes

#: The cut-off of the pseudo-inverse from the pools' errors to the deviations.
_RCOND = 0.1
#: A slope counts as changed by no more than this factor, since it may pass through zero.
_MOST_RATIO = 5.0


class PopulationDraws(NamedTuple):
    """The draws are in the order of `TrueValue.values`."""

    means: dict[str, Array]
    #: Of shape (draws, parameters that scatter).
    sizes: Array
    scatter: dict[str, ScatterEstimate]

    def parameter_posterior(self, names: list[str]) -> ParameterPosterior | None:
        """Return the moments of the means of the parameters ``names``, or None if it is empty."""
        if not names:
            return None
        draws = np.array([self.means[name] for name in names])
        return ParameterPosterior(names, np.atleast_2d(np.cov(draws)), draws.mean(axis=1))


def uncertain(draws: Array, decision: DecisionRule) -> Uncertain:
    """Summarise ``draws``, which may be infinite, at the confidence of ``decision``."""
    median, lower, upper = np.quantile(draws, [0.5, *decision.levels], method="nearest").tolist()
    return Uncertain(median=median, interval=(lower, upper))


def _slope_ratios(
    terms: ModelTerms, posterior: Posterior, term: SpecimenTerm, means: Array
) -> Array:
    """Return the factors on each draw's sizes, of the shape of its ``means``.

    The data show a scatter times the slope of the readings, which was taken at the reference. It
    belongs at the mean of the specimens that were read, and a flaw or a bias moves that.
    """
    population, pools = term.population, posterior.likelihood.data.quantities
    reference = population.among(terms.reference)
    drawn = posterior.conditional.values[term]
    sizes = np.median(term.sizes(drawn), axis=0)
    # The term's own mean comes from the pools' unequal weights, and not from the sample.
    effects = posterior.errors(pools, [term]) - term.mean(drawn, pools)[..., None]
    effects = effects.swapaxes(1, 2).reshape(len(means), -1)
    inverse = np.linalg.pinv(deviation_slopes(population, terms, pools) * sizes, rcond=_RCOND)
    of_sample = population.values(means, np.zeros(len(sizes)), sizes * (effects @ inverse.T))

    def slopes(values: Array) -> Array:
        every = np.tile(terms.values, (len(values), 1))
        every[:, population.indices] = values
        lam, by_value = (each[:, population.indices] for each in terms.lam_at(every))
        by_lam = pools.respond(population.indices[:, None], lam[..., None])[1]
        return np.linalg.norm(by_lam, axis=2) * np.abs(by_value * population.by_deviation(values))

    ratios = slopes(reference[None]) / np.maximum(slopes(of_sample), 1e-300)
    return np.where(population.unknown, ratios.clip(1 / _MOST_RATIO, _MOST_RATIO), 1)


def population_draws(
    terms: ModelTerms, posterior: Posterior, decision: DecisionRule
) -> PopulationDraws:
    """Draw the means of the parameters in ``terms``, and their scatter, from ``posterior``."""
    conditional = posterior.conditional
    lam = np.zeros((conditional.count, DRAWS, len(terms.reference)))
    for change in (term for term in conditional.parametric if isinstance(term, ParameterChange)):
        for draw, latent in enumerate(posterior.latent[..., conditional.places[change]]):
            lam[:, draw, change.indices] = change.lam(conditional.values[change], latent)[0]
    means = {
        name: terms.flawed_parameter(index, lam[..., index].ravel())
        for index, name in enumerate(terms.reference)
    }
    for term in conditional.of_kind(SpecimenTerm):
        population = term.population
        drawn = np.column_stack([means[name] for name in population.names])
        medians = np.median(drawn, axis=0)
        inferred = term.sizes(conditional.values[term]).repeat(DRAWS, axis=0)
        inferred = inferred * _slope_ratios(terms, posterior, term, drawn)
        shown = np.where(population.inferred, inferred, population.stated_sizes(medians))
        sizes = np.where(population.inferred, inferred, population.stated_sizes(drawn))
        scatter = scatter_estimates(population, medians, shown, decision.levels)
        return PopulationDraws(means, sizes, scatter)
    return PopulationDraws(means, np.empty((lam.shape[0] * DRAWS, 0)), {})
