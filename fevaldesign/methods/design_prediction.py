"""The method ``design_prediction``: which experiments will say how wrong the prediction is?"""

import itertools
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fevaldesign.columns import row_count
from fevaldesign.errors import ComputationError
from fevaldesign.lab.candidates import Pool
from fevaldesign.lab.data import PlannedExperiment
from fevaldesign.lab.noise.advice import separate_runs_warnings, two_sizes_warnings
from fevaldesign.lab.noise.model import Noise, spell_noise
from fevaldesign.lab.noise.neighbours import ASSUMED_NOISE
from fevaldesign.lab.spending import PlannedRun, Spending, run_by_run
from fevaldesign.methods.result import Result, provenance
from fevaldesign.model.run import Run, running
from fevaldesign.model_error.candidates import Candidates, Step, as_candidates, lab_noises, survey
from fevaldesign.model_error.decision_rule import decision_rule_of
from fevaldesign.model_error.forecast import FORECAST_PARTICLES, Forecast, Forecaster
from fevaldesign.model_error.frame import make_frame
from fevaldesign.model_error.linearisation import linearise_qoi
from fevaldesign.model_error.mixture import GaussianMixture
from fevaldesign.model_error.planning import (
    PLANNING_PARTICLES,
    USUAL_REPEATS,
    Planner,
    least_specimens,
)
from fevaldesign.model_error.predicted_qoi import PredictedQoi, predicted_qoi
from fevaldesign.model_error.prior import ErrorPrior, NamedPrior, checked
from fevaldesign.model_error.quantities import Quantities
from fevaldesign.model_error.run_planning import RunPlanner
from fevaldesign.model_error.screening import terms_at_means
from fevaldesign.model_error.specimens.population import Population
from fevaldesign.model_error.statistical_model import StatisticalModel, error_terms
from fevaldesign.model_error.terms.noise import NoiseTerm
from fevaldesign.model_error.terms.specimens import ASSUMED_SCATTER, SpecimenDraws
from fevaldesign.model_error.untested import UntestedTerm, untested_terms, untested_warnings
from fevaldesign.runtime.seeds import Stream
from fevaldesign.study import Study
from fevaldesign.study.names import refuse, require, require_lab
from fevaldesign.study.study import fingerprint
from fevaldesign.verification.estimator import Estimator
from fevaldesign.verification.results import MeshOfQoi

_COMMAND = "design-prediction"
#: The forecast goes on for this many experiments beyond those that were asked for.
_FURTHER = 3
#: Below this chance of a verdict, a design comes with a warning.
_POOR_CHANCE = 0.25


@dataclass(frozen=True, kw_only=True, eq=False)
class ForecastForSpending(Spending):
    forecast: Forecast


@dataclass(frozen=True, kw_only=True, eq=False)
class PredictionDesign(Result):
    """The result of `design_prediction`."""

    file_stem = "prediction_design"

    #: In the order in which they gain most.
    experiments: tuple[PlannedExperiment, ...]
    #: What to run next, if the budget grows.
    further: tuple[PlannedExperiment, ...]
    #: After no experiment, after the first, and so on through ``experiments`` and ``further``.
    #: Under a budget, the readings of one entry of ``spending`` all have the forecast for its end.
    forecasts: tuple[Forecast, ...]
    #: The QoI's ``name``, and the ``model``'s mean of it.
    qoi: Mapping[str, Any]
    #: In the QoI's unit.
    tolerance: float | None
    confidence: float
    #: How many scenarios and experiments the design chose from.
    scenarios_tried: int
    experiments_tried: int
    prior: NamedPrior
    mesh: MeshOfQoi
    #: How many specimens the readings are spread over. None if no parameter scatters.
    specimens: int | None = None
    #: What the QoI depends on, and nothing in the lab can test.
    untested: tuple[UntestedTerm, ...] = ()
    #: Under a budget, the runs that yield ``experiments``, and their cost.
    budget: float | None = None
    cost: float | None = None
    runs: tuple[PlannedRun, ...] = ()
    #: What is spent after each of those, and then after some further sums.
    spending: tuple[ForecastForSpending, ...] = ()

    @property
    def forecast(self) -> Forecast:
        """What to expect of ``experiments``."""
        return self.forecasts[len(self.experiments)]

    def planned_experiments(self) -> list[PlannedExperiment]:
        return run_by_run(self.runs) or list(self.experiments)


class DesignSteps(NamedTuple):
    """The steps of a design and those that could follow, with the quantities that they refer to."""

    steps: list[Step]
    further: list[Step]
    quantities: Quantities


class ChosenDesign(NamedTuple):
    """A design, with what it was chosen from."""

    qoi: PredictedQoi
    model: StatisticalModel
    choice: DesignSteps
    scenarios_tried: int
    experiments_tried: int
    warnings: list[str]

    @property
    def experiments(self) -> list[PlannedExperiment]:
        return [each for step in self.choice.steps for each in step.experiments]


def _prior_mixture(
    model: StatisticalModel, count: int, rng: np.random.Generator
) -> GaussianMixture:
    return GaussianMixture(model, rng.standard_normal((count, model.dimension)))


def _by_count(qoi: PredictedQoi, candidates: Candidates, mixture: GaussianMixture) -> DesignSteps:
    study, options = qoi.study, qoi.study.model_error
    each = options.repeats or USUAL_REPEATS
    planner = Planner(mixture, candidates.quantities, qoi)
    planner = planner.with_specimens(options.experiments, each, least_specimens(study))
    design = planner.choose(options.experiments, each)
    repeats = {index: each * times for index, times in Counter(design).items()}
    if options.repeats is None and not study.scatter:
        repeats = planner.share_readings(design, each * len(design))
    longer = planner.extend(design, len(design) + _FURTHER, each)
    further = {index: each for index in longer if index not in repeats}
    steps = candidates.steps(repeats | further, planner.specimens)
    return DesignSteps(steps[: len(repeats)], steps[len(repeats) :], candidates.quantities)


def _by_budget(study: Study, planner: RunPlanner, budget: float) -> DesignSteps:
    if not (design := planner.search.choose(budget)):
        message = "it pays only for rigs that give no usable reading. Raise it."
        raise refuse(study, "model_error.budget", message)
    steps = planner.steps(
        [*planner.search.in_order(design), *planner.search.further(design, budget)]
    )
    return DesignSteps(steps[: len(design)], steps[len(design) :], planner.quantities)


def _assumption_warnings(study: Study, noises: Mapping[str, Noise]) -> list[str]:
    warnings = two_sizes_warnings(study, noises)
    if unstated := [name for name in noises if Noise.of(study, name).size is None]:
        warnings.append(
            f"No noise is stated for {', '.join(unstated)}, so the design and its forecast assume "
            f"{spell_noise(ASSUMED_NOISE)} of the reading. Set noise_sd under [observables]."
        )
    if inferred := [name for name, each in study.scatter.items() if each.is_unknown]:
        warnings.append(
            f"The scatter of {', '.join(inferred)} is not known yet, so the design and its "
            f"forecast assume about {ASSUMED_SCATTER:.0%} of the mean, within a factor of four."
        )
    return warnings


def plan(study: Study, prior: ErrorPrior, run: Run, rng: np.random.Generator) -> ChosenDesign:
    """Choose the experiments under ``prior``, without a forecast. Collective."""
    options, noises, pool = study.model_error, lab_noises(study, {}), Pool(study)
    warnings = _assumption_warnings(study, noises)
    scenarios = {
        rig: pool.scenarios(rig, options.scenarios or pool.usual_scenarios(rig), rng)
        for rig in pool.rigs
    }
    with run.progress.stage("Sensitivities over the lab"):
        terms = terms_at_means(study)
        at_means = linearise_qoi(study, run, terms)
        estimator = Estimator.for_study(study, run)
        usable, failure = survey(pool, run, estimator, terms, scenarios, noises)
        if not usable and failure is not None:
            message = f"{study.origin.name}: lab: the model fails all over it: {failure}."
            raise ComputationError(message)
        if not usable:
            raise refuse(
                study,
                "observables",
                "every reading in the lab is zero or below its detection limit. Lower "
                "detection_limit, offer other sensors, or widen [lab].",
            )
        frame = make_frame(study, at_means, usable)
        qoi = predicted_qoi(study, run, at_means, frame, usable, estimator, for_design=True)
    warnings += qoi.mesh_warnings()
    if failure is not None:
        warnings.append(f"The model fails in part of the lab, which was left out: {failure}.")
    if idle := [rig for rig in study.rigs if all(each.setups.rig != rig for each in usable)]:
        warnings.append(f"No reading of the rig(s) {', '.join(idle)} can be used.")

    with run.progress.stage("Search for the experiments"):
        candidates = as_candidates(qoi, usable, noises)
        draws = SpecimenDraws.before_data(Population(study), terms, rng) if study.scatter else None
        summands = error_terms(qoi, terms.parameters.at_means, NoiseTerm([]), draws)
        model = StatisticalModel(summands, prior)
        mixture = _prior_mixture(model, PLANNING_PARTICLES, rng)
        if options.budget is None:
            choice = _by_count(qoi, candidates, mixture)
        else:
            planner = RunPlanner(pool, candidates, noises, mixture, qoi.quantities)
            choice = _by_budget(study, planner, options.budget)
    tried = sum(map(row_count, scenarios.values()))
    return ChosenDesign(qoi, model, choice, tried, len(candidates), warnings)


def random_numbers(study: Study) -> np.random.Generator:
    return Stream.PREDICTION_DESIGN.of(study.seed)


def _design(study: Study, prior: ErrorPrior, run: Run, study_hash: str) -> PredictionDesign:
    rng = random_numbers(study)
    design = plan(study, prior, run, rng)
    qoi, experiments, (steps, further, quantities) = design.qoi, design.experiments, design.choice
    with run.progress.stage("Forecast"):
        decision = decision_rule_of(study, run, qoi.scale)
        mixture = _prior_mixture(design.model, FORECAST_PARTICLES, rng)
        forecaster = Forecaster(mixture, qoi.quantities, decision, rng)
        forecasts = [forecaster(quantities, {})]
        forecasts += forecaster.after_each(quantities, steps + further)
    ends = itertools.accumulate(len(step.experiments) for step in steps + further)
    spending = [
        ForecastForSpending(**vars(step.spending), forecast=forecasts[end])
        for step, end in zip(steps + further, ends, strict=True)
        if step.spending is not None
    ]
    warnings = [*design.warnings, *untested_warnings(qoi)]
    if not spending:
        warnings += separate_runs_warnings(study, (each.observable for each in experiments))
    chance = forecasts[len(experiments)].chance_to_decide
    if chance is not None and chance < _POOR_CHANCE:
        warnings.append(
            f"These experiments have only a {chance:.0%} chance to decide the question. Bring the "
            "lab's limits nearer to the prediction, name a suspect, or narrow the parameters."
        )
    assigned = steps[-1].specimens
    return PredictionDesign(
        provenance=provenance(study, run.comm.size, study_hash),
        warnings=tuple(warnings),
        study=study,
        experiments=tuple(experiments),
        further=tuple(each for step in further for each in step.experiments),
        forecasts=tuple(forecasts),
        qoi={"name": study.qoi, "model": decision.model_mean},
        tolerance=decision.tolerance,
        confidence=decision.confidence,
        scenarios_tried=design.scenarios_tried,
        experiments_tried=design.experiments_tried,
        prior=prior.named(),
        mesh=MeshOfQoi(**qoi.mesh_fields()),
        specimens=None if assigned is None else int(assigned.any(axis=0).sum()),
        untested=tuple(untested_terms(qoi)),
        budget=study.model_error.budget,
        cost=spending[len(steps) - 1].cost if spending else None,
        runs=tuple(each for step in steps for each in step.runs),
        spending=tuple(spending),
    )


def design_prediction(
    study: Study,
    *,
    prior: ErrorPrior | None = None,
    comm: Any = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    max_time: float | None = None,
) -> PredictionDesign:
    """Choose the experiments whose data will let `predict` give the narrowest interval.

    Collective on ``comm``, all ranks by default. With a ``checkpoint`` folder, a run that a signal
    or ``max_time`` (in seconds) has stopped goes on when it is called again. ``prior`` is as for
    `predict`.

    Raises:
        Stopped: The run was stopped. There is no partial result.
    """
    require(study, _COMMAND, "qoi", "prediction", "lab", "observables")
    require_lab(study, _COMMAND)
    if study.model_error.specimens == 1 and least_specimens(study) > 1:
        message = "one specimen cannot show a scatter. Allow more, or state the scatter."
        raise refuse(study, "model_error.specimens", message)
    prior, identity = checked(prior), fingerprint(study)
    with running(
        study.model,
        rigs=study.rig_models,
        comm=comm,
        progress=progress,
        checkpoint=checkpoint,
        max_time=max_time,
        method=PredictionDesign.file_stem,
        identity=identity,
    ) as run:
        return _design(study, prior, run, identity)
