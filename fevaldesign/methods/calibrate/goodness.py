"""How well a fit explains one observable's readings."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import stats

from fevaldesign.columns import Array
from fevaldesign.lab.noise.patterns import (
    Patterns,
    Residuals,
    extreme_residuals,
    patterns_beyond_drift,
    patterns_of,
)
from fevaldesign.lab.noise.relative import share_of
from fevaldesign.methods.calibrate.identifiability import Information
from fevaldesign.methods.calibrate.odd_weighting import OddWeighting
from fevaldesign.methods.calibrate.weighting import Weighting

#: Degrees of freedom are counted in fractions, and fewer than this round to none.
LEAST_FREEDOM = 0.5
#: Residuals less likely than this are a misfit. It is low, so that a right model is seldom blamed.
_MISFIT_LEVEL = 1e-3
#: A fit explains next to nothing below this share of the readings' variation, unless the residuals
#: are white and chance would explain as much less often than this.
_NEXT_TO_NOTHING, _BY_CHANCE = 0.25, 0.01
#: Residuals below this share of the readings' variation are the error of the solver or of rounding,
#: and below this share of a stated noise they are not that noise. Their patterns do not matter.
_ROUNDING, _FAR_BELOW_STATED = 1e-5, 0.05
#: The same for readings that hardly vary, as a share of the largest.
_ROUNDING_OF_LARGEST = 1e-12


class Yardstick(NamedTuple):
    """A level of noise that is known apart from the fit."""

    level: float
    source: str
    #: Whether it explains the residuals.
    holds: bool


class Goodness:
    """The tests of one observable's residuals, each made when it is first asked for.

    Args:
        freedom: What the fit leaves of the residuals' degrees of freedom.
        tests: How many observables share the chance of a false alarm.
    """

    def __init__(
        self, weighting: Weighting, predicted: Array, gradients: Array, freedom: float, tests: int
    ) -> None:
        self.weighting, self.predicted, self._gradients = weighting, predicted, gradients
        self._freedom, self._tests = freedom, tests
        self._squares = float(weighting.squares(predicted))
        #: The residuals' size, as a level of noise.
        self.size = float(np.sqrt(self._squares / max(freedom, 1)))

    def _without(self, readings: np.ndarray) -> "Goodness":
        weighting, rows = self.weighting.without(readings)
        freedom = self._freedom - self.weighting.count + weighting.count
        return Goodness(
            weighting, self.predicted[rows], self._gradients[rows], freedom, self._tests
        )

    def of_sound_readings(self) -> "Goodness":
        is_plain = not isinstance(self.weighting, OddWeighting)
        if is_plain or len(self.weighting.odd) == len(self.weighting.series.values):
            return self
        return self._without(self.weighting.odd)

    @cached_property
    def outliers(self) -> np.ndarray:
        """The readings that stand out of the fit, if the others show no pattern without them.

        This is Rosner's generalised ESD test, on the model linearised about the fit.
        """
        weighting, series = self.weighting, self.weighting.series
        if weighting.sweeps is not None or len(weighting.odd) or self.is_noise_free:
            return np.empty(0, int)
        sizes = weighting.sizes_of_readings()
        scores = (series.values - self.predicted[series.experiment]) / sizes
        trend = self._gradients[series.experiment] / sizes[:, None]
        suspects = extreme_residuals(scores, trend, weighting.level, self._tests)
        if not len(suspects):
            return suspects
        rest = self._without(suspects)
        rows = rest.weighting.standardised(rest.predicted, rest._gradients)
        root = Information(rows[:, :-1]).root
        refitted = rest.predicted - rest._gradients @ root @ root.T @ (rows[:, :-1].T @ rows[:, -1])
        rest = Goodness(rest.weighting, refitted, rest._gradients, rest._freedom, self._tests)
        return suspects if rest.patterns == Patterns() else suspects[:0]

    @cached_property
    def yardstick(self) -> Yardstick | None:
        """The stated noise, or else the scatter of the repeats, if there is either."""
        weighting, squares, freedom = self.weighting, self._squares, self._freedom
        if weighting.level is not None:
            chance = stats.chi2.sf(squares / weighting.level**2, max(freedom, 1))
            return Yardstick(weighting.level, "the stated noise", chance >= _MISFIT_LEVEL)
        repeats = len(weighting.series.values) - len(self.predicted)
        scatter = weighting.scatter if weighting.sweeps is None else 0
        if not (repeats > 0 and scatter > 0 and freedom > repeats + LEAST_FREEDOM):
            return None
        ratio = (squares - scatter) / (freedom - repeats) / (scatter / repeats)
        chance = stats.f.sf(ratio, freedom - repeats, repeats)
        level = float(np.sqrt(scatter / repeats))
        return Yardstick(level, "the scatter of the repeats", chance >= _MISFIT_LEVEL)

    @cached_property
    def explained(self) -> float | None:
        """The share of the variation between experiments that the fit explains, if they vary."""
        weights, means = self.weighting.repeats.weights, self.weighting.repeats.means
        if len(means) < 3 or np.ptp(means) == 0:
            return None
        variation = weights @ (means - np.average(means, weights=weights)) ** 2
        return float(1 - weights @ (means - self.predicted) ** 2 / variation)

    @property
    def explains_nothing(self) -> bool:
        """Whether the readings vary beyond any known noise, and the fit does not follow them."""
        share, yardstick = self.explained, self.yardstick
        if share is None or share >= _NEXT_TO_NOTHING or (yardstick and yardstick.holds):
            return False
        sizes = np.abs(self._gradients).max(axis=0)
        is_level = (np.ptp(self._gradients, axis=0) <= _ROUNDING * sizes).all()
        if is_level and np.ptp(self.predicted) == 0:
            return False  # the model is a constant, whatever its parameters
        parameters = self._gradients.shape[1]
        left = max(len(self.predicted) - parameters, 1)
        chance = stats.f.sf(max(share, 0) / parameters / ((1 - share) / left), parameters, left)
        return bool(chance > _BY_CHANCE or self.patterns.runs is not None)

    @property
    def is_noise_free(self) -> bool:
        weighting = self.weighting
        variation = 1.0 if weighting.noise.relative else np.ptp(weighting.series.values)
        if weighting.level is not None and self.size < _FAR_BELOW_STATED * weighting.level:
            return True
        rounding = _ROUNDING * variation + _ROUNDING_OF_LARGEST * weighting.largest
        return weighting.series.noise_sd is None and self.size < rounding

    @cached_property
    def share(self) -> float | None:
        """The relative noise that would leave the residuals, if any would."""
        fitted = self.predicted[self.weighting.series.experiment]
        return share_of(fitted, self.weighting.series.values - fitted)

    @cached_property
    def patterns(self) -> Patterns:
        weighting, series = self.weighting, self.weighting.series
        if self.is_noise_free:
            return Patterns()
        rows, of_readings = weighting.standardised(self.predicted, self._gradients), None
        if len(series.values) > len(series.setups):
            fitted = self.predicted[series.experiment]
            of_readings = fitted, (series.values - fitted) / weighting.sizes_of_readings()
        found = Residuals(series.setups, self.predicted, rows[:, -1], rows[:, :-1], of_readings)
        curable = not (weighting.noise.relative or weighting.noise.by_row or self.share is None)
        if weighting.sweeps is None or weighting.correlation is None:
            return patterns_of(found, self._tests, curable)
        return patterns_beyond_drift(
            found, weighting.sweeps, weighting.correlation, self._tests, curable
        )
