"""The reliability and area metrics, with confidence intervals for a few repeats.

``model`` is always a sorted array of equally weighted samples of the model's reading ``Y``, whose
distribution function is ``F``. ``readings`` are the lab's ``y_1 .. y_n``, whose empirical one is
``F_n``. Both have one axis and the unit of ``tolerance``. ``confidence`` is an interval's level.
"""

import bisect
import functools
import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from fevaldesign.columns import Array

Interval = tuple[float, float]
#: More repeats than this are no practical advice.
_MOST_REPEATS = 100_000
#: A beta distribution needs a mean inside (0, 1) and a variance above zero.
_LEAST_MEAN, _LEAST_VARIANCE = 1e-14, 1e-24
#: The simulated data sets behind `_scatter_area`, and the fewest quantiles that each is held to.
_SIMULATIONS, _QUANTILES = 4000, 200
#: Beyond this many readings `_scatter_area` hardly changes, and its simulation only grows.
_MOST_SIMULATED = 100
#: Few contributions to the area may agree by chance. The readings' own variance, which bounds
#: theirs, counts as this many more.
_PRIOR_READINGS = 4
#: Scatter could explain a gap between the distribution functions of this many standard errors.
_CHANCE_GAP = 2.5
#: The quantiles of each side that are paired for the discrepancy, which bounds the memory.
_PAIRED = 512
#: The quantiles of the noise that stand for typical readings, enough to see rare misses.
_TYPICAL_READINGS = 20_000


def agreement(model: Array, readings: Array, tolerance: float) -> Array:
    """Return, for each reading, the probability that the model is within the tolerance of it.

    That is ``a_i = P(|Y - y_i| < tolerance)``. The reliability metric is ``(1 / n) sum_i a_i``.

    >>> agreement(np.array([0.0, 1.0, 2.0, 3.0]), np.array([0.0, 1.5]), 2.0)
    array([0.5, 1. ])
    """
    below = np.searchsorted(model, readings + tolerance, side="left")
    above = np.searchsorted(model, readings - tolerance, side="right")
    # A tolerance below the spacing of floats still admits an exact match.
    equal = np.searchsorted(model, readings, "right") - np.searchsorted(model, readings, "left")
    return np.maximum(below - above, equal) / len(model)


def best_agreement(model: Array, tolerance: float) -> float:
    """Return the largest `agreement` that any reading could have."""
    inside = np.searchsorted(model, model + 2 * tolerance, side="right") - np.arange(len(model))
    return float(inside.max() / len(model))


@functools.lru_cache(maxsize=1024)
def _mean_interval(mean: float, square: float, count: int, confidence: float) -> Interval:
    """Return an interval for the mean of numbers in [0, 1], from their first two moments.

    It is a Bayesian bootstrap with one more number, which is 0 or 1 with equal odds. For numbers
    that are all 0 or 1 this is exactly the mid-p binomial interval.

    For each extra number ``b``, the mean under Dirichlet weights has the mean and variance

        m = (n mean + b) / (n + 1),    v = ((n square + b) / (n + 1) - m^2) / (n + 2),

    and is taken as ``Beta(m w, (1 - m) w)``, with ``w = m (1 - m) / v - 1`` but at least ``n + 1``.
    The interval is the central one of the even mixture of those two distributions.
    """
    shapes = []
    for extra in (0.0, 1.0):
        middle = min(max((count * mean + extra) / (count + 1), _LEAST_MEAN), 1 - _LEAST_MEAN)
        variance = ((count * square + extra) / (count + 1) - middle**2) / (count + 2)
        weight = max(middle * (1 - middle) / max(variance, _LEAST_VARIANCE) - 1, count + 1)
        shapes.append((middle * weight, (1 - middle) * weight))
    first, second = np.array(shapes).T

    def quantile(level: float) -> float:
        root = optimize.brentq(lambda x: special.betainc(first, second, x).mean() - level, 0, 1)
        return round(root, 10)

    return quantile((1 - confidence) / 2), quantile((1 + confidence) / 2)


def _scaled_moments(agreements: Array, top: float) -> tuple[float, float]:
    """Return the mean and the mean square of agreements, as fractions of the largest possible."""
    scaled = np.minimum(agreements / top, 1)
    return float(scaled.mean()), float((scaled**2).mean())


def reliability_interval(
    model: Array, readings: Array, tolerance: float, confidence: float = 0.95
) -> Interval:
    """Return an interval for the reliability, which assumes nothing of the readings' scatter.

    No reading can have an `agreement` above ``top = max_y P(|Y - y| <= tolerance)``. The interval
    is ``top`` times `_mean_interval` of ``a_i / top``, stretched to hold the reliability.
    """
    agreements = agreement(model, readings, tolerance)
    return agreement_interval(agreements, best_agreement(model, tolerance), confidence)


def agreement_interval(agreements: Array, top: float, confidence: float) -> Interval:
    """Return an interval for the mean of independent agreements that cannot exceed ``top``."""
    reliability = float(agreements.mean())
    lower, upper = _mean_interval(*_scaled_moments(agreements, top), len(agreements), confidence)
    return min(top * lower, reliability), max(top * upper, reliability)


def _steps(model: Array, readings: Array) -> tuple[Array, Array, Array]:
    """Return where either distribution function jumps, and both functions between the jumps."""
    points = np.sort(np.concatenate([model, readings]), kind="stable")
    model_cdf = np.searchsorted(model, points[:-1], side="right") / len(model)
    data_cdf = np.searchsorted(np.sort(readings), points[:-1], side="right") / len(readings)
    return points, model_cdf, data_cdf


def area(model: Array, readings: Array) -> float:
    """Return the area between the distribution functions, ``A = integral |F(y) - F_n(y)| dy``.

    >>> area(np.array([0.0, 2.0]), np.array([1.0]))
    1.0
    """
    if len(readings) == 1:
        return float(np.abs(model - readings[0]).mean())
    points, model_cdf, data_cdf = _steps(model, readings)
    return float(np.abs(model_cdf - data_cdf) @ np.diff(points))


@functools.cache
def _scatter_area(count: int, confidence: float) -> float:
    """Return a quantile of the area between normal readings and their own distribution.

    It is in units of the standard error of their mean.
    """
    simulated = np.sort(np.random.default_rng(0).standard_normal((_SIMULATIONS, count)), axis=1)
    parts = math.ceil(_QUANTILES / count)
    quantiles = special.ndtri((np.arange(count * parts) + 0.5) / (count * parts))
    areas = np.abs(simulated.repeat(parts, axis=1) - quantiles).mean(axis=1)
    return float(np.quantile(areas / simulated.std(axis=1, ddof=1), confidence) * math.sqrt(count))


def area_interval(model: Array, readings: Array, confidence: float = 0.95) -> Interval:
    """Return an interval for the `area`, for readings whose scatter is roughly normal.

    It is Student's interval for the readings' contributions to the area, which is exact where the
    distributions do not overlap. Where they do, scatter alone gives a few readings some area, so
    the interval reaches further down by the area that scatter could explain.

    A reading contributes ``c_i``, the integral of ``sign(F - F_n)`` up to ``y_i``. With ``t`` the
    quantile of Student's distribution and ``k = _PRIOR_READINGS``,

        h = t sqrt(s^2 / n),    s^2 = (n var(c) + k var(y)) / (n + k),
        interval = [A - max(h, min(h + A_chance, A_scatter)),  A + h],  cut off at zero.

    ``A_chance`` is the part of ``A`` where ``|F - F_n| < _CHANCE_GAP sqrt(F (1 - F) / n)``, and
    ``A_scatter`` is the area that normal readings keep from their own distribution at most.
    """
    count = len(readings)
    if count == 1:
        return 0.0, math.inf
    points, model_cdf, data_cdf = _steps(model, readings)
    gaps, widths = np.abs(model_cdf - data_cdf), np.diff(points)
    potential = np.cumsum(np.append(0, np.sign(model_cdf - data_cdf) * widths))
    contributions = potential[np.searchsorted(points, readings)]
    pooled = count * contributions.var(ddof=1) + _PRIOR_READINGS * readings.var(ddof=1)
    variance = pooled / (count + _PRIOR_READINGS)
    half = special.stdtrit(count - 1, (1 + confidence) / 2) * math.sqrt(variance / count)
    by_chance = gaps < _CHANCE_GAP * np.sqrt(model_cdf * (1 - model_cdf) / count)
    standard_errors = _scatter_area(min(count, _MOST_SIMULATED), confidence)
    scatter_area = standard_errors * readings.std(ddof=1) / math.sqrt(count)
    down = max(half, min(half + gaps[by_chance] @ widths[by_chance], scatter_area))
    value = float(gaps @ widths)
    return float(max(value - down, 0.0)), float(value + half)


def thinned(ordered: Array, most: int) -> Array:
    """Return at most ``most`` evenly spaced quantiles of the sorted samples ``ordered``."""
    count = min(most, len(ordered))
    return ordered[((np.arange(count) + 0.5) * len(ordered) / count).astype(int)]


def discrepancy_quantiles(model: Array, readings: Array, levels: ArrayLike) -> Array:
    """Return the quantiles at ``levels`` of ``|Y - y|``, over independent readings and samples."""
    pairs = thinned(np.sort(readings), _PAIRED)[:, None] - thinned(model, _PAIRED)
    return np.quantile(np.abs(pairs), np.asarray(levels))


def repeats_for(agreements: Array, top: float, threshold: float, confidence: float) -> int | None:
    """Return how many ``agreements`` like these lift `agreement_interval` to ``threshold``."""
    if agreements.mean() <= threshold:
        return None
    moments = _scaled_moments(agreements, top)

    def enough(count: int) -> bool:
        return top * _mean_interval(*moments, count, confidence)[0] >= threshold

    count = 1 + bisect.bisect_left(range(1, _MOST_REPEATS + 1), True, key=enough)
    return count if count <= _MOST_REPEATS else None


def repeats_needed(
    model_sd: float, noise_sd: float, tolerance: float, threshold: float, confidence: float = 0.95
) -> int | None:
    """Return how many typical repeats make `validate` sure of a pass, if the model is right.

    The model's reading is normal with ``model_sd``, and the readings scatter normally about its
    mean with ``noise_sd``. None means that the two spreads alone keep the reliability at or below
    ``threshold``, or so close to it that over 100,000 repeats would be needed.

    >>> repeats_needed(1.0, 1.0, 20.0, 0.9), repeats_needed(1.0, 15.0, 20.0, 0.9)
    (29, None)
    """
    if tolerance == 0:  # a relative tolerance, where the model is zero
        return None
    offsets = noise_sd * special.ndtri((np.arange(_TYPICAL_READINGS) + 0.5) / _TYPICAL_READINGS)
    sd = max(model_sd, 1e-12 * tolerance)  # a spread of zero cannot be divided by
    agreements = special.ndtr((offsets + tolerance) / sd) - special.ndtr((offsets - tolerance) / sd)
    top = float(special.erf(tolerance / sd / 2**0.5))  # for a reading at the model's mean
    return repeats_for(agreements, top, threshold, confidence)
