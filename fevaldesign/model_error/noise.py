"""The noise of the readings: stated, or inferred from their repeats and their residuals."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy  # its stats load on first use
from scipy import special

from fevaldesign.columns import Array
from fevaldesign.lab.data import Series
from fevaldesign.lab.noise.drift import DRAWS
from fevaldesign.lab.noise.model import Noise as LabNoise
from fevaldesign.lab.noise.model import for_observable
from fevaldesign.lab.noise.repeats import repeats_of
from fevaldesign.model_error.flaws import log_uniform
from fevaldesign.study import Study
from fevaldesign.study.values import Relative

#: With no repeats, an unstated noise is log-uniform between these shares of a reading.
_UNKNOWN = (0.001, 0.15)
#: Repeats contradict a stated noise if so much scatter has a smaller chance than this.
_CONTRADICTED = 1e-3
#: The levels at which the posterior of a noise is tabulated, as standard normal scores.
_SCORES = np.linspace(-5, 5, 41)


class Level(NamedTuple):
    """The standard deviation of one reading ``y`` is ``absolute + relative |y|``."""

    absolute: Array
    relative: Array


@dataclass(frozen=True, eq=False)
class Noise:
    """What is known of one observable's noise, before the model is looked at.

    It is either the same for all readings or proportional to them. For each kind, its standard
    deviation is given at the `_SCORES`.
    """

    absolute: Array
    relative: Array
    #: The chance that it is proportional.
    proportional: float
    #: Whether the study states it, and the repeats do not contradict that.
    stated: bool = False
    #: Where each row has its own noise, the level is a factor on that, and this is their median.
    unit: float = 1.0
    #: Of a noise that drifts, whose kind is then certain: a factor on the level for each drift.
    by_drift: Array | None = None

    @staticmethod
    def drift(scores: Array) -> np.ndarray:
        """Return the index of a drift for each row of scores. It takes the place of the kind."""
        return np.minimum(DRAWS * special.ndtr(scores[:, 0]), DRAWS - 1).astype(int)

    def level(self, scores: Array) -> Level:
        """Return a noise for each row of two standard normal scores."""
        proportional = special.ndtr(scores[:, 0]) < self.proportional
        absolute = np.interp(scores[:, 1], _SCORES, self.absolute)
        relative = np.interp(scores[:, 1], _SCORES, self.relative)
        if self.by_drift is not None:
            factors = self.by_drift[self.drift(scores)]
            absolute, relative = factors * absolute, factors * relative
        return Level(np.where(proportional, 0, absolute), np.where(proportional, relative, 0))

    def typical(self) -> float | Relative:
        """Return the median of the likelier kind."""
        middle = len(_SCORES) // 2
        if self.proportional >= 0.5:
            return Relative(float(self.relative[middle]))
        return float(self.absolute[middle])


def known_noise(size: float | Relative) -> Noise:
    level = np.full(len(_SCORES), size.fraction if isinstance(size, Relative) else size)
    return Noise(level, level, float(isinstance(size, Relative)), stated=True)


def noise_from_squares(squares: Array, freedom: int) -> Noise:
    """Return the noise that leaves these sums of squares, one under each drift."""
    typical = float(np.median(squares))
    level = np.sqrt(typical / scipy.stats.chi2.isf(special.ndtr(_SCORES), freedom))
    return Noise(level, level, proportional=0.5, by_drift=np.sqrt(squares / typical))


def instrument_noise(study: Study, observable: str) -> float | Relative | None:
    """Return the noise that the study states for an instrument, or else for a calibration."""
    return LabNoise.of(study, observable).size


def noise_of(study: Study, series: Series, sizes: Array, amplitudes: Array) -> Noise:
    """Return `_from_repeats`, of the kind that the rows or the study call for."""
    if series.noise_sd is not None:
        noise = _from_repeats(1.0, series, np.ones(len(sizes)), amplitudes)
        return replace(noise, proportional=0.0, unit=float(np.median(series.noise_sd)))
    stated = LabNoise.of(study, series.setups.observable)
    noise = _from_repeats(stated.size, series, sizes, amplitudes)
    is_asked = for_observable(study.calibration.noise, series.setups.observable) == "relative"
    return replace(noise, proportional=1.0) if is_asked else noise


def _from_repeats(
    stated: float | Relative | None, series: Series, sizes: Array, amplitudes: Array
) -> Noise:
    """Return what the study and the repeats say of an observable's noise.

    With ``n`` degrees of freedom in the repeats and their sum of squares ``S``, the variance is
    ``S / chi2(n)``, as under Jeffreys' prior.

    Args:
        sizes: What a proportional noise is a share of, for each experiment.
        amplitudes: The amplitude of each experiment's scale.
    """
    counts, (_, means, squares, _) = series.counts, repeats_of(series)
    freedom = int((counts - 1).sum())
    absolute, relative = squares.sum(), (squares / sizes**2).sum()

    if stated is not None:
        scatter = (
            relative / stated.fraction**2 if isinstance(stated, Relative) else absolute / stated**2
        )
        if freedom == 0 or scipy.stats.chi2.sf(scatter, freedom) >= _CONTRADICTED:
            return known_noise(stated)
    is_rounded = series.noise_sd is None and np.all(squares <= (1e-12 * means) ** 2)
    if freedom == 0 or is_rounded:  # the repeats show nothing
        shares = log_uniform(special.ndtr(_SCORES), _UNKNOWN)
        typical = float(np.median(np.abs(amplitudes)))
        return Noise(shares * typical, shares * typical / np.median(sizes), proportional=0.5)
    chi_squares = scipy.stats.chi2.isf(special.ndtr(_SCORES), freedom)
    log_odds = freedom / 2 * np.log(absolute / relative) - (counts - 1) @ np.log(sizes)
    return Noise(
        np.sqrt(absolute / chi_squares),
        np.sqrt(relative / chi_squares),
        proportional=float(special.expit(log_odds)),
    )
