"""What the mesh does to the answer, and whether refining it comes before any experiment."""

from dataclasses import replace

import numpy as np

from fevaldesign.methods.predict.estimate import Estimate
from fevaldesign.methods.predict.results import MeshEffect
from fevaldesign.model_error.belief import Belief, Gaussians
from fevaldesign.model_error.likelihood import Likelihood
from fevaldesign.model_error.observations import Observations
from fevaldesign.model_error.planning import PLANNING_PARTICLES, loss_of
from fevaldesign.model_error.quantities import Quantities

#: Refining is worth naming if it narrows the interval by this factor, which is a gain of twice its
#: logarithm, or if it changes the verdict and moves the probability by the second.
_NARROWER, _MOVED = 1.1, 0.1


def _without_doubt(quantities: Quantities) -> Quantities:
    return replace(quantities, mesh=quantities.mesh * [1, 0, 0])


def _gain_of_refining(observations: Observations, estimate: Estimate) -> float:
    """Return how far the design's loss would fall if the mesh's errors were known."""
    likelihood, particles = estimate.posterior.likelihood, estimate.posterior.particles
    some, qoi = particles[:: 1 + len(particles) // PLANNING_PARTICLES], observations.qoi.quantities
    pools = likelihood.data._replace(quantities=_without_doubt(likelihood.data.quantities))
    now, refined = (
        loss_of(Gaussians(Belief(source, some), own).variances()).item()
        for source, own in [
            (likelihood, qoi),
            (Likelihood(likelihood.model, pools), _without_doubt(qoi)),
        ]
    )
    return now - refined


def mesh_effect(observations: Observations, estimate: Estimate, best_gain: float) -> MeshEffect:
    """Return the QoI's discretisation error, and what a converged mesh would change.

    Args:
        best_gain: How far the lab's best next experiment would lower the design's loss.
    """
    mesh, question = observations.qoi.mesh_fields(), estimate.question
    if mesh["error"] is None:
        return MeshEffect(**mesh, probability_if_converged=None, refine_first=False)
    probability = float(question.within(estimate.qoi.values - mesh["error"]).mean())
    changes_verdict = question.verdict(probability) != question.verdict(estimate.probability)
    narrows = _gain_of_refining(observations, estimate) > max(best_gain, 2 * np.log(_NARROWER))
    return MeshEffect(
        **mesh,
        probability_if_converged=probability,
        refine_first=bool(
            narrows or (changes_verdict and abs(probability - estimate.probability) >= _MOVED)
        ),
    )
