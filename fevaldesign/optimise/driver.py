"""Multistart derivative-free minimisation, within a budget of evaluations. The problem is

    minimise  f(x) = max_i p_i(y(x))  over x in [0, 1]^n,  subject to  c_j(x) >= 0.

The features ``y`` are smooth, may be costly, and may fail. The pieces ``p`` and the constraints
``c`` are cheap. A coordinate may be discrete. Lengths are in the maximum norm. The stages are:

1. Sample (`exploration`): evaluate a Latin hypercube.
2. Interpolate (`interpolant`), if ``y`` is costly: minimise ``max_i p_i(s(x))`` in a trust region,
   with ``s`` a radial basis function interpolant of ``y``.
3. Direct search (`nomad`): mesh adaptive direct search from good points that lie apart. A costly
   search skips it unless `_needs_direct_search`.
4. Polish (`polish`): least squares on the residuals, then SLSQP on ``min t, t >= p_i(y(x))``. Both
   use finite differences, so a noisy costly search alternates stages 2 and 3 instead.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import Stopped
from fevaldesign.optimise import exploration
from fevaldesign.optimise.history import BudgetExhausted, History, Objective, Trial
from fevaldesign.optimise.interpolant import first_steps, follow_interpolant
from fevaldesign.optimise.nomad import run_nomad
from fevaldesign.optimise.polish import Stopping, fit_residuals, minimise_maximum
from fevaldesign.optimise.space import Point, Space
from fevaldesign.runtime.seeds import Stream

#: Successive NOMAD runs take successive seeds, so those of two searches begin this far apart.
_SEED_STRIDE = 31

#: An objective with residuals cannot be bettered below this, which is rounding error.
_ZERO = 1e-10
#: A costly objective below this may well reach zero, so least squares is worth its evaluations.
_NEAR_ZERO = 0.05
#: A turn of refinement that gains less than this fraction is the last.
_LEAST_GAIN = 1e-7
#: A costly polish that gains more than this fraction may not have reached the end.
_LARGE_GAIN = 0.05

#: A turn that gains less than this share of the stated noise, a cautious bound, is the last.
_NOISE_SHARE = 0.25

#: NOMAD's first frame size: wide to explore a basin, narrow to pass a kink beside the best point.
_WIDE_FRAME, _NARROW_FRAME = 0.1, 0.01

# An iteration of a polish or a fit costs an evaluation for each variable, and one more.
#: Enough to tell which of several starts is best.
_START_POLISH = Stopping(iterations=12, tolerance=1e-7)
#: Where the interpolant has passed its leave-one-out test, the polish only has to confirm it.
_CONFIRMING_POLISH = Stopping(iterations=8, tolerance=1e-4)


@dataclass(frozen=True)
class _Tuning:
    """The numbers that differ between a cheap objective and a costly one."""

    #: The global sample takes one of this many parts of the budget, and the NOMAD runs from it
    #: share another. Most is left for the interpolant and the polish, which converge faster.
    parts: int
    #: There is one start for each ``per_start`` evaluations of the budget per variable.
    fewest_starts: int
    per_start: int
    #: NOMAD's last frame size. It gains digits slowly, so a costly search leaves them to SLSQP.
    precision: float
    #: The last polish: near rounding error if cheap, and near an iterative solver's if costly.
    #: Least squares gets as many iterations.
    polish: Stopping
    #: Short, since it is repeated at both neighbours of every discrete value.
    neighbour_polish: Stopping
    #: The most turns of `_refine`, and NOMAD's evaluations per variable in each. A poll takes two.
    turns: int
    per_turn: int

    def starts(self, history: History) -> int:
        return max(self.fewest_starts, history.budget // (self.per_start * len(history.space)))


_CHEAP = _Tuning(
    parts=12,
    fewest_starts=8,
    per_start=400,
    precision=1e-8,
    polish=Stopping(iterations=60, tolerance=1e-11),
    neighbour_polish=Stopping(iterations=12, tolerance=1e-8),
    turns=4,
    per_turn=50,
)
_COSTLY = _Tuning(
    parts=8,
    fewest_starts=2,
    per_start=60,
    precision=1e-3,
    polish=Stopping(iterations=8, tolerance=1e-6),
    neighbour_polish=Stopping(iterations=3, tolerance=1e-8),
    turns=1,
    per_turn=5,
)


@dataclass(frozen=True, eq=False)
class Minimum:
    """The outcome of a search. ``point`` is None if no allowed point could be evaluated."""

    point: Point | None
    value: float
    history: History
    #: Set if a signal or the time limit cut the search short.
    stopped: Stopped | None = None
    #: Whether the budget ran out before the polish had ended.
    exhausted: bool = False


def default_budget(space: Space, objective: Objective) -> int:
    """Return the most evaluations for an ``objective``, linear in the dimension of ``space``."""
    if not objective.costly:
        return 400 + 900 * len(space)
    return 16 + 16 * len(space) if objective.noise else 40 + 60 * len(space)


def _mads(history: History, start: Trial, evaluations: int, frame: float, seed: int) -> Trial:
    """Run NOMAD's mesh adaptive direct search from a start, and return that run's best point."""
    best = start
    scale = abs(start.value) or 1.0

    def objective(unit: Array) -> float:
        nonlocal best
        # NOMAD rounds its start, which is not worth another evaluation.
        trial = start if np.abs(unit - start.unit).max() < 1e-12 else history(unit)
        if trial.value < best.value:
            best = trial
        return trial.value / scale

    run_nomad(
        objective,
        start.unit,
        levels=history.space.levels.tolist(),
        evaluations=min(evaluations, history.left),
        frame=frame,
        precision=(_COSTLY if history.objective.costly else _CHEAP).precision,
        seed=seed,
    )
    return best


def _is_solved(history: History) -> bool:
    """Say whether the residuals have vanished, so that no point can be better."""
    has_residuals = history.objective.residuals is not None
    return has_residuals and history.best is not None and history.best.value < _ZERO


def _sample(history: History, count: int, rng: np.random.Generator) -> None:
    """Evaluate a Latin hypercube of ``count`` allowed points, or of one if that is zero."""
    history.evaluate(history.space.allowed_sample(max(1, count), rng))


def _polish_neighbours(history: History, stopping: Stopping) -> None:
    """Polish at the neighbours of each discrete value, until the best point keeps its values.

    A neighbour may be better only once the continuous variables have followed it.
    """
    space = history.space
    discrete = ~space.continuous
    while history.best is not None and not _is_solved(history):
        centre = history.best
        for index, sign in itertools.product(np.flatnonzero(discrete), (-1, 1)):
            neighbour = centre.unit.copy()
            neighbour[index] += sign / (space.levels[index] - 1)
            if 0 <= neighbour[index].round(9) <= 1:  # the sum may miss an end by rounding
                trial = history(neighbour)
                if math.isfinite(trial.value):
                    minimise_maximum(history, trial, stopping)
        if (history.best.unit == centre.unit)[discrete].all():
            return


def _needs_direct_search(history: History) -> bool:
    """Say whether NOMAD is worth its evaluations on a costly objective.

    An interpolant models no failures, and discrete values only poorly, and a budget above the
    default asks for a thorough search.
    """
    is_thorough = history.budget > default_budget(history.space, history.objective)
    return is_thorough or bool(history.failures) or not history.space.continuous.all()


def _search_costly(history: History, rng: np.random.Generator, seed: int) -> None:
    # The interpolant's steps after a local run. It gets twice as many where it has more to learn.
    steps, share = 2 + len(history.space), history.budget // _COSTLY.parts
    first_steps(history)
    if _needs_direct_search(history):
        follow_interpolant(history, 2 * steps, rng)
        _sample(history, share, rng)
        follow_interpolant(history, 2 * steps, rng)
        is_accurate = False
    else:
        slow = exploration.slow_variables(history)
        follow_interpolant(history, 2 * steps, rng, slow)
        is_accurate = exploration.sample_until_accurate(history, share, rng)
        follow_interpolant(history, 2 * steps, rng, slow)
    if history.best is None:  # every point has failed
        _sample(history, history.left // 2, rng)
    if _needs_direct_search(history):
        runs = _COSTLY.starts(history)
        for index, start in enumerate(exploration.separate_starts(history, runs)):
            if not _is_solved(history):
                _mads(history, start, share // runs, _WIDE_FRAME, seed + index)
                follow_interpolant(history, steps, rng)
    elif not is_accurate and not _is_solved(history):
        exploration.descend_elsewhere(history, share, rng)
        exploration.surround_best(history)
        follow_interpolant(history, 2 * steps, rng)
    _polish_costly(history, _CONFIRMING_POLISH if is_accurate else _COSTLY.polish, rng)


def _polish_costly(history: History, stopping: Stopping, rng: np.random.Generator) -> None:
    """Polish with finite differences. A large gain shows a poor start, and earns a second turn."""
    before, steps = history.best, 2 + len(history.space)
    if before is None or _is_solved(history):
        return
    if before.value < _NEAR_ZERO:
        fit_residuals(history, before, _COSTLY.polish.iterations)
    assert history.best is not None
    after = minimise_maximum(history, history.best, stopping)
    is_unsettled = after.value < before.value - _LARGE_GAIN * abs(before.value)
    can_finish = history.left > history.budget // 3
    if is_unsettled and can_finish and not _is_solved(history):
        follow_interpolant(history, steps, rng)
        minimise_maximum(history, history.best, _COSTLY.polish)
    _polish_neighbours(history, _COSTLY.neighbour_polish)


def _search_noisy(history: History, rng: np.random.Generator, seed: int) -> None:
    """Search a costly objective whose noise makes a polish useless, with long steps only."""
    dimension, noise = len(history.space), history.objective.noise
    steps = 2 + dimension
    first_steps(history)
    follow_interpolant(history, 2 * steps, rng)
    _sample(history, history.budget // _COSTLY.parts, rng)
    if history.best is None:  # every point has failed
        _sample(history, history.left // 2, rng)
    follow_interpolant(history, 2 * steps, rng)
    # A poll of NOMAD shows whether the interpolant has stopped short, as it does beside failures.
    for turn in itertools.count():
        before = history.best
        if before is None or before.value < noise * _NOISE_SHARE:
            return
        _mads(history, before, 1 + 2 * dimension, _WIDE_FRAME, seed + turn)
        follow_interpolant(history, steps, rng)
        assert history.best is not None
        if history.best.value > before.value - noise * _NOISE_SHARE:
            return


def _search_cheap(history: History, rng: np.random.Generator, seed: int) -> None:
    dimension, budget = len(history.space), history.budget
    _sample(history, budget // _CHEAP.parts, rng)
    # Where the objective keeps falling beyond the bounds, the best point is often a corner.
    if 2**dimension <= budget // 30:
        corners = itertools.product((0.0, 1.0), repeat=dimension)
        history.evaluate([np.array(corner) for corner in corners])
    if history.best is None:  # every point has failed
        _sample(history, history.left // 2, rng)
    runs = _CHEAP.starts(history)
    evaluations = max(2, budget // (_CHEAP.parts * runs))  # the first is the start itself
    for index, start in enumerate(exploration.separate_starts(history, runs)):
        # The last quarter of the budget is kept for the last polish.
        if _is_solved(history) or (index > 0 and history.left < budget // 4):
            break
        best = _mads(history, start, evaluations, _WIDE_FRAME, seed + index)
        best = fit_residuals(history, best, _CHEAP.polish.iterations)
        if not _is_solved(history):
            minimise_maximum(history, best, _START_POLISH)
    if history.best is not None and not _is_solved(history):
        _polish_neighbours(history, _CHEAP.neighbour_polish)
        _refine(history, seed + runs)


def _refine(history: History, seed: int) -> None:
    """Alternate SLSQP with NOMAD from the best point: NOMAD copes with kinks and failures."""
    tuning = _COSTLY if history.objective.costly else _CHEAP
    evaluations = tuning.per_turn * len(history.space)
    for turn in range(tuning.turns):
        if history.best is None:
            return
        before = minimise_maximum(history, history.best, tuning.polish)
        after = _mads(history, before, evaluations, _NARROW_FRAME, seed + turn)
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
            history.evaluate(space.all_points())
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
