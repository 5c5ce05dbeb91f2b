"""The weights of an observable with censored readings (the Tobit model), or a robust noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, special

from fevaldesign.columns import Array
from fevaldesign.lab.data import ObservedSeries
from fevaldesign.lab.noise.likelihood import log_likelihoods, working_response
from fevaldesign.lab.noise.model import Noise
from fevaldesign.lab.noise.neighbours import SD_PER_MAD
from fevaldesign.lab.noise.repeats import repeats_of
from fevaldesign.lab.noise.sweeps import correlated_sweeps
from fevaldesign.methods.calibrate.weighting import LEAST_NOISE, Weighting
from fevaldesign.study import Study

#: The weight of a censored reading in the first fit.
_FIRST_WEIGHT = 1e-8
#: An unknown level is sought within this factor of the residuals' median size.
_LEVEL_RANGE = 30.0
#: It is integrated out over these standard errors of its logarithm, by the trapezoidal rule.
_LEVEL_NODES = np.arange(-4.0, 9.0)


def has_independent_noise(noise: Noise, series: ObservedSeries) -> bool:
    """Say whether ``series`` is independent under ``noise``, as `NonGaussianWeighting` needs."""
    return not noise.correlated and series.specimens is None


def weighting_of(study: Study, series: ObservedSeries) -> Weighting:
    """Return the first weights of ``series``, in which censored readings count for nothing."""
    noise = Noise.of_readings(study, series)
    if series.censored is None and not (noise.robust and has_independent_noise(noise, series)):
        is_correlated = noise.correlated and series.specimens is None
        sweeps = correlated_sweeps(study, series.setups) if is_correlated else None
        repeats = repeats_of(series)
        return Weighting(series, noise, repeats, sweeps, noise.rough_sizes(repeats.means))
    factors = 1.0 if series.censored is None else np.where(series.censored, _FIRST_WEIGHT, 1.0)
    repeats = repeats_of(series, factors)
    return NonGaussianWeighting(series, noise, repeats, None, noise.rough_sizes(repeats.means))


@dataclass(frozen=True, eq=False)
class NonGaussianWeighting(Weighting):
    """Iteratively reweighted least squares: ``repeats`` hold the last fit's working responses.

    Their sum of squares does not show the noise. So an unknown level is estimated by maximum
    likelihood in `refined`, and is then taken as stated.
    """

    #: Once it is refined: the level, the degrees of freedom of that, and the outliers.
    fitted_level: float | None = None
    freedom: float = 0.0
    outliers: np.ndarray | None = None

    @cached_property
    def _censored(self) -> np.ndarray:
        bounds = self.series.censored
        return np.zeros(len(self.series.values), np.int8) if bounds is None else bounds

    @property
    def depends_on_fit(self) -> bool:
        return True

    @property
    def is_refined(self) -> bool:
        return self.outliers is not None

    @property
    def count(self) -> int:
        return int((self._censored == 0).sum())

    @cached_property
    def level(self) -> float | None:
        return self.noise.level or self.fitted_level

    @property
    def non_gaussian(self) -> np.ndarray:
        is_outlier = False if self.outliers is None else self.outliers
        return np.flatnonzero((self._censored != 0) | is_outlier)

    @property
    def cost(self) -> int:
        return len(self.series.values) * (1 if self.noise.level else len(_LEVEL_NODES))

    def _log_likelihood(self, residuals: Array, level: float) -> Array:
        """Return that of each row of ``residuals`` over their sizes, less those sizes' logs."""
        own = log_likelihoods(residuals / level, self._censored, self.noise.robust).sum(axis=-1)
        return own - self.count * np.log(level)

    def exact_deviance(self, predicted: Array) -> Array:
        """As `Weighting.exact_deviance`. An unknown level has Jeffreys' prior."""
        assert self.level is not None
        series, levels = self.series, np.array([self.level])
        if self.noise.level is None:
            levels = self.level * np.exp(_LEVEL_NODES / np.sqrt(2 * self.freedom))
        with np.errstate(all="ignore"):
            fitted = predicted[:, series.experiment]
            sizes = self.noise.sizes(fitted) * (1.0 if series.noise_sd is None else series.noise_sd)
            residuals = (series.values - fitted) / sizes
            parts = [self._log_likelihood(residuals, each) for each in levels]
            log_sizes = np.log(sizes[:, self._censored == 0]).sum(axis=1)
            return 2 * (log_sizes - special.logsumexp(parts, axis=0))

    def _likeliest_level(self, residuals: Array, rough: float, parameters: float) -> float:
        """Return the level of maximum likelihood, allowing for the parameters that were fitted."""

        def loss(log_sd: float) -> float:
            return -float(self._log_likelihood(residuals, np.exp(log_sd))) - parameters * log_sd

        ends = np.log(rough) + np.log(_LEVEL_RANGE) * np.array([-1, 1])
        return float(np.exp(optimize.minimize_scalar(loss, bounds=ends).x))

    def refined(self, study: Study, predicted: Array, gradients: Array) -> "NonGaussianWeighting":
        series, noise = self.series, self.noise
        gaussian, experiments = self.without(self.non_gaussian)
        if len(experiments):
            noise = noise.fitted(predicted[experiments], gaussian.repeats)
        floored = np.maximum(noise.sizes(predicted), np.finfo(float).tiny ** 0.25)
        resized = replace(self, noise=noise, sizes=floored)
        fitted, sizes = predicted[series.experiment], resized.sizes_of_readings()
        residuals = (series.values - fitted) / sizes
        freedom = max(self.count - gradients.shape[1], 1)
        median = float(np.median(np.abs(residuals[self._censored == 0]))) if self.count else 0
        rough = max(SD_PER_MAD * median, LEAST_NOISE * self.largest)
        level = noise.level or self._likeliest_level(residuals, rough, self.count - freedom)
        # While the fit is poor, a stated noise would make outliers of nearly all readings.
        scale = max(level, rough) if noise.robust and noise.level else level
        working = working_response(residuals / scale, self._censored, noise.robust)
        responses = replace(series, values=fitted + working.residuals * scale * sizes)
        return replace(
            resized,
            repeats=repeats_of(responses, working.weights),
            fitted_level=level,
            freedom=freedom,
            outliers=working.is_outlier,
        )
