"""From the observations to the posterior of the statistical model."""

from typing import Any, NamedTuple

import numpy as np

from fevaldesign.model.run import Run
from fevaldesign.model_error.defect_correction import solve_again
from fevaldesign.model_error.likelihood import MarginalLikelihood
from fevaldesign.model_error.observations import Observations
from fevaldesign.model_error.posterior import Posterior
from fevaldesign.model_error.prior import ErrorPrior
from fevaldesign.model_error.statistical_model import StatisticalModel, error_terms
from fevaldesign.model_error.terms.noise import NoiseTerm

#: The most turns of the defect correction, and the particles of the inference in each.
_MOST_SOLVES, _PILOT_PARTICLES = 3, 512
#: It ends once the defects change by less than this share of a pool's noise, in root mean square.
_SETTLED = 0.5


def likelihood_of(
    observations: Observations, prior: ErrorPrior, rows: Any = slice(None)
) -> MarginalLikelihood:
    """Return the likelihood under ``prior`` of some ``rows`` of ``observations``, or of all."""
    pools = observations.pooled(rows)
    noise = NoiseTerm(observations.levels, pools.correlations)
    terms = error_terms(observations.qoi, observations.start, noise, pools.specimens)
    return MarginalLikelihood(StatisticalModel(terms, prior), pools)


class CorrectedObservations(NamedTuple):
    observations: Observations
    #: How often each scenario was solved with an inferred flaw, and why that failed, if it did.
    solves: int
    failure: str | None


def with_flaws_solved(
    observations: Observations, prior: ErrorPrior, run: Run, rng: np.random.Generator
) -> CorrectedObservations:
    """Alternate inference under ``prior`` and `solve_again` on ``observations``. Collective."""
    corrected, before = (
        CorrectedObservations(observations, 0, None),
        np.zeros(len(observations) + 1),
    )
    while observations.study.suspects and corrected.solves < _MOST_SOLVES:
        likelihood = likelihood_of(corrected.observations, prior)
        pilot = Posterior.sampled(likelihood, _PILOT_PARTICLES, rng)
        if (correction := solve_again(observations, run, pilot)) is None:
            break
        solves = corrected.solves + (not correction.failure)
        corrected = CorrectedObservations(correction.observations, solves, correction.failure)
        changes = (correction.defects - before)[:-1] ** 2 / observations.variances
        if correction.failure or changes.sum() < _SETTLED**2 * len(likelihood.data.errors):
            break
        before = correction.defects
    return corrected
