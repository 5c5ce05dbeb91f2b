"""The reference: the parameters' values about which the model is expanded.

It is their means, unless the data move them to where the model's tangent no longer holds, as across
a resonance. Then it is a rough maximum of their posterior, found by damped Gauss-Newton
iteration on Huber's loss (iteratively reweighted least squares). It only places the expansion, and
is no estimate: the inference starts from the stated distributions.
"""

from collections.abc import Sequence

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.lab.data import evaluate_experiments
from fevaldesign.model.effort import CHEAP, effort_for
from fevaldesign.model.run import Run
from fevaldesign.model_error.linearisation import Linearisation

#: The reference stays within this many standard deviations. Anything further is a flaw.
_FARTHEST = 4.0
#: Residuals beyond this many standard deviations count less, as in Huber's loss.
_HUBER = 2.0


def _loss(residuals: Array, latent: Array) -> float:
    size = np.abs(residuals)
    losses = np.where(size < _HUBER, size**2, _HUBER * (2 * size - _HUBER))
    return float(losses.sum() + latent @ latent)


def _is_linear(values: Array, changes: Array, reached: Array, deviations: Array) -> bool:
    """Say whether the parameters' first-order changes predict the values that a step reached.

    Their sum and their product must both do so, since errors add on either kind of `Scale`.
    """
    with np.errstate(all="ignore"):
        product = values * np.prod(1 + changes / values[:, None], axis=1)
        product = np.where(values == 0, reached, product)
        predicted = np.array([values + changes.sum(axis=1), product])
        return bool((np.hypot.reduce((reached - predicted) / deviations, axis=1) < 1).all())


def find_reference(
    run: Run,
    at_means: Sequence[Linearisation],
    means: Array,
    standard_errors: Array,
    amplitudes: Array,
    must_move: bool,
) -> tuple[dict[str, float], Array] | None:
    """Return the reference and its latent variables, or None if the means will do. Collective.

    Args:
        at_means: Each observable's experiments, at the parameters' means.
        means, standard_errors: Of the readings, for all those experiments in turn.
        amplitudes: What an error of the model is a share of, for each of them.
        must_move: Whether to take a first step even if the model is linear over it. A scatter is
            measured against the reference, which must then be near the population's mean.
    """
    terms, parameters = at_means[0].terms, at_means[0].terms.parameters
    values = np.concatenate([each.values for each in at_means])
    gradients = np.vstack([each.by_parameter(each.gradients) for each in at_means])
    latent, at, reference, damping = parameters.at_means, terms.values, None, 1.0

    def evaluate(point: Array, wrt: Sequence[str]) -> tuple[Array, Array]:
        columns = dict(zip(parameters.names, point[:, None], strict=True))
        outcomes = [
            evaluate_experiments(run, each.setups, columns, wrt=wrt, strict=False)
            for each in at_means
        ]
        values = np.concatenate([each.values[0] for each in outcomes])
        return values, np.vstack([each.gradients[0] for each in outcomes])

    def deviations_about(values: Array) -> Array:
        """What is left unexplained counts as further noise, so that a flaw pulls only so far."""
        with np.errstate(over="ignore"):
            beyond_noise = np.maximum(np.abs(means - values) - standard_errors, 0) / amplitudes
        return np.hypot(standard_errors, np.median(beyond_noise) * amplitudes)

    effort = effort_for(*(run.on_rig(each.setups.rig).model for each in at_means))
    if terms.indices("mode"):
        effort = CHEAP  # a random field's effect is known by its tangent at the reference alone
    for _ in range(effort.reference_evaluations):
        deviations = deviations_about(values)
        residuals = (means - values) / deviations
        weights = _HUBER / np.maximum(np.abs(residuals), _HUBER)
        by_latent = (gradients * parameters.values(latent)[1]) @ parameters.root
        jacobian = by_latent / deviations[:, None]
        normal = jacobian.T * weights @ jacobian + np.eye(len(latent))
        step = np.linalg.lstsq(normal, jacobian.T @ (weights * residuals) - latent)[0]
        moved = np.clip(latent + damping * step, -_FARTHEST, _FARTHEST)
        point = parameters.values(moved)[0]
        reached = evaluate(point, ())[0]
        changes = gradients * (point - at)
        nearer = np.minimum(deviations, deviations_about(reached))
        may_end = damping == 1 and not (must_move and reference is None)
        if may_end and _is_linear(values, changes, reached, nearer):
            break
        slopes = np.full(1, np.nan)
        if _loss((means - reached) / deviations, moved) < _loss(residuals, latent):
            slopes = evaluate(point, parameters.names)[1]
        if np.isfinite(slopes).all():
            latent, at, values, gradients, damping = moved, point, reached, slopes, 1.0
            reference = dict(zip(parameters.names, point.tolist(), strict=True)), latent
        else:
            damping /= 3
    return reference
