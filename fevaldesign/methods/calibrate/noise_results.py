"""What a calibration reports of each observable's noise and residuals."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.methods.calibrate.goodness import Goodness
from fevaldesign.methods.calibrate.weighting import Weighting
from fevaldesign.records import Record
from fevaldesign.study.values import Relative

#: The most readings that a figure draws. More would hide each other.
_SHOWN = 5000


@dataclass(frozen=True, kw_only=True, eq=False)
class NoiseModel(Record):
    """The noise that one observable's readings were weighted by."""

    kind: Literal["constant", "relative", "by row"]
    #: Whether its size was estimated, and not stated.
    estimated: bool
    #: A constant part of a relative noise, added in quadrature, if the residuals called for one.
    floor: float | None = None
    #: Of a correlated noise: the setting, the distance in it over which the correlation falls by a
    #: factor of e, and the share of the variance that is independent all the same.
    correlated_along: str | None = None
    correlation_length: float | None = None
    independent_share: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class ShownResiduals(Record):
    """Some readings, for figures. Every array has an entry for each."""

    fitted: Array
    residuals: Array
    noise_sd: Array
    #: The setting along which they drift or have runs, or "", and its values.
    axis: str
    positions: Array


def noise_of_a_reading(weighting: Weighting, level: float) -> float | Relative:
    """Return one number for the noise under ``weighting``, whose fitted level is ``level``."""
    series = weighting.series
    if series.noise_sd is not None:
        return float(np.median(series.noise_sd))
    if weighting.noise.size is not None:
        return weighting.noise.size
    if weighting.drift is not None:  # the level is that of the means, without the repeats' scatter
        level = ((level**2 * len(series.setups) + weighting.scatter) / len(series.values)) ** 0.5
    return Relative(level) if weighting.noise.relative and np.isfinite(level) else level


def noise_model(weighting: Weighting, level: float) -> NoiseModel:
    """Return the record of the noise under ``weighting``, whose fitted level is ``level``."""
    floor, sweeps = weighting.noise.floor, weighting.sweeps
    drift = weighting.drift.likeliest if weighting.drift else None
    kind: Literal["constant", "relative"] = "relative" if weighting.noise.relative else "constant"
    return NoiseModel(
        kind=kind if weighting.series.noise_sd is None else "by row",
        estimated=weighting.noise.level is None,
        floor=level * floor.value if floor and floor.estimated else None,
        correlated_along=sweeps.axis if sweeps and drift else None,
        correlation_length=drift.length if drift else None,
        independent_share=drift.white if drift else None,
    )


def shown_residuals(goodness: Goodness, level: float) -> ShownResiduals:
    """Return evenly spaced residuals of ``goodness``, with their noise at the fitted ``level``."""
    weighting, series = goodness.weighting, goodness.weighting.series
    some = slice(None, None, -(-len(series.values) // _SHOWN))
    experiment, noise = series.experiment[some], noise_of_a_reading(weighting, level)
    size = noise.fraction if isinstance(noise, Relative) else noise
    axis = weighting.sweeps.axis if weighting.sweeps else goodness.patterns.runs or ""
    return ShownResiduals(
        fitted=goodness.predicted[experiment],
        residuals=series.values[some] - goodness.predicted[experiment],
        noise_sd=weighting.sizes_of_readings()[some] * (size if series.noise_sd is None else 1),
        axis=axis,
        positions=series.setups.settings[axis][experiment] if axis else np.empty(0),
    )
