"""A design of whole runs within a budget. The information of separate runs adds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.lab.candidates import CandidateRun
from fevaldesign.lab.data import PlannedExperiment, blocks
from fevaldesign.lab.spending import Design, KnapsackSearch, PlannedRun, Spending, planned_run
from fevaldesign.methods.design_calibration.criteria import Criterion
from fevaldesign.methods.design_calibration.pool import Candidate, GradientPool, as_candidates
from fevaldesign.study.names import refuse


@dataclass(frozen=True, kw_only=True, eq=False)
class ErrorsForSpending(Spending):
    standard_error: dict[str, float]


def candidate_runs(
    pool: GradientPool, rng: np.random.Generator
) -> tuple[list[Candidate], list[CandidateRun]]:
    """Return the evaluable readings of ``pool``, and the runs that they make. Collective."""
    scenarios = {rig: pool.scenarios(rig, pool.usual_scenarios(rig), rng) for rig in pool.rigs}
    readings, experiments = [], []
    for observable, rig in pool.rig_of.items():
        setups = pool.experiments(observable, scenarios[rig], pool.sensors_for_runs(observable))
        every = as_candidates(observable, setups.settings)
        evaluable = set(pool.evaluable(every))
        if rows := [index for index, each in enumerate(every) if each in evaluable]:
            readings += [every[index] for index in rows]
            experiments.append(setups.take(rows))
    return readings, pool.runs(experiments)


class RunSearch:
    """Spends ``budget`` on ``runs``, whose rows index ``readings``, to minimise ``criterion``.

    It provides `Losses`. Its attributes are those of `DesignSearch`, and the result's fields.
    """

    def __init__(
        self,
        pool: GradientPool,
        criterion: Criterion,
        readings: Sequence[Candidate],
        runs: Sequence[CandidateRun],
        budget: float,
    ) -> None:
        self.pool, self._criterion, self.last_gain = pool, criterion, None
        coordinates, read = criterion.coordinates, [[readings[i] for i in run.rows] for run in runs]
        self._known = coordinates.information_of_whitened(coordinates.candidates[:0])
        whitened = [coordinates.whiten(pool.decorrelated(own)) for own in read]
        self._of_runs = np.array([np.einsum("rsi,rsj->sij", own, own) for own in whitened])
        # No optimal design has more support points than its information has entries.
        entries = coordinates.size * (coordinates.size + 1) // 2
        knapsack = KnapsackSearch(runs, self, scenarios=entries)
        if not (design := knapsack.choose(budget)):
            message = "it pays only for rigs on which the model fails. Raise it."
            raise refuse(pool.study, "model_error.budget", message)
        self.information, self.value = self._information(design), float(np.exp(self.loss(design)))
        self.design = [each for index in design.elements() for each in read[index]]
        self.runs: list[PlannedRun] = []
        for index, count in sorted(design.items()):
            own = [
                PlannedExperiment(**vars(pool.experiment(c)), repeats=count) for c in read[index]
            ]
            self.runs.append(planned_run(runs[index], count, own))
        self.spending: list[ErrorsForSpending] = []
        for added in [Design(), *knapsack.further(design, budget)]:
            design = design + added
            covariance = coordinates.covariance(self._information(design))
            errors = pool.prior.named(np.sqrt(np.diag(covariance)).tolist())
            spent = vars(knapsack.spending(design))
            self.spending.append(ErrorsForSpending(**spent, standard_error=errors))

    def _information(self, design: Design) -> Array:
        return self._known + np.tensordot(list(design.values()), self._of_runs[list(design)], 1)

    def loss(self, design: Design) -> float:
        return float(np.log(self._criterion.pieces(self._information(design)).max()))

    def losses(self, design: Design, among: np.ndarray, counts: np.ndarray) -> Array:
        now, values = self._information(design), []
        for some in blocks(len(among), self._criterion.coordinates.candidates.size):
            added = counts[some, None, None, None] * self._of_runs[among[some]]
            values.append(self._criterion.pieces(now + added).max(axis=-1))
        return np.log(np.concatenate(values))
