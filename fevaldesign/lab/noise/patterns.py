"""Tests of residuals for runs (serial correlation), a funnel (heteroscedasticity) and outliers.

The first two use ranks, to withstand outliers. Together they raise a false alarm on 2% to 3% of
data sets. ``tests`` is the number of observables that share that risk, by Bonferroni's correction.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from fevaldesign.columns import Array
from fevaldesign.lab.data import Setups
from fevaldesign.lab.noise.drift import Correlation, infer_drift, orthonormal
from fevaldesign.lab.noise.relative import rough_sizes
from fevaldesign.lab.noise.sweeps import Sweeps, all_sweeps

#: The significance levels for runs among neighbours, and among the means of longer stretches.
_RUNS_LEVEL, _LONG_RUNS_LEVEL = 0.008, 0.001
#: Each length of stretch is this many times the last. A slow drift under much white noise shows
#: only in long ones.
_COARSER = 4
#: Fewer neighbours, or fewer readings, can show neither pattern.
_FEWEST = 8
#: A weaker correlation is harmless, however many readings show it.
_LEAST_CORRELATION = 0.1
#: The significance levels for a funnel that a relative noise would cure, and for any other.
_FUNNEL_LEVEL, _OTHER_FUNNEL_LEVEL = 0.02, 0.001
#: A funnel is harmless if the scatter changes by less than this factor between the outer thirds.
_LEAST_RATIO = 1.25
#: A funnel is sought in at most about this many residuals.
_MOST_FOR_FUNNEL = 50_000
#: The significance level for extreme residuals in a data set, and the most that are sought.
_EXTREME_LEVEL, _MOST_EXTREME = 1e-3, 10


class Patterns(NamedTuple):
    #: The setting along which there are runs, or "" if they lie along the fitted value.
    runs: str | None = None
    #: If there is a funnel, the scatter at the largest third of the values over the smallest's.
    funnel: float | None = None


def _runs_strength(residuals: Array, labels: np.ndarray, tests: int) -> float:
    """Return the z-statistic of the lag-one signed-rank correlation, or 0 if not significant."""
    level, strength = _RUNS_LEVEL, 0.0
    while (follows := labels[1:] == labels[:-1]).sum() >= _FEWEST and residuals.any():
        ranks = np.sign(residuals) * stats.rankdata(np.abs(residuals))
        correlation = (ranks[1:] * ranks[:-1])[follows].mean() / (ranks**2).mean()
        z = correlation * np.sqrt(follows.sum())
        if correlation > _LEAST_CORRELATION and special.ndtr(-z) < level / tests:
            strength = max(strength, z)
        within = np.arange(len(labels)) - np.searchsorted(labels, labels)
        starts = np.flatnonzero(within % _COARSER == 0)
        sizes = np.diff(starts, append=len(labels))
        residuals, labels = np.add.reduceat(residuals, starts) / np.sqrt(sizes), labels[starts]
        level = _LONG_RUNS_LEVEL
    return strength


def _runs(orderings: list[Sweeps], residuals: Array, tests: int) -> Sweeps | None:
    """Return the ordering in which residuals have the clearest runs, if they have any."""
    strengths = [
        _runs_strength(residuals[each.order], each.labels, tests * len(orderings))
        for each in orderings
    ]
    return orderings[int(np.argmax(strengths))] if any(strengths) else None


def _funnel(residuals: Array, values: Array, tests: int, curable: bool) -> float | None:
    """Return `Patterns.funnel`, by Klotz's scores of the residuals against the values' ranks."""
    some = slice(None, None, 1 + len(values) // _MOST_FOR_FUNNEL)
    errors, sizes = np.abs(residuals[some]), np.abs(values[some])
    if len(errors) < _FEWEST or np.ptp(sizes) == 0 or np.ptp(errors) == 0:
        return None
    klotz = special.ndtri((1 + stats.rankdata(errors) / (len(errors) + 1)) / 2) ** 2
    z = np.corrcoef(klotz, stats.rankdata(sizes))[0, 1] * np.sqrt(len(errors) - 1)
    level = _FUNNEL_LEVEL if curable and z > 0 else _OTHER_FUNNEL_LEVEL
    low, high = np.quantile(sizes, [1 / 3, 2 / 3])
    at_small, at_large = errors[sizes <= low].mean(), errors[sizes >= high].mean()
    wider, narrower = (at_large, at_small) if z > 0 else (at_small, at_large)
    if special.ndtr(-abs(z)) >= level / tests or wider <= _LEAST_RATIO * narrower:
        return None
    return float(at_large / at_small) if at_small else np.inf


def _orderings(setups: Setups, fitted: Array) -> list[Sweeps]:
    """Return the sweeps along each setting, or, of scattered experiments, the fitted values."""
    every = all_sweeps(setups).values()
    # Specimens that repeat a setting have no order among them.
    if usable := [each for each in every if each.pairs >= _FEWEST and each.gaps.all()]:
        return usable
    order = np.argsort(fitted, kind="stable")
    return [Sweeps("", order, fitted[order], np.zeros_like(order))]


def _regress_out(trend: Array, residuals: Array) -> tuple[Array, Array]:
    """Return the residuals of a regression on ``trend``, and ``sqrt(1 - h)`` for leverages h."""
    basis = orthonormal(trend)
    scales = np.sqrt(np.maximum(1 - (basis**2).sum(axis=1), 1e-4))  # h = 1 must not divide by 0
    return residuals - basis @ (basis.T @ residuals), scales


def critical_residual(count: int, freedom: float) -> float:
    """Return the critical studentised residual among ``count`` readings, by Bonferroni.

    ``freedom`` is the degrees of freedom of Student's distribution.
    """
    return float(-special.stdtrit(freedom, _EXTREME_LEVEL / (2 * count)))


def extreme_residuals(
    residuals: Array, trend: Array, level: float | None, tests: int
) -> np.ndarray:
    """Return the sorted indices of the outliers, by Rosner's generalised ESD test.

    Args:
        residuals, trend: Each reading's residual and its row of the Jacobian, over its size, of
            shapes (readings,) and (readings, parameters).
        level: The noise, if it is stated. No reading within it is extreme.
    """
    kept, flagged, count = np.arange(len(residuals)), list[int](), 0
    while len(flagged) < min(1 + len(residuals) // 10, _MOST_EXTREME):
        if (freedom := len(kept) - trend.shape[1] - 1) < _FEWEST // 2:
            break
        left, scales = _regress_out(trend[kept], residuals[kept])
        worst = int(np.abs(left / scales).argmax())
        size = abs(left[worst] / scales[worst])
        others = np.sqrt(max(left @ left - size**2, 0) / freedom)
        flagged.append(kept[worst])
        if size > critical_residual(len(kept) * tests, freedom) * max(others, level or 0):
            count = len(flagged)
        elif len(residuals) > _MOST_FOR_FUNNEL:  # among so many, a few cannot mask each other
            break
        kept = np.delete(kept, worst)
    return np.sort(np.array(flagged[:count], int))


class Residuals(NamedTuple):
    """One observable's residuals, scaled so that the assumed noise gives them equal variance."""

    setups: Setups
    #: For each experiment: the fitted value, the residual of the mean, and a row of the Jacobian.
    fitted: Array
    of_means: Array
    trend: Array
    #: For each reading, if there are repeats: the fitted value, and the residual.
    of_readings: tuple[Array, Array] | None = None


def _innovations(residuals: Residuals, correlation: Correlation) -> Array:
    """Return the whitened, studentised residuals, in the order of the sweeps."""
    whitened = correlation.whiten(np.column_stack([residuals.trend, residuals.of_means]))
    left, scales = _regress_out(whitened[:, :-1], whitened[:, -1])
    return left / scales


def patterns_beyond_drift(
    residuals: Residuals, sweeps: Sweeps, correlation: Correlation, tests: int, curable: bool
) -> Patterns:
    """Test ``residuals`` as `patterns_of` does, given their ``correlation`` within ``sweeps``."""
    innovations = _innovations(residuals, correlation)
    runs = sweeps.axis if _runs_strength(innovations, sweeps.labels, tests) else None
    return Patterns(runs, _funnel(innovations, residuals.fitted[sweeps.order], tests, curable))


def patterns_of(residuals: Residuals, tests: int, curable: bool) -> Patterns:
    """Test ``residuals`` whose noise was taken to be independent.

    Either pattern can pass for the other, so each is tested with the other taken out. ``curable``
    says whether the noise was taken to be of one size, and could be a relative one.
    """
    orderings = _orderings(residuals.setups, residuals.fitted)
    runs = _runs(orderings, residuals.of_means, tests)
    if runs is not None and runs.axis:
        drift = infer_drift(runs, residuals.trend, residuals.of_means, None, None).likeliest
        fitted, errors = (
            residuals.fitted[runs.order],
            _innovations(residuals, Correlation(runs, drift)),
        )
    elif residuals.of_readings is not None:
        fitted, errors = residuals.of_readings
    else:
        fitted, errors = (
            residuals.fitted,
            residuals.of_means / _regress_out(residuals.trend, residuals.of_means)[1],
        )
    funnel = _funnel(errors, fitted, tests, curable)
    if runs is not None and curable and (funnel or 0) > 1:
        sizes = rough_sizes(residuals.fitted)
        left, _ = _regress_out(residuals.trend / sizes[:, None], residuals.of_means / sizes)
        runs = _runs(orderings, left, tests)
    return Patterns(None if runs is None else runs.axis, funnel)
