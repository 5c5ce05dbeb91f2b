"""Steps proposed by an interpolant of the measured arrays, for objectives that cost solves.

The gradient's entries are smooth where the distance is not. A few evaluations interpolate them
well, and the interpolant's distance can then be minimised for nothing.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.interpolate import RBFInterpolator

from fevaldesign.model.base import Array
from fevaldesign.search.ledger import Ledger, Spent
from fevaldesign.search.polish import level_pieces
from fevaldesign.search.space import Point

#: Points closer than this add nothing to an interpolant but ill-conditioning.
_APART = 2e-4
_MOST_CENTRES = 80


def _propose(ledger: Ledger, reach: float, rng: np.random.Generator) -> Array | None:
    """Return the interpolant's best point, sought in a box of half-width ``reach`` and beyond."""
    space, best = ledger.space, ledger.best
    if best is None or best.features is None:
        return None
    known = [trial for trial in ledger.trials.values() if trial.features is not None]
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

    trial_run = Ledger(space, replace(ledger.objective, measure=guess, residuals=None), 400)
    box = best.unit + reach * (2 * space.scatter(10 * len(space), rng) - 1)
    with suppress(Spent):
        trial_run.evaluate([best.unit, *box])
        if trial_run.best is not None:
            level_pieces(trial_run, trial_run.best, 15, tolerance=1e-7)
    if trial_run.best is None or trial_run.best.value >= best.value - 1e-5 * abs(best.value):
        return None
    step = trial_run.best.unit - best.unit
    return best.unit + step * min(1, reach / np.abs(step).max())


def follow_surrogate(ledger: Ledger, steps: int, rng: np.random.Generator) -> None:
    """Evaluate the interpolant's best point and refit, until it has nothing new to offer."""
    reach = 1.0
    for _ in range(steps):
        before, spent = ledger.best, ledger.left
        unit = _propose(ledger, reach, rng)
        if unit is None or before is None:
            return
        if ledger(unit).value >= before.value:
            reach = np.abs(unit - before.unit).max() / 2
        if ledger.left == spent or reach < _APART:
            return
