"""Draws of every error term given the data, for any quantity."""

from collections.abc import Sequence

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error import smc
from fevaldesign.model_error.likelihood import MarginalLikelihood, find_mode
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.terms.base import ErrorTerm, ProcessTerm

#: Draws of the latent variables for each particle. They cost little beside its own fit.
DRAWS = 4
#: The Gauss-Newton iterations that take a draw from the tangent model to the true responses.
_ITERATIONS = 2


def _root(covariance: Array) -> Array:
    """Return a Cholesky factor, also where a term is absent from some particles or rows."""
    deviations = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    deviations = np.where(deviations > 1e-100, deviations, np.inf)
    correlations = covariance / deviations[:, :, None] / deviations[:, None, :]
    diagonal = np.arange(covariance.shape[1])
    correlations[:, diagonal, diagonal] = 1 + 1e-9
    deviations = np.where(np.isinf(deviations), 1e-100, deviations)
    return deviations[..., None] * np.linalg.cholesky(correlations)


class Posterior:
    """Equally weighted particles, each with some draws of all latent variables.

    A draw is one from the prior, corrected for what it would have made of the data (Matheron's
    rule). Terms can trade off over a range in which their responses bend, so each draw is
    linearised about itself (randomised maximum likelihood).

    Attributes:
        latent: The parametric terms' variables, of shape (draws, particles, variables).
    """

    def __init__(
        self, likelihood: MarginalLikelihood, particles: Array, rng: np.random.Generator
    ) -> None:
        self.likelihood, self.particles = likelihood, particles
        self.conditional = conditional = likelihood.model.given(particles)
        self.fit = fit = likelihood.fit(conditional)
        quantities, errors = likelihood.data.quantities, likelihood.data.errors
        shape = (len(particles), len(errors) + 1, DRAWS)
        #: For each process, its prior draw: standard normals at the data, and one for elsewhere.
        self._normals = {term: rng.standard_normal(shape) for term in conditional.processes}
        self._roots = {
            term: _root(conditional.covariance(quantities, [term])) for term in self._normals
        }
        perturbed = errors[:, None] - sum(
            self._roots[t] @ self._normals[t][:, :-1] for t in self._roots
        )
        means = rng.standard_normal((DRAWS, *conditional.start.shape))
        mode = fit.mode
        residuals = (
            perturbed
            + (mode.targets - errors)[..., None]
            - mode.jacobian @ means.transpose(1, 2, 0)
        )
        self._solved = np.linalg.solve(mode.covariance, residuals)
        self.latent = means + (mode.jacobian.swapaxes(1, 2) @ self._solved).transpose(2, 0, 1)
        variances = fit.processes.diagonal(axis1=1, axis2=2)
        for draw, mean in enumerate(means):
            own = find_mode(
                fit.effect,
                fit.processes,
                perturbed[..., draw],
                mean,
                self.latent[draw],
                _ITERATIONS,
            )
            converged = (own.remainder**2 / variances).mean(axis=1) < 1
            self.latent[draw, converged] = own.latent[converged]
            self._solved[converged, :, draw] = own.solved[converged]

    @classmethod
    def sampled(
        cls, likelihood: MarginalLikelihood, count: int, rng: np.random.Generator
    ) -> "Posterior":
        """Return the posterior of ``likelihood``, in about ``count`` particles from `smc`."""
        return cls(likelihood, smc.sample(likelihood, likelihood.model.dimension, count, rng), rng)

    def _process(self, term: ProcessTerm, quantities: Quantities) -> Array:
        """Return draws of one process. Those of different quantities are right one at a time."""
        data = self.likelihood.data.quantities
        joined, old = data + quantities, np.arange(len(data))
        new = np.arange(len(data), len(joined))
        cross = self.conditional.kernel(joined, old[:, None], new, [term])
        shared = np.linalg.solve(self._roots[term], cross).swapaxes(1, 2)
        own = self.conditional.kernel(joined, new, new, [term]) - (shared**2).sum(axis=2)
        root = np.concatenate([shared, np.sqrt(np.maximum(own, 0))[..., None]], axis=2)
        return root @ self._normals[term] + cross.swapaxes(1, 2) @ self._solved

    def errors(self, quantities: Quantities, terms: Sequence[ErrorTerm] | None = None) -> Array:
        """Return the errors that some terms cause, of shape (particles, quantities, draws).

        By default they are the terms of the true value.
        """
        conditional = self.conditional
        if terms is None:
            terms = [term for term in conditional.values if term.in_truth]
        effect = conditional.effect(quantities, terms)
        total = np.stack([effect(latent)[0] for latent in self.latent], axis=-1)
        for term in conditional.processes:
            if term in terms:
                total += self._process(term, quantities)
        return total
