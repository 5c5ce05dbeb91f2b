"""The method ``design_prediction``: which experiments will say how wrong the prediction is?"""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fevaldesign.columns import row_count
from fevaldesign.errors import ComputationError
from fevaldesign.lab.data import PlannedExperiment
from fevaldesign.lab.noise.advice import separate_runs_warnings
from fevaldesign.methods.result import Result, provenance
from fevaldesign.model.run import Run, running
from fevaldesign.model_error import candidates as lab
from fevaldesign.model_error.candidates import Candidates
from fevaldesign.model_error.evidence import Subject, linearise_qoi, subject_for_planning
from fevaldesign.model_error.flaws import FlawPrior
from fevaldesign.model_error.forecast import FORECAST_PARTICLES, Forecast, Forecaster
from fevaldesign.model_error.noise import instrument_noise
from fevaldesign.model_error.planning import PLANNING_PARTICLES, USUAL_REPEATS, Belief, Planner
from fevaldesign.model_error.question import ask
from fevaldesign.study import Study
from fevaldesign.study.names import refuse, require, require_lab
from fevaldesign.study.study import fingerprint

_COMMAND = "design-prediction"
#: The forecast goes on for this many experiments beyond those that were asked for.
_FURTHER = 3
#: Below this chance of a verdict, a design comes with a warning.
_POOR_CHANCE = 0.25
#: Sets these random numbers apart from others that come from the study's seed.
_STREAM = 9


@dataclass(frozen=True, kw_only=True, eq=False)
class PredictionDesign(Result):
    """The result of `design_prediction`."""

    file_stem = "prediction_design"

    #: In the order in which they gain most.
    experiments: tuple[PlannedExperiment, ...]
    #: What to run next, if the budget grows.
    further: tuple[PlannedExperiment, ...]
    #: After no experiment, after the first, and so on through ``experiments`` and ``further``.
    forecasts: tuple[Forecast, ...]
    #: The QoI's ``name``, and the ``model``'s mean of it.
    qoi: Mapping[str, Any]
    #: In the QoI's unit.
    tolerance: float | None
    confidence: float
    #: How many scenarios and experiments the design chose from.
    scenarios_tried: int
    experiments_tried: int

    @property
    def forecast(self) -> Forecast:
        """What to expect of ``experiments``."""
        return self.forecasts[len(self.experiments)]

    def planned_experiments(self) -> list[PlannedExperiment]:
        return list(self.experiments)


class Plan(NamedTuple):
    """A design, with what it was chosen from."""

    subject: Subject
    candidates: Candidates
    #: The repeats of each chosen candidate, by its index.
    repeats: dict[int, int]
    further: dict[int, int]
    scenarios_tried: int
    warnings: list[str]

    def experiments(self, repeats: Mapping[int, int]) -> list[PlannedExperiment]:
        fields = self.candidates.fields
        return [PlannedExperiment(**fields(index), repeats=n) for index, n in repeats.items()]


def _belief(subject: Subject, count: int, rng: np.random.Generator, tilts: bool) -> Belief:
    prior = FlawPrior(subject.terms, subject.frame, subject.qoi)
    return Belief.before_data(prior.flaws(rng.standard_normal((count, prior.dimension))), tilts)


def plan(study: Study, run: Run, rng: np.random.Generator) -> Plan:
    """Choose the experiments. Collective."""
    options, warnings = study.model_error, []
    stated = {name: instrument_noise(study, name) for name in study.observables}
    noises = {name: noise or lab.ASSUMED_NOISE for name, noise in stated.items()}
    if unstated := [name for name, noise in stated.items() if noise is None]:
        warnings.append(
            f"No noise is stated for {', '.join(unstated)}, so the design and its forecast assume "
            f"{lab.ASSUMED_NOISE.fraction:.0%} of the reading. Set noise_sd under [observables]."
        )
    count = lab.costly_scenarios(study) if study.model.costly else lab.CHEAP_SCENARIOS
    scenarios = lab.lab_scenarios(study, options.scenarios or count, rng)
    with run.progress.stage("Sensitivities over the lab"):
        qoi = linearise_qoi(study, run)
        usable, failure = lab.survey(study, run, scenarios, noises)
        _require_some(study, bool(usable), failure)
        subject = subject_for_planning(study, run, qoi, usable)
    if failure is not None:
        warnings.append(f"The model fails in part of the lab, which was left out: {failure}.")

    with run.progress.stage("Search for the experiments"):
        candidates = lab.as_candidates(subject, usable, noises)
        belief = _belief(subject, PLANNING_PARTICLES, rng, tilts=True)
        planner = Planner(
            belief.of(subject.qoi), belief.of(candidates.quantities), candidates.variances
        )
        every, each = np.arange(len(candidates)), options.repeats or USUAL_REPEATS
        design = planner.choose(options.experiments, each, every)
        repeats = {index: each * times for index, times in Counter(design).items()}
        if options.repeats is None:
            repeats = planner.share_readings(design, each * len(design))
        longer = planner.extend(design, len(design) + _FURTHER, each, every)
    further = {index: each for index in longer if index not in repeats}
    return Plan(subject, candidates, repeats, further, row_count(scenarios), warnings)


def _require_some(study: Study, has_usable: bool, failure: str | None) -> None:
    if has_usable:
        return
    if failure is not None:
        raise ComputationError(f"{study.origin.name}: lab: the model fails all over it: {failure}.")
    raise refuse(
        study,
        "observables",
        "every reading in the lab is zero or below its detection limit. Lower detection_limit, "
        "offer other sensors, or widen [lab].",
    )


def random_numbers(study: Study) -> np.random.Generator:
    return np.random.default_rng([study.seed, _STREAM])


def _design(study: Study, run: Run, study_hash: str) -> PredictionDesign:
    rng = random_numbers(study)
    found = plan(study, run, rng)
    subject, warnings = found.subject, found.warnings
    with run.progress.stage("Forecast"):
        question = ask(study, run, subject.scale)
        belief = _belief(subject, FORECAST_PARTICLES, rng, tilts=False)
        forecaster = Forecaster(belief, subject.qoi, question, rng)
        steps = list((found.repeats | found.further).items())
        forecasts = [forecaster(found.candidates, dict(steps[:n])) for n in range(len(steps) + 1)]
    experiments = found.experiments(found.repeats)
    warnings += separate_runs_warnings(study, (each.observable for each in experiments))
    chance = forecasts[len(found.repeats)].chance_to_decide
    if chance is not None and chance < _POOR_CHANCE:
        warnings.append(
            f"These experiments have only a {chance:.0%} chance to decide the question. Bring the "
            "lab's limits nearer to the prediction, name a suspect, or narrow the parameters."
        )
    return PredictionDesign(
        provenance=provenance(study, run.comm.size, study_hash),
        warnings=tuple(warnings),
        study=study,
        experiments=tuple(experiments),
        further=tuple(found.experiments(found.further)),
        forecasts=tuple(forecasts),
        qoi={"name": study.qoi, "model": question.model_mean},
        tolerance=question.tolerance,
        confidence=question.confidence,
        scenarios_tried=found.scenarios_tried,
        experiments_tried=len(found.candidates),
    )


def design_prediction(
    study: Study,
    *,
    comm: Any = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    max_time: float | None = None,
) -> PredictionDesign:
    """Choose the experiments whose data will let `predict` give the narrowest interval.

    Collective on ``comm``, all ranks by default. With a ``checkpoint`` folder, a run that a signal
    or ``max_time`` (in seconds) has stopped goes on when it is called again.

    Raises:
        Stopped: The run was stopped. There is no partial result.
    """
    require(study, _COMMAND, "qoi", "prediction", "lab", "observables")
    require_lab(study, _COMMAND)
    identity = fingerprint(study)
    with running(
        study.model,
        comm=comm,
        progress=progress,
        checkpoint=checkpoint,
        max_time=max_time,
        method=PredictionDesign.file_stem,
        identity=identity,
    ) as run:
        return _design(study, run, identity)
