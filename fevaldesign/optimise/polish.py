"""Local refinement of the continuous variables, which uses the structure that NOMAD cannot see."""

import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import optimize

from fevaldesign.columns import Array
from fevaldesign.optimise.history import History, Trial

_STEP = 1e-6
#: Kept between the polish and a constraint, which it would otherwise end just outside of.
_MARGIN = 1e-7


class _Lost(Exception):
    """The model fails on both sides of a point."""


class _Slice:
    """The objective along the continuous variables, with the discrete ones held at a start."""

    def __init__(
        self, history: History, start: Trial, part: Callable[[Trial], Array | None]
    ) -> None:
        self.history, self.start, self.part, self.best = history, start, part, start
        self.free = history.space.continuous
        self.x0 = start.unit[self.free]

    def unit(self, x: Array) -> Array:
        unit = self.start.unit.copy()
        unit[self.free] = np.clip(x, 0, 1)
        return unit

    def parts(self, xs: list[Array]) -> list[Array | None]:
        if not np.isfinite(xs).all():
            raise _Lost
        trials = self.history.evaluate([self.unit(x) for x in xs], anywhere=True)
        self.best = min([self.best, *trials], key=lambda trial: trial.value)
        return [self.part(trial) for trial in trials]

    def values(self, x: Array) -> Array:
        """Return the part, or, where the model fails, something much worse than at the start."""
        found, first = self.parts([x])[0], self.part(self.start)
        assert first is not None
        return first + 10 * np.abs(first).max() + 1e-12 if found is None else found

    def jacobian(self, x: Array) -> Array:
        steps = np.diag(np.where(x > 0.5, -_STEP, _STEP))
        here, *moved = self.parts([x, *(x + steps)])
        columns = []
        for step, there in zip(steps, moved, strict=True):
            if there is None:
                step = -step
                there = self.parts([x + step])[0]
            if here is None or there is None:
                raise _Lost
            columns.append((there - here) / step.sum())
        return np.column_stack(columns)


def fit_residuals(history: History, start: Trial, iterations: int) -> Trial:
    """Drive the residuals down by least squares, which finds an exact match from far away."""
    line = _Slice(history, start, lambda trial: trial.residuals)
    if start.residuals is None or not line.free.any() or start.value == 0:
        return start
    with suppress(_Lost), np.errstate(all="ignore"):
        optimize.least_squares(
            line.values,
            line.x0,
            line.jacobian,
            bounds=(0, 1),
            method="trf",
            ftol=1e-3,
            xtol=1e-10,
            gtol=None,
            max_nfev=iterations,
        )
    return line.best


def minimise_maximum(
    history: History, start: Trial, iterations: int, tolerance: float = 1e-11
) -> Trial:
    """Minimise the largest piece as a smooth problem: the least ``t`` with every piece below it.

    This follows the ridges where two pieces meet, along which a direct search crawls.
    """
    line = _Slice(history, start, lambda trial: trial.pieces)
    if start.pieces is None or not line.free.any():
        return start
    space, scale, ones = history.space, abs(start.value) or 1.0, np.ones((len(start.pieces), 1))
    constraints = [
        {
            "type": "ineq",
            "fun": lambda y: y[-1] - line.values(y[:-1]) / scale,
            "jac": lambda y: np.hstack([-line.jacobian(y[:-1]) / scale, ones]),
        }
    ]

    def slack(x: Array) -> Array:
        return np.clip(space.slack(space.point(line.unit(x))), -1e100, 1e100)

    if len(slack(line.x0)):
        nudges = np.diag(np.where(line.x0 > 0.5, -0.01, 0.01))
        slopes = np.abs([slack(line.x0 + nudge) - slack(line.x0) for nudge in nudges]).max(axis=0)
        sizes = np.where(slopes > 0, 100 * slopes, np.inf)
        margins = _MARGIN * (slopes > 0) - (slopes == 0)
        constraints.append({"type": "ineq", "fun": lambda y: slack(y[:-1]) / sizes - margins})
    last = np.eye(len(line.x0) + 1)[-1]
    with suppress(_Lost), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        optimize.minimize(
            lambda y: y[-1],
            np.append(line.x0, start.value / scale),
            jac=lambda y: last,
            method="SLSQP",
            bounds=[(0, 1)] * len(line.x0) + [(None, None)],
            constraints=constraints,
            options={"maxiter": iterations, "ftol": tolerance},
        )
    return line.best
