"""The search driver: a global scatter, short NOMAD runs from its best points, then a polish."""

import itertools
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fevaldesign.errors import Stopped
from fevaldesign.model.base import Array
from fevaldesign.search.ledger import Ledger, Objective, Spent, Trial
from fevaldesign.search.nomad import run_nomad
from fevaldesign.search.polish import fit_residuals, level_pieces
from fevaldesign.search.space import Point, Space
from fevaldesign.search.surrogate import first_steps, follow_surrogate

#: Starts of local runs differ by at least this much, in some coordinate of the unit cube.
_APART = 0.15
#: An objective with residuals cannot be bettered below this, which is rounding error.
_MATCH = 1e-10


@dataclass(frozen=True, eq=False)
class Minimum:
    """What a search found. ``point`` is None if no allowed point could be evaluated."""

    point: Point | None
    value: float
    ledger: Ledger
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


def _descend(ledger: Ledger, start: Trial, evaluations: int, frame: float, seed: int) -> Trial:
    """Run NOMAD from a start, and return the best point of that run."""
    best, scale = start, abs(start.value) or 1.0

    def objective(unit: Array) -> float:
        nonlocal best
        # NOMAD rounds its start, which would otherwise cost an evaluation.
        trial = start if np.abs(unit - start.unit).max() < 1e-12 else ledger(unit)
        best = trial if trial.value < best.value else best
        return trial.value / scale

    run_nomad(
        objective,
        start.unit,
        levels=ledger.space.levels.tolist(),
        evaluations=min(evaluations, ledger.left),
        frame=frame,
        precision=1e-3 if ledger.objective.costly else 1e-8,
        seed=seed,
    )
    return best


def _matched(ledger: Ledger) -> bool:
    exact = ledger.objective.residuals is not None
    return exact and ledger.best is not None and ledger.best.value < _MATCH


def _try_values(ledger: Ledger, iterations: int) -> None:
    """Polish at the neighbours of each discrete value, which may need other settings."""
    space, before = ledger.space, None
    while (best := ledger.best) is not None and best is not before and not _matched(ledger):
        before = best
        for index, sign in itertools.product(np.flatnonzero(space.levels), (-1, 1)):
            moved = best.unit.copy()
            moved[index] += sign / (space.levels[index] - 1)
            if 0 <= moved[index].round(9) <= 1 and math.isfinite((trial := ledger(moved)).value):
                level_pieces(ledger, trial, iterations, 1e-8)
        if ledger.best is not None and (ledger.best.unit == best.unit)[~space.continuous].all():
            break


def _search_costly(ledger: Ledger, rng: np.random.Generator, seed: int) -> None:
    space, size = ledger.space, len(ledger.space)
    first_steps(ledger)
    follow_surrogate(ledger, 4 + 2 * size, rng)
    ledger.evaluate(space.allowed_scatter(max(1, ledger.budget // 8), rng))
    follow_surrogate(ledger, 4 + 2 * size, rng)
    if ledger.best is None:
        ledger.evaluate(space.allowed_scatter(max(1, ledger.left // 2), rng))
    runs = max(2, ledger.budget // (60 * size))
    for index, start in enumerate(_spread_out(ledger.ranked(), runs)):
        if not _matched(ledger):
            _descend(ledger, start, ledger.budget // (8 * runs), 0.1, seed + index)
            follow_surrogate(ledger, 2 + size, rng)
    if ledger.best is not None and not _matched(ledger):
        if ledger.best.value < 0.05:
            fit_residuals(ledger, ledger.best, 8)
        level_pieces(ledger, ledger.best, 8, tolerance=1e-6)
        _try_values(ledger, 3)


def _search_cheap(ledger: Ledger, rng: np.random.Generator, seed: int) -> None:
    space, size, budget = ledger.space, len(ledger.space), ledger.budget
    ledger.evaluate(space.allowed_scatter(max(1, budget // 12), rng))
    if 2**size <= budget // 30:  # where the lab cannot reach, the best is often in a corner
        ledger.evaluate([np.array(corner) for corner in itertools.product((0.0, 1.0), repeat=size)])
    if ledger.best is None:
        ledger.evaluate(space.allowed_scatter(max(1, ledger.left // 2), rng))
    runs = max(8, budget // (400 * size))
    for index, start in enumerate(_spread_out(ledger.ranked(), runs)):
        if _matched(ledger) or (index and ledger.left < budget // 4):
            break
        best = _descend(ledger, start, max(2, budget // (12 * runs)), 0.1, seed + index)
        best = fit_residuals(ledger, best, 60)
        if not _matched(ledger):
            level_pieces(ledger, best, 12, tolerance=1e-7)
    if ledger.best is not None and not _matched(ledger):
        _try_values(ledger, 12)
        _refine(ledger, seed + runs)


def _refine(ledger: Ledger, seed: int) -> None:
    """Polish the best point by turns: NOMAD copes with kinks and edges that defeat SLSQP."""
    size, costly = len(ledger.space), ledger.objective.costly
    for turn in range(1 if costly else 4):
        if ledger.best is None:
            return
        before = level_pieces(ledger, ledger.best, *((8, 1e-6) if costly else (60, 1e-11)))
        after = _descend(ledger, before, (5 if costly else 50) * size, 0.01, seed + turn)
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
    ledger = Ledger(space, objective, evaluations or default_budget(space, objective.costly))
    rng = np.random.default_rng([seed, 2])
    stopped, spent = None, True
    try:
        with suppress(Spent):
            ledger.evaluate([space.unit(start) for start in starts])
            if space.count <= ledger.budget:
                ledger.evaluate(space.everything())
            elif local:
                _refine(ledger, seed)
            else:
                (_search_costly if objective.costly else _search_cheap)(ledger, rng, 31 * seed)
            spent = False
    except Stopped as stop:
        stopped, spent = stop, False
    best = ledger.best
    return Minimum(
        best.point if best else None, best.value if best else math.inf, ledger, stopped, spent
    )
