"""The error budget: how much of the QoI's posterior variance comes from each source.

Given a particle, the QoI is estimated by a weighted sum of the data's errors (kriging). That
estimate's error is a sum over the error terms, which are independent. So their variances add up to
the posterior's, as the components of an uncertainty budget do (JCGM 100:2008, the GUM).
"""

import typing
from collections.abc import Mapping

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error.mixture import GaussianMixture, MixtureErrors, noisy_root
from fevaldesign.model_error.planning import loss_of
from fevaldesign.model_error.posterior import Posterior
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.terms.base import Source

_SOURCES: tuple[Source, ...] = typing.get_args(Source)
_PARTICLES = 512


class ErrorBudget:
    """Each source's covariance of the data's pools and ``qoi``, for a sample of ``posterior``."""

    def __init__(self, posterior: Posterior, qoi: Quantities) -> None:
        step = max(len(posterior.particles) // _PARTICLES, 1)
        mixture = GaussianMixture(posterior.likelihood, posterior.particles[::step])
        assert mixture.fit is not None and mixture.data is not None
        conditional, joined = mixture.conditional, mixture.data + qoi
        jacobian = conditional.effect(joined)(mixture.fit.mode.latent)[1]
        self._covariances = np.zeros((len(_SOURCES), conditional.count, len(joined), len(joined)))
        for parametric, place in conditional.places.items():
            own = jacobian[..., place]
            self._covariances[_SOURCES.index(parametric.source)] += own @ own.swapaxes(1, 2)
        for term in conditional.processes:
            self._covariances[_SOURCES.index(term.source)] += conditional.covariance(joined, [term])
        of_qoi = MixtureErrors(mixture, qoi)
        self._between = (of_qoi.mean[:, 0] - np.median(of_qoi.mean)) ** 2
        self._variance_of_scatter = of_qoi.variance_of_scatter()[:, 0]

    def _variances(self, tail: float, factors: Mapping[Source, float]) -> Array:
        """Return each source's part of the variance, of shape (sources, particles)."""
        scales = np.array([factors.get(source, 1.0) for source in _SOURCES])
        total = np.tensordot(scales, self._covariances, 1)
        whitening = np.linalg.inv(noisy_root(total[:, :-1, :-1], np.zeros(total[:, 1:, 0].shape)))
        weights = (whitening.swapaxes(1, 2) @ whitening @ total[:, :-1, -1:])[..., 0]
        contrast = np.column_stack([-weights, np.ones(len(weights))])
        parts = np.maximum(((self._covariances @ contrast[..., None])[..., 0] * contrast).sum(2), 0)
        parts[_SOURCES.index("specimens")] += tail**2 * self._variance_of_scatter
        return scales[:, None] * parts

    def shares(self, confidence: float, tail: float = 0.0) -> dict[str, float]:
        """Return each source's share of the variance.

        The disagreement between particles counts for the flaws. The widest particles, which lie
        outside an interval of this ``confidence``, are left out.

        Args:
            tail: For a quantile of the specimens, its standard deviations from their mean.
        """
        parts = self._variances(tail, {})
        parts[_SOURCES.index("flaws")] += self._between
        totals = parts.sum(axis=0)
        sums = parts[:, totals <= np.quantile(totals, confidence)].sum(axis=1)
        return dict(zip(_SOURCES, (sums / (sums.sum() or 1.0)).tolist(), strict=True))

    def gain(self, factors: Mapping[Source, float], tail: float) -> float:
        """Return the fall in a design's loss if ``factors`` multiply those sources' variances.

        ``tail`` is as for `shares`.
        """
        now, then = (loss_of(self._variances(tail, each).sum(axis=0)) for each in ({}, factors))
        return float(now - then)
