"""Local refinement of the continuous variables, by least squares and by SLSQP."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import optimize

from fevaldesign.columns import Array
from fevaldesign.optimise.history import History, Trial

#: The step of finite differences, long enough to stand above an iterative solver's error.
_STEP = 1e-6
#: A failed point is reported as worse than the start by this many times the start's size, so that
#: a line search backs away from it. The floor serves where that size is zero.
_PENALTY, _PENALTY_FLOOR = 10, 1e-12

#: Least squares ends when a step gains less than this fraction: then the residuals cannot vanish,
#: and their least squares are not the objective's minimum.
_FIT_LEAST_GAIN = 1e-3
#: It also ends at steps this short, which is how it ends where they do vanish.
_FIT_LEAST_STEP = 1e-10

#: Kept between the polish and a constraint, which it would otherwise end just outside of.
_MARGIN = 1e-7
#: A constraint's slope is measured over one of this many parts of the cube's side.
_SLOPE_PARTS = 100


class Stopping(NamedTuple):
    """The stopping rule of `minimise_maximum`."""

    iterations: int
    #: The least gain of an iteration, as a fraction of the value at the start.
    tolerance: float


class _NoDerivative(Exception):
    """The objective fails at a point or on both sides of it, or the point is not finite."""


class _Restriction:
    """An array of the trials as a function of the continuous coordinates ``x``.

    The discrete coordinates are held at a start. ``best`` is the best trial that it has met.
    """

    def __init__(
        self, history: History, start: Trial, array_of: Callable[[Trial], Array | None]
    ) -> None:
        self.history = history
        self.start = start
        self.array_of = array_of
        self.best = start
        self.free = history.space.continuous
        self.x0 = start.unit[self.free]

    def unit(self, x: Array) -> Array:
        unit = self.start.unit.copy()
        unit[self.free] = np.clip(x, 0, 1)
        return unit

    def _evaluate(self, xs: list[Array]) -> list[Array | None]:
        if not np.isfinite(xs).all():
            raise _NoDerivative
        trials = self.history.evaluate([self.unit(x) for x in xs], anywhere=True)
        self.best = min([self.best, *trials], key=lambda trial: trial.value)
        return [self.array_of(trial) for trial in trials]

    def values(self, x: Array) -> Array:
        """Return the array, or, where the objective fails, one much worse than at the start."""
        (array,) = self._evaluate([x])
        if array is not None:
            return array
        first = self.array_of(self.start)
        assert first is not None
        return first + _PENALTY * np.abs(first).max() + _PENALTY_FLOOR

    def jacobian(self, x: Array) -> Array:
        """Return one-sided differences: towards the middle, or away from it where that fails."""
        steps = np.diag(np.where(x > 0.5, -_STEP, _STEP))
        here, *moved = self._evaluate([x, *(x + steps)])
        columns = []
        for step, there in zip(steps, moved, strict=True):
            if there is None:
                step = -step
                (there,) = self._evaluate([x + step])
            if here is None or there is None:
                raise _NoDerivative
            columns.append((there - here) / step.sum())
        return np.column_stack(columns)


def fit_residuals(history: History, start: Trial, iterations: int) -> Trial:
    """Minimise ``sum_i r_i(x)^2`` from ``start``, by SciPy's trust-region reflective method.

    That finds a zero of the residuals ``r`` from far away. It tries at most ``iterations`` steps,
    and returns the best trial on the way, by the objective itself and within the constraints.
    """
    residuals = _Restriction(history, start, lambda trial: trial.residuals)
    if start.residuals is None or not residuals.free.any() or start.value == 0:
        return start
    with suppress(_NoDerivative), np.errstate(all="ignore"):
        optimize.least_squares(
            residuals.values,
            residuals.x0,
            residuals.jacobian,
            bounds=(0, 1),
            method="trf",
            ftol=_FIT_LEAST_GAIN,
            xtol=_FIT_LEAST_STEP,
            gtol=None,
            max_nfev=iterations,
        )
    return residuals.best


def _scaled_slack(restriction: _Restriction) -> Callable[[Array], Array] | None:
    """Return ``c_j(x) / s_j - margin`` for the space's constraints ``c_j >= 0``, if it has any.

    ``s_j`` is the steepest slope of ``c_j`` along an axis at the start, so the result is about a
    length in the cube, whatever the constraint's unit. One that has no slope is always 1.
    """
    space, x0 = restriction.history.space, restriction.x0

    def slack(x: Array) -> Array:
        point = space.point(restriction.unit(x))
        return np.clip(space.slack(point), -1e100, 1e100)  # so that its differences are finite

    at_start = slack(x0)
    if len(at_start) == 0:
        return None
    steps = np.diag(np.where(x0 > 0.5, -1 / _SLOPE_PARTS, 1 / _SLOPE_PARTS))
    changes = np.abs([slack(x0 + step) - at_start for step in steps]).max(axis=0)
    slopes = np.where(changes > 0, _SLOPE_PARTS * changes, np.inf)
    margins = _MARGIN * (changes > 0) - (changes == 0)
    return lambda x: slack(x) / slopes - margins


def minimise_maximum(history: History, start: Trial, stopping: Stopping) -> Trial:
    """Minimise the largest piece ``max_i p_i(x)`` from ``start``, by SLSQP on the epigraph form

        minimise t over y = (x, t),  with  t >= p_i(x) / |f(x_0)|,  c_j(x) >= 0,  0 <= x <= 1,

    where ``f(x_0)`` is the value at the start and ``c_j`` are the space's constraints. This follows
    the ridges where two pieces meet, along which a direct search crawls. Returns the best trial.
    """
    pieces = _Restriction(history, start, lambda trial: trial.pieces)
    if start.pieces is None or not pieces.free.any():
        return start
    scale = abs(start.value) or 1.0
    ones = np.ones((len(start.pieces), 1))
    constraints = [
        {
            "type": "ineq",
            "fun": lambda y: y[-1] - pieces.values(y[:-1]) / scale,
            "jac": lambda y: np.hstack([-pieces.jacobian(y[:-1]) / scale, ones]),
        }
    ]
    slack = _scaled_slack(pieces)
    if slack is not None:
        constraints.append({"type": "ineq", "fun": lambda y: slack(y[:-1])})
    along_t = np.eye(len(pieces.x0) + 1)[-1]
    with suppress(_NoDerivative), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        optimize.minimize(
            lambda y: y[-1],
            np.append(pieces.x0, start.value / scale),
            jac=lambda y: along_t,
            method="SLSQP",
            bounds=[(0, 1)] * len(pieces.x0) + [(None, None)],
            constraints=constraints,
            options={"maxiter": stopping.iterations, "ftol": stopping.tolerance},
        )
    return pieces.best
