"""A few scenarios that stand for several predictions: a k-centre problem over their distances."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize

from fevaldesign.columns import Array
from fevaldesign.errors import Stopped
from fevaldesign.methods.design.scenario import BestScenario, search_scenario
from fevaldesign.optimise.space import Point
from fevaldesign.sensitivity.target import Target

#: The indices of the predictions that one scenario serves.
Group = tuple[int, ...]


def _set_cover(serves: np.ndarray, count: int) -> np.ndarray | None:
    """Return at most ``count`` rows that together serve every column, if there are such."""
    patterns, rows = np.unique(serves, axis=0, return_index=True)
    ones = np.ones(len(rows))
    everyone = optimize.LinearConstraint(patterns.T.astype(float), lb=1)
    solution = optimize.milp(ones, constraints=everyone, integrality=ones, bounds=(0, 1))
    return rows[solution.x > 0.5] if solution.success and round(solution.fun) <= count else None


def best_rows(distances: Array, count: int) -> list[int]:
    """Return ``count`` rows of ``distances``, which has the shape (scenarios, predictions).

    They solve the k-centre problem, ``min over rows R of max_j min_(i in R) distances[i, j]``,
    exactly, by bisection on the distance with a set cover at each.
    """
    levels = np.unique(distances)
    low, high, chosen = 0, len(levels) - 1, [0]
    while low <= high:
        middle = (low + high) // 2
        rows = _set_cover(distances <= levels[middle], count)
        if rows is None:
            low = middle + 1
        else:
            chosen, high = rows.tolist(), middle - 1
    while len(chosen) < count:  # spare experiments go where they help most
        nearest = np.minimum(distances, distances[chosen].min(axis=0))
        chosen.append(int(nearest.sum(axis=1).argmin()))
    return chosen


def _regroup(
    targets: Sequence[Target], searched: dict[Group, BestScenario], count: int
) -> dict[Group, Point]:
    """Group the predictions by the best scenarios among all that have been tried.

    Returns each group with its scenario.
    """
    history = searched[tuple(range(len(targets)))].minimum.history
    history.probe([history.space.unit(best.point) for best in searched.values()])
    trials = history.ranked()
    pieces = np.array([trial.pieces for trial in trials]).reshape(len(trials), len(targets), -1)
    distances = pieces.max(axis=2)
    rows = best_rows(distances, count)
    nearest = distances[rows].argmin(axis=0)
    return {
        tuple(np.flatnonzero(nearest == index).tolist()): trials[rows[index]].point
        for index in np.unique(nearest)
    }


def search_campaign(targets: Sequence[Target], count: int) -> dict[Group, BestScenario]:
    """Return at most ``count`` scenarios, keyed by the ``targets`` that each serves. Collective.

    The best grouping of all scenarios tried so far is found exactly. Each new group then gets a
    search of its own, which adds to those scenarios, until the grouping settles.
    """
    everyone = tuple(range(len(targets)))
    best = {everyone: search_scenario(targets)}
    if count == 1 or len(targets) == 1:
        return best
    searched, worst = dict(best), math.inf
    try:
        for index, target in enumerate(targets):
            searched[index,] = search_scenario([target], starts=[best[everyone].point])
        if count >= len(targets):
            return {(index,): searched[index,] for index in everyone}
        while True:
            groups = _regroup(targets, searched, count)
            for group, start in groups.items():
                if group not in searched:
                    searched[group] = search_scenario([targets[i] for i in group], starts=[start])
            reached = max(searched[group].minimum.value for group in groups)
            if reached >= worst:
                return best
            best, worst = {group: searched[group] for group in sorted(groups)}, reached
    except Stopped:  # the run stays stopped, and says so to the caller
        return best
