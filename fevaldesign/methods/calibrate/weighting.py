"""The weights of one observable's readings in generalised least squares, for each noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from fevaldesign.columns import Array
from fevaldesign.lab.data import ObservedSeries
from fevaldesign.lab.noise.drift import (
    LEAST_FREEDOM,
    Correlation,
    DriftPosterior,
    infer_drift,
    orthonormal,
)
from fevaldesign.lab.noise.model import Noise
from fevaldesign.lab.noise.repeats import Repeats, level_of_means, repeats_of
from fevaldesign.lab.noise.sweeps import Sweeps
from fevaldesign.study import Study
from fevaldesign.study.names import refuse

#: An estimated noise is at least this share of the largest reading, its rounding error, so that an
#: exact fit has a finite deviance.
LEAST_NOISE = 1e-14


@dataclass(frozen=True, eq=False)
class Weighting:
    """The mean of an experiment has the noise ``level * size / sqrt(weight)``.

    The level is one number, stated or unknown. The size is 1 unless the noise is relative. The
    sizes and the drift depend on the fit, so they start rough and independent, and `refined`
    improves them.

    Under a drift only the means enter. Repeats may be separate runs or may share one drift, and
    either way their means are a drift with a white part.

    ``predicted`` has the shape (experiments,), and ``gradients`` (experiments, parameters).
    """

    series: ObservedSeries
    noise: Noise
    repeats: Repeats
    #: Those within which the noise is correlated, if it is.
    sweeps: Sweeps | None
    sizes: Array
    drift: DriftPosterior | None = None
    #: The readings of exactly zero where the model is so too, which show no relative noise.
    zeros: int = 0

    @property
    def observable(self) -> str:
        return self.series.setups.observable

    @property
    def depends_on_fit(self) -> bool:
        return self.noise.relative or self.sweeps is not None

    @property
    def is_refined(self) -> bool:
        return self.noise.floor is not None or self.drift is not None

    @property
    def count(self) -> int:
        """The number of residuals."""
        return len(self.series.setups) if self.drift else len(self.series.values) - self.zeros

    @cached_property
    def scatter(self) -> float:
        """The repeats' sum of squares about their means."""
        if self.noise.relative:
            return float((self.repeats.scatter / self.sizes**2).sum())
        return self.repeats.total_scatter

    @cached_property
    def level(self) -> float | None:
        """The level, if it is stated."""
        if self.noise.level is None or self.sweeps is None:
            return self.noise.level
        return level_of_means(self.noise.level, self.series, self.scatter)

    @cached_property
    def largest(self) -> float:
        """The largest reading, in the unit of an unknown level."""
        return 1.0 if self.noise.relative else float(np.abs(self.series.values).max() or 1.0)

    @cached_property
    def correlation(self) -> Correlation | None:
        """That of the likeliest drift."""
        if self.sweeps is None or self.drift is None:
            return None
        return Correlation(self.sweeps, self.drift.likeliest)

    def without(self, readings: Any) -> tuple["Weighting", np.ndarray]:
        """Return the plain weighting of all but ``readings``, and the experiments that remain."""
        series, experiments = self.series.without(readings)
        rest = Weighting(series, self.noise, repeats_of(series), None, self.sizes[experiments])
        return rest, experiments

    @property
    def non_gaussian(self) -> np.ndarray:
        """The indices of the readings that are censored, or downweighted as outliers."""
        return np.empty(0, int)

    @property
    def cost(self) -> int:
        """About how many residuals `exact_deviance` computes for each prediction."""
        return len(self.series.setups) * (len(set(self.drift.draws)) if self.drift else 1)

    def sizes_of_readings(self) -> Array:
        """Return each reading's noise at a level of 1."""
        if self.series.noise_sd is not None:
            return self.series.noise_sd
        return self.sizes[self.series.experiment]

    def estimated_level(self, squares: Array, freedom: float) -> Array:
        """Return the stated level, or else ``sqrt(squares / freedom)``, kept above rounding."""
        if self.level is not None:
            return np.full(np.shape(squares), self.level)
        return np.maximum(np.sqrt(squares / freedom), LEAST_NOISE * self.largest)

    def standardised(self, predicted: Array, gradients: Array, level: float = 1.0) -> Array:
        """Return ``gradients``, then ``predicted`` less the means, over the noise at ``level``."""
        rows = np.column_stack([gradients, predicted - self.repeats.means])
        rows *= (np.sqrt(self.repeats.weights) / (level * self.sizes))[:, None]
        return rows

    def whitened(self, predicted: Array, gradients: Array, level: float = 1.0) -> Array:
        """Return `standardised`, with the correlation taken out."""
        rows = self.standardised(predicted, gradients, level)
        return rows if self.correlation is None else self.correlation.whiten(rows)

    def squares(self, predicted: Array) -> Array:
        """Return the sum of squared residuals at a level of 1, for each row of ``predicted``."""
        with np.errstate(over="ignore", invalid="ignore"):
            residuals = (predicted - self.repeats.means) / self.sizes
            if self.correlation is None:
                return (residuals**2 * self.repeats.weights).sum(axis=-1) + self.scatter
            return self._correlated_squares(self.correlation, residuals)

    def _correlated_squares(self, correlation: Correlation, residuals: Array) -> Array:
        columns = np.atleast_2d(residuals * np.sqrt(self.repeats.weights)).T
        return (correlation.whiten(columns) ** 2).sum(axis=0).reshape(residuals.shape[:-1])

    def deviance(self, squares: Array) -> Array:
        """Return minus twice the log-likelihood. An unknown level has Jeffreys' prior.

        Up to a constant, that is ``squares / level^2`` if the level is stated, and
        ``count log(squares / count)`` if not.
        """
        noise = self.estimated_level(squares, self.count)
        with np.errstate(all="ignore"):
            return 2 * self.count * np.log(noise) if self.level is None else squares / noise**2

    @cached_property
    def _mixture(self) -> list[tuple[Correlation, float]]:
        """The drifts that were drawn, each with the logarithm of its importance weight."""
        assert self.sweeps is not None and self.drift is not None
        draws, likelihoods = self.drift.draws, self.drift.log_likelihoods
        return [
            (Correlation(self.sweeps, drift), np.log(draws.count(drift)) - log_likelihood)
            for drift, log_likelihood in dict(zip(draws, likelihoods, strict=True)).items()
        ]

    def exact_deviance(self, predicted: Array) -> Array:
        """Return the deviance of each row of ``predicted``, of shape (rows, experiments).

        The sizes follow the model, and the drift is integrated out by importance sampling.
        """
        sizes, log_sizes = np.ones(predicted.shape[-1]), np.zeros(len(predicted))
        with np.errstate(all="ignore"):
            if self.noise.floor is not None:
                sizes = self.noise.sizes(predicted)
                counts = 1 if self.drift else self.repeats.weights
                log_sizes = 2 * (counts * np.log(sizes)).sum(axis=-1)
            residuals = (predicted - self.repeats.means) / sizes
            if self.drift is None:
                squares = residuals**2 * self.repeats.weights + self.repeats.scatter / sizes**2
                return self.deviance(squares.sum(axis=-1)) + log_sizes
            parts = []
            for correlation, log_weight in self._mixture:
                deviance = self.deviance(self._correlated_squares(correlation, residuals))
                parts.append(log_weight - (deviance + correlation.log_determinant) / 2)
            return log_sizes - 2 * special.logsumexp(parts, axis=0)

    def refined(self, study: Study, predicted: Array, gradients: Array) -> "Weighting":
        """Return the weighting whose sizes and drift suit the fit ``predicted``."""
        resized, repeats = self, self.repeats
        if self.noise.relative:
            noise = self.noise.fitted(predicted, repeats)
            is_zero = (predicted == 0) & (repeats.means == 0) & (repeats.scatter == 0)
            zeros = min(int(repeats.weights[is_zero].sum()), len(self.series.values) - 1)
            resized = replace(self, noise=noise, sizes=noise.sizes(predicted), zeros=zeros)
        if self.sweeps is None:
            return resized
        rows = resized.standardised(predicted, gradients)
        if self.level is None and len(rows) - gradients.shape[1] < LEAST_FREEDOM:
            freedom = len(rows) - orthonormal(rows[:, :-1]).shape[1]
            if freedom < LEAST_FREEDOM:
                raise refuse(
                    study,
                    "calibration.noise",
                    f"{len(self.series.setups)} different experiments on '{self.observable}' are "
                    "too few to estimate a correlated noise beside the parameters. State noise_sd, "
                    f"or read {LEAST_FREEDOM - freedom} more at least.",
                )
        length = study.calibration.correlation_length
        drift = infer_drift(self.sweeps, rows[:, :-1], rows[:, -1], resized.level, length)
        return replace(resized, drift=drift)
