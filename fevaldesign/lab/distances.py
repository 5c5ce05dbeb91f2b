"""How far experiments that someone has already chosen are from the prediction."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fevaldesign.columns import Array, Columns, label_rows, row, row_count, split, take
from fevaldesign.errors import InputError
from fevaldesign.lab.data import Experiment, Setups
from fevaldesign.lab.sensors import sensor_scan
from fevaldesign.sensitivity.distances import sensor_distance
from fevaldesign.sensitivity.sampler import GradientSamples, outer
from fevaldesign.sensitivity.scaling import NOISE_FLOOR, is_rounding
from fevaldesign.sensitivity.target import Target
from fevaldesign.study.names import sensor_names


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

    def fields(self, index: int) -> dict[str, Any]:
        """Return one row as fields of a `PlacedExperiment`."""
        pairs = {"distance": self.scenario[index], "sensor_distance": self.sensor[index]}
        return {name: None if np.isnan(value) else float(value) for name, value in pairs.items()}


def _reference(target: Target, setups: Setups) -> Columns:
    """Return a few of the lab's sensors, beside which a dead one shows."""
    study, name = target.study, setups.observable
    sensors = study.model.candidates(name) or {}
    if not sensors and name in study.observables:
        named = set(study.observables[name].names)
        with suppress(InputError):  # the lab's ranges need not be sound, or even complete
            if named >= set(sensor_names(study, name)):
                sensors = sensor_scan(study, name).columns
    if sensors.keys() != setups.at.keys():
        return take(setups.at, slice(0))
    # They share the solves of a UFL model, and add to the work of a function.
    most = 64 if study.model.sensor_parameters(name) else 12 if not study.model.costly else 4
    return take(sensors, np.random.default_rng(0).permutation(row_count(sensors))[:most])


def _sensor_distances(
    target: Target, setups: Setups, reference: Columns, draw: GradientSamples
) -> tuple[Array, str | None]:
    """Return the distances of sensors at one scenario, and why any is missing."""
    name, own = setups.observable, slice(len(setups))
    scenario = {**target.scenario, **row(setups.scenario, 0)}
    sensors = {key: np.concatenate([column, reference[key]]) for key, column in setups.at.items()}
    readings = target.sampler.sensor_matrices(name, scenario, sensors)
    matrices, strength = readings.matrices[own], np.nan_to_num(readings.strength)
    sound = np.isfinite(matrices).all(axis=(1, 2))
    alive = strength[own] > NOISE_FLOOR * strength.max()
    alive &= ~is_rounding(
        target.study, target.sampler.scaling, scenario, matrices, readings.mean[own]
    )
    distances, kept = np.full(len(setups), np.nan), sound & alive
    distances[kept] = sensor_distance(matrices[kept], outer(draw.factor), target.study.norm)
    if not sound.all():
        reason = readings.failure or f"'{name}' is zero or changes sign, and has no logarithm"
        return distances, f"Some sensors have no distance: {reason}."
    if not alive.all():
        return distances, (
            f"Some sensors of '{name}' have no distance: their gradient is zero or numerical "
            "noise, so they test nothing that the prediction depends on."
        )
    return distances, None


def experiment_distances(target: Target, setups: Setups) -> Distances:
    """Measure experiments against a prediction. Collective."""
    scenario, sensor = np.full((2, len(setups)), np.nan)
    groups = split(label_rows(setups.scenario, len(setups)))
    reference = _reference(target, setups) if setups.observable else {}
    reasons: dict[str, str] = {}  # one of each kind
    for rows in groups:
        settings = {**target.scenario, **row(setups.scenario, rows[0])}
        draw = target.draw
        if settings != target.scenario:
            found = target.sampler.draws(target.qoi, [settings], strict=False)[0]
            if isinstance(found, str):
                reasons.setdefault("scenario", f"Some experiments have no distance: {found}.")
                continue
            draw = found
        scenario[rows] = target.distance(draw)
        if setups.observable:
            sensor[rows], reason = _sensor_distances(target, setups.take(rows), reference, draw)
            if reason is not None:
                reasons.setdefault(reason[:30], reason)
    return Distances(scenario, sensor, list(reasons.values()))
