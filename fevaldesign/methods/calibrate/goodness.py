"""Goodness of fit: the tests of one observable's residuals."""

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
from fevaldesign.lab.noise.relative import relative_noise_of
from fevaldesign.methods.calibrate.identifiability import Information
from fevaldesign.methods.calibrate.non_gaussian import NonGaussianWeighting
from fevaldesign.methods.calibrate.weighting import Weighting

#: Degrees of freedom are counted in fractions, and fewer than this round to none.
LEAST_FREEDOM = 0.5
#: The significance level of the test for a misfit. It is low, so a right model is seldom rejected.
_MISFIT_LEVEL = 1e-3
#: A fit explains next to nothing below this share of the readings' variation, unless the residuals
#: show no runs and the regression's F-test is significant at this level.
_NEXT_TO_NOTHING, _REGRESSION_LEVEL = 0.25, 0.01
#: Residuals below this share of the readings' variation are the error of the solver or of rounding,
#: and below this share of a stated noise they are not that noise. Their patterns do not matter.
_ROUNDING, _FAR_BELOW_STATED = 1e-5, 0.05
#: The same for readings that hardly vary, as a share of the largest.
_ROUNDING_OF_LARGEST = 1e-12


class MisfitTest(NamedTuple):
    """A test of the residuals against a level of noise that is known apart from the fit."""

    level: float
    #: For messages: where the level comes from, and the test with its significance level.
    source: str
    name: str
    passes: bool


class Goodness:
    """The tests of one observable's residuals, each made when it is first asked for.

    Args:
        predicted, gradients: The fitted model, in the shapes that ``weighting`` takes.
        freedom: The residuals' degrees of freedom.
        tests: How many observables share the significance level, by Bonferroni's correction.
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

    def of_gaussian_readings(self) -> "Goodness":
        """Return this without the censored and downweighted readings, unless all are so."""
        is_plain = not isinstance(self.weighting, NonGaussianWeighting)
        if is_plain or len(self.weighting.non_gaussian) == len(self.weighting.series.values):
            return self
        return self._without(self.weighting.non_gaussian)

    @cached_property
    def outliers(self) -> np.ndarray:
        """The readings that stand out of the fit, if the others show no pattern without them.

        This is Rosner's generalised ESD test, on the model linearised about the fit.
        """
        weighting, series = self.weighting, self.weighting.series
        if weighting.sweeps is not None or len(weighting.non_gaussian) or self.is_noise_free:
            return np.empty(0, int)
        sizes = weighting.sizes_of_readings()
        standardised = (series.values - self.predicted[series.experiment]) / sizes
        trend = self._gradients[series.experiment] / sizes[:, None]
        extreme = extreme_residuals(standardised, trend, weighting.level, self._tests)
        if not len(extreme):
            return extreme
        rest = self._without(extreme)
        rows = rest.weighting.standardised(rest.predicted, rest._gradients)
        root = Information(rows[:, :-1]).root
        refitted = rest.predicted - rest._gradients @ root @ root.T @ (rows[:, :-1].T @ rows[:, -1])
        rest = Goodness(rest.weighting, refitted, rest._gradients, rest._freedom, self._tests)
        return extreme if rest.patterns == Patterns() else extreme[:0]

    @cached_property
    def misfit_test(self) -> MisfitTest | None:
        """The test against the stated noise, or else against the repeats, if there is either."""
        weighting, squares, freedom = self.weighting, self._squares, self._freedom
        if weighting.level is not None:
            p_value = stats.chi2.sf(squares / weighting.level**2, max(freedom, 1))
            name = f"a chi-squared test at {_MISFIT_LEVEL:.1%}"
            return MisfitTest(weighting.level, "the stated noise", name, p_value >= _MISFIT_LEVEL)
        repeats = len(weighting.series.values) - len(self.predicted)
        scatter = weighting.scatter if weighting.sweeps is None else 0
        if not (repeats > 0 and scatter > 0 and freedom > repeats + LEAST_FREEDOM):
            return None
        ratio = (squares - scatter) / (freedom - repeats) / (scatter / repeats)
        p_value = stats.f.sf(ratio, freedom - repeats, repeats)
        level = float(np.sqrt(scatter / repeats))
        name = f"a lack-of-fit F-test at {_MISFIT_LEVEL:.1%}"
        return MisfitTest(level, "the scatter of the repeats", name, p_value >= _MISFIT_LEVEL)

    @cached_property
    def explained(self) -> float | None:
        """The coefficient of determination, R^2, of the experiments' means, if they vary."""
        weights, means = self.weighting.repeats.weights, self.weighting.repeats.means
        if len(means) < 3 or np.ptp(means) == 0:
            return None
        variation = weights @ (means - np.average(means, weights=weights)) ** 2
        return float(1 - weights @ (means - self.predicted) ** 2 / variation)

    @property
    def explains_nothing(self) -> bool:
        """Whether the readings vary beyond any known noise, and the fit does not follow them."""
        share, test = self.explained, self.misfit_test
        if share is None or share >= _NEXT_TO_NOTHING or (test and test.passes):
            return False
        sizes = np.abs(self._gradients).max(axis=0)
        is_flat = (np.ptp(self._gradients, axis=0) <= _ROUNDING * sizes).all()
        if is_flat and np.ptp(self.predicted) == 0:
            return False  # the model is a constant, whatever its parameters
        parameters = self._gradients.shape[1]
        freedom = max(len(self.predicted) - parameters, 1)
        ratio = max(share, 0) / parameters / ((1 - share) / freedom)
        p_value = stats.f.sf(ratio, parameters, freedom)
        return bool(p_value > _REGRESSION_LEVEL or self.patterns.runs is not None)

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
        return relative_noise_of(fitted, self.weighting.series.values - fitted)

    @cached_property
    def patterns(self) -> Patterns:
        weighting, series = self.weighting, self.weighting.series
        if self.is_noise_free:
            return Patterns()
        rows, of_readings = weighting.standardised(self.predicted, self._gradients), None
        if len(series.values) > len(series.setups):
            fitted = self.predicted[series.experiment]
            of_readings = fitted, (series.values - fitted) / weighting.sizes_of_readings()
        residuals = Residuals(series.setups, self.predicted, rows[:, -1], rows[:, :-1], of_readings)
        curable = not (weighting.noise.relative or weighting.noise.by_row or self.share is None)
        if weighting.sweeps is None or weighting.correlation is None:
            return patterns_of(residuals, self._tests, curable)
        return patterns_beyond_drift(
            residuals, weighting.sweeps, weighting.correlation, self._tests, curable
        )
