"""What the mesh does to the answer, and whether refining it comes before any experiment."""

from collections.abc import Sequence

from fevaldesign.methods.predict.estimate import Estimate
from fevaldesign.methods.predict.results import MeshEffect, Remedy
from fevaldesign.model_error.observations import Observations

#: Refining is worth naming if it takes this share off the interval's width, or if it changes the
#: verdict and moves the probability by the second.
_NARROWS, _MOVED = 1 / 11, 0.1


def mesh_effect(
    observations: Observations, estimate: Estimate, remedies: Sequence[Remedy]
) -> MeshEffect:
    """Return the QoI's discretisation error, and what removing it would do to ``estimate``."""
    mesh, decision = observations.qoi.mesh_fields(), estimate.decision
    if mesh["error"] is None:
        return MeshEffect(**mesh, probability_if_converged=None, refine_first=False)
    narrows = {each.action: each.narrows for each in remedies}
    is_first = narrows.get("mesh", 0) > max(narrows.get("experiment", 0), _NARROWS)
    probability = None
    if estimate.probability is not None:
        probability = float(decision.within(estimate.qoi.values - mesh["error"]).mean())
        changes_verdict = decision.verdict(probability) != estimate.verdict
        is_first |= changes_verdict and abs(probability - estimate.probability) >= _MOVED
    return MeshEffect(**mesh, probability_if_converged=probability, refine_first=is_first)
