"""The scenario search: which settings of the lab give the influence matrix of the prediction?"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fevaldesign.columns import Array, Columns, as_columns, row, row_count, take
from fevaldesign.errors import ComputationError
from fevaldesign.lab.scenarios import lab_space
from fevaldesign.lab.tolerances import setting_errors
from fevaldesign.model.effort import CHEAP, COSTLY, effort_for
from fevaldesign.optimise.driver import Minimum, default_budget, minimise
from fevaldesign.optimise.history import History, Objective
from fevaldesign.optimise.space import Point, Space
from fevaldesign.runtime.seeds import Stream
from fevaldesign.sensitivity.distances import pieces, size
from fevaldesign.sensitivity.sampler import GradientSamples
from fevaldesign.sensitivity.target import Target
from fevaldesign.study.names import refuse

#: Scenarios this near in the unit cube are one to the lab, and to a costly search.
_SAME_SCENARIO = 1e-3
_STAGE = "Scenario search"
#: A reduced basis is trained on this many scenarios of the lab, and so many of them for a sample.
_TRAINING_SCENARIOS, _SCENARIOS_PER_SAMPLE = 64, 4


def _key(scenario: Mapping[str, float]) -> tuple[tuple[str, float], ...]:
    return tuple(sorted(scenario.items()))


def _training_points(target: Target) -> Columns:
    """Return points like those that a search will ask for: each sample at a few scenarios."""
    space, rule = lab_space(target.study), target.sampler.rule
    rng = Stream.TRAINING_SCENARIOS.of(target.study.seed)
    units = space.allowed_sample(_TRAINING_SCENARIOS, rng)
    scenarios = as_columns([space.point(unit) for unit in units] or [target.scenario])
    rows = np.arange(_SCENARIOS_PER_SAMPLE * len(rule))
    samples = take(rule.columns, rows // _SCENARIOS_PER_SAMPLE)
    return take(scenarios, rows % row_count(scenarios)) | samples


class Mismatch:
    """The worst distance of a scenario from some predictions, expected over the setting errors.

    With ``M_k(x)`` the influence matrix of the QoI of prediction ``k`` at the scenario ``x``,
    ``x_k`` that prediction's own scenario, and ``e`` the errors of the settings, it is

        max_k  mean_e  |M_k(x + e) - M_k(x_k)| / |M_k(x_k)|.

    The features that it measures have the shape (predictions, errors, samples, 1 + inputs): the
    values of each `GradientSamples`, then its factor. The first error is none.
    """

    def __init__(self, targets: Sequence[Target]) -> None:
        self.targets = targets
        self.study, self.run = targets[0].study, targets[0].sampler.run
        moving = [name for name, axis in self.study.lab.items() if not axis.fixed]
        moving += [name for name in self.study.controls if name in self.study.tolerances]
        costly = any(self.study.model.needs_solve(target.qoi, moving) for target in targets)
        #: Cheap for a costly model too, if a new scenario needs no solve.
        self.effort = COSTLY if costly else CHEAP
        self.errors = setting_errors(self.study, self.study.controls, self.effort)
        noise = max(target.gradients.noise for target in targets)
        quick = frozenset(
            name
            for name in moving
            if not any(self.study.model.needs_solve(target.qoi, [name]) for target in targets)
        )
        self.objective = Objective(
            self.measure, self.pieces, self.residuals, costly, noise=noise, quick=quick
        )
        is_cheap = effort_for(self.study.model).cheap
        self._population = None if is_cheap else _training_points(targets[0])
        #: The `GradientSamples.error` of each QoI, by scenario.
        self._derivative_errors = {(t.qoi, _key(t.scenario)): t.gradients.error for t in targets}

    def measure(self, points: list[Point]) -> list[Array | str]:
        """Return the features of each of ``points``, or the reason why it failed. Collective."""
        count, scenarios = len(self.errors), points
        if count > 1:
            reached = self.errors.apply(as_columns(points))
            scenarios = [row(reached, index) for index in range(len(points) * count)]
        # Predictions of one QoI differ only in their scales, and share the first one's evaluations.
        first = {target.qoi: target for target in reversed(self.targets)}
        gradients = {
            qoi: target.sampler.gradient_samples(
                qoi,
                scenarios,
                costly=self.objective.costly,
                strict=False,
                population=self._population,
            )
            for qoi, target in first.items()
        }
        self.run.progress.advance(len(points))
        features = []
        for start in range(0, len(scenarios), count):
            of_point = {qoi: samples[start : start + count] for qoi, samples in gradients.items()}
            features.append(self._features(of_point, first))
            for qoi, (nominal, *_) in of_point.items():
                if not isinstance(nominal, str):
                    self._derivative_errors[qoi, _key(points[start // count])] = nominal.error
        return features

    def _features(
        self, gradients: Mapping[str, list[GradientSamples | str]], first: Mapping[str, Target]
    ) -> Array | str:
        """Return one scenario's features, or its first failure.

        Args:
            gradients: For each QoI, its gradients under each error of the settings.
            first: For each QoI, the prediction whose scales those gradients have.
        """
        samples, inputs = self.targets[0].gradients.factor.shape
        features = np.empty((len(self.targets), len(self.errors), samples, 1 + inputs))
        for target, block in zip(self.targets, features, strict=True):
            wanted, given = target.sampler.scaling.scales, first[target.qoi].sampler.scaling.scales
            ratio = 1.0 if wanted is None or given is None else wanted / given
            for sampled, entry in zip(gradients[target.qoi], block, strict=True):
                if isinstance(sampled, str):
                    return sampled
                entry[:, 0] = sampled.values
                entry[:, 1:] = sampled.factor * ratio
        return features

    def prediction_features(self) -> Array:
        """Return the features at the predictions' own scenario, if they share one and no error."""
        return np.array([[np.column_stack(target.gradients[:2])] for target in self.targets])

    def nominal_gradients(self, point: Point, features: Array) -> list[GradientSamples]:
        """Return each prediction's gradients at ``point`` itself, from its ``features``."""
        return [
            GradientSamples(
                block[0, :, 0], block[0, :, 1:], self._derivative_errors[target.qoi, _key(point)]
            )
            for target, block in zip(self.targets, features, strict=True)
        ]

    def _differences(self, features: Array) -> Array:
        pairs = zip(self.targets, features, strict=True)
        return np.array([target.difference(block[..., 1:]) for target, block in pairs])

    def distances(self, features: Array) -> Array:
        """Return the distances of ``features``, of shape (predictions, errors)."""
        return size(self._differences(features), self.study.norm)

    def pieces(self, features: Array) -> Array:
        """Return numbers whose largest is the mismatch, equally many for each prediction."""
        if len(self.errors) > 1:
            return self.distances(features)[:, 1:].mean(axis=1)
        return pieces(self._differences(features), self.study.norm).ravel()

    def residuals(self, features: Array) -> Array:
        """Return the entries of each prediction's relative difference, averaged over the errors."""
        return self._differences(features).mean(axis=1).ravel()


@dataclass(frozen=True, eq=False)
class BestScenario:
    """A scenario for some predictions, and the search that found it."""

    mismatch: Mismatch
    minimum: Minimum
    #: Whether the prediction lies inside the lab, so that no search was needed.
    inside: bool = False

    @property
    def point(self) -> Point:
        assert self.minimum.point is not None
        return self.minimum.point

    @property
    def features(self) -> Array:
        best = self.minimum.history.best
        assert best is not None and best.features is not None
        return best.features

    def nearest(self, target: Target) -> Point | None:
        """Return the lab's nearest scenario to ``target``, if it was evaluated and is another."""
        history = self.minimum.history
        unit = history.space.snap(history.space.unit(target.scenario))
        trial = history.trial_at(unit)
        if trial is None or not math.isfinite(trial.value):
            return None
        if np.abs(unit - history.space.unit(self.point)).max(initial=0) < _SAME_SCENARIO:
            return None
        return {
            name: axis.nearest(target.scenario[name]) for name, axis in history.space.axes.items()
        }


def _prediction_itself(mismatch: Mismatch, space: Space, objective: Objective) -> BestScenario:
    """Return the predictions' own scenario, which lies inside the lab, with no evaluation."""
    scenario = mismatch.targets[-1].scenario
    history = History(space, objective, budget=1)
    # Its coordinates are not checked: rounding could break a constraint on whose edge it lies.
    trial = history.record(space.unit(scenario), mismatch.prediction_features())
    return BestScenario(mismatch, Minimum(dict(scenario), trial.value, history), inside=True)


def _search_error(mismatch: Mismatch, minimum: Minimum) -> Exception:
    study, failures = mismatch.study, minimum.history.failures
    if minimum.stopped is not None:
        return minimum.stopped
    if failures:
        return ComputationError(
            f"{study.origin.name}: lab: the model failed at all {len(failures)} scenarios that "
            f"were tried. The first: {failures[0][1]}."
        )
    return refuse(
        study,
        "constraints",
        "no scenario of the lab was found to meet them. Loosen them, or narrow [lab] to where "
        "they hold.",
    )


def search_scenario(
    targets: Sequence[Target], *, starts: Sequence[Mapping[str, float]] = ()
) -> BestScenario:
    """Find the lab's scenario with the least worst distance from ``targets``. Collective.

    ``starts`` are as in `minimise`.
    """
    mismatch = Mismatch(targets)
    study, objective = mismatch.study, mismatch.objective
    space = lab_space(study)
    if study.search.shortcut:  # without it, the search must not be told where the prediction lies
        starts = [*starts, *(target.scenario for target in targets)]
        own = targets[0].scenario
        # The objective is known to be zero at a scenario that all share, if it is set exactly.
        if len(mismatch.errors) == 1 and all(own == other.scenario for other in targets[1:]):
            objective = replace(objective, anchor=(own, mismatch.prediction_features()))
            within_bounds = all(axis.holds(own[name]) for name, axis in space.axes.items())
            if within_bounds and space.allows(dict(own)):
                return _prediction_itself(mismatch, space, objective)
    budget = study.search.evaluations or default_budget(space, objective)
    most = int(min(budget, space.count))
    qois, samples = {target.qoi for target in targets}, len(targets[0].sampler.rule)
    mismatch.run.announce(_STAGE, most * len(qois) * len(mismatch.errors) * samples, study.inputs)
    with mismatch.run.progress.stage(_STAGE, most):
        minimum = minimise(space, objective, seed=study.seed, starts=starts, evaluations=budget)
    if not math.isfinite(minimum.value):
        raise _search_error(mismatch, minimum)
    return BestScenario(mismatch, minimum)
