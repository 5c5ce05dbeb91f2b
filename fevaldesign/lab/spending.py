"""Spending a budget on runs: a knapsack problem, solved greedily and improved by exchanges.

Runs are bought by gain per unit cost. That can pass over a costly run until it is out of reach,
so the search also starts from the best run of each rig (Khuller, Moss and Naor, 1999), and from
each rig alone. A *design* counts the runs of each candidate, by its index.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.lab.candidates import CandidateRun
from fevaldesign.lab.data import PlannedExperiment, PlannedOnSpecimens
from fevaldesign.records import Record, for_figures
from fevaldesign.study.rigs import rig_title

Design = Counter[int]
#: A budget is spent in about this many steps, so that cheap runs are bought several at a time.
_STEPS = 20
#: How often every scenario of a design is exchanged for the best in its place.
_SWEEPS = 2
#: The further sums that a plan shows, as shares of the budget. Each may add one scenario to a rig.
_FURTHER = (0.25, 0.5, 1.0)
#: Losses and sums of money that differ by less than this share are equal but for rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True, kw_only=True, eq=False)
class PlannedRun(Record):
    """A scenario on a rig, and how often to run it."""

    rig: str | None
    scenario: dict[str, float]
    count: int
    #: Of them all.
    cost: float
    #: What each run reads. Their repeats are ``count``.
    readings: tuple[PlannedExperiment, ...] = for_figures(())


@dataclass(frozen=True, kw_only=True, eq=False)
class Spending(Record):
    """A sum of money, and how many runs it buys on each rig."""

    cost: float
    runs: dict[str, int]


def planned_run(run: CandidateRun, count: int, readings: Sequence[PlannedExperiment]) -> PlannedRun:
    """Return the record of ``count`` repeats of ``run``, each of which takes ``readings``."""
    scenario, cost = dict(run.scenario), count * run.cost
    return PlannedRun(
        rig=run.rig, scenario=scenario, count=count, cost=cost, readings=tuple(readings)
    )


def run_by_run(runs: Sequence[PlannedRun]) -> list[PlannedExperiment]:
    """Return the single readings of ``runs``, in the order in which the lab takes them."""
    return [
        replace(each, repeats=1, specimens=each.specimens[number : number + 1])
        if isinstance(each, PlannedOnSpecimens)
        else replace(each, repeats=1)
        for run in runs
        for number in range(run.count)
        for each in run.readings
    ]


class Losses(Protocol):
    """What a design minimises: the logarithm of a variance, or the like."""

    def loss(self, design: Design) -> float:
        """Return the loss of ``design``, which may be empty."""

    def losses(self, design: Design, among: np.ndarray, counts: np.ndarray) -> Array:
        """Return, for each ``k``, the loss with ``counts[k]`` runs of ``among[k]`` added."""


def _best(values: Array) -> int:
    """Return the first of the largest. Rounding must not decide between equals."""
    return int(np.argmax(values >= values.max() - 100 * _ROUNDING * np.abs(values).max()))


class KnapsackSearch:
    """Chooses a design among the candidate ``runs`` that makes ``losses`` small.

    A design takes at most ``scenarios`` different candidates from each rig.
    """

    def __init__(self, runs: Sequence[CandidateRun], losses: Losses, scenarios: int) -> None:
        self._runs, self._losses, self._scenarios = runs, losses, scenarios
        self._costs = np.array([run.cost for run in runs])
        names = list(dict.fromkeys(run.rig for run in runs))
        self._rigs = np.array([names.index(run.rig) for run in runs])

    def cost(self, design: Design) -> float:
        return float(sum(self._costs[index] * count for index, count in design.items()))

    def spending(self, design: Design) -> Spending:
        """Return the cost of ``design``, and its number of runs on each rig."""
        runs: Counter[str] = Counter()
        for index, count in sorted(design.items()):
            runs[rig_title(self._runs[index].rig)] += count
        return Spending(cost=self.cost(design), runs=dict(runs))

    def _filled(self, start: Design, budget: float, allowed: np.ndarray, more: int = 0) -> Design:
        """Add runs among ``allowed`` greedily, by gain per unit cost, until none is affordable."""
        design, step = Counter(start), (budget - self.cost(start)) / _STEPS
        loss = self._losses.loss(design)
        while True:
            left = budget * (1 + _ROUNDING) - self.cost(design)
            used = np.bincount(self._rigs[list(design)], minlength=self._rigs.max() + 1)
            has_room = used[self._rigs] < self._scenarios + more
            has_room[list(design)] = True
            if not len(among := np.flatnonzero(allowed & has_room & (self._costs <= left))):
                return design
            counts = np.maximum(min(step, left) // self._costs[among], 1).astype(int)
            losses = self._losses.losses(design, among, counts)
            best = _best((loss - losses) / (counts * self._costs[among]))
            design[int(among[best])] += int(counts[best])
            loss = losses[best]

    def _best_of_rig(self, design: Design, rig: int, count: int) -> int:
        among = np.flatnonzero(self._rigs == rig)
        return int(among[_best(-self._losses.losses(design, among, np.full(len(among), count)))])

    def _exchanged(self, design: Design) -> Design:
        """Move each scenario, with all its runs, to the best on its rig."""
        design = Counter(design)
        for _ in range(_SWEEPS):
            before = Counter(design)
            for index in before:
                count = design.pop(index)
                design[self._best_of_rig(design, self._rigs[index], count)] += count
            if design == before:
                break
        return design

    def greedily(self, budget: float) -> Design:
        """Return the plain greedy design, which will do where ``budget`` is ample."""
        return self._filled(Counter(), budget, np.ones(len(self._runs), bool))

    def choose(self, budget: float) -> Design:
        """Return the best design found within ``budget``. It is empty if no run is affordable."""
        every, rigs = np.ones(len(self._runs), bool), np.unique(self._rigs[self._costs <= budget])
        designs = [self.greedily(budget)]
        for rig in rigs.tolist() if len(rigs) > 1 else ():
            first = Counter([self._best_of_rig(Counter(), rig, 1)])
            designs.append(self._filled(first, budget, every))
            designs.append(self._filled(Counter(), budget, self._rigs == rig))
        best = designs[_best(-np.array(list(map(self._losses.loss, designs))))]
        return self._filled(self._exchanged(best), budget, every)

    def in_order(self, design: Design) -> list[Design]:
        """Split ``design`` into its scenarios, the one with the largest gain per cost first."""
        bought: Design = Counter()
        while rest := design - bought:
            among, counts = np.array(sorted(rest.items())).T
            gains = self._losses.loss(bought) - self._losses.losses(bought, among, counts)
            best = _best(gains / (counts * self._costs[among]))
            bought[int(among[best])] = int(counts[best])
        return [Counter({index: count}) for index, count in bought.items()]

    def further(self, design: Design, budget: float) -> list[Design]:
        """Return what each step of `_FURTHER` beyond ``budget`` would add to ``design``, if any."""
        additions, every = [], np.ones(len(self._runs), bool)
        for more, share in enumerate(_FURTHER, 1):
            longer = self._filled(design, (1 + share) * budget, every, more)
            additions.append(longer - design)
            design = longer
        return [each for each in additions if each]
