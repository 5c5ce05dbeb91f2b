"""A trust-region method on a cubic radial basis function interpolant, for a costly objective.

The features are smooth where the objective is not. A few evaluations ``x_j`` fix their interpolant

    s(x) = sum_j w_j |x - x_j|^3 + a + B x,

and ``max_i pieces(s(x))_i`` is then cheap to minimise.
"""

import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy  # its interpolate loads on first use

from fevaldesign.columns import Array
from fevaldesign.optimise.history import BudgetExhausted, History, Trial
from fevaldesign.optimise.polish import Stopping, minimise_maximum
from fevaldesign.optimise.space import Mask, Point

#: Maps points of the unit cube to their features, of shape (points, *features).
Interpolant = Callable[[list[Array]], Array]

#: Points closer than this add nothing to an interpolant but ill-conditioning.
_CENTRE_GAP = 2e-4
#: Noise widens that gap, but at most to this.
_NOISY_CENTRE_GAP = 0.02
#: A fit's cost is cubic in its centres, and far ones say little of the best point's surroundings.
_MOST_CENTRES = 80
#: An anchor farther than this from the middle of the cube tells nothing of what is inside.
_ANCHOR_REACH = 2
#: An anchor nearer than this to the first point gives too short a base to replace a step.
_ANCHOR_GAP = 0.05
#: The length of the first steps, long enough to see the trend over the whole cube.
_FIRST_STEP = 0.2

#: The search on the interpolant is small, since it is repeated for each real evaluation.
_INNER_BUDGET = 400
_INNER_POINTS_PER_VARIABLE = 10
_INNER_POLISH = Stopping(iterations=15, tolerance=1e-7)
#: A step that promises to gain less than this fraction is not worth an evaluation.
_LEAST_GAIN = 1e-5


def _least_gap(history: History) -> float:
    """Return how near two centres may lie. Between nearer ones, noise would set the slope."""
    return float(np.clip(history.objective.noise, _CENTRE_GAP, _NOISY_CENTRE_GAP))


def _anchor(history: History) -> Trial | None:
    """Return the objective's anchor, if it lies near enough to tell something of the space."""
    if history.objective.anchor is None:
        return None
    point, features = history.objective.anchor
    unit = history.space.beyond(point)
    if unit is None or np.abs(unit - 0.5).max() > _ANCHOR_REACH:
        return None
    return Trial(unit, dict(point), np.inf, features=features)


def first_steps(history: History) -> None:
    """Evaluate the fewest points that an interpolant needs: a start, and a step along each axis.

    An anchor stands in for one of the steps.
    """
    space = history.space
    first = history.best.unit if history.best else np.full(len(space), 0.5)
    to_next_value = 1 / np.maximum(space.levels - 1, 1)
    lengths = np.where(space.continuous, _FIRST_STEP, np.maximum(_FIRST_STEP, to_next_value))
    steps = np.diag(np.where(first > 0.5, -lengths, lengths))
    anchor = _anchor(history)
    if anchor is not None:
        offsets = np.abs(anchor.unit - first)
        if offsets.max() > _ANCHOR_GAP:
            steps = np.delete(steps, offsets.argmax(), axis=0)
    history.evaluate([first, *(first + steps)])


def _fit(history: History, best: Trial, without: Trial | None = None) -> Interpolant | None:
    """Interpolate the features of the trials around the best one, if they suffice."""
    known = [t for t in history.trials if t.features is not None and t is not without]
    if (anchor := _anchor(history)) is not None:
        known.append(anchor)
    centres = [best]
    for trial in sorted(known, key=lambda trial: np.abs(trial.unit - best.unit).max()):
        gap = np.abs([centre.unit for centre in centres] - trial.unit).max(axis=1).min()
        if gap > _least_gap(history) and len(centres) < _MOST_CENTRES:
            centres.append(trial)
    try:
        return scipy.interpolate.RBFInterpolator(
            [centre.unit for centre in centres],
            np.array([centre.features for centre in centres]),
            kernel="cubic",
            degree=1,
        )
    except (ValueError, np.linalg.LinAlgError):  # too few points, or all in one plane
        return None


def passes_leave_one_out(history: History, trial: Trial, tolerance: float) -> bool:
    """Say whether the leave-one-out error at ``trial`` is small beside its gap to the best value.

    With ``s`` the value there of the other trials' interpolant, ``f`` the true one and ``f*`` the
    best, the test is ``|s - f| < tolerance (min(s, f) - f*)``.
    """
    best = history.best
    if best is None or trial is best or trial.features is None:
        return False
    interpolant = _fit(history, best, without=trial)
    if interpolant is None:
        return False
    predicted = float(np.max(history.objective.pieces(interpolant([trial.unit])[0])))
    gap = min(predicted, trial.value) - best.value
    return abs(predicted - trial.value) < tolerance * gap


def _propose(
    history: History, best: Trial, radius: float, held: Mask, rng: np.random.Generator
) -> Array | None:
    """Return a step of at most ``radius`` towards the interpolant's best point, if that gains."""
    space, interpolant = history.space, _fit(history, best)
    if interpolant is None:
        return None

    def interpolate(points: list[Point]) -> list[Array]:
        return list(interpolant([space.unit(point) for point in points]))

    moving, centre = space.holding(best.point, held), best.unit[~held]
    objective = replace(history.objective, measure=interpolate, residuals=None)
    inner = History(moving, objective, _INNER_BUDGET)
    offsets = 2 * moving.sample(_INNER_POINTS_PER_VARIABLE * len(moving), rng) - 1
    with suppress(BudgetExhausted):
        inner.evaluate([centre, *(centre + radius * offsets)])
        if inner.best is not None:
            minimise_maximum(inner, inner.best, _INNER_POLISH)
    if inner.best is None or inner.best.value >= best.value - _LEAST_GAIN * abs(best.value):
        return None
    step = np.zeros(len(space))
    step[~held] = inner.best.unit - centre
    length = np.abs(step).max()
    return best.unit + step * min(1, radius / length) if length else None


def interpolant_steps(
    history: History, start: Trial, radius: float, held: Mask, rng: np.random.Generator
) -> Iterator[Trial]:
    """From ``start``, evaluate the interpolant's minimum and refit, until it promises no gain.

    The trust region shrinks to half of a step that gains nothing, and grows to twice one that does.

    Args:
        radius: Of the first trust region.
        held: A mask of the coordinates that stay as at the start.

    Yields:
        The best trial of this descent, after each evaluation.
    """
    best = start
    while radius >= _least_gap(history):
        evaluations = history.evaluations
        unit = _propose(history, best, radius, held, rng)
        if unit is None:
            return
        trial, length = history(unit), float(np.abs(unit - best.unit).max())
        if history.evaluations == evaluations:
            return
        if trial.value < best.value:
            best, radius = trial, max(radius, 2 * length)
        else:
            radius = length / 2
        yield best


def follow_interpolant(
    history: History, steps: int, rng: np.random.Generator, held: Mask | None = None
) -> None:
    """Take up to ``steps`` of `interpolant_steps` from the best trial, with a first radius of 1."""
    if history.best is not None:
        held = np.zeros(len(history.space), dtype=bool) if held is None else held
        for _ in itertools.islice(interpolant_steps(history, history.best, 1.0, held, rng), steps):
            pass
