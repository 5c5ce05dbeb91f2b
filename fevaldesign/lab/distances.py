"""How far experiments that someone has already chosen are from the prediction.

With ``M(x)`` the QoI's influence matrix at the scenario ``x``, ``S(x, z)`` that of the sensor ``z``
there, and the study's norm,

    scenario distance = |M(x) - M(prediction)| / |M(prediction)|,
    sensor distance   = |S(x, z) / tr S(x, z) - M(x) / tr M(x)|.

`sensitivity.rig_target` has those of a rig that does not stage the prediction.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fevaldesign.columns import Array, Columns, label_rows, row, row_count, split, take
from fevaldesign.errors import InputError
from fevaldesign.lab.data import Experiment, Setups
from fevaldesign.lab.dead_sensors import dead_sensors
from fevaldesign.lab.sensors import sensor_scan
from fevaldesign.model.effort import effort_for
from fevaldesign.sensitivity.distances import sensor_distance
from fevaldesign.sensitivity.rig_target import shared_target, sharing_warning
from fevaldesign.sensitivity.sampler import GradientSamples, outer
from fevaldesign.sensitivity.target import Target
from fevaldesign.study.names import sensor_names

#: How many of the lab's sensors serve as a reference, where they share the model's solves.
_SHARED_REFERENCES = 64


@dataclass(frozen=True, kw_only=True, eq=False)
class PlacedExperiment(Experiment):
    """An experiment with its distances. One that could not be computed is None."""

    count: int
    #: Of the QoI's influence matrix at this scenario from that at the prediction.
    distance: float | None
    #: Of the sensor's matrix from the QoI's, both at this scenario.
    sensor_distance: float | None


class Distances(NamedTuple):
    """The distances of some experiments, NaN where there is none, and the reasons for that."""

    scenario: Array
    sensor: Array
    warnings: list[str]

    def take(self, rows: np.ndarray) -> "Distances":
        """Return the distances of ``rows``, which are indices or a mask."""
        return self._replace(scenario=self.scenario[rows], sensor=self.sensor[rows])

    def fields(self, index: int) -> dict[str, Any]:
        """Return the row ``index`` as fields of a `PlacedExperiment`."""
        pairs = {"distance": self.scenario[index], "sensor_distance": self.sensor[index]}
        return {name: None if np.isnan(value) else float(value) for name, value in pairs.items()}


def _reference(target: Target, setups: Setups) -> Columns:
    """Return a few of the lab's sensors, as a scale against which to find dead ones."""
    study, name = target.study, setups.observable
    sensors = study.model.candidates(name) or {}
    if not sensors and name in study.observables:
        named = set(study.observables[name].names)
        with suppress(InputError):  # the lab's ranges need not be sound, or even complete
            if named >= set(sensor_names(study, name)):
                sensors = sensor_scan(study, name).columns
    if sensors.keys() != setups.at.keys():
        return take(setups.at, slice(0))
    if study.model.sensor_parameters(name):
        most = _SHARED_REFERENCES
    else:
        most = effort_for(study.model).reference_sensors
    return take(sensors, np.random.default_rng(0).permutation(row_count(sensors))[:most])


def _sensor_distances(
    target: Target, setups: Setups, reference: Columns, qoi_gradients: GradientSamples
) -> tuple[Array, str | None]:
    """Return the distances of sensors at one scenario, and why any is missing."""
    name, own = setups.observable, slice(len(setups))
    scenario = {**target.scenario, **row(setups.scenario, 0)}
    sensors = {key: np.concatenate([column, reference[key]]) for key, column in setups.at.items()}
    influence = target.sampler.sensor_matrices(name, scenario, sensors)
    dead = dead_sensors(
        target, scenario, influence, strongest=np.nan_to_num(influence.rms_gradient).max()
    )
    alive = ~(dead.weak | dead.rounding)[own]
    matrices = influence.matrices[own]
    finite = np.isfinite(matrices).all(axis=(1, 2))
    kept = finite & alive
    distances = np.full(len(setups), np.nan)
    qoi_matrix = outer(qoi_gradients.factor)
    distances[kept] = sensor_distance(matrices[kept], qoi_matrix, target.study.norm)
    if not finite.all():
        reason = influence.failure or f"'{name}' is zero or changes sign, and has no logarithm"
        return distances, f"Some sensors have no distance: {reason}."
    if not alive.all():
        return distances, (
            f"Some sensors of '{name}' have no distance: their gradient is zero or numerical "
            "noise, so they test nothing that the prediction depends on."
        )
    return distances, None


def experiment_distances(target: Target, setups: Setups) -> Distances:
    """Return the distances of each row of ``setups`` from the prediction ``target``. Collective."""
    scenario, sensor = np.full((2, len(setups)), np.nan)
    reasons: dict[str, str] = {}  # one of each kind
    shared = None
    if setups.rig is None or target.study.stages_prediction(setups.rig):
        target = replace(target, study=target.study.on_rig(setups.rig))
    else:
        shared = shared_target(target, setups.rig)
        reasons["rig"] = sharing_warning(setups.rig, shared)
        if shared is None:
            return Distances(scenario, sensor, [reasons["rig"]])
        target = shared.target
    reference = _reference(target, setups) if setups.observable else {}
    for rows in split(label_rows(setups.scenario, len(setups))):
        settings = {**target.scenario, **row(setups.scenario, rows[0])}
        gradients = target.gradients
        if shared is None and settings != target.scenario:
            samples = target.sampler.gradient_samples(target.qoi, [settings], strict=False)[0]
            if isinstance(samples, str):
                reasons.setdefault("scenario", f"Some experiments have no distance: {samples}.")
                continue
            gradients = samples
        scenario[rows] = target.distance(gradients) if shared is None else shared.distance
        if setups.observable:
            sensor[rows], reason = _sensor_distances(
                target, setups.take(rows), reference, gradients
            )
            if reason is not None:
                reasons.setdefault(reason[:30], reason)  # its first words tell its kind
    return Distances(scenario, sensor, list(reasons.values()))
