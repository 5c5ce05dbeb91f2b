"""What to run next, and whether this lab can decide the question at all."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Columns, take
from fevaldesign.errors import InputError
from fevaldesign.lab.data import PlannedExperiment
from fevaldesign.lab.noise.advice import separate_runs_warnings
from fevaldesign.methods.predict.estimate import Estimate
from fevaldesign.methods.predict.results import Outlook, WiderLimit
from fevaldesign.model.run import Run
from fevaldesign.model_error import candidates as lab
from fevaldesign.model_error.candidates import Candidates
from fevaldesign.model_error.evidence import Evidence
from fevaldesign.model_error.forecast import FORECAST_PARTICLES, OUTCOMES, Forecast, Forecaster
from fevaldesign.model_error.linearisation import Linearisation
from fevaldesign.model_error.noise import instrument_noise
from fevaldesign.model_error.particles import ISLANDS
from fevaldesign.model_error.planning import PLANNING_PARTICLES, USUAL_REPEATS, Belief, Planner
from fevaldesign.study.names import require_lab
from fevaldesign.study.values import Relative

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


class _Adviser:
    """Designs and forecasts under the posterior."""

    def __init__(self, found: Estimate, rng: np.random.Generator) -> None:
        likelihood, scores = found.posterior.likelihood, found.posterior.scores
        # Outcomes are imagined on one island and weighed on the others, which hold no copy of them.
        first, others = map(rng.permutation, np.split(scores, [len(scores) // ISLANDS]))
        imagined = first[:OUTCOMES]
        for_forecasts = np.vstack([imagined, others[:FORECAST_PARTICLES]])
        self._qoi = likelihood.subject.qoi
        self._planning = Belief.after_data(likelihood, others[:PLANNING_PARTICLES], tilts=True)
        believed = Belief.after_data(likelihood, for_forecasts, tilts=False)
        self.forecast = Forecaster(believed, self._qoi, found.question, rng)

    def choose(self, candidates: Candidates, count: int, repeats: int) -> dict[int, int]:
        """Return the repeats of some candidates, by their index."""
        belief = self._planning
        planner = Planner(
            belief.of(self._qoi), belief.of(candidates.quantities), candidates.variances
        )
        design = planner.choose(count, repeats, np.arange(len(candidates)))
        return {index: repeats * times for index, times in Counter(design).items()}

    def at_best(self, candidates: Candidates) -> Forecast:
        return self.forecast(candidates, self.choose(candidates, _BEST_EXPERIMENTS, _BEST_REPEATS))


def _scenarios(evidence: Evidence, rng: np.random.Generator) -> Columns:
    study, count = evidence.subject.study, lab.CHEAP_SCENARIOS
    if study.model.costly:
        done = len(np.unique(evidence.observations.quantities.controls, axis=0))
        count = min(_SCENARIOS_PER_DATUM * done, lab.costly_scenarios(study))
    return lab.lab_scenarios(study, count, rng)


def _wider_limits(
    evidence: Evidence,
    run: Run,
    adviser: _Adviser,
    nearest: Columns,
    usable: list[Linearisation],
    noises: Mapping[str, float | Relative],
) -> list[WiderLimit]:
    """Let each control in turn reach the prediction, from the lab's nearest scenario."""
    subject, limits = evidence.subject, []
    for name, value in subject.study.prediction.items():
        axis = subject.study.lab[name]
        if axis.lower <= value <= axis.upper:
            continue
        bound, limit = ("lower", axis.lower) if value < axis.lower else ("upper", axis.upper)
        more, _ = lab.survey(subject.study, run, {**nearest, name: np.array([value])}, noises)
        forecast = adviser.at_best(lab.as_candidates(subject, [*usable, *more], noises))
        limits.append(
            WiderLimit(control=name, bound=bound, limit=limit, widened=value, forecast=forecast)
        )
    return sorted(
        limits, key=lambda each: (-(each.forecast.chance_to_decide or 0), each.forecast.width)
    )


def advise(
    evidence: Evidence,
    run: Run,
    found: Estimate,
    inferred: Mapping[str, float | Relative],
    rng: np.random.Generator,
) -> Advice:
    """Propose the next experiments, given the noise of the observables in the data. Collective."""
    subject, study = evidence.subject, evidence.subject.study
    if not (study.lab and study.observables):
        return Advice([], None, [])
    try:
        require_lab(study, "the choice of the next experiments")
        scenarios = _scenarios(evidence, rng)
        noises = {
            name: inferred.get(name) or instrument_noise(study, name) or lab.ASSUMED_NOISE
            for name in study.observables
        }
        usable, failure = lab.survey(study, run, scenarios, noises)
    except InputError as error:  # the answer does not depend on the lab's description
        return Advice([], None, [f"No next experiment is proposed. {error}"])
    if not usable:
        reason = failure or "every reading in the lab is zero or below its detection limit"
        return Advice([], None, [f"No next experiment is proposed: {reason}."])

    adviser, candidates = _Adviser(found, rng), lab.as_candidates(subject, usable, noises)
    design = adviser.choose(candidates, _NEXT, study.model_error.repeats or USUAL_REPEATS)
    steps = list(design.items())
    forecasts = [adviser.forecast(candidates, dict(steps[: n + 1])) for n in range(len(steps))]
    at_best, can_decide, limits = None, True, []
    if found.question.verdict(found.probability) == "undecided":
        at_best = adviser.at_best(candidates)
        can_decide = (
            max(each.chance_to_decide or 0 for each in [at_best, *forecasts]) >= _WORTH_RUNNING
        )
    if not can_decide:
        limits = _wider_limits(evidence, run, adviser, take(scenarios, [0]), usable, noises)
    outlook = Outlook(
        forecasts=tuple(forecasts), at_best=at_best, lab_can_decide=can_decide, widen=tuple(limits)
    )
    experiments = [PlannedExperiment(**candidates.fields(i), repeats=n) for i, n in steps]
    is_needed = found.question.verdict(found.probability) == "undecided"
    warnings = separate_runs_warnings(study, (e.observable for e in experiments if is_needed))
    return Advice(experiments, outlook, warnings)
