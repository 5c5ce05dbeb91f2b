"""The search for a design: exchanges among candidates, and moves of their settings, by turns."""

from collections import Counter

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.methods.design_calibration.criteria import Criterion
from fevaldesign.methods.design_calibration.criteria.alphabetical import ACriterion, DCriterion
from fevaldesign.methods.design_calibration.exchange import exchange, fill
from fevaldesign.methods.design_calibration.lines import SettingLine
from fevaldesign.methods.design_calibration.pool import Candidate, GradientPool
from fevaldesign.methods.design_calibration.readings import CandidateReadings
from fevaldesign.optimise.driver import minimise
from fevaldesign.optimise.history import Objective
from fevaldesign.optimise.space import Point, Space
from fevaldesign.runtime.seeds import Stream
from fevaldesign.study.axes import Axis

#: The most variables that a global search, and a local one, can handle within its budget.
_GLOBAL_VARIABLES, _LOCAL_VARIABLES = 6, 24
#: Fresh designs to start from. One of many readings is slow to exchange, and depends less on its
#: start.
_STARTS, _STARTS_IF_LARGE, _LARGE_DESIGN = 12, 2, 20
#: A relative change of the criterion that is within the precision of the search.
_PRECISION = 1e-6
#: A setting within this share of its range from a bound grazes it. To put it on the bound, where
#: the lab can set it, the criterion may rise by the second share.
_GRAZING, _SNAP_ALLOWANCE = 1e-4, 1e-5
#: Experiments whose whitened gradients differ by less than this share may be the same one.
_ALIKE = 1e-2
#: The most experiments that one search along a setting may evaluate.
_LINE_EVALUATIONS = 40
#: Passes over all settings end when one gains less than this share, or after this many.
_SETTLED, _MOST_PASSES = 1e-3, 6


class DesignSearch:
    """Chooses ``count`` readings of ``pool`` that minimise ``criterion``.

    It holds the best design so far, so that a stopped search has an answer.
    """

    def __init__(self, pool: GradientPool, criterion: Criterion, count: int) -> None:
        self.pool, self.criterion, self.count = pool, criterion, count
        self.coordinates = criterion.coordinates
        self.rng = Stream.CALIBRATION_DESIGN_SEARCH.of(pool.study.seed)
        self.design: list[Candidate] = []
        self.value = np.inf
        #: The share by which the last pass lowered the criterion, if that did not end the search.
        self.last_gain: float | None = None

    @property
    def information(self) -> Array:
        """``M`` of `WhitenedCoordinates`, for the design."""
        return self.coordinates.information(self.pool.decorrelated(self.design))

    def _offer(self, design: list[Candidate], allowance: float = 0.0) -> None:
        """Keep a design that is better than the best, or worse by less than a share of it."""
        value = self.criterion.value(self.pool.decorrelated(design))
        if value < self.value * (1 + allowance):
            self.design, self.value = design, value

    def _exchange(self, candidates: list[Candidate], starts: int) -> None:
        """Improve the design so far, and ``starts`` fresh ones, within a set of candidates."""
        coordinates, rng = self.coordinates, self.rng
        candidates = list(dict.fromkeys([*self.design, *candidates]))
        whitened = coordinates.whiten(self.pool.gradients(candidates))
        readings = CandidateReadings(whitened, candidates, self.pool.drifts)
        designs = [[candidates.index(each) for each in self.design]] if self.design else []
        # The smooth criteria lead close to the kinked ones, where single swaps stall.
        smooth = DCriterion(coordinates), ACriterion(coordinates)
        for start in range(starts):
            random_count = min(start, self.count, 2 * coordinates.size)
            first = rng.integers(len(candidates), size=random_count)
            design = fill(coordinates, readings, first.tolist(), self.count)
            designs.append(exchange(smooth[start % 2], readings, design, rng))
        for distinct in dict.fromkeys(tuple(sorted(design)) for design in designs):
            improved = exchange(self.criterion, readings, list(distinct), rng)
            self._offer([candidates[index] for index in improved])

    def _move(self, moving: list[tuple[Candidate, int]], local: bool) -> None:
        """Search over the settings of some experiments, each with its repeats, holding the rest."""
        pool, study = self.pool, self.pool.study
        gone = Counter(candidate for candidate, repeats in moving for _ in range(repeats))
        held = list((Counter(self.design) - gone).elements())
        axes: dict[str, Axis] = {}
        start: Point = {}
        for index, (candidate, _) in enumerate(moving):
            axes |= {f"{index} {name}": axis for name, axis in pool.axes(candidate).items()}
            start |= {f"{index} {name}": value for name, value in candidate.settings}

        def moved(point: Point) -> list[Candidate]:
            return [
                old._replace(settings=tuple((n, point[f"{index} {n}"]) for n, _ in old.settings))
                for index, (old, _) in enumerate(moving)
            ]

        def design(point: Point) -> list[Candidate]:
            pairs = zip(moved(point), moving, strict=True)
            return held + [candidate for candidate, (_, repeats) in pairs for _ in range(repeats)]

        def measure(points: list[Point]) -> list[Array | str]:
            evaluable = set(pool.evaluable(each for point in points for each in moved(point)))
            return [
                self.coordinates.information(pool.decorrelated(design(point)))
                if evaluable.issuperset(moved(point))
                else "the model failed"
                for point in points
            ]

        def slack(point: Point) -> list[float]:
            return [room for candidate in moved(point) for room in pool.slack(candidate)]

        space = Space(axes, slack if slack(start) else None)
        if not space.continuous.any() and (local or not len(space)):
            return
        base, each = pool.effort.move_evaluations
        optimum = minimise(
            space,
            Objective(measure, self.criterion.pieces, costly=not pool.effort.cheap),
            seed=study.seed,
            starts=[start],
            evaluations=study.search.evaluations or base + each * len(space),
            local=local,
        )
        if optimum.point is not None:
            self._offer(design(optimum.point))
        if optimum.stopped is not None:
            raise optimum.stopped

    def _polish(self, first: bool) -> None:
        """Move all experiments at once, or, where that is too many variables, a few at a time."""
        size = max(1, *(len(Space(self.pool.axes(candidate))) for candidate in self.design))
        # Where it is affordable, each repeat moves on its own, so that repeats may part.
        if first and self.pool.effort.cheap and size * self.count <= _LOCAL_VARIABLES:
            singly = [(candidate, 1) for candidate in self.design]
            self._move(singly, local=size * self.count > _GLOBAL_VARIABLES)
        elif not (self.pool.drifts and self.count > _LARGE_DESIGN):  # those are all distinct
            distinct, step = list(Counter(self.design).items()), max(1, _LOCAL_VARIABLES // size)
            for start in range(0, len(distinct), step):
                self._move(distinct[start : start + step], local=True)
        self._snap()
        self._merge()

    def _with_replaced(self, old: Candidate, new: Candidate) -> list[Candidate]:
        return [new if each == old else each for each in self.design]

    def _snap(self) -> None:
        """Move settings that graze a bound onto it, where that costs nothing."""
        for candidate in dict.fromkeys(self.design):
            space = Space(self.pool.axes(candidate))
            unit = space.unit(dict(candidate.settings))
            grazing = (np.abs(unit - 0.5) > 0.5 - _GRAZING) & (unit != unit.round())
            point = space.point(np.where(grazing, unit.round(), unit))
            moved = candidate._replace(settings=tuple((name, point[name]) for name in space.axes))
            if grazing.any() and self.pool.allows(moved) and self.pool.evaluable([moved]):
                self._offer(self._with_replaced(candidate, moved), _SNAP_ALLOWANCE)

    def _merge(self) -> None:
        """Make repeats of experiments that differ only by the search's precision."""
        distinct = list(dict.fromkeys(self.design))
        whitened = self.coordinates.whiten(self.pool.gradients(distinct))
        for index, candidate in enumerate(distinct):
            gaps = np.abs(whitened[:index] - whitened[index]).max(axis=(1, 2))
            for near in np.flatnonzero(gaps < _ALIKE * np.abs(whitened[index]).max())[:1]:
                self._offer(self._with_replaced(candidate, distinct[near]), _PRECISION)

    def _line_search(self, candidate: Candidate, name: str) -> Candidate:
        """Move an experiment, with its repeats, to the best value of one setting, and return it."""
        pool = self.pool

        def value(moved: Candidate) -> float:
            return self.criterion.value(pool.decorrelated(self._with_replaced(candidate, moved)))

        budget = min(pool.study.search.evaluations or _LINE_EVALUATIONS, _LINE_EVALUATIONS)
        best = SettingLine(pool, candidate, name, value, self.coordinates.whiten, budget).search()
        self._offer(self._with_replaced(candidate, best), -_PRECISION)
        return best if best in self.design and candidate not in self.design else candidate

    def _coordinate_descent(self) -> None:
        """Search along every setting of every experiment, until that gains nothing.

        The polish takes steps that are shares of a range, and so misses what is far finer.
        """
        for _ in range(_MOST_PASSES):
            before = self.value
            for candidate in dict.fromkeys(self.design):
                for name, axis in self.pool.axes(candidate).items():
                    if axis.values is None:
                        candidate = self._line_search(candidate, name)
            if self.value < before * (1 - _SETTLED):  # what was found may suit other readings too
                self._exchange(self.pool.evaluated(), starts=_STARTS_IF_LARGE)
            self._merge()
            gain = 1 - self.value / before
            self.last_gain = gain if gain > _SETTLED else None
            if self.last_gain is None:
                return

    def run(self, candidates: list[Candidate]) -> None:
        """Search, starting from evaluable ``candidates`` spread over the lab. Collective."""
        pool = self.pool
        self._exchange(candidates, _STARTS if self.count <= _LARGE_DESIGN else _STARTS_IF_LARGE)
        for turn in range(pool.effort.exchange_turns):
            before = self.value
            near = [c for old in dict.fromkeys(self.design) for c in pool.around(old)]
            self._exchange([*candidates, *pool.evaluable(near)], starts=0)
            if turn and self.value > before * (1 - _PRECISION):
                break
            self._polish(first=turn == 0)
        self._coordinate_descent()
