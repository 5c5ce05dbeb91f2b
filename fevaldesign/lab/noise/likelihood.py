"""The likelihood of single readings that may be censored, or outliers.

A censored reading has the probability of its side of the limit, as in the Tobit model. A robust
noise is a contaminated normal (Box and Tiao, Biometrika 55, 1968), with a wide Cauchy distribution
for the outliers. So its standard deviation is still that of the inliers.

``residuals`` are standardised: readings, or limits, less the model, over the noise. ``censored`` is
as in `ObservedSeries`, of shape (readings,). With ``robust``, the noise is contaminated.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from fevaldesign.columns import Array

#: The prior probability that a reading is an outlier, and the outliers' scale over the noise. With
#: these, a reading is as likely as not to be one at 3.3 standard deviations.
_CONTAMINATION, _WIDTH = 0.05, 10.0
#: A bound that the model meets with room to spare keeps this weight, so that no sum of them is 0.
_LEAST_WEIGHT = 1e-12
#: Beyond this residual, a bound is met for certain, or missed like a reading at the limit.
_FAR = 1e3


def _parts(residuals: Array, censored: np.ndarray, robust: bool) -> tuple[Array, Array | float]:
    """Return the log-likelihood as an inlier and as an outlier, each with its prior weight."""
    inlier, bounds = -(residuals**2 + np.log(2 * np.pi)) / 2, censored != 0
    inside = -censored[bounds] * residuals[..., bounds]
    inlier[..., bounds] = special.log_ndtr(inside)
    if not robust:
        return inlier, -np.inf
    outlier = -np.log(np.pi * _WIDTH * (1 + (residuals / _WIDTH) ** 2))
    outlier[..., bounds] = np.log(np.arctan2(_WIDTH, -inside) / np.pi)
    return inlier + np.log1p(-_CONTAMINATION), outlier + np.log(_CONTAMINATION)


def log_likelihoods(residuals: Array, censored: np.ndarray, robust: bool) -> Array:
    """Return the log-likelihood of each of ``residuals``, of shape (..., readings)."""
    inlier, outlier = _parts(residuals, censored, robust)
    return np.logaddexp(inlier, outlier) if robust else inlier


class WorkingResponse(NamedTuple):
    """Normal readings whose likelihood has the same slope: the working response of IRLS."""

    residuals: Array
    weights: Array
    #: Whether each is likelier to be an outlier than not.
    is_outlier: np.ndarray


def working_response(residuals: Array, censored: np.ndarray, robust: bool) -> WorkingResponse:
    """Return a step of iteratively reweighted least squares. All arrays have shape (readings,).

    For censored readings it matches the curvature of the likelihood too.
    """
    p_inlier, weights, bounds = np.ones(len(residuals)), np.ones(len(residuals)), censored != 0
    if robust:
        p_inlier = special.expit(np.subtract(*_parts(residuals, censored, robust)))
        weights = p_inlier + (1 - p_inlier) * 2 / (_WIDTH**2 + residuals**2)
    inside = -censored[bounds] * residuals[bounds]
    clipped = np.clip(inside, -_FAR, _FAR)
    mills = np.sqrt(2 / np.pi) / special.erfcx(-clipped / np.sqrt(2))  # the inverse Mills ratio
    weights[bounds] *= mills * (mills + clipped)
    residuals = residuals.copy()
    residuals[bounds] = censored[bounds] * np.where(inside < -_FAR, -inside, 1 / (mills + clipped))
    return WorkingResponse(residuals, np.maximum(weights, _LEAST_WEIGHT), p_inlier < 0.5)
