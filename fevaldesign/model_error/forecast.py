"""What some experiments should gain, found by doing them on paper many times."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from fevaldesign.columns import Array
from fevaldesign.model_error.candidates import Candidates
from fevaldesign.model_error.planning import STRAYING, Belief
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.question import Question
from fevaldesign.model_error.terms import log_factor
from fevaldesign.records import Record

#: The particles that each imagined outcome is weighed by, and the number of those outcomes. A
#: chance is then good to about 4 points in a hundred.
FORECAST_PARTICLES, OUTCOMES = 3072, 160


@dataclass(frozen=True, kw_only=True, eq=False)
class Forecast(Record):
    """What to expect once some experiments are done."""

    experiments: int
    #: The median width of the interval, in the QoI's unit, and its 10% and 90% points.
    width: float
    width_range: tuple[float, float]
    #: The chance of a verdict other than "undecided". None if the study has no tolerance.
    chance_to_decide: float | None


class Forecaster:
    """Imagines outcomes from the first particles of a belief, and infers from them by the rest."""

    def __init__(
        self, belief: Belief, qoi: Quantities, question: Question, rng: np.random.Generator
    ) -> None:
        self._belief, self._question = belief, question
        self._qoi = belief.of(qoi)
        count, _, width = self._qoi.root.shape
        self._outcomes = min(OUTCOMES, count // 4)
        # The same random numbers serve every design, so that their forecasts can be compared.
        self._truths = rng.standard_normal((self._outcomes, width, 1))
        self._qoi_scores = rng.standard_normal(count - self._outcomes)
        self._noise_seed = int(rng.integers(2**32))

    def __call__(self, candidates: Candidates, repeats: Mapping[int, int]) -> Forecast:
        """Return the forecast for a design: the repeats of some candidates, by their index."""
        rest = slice(self._outcomes, None)
        qoi_root = self._qoi.root[rest, 0]
        shifts = np.zeros((len(qoi_root), self._outcomes))
        log_weights, variance = np.zeros_like(shifts), (qoi_root**2).sum(axis=1)
        if repeats:
            mean, root = self._belief.of(candidates.quantities.take(list(repeats)))
            noise = candidates.variances[list(repeats)] / list(repeats.values())
            own = noise + STRAYING**2 * ((root**2).sum(axis=2) + mean**2)
            outcomes = self._imagine(mean, root, own)
            covariance = root[rest] @ root[rest].swapaxes(1, 2)
            lower = np.linalg.cholesky(covariance + own[rest, :, None] * np.eye(len(repeats)))
            whitening = np.linalg.inv(lower)
            surprises = whitening @ (outcomes.T - mean[rest, :, None])
            with_qoi = whitening @ root[rest] @ qoi_root[..., None]
            log_weights = -np.einsum("peo,peo->po", surprises, surprises) / 2
            log_weights -= np.log(lower.diagonal(axis1=1, axis2=2)).sum(axis=1, keepdims=True)
            shifts = (with_qoi.swapaxes(1, 2) @ surprises)[:, 0]
            variance = np.maximum(variance - (with_qoi**2).sum(axis=(1, 2)), 0)
        changes = shifts + (np.sqrt(variance) * self._qoi_scores)[:, None]
        if self._question.scale.logarithmic[0]:  # it grows more slowly than its tangent says
            changes = log_factor(changes)
        errors = self._qoi.mean[rest] + changes
        return self._summarise(len(repeats), errors.T, special.softmax(log_weights.T, axis=1))

    def _imagine(self, mean: Array, root: Array, variances: Array) -> Array:
        """Return the errors that the experiments would show, of shape (outcomes, experiments)."""
        first = slice(self._outcomes)
        noise = np.random.default_rng(self._noise_seed).standard_normal(
            (mean.shape[1], self._outcomes)
        )
        return (
            mean[first] + (root[first] @ self._truths)[..., 0] + np.sqrt(variances[first]) * noise.T
        )

    def _summarise(self, experiments: int, errors: Array, weights: Array) -> Forecast:
        question = self._question
        values = question.values(errors)
        order = np.argsort(values, axis=1)
        below = np.take_along_axis(weights, order, axis=1).cumsum(axis=1)
        ordered, outcomes = np.take_along_axis(values, order, axis=1), np.arange(len(values))
        lower, upper = (
            ordered[outcomes, (below >= level).argmax(axis=1)] for level in question.levels
        )
        narrow, width, wide = np.quantile(upper - lower, [0.1, 0.5, 0.9]).tolist()
        chance = None
        if question.tolerance is not None:
            probabilities = (weights * question.within(values)).sum(axis=1)
            chance = float(np.mean([question.verdict(p) != "undecided" for p in probabilities]))
        return Forecast(
            experiments=experiments,
            width=width,
            width_range=(narrow, wide),
            chance_to_decide=chance,
        )
