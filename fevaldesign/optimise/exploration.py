"""The global stage of a costly search, which stops when leave-one-out errors are small.

Lengths are in the unit cube, in the maximum norm.
"""

import math

import numpy as np
from scipy.spatial.distance import cdist

from fevaldesign.columns import Array
from fevaldesign.optimise.history import History, Trial
from fevaldesign.optimise.interpolant import interpolant_steps, passes_leave_one_out
from fevaldesign.optimise.space import Mask
from fevaldesign.optimise.traversal import farthest_first

#: Starts of local runs lie this far apart, so that they are likely to be in different basins.
START_GAP = 0.15
#: The tolerance of each leave-one-out test, by the share of the sample after which it is made.
_TOLERANCES = {0.4: 0.5, 0.6: 0.5}
#: With one or two variables, the later points leave less room for an unseen minimum.
_TOLERANCES_UP_TO_2D = {0.4: 0.5, 0.6: 1.0, 0.8: 1.0}
#: The slow variables take this many times the settings that they would in a grid of equal size.
_BEYOND_GRID = 2
#: The distance of the points around the best one, well within a basin.
_POLL_RADIUS = 0.04


def slow_variables(history: History) -> Mask:
    """Return a mask of the variables that are not `Objective.quick`, if some others are."""
    quick = np.array([name in history.objective.quick for name in history.space.names], dtype=bool)
    return ~quick & quick.any()


def separate_starts(history: History, count: int) -> list[Trial]:
    """Return up to ``count`` of the best trials that lie apart, best first."""
    chosen: list[Trial] = []
    for trial in history.ranked():
        if len(chosen) == count:
            break
        if all(np.abs(trial.unit - other.unit).max() > START_GAP for other in chosen):
            chosen.append(trial)
    return chosen


def _sharing_slow_settings(
    history: History, units: list[Array], rng: np.random.Generator
) -> list[Array]:
    """Move points onto a few settings of the slow variables, where the constraints allow it."""
    space, slow = history.space, slow_variables(history)
    count = min(len(units), _BEYOND_GRID * math.ceil(len(units) ** slow.mean()))
    settings = space.sample(count, rng)
    moved = [np.where(slow, settings[index % count], unit) for index, unit in enumerate(units)]
    return [
        new if space.allows(space.point(new)) else old
        for new, old in zip(moved, units, strict=True)
    ]


def _farthest_first(history: History, units: list[Array]) -> list[Array]:
    """Order points so that each is the farthest from the trials and from the points before it."""
    gaps = np.full(len(units), np.inf)
    if history.trials:
        gaps = cdist(units, [trial.unit for trial in history.trials]).min(axis=1)
    return [units[index] for index, _ in farthest_first(np.array(units), gaps)]


def sample_until_accurate(history: History, count: int, rng: np.random.Generator) -> bool:
    """Evaluate up to ``count`` points of a Latin hypercube, and say whether fewer were enough.

    They are enough if nothing has failed, and each `passes_leave_one_out`. With quick variables all
    are evaluated, since they share a few settings of the slow ones.
    """
    units = history.space.allowed_sample(max(1, count), rng)
    if not units:
        return False
    if slow_variables(history).any():
        history.evaluate(_sharing_slow_settings(history, units, rng))
        return False
    units = _farthest_first(history, units)
    tolerances = _TOLERANCES_UP_TO_2D if len(history.space) <= 2 else _TOLERANCES
    for share, tolerance in tolerances.items():
        trials = history.evaluate(units[: math.ceil(share * len(units))])
        passes = (passes_leave_one_out(history, trial, tolerance) for trial in trials)
        if not history.failures and all(passes):
            return True
    history.evaluate(units)
    return False


def surround_best(history: History) -> None:
    """Poll both ways from the best point along each axis but the slow ones, for the slopes."""
    if history.best is not None:
        steps = _POLL_RADIUS * np.eye(len(history.space))[~slow_variables(history)]
        history.evaluate(history.best.unit + np.vstack([steps, -steps]))


def descend_elsewhere(history: History, evaluations: int, rng: np.random.Generator) -> None:
    """Follow the interpolant from good trials apart from the best, in at most ``evaluations``.

    A descent ends when it comes near a better start or end of another, whose basin it has joined.
    """
    starts, last = separate_starts(history, evaluations), history.evaluations + evaluations
    visited, held = starts[:1], slow_variables(history)
    for start in starts[1:]:
        end, limit = start, min(last, history.evaluations + 2 + len(history.space))
        if history.evaluations >= last:
            return
        for end in interpolant_steps(history, start, START_GAP, held, rng):
            better = [other.unit for other in visited if other.value < end.value]
            has_joined = any(np.abs(end.unit - unit).max() < START_GAP for unit in better)
            if has_joined or history.evaluations >= limit:
                break
        visited += [start, end]
