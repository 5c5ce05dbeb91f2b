"""What some experiments should gain: a Monte Carlo preposterior analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fevaldesign.columns import Array
from fevaldesign.model_error.candidates import Step
from fevaldesign.model_error.decision_rule import DecisionRule
from fevaldesign.model_error.mixture import GaussianMixture, MixtureErrors, noisy_root
from fevaldesign.model_error.model_terms import log_factor
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.specimens import allocation
from fevaldesign.records import Record

#: The particles that each simulated outcome is weighed by, and the number of those outcomes. A
#: chance is then good to about 4 points in a hundred.
FORECAST_PARTICLES, OUTCOMES = 3072, 160


@dataclass(frozen=True, kw_only=True, eq=False)
class Forecast(Record):
    """What to expect once some experiments are done."""

    experiments: int
    #: The median width of the interval, in the QoI's unit, and its 10% and 90% points.
    width: float
    width_range: tuple[float, float]
    #: The chance of a verdict other than "undecided": the limit's if there is one, and otherwise
    #: the tolerance's. None if the study has neither.
    chance_to_decide: float | None


class Forecaster:
    """Draws outcomes from the first particles of ``mixture``, and infers ``qoi`` by the rest.

    The inference is by importance sampling. ``decision`` gives the interval and the verdict.
    """

    def __init__(
        self,
        mixture: GaussianMixture,
        qoi: Quantities,
        decision: DecisionRule,
        rng: np.random.Generator,
    ) -> None:
        self._mixture, self._qoi, self._decision = mixture, qoi, decision
        count = mixture.conditional.count
        self._outcomes = min(OUTCOMES, count // 4)
        # Common random numbers, so that the designs' forecasts can be compared.
        self._qoi_variates = rng.standard_normal(count - self._outcomes)
        self._seed = int(rng.integers(2**32))

    def _by_scatter(self, errors: MixtureErrors, counts: Array, rng: np.random.Generator) -> Array:
        """Return the log-likelihood of the scatter that each outcome's specimens would show."""
        first, rest = slice(self._outcomes), slice(self._outcomes, None)
        loadings = errors.loadings[first]
        over_noise = loadings[:, :-1] / np.sqrt(errors.noise[first, :-1, None])
        information = allocation.information_on_scatter(
            counts, over_noise[:, :-1], over_noise[:, -1:], loadings[:, -1]
        )[:, 0].clip(0)
        logs = np.log(np.maximum(errors.scatter, 1e-300))
        residuals = (logs[rest, None] - logs[first]) * np.sqrt(information)
        return -((residuals + rng.standard_normal(self._outcomes)) ** 2) / 2

    def after_each(self, candidates: Quantities, steps: Sequence[Step]) -> list[Forecast]:
        """Return the forecast after each of ``steps``, once for each experiment that it adds."""
        every = [(step, self(candidates, step.repeats, step.specimens)) for step in steps]
        forecasts = [forecast for step, forecast in every for _ in step.experiments]
        return [replace(each, experiments=number) for number, each in enumerate(forecasts, 1)]

    def __call__(
        self, candidates: Quantities, repeats: Mapping[int, int], counts: Array | None = None
    ) -> Forecast:
        """Return the forecast for a design: the repeats of some candidates, by their index.

        Where specimens differ, ``counts`` is their `allocation.assignment`.
        """
        first, rest, count = slice(self._outcomes), slice(self._outcomes, None), len(repeats)
        errors = MixtureErrors(self._mixture, candidates.take(list(repeats)) + self._qoi)
        covariance = errors.covariances(np.arange(count + 1))
        noise = errors.noise[:, :-1] / list(repeats.values())
        if counts is not None:
            shared = errors.loadings[:, :-1] @ errors.loadings[:, :-1].swapaxes(1, 2)
            covariance[:, :-1, :-1] += shared * allocation.overlaps(counts)
        lower = noisy_root(covariance[:, :-1, :-1], noise)
        variates = np.random.default_rng(self._seed).standard_normal((count, self._outcomes))
        outcomes = errors.mean[first, :-1] + (lower[first] @ variates.T[..., None])[..., 0]

        whitening = np.linalg.inv(lower[rest])
        residuals = whitening @ (outcomes.T - errors.mean[rest, :-1, None])
        log_weights = -np.einsum("peo,peo->po", residuals, residuals) / 2
        log_weights -= np.log(lower[rest].diagonal(axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        if counts is not None:
            log_weights += self._by_scatter(errors, counts, np.random.default_rng(self._seed + 1))
        with_qoi = whitening @ covariance[rest, :-1, -1:]
        variance = np.maximum(covariance[rest, -1, -1] - (with_qoi**2).sum(axis=(1, 2)), 0)
        changes = (with_qoi.swapaxes(1, 2) @ residuals)[:, 0]
        changes += (np.sqrt(variance) * self._qoi_variates)[:, None]
        if self._decision.scale.logarithmic[0]:  # it grows more slowly than its tangent says
            changes = log_factor(changes)
        of_qoi = errors.mean[rest, -1:] + changes
        weights = special.softmax(log_weights.T, axis=1)
        return self._summarise(count, of_qoi.T, errors.scatter[rest], weights)

    def _summarise(
        self, experiments: int, errors: Array, scatter: Array, weights: Array
    ) -> Forecast:
        decision = self._decision
        values = decision.values(errors)
        order = np.argsort(values, axis=1)
        below = np.take_along_axis(weights, order, axis=1).cumsum(axis=1)
        ordered, outcomes = np.take_along_axis(values, order, axis=1), np.arange(len(values))
        lower, upper = (
            ordered[outcomes, (below >= level).argmax(axis=1)] for level in decision.levels
        )
        narrow, width, wide = np.quantile(upper - lower, [0.1, 0.5, 0.9]).tolist()
        chance = None
        if decision.limit is not None or decision.tolerance is not None:
            passes = (
                decision.meets_limit(errors, scatter) if decision.limit else decision.within(values)
            )
            probabilities = (weights * passes).sum(axis=1)
            chance = float(np.mean([decision.verdict(p) != "undecided" for p in probabilities]))
        return Forecast(
            experiments=experiments,
            width=width,
            width_range=(narrow, wide),
            chance_to_decide=chance,
        )
