"""The posterior of the variance components: the scatter that is inferred, and the unstated noise.

An unknown size ``s`` has Jeffreys' prior for the one-way random-effects model, which is
``s / (s^2 + t^2)``, where ``t`` is the standard error of one specimen's deviation. Far
above the noise that is ``1 / s``, which gives the classical tolerance limits. Within the noise it
does not favour zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from fevaldesign.columns import Array
from fevaldesign.model_error import smc
from fevaldesign.model_error.noise_levels import NoiseLevel
from fevaldesign.model_error.specimens.mixed_model import MixedModel, VarianceComponents
from fevaldesign.model_error.specimens.population import Population
from fevaldesign.records import Record
from fevaldesign.study import Study
from fevaldesign.study.names import refuse

#: The equally likely draws of components that are not all stated. Each costs in proportion to the
#: specimens, so there are fewer where that product would pass the second, down to the third.
_DRAWS, _MOST_WORK, _FEWEST_DRAWS = 4096, 400_000, 512
#: The draws that are enough for their `typical` value.
_ROUGH_DRAWS = 256
#: A specimen's readings feel a parameter if they fix it to within this many times its largest size.
_FELT = 10.0


@dataclass(frozen=True, kw_only=True, eq=False)
class ScatterEstimate(Record):
    """The standard deviation of one parameter between specimens."""

    sd: float
    #: Both ends are ``sd`` if it is stated.
    interval: tuple[float, float]
    inferred: bool
    #: Of the specimens' values: "normal" or "lognormal".
    distribution: str

    def as_keys(self) -> dict[str, Any]:
        """Return the keys that give a parameter this scatter, from a 95% interval.

        An inferred one is lognormal, with the same median and the same upper end.
        """
        size: Any = self.sd
        if self.interval[1] > self.sd:
            log_sd = np.log(self.interval[1] / self.sd) / special.ndtri(0.975)
            size = {"distribution": "lognormal", "log_mean": np.log(self.sd), "log_sd": log_sd}
        return {"scatter": size, "scatter_distribution": self.distribution}


def scatter_estimates(
    population: Population, means: Array, sizes: Array, levels: Sequence[float]
) -> dict[str, ScatterEstimate]:
    """Summarise draws of ``sizes``, of shape (draws, parameters that scatter), at ``means``.

    ``levels`` are the probabilities below the interval's ends.
    """
    ends = np.quantile(population.standard_deviations(means, sizes), [0.5, *levels], axis=0)
    return {
        population.names[index]: ScatterEstimate(
            sd=sd,
            interval=(lower, upper),
            inferred=bool(population.inferred[index]),
            distribution="lognormal" if population.lognormal[index] else "normal",
        )
        for index, (sd, lower, upper) in enumerate(ends.T.tolist())
    }


def _noise_at(levels: Sequence[NoiseLevel], variates: Array) -> Array:
    """Return `VarianceComponents.noise` at variates of shape (draws, observables, 2)."""
    return np.stack([np.column_stack(each.at(variates[:, i])) for i, each in enumerate(levels)], 1)


def first_guess(
    population: Population, means: Array, levels: Sequence[NoiseLevel]
) -> VarianceComponents:
    """Return one draw, with the median ``levels`` and sizes. An unknown size is at its bound.

    ``means`` has the mean of each parameter that scatters.
    """
    stated = population.prior_sizes(means, np.zeros(len(population)))
    largest = population.largest_sizes(means)
    noise = _noise_at(levels, np.zeros((1, len(levels), 2)))
    return VarianceComponents(np.where(population.unknown, largest, stated)[None], noise)


def typical(components: VarianceComponents) -> VarianceComponents:
    """Return the medians of ``components`` as one draw. Each noise is of its likelier kind."""
    noise = np.zeros((1, *components.noise.shape[1:]))
    for observable, draws in enumerate(components.noise.swapaxes(0, 1)):
        kind = int((draws[:, 1] > 0).mean() >= 0.5)
        noise[0, observable, kind] = np.median(draws[draws[:, kind] > 0, kind])
    return VarianceComponents(np.median(components.sizes, axis=0, keepdims=True), noise)


def _resolutions(study: Study, population: Population, errors: Array, largest: Array) -> Array:
    """Return each ``t`` from `MixedModel.resolution`, or refuse a scatter that cannot be found."""
    resolutions = largest.copy()
    for index in np.flatnonzero(population.unknown):
        felt = errors[errors[:, index] < _FELT * largest[index], index]
        if len(felt) < 2:
            raise refuse(
                study,
                f"parameters.{population.names[index]}",
                f"its scatter is to be inferred, but the readings of {len(felt)} specimen(s) feel "
                "it, and that takes two at least. Read more specimens, or state the scatter.",
            )
        resolutions[index] = np.median(felt)
    return resolutions


def infer_components(
    study: Study,
    model: MixedModel,
    means: Array,
    levels: Sequence[NoiseLevel],
    rng: np.random.Generator,
    usual: VarianceComponents,
    is_rough: bool = False,
) -> VarianceComponents:
    """Sample the posterior under the REML of ``model``. Return one draw if all is stated.

    Args:
        means: The population's, for the parameters that scatter.
        levels: What is known of each observable's noise from the repeats of one specimen.
        usual: One draw, with the best value of the noise so far.
        is_rough: Whether only their `typical` value is needed.
    """
    population = Population(study)
    guess, free = first_guess(population, means, levels), np.flatnonzero(population.inferred)
    unstated = [index for index, level in enumerate(levels) if not level.stated]
    if not (len(free) or unstated):
        return guess
    largest = population.largest_sizes(means)
    standard_errors = _resolutions(study, population, model.resolution(usual), largest)
    log_range = np.log1p((largest / standard_errors) ** 2)

    def components(particles: Array) -> VarianceComponents:
        of_sizes = np.zeros((len(particles), len(population)))
        of_sizes[:, free] = particles[:, : len(free)]
        jeffreys = standard_errors * np.sqrt(np.expm1(log_range * special.ndtr(of_sizes)))
        sizes = np.where(population.unknown, jeffreys, population.prior_sizes(means, of_sizes))
        variates = np.zeros((len(particles), len(levels), 2))
        variates[:, unstated] = particles[:, len(free) :].reshape(len(particles), -1, 2)
        return VarianceComponents(sizes, _noise_at(levels, variates))

    def log_likelihood(particles: Array) -> Array:
        return np.nan_to_num(model.solve(components(particles)).log_likelihood, nan=-np.inf)

    count = int(np.clip(_MOST_WORK // model.specimens, _FEWEST_DRAWS, _DRAWS))
    dimension = len(free) + 2 * len(unstated)
    particles = smc.sample(log_likelihood, dimension, _ROUGH_DRAWS if is_rough else count, rng)
    return components(particles)
