"""The warnings of ``design``."""

import numpy as np

from fevaldesign.methods.design.results import Plan
from fevaldesign.methods.design.scenario import BestScenario
from fevaldesign.methods.design.sensor_scores import FAILED
from fevaldesign.sensitivity.distances import FAIR, POOR
from fevaldesign.sensitivity.spectrum import error_warnings
from fevaldesign.study import Study


def match(distance: float) -> str:
    """Return "good", "fair" or "poor" for a scenario distance or a sensor distance."""
    return "good" if distance <= FAIR else "fair" if distance <= POOR else "poor"


def search_warnings(best: BestScenario) -> list[str]:
    """Warn if the search for ``best`` met failures of the model, or used up its budget."""
    history, notes = best.minimum.history, []
    if history.failures:
        notes.append(
            f"The model failed at {len(history.failures)} of the {history.evaluations} "
            "scenarios tried, and the search went around them. A better scenario may lie where it "
            f"fails. The first failure: {history.failures[0][1].rstrip('.')}."
        )
    if best.minimum.exhausted:
        notes.append(
            "The scenario search used all its evaluations before it had converged. Raise "
            "evaluations under [search]."
        )
    return notes


def _distance_warning(what: str, distance: float, cure: str) -> list[str]:
    verdicts = {
        "poor": "is too large to trust the experiment: a pass would say little of the prediction",
        "fair": "is only a fair match: carry the verdict over to the prediction with caution",
    }
    verdict = verdicts.get(match(distance))
    return [f"The {what} distance, {distance:.2f}, {verdict}. {cure}"] if verdict else []


def _sensor_warnings(study: Study, plan: Plan) -> list[str]:
    notes = []
    for each in plan.maps:
        if failed := np.count_nonzero(each.scores.status[: each.scanned] == FAILED):
            cause = each.failure or "the signal is zero or changes sign, so it has no logarithm"
            notes.append(
                f"{failed} of the {each.scanned} sensors of '{each.observable}' failed, and were "
                f"left out. The first: {cause.rstrip('.')}."
            )
    if not plan.maps:
        note = "The study has no [observables] to choose a sensor from."
        return [] if study.observables else [note]
    if not plan.recommended:
        return [
            *notes,
            "No sensor can be used: each one failed, lies below its detection limit, or has a "
            "gradient that is numerical noise. Offer other sensors or a better instrument.",
        ]
    cure = "Offer other observables or sensors."
    notes += _distance_warning("sensor", plan.sensor_distance, cure)
    if len(plan.recommended) < study.sensors.count:
        notes.append(
            f"Only {len(plan.recommended)} of the {study.sensors.count} sensors could be placed. "
            "Lower spacing under [sensors], or offer more sensors."
        )
    return notes


def plan_warnings(study: Study, plan: Plan) -> list[str]:
    """Warn of large distances and errors in ``plan``, and of sensors that cannot be used."""
    validation = plan.validation
    cure = "Widen the lab's limits."
    if validation.at_bound:
        cure = f"Widen the lab's limits on {' or '.join(validation.at_bound)}."
    if plan.shared_inputs is not None:
        cure = "The QoI depends on parameters that this rig does not take."
    notes = _distance_warning("scenario", validation.distance, cure)
    if validation.sampling_error is not None and not validation.is_prediction:
        notes += error_warnings(validation, "the validation scenario")
    if not validation.matrix.any():
        notes.append("The QoI has zero gradient at the best scenario, so no sensor can match it.")
    return notes + _sensor_warnings(study, plan)
