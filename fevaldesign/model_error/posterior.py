"""Draws of the flaws given the data, and of the errors that they cause in any quantity."""

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error import particles
from fevaldesign.model_error.flaws import WEIGHTS
from fevaldesign.model_error.likelihood import Likelihood, respond
from fevaldesign.model_error.quantities import Quantities

#: Draws of ``(z, w)`` for each particle. They cost little beside the particle's own fit.
DRAWS = 8
#: The Gauss-Newton iterations that take a draw from the tangent model to the true responses.
_ITERATIONS = 3


def _parts(weights: Array) -> list[Array]:
    """Split weights into the first flaw's, the second's, and the linear ones."""
    return np.split(weights, [WEIGHTS, 2 * WEIGHTS], axis=1)


class Posterior:
    """Equally weighted particles, each with some draws of its Gaussian weights.

    A draw is one from the prior, corrected for what it would have made of the data (Matheron's
    rule): ``v + J^T S^-1 (e - J v - noise)``, with the Jacobian ``J`` and the covariance ``S``.
    Two flaws can trade off over a range in which their responses bend, so each draw is then
    linearised about itself (randomised maximum likelihood).

    Methods return arrays of shape (particles, quantities, draws).
    """

    def __init__(self, likelihood: Likelihood, scores: Array, rng: np.random.Generator) -> None:
        self.likelihood, self.scores = likelihood, scores
        self.fit = fit = likelihood.fit(scores)
        jacobian = fit.jacobian(fit.mode)
        count, experiments, width = jacobian.shape
        from_prior = rng.standard_normal((count, width, DRAWS))
        noise = fit.own_errors(rng.standard_normal((count, experiments, DRAWS)))
        surprise = fit.mode.targets[..., None] - jacobian @ from_prior - noise
        correction = jacobian.swapaxes(1, 2) @ np.linalg.solve(fit.mode.covariance, surprise)
        on_tangent = from_prior + correction
        draws = [
            self._refined(from_prior[..., [draw]], noise[..., draw], on_tangent[..., [draw]])
            for draw in range(DRAWS)
        ]
        *self._flaw_weights, self._linear_weights = _parts(np.concatenate(draws, axis=2))

    def _refined(self, from_prior: Array, noise: Array, on_tangent: Array) -> Array:
        """Return one draw of the weights for each particle, of shape (particles, weights, 1)."""
        fit = self.fit

        def lam_of(weights: Array) -> list[Array]:
            pairs = zip(fit.bases, _parts(weights)[:2], strict=True)
            return [(basis @ own)[..., 0] for basis, own in pairs]

        linear = (fit.linear @ _parts(from_prior)[2])[..., 0]
        errors = self.likelihood.observations.errors - noise - linear
        mode = fit.explanation.mode(errors, lam_of(from_prior), lam_of(on_tangent), _ITERATIONS)
        refined = from_prior + fit.jacobian(mode).swapaxes(1, 2) @ mode.solved[..., None]
        converged = (mode.unexplained**2 / fit.variances).mean(axis=1) < 1
        return np.where(converged[:, None, None], refined, on_tangent)

    @classmethod
    def sampled(cls, likelihood: Likelihood, count: int, rng: np.random.Generator) -> "Posterior":
        scores = particles.sample(likelihood, likelihood.dimension, count, rng)
        return cls(likelihood, scores, rng)

    def lam(self, quantities: Quantities) -> list[Array]:
        """Return the ``lam`` that some quantities feel, for the first flaw and for the second."""
        pairs = zip(self.fit.flaws, self._flaw_weights, strict=True)
        return [flaw.basis(quantities) @ weights for flaw, weights in pairs]

    def effects(self, quantities: Quantities) -> list[Array]:
        """Return the error that each of the two flaws causes."""
        effects = []
        for flaw, lam in zip(self.fit.flaws, self.lam(quantities), strict=True):
            draws = [respond(flaw, quantities, lam[..., draw])[0] for draw in range(DRAWS)]
            effects.append(np.stack(draws, axis=-1))
        return effects

    def errors(self, quantities: Quantities) -> Array:
        """Return the errors that the flaws and the parameters cause together."""
        first, second = self.effects(quantities)
        return first + second + quantities.stated @ self._linear_weights[:, :-1]

    def readings(self, quantities: Quantities, variances: Array, rng: np.random.Generator) -> Array:
        """Return the errors that experiments would show, given each one's variance of noise."""
        errors, fit = self.errors(quantities), self.fit
        straying = self.likelihood.straying(fit.slack, fit.erratic, errors.mean(axis=2), quantities)
        shared = straying[..., None] * self._linear_weights[:, -1:]
        own = np.sqrt(variances + straying**2)[..., None] * rng.standard_normal(errors.shape)
        return errors + shared + own
