"""The method ``design``: the scenario search, then the sensor search."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fevaldesign.errors import Stopped
from fevaldesign.lab.sensors import SensorScan, sensor_scan
from fevaldesign.methods.design import cautions
from fevaldesign.methods.design.campaign import Group, search_campaign
from fevaldesign.methods.design.pilot import Pilot, run_pilot
from fevaldesign.methods.design.results import (
    Campaign,
    CampaignExperiment,
    Design,
    Plan,
    ValidationScenario,
)
from fevaldesign.methods.design.scenario import BestScenario
from fevaldesign.methods.design.sensor_sets import sensor_sets
from fevaldesign.methods.design.sensors import (
    Sensor,
    SensorMap,
    map_sensors,
    ranking,
    sampling_warnings,
)
from fevaldesign.methods.design.survey import Profile, Widening, bounds_reached, survey, what_to_buy
from fevaldesign.methods.result import provenance
from fevaldesign.methods.validate.metrics import repeats_needed
from fevaldesign.model.run import Run, running
from fevaldesign.sensitivity import spectrum
from fevaldesign.sensitivity.rules import Rule
from fevaldesign.sensitivity.spectrum import Spectrum
from fevaldesign.sensitivity.target import Target, choose_rule, make_target
from fevaldesign.study import Study
from fevaldesign.study.names import further_predictions, require, require_lab
from fevaldesign.study.study import fingerprint
from fevaldesign.study.values import absolute


def _targets(study: Study, run: Run, rule: Rule) -> dict[str, Target]:
    """Return the predictions by name, the main one first."""
    main = make_target(study, run, rule)
    targets = {main.qoi: main}
    for name, further in further_predictions(study).items():
        targets[name] = make_target(study, run, rule, qoi=further.qoi, scenario=further.scenario)
    return targets


def _scenarios(targets: Sequence[Target], pilot: Pilot | None) -> dict[Group, BestScenario]:
    """Return the scenarios, each under the predictions that it serves."""
    confirmed = None if pilot is None else pilot.confirmed(targets[0])
    if confirmed is not None:
        return {(0,): confirmed}
    return search_campaign(targets, targets[0].study.campaign.experiments)


def _validations(best: BestScenario) -> tuple[BestScenario, list[ValidationScenario]]:
    """Describe a scenario for each prediction that it serves, as far as a stop allows."""
    profiles: list[Profile] = []
    widening: list[Widening] = []
    with suppress(Stopped):
        best, profiles = survey(best)
    bounds = bounds_reached(best, profiles)
    with suppress(Stopped):
        widening = what_to_buy(best, bounds)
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


def _repeats(study: Study, sensors: Sequence[Sensor]) -> tuple[int | None, list[str]]:
    """Return the repeats that the neediest sensor asks for, or why there is no such number."""
    counts = []
    for sensor in sensors:
        name, tolerance = sensor.observable, study.validation.tolerance
        noise = study.observables[name].noise_sd
        tolerance = tolerance.get(name) if isinstance(tolerance, dict) else tolerance
        if noise is None:
            continue
        if tolerance is None:
            return None, [
                f"To learn how many repeats '{name}' needs, give [validation] a tolerance."
            ]
        noise, tolerance = absolute(noise, sensor.mean), absolute(tolerance, sensor.mean)
        limits = study.validation.threshold, study.validation.confidence
        count = repeats_needed(sensor.sd, noise, tolerance, *limits)
        if count is None:
            return None, [
                f"No number of repeats of '{name}' can give a sure pass, even for a right model: "
                f"the noise ({noise:.3g}) and the model's own spread ({sensor.sd:.3g}) are too "
                f"large for the tolerance ({tolerance:.3g}) and the threshold. Calibrate first, "
                "or use a better instrument."
            ]
        counts.append(count)
    return max(counts, default=None), []


def _plan(
    name: str,
    target: Target,
    prediction: Spectrum,
    validation: ValidationScenario,
    scans: Mapping[str, SensorScan],
    pilot: Pilot | None,
) -> tuple[Plan, list[str]]:
    """Choose the sensors for one prediction at its validation scenario. Returns warnings too."""
    study, scenario = target.study, validation.scenario

    def mapped(observable: str, scan: SensorScan) -> SensorMap:
        known = None if pilot is None else pilot.matrices_for(observable, scenario)
        return map_sensors(target, scenario, validation.matrix, observable, scan, known)

    maps: list[SensorMap] = []
    with suppress(Stopped):  # a ranking of some observables would mislead, so it is all or none
        if validation.matrix.any():
            maps = [mapped(observable, scan) for observable, scan in scans.items()]
    plan = Plan(
        name=name,
        prediction=prediction,
        validation=validation,
        sensors=tuple(ranking(maps)),
        sensor_sets=tuple(sensor_sets(study, maps, validation.matrix)),
        repeats=None,
        maps=tuple(maps),
    )
    repeats, notes = _repeats(study, plan.recommended)
    with suppress(Stopped):
        if plan.recommended:
            notes += sampling_warnings(target, validation, plan.sensors[0])
    return replace(plan, repeats=repeats), [*cautions.plan_warnings(study, plan), *notes]


def _design(study: Study, run: Run, study_hash: str) -> Design:
    scans = {observable: sensor_scan(study, observable) for observable in study.observables}
    rule = choose_rule(study, run)
    pilot = run_pilot(study, run, rule, scans)
    named = _targets(study, run, rule)
    names, targets = list(named), list(named.values())
    predictions = [spectrum.prediction_spectrum(target) for target in targets]
    remarks = list(map(spectrum.prediction_warnings, targets, predictions))
    plans, experiments, notes = {}, [], []
    for group, best in _scenarios(targets, pilot).items():
        best, validations = _validations(best)
        notes += cautions.search_warnings(best)
        for i, validation in zip(group, validations, strict=True):
            plans[i], own = _plan(names[i], targets[i], predictions[i], validation, scans, pilot)
            lead = f"For {names[i]}: " if len(targets) > 1 else ""
            notes += [lead + note for note in own]
        experiments.append(
            CampaignExperiment(
                scenario=best.point,
                predictions=tuple(names[i] for i in group),
                distance=max(validation.distance for validation in validations),
            )
        )
    campaign = Campaign(
        distance=max(experiment.distance for experiment in experiments),
        experiments=tuple(experiments),
        plans=tuple(plans[i] for i in range(len(targets))),
    )
    if run.interrupted is not None:
        notes.insert(0, f"This design is unfinished, and only the best so far: {run.interrupted}")
    return Design(
        **vars(plans[0]),
        provenance=provenance(study, run.comm.size, study_hash),
        finished=run.interrupted is None,
        warnings=tuple(dict.fromkeys([*notes, *(note for own in remarks for note in own)])),
        study=study,
        inputs=study.inputs,
        settings=spectrum.settings(targets[0]),
        campaign=campaign if len(targets) > 1 else None,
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
        comm=comm,
        progress=progress,
        checkpoint=checkpoint,
        max_time=max_time,
        method=Design.file_stem,
        identity=identity,
    ) as run:
        return _design(study, run, identity)
