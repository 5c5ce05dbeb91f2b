"""The sensors for one prediction at its validation scenario, and the repeats that they need."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from fevaldesign.errors import Stopped
from fevaldesign.lab.sensors import SensorScan
from fevaldesign.methods.design import cautions
from fevaldesign.methods.design.results import Plan, ValidationScenario
from fevaldesign.methods.design.sensor_sets import sensor_sets
from fevaldesign.methods.design.sensors import (
    Sensor,
    SensorMap,
    map_sensors,
    ranking,
    sampling_warnings,
)
from fevaldesign.methods.validate.metrics import repeats_needed
from fevaldesign.sensitivity.spectrum import Spectrum
from fevaldesign.sensitivity.target import Target
from fevaldesign.study import Study
from fevaldesign.study.values import absolute


def _repeats(study: Study, sensors: Sequence[Sensor]) -> tuple[int | None, list[str]]:
    """Return the most repeats that any sensor needs, or why there is no such number."""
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
                f"the noise ({noise:.3g}) and the model's standard deviation over the parameters "
                f"({sensor.sd:.3g}) are too large for the tolerance ({tolerance:.3g}) and the "
                "threshold. Calibrate first, or use a better instrument."
            ]
        counts.append(count)
    return max(counts, default=None), []


def plan_sensors(
    name: str,
    target: Target,
    prediction: Spectrum,
    validation: ValidationScenario,
    scans: Mapping[str, SensorScan],
) -> tuple[Plan, list[str]]:
    """Return the plan for the prediction ``name``, with its warnings. Collective.

    Its sensors are chosen at ``validation`` from ``scans``, which holds those of each observable.
    """
    study, scenario = target.study, validation.scenario
    maps: list[SensorMap] = []
    with suppress(Stopped):  # a ranking of some observables would mislead, so it is all or none
        if validation.matrix.any():
            maps = [
                map_sensors(target, scenario, validation.matrix, *each) for each in scans.items()
            ]
    plan = Plan(
        name=name,
        prediction=prediction,
        validation=validation,
        sensors=tuple(ranking(maps)),
        sensor_sets=tuple(sensor_sets(study, maps, validation.matrix)),
        repeats=None,
        rig=study.origin.rig,
        shared_inputs=None if study.qoi else target.sampler.scaling.inputs,
        maps=tuple(maps),
    )
    repeats, notes = _repeats(study, plan.recommended)
    with suppress(Stopped):
        if plan.recommended:
            notes += sampling_warnings(target, validation, plan.sensors[0])
    return replace(plan, repeats=repeats), [*cautions.plan_warnings(study, plan), *notes]
