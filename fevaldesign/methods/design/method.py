"""The method ``design``: the scenario search, then the sensor search."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fevaldesign.errors import Stopped
from fevaldesign.lab.candidates import Pool
from fevaldesign.lab.sensors import SensorScan
from fevaldesign.methods.design import cautions
from fevaldesign.methods.design.campaign import Group, search_campaign
from fevaldesign.methods.design.results import (
    CampaignExperiment,
    Design,
    Plan,
    RigCampaign,
    ValidationScenario,
)
from fevaldesign.methods.design.rig_scenario import search_rig
from fevaldesign.methods.design.scenario import BestScenario
from fevaldesign.methods.design.sensor_plan import plan_sensors
from fevaldesign.methods.design.survey import Profile, Widening, bounds_reached, survey, widenings
from fevaldesign.methods.result import provenance
from fevaldesign.model.run import Run, running
from fevaldesign.sensitivity import spectrum
from fevaldesign.sensitivity.rig_target import shared_target, sharing_warning
from fevaldesign.sensitivity.spectrum import Spectrum
from fevaldesign.sensitivity.target import Target, choose_rule, make_target
from fevaldesign.study import Study
from fevaldesign.study.names import further_predictions, refuse, require, require_lab
from fevaldesign.study.rigs import rig_title
from fevaldesign.study.study import fingerprint


def _validations(best: BestScenario) -> tuple[BestScenario, list[ValidationScenario]]:
    """Describe a scenario for each prediction that it serves, as far as a stop allows."""
    profiles: list[Profile] = []
    widening: list[Widening] = []
    with suppress(Stopped):
        best, profiles = survey(best)
    bounds = bounds_reached(best, profiles)
    with suppress(Stopped):
        widening = widenings(best, bounds)
    history, mismatch = best.minimum.history, best.mismatch
    described = []
    for target, gradients, (nominal, *others) in zip(
        mismatch.targets,
        mismatch.nominal_gradients(best.point, best.features),
        mismatch.distances(best.features),
        strict=True,
    ):
        error = None
        with suppress(Stopped):
            error = target.sampling_error(best.point, gradients)
        reached = np.array(others or [nominal])
        described.append(
            ValidationScenario(
                **vars(spectrum.spectrum(target, best.point, gradients, error)),
                distance=float(reached.mean()),
                distance_sd=float(reached.std()),
                nominal_distance=float(nominal),
                match=cautions.match(reached.mean()),
                free=tuple(profile.control for profile in profiles if profile.free),
                at_bound=bounds,
                widening=tuple(widening),
                is_prediction=best.inside,
                nearest=best.nearest(target),
                evaluations=history.evaluations,
                failures=len(history.failures),
                profiles=tuple(profiles),
            )
        )
    return best, described


class _Predictions(NamedTuple):
    """The main prediction, then the campaign's."""

    names: list[str]
    targets: list[Target]
    spectra: list[Spectrum]

    def lead(self, index: int) -> str:
        """Return what stands before a warning on one of them."""
        return f"For {self.names[index]}: " if len(self.names) > 1 else ""


def _campaign(plans: Sequence[Plan], groups: Iterable[Group]) -> RigCampaign:
    """Return one rig's plans, of which each of some ``groups`` shares a scenario."""
    experiments = [
        CampaignExperiment(
            scenario=plans[group[0]].validation.scenario,
            predictions=tuple(plans[i].name for i in group),
            distance=max(plans[i].validation.distance for i in group),
        )
        for group in groups
    ]
    return RigCampaign(
        distance=max(experiment.distance for experiment in experiments),
        experiments=tuple(experiments),
        plans=tuple(plans),
        rig=plans[0].rig,
        total_distance=max(plan.validation.distance + plan.sensor_distance for plan in plans),
    )


def _on_own_model(
    rig: Study, predictions: _Predictions, scans: Mapping[str, SensorScan]
) -> tuple[RigCampaign, list[str]]:
    """Design for a rig that stages the prediction. Returns warnings too."""
    names, _, spectra = predictions
    targets = [replace(target, study=rig) for target in predictions.targets]
    plans, notes, scenarios = {}, [], search_campaign(targets, rig.campaign.experiments)
    for group, best in scenarios.items():
        best, validations = _validations(best)
        notes += cautions.search_warnings(best)
        for i, validation in zip(group, validations, strict=True):
            plans[i], own = plan_sensors(names[i], targets[i], spectra[i], validation, scans)
            notes += [predictions.lead(i) + note for note in own]
    return _campaign([plans[i] for i in range(len(targets))], scenarios), notes


def _on_other_model(
    pool: Pool, rig: str, predictions: _Predictions, scans: Mapping[str, SensorScan]
) -> tuple[RigCampaign | None, list[str]]:
    """Design one scenario for all predictions, over what a rig shares with each, if anything."""
    every = [shared_target(target, rig) for target in predictions.targets]
    notes = [predictions.lead(i) + sharing_warning(rig, each) for i, each in enumerate(every)]
    if len(shared := [each for each in every if each is not None]) < len(every):
        return None, notes
    scenario, evaluations = search_rig(pool, rig, [each.target for each in shared])
    plans = []
    for i, (name, whole, prediction) in enumerate(zip(*predictions, strict=True)):
        target, gradients, distance = shared[i]
        validation = ValidationScenario(
            **vars(spectrum.spectrum(whole, scenario, gradients, None)),
            distance=distance,
            distance_sd=0.0,
            nominal_distance=distance,
            match=cautions.match(distance),
            free=(),
            at_bound={},
            widening=(),
            is_prediction=False,
            nearest=None,
            evaluations=evaluations,
            failures=0,
        )
        over_shared = replace(validation, matrix=target.matrix)
        plan, own = plan_sensors(name, target, prediction, over_shared, scans)
        plans.append(replace(plan, validation=validation))
        notes += [predictions.lead(i) + note for note in own]
    return _campaign(plans, [tuple(range(len(plans)))]), notes


def _design(study: Study, run: Run, study_hash: str) -> Design:
    pool = Pool(study)
    scans = {
        rig: {name: pool.scan(name) for name in own.observables} for rig, own in pool.rigs.items()
    }
    rule = choose_rule(study, run)
    main = make_target(study, run, rule)
    named = {main.qoi: main}
    for name, further in further_predictions(study).items():
        named[name] = make_target(study, run, rule, qoi=further.qoi, scenario=further.scenario)
    targets = list(named.values())
    spectra = [spectrum.prediction_spectrum(target) for target in targets]
    remarks = []
    for target, prediction in zip(targets, spectra, strict=True):
        remarks += spectrum.prediction_warnings(target, prediction)
    predictions, campaigns, notes = _Predictions(list(named), targets, spectra), [], []
    try:
        for rig, own in pool.rigs.items():
            campaign: RigCampaign | None
            if rig is None or study.stages_prediction(rig):
                campaign, of_rig = _on_own_model(own, predictions, scans[rig])
            else:
                campaign, of_rig = _on_other_model(pool, rig, predictions, scans[rig])
            campaigns += [campaign] if campaign else []
            lead = f"On the {rig_title(rig)}: " if len(pool.rigs) > 1 else ""
            notes += [note if f"'{rig}'" in note else lead + note for note in of_rig]
    except Stopped:
        if not campaigns:
            raise
    if not campaigns:
        raise refuse(study, "rigs", f"'design' can compare none of them. {notes[0]}")
    best, *_ = campaigns = sorted(campaigns, key=lambda each: each.total_distance)
    if run.interrupted is not None:
        notes.insert(0, f"This design is unfinished, and only the best so far: {run.interrupted}")
    return Design(
        **vars(best.plans[0]),
        provenance=provenance(study, run.comm.size, study_hash),
        finished=run.interrupted is None,
        warnings=(*notes, *remarks),
        study=study,
        inputs=study.inputs,
        settings=spectrum.settings(targets[0]),
        campaign=best if len(targets) > 1 else None,
        rigs=tuple(campaigns) if study.rigs else (),
    )


def design(
    study: Study,
    *,
    comm: Any = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    max_time: float | None = None,
) -> Design:
    """Find the lab's scenario, observable and sensor that best stand for the prediction.

    Collective on ``comm``, all ranks by default. Every rank gets the same result.

    Args:
        progress: Whether rank 0 shows progress on standard error.
        checkpoint: A folder in which to record evaluations, and from which to resume. With one,
            SIGTERM, SIGUSR1 and Ctrl-C stop the search cleanly.
        max_time: Seconds after which to stop, with the best so far and ``finished`` false.

    Raises:
        Stopped: The stop came before any scenario had been evaluated.
    """
    require(study, "design", "qoi", "prediction", "lab")
    require_lab(study, "design")
    identity = fingerprint(study)
    with running(
        study.model,
        rigs=study.rig_models,
        comm=comm,
        progress=progress,
        checkpoint=checkpoint,
        max_time=max_time,
        method=Design.file_stem,
        identity=identity,
    ) as run:
        return _design(study, run, identity)
