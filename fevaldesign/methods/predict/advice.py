"""What to run next, and whether this lab can reach a verdict at all."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Columns, take
from fevaldesign.errors import InputError
from fevaldesign.lab.candidates import Pool
from fevaldesign.lab.data import PlannedExperiment
from fevaldesign.lab.noise.advice import separate_runs_warnings
from fevaldesign.lab.noise.model import Noise
from fevaldesign.lab.scenarios import target_scenario
from fevaldesign.lab.spending import PlannedRun
from fevaldesign.methods.predict.estimate import Estimate
from fevaldesign.methods.predict.results import Outlook, WiderLimit
from fevaldesign.model.effort import effort_for
from fevaldesign.model.run import Run
from fevaldesign.model_error.candidates import Step, as_candidates, lab_noises, survey
from fevaldesign.model_error.forecast import FORECAST_PARTICLES, OUTCOMES, Forecast, Forecaster
from fevaldesign.model_error.inference import likelihood_of
from fevaldesign.model_error.linearisation import Linearisation
from fevaldesign.model_error.mixture import GaussianMixture
from fevaldesign.model_error.observations import Observations
from fevaldesign.model_error.planning import PLANNING_PARTICLES, USUAL_REPEATS, Planner
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.run_planning import RunPlanner
from fevaldesign.model_error.smc import ISLANDS
from fevaldesign.study.names import require_lab

#: How many experiments are proposed.
_NEXT = 3
#: The best that a lab can do is taken to be this many experiments, each with this many repeats.
_BEST_EXPERIMENTS, _BEST_REPEATS = 10, 50
#: Under a budget, it is what this many times that budget would buy.
_BEST_BUDGETS = 20
#: With a smaller chance of a verdict than this, such a campaign is not worth running.
_WORTH_RUNNING = 0.5


class Advice(NamedTuple):
    next: list[PlannedExperiment]
    outlook: Outlook | None
    warnings: list[str]
    #: How far the lab's best single experiment or run would lower a design's loss, if it has any.
    best_gain: float | None = None
    runs: Sequence[PlannedRun] = ()


class _Proposal(NamedTuple):
    steps: list[Step]
    #: The rows that the steps' indices refer to.
    quantities: Quantities
    best_gain: float


class _Adviser:
    """Designs and forecasts under the posterior."""

    def __init__(
        self,
        observations: Observations,
        estimate: Estimate,
        pool: Pool,
        noises: Mapping[str, Noise],
        rng: np.random.Generator,
    ) -> None:
        self.qoi, self.pool, self.noises = observations.qoi, pool, noises
        particles = estimate.posterior.particles
        likelihood = likelihood_of(observations, estimate.posterior.likelihood.model.prior)
        # Outcomes are drawn on one island and weighed on the others, which hold no copy of them.
        first, others = map(rng.permutation, np.split(particles, [len(particles) // ISLANDS]))
        self._planning = GaussianMixture(likelihood, others[:PLANNING_PARTICLES])
        both = np.vstack([first[:OUTCOMES], others[:FORECAST_PARTICLES]])
        mixture = GaussianMixture(likelihood, both)
        self.forecaster = Forecaster(mixture, self.qoi.quantities, estimate.decision, rng)
        labelled = (each.series for each in observations.readings)
        self._taken = {
            label.removeprefix(f"{series.setups.rig}: ")
            for series in labelled
            if series.specimens is not None
            for label in series.specimens.tolist()
        }

    def propose(self, usable: Sequence[Linearisation], is_large: bool = False) -> _Proposal:
        """Design the next experiments on new specimens, or else the best that the lab can do."""
        qoi, study = self.qoi, self.qoi.study
        candidates = as_candidates(qoi, usable, self.noises)
        if (budget := study.model_error.budget) is not None:
            runs = RunPlanner(self.pool, candidates, self.noises, self._planning, qoi.quantities)
            if is_large:
                additions = [runs.search.greedily(_BEST_BUDGETS * budget)]
            else:
                additions = runs.search.in_order(runs.search.choose(budget))
            steps = runs.steps(additions, self._taken)
            return _Proposal(steps, runs.quantities, runs.best_gain())
        count, repeats = _NEXT, study.model_error.repeats or USUAL_REPEATS
        if is_large:
            count, repeats = _BEST_EXPERIMENTS, _BEST_REPEATS
        planner = Planner(self._planning, candidates.quantities, qoi)
        planner = planner.with_specimens(count, repeats, least=1)
        chosen = Counter(planner.choose(count, repeats))
        design = {index: repeats * times for index, times in chosen.items()}
        steps = candidates.steps(design, planner.specimens, self._taken)
        return _Proposal(steps, candidates.quantities, planner.best_gain(repeats))

    def at_best(self, usable: Sequence[Linearisation]) -> Forecast:
        (*_, last), quantities, _ = self.propose(usable, is_large=True)
        return self.forecaster(quantities, last.repeats, last.specimens)


def _scenarios(
    observations: Observations, pool: Pool, rng: np.random.Generator
) -> dict[str | None, Columns]:
    done = len(np.unique(observations.quantities.controls, axis=0))
    counts = {
        rig: min(effort_for(own.model).advice_scenarios_each * done, pool.usual_scenarios(rig))
        for rig, own in pool.rigs.items()
    }
    return {rig: pool.scenarios(rig, count, rng) for rig, count in counts.items()}


def _wider_limits(
    run: Run,
    adviser: _Adviser,
    scenarios: Mapping[str | None, Columns],
    usable: list[Linearisation],
) -> list[WiderLimit]:
    """Widen each control in turn, from its rig's nearest scenario to the prediction."""
    qoi, pool, limits = adviser.qoi, adviser.pool, []
    for rig, own in pool.rigs.items():
        for name, goal in target_scenario(own).items():
            axis = own.lab[name]
            if not (own.prediction and name in qoi.frame.of_qoi):
                goal *= 1 if axis.fixed else 2
            if axis.lower <= goal <= axis.upper:
                continue
            bound, limit = ("lower", axis.lower) if goal < axis.lower else ("upper", axis.upper)
            wider = {rig: {**take(scenarios[rig], [0]), name: np.array([goal])}}
            more, _ = survey(pool, run, qoi.estimator, qoi.terms, wider, adviser.noises)
            forecast = adviser.at_best([*usable, *more])
            limits.append(
                WiderLimit(
                    control=name, bound=bound, limit=limit, widened=goal, forecast=forecast, rig=rig
                )
            )
    return sorted(
        limits, key=lambda each: (-(each.forecast.chance_to_decide or 0), each.forecast.width)
    )


def advise(
    observations: Observations,
    run: Run,
    estimate: Estimate,
    inferred: Mapping[str, Noise],
    is_undecided: bool,
    rng: np.random.Generator,
) -> Advice:
    """Propose the next experiments under the posterior of ``estimate``. Collective.

    Args:
        inferred: The noise of each observable in ``observations``.
        is_undecided: Whether to forecast, too, the best that the lab can do.
    """
    study, qoi = observations.study, observations.qoi
    if not (study.rigs or (study.lab and study.observables)):
        return Advice([], None, [])
    pool = Pool(study)
    try:
        require_lab(study, "the choice of the next experiments")
        scenarios, noises = _scenarios(observations, pool, rng), lab_noises(study, inferred)
        usable, failure = survey(pool, run, qoi.estimator, qoi.terms, scenarios, noises)
    except InputError as error:  # the answer does not depend on the lab's description
        return Advice([], None, [f"No next experiment is proposed. {error}"])
    budget = study.model_error.budget or math.inf
    if not any((pool.rigs[each.setups.rig].cost or 0) <= budget for each in usable):
        reason = failure or "every reading in the lab is zero or below its detection limit"
        return Advice([], None, [f"No next experiment is proposed: {reason}."])

    adviser = _Adviser(observations.with_sensors_of(usable), estimate, pool, noises, rng)
    steps, quantities, best_gain = adviser.propose(usable)
    forecasts = adviser.forecaster.after_each(quantities, steps)
    at_best, can_decide, limits = None, True, []
    if is_undecided:
        at_best = adviser.at_best(usable)
        chances = [each.chance_to_decide or 0 for each in [at_best, *forecasts]]
        can_decide = max(chances) >= _WORTH_RUNNING
    if not can_decide:
        limits = _wider_limits(run, adviser, scenarios, usable)
    outlook = Outlook(
        forecasts=tuple(forecasts), at_best=at_best, lab_can_decide=can_decide, widen=tuple(limits)
    )
    experiments = [each for step in steps for each in step.experiments]
    runs = [each for step in steps for each in step.runs]
    singly = (each.observable for each in experiments if is_undecided and not runs)
    return Advice(experiments, outlook, separate_runs_warnings(study, singly), best_gain, runs)
