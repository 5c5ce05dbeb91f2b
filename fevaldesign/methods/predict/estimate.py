"""The true QoI's distribution, with enough particles for the verdict."""

from dataclasses import dataclass

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.methods.predict.results import MonteCarlo, TrueValue
from fevaldesign.model_error.decision_rule import DecisionRule, Verdict
from fevaldesign.model_error.inference import likelihood_of
from fevaldesign.model_error.observations import Observations
from fevaldesign.model_error.posterior import Posterior
from fevaldesign.model_error.prior import ErrorPrior
from fevaldesign.model_error.smc import ISLANDS

#: The particles of a first attempt, and of a second if that was not precise enough.
_PARTICLES = (2048, 8192)
#: The Monte Carlo error matters if that of the probability is above the first, or that of an end of
#: the interval is above the second, as a share of its width.
_PROBABILITY_ERROR, _END_ERROR = 0.04, 0.15


@dataclass(frozen=True, eq=False)
class Estimate:
    """The posterior, with its summary of the true QoI."""

    posterior: Posterior
    decision: DecisionRule
    qoi: TrueValue
    #: That the true value is within the tolerance, if there is one.
    probability: float | None
    monte_carlo: MonteCarlo

    @property
    def verdict(self) -> Verdict | None:
        return None if self.probability is None else self.decision.verdict(self.probability)

    @property
    def is_rough(self) -> bool:
        """Whether the Monte Carlo error is large beside the answer."""
        lower, upper = self.qoi.interval
        errors, width = self.monte_carlo, upper - lower
        return errors.probability > _PROBABILITY_ERROR or max(errors.interval) > _END_ERROR * width

    @property
    def verdict_is_close(self) -> bool:
        """Whether the Monte Carlo error could have changed the verdict."""
        probability, error = self.probability, self.monte_carlo.probability
        return probability is not None and is_close(self.decision, probability, error)


def is_close(decision: DecisionRule, probability: float, error: float) -> bool:
    """Say whether twice its Monte Carlo ``error`` could change the verdict on ``probability``."""
    margin = 2 * error
    return decision.verdict(probability - margin) != decision.verdict(probability + margin)


def standard_error(by_island: Array) -> Array:
    """Return that of the mean of ``by_island``, whose last axis runs over the SMC islands."""
    return by_island.std(axis=-1, ddof=1) / np.sqrt(ISLANDS)


def _summarise(
    observations: Observations, posterior: Posterior, decision: DecisionRule
) -> Estimate:
    qoi_errors = posterior.errors(observations.qoi.quantities)
    values = decision.values(qoi_errors).reshape(ISLANDS, -1)
    lower, upper, median = np.quantile(values, [*decision.levels, 0.5]).tolist()
    lower_error, upper_error = standard_error(np.quantile(values, decision.levels, axis=1))
    probability, error = None, 0.0
    if decision.tolerance is not None:
        probabilities = np.mean(decision.within(values), axis=1)
        probability, error = float(probabilities.mean()), float(standard_error(probabilities))
    qoi = TrueValue(
        name=observations.qoi_at_means.setups.observable,
        model=decision.model_mean,
        median=median,
        interval=(lower, upper),
        scenario=observations.study.prediction,
        values=values.ravel(),
    )
    errors = MonteCarlo(
        particles=len(posterior.particles),
        probability=error,
        interval=(float(lower_error), float(upper_error)),
    )
    return Estimate(posterior, decision, qoi, probability, errors)


def estimate(
    observations: Observations, prior: ErrorPrior, decision: DecisionRule, rng: np.random.Generator
) -> Estimate:
    """Sample the posterior from ``observations`` and ``prior``, and apply ``decision`` to it.

    Unless the study sets their number, particles are added if the Monte Carlo error matters.
    """
    likelihood = likelihood_of(observations, prior)
    asked = observations.study.model_error.particles
    for count in [asked] if asked else _PARTICLES:
        summary = _summarise(observations, Posterior.sampled(likelihood, count, rng), decision)
        if not (summary.is_rough or summary.verdict_is_close):
            break
    return summary
