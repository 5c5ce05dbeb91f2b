"""The likelihood of single readings that may be censored, or outliers.

A censored reading has the chance of its side of the limit, as in the Tobit model. A robust noise is
a contaminated normal (Box and Tiao, Biometrika 55, 1968), with a wide Cauchy distribution for the
outliers. So its standard deviation is still that of the sound readings.

``scores`` are readings, or limits, less the model, over the noise.
``censored`` is as in `ObservedSeries`.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from fevaldesign.columns import Array

#: The prior chance that a reading is an outlier, and the outliers' scale over the noise. With
#: these, a reading is as likely as not to be one at 3.3 standard deviations.
_CONTAMINATION, _WIDTH = 0.05, 10.0
#: A bound that the model meets with room to spare keeps this weight, so that no sum of them is 0.
_LEAST_WEIGHT = 1e-12
#: Beyond this score, a bound is met for certain, or missed just as a reading at the limit would be.
_FAR = 1e3


def _parts(scores: Array, censored: np.ndarray, robust: bool) -> tuple[Array, Array | float]:
    """Return the logarithm of the likelihood as a sound reading, and as an outlier."""
    sound, bounds = -(scores**2 + np.log(2 * np.pi)) / 2, censored != 0
    inside = -censored[bounds] * scores[..., bounds]
    sound[..., bounds] = special.log_ndtr(inside)
    if not robust:
        return sound, -np.inf
    wild = -np.log(np.pi * _WIDTH * (1 + (scores / _WIDTH) ** 2))
    wild[..., bounds] = np.log(np.arctan2(_WIDTH, -inside) / np.pi)
    return sound + np.log1p(-_CONTAMINATION), wild + np.log(_CONTAMINATION)


def log_likelihoods(scores: Array, censored: np.ndarray, robust: bool) -> Array:
    """Return that of each score. The readings lie along the last axis."""
    sound, wild = _parts(scores, censored, robust)
    return np.logaddexp(sound, wild) if robust else sound


class WorkingResponse(NamedTuple):
    """Normal readings whose likelihood has the same slope, for reweighted least squares."""

    scores: Array
    weights: Array
    #: Whether each is likelier to be an outlier than not.
    is_outlier: np.ndarray


def working_readings(scores: Array, censored: np.ndarray, robust: bool) -> WorkingResponse:
    """Return the stand-ins for some readings. Those of bounds have the right curvature too."""
    chances, weights, bounds = np.ones(len(scores)), np.ones(len(scores)), censored != 0
    if robust:
        chances = special.expit(np.subtract(*_parts(scores, censored, robust)))
        weights = chances + (1 - chances) * 2 / (_WIDTH**2 + scores**2)
    inside = -censored[bounds] * scores[bounds]
    near = np.clip(inside, -_FAR, _FAR)
    mills = np.sqrt(2 / np.pi) / special.erfcx(-near / np.sqrt(2))  # the inverse Mills ratio
    weights[bounds] *= mills * (mills + near)
    scores = scores.copy()
    scores[bounds] = censored[bounds] * np.where(inside < -_FAR, -inside, 1 / (mills + near))
    return WorkingResponse(scores, np.maximum(weights, _LEAST_WEIGHT), chances < 0.5)
