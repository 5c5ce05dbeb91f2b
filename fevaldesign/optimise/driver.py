"""The search driver: a global scatter, short NOMAD runs from its best points, then a polish."""

import itertools
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import Stopped
from fevaldesign.optimise.history import History, Objective, Spent, Trial
from fevaldesign.optimise.interpolant import first_steps, follow_interpolant
from fevaldesign.optimise.nomad import run_nomad
from fevaldesign.optimise.polish import fit_residuals, minimise_maximum
from fevaldesign.optimise.space import Point, Space

#: Starts of local runs differ by at least this much, in some coordinate of the unit cube.
_APART = 0.15
#: An objective with residuals cannot be bettered below this, which is rounding error.
_MATCH = 1e-10


@dataclass(frozen=True, eq=False)
class Minimum:
    """What a search found. ``point`` is None if no allowed point could be evaluated."""

    point: Point | None
    value: float
    history: History
    #: Set if a signal or the time limit cut the search short.
    stopped: Stopped | None = None
    #: Whether the budget ran out before the polish had ended.
    spent: bool = False


def default_budget(space: Space, costly: bool) -> int:
    return 40 + 60 * len(space) if costly else 400 + 900 * len(space)


def _spread_out(trials: list[Trial], count: int) -> list[Trial]:
    chosen: list[Trial] = []
    for trial in trials:
        if len(chosen) == count:
            break
        if all(np.abs(trial.unit - other.unit).max() > _APART for other in chosen):
            chosen.append(trial)
    return chosen


def _descend(history: History, start: Trial, evaluations: int, frame: float, seed: int) -> Trial:
    """Run NOMAD from a start, and return the best point of that run."""
    best, scale = start, abs(start.value) or 1.0

    def objective(unit: Array) -> float:
        nonlocal best
        # NOMAD rounds its start, which would otherwise cost an evaluation.
        trial = start if np.abs(unit - start.unit).max() < 1e-12 else history(unit)
        best = trial if trial.value < best.value else best
        return trial.value / scale

    run_nomad(
        objective,
        start.unit,
        levels=history.space.levels.tolist(),
        evaluations=min(evaluations, history.left),
        frame=frame,
        precision=1e-3 if history.objective.costly else 1e-8,
        seed=seed,
    )
    return best


def _matched(history: History) -> bool:
    exact = history.objective.residuals is not None
    return exact and history.best is not None and history.best.value < _MATCH


def _try_values(history: History, iterations: int) -> None:
    """Polish at the neighbours of each discrete value, which may need other settings."""
    space, before = history.space, None
    while (best := history.best) is not None and best is not before and not _matched(history):
        before = best
        for index, sign in itertools.product(np.flatnonzero(space.levels), (-1, 1)):
            moved = best.unit.copy()
            moved[index] += sign / (space.levels[index] - 1)
            if 0 <= moved[index].round(9) <= 1 and math.isfinite((trial := history(moved)).value):
                minimise_maximum(history, trial, iterations, 1e-8)
        if history.best is not None and (history.best.unit == best.unit)[~space.continuous].all():
            break


def _search_costly(history: History, rng: np.random.Generator, seed: int) -> None:
    space, size = history.space, len(history.space)
    first_steps(history)
    follow_interpolant(history, 4 + 2 * size, rng)
    history.evaluate(space.allowed_scatter(max(1, history.budget // 8), rng))
    follow_interpolant(history, 4 + 2 * size, rng)
    if history.best is None:
        history.evaluate(space.allowed_scatter(max(1, history.left // 2), rng))
    runs = max(2, history.budget // (60 * size))
    for index, start in enumerate(_spread_out(history.ranked(), runs)):
        if not _matched(history):
            _descend(history, start, history.budget // (8 * runs), 0.1, seed + index)
            follow_interpolant(history, 2 + size, rng)
    if history.best is not None and not _matched(history):
        if history.best.value < 0.05:
            fit_residuals(history, history.best, 8)
        minimise_maximum(history, history.best, 8, tolerance=1e-6)
        _try_values(history, 3)


def _search_cheap(history: History, rng: np.random.Generator, seed: int) -> None:
    space, size, budget = history.space, len(history.space), history.budget
    history.evaluate(space.allowed_scatter(max(1, budget // 12), rng))
    if 2**size <= budget // 30:  # where the lab cannot reach, the best is often in a corner
        history.evaluate(
            [np.array(corner) for corner in itertools.product((0.0, 1.0), repeat=size)]
        )
    if history.best is None:
        history.evaluate(space.allowed_scatter(max(1, history.left // 2), rng))
    runs = max(8, budget // (400 * size))
    for index, start in enumerate(_spread_out(history.ranked(), runs)):
        if _matched(history) or (index and history.left < budget // 4):
            break
        best = _descend(history, start, max(2, budget // (12 * runs)), 0.1, seed + index)
        best = fit_residuals(history, best, 60)
        if not _matched(history):
            minimise_maximum(history, best, 12, tolerance=1e-7)
    if history.best is not None and not _matched(history):
        _try_values(history, 12)
        _refine(history, seed + runs)


def _refine(history: History, seed: int) -> None:
    """Polish the best point by turns: NOMAD copes with kinks and edges that defeat SLSQP."""
    size, costly = len(history.space), history.objective.costly
    for turn in range(1 if costly else 4):
        if history.best is None:
            return
        before = minimise_maximum(history, history.best, *((8, 1e-6) if costly else (60, 1e-11)))
        after = _descend(history, before, (5 if costly else 50) * size, 0.01, seed + turn)
        if after.value >= before.value - 1e-7 * abs(before.value):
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
    """
    history = History(space, objective, evaluations or default_budget(space, objective.costly))
    rng = np.random.default_rng([seed, 2])
    stopped, spent = None, True
    try:
        with suppress(Spent):
            history.evaluate([space.unit(start) for start in starts])
            if space.count <= history.budget:
                history.evaluate(space.everything())
            elif local:
                _refine(history, seed)
            else:
                (_search_costly if objective.costly else _search_cheap)(history, rng, 31 * seed)
            spent = False
    except Stopped as stop:
        stopped, spent = stop, False
    best = history.best
    return Minimum(
        best.point if best else None, best.value if best else math.inf, history, stopped, spent
    )
