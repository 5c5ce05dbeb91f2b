"""Draws of the population from the posterior: its parameters' means, and their scatter."""

from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.methods.predict.results import Uncertain
from fevaldesign.model_error.model_terms import ModelTerms
from fevaldesign.model_error.posterior import DRAWS, Posterior
from fevaldesign.model_error.question import Question
from fevaldesign.model_error.specimens.components import FoundScatter, found_scatter
from fevaldesign.model_error.terms.parameter_doubt import ParameterChange
from fevaldesign.model_error.terms.specimens import SpecimenTerm


class PopulationDraws(NamedTuple):
    """The draws are in the order of `TrueValue.values`."""

    means: dict[str, Array]
    #: Of shape (draws, parameters that scatter).
    sizes: Array
    scatter: dict[str, FoundScatter]


def uncertain(draws: Array, question: Question) -> Uncertain:
    """Summarise draws, some of which may be infinite."""
    median, lower, upper = np.quantile(draws, [0.5, *question.levels], method="nearest").tolist()
    return Uncertain(median=median, interval=(lower, upper))


def population_draws(
    terms: ModelTerms, posterior: Posterior, question: Question
) -> PopulationDraws:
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
        # The data show a scatter relative to the reference, which may not be quite their mean.
        is_scaled = ~terms.shifted[population.indices] & ~population.lognormal & population.unknown
        factors = np.where(is_scaled, medians / terms.units[population.indices], 1)
        inferred = factors * term.sizes(conditional.values[term]).repeat(DRAWS, axis=0)
        shown = np.where(population.inferred, inferred, population.stated_sizes(medians))
        sizes = np.where(population.inferred, inferred, population.stated_sizes(drawn))
        scatter = found_scatter(population, medians, shown, question.levels)
        return PopulationDraws(means, sizes, scatter)
    return PopulationDraws(means, np.empty((lam.shape[0] * DRAWS, 0)), {})
