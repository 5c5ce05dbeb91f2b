"""The statistical model linearised about each particle's mode, which is what a design works on."""

from functools import cached_property

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error.likelihood import MarginalLikelihood
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.statistical_model import StatisticalModel
from fevaldesign.model_error.terms.specimens import SpecimenTerm


class GaussianMixture:
    """The prior or the posterior of the errors: one normal component for each of ``particles``.

    Args:
        source: The model before there are data, or else their likelihood.
    """

    def __init__(self, source: StatisticalModel | MarginalLikelihood, particles: Array) -> None:
        self.data = self.fit = None
        if isinstance(source, StatisticalModel):
            self.conditional = source.given(particles)
        else:
            self.conditional, self.data = source.model.given(particles), source.data.quantities
            self.fit = source.fit(self.conditional)
            self.whitening = np.linalg.inv(np.linalg.cholesky(self.fit.mode.covariance))


class MixtureErrors:
    """The errors of ``quantities`` under ``mixture``. Arrays start with the particles.

    Attributes:
        articles: Each quantity's `Quantities.article`.
        mean: Of shape (particles, quantities).
        noise: The variance of the terms that repeats average out, for one reading of each.
        loadings: Those of `SpecimenTerm`. Their last axis is empty if all specimens are alike.
    """

    def __init__(self, mixture: GaussianMixture, quantities: Quantities) -> None:
        self._conditional = conditional = mixture.conditional
        self._quantities, rows = quantities, np.arange(len(quantities))
        self.articles = quantities.article
        self._systematic = [term for term in conditional.processes if not term.averages_out]
        self.noise = conditional.noise_variances(quantities)
        latent = conditional.start if mixture.fit is None else mixture.fit.mode.latent
        self.mean, self._jacobian = conditional.effect(quantities)(latent)
        self.loadings = np.empty((*self.mean.shape, 0))
        for term in conditional.of_kind(SpecimenTerm):
            self.loadings = term.loadings(conditional.values[term], quantities)
        #: The data take ``explained @ explained.T`` from the covariance.
        self._explained = np.empty((*self.mean.shape, 0))
        if mixture.fit is not None and mixture.data is not None:
            mode, old = mixture.fit.mode, np.arange(len(mixture.data))
            cross = conditional.kernel(mixture.data + quantities, len(old) + rows[:, None], old)
            self.mean += (cross @ mode.solved[..., None])[..., 0]
            cross += self._jacobian @ mode.jacobian.swapaxes(1, 2)
            self._explained = cross @ mixture.whitening.swapaxes(1, 2)

    @cached_property
    def scatter(self) -> Array:
        """The standard deviation of the last quantity between specimens, for each particle."""
        return np.linalg.norm(self.loadings[:, -1], axis=1)

    def variance_of_scatter(self, information: Array | float = 0.0) -> Array:
        """Return the posterior variance of `scatter`, of shape (particles, designs).

        ``information`` is the Fisher information that each design adds on its logarithm.
        """
        of_log = np.log(np.maximum(self.scatter, 1e-300)).var()
        return self.scatter[:, None] ** 2 * of_log / (1 + of_log * information)

    def variances(self) -> Array:
        """Return the variance of each error without its noise, of shape (particles, quantities)."""
        own = self._conditional.variances(self._quantities, self._systematic)
        own += (self._jacobian**2).sum(axis=2)
        return np.maximum(own - (self._explained**2).sum(axis=2), 0)

    def within(self, groups: np.ndarray) -> Array:
        """Return the covariances within ``groups`` of rows, as (particles, groups, size, size)."""
        own = self._conditional.kernel(
            self._quantities, groups[:, :, None], groups[:, None], self._systematic
        )
        jacobian, explained = self._jacobian[:, groups], self._explained[:, groups]
        return own + jacobian @ jacobian.swapaxes(2, 3) - explained @ explained.swapaxes(2, 3)

    def covariances(self, columns: np.ndarray) -> Array:
        """Return the covariances with the rows ``columns``, as (particles, quantities, columns)."""
        rows = np.arange(len(self._quantities))[:, None]
        own = self._conditional.kernel(self._quantities, rows, columns, self._systematic)
        own += self._jacobian @ self._jacobian[:, columns].swapaxes(1, 2)
        return own - self._explained @ self._explained[:, columns].swapaxes(1, 2)


def noisy_root(covariance: Array, noise: Array) -> Array:
    """Return the Cholesky factor of ``covariance + diag(noise)``, of shape (particles, n, n)."""
    own = noise + 1e-8 * covariance.diagonal(axis1=1, axis2=2)  # conditioning leaves rounding
    return np.linalg.cholesky(covariance + own[..., None] * np.eye(noise.shape[1]))
