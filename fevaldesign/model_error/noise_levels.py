"""The level of a `Noise`: stated, or uncertain as far as the repeats leave it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # its stats load on first use
from scipy import special

from fevaldesign.columns import Array
from fevaldesign.lab.data import ObservedSeries
from fevaldesign.lab.noise.drift import DRAWS
from fevaldesign.lab.noise.model import Noise
from fevaldesign.lab.noise.neighbours import rough_noise
from fevaldesign.lab.noise.relative import rough_sizes
from fevaldesign.lab.noise.repeats import repeats_of
from fevaldesign.study.values import Relative

#: With no repeats, an unstated level is lognormal about its `rough_noise`, with this deviation.
_UNKNOWN = 1.0
#: Where specimens differ, that rough noise is mostly their scatter. The level is then about this
#: share of it, with this deviation.
_BESIDE_SCATTER, _UNKNOWN_BESIDE_SCATTER = 0.1, 2.0
#: The significance level of the chi-squared tests that the noise explains some residuals.
MISFIT_LEVEL = 1e-3
#: The standard normal variates at which a level's distribution is tabulated.
_VARIATES = np.linspace(-5, 5, 41)


class NoiseSd(NamedTuple):
    """The standard deviation of one reading ``y`` is ``absolute + relative |y|``."""

    absolute: Array
    relative: Array


@dataclass(frozen=True, eq=False)
class NoiseLevel:
    """What is known of one observable's level of noise, before the errors are explained.

    It is either the same for all readings or proportional to them. For each kind, its standard
    deviation is given at the `_VARIATES`.
    """

    absolute: Array
    relative: Array
    #: The chance that it is proportional.
    proportional: float
    #: Whether the study states it, and the repeats do not contradict that.
    stated: bool = False
    #: Of a noise that drifts, whose kind is then certain: a factor on the level for each drift.
    by_drift: Array | None = None

    @classmethod
    def known(cls, size: float | Relative) -> "NoiseLevel":
        """Return the level of a noise whose standard deviation is stated as ``size``."""
        level = np.full(len(_VARIATES), size.fraction if isinstance(size, Relative) else size)
        return cls(level, level, float(isinstance(size, Relative)), stated=True)

    @classmethod
    def from_squares(cls, squares: Array, freedom: int) -> "NoiseLevel":
        """Return the level from each drift's sum of ``squares``, with degrees of ``freedom``."""
        typical = float(np.median(squares))
        level = _given_squares(typical, freedom)
        return cls(level, level, proportional=0.5, by_drift=np.sqrt(squares / typical))

    @classmethod
    def from_draws(cls, draws: Array) -> "NoiseLevel":
        """Return the level that has some ``draws``, of shape (draws, 2): absolute and relative."""
        kinds = [kind[kind > 0] if kind.any() else np.ones(1) for kind in draws.T]
        absolute, relative = (np.quantile(kind, special.ndtr(_VARIATES)) for kind in kinds)
        return cls(absolute, relative, proportional=float((draws[:, 1] > 0).mean()))

    @staticmethod
    def drift(variates: Array) -> np.ndarray:
        """Return the index of a drift for each row of variates. It takes the place of the kind."""
        return np.minimum(DRAWS * special.ndtr(variates[:, 0]), DRAWS - 1).astype(int)

    def at(self, variates: Array) -> NoiseSd:
        """Return a level for each row of two standard normal variates."""
        proportional = special.ndtr(variates[:, 0]) < self.proportional
        absolute = np.interp(variates[:, 1], _VARIATES, self.absolute)
        relative = np.interp(variates[:, 1], _VARIATES, self.relative)
        if self.by_drift is not None:
            factors = self.by_drift[self.drift(variates)]
            absolute, relative = factors * absolute, factors * relative
        return NoiseSd(np.where(proportional, 0, absolute), np.where(proportional, relative, 0))

    def typical(self) -> float | Relative:
        """Return the median of the likelier kind."""
        middle = len(_VARIATES) // 2
        if self.proportional >= 0.5:
            return Relative(float(self.relative[middle]))
        return float(self.absolute[middle])


def _given_squares(squares: float, freedom: int) -> Array:
    """Return the level at the `_VARIATES`. Under Jeffreys' prior its square is ``S / chi2(n)``."""
    return np.sqrt(squares / scipy.stats.chi2.isf(special.ndtr(_VARIATES), freedom))


def level_of(noise: Noise, series: ObservedSeries, model: Array) -> NoiseLevel:
    """Return what the study and the repeats in ``series`` say of the level of ``noise``.

    ``model`` has the model's value for each experiment.
    """
    counts, repeats = series.counts, repeats_of(series)
    freedom = int((counts - 1).sum())
    as_relative = noise.with_size(Relative(1.0)).fitted(repeats.means, repeats)
    sizes = np.ones(len(counts)) if noise.by_row else as_relative.sizes(repeats.means)
    absolute, relative = repeats.total_scatter, float((repeats.scatter / sizes**2).sum())

    if noise.size is not None and noise.level is not None:
        scatter = (relative if noise.relative else absolute) / noise.level**2
        if freedom == 0 or scipy.stats.chi2.sf(scatter, freedom) >= MISFIT_LEVEL:
            return NoiseLevel.known(noise.size)
    if freedom and (noise.by_row or np.any(repeats.scatter > (1e-12 * repeats.means) ** 2)):
        levels = _given_squares(absolute, freedom), _given_squares(relative, freedom)
        log_odds = freedom / 2 * np.log(absolute / relative) - (counts - 1) @ np.log(sizes)
        chance = float(special.expit(log_odds))
    else:  # there are no repeats, or they are copies
        rough, typical = rough_noise(series, model), float(np.median(rough_sizes(repeats.means)))
        share = rough.fraction if isinstance(rough, Relative) else rough / typical
        shares = share * np.exp(_UNKNOWN * _VARIATES)
        if series.specimens is not None:
            shares = _BESIDE_SCATTER * share * np.exp(_UNKNOWN_BESIDE_SCATTER * _VARIATES)
        levels, chance = (shares * typical, shares), 0.75 if isinstance(rough, Relative) else 0.25
    is_asked = noise.relative and noise.size is None
    return NoiseLevel(*levels, proportional=0.0 if noise.by_row else 1.0 if is_asked else chance)
