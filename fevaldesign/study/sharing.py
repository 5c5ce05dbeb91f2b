"""What each rig shares with the prediction, and the checks that rigs fit together."""

from collections.abc import Iterable

from fevaldesign.study.keys import StudyKeys
from fevaldesign.study.names import arguments, refuse


def parameters_of(study: StudyKeys, outputs: Iterable[str] | None) -> list[str]:
    """Return the parameters that some outputs take, or that any does, in the study's order."""
    taken = arguments(study, outputs)
    return [name for name in study.parameters if name in taken]


def _predicted(study: StudyKeys) -> list[str] | None:
    """Return the QoIs of all predictions, or None if the study names none."""
    qois = [study.qoi, *(further.qoi for further in study.campaign.predictions)]
    return [qoi for qoi in qois if qoi is not None] or None


def shared_parameters(study: StudyKeys, rig: str | None, qoi: str | None = None) -> list[str]:
    """Return the parameters that a rig's observables take, and a QoI too: by default, any."""
    own = study.on_rig(rig)
    of_qoi = parameters_of(study, [qoi] if qoi else _predicted(study))
    return [name for name in parameters_of(own, own.observables or None) if name in of_qoi]


def shared_suspects(study: StudyKeys, rig: str | None) -> list[str]:
    """Return the suspects that a rig's model and the prediction's both have."""
    return [name for name in study.on_rig(rig).model.suspects if name in study.model.suspects]


def _check_sharing(study: StudyKeys, rig: str) -> None:
    if study.stages_prediction(rig) or shared_parameters(study, rig) or shared_suspects(study, rig):
        return
    own = study.on_rig(rig)
    of_rig, of_prediction = (
        ", ".join([*parameters_of(each, outputs), *each.model.suspects]) or "none"
        for each, outputs in [(own, own.observables), (study, _predicted(study))]
    )
    raise refuse(
        study,
        f"rigs.{rig}",
        "it shares no parameter and no suspect with the prediction, so its data would say nothing "
        f"of that. The rig has {of_rig}, and the prediction has {of_prediction}. Give what they "
        "have in common one name, and list a parameter under [parameters]. Or remove the rig.",
    )


def _check_costs(study: StudyKeys, budget: float) -> None:
    costs = []
    for rig in map(study.on_rig, study.rig_names):
        if rig.cost is None:
            where = "" if rig.origin.rig else " above the first [table]"
            message = f"it is missing, and the budget needs it. Give the cost of one run{where}."
            raise refuse(rig, "cost", message)
        costs.append(rig.cost)
    if min(costs) > budget:
        message = f"{budget:g} pays for no run, since the cheapest costs {min(costs):g}. Raise it."
        raise refuse(study, "model_error.budget", message)


def check_rigs(study: StudyKeys) -> None:
    """Refuse rigs that repeat an observable, share nothing with the prediction, or lack a cost."""
    taken = set(study.observables)
    for rig, table in study.rigs.items():
        for name in sorted(taken & table.observables.keys()):
            raise refuse(
                study,
                f"rigs.{rig}.observables.{name}",
                "another rig reads an observable of this name, so data could not tell the two "
                "apart. Give the output another name in one of the models.",
            )
        taken |= table.observables.keys()
        _check_sharing(study, rig)
    for key in ("constraints", "tolerances", "data", "cost"):
        default = StudyKeys.model_fields[key].default
        if None not in study.rig_names and getattr(study, key) != default:
            message = "it is for the top-level [lab], and there is none. Move it into its rig"
            raise refuse(study, key, f"{message}, as in rigs.{next(iter(study.rigs))}.{key}.")
    if study.model_error.budget is not None:
        _check_costs(study, study.model_error.budget)
