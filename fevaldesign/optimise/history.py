"""The objective of a search, and the account of where it was evaluated."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.optimise.space import Point, Space


@dataclass(frozen=True)
class Objective:
    """A function to minimise, split into a smooth costly part and a kinked cheap part.

    Attributes:
        measure: Returns, for each point, an array that is smooth in the point, such as the entries
            of gradients, or the reason why the point failed.
        pieces: Turns that array into numbers whose largest is the objective.
        residuals: Turns it into numbers that all vanish where the objective does, if it can.
        costly: Whether evaluations are worth saving.
        anchor: A point outside the space whose array is known, which an interpolant may use.
    """

    measure: Callable[[list[Point]], Sequence[Array | str]]
    pieces: Callable[[Array], Array]
    residuals: Callable[[Array], Array] | None = None
    costly: bool = False
    anchor: tuple[Mapping[str, float], Array] | None = None


class Trial(NamedTuple):
    unit: Array
    point: Point
    value: float  #: infinite where the point failed or is not allowed
    pieces: Array | None = None
    residuals: Array | None = None
    features: Array | None = None  #: kept for the best trial, and for a costly objective


class Spent(Exception):
    """The search has used all its evaluations."""


class History:
    """Evaluates an objective once for each point, within a budget, and tracks the best."""

    def __init__(self, space: Space, objective: Objective, budget: int) -> None:
        self.space, self.objective, self.budget = space, objective, budget
        self.trials: dict[bytes, Trial] = {}
        self.best: Trial | None = None
        #: The best value after each evaluation.
        self.best_values: list[float] = []
        #: The allowed points where the model failed, with the reason.
        self.failures: list[tuple[Point, str]] = []

    @property
    def left(self) -> int:
        return self.budget - len(self.best_values)

    def ranked(self) -> list[Trial]:
        """Return the points that are allowed and did not fail, best first."""
        sound = [trial for trial in self.trials.values() if math.isfinite(trial.value)]
        return sorted(sound, key=lambda trial: trial.value)

    def __call__(self, unit: Array) -> Trial:
        return self.evaluate([unit])[0]

    def evaluate(self, units: Sequence[Array] | Array, *, anywhere: bool = False) -> list[Trial]:
        """Evaluate points, those that break a constraint only if ``anywhere``."""
        snapped = [self.space.snap(unit) for unit in units]
        found: dict[bytes, Trial] = {}
        new: dict[bytes, tuple[Array, Point, bool]] = {}
        for unit in snapped:
            key = unit.tobytes()
            if key not in self.trials:
                point = self.space.point(unit)
                allowed = self.space.allows(point)
                if allowed or anywhere:
                    new[key] = (unit, point, allowed)
                else:
                    found[key] = Trial(unit, point, math.inf)
        waiting = list(new.values())
        while waiting:
            if self.left <= 0:
                raise Spent
            # Costly points go together, so that ranks can share them.
            step = min(self.left, len(waiting)) if self.objective.costly else 1
            batch, waiting = waiting[:step], waiting[step:]
            results = self.objective.measure([point for _, point, _ in batch])
            for entry, result in zip(batch, results, strict=True):
                self._enter(*entry, result)
        return [found.get(unit.tobytes()) or self.trials[unit.tobytes()] for unit in snapped]

    def look(self, units: Sequence[Array] | Array) -> list[Trial]:
        """Evaluate points after the search has ended: beyond its budget, and keeping its best."""
        best, self.budget = self.best, len(self.best_values) + len(units)
        try:
            return self.evaluate(units)
        finally:
            self.best = best

    def _enter(self, unit: Array, point: Point, allowed: bool, result: Array | str) -> None:
        trial, objective = Trial(unit, point, math.inf), self.objective
        if isinstance(result, str):
            if allowed:
                self.failures.append((point, result))
        elif np.isfinite(pieces := np.atleast_1d(objective.pieces(result))).all():
            trial = Trial(
                unit,
                point,
                float(pieces.max()) if allowed else math.inf,
                pieces,
                objective.residuals(result) if objective.residuals else None,
                result,
            )
        self.trials[unit.tobytes()] = trial if objective.costly else trial._replace(features=None)
        if trial.value < (self.best.value if self.best else math.inf):
            self.best = trial
        self.best_values.append(self.best.value if self.best else math.inf)
