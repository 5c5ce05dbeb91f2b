"""The rough size of the noise, and gross errors, from the neighbours of each reading.

Both rest on leave-one-out residuals of a local linear regression on the settings, applied to the
difference between the readings and a model. So the model need not be right, only smooth in its
error.
"""

from typing import NamedTuple

import numpy as np
from scipy import spatial, special

from fevaldesign.columns import Array
from fevaldesign.lab.data import ObservedSeries
from fevaldesign.lab.noise.model import Noise
from fevaldesign.lab.noise.relative import reaches_zero
from fevaldesign.study.values import Relative

#: Both need at least this many readings.
_FEWEST = 4
#: The noise that is assumed where nothing shows it.
ASSUMED_NOISE = Relative(0.01)
#: An estimated noise is at least this share of the readings, so that exact data have one.
_LEAST_NOISE = 1e-5
#: The standard deviation of a normal distribution, over its median absolute deviation.
SD_PER_MAD = 1.4826
#: The scatter about a reading is that of this many neighbours.
_LOCAL = 40
#: The chance that normal noise alone gives a data set a gross error.
_FALSE_ALARM = 1e-4
#: A real error may change by this logarithm over the range of the settings, on top of its trend.
_LIPSCHITZ = 2.0
#: It may also be as rough as the effect of changing any of the model's terms by this share.
_TERM_ERROR = 0.1
#: Within this many standard deviations of zero, readings are compared on a linear scale.
_LINEAR = 5.0
#: Gross errors are rare: at most one in this many readings, and this many in all.
_RARITY, _MOST = 20, 20
#: Under a robust noise: the chance that a sound reading is taken for one, and the same two limits.
_ROBUST_FALSE_ALARM, _ROBUST_RARITY, _ROBUST_MOST = 1e-3, 5, 100
#: In more readings, neighbours are compared only if some reading is far from the model.
_MANY = 20_000


class GrossError(NamedTuple):
    #: Its index among the readings of the series.
    reading: int
    #: The value that its neighbours predict.
    expected: float


class _Neighbourhoods:
    """The weights by which each reading is predicted from its nearest neighbours."""

    def __init__(self, series: ObservedSeries) -> None:
        count = len(series.values)
        # Ranks suit any spacing, and keep a mistyped setting from hiding all the others.
        ranks = [np.unique(x, return_inverse=True)[1] for x in series.setups.settings.values()]
        axes = [rank[series.experiment] / rank.max() for rank in ranks if rank.any()]
        places = np.reshape(axes, (len(axes), count)).T
        # A last coordinate sets repeats a little apart, which a k-d tree needs.
        self._apart = np.column_stack([places, np.linspace(0, 1e-9, count)])
        self._tree = spatial.KDTree(self._apart)
        self.nearest = self.neighbours(slice(None), 2 + 2 * max(len(axes), 1))
        offsets = places[self.nearest] - places[:, None]
        distances = np.linalg.norm(offsets, axis=2)
        radius = distances.max(axis=1, keepdims=True) + 1e-9
        basis = np.concatenate([np.ones((*distances.shape, 1)), offsets / radius[..., None]], 2)
        weighted = basis / ((distances / radius) ** 2 + 1e-3)[..., None]
        ridge = np.diag([0.0] + [1e-3] * len(axes))
        normal = weighted.swapaxes(1, 2) @ basis + ridge
        self._weights = np.linalg.solve(normal, weighted.swapaxes(1, 2))[:, 0]
        #: How far the prediction reaches, as a share of the settings' ranges.
        self.reach = (np.abs(self._weights) * distances).sum(axis=1)
        #: A residual's standard deviation over that of a reading.
        self.inflation = np.sqrt(1 + (self._weights**2).sum(axis=1))

    def neighbours(self, readings: slice | list[int], count: int) -> np.ndarray:
        """Return the nearest other readings to each of some."""
        ranks = np.arange(2, min(count + 1, len(self._apart)) + 1)
        return self._tree.query(self._apart[readings], ranks)[1]

    def residuals(self, errors: Array) -> Array:
        """Return the leave-one-out residuals of ``errors``, of shape (readings, ...)."""
        return errors - np.einsum("rn,rn...->r...", self._weights, errors[self.nearest])


def _signal_floor(model: Array) -> Array:
    """Return the size below which a value has no relative error."""
    if reaches_zero(model):
        return np.full(len(model), 0.1 * np.quantile(np.abs(model), 0.9) or 1.0)
    return 1e-3 * np.abs(model)


def rough_noise(series: ObservedSeries, model: Array) -> float | Relative:
    """Estimate the noise of a reading of ``series``, as constant or relative, as is likelier.

    ``model`` has the model's values, of shape (experiments,). In sparse data the curvature of the
    model's error adds to the estimate.
    """
    if len(series.values) < _FEWEST:
        return ASSUMED_NOISE
    around, model = _Neighbourhoods(series), model[series.experiment]
    signal = np.maximum(np.hypot(model, _signal_floor(model)), 1e-60 * np.abs(model).max())
    ratio = float(np.median(np.abs(series.values) / signal)) or 1.0
    levels, deviances = [], []
    for sizes in (np.ones(len(model)), ratio * signal):
        residuals = np.abs(around.residuals((series.values - model) / sizes)) / around.inflation
        least = _LEAST_NOISE * float(np.median(ratio * signal / sizes))
        levels.append(level := max(float(np.median(residuals)), least))
        # Cauchy's likelihood, which a gross error does not sway.
        deviances.append((np.log(level * sizes) + np.log1p((residuals / level) ** 2)).sum())
    if deviances[0] < deviances[1]:
        return SD_PER_MAD * levels[0]
    return Relative(SD_PER_MAD * levels[1])


class _HampelTest:
    """The errors of some readings on a scale that is logarithmic away from zero.

    The arguments are those of `gross_errors`, and the noise has a size.
    """

    def __init__(self, series: ObservedSeries, model: Array, noise: Noise) -> None:
        self.around = _Neighbourhoods(series)
        model, derivatives = model[series.experiment, 0], model[series.experiment, 1:]
        own = 1.0 if series.noise_sd is None else series.noise_sd
        deviations = own * (noise.level or 0.0) * noise.sizes(model)
        self._floor = np.hypot(_signal_floor(model), _LINEAR * deviations)
        self._floor = np.maximum(self._floor, 1e-60 * np.abs(series.values).max())
        self._model = np.arcsinh(model / self._floor)
        self.errors = np.arcsinh(series.values / self._floor) - self._model
        self.residuals = self.around.residuals(self.errors)
        self.noise = deviations / np.hypot(model, self._floor)
        slopes = self.around.residuals(derivatives / np.hypot(model, self._floor)[:, None])
        roughness = _TERM_ERROR * np.abs(slopes).max(axis=1, initial=0)
        self._model_error = _LIPSCHITZ * self.around.reach + roughness
        freedom, level = min(len(model), _LOCAL) - 2, _FALSE_ALARM / len(model)
        level = _ROBUST_FALSE_ALARM / 2 if noise.robust else level
        self._normal, self._student = -special.ndtri(level), -special.stdtrit(freedom, level)

    def expected(self, reading: int) -> float:
        error = self.errors[reading] - self.residuals[reading]
        return float(self._floor[reading] * np.sinh(self._model[reading] + error))

    def scatter(self, readings: np.ndarray | slice) -> float:
        standardised = np.abs(self.residuals[readings]) / self.around.inflation[readings]
        return SD_PER_MAD * float(np.median(standardised))

    def excess(self, scatter: float) -> Array:
        """Return each residual over the most that the noise and a real error would explain."""
        noise = np.maximum(np.maximum(self.noise, scatter), _LEAST_NOISE)
        noise = noise * self.around.inflation
        # Few readings leave the scatter in doubt, but that excuses no more than a factor of e.
        by_noise = np.maximum(self._normal * noise, np.minimum(self._student * noise, 1))
        return np.abs(self.residuals) / np.hypot(by_noise, self._model_error)


def _worst(series: ObservedSeries, model: Array, noise: Noise) -> GrossError | None:
    """Return the reading that stands out most, if its neighbours agree once it is left out."""
    sized = noise.with_size(noise.size or rough_noise(series, model[:, 0]))
    test = _HampelTest(series, model, sized)
    if not (excess := test.excess(0.0)).any():
        return None
    # A wrong reading spoils its neighbours' residuals too, but it alone is far from their median.
    flagged = np.flatnonzero(excess > excess.max() / 2)
    medians = np.median(test.errors[test.around.nearest[flagged]], axis=1)
    worst = int(flagged[np.abs(test.errors[flagged] - medians).argmax()])

    rest, experiments = series.without([worst])
    if noise.size is None:  # among few readings, the wrong one has swayed the estimate
        sized = noise.with_size(rough_noise(rest, model[experiments, 0]))
        test = _HampelTest(series, model, sized)
    without_worst = _HampelTest(rest, model[experiments], sized)
    local = test.around.neighbours([worst], _LOCAL)[0]
    local -= local > worst
    scatter = without_worst.scatter(local)
    nearest = local[: test.around.nearest.shape[1]]
    if test.excess(scatter)[worst] <= 1 or without_worst.excess(scatter)[nearest].max() > 1:
        return None
    return GrossError(worst, test.expected(worst))


def _all_near(series: ObservedSeries, model: Array, noise: Noise) -> bool:
    """Say whether no reading is further from the model than the scatter of all would put it."""
    sizes = noise.rough_sizes(model)[series.experiment]
    errors = np.abs(series.values - model[series.experiment]) / sizes
    errors /= 1.0 if series.noise_sd is None else series.noise_sd
    most = -special.ndtri(_FALSE_ALARM / len(errors)) * SD_PER_MAD * np.median(errors)
    return bool(errors.max() <= most)


def gross_errors(series: ObservedSeries, model: Array, noise: Noise) -> list[GrossError]:
    """Return the readings of ``series`` that neither ``noise`` nor a smooth model error explains.

    This is a Hampel test, one reading at a time. Neighbours that depart together are no gross
    errors, and a reading with no close neighbour must be far out to count as one.

    Args:
        model: Of shape (experiments, 1 + terms): the model's value, and then its derivatives with
            respect to a relative change of each of its terms.
    """
    errors: list[GrossError] = []
    kept = np.arange(len(series.values))
    if len(kept) > _MANY and _all_near(series, model[:, 0], noise):
        return []
    rarity, most = (_ROBUST_RARITY, _ROBUST_MOST) if noise.robust else (_RARITY, _MOST)
    while len(kept) >= _FEWEST and len(errors) < min(1 + len(series.values) // rarity, most):
        rest, experiments = series.without([each.reading for each in errors])
        if (worst := _worst(rest, model[experiments], noise)) is None:
            break
        errors.append(worst._replace(reading=int(kept[worst.reading])))
        kept = np.delete(kept, worst.reading)
    return sorted(errors)
