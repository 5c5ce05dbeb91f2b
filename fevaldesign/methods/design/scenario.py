"""The scenario search: which settings of the lab give the influence matrix of the prediction?"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fevaldesign.columns import Array, as_columns, row
from fevaldesign.errors import ComputationError
from fevaldesign.lab.scenarios import lab_space
from fevaldesign.lab.tolerances import setting_errors
from fevaldesign.optimise.driver import Minimum, default_budget, minimise
from fevaldesign.optimise.history import Objective
from fevaldesign.optimise.space import Point, Space
from fevaldesign.sensitivity.distances import pieces, size
from fevaldesign.sensitivity.sampler import GradientSamples
from fevaldesign.sensitivity.target import Target
from fevaldesign.study.names import refuse


class Mismatch:
    """The worst distance of a scenario from some predictions, expected over the tolerances.

    What it measures has the shape (predictions, errors, samples, 1 + inputs): the values of each
    `GradientSamples`, then its factor.
    """

    def __init__(self, targets: Sequence[Target]) -> None:
        self.targets = targets
        self.study, self.run = targets[0].study, targets[0].sampler.run
        moving = [name for name, axis in self.study.lab.items() if not axis.fixed]
        moving += [name for name in self.study.controls if name in self.study.tolerances]
        costly = any(self.study.model.needs_solve(target.qoi, moving) for target in targets)
        self.errors = setting_errors(self.study, self.study.controls, costly=costly)
        self.objective = Objective(self.measure, self.pieces, self.residuals, costly)

    def measure(self, points: list[Point]) -> list[Array | str]:
        count, scenarios = len(self.errors), points
        if count > 1:
            reached = self.errors.apply(as_columns(points))
            scenarios = [row(reached, index) for index in range(len(points) * count)]
        # Predictions of one QoI differ only in their scales, and share its evaluations.
        first = {target.qoi: target for target in reversed(self.targets)}
        draws = {
            qoi: target.sampler.draws(qoi, scenarios, costly=self.objective.costly, strict=False)
            for qoi, target in first.items()
        }
        self.run.progress.advance(len(points))
        return [
            self._stack({qoi: found[start : start + count] for qoi, found in draws.items()}, first)
            for start in range(0, len(scenarios), count)
        ]

    def _stack(
        self, draws: Mapping[str, list[GradientSamples | str]], first: Mapping[str, Target]
    ) -> Array | str:
        shape = (len(self.targets), len(self.errors), *self.targets[0].draw.factor.shape)
        features = np.empty((*shape[:3], 1 + shape[3]))
        for target, block in zip(self.targets, features, strict=True):
            own, drawn = target.sampler.scaling.scales, first[target.qoi].sampler.scaling.scales
            ratio = 1.0 if own is None or drawn is None else own / drawn
            for draw, entry in zip(draws[target.qoi], block, strict=True):
                if isinstance(draw, str):
                    return draw
                entry[:, 0] = draw.values
                entry[:, 1:] = draw.factor * ratio
        return features

    def _differences(self, features: Array) -> Array:
        pairs = zip(self.targets, features, strict=True)
        return np.array([target.difference(block[..., 1:]) for target, block in pairs])

    def distances(self, features: Array) -> Array:
        """Return the distance for each prediction and error, the first column being for none."""
        return size(self._differences(features), self.study.norm)

    def pieces(self, features: Array) -> Array:
        if len(self.errors) > 1:
            return self.distances(features)[:, 1:].mean(axis=1)
        return pieces(self._differences(features), self.study.norm).ravel()

    def residuals(self, features: Array) -> Array:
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
        """Return the lab's nearest scenario to a prediction, if it is sound and not this one."""
        history = self.minimum.history
        unit = history.space.snap(history.space.unit(target.scenario))
        trial = history.trials.get(unit.tobytes())
        if trial is None or not math.isfinite(trial.value):
            return None
        if np.abs(unit - history.space.unit(self.point)).max(initial=0) < 1e-3:
            return None
        return {
            name: axis.nearest(target.scenario[name]) for name, axis in history.space.axes.items()
        }


def _one_scenario(mismatch: Mismatch) -> bool:
    """Say whether the predictions share a scenario, at which the objective would be zero."""
    first, *others = mismatch.targets
    return len(mismatch.errors) == 1 and all(first.scenario == other.scenario for other in others)


def _inside(mismatch: Mismatch, space: Space) -> bool:
    scenario = mismatch.targets[0].scenario
    return (
        _one_scenario(mismatch)
        and all(axis.holds(scenario[name]) for name, axis in space.axes.items())
        and space.allows(dict(scenario))
    )


def _nothing_found(mismatch: Mismatch, minimum: Minimum) -> Exception:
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
    """Find the lab's scenario with the least worst distance from some predictions. Collective."""
    mismatch = Mismatch(targets)
    study, objective = mismatch.study, mismatch.objective
    space, shortcut = lab_space(study), study.search.shortcut
    inside = shortcut and _inside(mismatch, space)
    if shortcut:  # without it, the search must not be told where the prediction lies
        starts = [*starts, *(target.scenario for target in targets)]
    own = np.array([[np.column_stack(target.draw)] for target in targets])
    if shortcut and _one_scenario(mismatch):
        objective = replace(objective, anchor=(targets[0].scenario, own))
    if inside:
        known = replace(objective, measure=lambda points: [own])
        # Without the constraints, which rounding could break for a prediction on their edge.
        minimum = minimise(Space(space.axes), known, seed=0, starts=starts[-1:], evaluations=1)
        minimum.history.space, minimum.history.objective = space, objective
        return BestScenario(
            mismatch, replace(minimum, point=dict(starts[-1]), spent=False), inside=True
        )
    budget = study.search.evaluations or default_budget(space, objective.costly)
    with mismatch.run.progress.stage("Scenario search", int(min(budget, space.count))):
        minimum = minimise(space, objective, seed=study.seed, starts=starts, evaluations=budget)
    if not math.isfinite(minimum.value):
        raise _nothing_found(mismatch, minimum)
    return BestScenario(mismatch, minimum)
