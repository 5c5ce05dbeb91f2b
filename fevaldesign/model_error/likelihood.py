"""The marginal likelihood of each particle, with the latent variables integrated out.

Given a particle, the errors of the data are

    e = f(z) + r,

where ``f`` is the sum of the parametric terms, ``z`` is standard normal, and ``r`` is the sum of
the processes. Gauss-Newton iteration finds the mode of ``z``. About it the model is linear and
Gaussian, which gives the marginal likelihood in closed form (Laplace's approximation).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error.observations import Pools
from fevaldesign.model_error.statistical_model import Conditional, StatisticalModel
from fevaldesign.model_error.terms.base import Effect

_ITERATIONS = 3
#: An iteration has converged if ``f`` misses its tangent by this share of the error.
_CONVERGED = 0.02


class Mode(NamedTuple):
    """Where Gauss-Newton ended, and the tangent model there. Arrays start with the particles."""

    latent: Array
    jacobian: Array
    #: The pseudo-observations of the tangent model, and their covariance under the prior.
    targets: Array
    covariance: Array
    #: The targets, times the inverse of that covariance.
    solved: Array
    #: By how much ``f`` then departs from its tangent.
    remainder: Array


def find_mode(
    effect: Effect, processes: Array, errors: Array, mean: Array | float, start: Array, steps: int
) -> Mode:
    """Find the mode of ``z`` by so many Gauss-Newton ``steps``.

    Args:
        effect: ``f``.
        processes: The covariance of ``r``, of shape (particles, pools, pools).
        errors: ``e``, which broadcasts to (particles, pools).
        mean, start: The prior mean of ``z``, and the first iterate, of shape (particles, latent).
    """
    latent, (values, jacobian) = start, effect(start)
    diagonal = np.arange(values.shape[1])
    for _ in range(steps):
        tangent = jacobian
        targets = errors - values + (tangent @ (latent - mean)[..., None])[..., 0]
        covariance = tangent @ tangent.swapaxes(1, 2)
        covariance[:, diagonal, diagonal] *= 1 + 1e-11  # or a huge flaw makes it singular
        covariance += processes
        solved = np.linalg.solve(covariance, targets[..., None])
        moved = mean + (solved.swapaxes(1, 2) @ tangent)[:, 0]
        on_tangent = values + (tangent @ (moved - latent)[..., None])[..., 0]
        latent, (values, jacobian) = moved, effect(moved)
    return Mode(latent, tangent, targets, covariance, solved[..., 0], values - on_tangent)


@dataclass(frozen=True, eq=False)
class ParticleFit:
    """Some particles, each linearised about its mode. Arrays start with an axis for them."""

    #: ``f`` at the data, and the covariance of ``r``.
    effect: Effect
    processes: Array
    mode: Mode
    #: The squared Mahalanobis length of the mode's targets.
    misfit: Array
    log_likelihood: Array


@dataclass(frozen=True, eq=False)
class MarginalLikelihood:
    """Maps particles of shape (particles, dimension) to their log marginal likelihoods."""

    model: StatisticalModel
    data: Pools

    def __call__(self, particles: Array) -> Array:
        return self.fit(self.model.given(particles)).log_likelihood

    def fit(self, conditional: Conditional) -> ParticleFit:
        """Return Laplace's approximation for each particle of ``conditional``."""
        quantities, errors = self.data.quantities, self.data.errors
        effect, processes = conditional.effect(quantities), conditional.covariance(quantities)
        mode = find_mode(effect, processes, errors, 0.0, conditional.start, _ITERATIONS)
        misfit = (mode.targets * mode.solved).sum(axis=1)
        allowed = processes.diagonal(axis1=1, axis2=2) + (_CONVERGED * errors) ** 2
        unconverged = (mode.remainder**2 / allowed).sum(axis=1)
        logs = -(misfit + unconverged + np.linalg.slogdet(mode.covariance)[1]) / 2
        return ParticleFit(effect, processes, mode, misfit, np.nan_to_num(logs, nan=-np.inf))
