"""The objective of a search, and the record of its evaluations."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from fevaldesign.columns import Array
from fevaldesign.optimise.space import Point, Space


@dataclass(frozen=True)
class Objective:
    """A function to minimise, split into a smooth costly part and a kinked cheap part.

    Its value is ``f(x) = max_i pieces(features(x))_i``.

    Attributes:
        measure: Returns, for each point, its features: an array of any fixed shape that is smooth
            in the point. For a point that fails it returns the reason instead.
        pieces: Turns features into numbers whose largest is the objective.
        residuals: Turns features into numbers that all vanish where the objective does, if it can.
        costly: Whether evaluations are worth saving.
        anchor: A point, perhaps outside the space, with known features: a free interpolation node.
        noise: A bound on the value's error. If it is not zero, finite differences are of no use.
        quick: The variables of a costly objective that cost little while the others are held.
    """

    measure: Callable[[list[Point]], Sequence[Array | str]]
    pieces: Callable[[Array], Array]
    residuals: Callable[[Array], Array] | None = None
    costly: bool = False
    anchor: tuple[Mapping[str, float], Array] | None = None
    noise: float = 0.0
    quick: frozenset[str] = frozenset()


class Trial(NamedTuple):
    """The objective at one point. The arrays are None where it failed or was not evaluated."""

    unit: Array  #: the point's coordinates in the unit cube
    point: Point
    value: float  #: infinite where the point failed or is not allowed
    pieces: Array | None = None
    residuals: Array | None = None
    features: Array | None = None  #: kept for the best trial, and for a costly objective


class BudgetExhausted(Exception):
    """The search has used all its evaluations."""


class _Request(NamedTuple):
    """A point that is yet to be measured."""

    unit: Array
    point: Point
    allowed: bool


class History:
    """Evaluates an objective once for each point, within a budget, and tracks the best.

    A ``unit`` is a point of the unit cube, of shape (coordinates,). It is snapped to the space.
    """

    def __init__(self, space: Space, objective: Objective, budget: int) -> None:
        self.space = space
        self.objective = objective
        self.budget = budget
        self.best: Trial | None = None
        #: The value of ``best`` after each evaluation.
        self.best_values: list[float] = []
        #: The allowed points where the objective failed, with the reason.
        self.failures: list[tuple[Point, str]] = []
        self._trials: dict[bytes, Trial] = {}

    @property
    def evaluations(self) -> int:
        """The number of evaluations so far."""
        return len(self.best_values)

    @property
    def left(self) -> int:
        """The number of evaluations that the budget still allows."""
        return max(self.budget - self.evaluations, 0)

    @property
    def trials(self) -> list[Trial]:
        """Every point that was evaluated, earliest first."""
        return list(self._trials.values())

    def ranked(self) -> list[Trial]:
        """Return the points that are allowed and did not fail, best first."""
        feasible = [trial for trial in self._trials.values() if math.isfinite(trial.value)]
        return sorted(feasible, key=lambda trial: trial.value)

    def trial_at(self, unit: Array) -> Trial | None:
        """Return the trial at ``unit``, if that point was evaluated."""
        return self._trials.get(self.space.snap(unit).tobytes())

    def __call__(self, unit: Array) -> Trial:
        """Evaluate one point, as `evaluate` does."""
        return self.evaluate([unit])[0]

    def evaluate(self, units: Sequence[Array] | Array, *, anywhere: bool = False) -> list[Trial]:
        """Return a trial for each of ``units``. With ``anywhere``, forbidden ones are evaluated.

        Raises:
            BudgetExhausted: Some points were beyond the budget. The others have been evaluated.
        """
        snapped = [self.space.snap(unit) for unit in units]
        requests = self._requests(snapped, anywhere=anywhere)
        affordable = requests[: self.left]
        self._measure(affordable, competing=True)
        if len(affordable) < len(requests):
            raise BudgetExhausted
        return self._trials_at(snapped)

    def probe(self, units: Sequence[Array] | Array) -> list[Trial]:
        """Evaluate ``units`` whatever the budget. They count as trials, but ``best`` stays."""
        snapped = [self.space.snap(unit) for unit in units]
        self._measure(self._requests(snapped, anywhere=False), competing=False)
        return self._trials_at(snapped)

    def record(self, unit: Array, features: Array) -> Trial:
        """Enter the known ``features`` at ``unit`` as one evaluation, taking it as allowed."""
        unit = self.space.snap(unit)
        request = _Request(unit, self.space.point(unit), allowed=True)
        return self._enter(request, features, competing=True)

    def include_earlier(self, earlier: "History") -> None:
        """Put the trials of an ``earlier`` search of this objective first, and keep ``best``."""
        self.best_values = earlier.best_values + self.best_values
        self.failures = earlier.failures + self.failures
        self._trials = earlier._trials | self._trials

    def _requests(self, snapped: list[Array], *, anywhere: bool) -> list[_Request]:
        """Return the distinct points that need an evaluation."""
        requests: dict[bytes, _Request] = {}
        for unit in snapped:
            key = unit.tobytes()
            if key not in self._trials:
                point = self.space.point(unit)
                allowed = self.space.allows(point)
                if allowed or anywhere:
                    requests[key] = _Request(unit, point, allowed)
        return list(requests.values())

    def _trials_at(self, snapped: list[Array]) -> list[Trial]:
        """Return each point's trial. One that a constraint kept from evaluation is infinite."""
        return [
            self._trials.get(unit.tobytes()) or Trial(unit, self.space.point(unit), math.inf)
            for unit in snapped
        ]

    def _measure(self, requests: list[_Request], *, competing: bool) -> None:
        if not requests:
            return
        # Costly points go together, so that the objective can work on them in parallel.
        batches = [[request] for request in requests]
        if self.objective.costly:
            batches = [self._nearest_first(requests)]
        for batch in batches:
            results = self.objective.measure([request.point for request in batch])
            for request, result in zip(batch, results, strict=True):
                self._enter(request, result, competing=competing)

    def _nearest_first(self, requests: list[_Request]) -> list[_Request]:
        """Order points so that each is near an earlier one, which warm-starts a solver."""
        if not self._trials or len(requests) == 1:
            return requests
        units = np.array([request.unit for request in requests])
        gaps = cdist(units, [trial.unit for trial in self._trials.values()]).min(axis=1)
        waiting, ordered = list(range(len(requests))), []
        while waiting:
            index = waiting.pop(int(gaps[waiting].argmin()))
            ordered.append(requests[index])
            gaps = np.minimum(gaps, np.linalg.norm(units - units[index], axis=1))
        return ordered

    def _enter(self, request: _Request, result: Array | str, *, competing: bool) -> Trial:
        """Store the features of a point, or its failure. Only a ``competing`` one may be best."""
        unit, point, allowed = request
        objective = self.objective
        trial = Trial(unit, point, math.inf)
        if isinstance(result, str):
            if allowed:
                self.failures.append((point, result))
        else:
            pieces = np.atleast_1d(objective.pieces(result))
            if np.isfinite(pieces).all():
                value = float(pieces.max()) if allowed else math.inf
                residuals = objective.residuals(result) if objective.residuals else None
                trial = Trial(unit, point, value, pieces, residuals, result)
        # A cheap objective has thousands of trials, whose features would fill the memory.
        self._trials[unit.tobytes()] = trial if objective.costly else trial._replace(features=None)
        if competing and trial.value < (self.best.value if self.best else math.inf):
            self.best = trial
        self.best_values.append(self.best.value if self.best else math.inf)
        return trial
