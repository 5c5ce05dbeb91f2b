"""The reliability and area metrics, with confidence intervals for a few repeats.

``model`` is always a sorted array of equally weighted samples of the model's reading.
"""

import bisect
import functools
import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from fevaldesign.columns import Array

Interval = tuple[float, float]
_MOST_REPEATS = 100_000


def agreement(model: Array, readings: Array, tolerance: float) -> Array:
    """Return, for each reading, the probability that the model is within the tolerance of it.

    The reliability metric is the mean of these.

    >>> agreement(np.array([0.0, 1.0, 2.0, 3.0]), np.array([0.0, 1.5]), 2.0)
    array([0.5, 1. ])
    """
    below = np.searchsorted(model, readings + tolerance, side="left")
    above = np.searchsorted(model, readings - tolerance, side="right")
    # A tolerance below the spacing of floats still admits an exact match.
    equal = np.searchsorted(model, readings, "right") - np.searchsorted(model, readings, "left")
    return np.maximum(below - above, equal) / len(model)


def _best_agreement(model: Array, tolerance: float) -> float:
    """Return the largest `agreement` that any reading could have."""
    inside = np.searchsorted(model, model + 2 * tolerance, side="right") - np.arange(len(model))
    return float(inside.max() / len(model))


@functools.lru_cache(maxsize=1024)
def _mean_interval(mean: float, square: float, count: int, confidence: float) -> Interval:
    """Return an interval for the mean of numbers in [0, 1], from their first two moments.

    One more number is imagined, which is 0 or 1 with equal odds, and all are given Dirichlet
    weights. For numbers that are all 0 or 1 this is exactly the mid-p binomial interval.
    """
    shapes = []
    for extra in (0.0, 1.0):
        middle = min(max((count * mean + extra) / (count + 1), 1e-14), 1 - 1e-14)
        variance = ((count * square + extra) / (count + 1) - middle**2) / (count + 2)
        weight = max(middle * (1 - middle) / max(variance, 1e-24) - 1, count + 1)
        shapes.append((middle * weight, (1 - middle) * weight))
    first, second = np.array(shapes).T

    def quantile(level: float) -> float:
        root = optimize.brentq(lambda x: special.betainc(first, second, x).mean() - level, 0, 1)
        return round(root, 10)

    return quantile((1 - confidence) / 2), quantile((1 + confidence) / 2)


def reliability_interval(
    model: Array, readings: Array, tolerance: float, confidence: float = 0.95
) -> Interval:
    """Return an interval for the reliability, which assumes nothing of the readings' scatter."""
    shares, top = agreement(model, readings, tolerance), _best_agreement(model, tolerance)
    scaled = np.minimum(shares / top, 1)
    moments = float(scaled.mean()), float((scaled**2).mean())
    lower, upper = _mean_interval(*moments, len(readings), confidence)
    return min(top * lower, float(shares.mean())), max(top * upper, float(shares.mean()))


def _steps(model: Array, readings: Array) -> tuple[Array, Array, Array]:
    """Return where either distribution function jumps, and both functions between the jumps."""
    points = np.sort(np.concatenate([model, readings]), kind="stable")
    ours = np.searchsorted(model, points[:-1], side="right") / len(model)
    theirs = np.searchsorted(np.sort(readings), points[:-1], side="right") / len(readings)
    return points, ours, theirs


def area(model: Array, readings: Array) -> float:
    """Return the area between the two distribution functions.

    >>> area(np.array([0.0, 2.0]), np.array([1.0]))
    1.0
    """
    if len(readings) == 1:
        return float(np.abs(model - readings[0]).mean())
    points, ours, theirs = _steps(model, readings)
    return float(np.abs(ours - theirs) @ np.diff(points))


@functools.cache
def _scatter_area(count: int, confidence: float) -> float:
    """Return a quantile of the area between normal readings and their own distribution.

    It is in units of the standard error of their mean.
    """
    draws = np.sort(np.random.default_rng(0).standard_normal((4000, count)), axis=1)
    parts = -(-200 // count)
    quantiles = special.ndtri((np.arange(count * parts) + 0.5) / (count * parts))
    areas = np.abs(draws.repeat(parts, axis=1) - quantiles).mean(axis=1)
    return float(np.quantile(areas / draws.std(axis=1, ddof=1), confidence) * math.sqrt(count))


def area_interval(model: Array, readings: Array, confidence: float = 0.95) -> Interval:
    """Return an interval for the `area`, for readings whose scatter is roughly normal.

    It is Student's interval for the readings' contributions to the area, which is exact where the
    distributions do not overlap. Where they do, scatter alone gives a few readings some area, so
    the interval reaches further down by the area that scatter could explain.
    """
    count = len(readings)
    if count == 1:
        return 0.0, math.inf
    points, ours, theirs = _steps(model, readings)
    gaps, widths = np.abs(ours - theirs), np.diff(points)
    potential = np.cumsum(np.append(0, np.sign(ours - theirs) * widths))
    contributions = potential[np.searchsorted(points, readings)]
    # Few contributions may agree by chance. The readings' own variance, which bounds theirs,
    # counts as four more.
    variance = (count * contributions.var(ddof=1) + 4 * readings.var(ddof=1)) / (count + 4)
    half = special.stdtrit(count - 1, (1 + confidence) / 2) * math.sqrt(variance / count)
    unsure = gaps < 2.5 * np.sqrt(ours * (1 - ours) / count)
    most = _scatter_area(min(count, 100), confidence) * readings.std(ddof=1) / math.sqrt(count)
    down = max(half, min(half + gaps[unsure] @ widths[unsure], most))
    value = float(gaps @ widths)
    return float(max(value - down, 0.0)), float(value + half)


def thinned(ordered: Array, most: int) -> Array:
    """Return at most ``most`` evenly spaced quantiles of sorted samples."""
    count = min(most, len(ordered))
    return ordered[((np.arange(count) + 0.5) * len(ordered) / count).astype(int)]


def discrepancy_quantiles(model: Array, readings: Array, levels: ArrayLike) -> Array:
    """Return quantiles of the absolute discrepancy, over independent readings and samples."""
    pairs = thinned(np.sort(readings), 512)[:, None] - thinned(model, 512)
    return np.quantile(np.abs(pairs), np.asarray(levels))


def _repeats_for(shares: Array, top: float, threshold: float, confidence: float) -> int | None:
    """Return how many readings with these agreements put the interval above the threshold."""
    if shares.mean() <= threshold:
        return None
    scaled = np.minimum(shares / top, 1)
    moments = float(scaled.mean()), float((scaled**2).mean())

    def enough(count: int) -> bool:
        return top * _mean_interval(*moments, count, confidence)[0] >= threshold

    count = 1 + bisect.bisect_left(range(1, _MOST_REPEATS + 1), True, key=enough)
    return count if count <= _MOST_REPEATS else None


def repeats_like(
    model: Array, readings: Array, tolerance: float, threshold: float, confidence: float
) -> int | None:
    """Return how many readings like these would make a pass sure."""
    shares = agreement(model, readings, tolerance)
    return _repeats_for(shares, _best_agreement(model, tolerance), threshold, confidence)


def repeats_needed(
    model_sd: float, noise_sd: float, tolerance: float, threshold: float, confidence: float = 0.95
) -> int | None:
    """Return how many typical repeats make `validate` sure of a pass, if the model is right.

    The model's reading is normal, and the readings scatter normally about its mean. None means
    that the two spreads alone keep the reliability at or below the threshold, or so close to it
    that over 100,000 repeats would be needed.

    >>> repeats_needed(1.0, 1.0, 20.0, 0.9), repeats_needed(1.0, 15.0, 20.0, 0.9)
    (29, None)
    """
    offsets = noise_sd * special.ndtri((np.arange(20_000) + 0.5) / 20_000)
    sd = max(model_sd, 1e-12 * tolerance)
    shares = special.ndtr((offsets + tolerance) / sd) - special.ndtr((offsets - tolerance) / sd)
    return _repeats_for(shares, float(special.erf(tolerance / sd / 2**0.5)), threshold, confidence)
