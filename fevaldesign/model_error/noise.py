"""The noise of the readings: stated, or inferred from their repeats and their residuals."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from fevaldesign.columns import Array
from fevaldesign.lab.data import Series, for_observable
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

    def level(self, scores: Array) -> Level:
        """Return a noise for each row of two standard normal scores."""
        proportional = special.ndtr(scores[:, 0]) < self.proportional
        absolute = np.interp(scores[:, 1], _SCORES, self.absolute)
        relative = np.interp(scores[:, 1], _SCORES, self.relative)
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


def instrument_noise(study: Study, observable: str) -> float | Relative | None:
    """Return the noise that the study states for an instrument, or else for a calibration."""
    table = study.observables.get(observable)
    return (table and table.noise_sd) or for_observable(study.calibration.noise_sd, observable)


def noise_of(study: Study, series: Series, sizes: Array, amplitudes: Array) -> Noise:
    """Return what the study and the repeats say of an observable's noise.

    With ``n`` degrees of freedom in the repeats and their sum of squares ``S``, the variance is
    ``S / chi2(n)``, as under Jeffreys' prior.

    Args:
        sizes: What a proportional noise is a share of, for each experiment.
        amplitudes: The amplitude of each experiment's scale.
    """
    counts, means = series.counts, series.means
    squares = np.bincount(series.experiment, (series.values - means[series.experiment]) ** 2)
    freedom = int((counts - 1).sum())
    absolute, relative = squares.sum(), (squares / sizes**2).sum()

    stated = instrument_noise(study, series.setups.observable)
    if stated is not None:
        scatter = (
            relative / stated.fraction**2 if isinstance(stated, Relative) else absolute / stated**2
        )
        if freedom == 0 or stats.chi2.sf(scatter, freedom) >= _CONTRADICTED:
            return known_noise(stated)
    if freedom == 0 or np.all(squares <= (1e-12 * means) ** 2):  # rounded repeats show nothing
        shares = log_uniform(special.ndtr(_SCORES), _UNKNOWN)
        typical = float(np.median(np.abs(amplitudes)))
        return Noise(shares * typical, shares * typical / np.median(sizes), proportional=0.5)
    chi_squares = stats.chi2.isf(special.ndtr(_SCORES), freedom)
    log_odds = freedom / 2 * np.log(absolute / relative) - (counts - 1) @ np.log(sizes)
    return Noise(
        np.sqrt(absolute / chi_squares),
        np.sqrt(relative / chi_squares),
        proportional=float(special.expit(log_odds)),
    )
