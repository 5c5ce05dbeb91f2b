"""The search driver: a global scatter, short NOMAD runs from its best points, then a polish.

A cheap objective gets many starts, each polished. A costly one follows an interpolant of what has
been measured, and leaves out NOMAD where it can. Lengths are in the unit cube, in the maximum norm.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import Stopped
from fevaldesign.optimise.exploration import (
    descend_elsewhere,
    scatter_until_sure,
    separate_starts,
    slow_variables,
    surround_best,
)
from fevaldesign.optimise.history import BudgetExhausted, History, Objective, Trial
from fevaldesign.optimise.interpolant import first_steps, follow_interpolant
from fevaldesign.optimise.nomad import run_nomad
from fevaldesign.optimise.polish import Effort, fit_residuals, minimise_maximum
from fevaldesign.optimise.space import Point, Space
from fevaldesign.runtime.seeds import Stream

#: Successive NOMAD runs take successive seeds, so those of two searches begin this far apart.
_SEED_STRIDE = 31

#: An objective with residuals cannot be bettered below this, which is rounding error.
_MATCH = 1e-10
#: A costly objective below this may well reach zero, so least squares is worth its evaluations.
_NEAR_MATCH = 0.05
#: NOMAD rounds its start. A point this near is taken for the start, which saves an evaluation.
_SAME_POINT = 1e-12
#: A turn of refinement that gains less than this fraction is the last.
_LEAST_GAIN = 1e-7
#: A costly polish that gains more than this fraction may not have reached the end.
_LARGE_GAIN = 0.05

#: A turn that gains less than this share of the stated noise, a cautious bound, is the last.
_NOISE_SHARE = 0.25

#: NOMAD's first steps: wide to explore a basin, narrow to get past a kink beside the best point.
_WIDE_FRAME, _NARROW_FRAME = 0.1, 0.01
#: NOMAD's last steps. It gains digits slowly, so a costly objective leaves them to the polish.
_CHEAP_PRECISION, _COSTLY_PRECISION = 1e-8, 1e-3

# An iteration of a polish or a fit costs an evaluation for each variable, and one more.
#: Enough to tell which of several starts is best.
_START_POLISH = Effort(iterations=12, tolerance=1e-7)
#: The last polish: near rounding error if cheap, and near an iterative solver's error if costly.
_CHEAP_POLISH = Effort(iterations=60, tolerance=1e-11)
_COSTLY_POLISH = Effort(iterations=8, tolerance=1e-6)
#: Where the interpolant has proved good, the polish only has to confirm it with true slopes.
_SURE_POLISH = Effort(iterations=8, tolerance=1e-4)
#: Short, since it is repeated at both neighbours of every discrete value.
_CHEAP_NEIGHBOUR_POLISH = Effort(iterations=12, tolerance=1e-8)
_COSTLY_NEIGHBOUR_POLISH = Effort(iterations=3, tolerance=1e-8)
#: The iterations of least squares, as many as those of the last polish.
_CHEAP_FIT, _COSTLY_FIT = 60, 8

#: The budget is cut into this many parts. The scatter takes one, the NOMAD runs from it share
#: another, and most is left for the interpolant and the polish, which converge faster.
_CHEAP_PARTS, _COSTLY_PARTS = 12, 8
#: The fewest starts. A budget above the default buys more.
_CHEAP_STARTS, _COSTLY_STARTS = 8, 2
#: There is one start for this many evaluations of the budget per variable, if that gives more.
_CHEAP_PER_START, _COSTLY_PER_START = 400, 60
#: The corners are tried if they take no more than one of this many parts of the budget.
_CORNER_PARTS = 30
#: No further start begins with less than one of this many parts left: the last polish needs it.
_RESERVE_PARTS = 4
#: A second turn of a costly polish needs one of this many parts, so that it can end in time.
_SECOND_TURN_PARTS = 3


@dataclass(frozen=True, eq=False)
class Minimum:
    """What a search found. ``point`` is None if no allowed point could be evaluated."""

    point: Point | None
    value: float
    history: History
    #: Set if a signal or the time limit cut the search short.
    stopped: Stopped | None = None
    #: Whether the budget ran out before the polish had ended.
    exhausted: bool = False


def default_budget(space: Space, objective: Objective) -> int:
    """Return the most evaluations for a search, linear in the variables as a polish's cost is."""
    if not objective.costly:
        return 400 + 900 * len(space)
    return 16 + 16 * len(space) if objective.noise else 40 + 60 * len(space)


def _descend(history: History, start: Trial, evaluations: int, frame: float, seed: int) -> Trial:
    """Run NOMAD from a start, and return the best point of that run."""
    best = start
    scale = abs(start.value) or 1.0

    def objective(unit: Array) -> float:
        nonlocal best
        trial = start if np.abs(unit - start.unit).max() < _SAME_POINT else history(unit)
        if trial.value < best.value:
            best = trial
        return trial.value / scale

    run_nomad(
        objective,
        start.unit,
        levels=history.space.levels.tolist(),
        evaluations=min(evaluations, history.left),
        frame=frame,
        precision=_COSTLY_PRECISION if history.objective.costly else _CHEAP_PRECISION,
        seed=seed,
    )
    return best


def _matched(history: History) -> bool:
    """Say whether the residuals have vanished, so that no point can be better."""
    has_residuals = history.objective.residuals is not None
    return has_residuals and history.best is not None and history.best.value < _MATCH


def _scatter(history: History, count: int, rng: np.random.Generator) -> None:
    """Evaluate allowed points all over the space, at least one."""
    history.evaluate(history.space.allowed_scatter(max(1, count), rng))


def _polish_neighbours(history: History, effort: Effort) -> None:
    """Polish at the neighbours of each discrete value, until the best point keeps its values.

    A neighbour may be better only once the continuous variables have followed it.
    """
    space = history.space
    discrete = ~space.continuous
    while history.best is not None and not _matched(history):
        centre = history.best
        for index, sign in itertools.product(np.flatnonzero(discrete), (-1, 1)):
            neighbour = centre.unit.copy()
            neighbour[index] += sign / (space.levels[index] - 1)
            if 0 <= neighbour[index].round(9) <= 1:  # the sum may miss an end by rounding
                trial = history(neighbour)
                if math.isfinite(trial.value):
                    minimise_maximum(history, trial, effort)
        if (history.best.unit == centre.unit)[discrete].all():
            return


def _needs_direct_search(history: History) -> bool:
    """Say whether NOMAD is worth its evaluations on a costly objective.

    An interpolant knows nothing of failures and little of discrete values, and a budget above the
    default asks for a thorough search.
    """
    is_thorough = history.budget > default_budget(history.space, history.objective)
    return is_thorough or bool(history.failures) or not history.space.continuous.all()


def _search_costly(history: History, rng: np.random.Generator, seed: int) -> None:
    dimension, budget = len(history.space), history.budget
    # The interpolant's steps after a local run. It gets twice as many where it has more to learn.
    steps, share = 2 + dimension, budget // _COSTLY_PARTS
    first_steps(history)
    if _needs_direct_search(history):
        follow_interpolant(history, 2 * steps, rng)
        _scatter(history, share, rng)
        follow_interpolant(history, 2 * steps, rng)
        is_sure = False
    else:
        slow = slow_variables(history)
        follow_interpolant(history, 2 * steps, rng, slow)
        is_sure = scatter_until_sure(history, share, rng)
        follow_interpolant(history, 2 * steps, rng, slow)
    if history.best is None:  # every point has failed
        _scatter(history, history.left // 2, rng)
    if _needs_direct_search(history):
        runs = max(_COSTLY_STARTS, budget // (_COSTLY_PER_START * dimension))
        for index, start in enumerate(separate_starts(history, runs)):
            if not _matched(history):
                _descend(history, start, share // runs, _WIDE_FRAME, seed + index)
                follow_interpolant(history, steps, rng)
    elif not is_sure and not _matched(history):
        descend_elsewhere(history, share, rng)
        surround_best(history)
        follow_interpolant(history, 2 * steps, rng)
    _polish_costly(history, _SURE_POLISH if is_sure else _COSTLY_POLISH, rng)


def _polish_costly(history: History, effort: Effort, rng: np.random.Generator) -> None:
    """Polish with true slopes. A large gain shows a poor start, and earns a second turn."""
    before, steps = history.best, 2 + len(history.space)
    if before is None or _matched(history):
        return
    if before.value < _NEAR_MATCH:
        fit_residuals(history, before, _COSTLY_FIT)
    assert history.best is not None
    after = minimise_maximum(history, history.best, effort)
    is_unsettled = after.value < before.value - _LARGE_GAIN * abs(before.value)
    if (
        is_unsettled
        and not _matched(history)
        and history.left > history.budget // _SECOND_TURN_PARTS
    ):
        follow_interpolant(history, steps, rng)
        minimise_maximum(history, history.best, _COSTLY_POLISH)
    _polish_neighbours(history, _COSTLY_NEIGHBOUR_POLISH)


def _search_noisy(history: History, rng: np.random.Generator, seed: int) -> None:
    """Search a costly objective whose noise makes a polish useless, with long steps only."""
    dimension, noise = len(history.space), history.objective.noise
    steps = 2 + dimension
    first_steps(history)
    follow_interpolant(history, 2 * steps, rng)
    _scatter(history, history.budget // _COSTLY_PARTS, rng)
    if history.best is None:  # every point has failed
        _scatter(history, history.left // 2, rng)
    follow_interpolant(history, 2 * steps, rng)
    # A poll of NOMAD shows whether the interpolant has stopped short, as it does beside failures.
    for turn in itertools.count():
        before = history.best
        if before is None or before.value < noise * _NOISE_SHARE:
            return
        _descend(history, before, 1 + 2 * dimension, _WIDE_FRAME, seed + turn)
        follow_interpolant(history, steps, rng)
        assert history.best is not None
        if history.best.value > before.value - noise * _NOISE_SHARE:
            return


def _search_cheap(history: History, rng: np.random.Generator, seed: int) -> None:
    dimension, budget = len(history.space), history.budget
    _scatter(history, budget // _CHEAP_PARTS, rng)
    # Where the objective keeps falling beyond the bounds, the best point is often a corner.
    if 2**dimension <= budget // _CORNER_PARTS:
        corners = itertools.product((0.0, 1.0), repeat=dimension)
        history.evaluate([np.array(corner) for corner in corners])
    if history.best is None:  # every point has failed
        _scatter(history, history.left // 2, rng)
    runs = max(_CHEAP_STARTS, budget // (_CHEAP_PER_START * dimension))
    evaluations = max(2, budget // (_CHEAP_PARTS * runs))  # the first is the start itself
    for index, start in enumerate(separate_starts(history, runs)):
        if _matched(history) or (index > 0 and history.left < budget // _RESERVE_PARTS):
            break
        best = _descend(history, start, evaluations, _WIDE_FRAME, seed + index)
        best = fit_residuals(history, best, _CHEAP_FIT)
        if not _matched(history):
            minimise_maximum(history, best, _START_POLISH)
    if history.best is not None and not _matched(history):
        _polish_neighbours(history, _CHEAP_NEIGHBOUR_POLISH)
        _refine(history, seed + runs)


def _refine(history: History, seed: int) -> None:
    """Polish the best point by turns: NOMAD copes with kinks and edges that defeat SLSQP."""
    # One poll of NOMAD takes two evaluations for each variable: a costly run gets a few polls.
    if history.objective.costly:
        turns, effort, evaluations_per_variable = 1, _COSTLY_POLISH, 5
    else:
        turns, effort, evaluations_per_variable = 4, _CHEAP_POLISH, 50
    evaluations = evaluations_per_variable * len(history.space)
    for turn in range(turns):
        if history.best is None:
            return
        before = minimise_maximum(history, history.best, effort)
        after = _descend(history, before, evaluations, _NARROW_FRAME, seed + turn)
        if after.value >= before.value - _LEAST_GAIN * abs(before.value):
            return


def minimise(
    space: Space,
    objective: Objective,
    *,
    seed: int,
    starts: Sequence[Mapping[str, float]] = (),
    evaluations: int | None = None,
    local: bool = False,
) -> Minimum:
    """Minimise an objective over a space. The same seed gives the same evaluations.

    Args:
        starts: Points to try first. Each is moved to the nearest point of the space.
        evaluations: The most evaluations to spend. A smaller finite space is searched in full.
        local: Whether to refine the best start and look no further.

    Returns:
        The best point so far, even if the budget ran out or the objective raised `Stopped`.
    """
    history = History(space, objective, evaluations or default_budget(space, objective))
    rng = Stream.SEARCH.of(seed)
    stopped, exhausted = None, False
    try:
        history.evaluate([space.unit(start) for start in starts])
        if space.count <= history.budget:
            history.evaluate(space.everything())
        elif local:
            _refine(history, seed)
        elif objective.costly and objective.noise:
            _search_noisy(history, rng, _SEED_STRIDE * seed)
        elif objective.costly:
            _search_costly(history, rng, _SEED_STRIDE * seed)
        else:
            _search_cheap(history, rng, _SEED_STRIDE * seed)
    except BudgetExhausted:
        exhausted = True
    except Stopped as stop:
        stopped = stop
    if history.best is None:
        return Minimum(None, math.inf, history, stopped, exhausted)
    return Minimum(history.best.point, history.best.value, history, stopped, exhausted)
