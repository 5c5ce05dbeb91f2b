"""What dense data say of their noise, once a smooth trend has been taken out of their errors.

Inference sees only pools of experiments, between which a drift of the noise looks like a flaw. The
scatter within them tells the two apart, so the drift is inferred here, beforehand.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.lab.data import ObservedSeries, Setups
from fevaldesign.lab.noise.drift import (
    LEAST_FREEDOM,
    Correlation,
    Drift,
    DriftPosterior,
    infer_drift,
    orthonormal,
)
from fevaldesign.lab.noise.repeats import level_of_means, repeats_of
from fevaldesign.lab.noise.sweeps import Sweeps
from fevaldesign.model_error.noise_levels import NoiseLevel
from fevaldesign.study import Study
from fevaldesign.study.values import Relative

#: The trend has at most one column for this many experiments, and powers of a setting up to this.
_EXPERIMENTS_PER_COLUMN, _DEGREE = 4, 3
#: A positive setting that spans more than this ratio enters the trend by its logarithm too.
_WIDE = 10.0
#: Errors that scatter about their trend by less than this are rounding, and show no noise.
_ROUNDING = 1e-8


def smooth_trend(setups: Setups, slopes: Array) -> Array:
    """Return orthonormal columns that follow a smooth flaw over ``setups``, as (rows, columns).

    Few experiments get only the plainest. ``slopes`` are `Quantities.slopes`.
    """
    settings = [x for x in setups.settings.values() if np.ptp(x) > 0]
    logs = [np.log(x) for x in settings if 0 < _WIDE * x.min() < x.max()]
    plain, logs = ([(x - x.mean()) / x.std() for x in each] for each in (settings, logs))
    columns = [np.ones(len(setups)), *plain, *slopes.T, *logs]
    columns += [x**power for power in range(2, _DEGREE + 1) for x in plain]
    columns += [x * y for index, x in enumerate(plain) for y in plain[:index]]
    columns += [x * slope for x in plain for slope in slopes.T]
    most = max(1, len(setups) // _EXPERIMENTS_PER_COLUMN)
    return orthonormal(np.column_stack(columns[:most]))


class Sweep(NamedTuple):
    """One observable's errors. Every array has a row for each experiment."""

    series: ObservedSeries
    errors: Array
    #: From `smooth_trend`.
    trend: Array
    #: The variance of an error, for a unit of absolute noise and for a unit of relative noise.
    per_absolute: Array
    per_relative: Array

    def deviations(self, relative: bool) -> Array:
        """Return each error's standard deviation, for a unit of ``relative`` or absolute noise."""
        return np.sqrt(self.per_relative if relative else self.per_absolute)

    def standardised(self, relative: bool) -> tuple[Array, Array]:
        """Return the trend and the errors, in units of a ``relative`` or else an absolute noise."""
        deviations = self.deviations(relative)
        return self.trend / deviations[:, None], self.errors / deviations


@dataclass(frozen=True, eq=False)
class Drifts:
    """The equally likely drifts of one observable's noise."""

    sweeps: Sweeps
    draws: list[Drift]
    #: The standard deviation of each experiment's error, for a unit of noise.
    deviations: Array

    def correlations(self, weights: Array) -> Array:
        """Return the covariance of weighted means of the errors, as (drifts, pools, pools).

        ``weights`` has the shape (pools, experiments). The result is relative to the standard
        deviations that independent noise would give.
        """
        columns = (weights * self.deviations).T
        columns = columns / np.linalg.norm(columns, axis=0)
        known = {d: Correlation(self.sweeps, d).covariance_of(columns) for d in set(self.draws)}
        return np.array([known[drift] for drift in self.draws])


def _log_marginal_likelihood(sweep: Sweep, relative: bool, posterior: DriftPosterior) -> float:
    """Return the log marginal likelihood of one kind of noise, with its change of variables."""
    triangle = np.linalg.qr(sweep.standardised(relative)[0], mode="r")
    log_jacobian = (
        np.log(sweep.deviations(relative)).sum() + np.log(np.abs(np.diag(triangle))).sum()
    )
    return float(posterior.log_marginal_likelihood - log_jacobian)


def drifting_noise(
    study: Study, sweep: Sweep, sweeps: Sweeps, noise: NoiseLevel
) -> tuple[NoiseLevel, Drifts]:
    """Infer the level and the drift of the noise in ``sweep``, along ``sweeps``.

    ``noise`` is its level if the readings were independent.
    """
    series, typical = sweep.series, noise.typical()
    relative, level = isinstance(typical, Relative), None
    if noise.stated:
        scatter = repeats_of(series).scatter
        if relative:
            scatter = scatter * sweep.per_absolute / sweep.per_relative
        stated = typical.fraction if isinstance(typical, Relative) else typical
        level = level_of_means(stated, series, float(scatter.sum()))
    residuals = sweep.errors - sweep.trend @ (sweep.trend.T @ sweep.errors)
    shows_noise = (
        len(sweeps) - sweep.trend.shape[1] >= LEAST_FREEDOM and residuals.std() > _ROUNDING
    )
    kinds = [False, True] if shows_noise and 0 < noise.proportional < 1 else [relative]
    length = study.calibration.correlation_length
    posteriors = {
        kind: infer_drift(sweeps, *sweep.standardised(kind), level, length) for kind in kinds
    }
    relative = max(
        posteriors, key=lambda kind: _log_marginal_likelihood(sweep, kind, posteriors[kind])
    )
    posterior = posteriors[relative]
    if level is not None:
        noise = NoiseLevel.known(Relative(level) if relative else level)
    elif shows_noise:
        noise = NoiseLevel.from_squares(posterior.squares, posterior.freedom)
    noise = replace(noise, proportional=float(relative))
    return noise, Drifts(sweeps, posterior.draws, sweep.deviations(relative))
