"""Profiles of the distance through the best scenario, its active bounds, and wider ones."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.lab.scenarios import lab_space
from fevaldesign.methods.design.scenario import BestScenario
from fevaldesign.model.effort import CHEAP, COSTLY
from fevaldesign.optimise.driver import minimise
from fevaldesign.optimise.history import History
from fevaldesign.records import Record
from fevaldesign.study.axes import Axis

#: A control is free if its whole range changes the matrix by less than this fraction.
_NO_DIFFERENCE = 1e-7
#: What moving the free controls may add to the distance: several may each add a little.
_FREE_ALLOWANCE = 10 * _NO_DIFFERENCE
#: A point of a profile beats the search if it gains this fraction and this much: less is within
#: the precision of the polish.
_RELATIVE_GAIN, _ABSOLUTE_GAIN = 1e-6, 1e-9
#: How often the search may be beaten and resumed. Each time, all profiles are traced again.
_MOST_RESTARTS = 2
#: A distance below this is a match, which no wider limit could better.
_MATCH = 1e-8
#: A control this near to a limit, in the unit cube, is at it: a polish may stop just short.
_AT_LIMIT = 1e-5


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


def _profiles(history: History) -> Iterator[Profile]:
    """Trace the objective through a search's best point, along each coordinate."""
    space, centre = history.space, history.best
    count = (COSTLY if history.objective.costly else CHEAP).profile_points
    for index, name in enumerate(space.names):
        assert centre is not None and centre.residuals is not None
        steps = np.linspace(0, 1, min(count, space.levels[index] or count))
        units = np.tile(centre.unit, (len(steps) + 1, 1))
        units[:, index] = np.sort(np.append(steps, centre.unit[index]))
        trials = history.probe(units)
        others = [t.residuals for t in trials if math.isfinite(t.value) and t.point != centre.point]
        # Residuals are differences from the prediction's matrix, in units of its norm.
        change = np.abs(np.array(others) - centre.residuals).max() if others else math.inf
        yield Profile(
            control=name,
            settings=np.array([trial.point[name] for trial in trials]),
            distances=np.array([t.value if math.isfinite(t.value) else np.nan for t in trials]),
            free=bool(change < _NO_DIFFERENCE),
        )


def _restarted(
    best: BestScenario, start: Mapping[str, float], evaluations: int | None = None
) -> BestScenario:
    """Return the scenario that a local search finds from another start, with one history of both.

    It may be worse than ``best``, which is returned only if that search finds nothing.
    """
    earlier = best.minimum.history
    minimum = minimise(
        earlier.space,
        earlier.objective,
        seed=0,
        starts=[start],
        evaluations=evaluations,
        local=True,
    )
    if minimum.point is None:
        return best
    minimum.history.include_earlier(earlier)
    return replace(best, minimum=replace(minimum, exhausted=best.minimum.exhausted))


def _settle_free_controls(best: BestScenario, profiles: list[Profile]) -> BestScenario:
    """Set the free controls as near to the prediction as the lab allows, if that costs nothing."""
    space = best.minimum.history.space
    prediction = best.mismatch.targets[0].scenario
    free = [profile.control for profile in profiles if profile.free]
    point = best.point | {name: space.axes[name].nearest(prediction[name]) for name in free}
    if point == best.point or not space.allows(point):
        return best
    settled = _restarted(best, point, evaluations=1)
    return settled if settled.minimum.value <= best.minimum.value + _FREE_ALLOWANCE else best


def _settle_at_limits(best: BestScenario) -> BestScenario:
    """Move controls onto a near limit, if that costs no more than the derivatives' error."""
    space, error = best.minimum.history.space, best.mismatch.targets[0].gradients.error
    unit = space.unit(best.point)
    is_beside = (np.abs(unit - unit.round()) < _AT_LIMIT) & (unit != unit.round())
    if not (error and is_beside.any()):
        return best
    settled = _restarted(best, space.point(np.where(is_beside, unit.round(), unit)), evaluations=1)
    return settled if settled.minimum.value <= best.minimum.value + error else best


def survey(best: BestScenario) -> tuple[BestScenario, list[Profile]]:
    """Return the best scenario, and the profile through it along each control. Collective.

    A point of a profile that beats ``best`` is polished and taken. A free control is then set as in
    the prediction, or as near as the lab allows, so that it does not depend on the seed.
    """
    with best.mismatch.run.progress.stage("Distance along each control"):
        profiles = list(_profiles(best.minimum.history))
        for _ in range(_MOST_RESTARTS):
            lowest = best.minimum.history.ranked()[0]
            least_gain = _ABSOLUTE_GAIN + best.mismatch.objective.noise
            if lowest.value >= (1 - _RELATIVE_GAIN) * best.minimum.value - least_gain:
                break
            best = _restarted(best, lowest.point)
            profiles = list(_profiles(best.minimum.history))
    return _settle_free_controls(_settle_at_limits(best), profiles), profiles


def bounds_reached(best: BestScenario, profiles: list[Profile]) -> dict[str, str]:
    """Return "lower" or "upper" for each control of ``best`` at a limit, unless it is free."""
    if best.minimum.value < _MATCH:
        return {}
    space = best.minimum.history.space
    free = [profile.control for profile in profiles if profile.free]
    return {
        name: "lower" if unit < 0.5 else "upper"
        for name, unit in zip(space.names, space.unit(best.point), strict=True)
        if min(unit, 1 - unit) < _AT_LIMIT and name not in free
    }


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


def widenings(best: BestScenario, bounds: Mapping[str, str]) -> list[Widening]:
    """Search again with each of ``bounds`` widened in turn. Largest gain first. Collective."""
    study, objective = best.mismatch.study, best.mismatch.objective
    if study.search.widen is None:
        return []
    options = []
    for control, bound in bounds.items():
        limit, axis = _widened(study.lab[control], bound, study.search.widen)
        with best.mismatch.run.progress.stage(f"Search with a wider {control}"):
            minimum = minimise(
                lab_space(study, {control: axis}),
                objective,
                seed=study.seed,
                starts=[best.point, {**best.point, control: limit}],
                evaluations=study.search.evaluations,
                local=objective.costly,
            )
        if minimum.stopped is not None:
            raise minimum.stopped
        distance = min(minimum.value, best.minimum.value)
        options.append(
            Widening(
                control=control,
                bound=bound,
                limit=getattr(study.lab[control], bound),
                widened=limit,
                distance=distance,
                gain=best.minimum.value - distance,
                scenario=minimum.point or best.point,
            )
        )
    return sorted(options, key=lambda option: -option.gain)
