"""Steps proposed by an interpolant of the measured arrays, for objectives that cost solves.

The gradient's entries are smooth where the distance is not. A few evaluations interpolate them
well, and the interpolant's distance can then be minimised for nothing.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.interpolate import RBFInterpolator

from fevaldesign.columns import Array
from fevaldesign.optimise.history import History, Spent, Trial
from fevaldesign.optimise.polish import minimise_maximum
from fevaldesign.optimise.space import Point

#: Points closer than this add nothing to an interpolant but ill-conditioning.
_APART = 2e-4
_MOST_CENTRES = 80


def _anchor(history: History) -> Trial | None:
    """Return the objective's anchor, if it lies near enough to tell something of the space."""
    if history.objective.anchor is None:
        return None
    point, features = history.objective.anchor
    unit = history.space.beyond(point)
    if unit is None or np.abs(unit - 0.5).max() > 2:
        return None
    return Trial(unit, dict(point), np.inf, features=features)


def first_steps(history: History) -> None:
    """Evaluate the fewest points that an interpolant needs: a start, and a step along each axis.

    An anchor stands in for one of the steps.
    """
    space, anchor = history.space, _anchor(history)
    first = history.best.unit if history.best else np.full(len(space), 0.5)
    sizes = np.where(space.continuous, 0.2, np.maximum(0.2, 1 / np.maximum(space.levels - 1, 1)))
    steps = np.diag(np.where(first > 0.5, -sizes, sizes))
    if anchor is not None and (away := np.abs(anchor.unit - first)).max() > 0.05:
        steps = np.delete(steps, away.argmax(), axis=0)
    history.evaluate([first, *(first + steps)])


def _propose(history: History, reach: float, rng: np.random.Generator) -> Array | None:
    """Return the interpolant's best point, sought in a box of half-width ``reach`` and beyond."""
    space, best = history.space, history.best
    if best is None or best.features is None:
        return None
    known = [trial for trial in history.trials.values() if trial.features is not None]
    known += filter(None, [_anchor(history)])
    centres = [best]
    for trial in sorted(known, key=lambda trial: np.abs(trial.unit - best.unit).max()):
        apart = np.abs([centre.unit for centre in centres] - trial.unit).max(axis=1).min()
        if apart > _APART and len(centres) < _MOST_CENTRES:
            centres.append(trial)
    try:
        model = RBFInterpolator(
            [trial.unit for trial in centres],
            np.array([trial.features for trial in centres]),
            kernel="cubic",
            degree=1,
        )
    except (ValueError, np.linalg.LinAlgError):  # too few points, or all in one plane
        return None

    def guess(points: list[Point]) -> list[Array]:
        return list(model([space.unit(point) for point in points]))

    trial_run = History(space, replace(history.objective, measure=guess, residuals=None), 400)
    box = best.unit + reach * (2 * space.scatter(10 * len(space), rng) - 1)
    with suppress(Spent):
        trial_run.evaluate([best.unit, *box])
        if trial_run.best is not None:
            minimise_maximum(trial_run, trial_run.best, 15, tolerance=1e-7)
    if trial_run.best is None or trial_run.best.value >= best.value - 1e-5 * abs(best.value):
        return None
    step = trial_run.best.unit - best.unit
    return best.unit + step * min(1, reach / np.abs(step).max())


def follow_interpolant(history: History, steps: int, rng: np.random.Generator) -> None:
    """Evaluate the interpolant's best point and refit, until it has nothing new to offer."""
    reach = 1.0
    for _ in range(steps):
        before, spent = history.best, history.left
        unit = _propose(history, reach, rng)
        if unit is None or before is None:
            return
        if history(unit).value >= before.value:
            reach = np.abs(unit - before.unit).max() / 2
        if history.left == spent or reach < _APART:
            return
