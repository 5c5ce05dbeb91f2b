"""What lies around the best scenario: free controls, bounds, and what wider bounds would buy."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.lab.scenarios import lab_space
from fevaldesign.methods.design.scenario import BestScenario
from fevaldesign.optimise.driver import minimise
from fevaldesign.optimise.history import History
from fevaldesign.records import Record
from fevaldesign.study.axes import Axis

#: A control is free if its whole range changes the matrix by less than this fraction.
_NO_DIFFERENCE = 1e-7


@dataclass(frozen=True, kw_only=True, eq=False)
class Profile(Record):
    """The objective along one control, NaN where the model fails or a constraint is broken."""

    control: str
    settings: Array
    distances: Array
    free: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Widening(Record):
    """The best scenario if one limit of the lab were moved."""

    control: str
    bound: str
    limit: float
    widened: float
    distance: float
    gain: float
    scenario: Mapping[str, float]


def _profile(history: History, index: int) -> Profile:
    space, best = history.space, history.best
    assert best is not None and best.residuals is not None
    count = 5 if history.objective.costly else 41
    steps = np.linspace(0, 1, min(count, space.levels[index] or count))
    units = np.tile(best.unit, (len(steps) + 1, 1))
    units[:, index] = np.sort(np.append(steps, best.unit[index]))
    trials = history.look(units)
    sound = [t.residuals for t in trials if math.isfinite(t.value) and t.point != best.point]
    # Residuals are differences from the prediction's matrix, in units of its norm.
    change = np.abs(np.array(sound) - best.residuals).max() if sound else math.inf
    name = space.names[index]
    return Profile(
        control=name,
        settings=np.array([trial.point[name] for trial in trials]),
        distances=np.array([t.value if math.isfinite(t.value) else np.nan for t in trials]),
        free=bool(change < _NO_DIFFERENCE),
    )


def _moved(
    choice: BestScenario, start: Mapping[str, float], evaluations: int | None
) -> BestScenario:
    """Return the choice after a local search from another start, with one account of both."""
    old = choice.minimum.history
    found = minimise(
        old.space, old.objective, seed=0, starts=[start], evaluations=evaluations, local=True
    )
    if found.point is None:
        return choice
    found.history.best_values[:0], found.history.failures[:0] = old.best_values, old.failures
    found.history.trials = old.trials | found.history.trials
    return replace(choice, minimum=replace(found, spent=choice.minimum.spent))


def survey(choice: BestScenario) -> tuple[BestScenario, list[Profile]]:
    """Trace the objective along each control. Collective.

    If that turns up a better scenario, it is polished and taken. A free control is then set as in
    the prediction, or as near as the lab allows, so that it does not depend on the seed.
    """
    with choice.mismatch.run.progress.stage("Distance along each control"):
        for last in (False, False, True):
            history = choice.minimum.history
            profiles = [_profile(history, index) for index in range(len(history.space))]
            better = history.ranked()[0]
            if last or better.value >= (1 - 1e-6) * choice.minimum.value - 1e-9:
                break
            choice = _moved(choice, better.point, None)
    wanted = choice.mismatch.targets[0].scenario
    lab = history.space.axes
    point = choice.point | {
        p.control: lab[p.control].nearest(wanted[p.control]) for p in profiles if p.free
    }
    if point != choice.point and history.space.allows(point):
        settled = _moved(choice, point, 1)
        if settled.minimum.value <= choice.minimum.value + 10 * _NO_DIFFERENCE:
            choice = settled
    return choice, profiles


def bounds_reached(choice: BestScenario, profiles: list[Profile]) -> dict[str, str]:
    """Return "lower" or "upper" for each control that a limit of the lab holds back."""
    space, free = choice.minimum.history.space, [p.control for p in profiles if p.free]
    if choice.minimum.value < 1e-8:
        return {}
    units = zip(space.names, space.unit(choice.point), strict=True)
    ends = {name: unit for name, unit in units if min(unit, 1 - unit) < 1e-5 and name not in free}
    return {name: "lower" if unit < 0.5 else "upper" for name, unit in ends.items()}


def _widened(axis: Axis, bound: str, fraction: float) -> tuple[float, Axis]:
    """Move a limit outwards by a fraction of the range, but at most halfway to zero."""
    step = fraction * (axis.upper - axis.lower)
    if bound == "lower":
        limit = max(axis.lower - step, axis.lower / 2 if axis.lower > 0 else -math.inf)
    else:
        limit = min(axis.upper + step, axis.upper / 2 if axis.upper < 0 else math.inf)
    if axis.values is not None:
        return limit, Axis.of(*axis.values, limit)
    return limit, Axis(min(axis.lower, limit), max(axis.upper, limit))


def what_to_buy(choice: BestScenario, bounds: Mapping[str, str]) -> list[Widening]:
    """Search again with each binding limit widened in turn. Largest gain first. Collective."""
    study, objective = choice.mismatch.study, choice.mismatch.objective
    if study.search.widen is None:
        return []
    options = []
    for control, bound in bounds.items():
        limit, axis = _widened(study.lab[control], bound, study.search.widen)
        with choice.mismatch.run.progress.stage(f"Search with a wider {control}"):
            found = minimise(
                lab_space(study, {control: axis}),
                objective,
                seed=study.seed,
                starts=[choice.point, {**choice.point, control: limit}],
                evaluations=study.search.evaluations,
                local=objective.costly,
            )
        if found.stopped is not None:
            raise found.stopped
        distance = min(found.value, choice.minimum.value)
        options.append(
            Widening(
                control=control,
                bound=bound,
                limit=getattr(study.lab[control], bound),
                widened=limit,
                distance=distance,
                gain=choice.minimum.value - distance,
                scenario=found.point or choice.point,
            )
        )
    return sorted(options, key=lambda option: -option.gain)
