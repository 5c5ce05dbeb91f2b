"""What to run next, and whether this lab can decide the question at all."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Columns, take
from fevaldesign.errors import InputError
from fevaldesign.lab.data import PlannedExperiment
from fevaldesign.lab.noise.advice import separate_runs_warnings
from fevaldesign.lab.noise.model import Noise
from fevaldesign.methods.predict.estimate import Estimate
from fevaldesign.methods.predict.results import Outlook, WiderLimit
from fevaldesign.model.run import Run
from fevaldesign.model_error import candidates as lab
from fevaldesign.model_error.belief import Belief, Gaussians
from fevaldesign.model_error.candidates import Candidates
from fevaldesign.model_error.forecast import FORECAST_PARTICLES, OUTCOMES, Forecast, Forecaster
from fevaldesign.model_error.inference import likelihood_of
from fevaldesign.model_error.linearisation import Linearisation
from fevaldesign.model_error.observations import Observations
from fevaldesign.model_error.planning import PLANNING_PARTICLES, USUAL_REPEATS, Planner
from fevaldesign.model_error.question import tail_of
from fevaldesign.model_error.smc import ISLANDS
from fevaldesign.study.names import require_lab

#: How many experiments are proposed.
_NEXT = 3
#: A costly model is run at this many further scenarios for each one in the data, so that advice
#: never costs more than the answer did.
_SCENARIOS_PER_DATUM = 4
#: The best that a lab can do is taken to be this many experiments, each with this many repeats.
_BEST_EXPERIMENTS, _BEST_REPEATS = 10, 50
#: With a smaller chance of a verdict than this, such a campaign is not worth running.
_WORTH_RUNNING = 0.5


class Advice(NamedTuple):
    next: list[PlannedExperiment]
    outlook: Outlook | None
    warnings: list[str]
    #: The `Planner.best_gain` of the lab's experiments, if there are any.
    best_gain: float | None = None


class _Adviser:
    """Designs and forecasts under the posterior."""

    def __init__(
        self, observations: Observations, found: Estimate, rng: np.random.Generator
    ) -> None:
        self.qoi, particles = observations.qoi, found.posterior.particles
        likelihood = likelihood_of(observations, found.posterior.likelihood.model.prior)
        # Outcomes are imagined on one island and weighed on the others, which hold no copy of them.
        first, others = map(rng.permutation, np.split(particles, [len(particles) // ISLANDS]))
        self._planning = Belief(likelihood, others[:PLANNING_PARTICLES])
        believed = Belief(likelihood, np.vstack([first[:OUTCOMES], others[:FORECAST_PARTICLES]]))
        self._forecaster = Forecaster(believed, self.qoi.quantities, found.question, rng)

    def forecast(
        self, candidates: Candidates, repeats: Mapping[int, int], specimens: int | None
    ) -> Forecast:
        return self._forecaster(candidates.quantities, repeats, specimens)

    def planner(self, candidates: Candidates, count: int, repeats: int) -> Planner:
        """Return that for a design of some size, on new specimens."""
        errors = Gaussians(self._planning, candidates.quantities + self.qoi.quantities)
        study = self.qoi.study
        return Planner(errors, tail_of(study)).with_specimens(study, count, repeats, least=1)

    def at_best(self, candidates: Candidates) -> Forecast:
        planner = self.planner(candidates, _BEST_EXPERIMENTS, _BEST_REPEATS)
        design = _choose(planner, candidates, _BEST_EXPERIMENTS, _BEST_REPEATS)
        return self.forecast(candidates, design, planner.specimens)


def _choose(planner: Planner, candidates: Candidates, count: int, repeats: int) -> dict[int, int]:
    """Return the repeats of some candidates, by their index."""
    design = planner.choose(count, repeats, np.arange(len(candidates)))
    return {index: repeats * times for index, times in Counter(design).items()}


def _scenarios(observations: Observations, rng: np.random.Generator) -> Columns:
    study, count = observations.study, lab.CHEAP_SCENARIOS
    if study.model.costly:
        done = len(np.unique(observations.quantities.controls, axis=0))
        count = min(_SCENARIOS_PER_DATUM * done, lab.costly_scenarios(study))
    return lab.lab_scenarios(study, count, rng)


def _wider_limits(
    run: Run,
    adviser: _Adviser,
    nearest: Columns,
    usable: list[Linearisation],
    noises: Mapping[str, Noise],
) -> list[WiderLimit]:
    """Let each control in turn reach the prediction, from the lab's nearest scenario."""
    qoi, limits = adviser.qoi, []
    for name, value in qoi.study.prediction.items():
        axis = qoi.study.lab[name]
        if axis.lower <= value <= axis.upper:
            continue
        bound, limit = ("lower", axis.lower) if value < axis.lower else ("upper", axis.upper)
        more, _ = lab.survey(
            qoi.study, run, qoi.estimator, qoi.terms, {**nearest, name: np.array([value])}, noises
        )
        forecast = adviser.at_best(lab.as_candidates(qoi, [*usable, *more], noises))
        limits.append(
            WiderLimit(control=name, bound=bound, limit=limit, widened=value, forecast=forecast)
        )
    return sorted(
        limits, key=lambda each: (-(each.forecast.chance_to_decide or 0), each.forecast.width)
    )


def advise(
    observations: Observations,
    run: Run,
    found: Estimate,
    inferred: Mapping[str, Noise],
    is_undecided: bool,
    rng: np.random.Generator,
) -> Advice:
    """Propose the next experiments, given the noise of the observables in the data. Collective."""
    study, qoi = observations.study, observations.qoi
    if not (study.lab and study.observables):
        return Advice([], None, [])
    try:
        require_lab(study, "the choice of the next experiments")
        scenarios, noises = _scenarios(observations, rng), lab.lab_noises(study, inferred)
        usable, failure = lab.survey(study, run, qoi.estimator, qoi.terms, scenarios, noises)
    except InputError as error:  # the answer does not depend on the lab's description
        return Advice([], None, [f"No next experiment is proposed. {error}"])
    if not usable:
        reason = failure or "every reading in the lab is zero or below its detection limit"
        return Advice([], None, [f"No next experiment is proposed: {reason}."])

    adviser = _Adviser(observations.with_sensors_of(usable), found, rng)
    candidates = lab.as_candidates(adviser.qoi, usable, noises)
    repeats = study.model_error.repeats or USUAL_REPEATS
    planner = adviser.planner(candidates, _NEXT, repeats)
    design = _choose(planner, candidates, _NEXT, repeats)
    steps = list(design.items())
    forecasts = [
        adviser.forecast(candidates, dict(steps[: n + 1]), planner.specimens)
        for n in range(len(steps))
    ]
    at_best, can_decide, limits = None, True, []
    if is_undecided:
        at_best = adviser.at_best(candidates)
        can_decide = (
            max(each.chance_to_decide or 0 for each in [at_best, *forecasts]) >= _WORTH_RUNNING
        )
    if not can_decide:
        limits = _wider_limits(run, adviser, take(scenarios, [0]), usable, noises)
    outlook = Outlook(
        forecasts=tuple(forecasts), at_best=at_best, lab_can_decide=can_decide, widen=tuple(limits)
    )
    labelled = (each.series.specimens for each in observations.readings)
    taken = {label for labels in labelled if labels is not None for label in labels.tolist()}
    experiments = candidates.planned(design, planner.specimens, taken)
    warnings = separate_runs_warnings(study, (e.observable for e in experiments if is_undecided))
    return Advice(experiments, outlook, warnings, planner.best_gain(repeats))
