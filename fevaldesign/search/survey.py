"""What lies around the best scenario: free controls, bounds, and what wider bounds would buy."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fevaldesign.model.base import Array
from fevaldesign.results import Record
from fevaldesign.search.driver import minimise
from fevaldesign.search.ledger import Ledger
from fevaldesign.search.scenario import Choice
from fevaldesign.search.space import lab_space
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


def _profile(ledger: Ledger, index: int) -> Profile:
    space, best = ledger.space, ledger.best
    assert best is not None and best.residuals is not None
    count = 5 if ledger.objective.costly else 41
    steps = np.linspace(0, 1, min(count, space.levels[index] or count))
    units = np.tile(best.unit, (len(steps) + 1, 1))
    units[:, index] = np.sort(np.append(steps, best.unit[index]))
    trials = ledger.look(units)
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


def _moved(choice: Choice, start: Mapping[str, float], evaluations: int | None) -> Choice:
    """Return the choice after a local search from another start, with one account of both."""
    old = choice.minimum.ledger
    found = minimise(
        old.space, old.objective, seed=0, starts=[start], evaluations=evaluations, local=True
    )
    if found.point is None:
        return choice
    found.ledger.history[:0], found.ledger.failures[:0] = old.history, old.failures
    found.ledger.trials = old.trials | found.ledger.trials
    return replace(choice, minimum=replace(found, spent=choice.minimum.spent))


def survey(choice: Choice) -> tuple[Choice, list[Profile]]:
    """Trace the objective along each control. Collective.

    If that turns up a better scenario, it is polished and taken. A free control is then set as in
    the prediction, or as near as the lab allows, so that it does not depend on the seed.
    """
    with choice.mismatch.run.progress.stage("Distance along each control"):
        for last in (False, False, True):
            ledger = choice.minimum.ledger
            profiles = [_profile(ledger, index) for index in range(len(ledger.space))]
            better = ledger.ranked()[0]
            if last or better.value >= (1 - 1e-6) * choice.minimum.value - 1e-9:
                break
            choice = _moved(choice, better.point, None)
    wanted = choice.mismatch.targets[0].scenario
    lab = ledger.space.axes
    point = choice.point | {
        p.control: lab[p.control].nearest(wanted[p.control]) for p in profiles if p.free
    }
    if point != choice.point and ledger.space.allows(point):
        settled = _moved(choice, point, 1)
        if settled.minimum.value <= choice.minimum.value + 10 * _NO_DIFFERENCE:
            choice = settled
    return choice, profiles


def bounds_reached(choice: Choice, profiles: list[Profile]) -> dict[str, str]:
    """Return "lower" or "upper" for each control that a limit of the lab holds back."""
    space, free = choice.minimum.ledger.space, [p.control for p in profiles if p.free]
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


def what_to_buy(choice: Choice, bounds: Mapping[str, str]) -> list[Widening]:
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
