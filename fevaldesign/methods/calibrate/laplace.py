"""Laplace's approximation: a normal distribution about the best fit."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from fevaldesign.columns import Array
from fevaldesign.lab.noise.drift import DRAWS, Correlation
from fevaldesign.lab.trajectories import BAND
from fevaldesign.methods.calibrate.fitting import Fit, Fitter
from fevaldesign.methods.calibrate.goodness import LEAST_FREEDOM, Goodness
from fevaldesign.methods.calibrate.identifiability import Information
from fevaldesign.methods.calibrate.priors import Prior
from fevaldesign.runtime.seeds import Stream


class Laplace:
    """The parameters' covariance about ``fit``, and the noise that goes with it.

    It is ``(J^T J + H)^-1``, with the Jacobian ``J`` in units of the noise, and the Hessian ``H``
    of minus the log-prior if ``fitter`` uses one. ``noise`` and ``freedom`` go by observable.
    """

    def __init__(self, fitter: Fitter, fit: Fit) -> None:
        likelihood, prior = fitter.likelihood, fitter.prior
        self.fitter, self.fit = fitter, fit
        self._prior_rows = [prior.derivatives(fit.vector)[1]] if fitter.use_prior else []
        # Each observable loses as many degrees of freedom as its leverages sum to.
        jacobians = fitter.linearise(fit, fitter.noise(fit))[1]
        root = Information(np.vstack([*jacobians, *self._prior_rows])).root
        leverages = np.array([((part @ root) ** 2).sum() for part in jacobians])
        self.freedom = likelihood.counts - leverages
        self.has_noise = not (likelihood.unknown & (self.freedom < LEAST_FREEDOM)).any()
        self.noise = likelihood.noise(fit.squares, np.maximum(self.freedom, LEAST_FREEDOM))
        self.jacobian = np.vstack(fitter.linearise(fit, self.noise)[1])
        # The prior determines a random field's modes, so they never count as unidentifiable.
        modes = prior.study.modes if fitter.use_prior else {}
        is_mode = np.isin(prior.names, list(modes))
        of_data = Information(np.vstack([self.jacobian * ~is_mode, np.eye(len(prior))[is_mode]]))
        self.weak = of_data.weak(fit.vector, prior) if self.has_noise else of_data.null()
        self._information = self.with_rows(*self._prior_rows)
        if fitter.use_prior and self._information.undetermined.any():
            # A flat prior has no curvature, but its width still bounds what the data leave free.
            free = self._information.undetermined & ~self._prior_rows[0].any(axis=0)
            self._prior_rows.append(prior.root_precision[free])
            self._information = self.with_rows(*self._prior_rows)

    def with_rows(self, *rows: Array) -> Information:
        """Return the data's information plus that of ``rows``, each of shape (any, parameters)."""
        return Information(np.vstack([self.jacobian, *rows]))

    def _under_drifts(self, index: int) -> tuple[Array, list[Array]]:
        """Return one observable's ``[J r]`` over its noise, as fitted and under each drift.

        Each is reduced to its QR factor. An unknown level is the root of its mean square under
        that drift, which gives the variance of Student's distribution.
        """
        weighting, fit = self.fitter.likelihood.weightings[index], self.fit
        own = fit.predicted[index], fit.gradients[index]
        as_fitted = np.linalg.qr(weighting.whitened(*own, self.noise[index]), mode="r")
        if weighting.sweeps is None or (posterior := weighting.drift) is None:
            return as_fitted, [as_fitted] * DRAWS
        rows, triangles = weighting.standardised(*own), {}
        for drift in set(posterior.draws):
            triangle = np.linalg.qr(Correlation(weighting.sweeps, drift).whiten(rows), mode="r")
            jacobian, residuals = triangle[:, :-1], triangle[:, -1]
            basis = jacobian @ Information(jacobian).root
            squares = ((residuals - basis @ (basis.T @ residuals)) ** 2).sum()
            level = weighting.estimated_level(squares, len(rows) - basis.shape[1] - 2)
            triangles[drift] = triangle / level
        return as_fitted, [triangles[drift] for drift in posterior.draws]

    @cached_property
    def root(self) -> Array:
        """``root @ root.T`` is the covariance within the directions that are determined.

        A drift is seldom well known. So the covariance is the mean, over its posterior, of that
        under each drift plus the square of the step which the estimate would take there.
        """
        weightings = self.fitter.likelihood.weightings
        if not any(each.drift for each in weightings):
            return self._information.root
        rng = Stream.DRIFTS.of(self.fitter.prior.study.seed)
        as_fitted, drawn = zip(*map(self._under_drifts, range(len(weightings))), strict=True)
        slope = sum(rows[:, :-1].T @ rows[:, -1] for rows in as_fitted)
        columns = []
        for parts in zip(*(rng.permutation(np.array(each)) for each in drawn), strict=True):
            rows = np.vstack(parts)
            root = Information(np.vstack([rows[:, :-1], *self._prior_rows])).root
            columns += [root, root @ root.T @ (rows[:, :-1].T @ rows[:, -1] - slope)]
        return np.linalg.qr(np.column_stack(columns).T / np.sqrt(DRAWS), mode="r").T

    @property
    def covariance(self) -> Array:
        """The covariance, which is infinite in the rows and columns of undetermined parameters."""
        free = self._information.undetermined
        covariance = np.where(free[:, None] | free, np.inf, self.root @ self.root.T)
        return covariance * (1 if self.has_noise else np.nan)

    @cached_property
    def goodness(self) -> list[Goodness]:
        """For each observable, the tests of `Goodness.of_gaussian_readings`."""
        weightings, fit = self.fitter.likelihood.weightings, self.fit
        entries = zip(weightings, fit.predicted, fit.gradients, self.freedom, strict=True)
        every = [Goodness(*entry, tests=len(weightings)) for entry in entries]
        return [each.of_gaussian_readings() for each in every]

    def bands(self) -> list[Array]:
        """Return each observable's 95% band, by the delta method, of shape (3, experiments)."""
        quantiles = stats.norm.ppf(BAND)[:, None] * self.has_noise
        return [
            predicted + quantiles * np.linalg.norm(gradients @ self.root, axis=1)
            for predicted, gradients in zip(self.fit.predicted, self.fit.gradients, strict=True)
        ]


def estimate_fields(
    prior: Prior, estimate: Array, covariance: Array, samples: Array | None, weak: list[Array]
) -> dict[str, Any]:
    """Return the fields of a `Calibration` for an ``estimate`` of the parameters of ``prior``.

    ``samples`` has the shape (samples, parameters), and ``weak`` the unidentifiable directions.
    """
    return {
        "estimate": prior.named(estimate.tolist()),
        "standard_error": prior.named(np.sqrt(np.diag(covariance)).tolist()),
        "covariance": covariance,
        "samples": None if samples is None else prior.named(samples.T.copy()),
        "unidentifiable": [prior.named((way / np.abs(way).max()).tolist()) for way in weak],
    }
