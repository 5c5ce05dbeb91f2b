"""The two searches on cases with answers in closed form."""

import dataclasses

import numpy as np
import pytest
from studies import decay, design, shipped, with_slope

import fevaldesign as fd


def test_prediction_inside_the_lab_is_the_answer():
    lab = {"m": [0.005, 5], "l": {"values": [0.01, 0.02]}, "u0": [0, 2], "v0": 100}
    result = design(shipped("projectile"), lab=lab)
    assert result.validation.scenario == result.prediction.scenario
    assert (result.validation.distance, result.validation.free) == (0, ("u0",))
    assert result.validation.is_prediction
    assert result.validation.nearest is None


def test_constraint_can_put_the_prediction_outside():
    at = design(decay(lab={"dose": [1, 8]}, constraints=["dose**2 <= 16"])).validation
    assert 4 - 1e-5 < at.scenario["dose"] <= 4
    assert not at.is_prediction


def test_constraint_between_controls():
    study = shipped("projectile", observables={}, constraints=["m * v0**2 / 2 <= 4000"])
    at = design(study).validation.scenario
    assert (at["m"], at["v0"]) == pytest.approx((1, np.sqrt(8000)), rel=1e-5)


def test_constraints_that_nothing_meets():
    with pytest.raises(fd.InputError, match="constraints: no scenario"):
        design(decay(constraints=["dose > 3"]))


def test_discrete_lab_matches_brute_force():
    study = shipped("projectile", observables={})
    masses, speeds = [1, 2.5, 4], [20, 95, 103, 120]
    fixed = {"l": 0.07, "u0": 0}
    each = {
        (m, v0): design(study, lab={**fixed, "m": m, "v0": v0}).validation.distance
        for m in masses
        for v0 in speeds
    }
    at = design(study, lab={**fixed, "m": {"values": masses}, "v0": {"values": speeds}}).validation
    assert (at.scenario["m"], at.scenario["v0"]) == min(each, key=each.get)


def test_a_control_is_not_free_just_because_the_distance_is_flat():
    # The distance is the larger of two mismatches, and only x moves the larger one.
    model = fd.FunctionModel({"q": lambda x, y, a, b: np.where(a > 0, x * a, y * b)})
    at = design(
        fd.Study(
            model=model,
            qoi="q",
            parameters={"a": np.array([-1.0, 1.0]), "b": 1},
            prediction={"x": 10, "y": 1},
            lab={"x": [1, 2], "y": [1.1, 1.2]},
            scaling={"x": 1e-9, "y": 1e-9, "a": 1, "b": 1},
        )
    ).validation
    assert at.distance == pytest.approx(0.96)
    assert at.free == ()


def test_large_distance_is_put_in_words():
    result = design(with_slope(lambda x: x, prediction={"x": 10}, lab={"x": [1, 3]}))
    assert result.validation.distance == pytest.approx(0.91)
    assert result.validation.match == "poor"
    assert "0.91, is too large to trust" in result.warnings[0]


def _raises(x):
    if (x > 2).any() and (x < 5).all():
        raise RuntimeError("the rig would break")
    return x


@pytest.mark.parametrize("slope", [_raises, lambda x: np.where((x > 2) & (x < 5), np.nan, x)])
def test_failing_part_of_the_lab_is_searched_around(slope):
    result = design(with_slope(slope, prediction={"x": 10}, lab={"x": [1, 3]}))
    assert result.validation.scenario["x"] == pytest.approx(2, abs=1e-4)
    assert result.validation.failures > 0
    assert "the search went around them" in result.warnings[0]


def test_failing_everywhere_in_the_lab():
    with pytest.raises(fd.ComputationError, match=r"failed at all .* the rig would break"):
        design(with_slope(_raises, prediction={"x": 10}, lab={"x": [3, 4]}))


def with_sensor(reading, observable):
    model = fd.FunctionModel({"q": lambda x, k: x * k, "y": reading})
    keys = {"prediction": {"x": 1}, "parameters": {"k": 1}, "lab": {"x": 1}}
    return fd.Study(model=model, qoi="q", observables={"y": observable}, **keys)


def test_sensor_distance_is_the_sine_of_the_angle():
    angles = [0, 0.5, 0.7, 2]
    study = with_sensor(
        lambda x, k, a: x * np.cos(a) + k * np.sin(a), {"candidates": [{"a": a} for a in angles]}
    )
    sensors = design(study).sensors
    assert [sensor.at["a"] for sensor in sensors] == [0.7, 0.5, 0, 2]
    expected = [abs(np.sin(sensor.at["a"] - np.pi / 4)) for sensor in sensors]
    assert [sensor.distance for sensor in sensors] == pytest.approx(expected)


@pytest.mark.parametrize("sites", [{"values": [0, 1, 2, 3]}, [0, 3]])
def test_noise_never_wins(sites):
    # Beyond z = 2.5 the gradient points exactly the QoI's way, but is 1e-12 of the largest.
    study = with_sensor(
        lambda x, k, z: np.where(z > 2.5, 1e-12 * x * k, x + 0.1 * z * k), {"z": sites}
    )
    sensors = design(study).sensors
    assert sensors[0].at["z"] == pytest.approx(2 if isinstance(sites, dict) else 2.5, abs=1e-3)
    assert all((sensor.status == "noise") == (sensor.at["z"] > 2.5) for sensor in sensors)


def test_no_usable_sensor_is_said():
    result = design(with_sensor(lambda x, k: 1 + 0 * x, {}))
    assert [sensor.status for sensor in result.sensors] == ["noise"]
    assert result.recommended == ()
    assert any("No sensor can be used" in note for note in result.warnings)


@pytest.mark.parametrize("vectorised", [True, False])
def test_failing_sensors_are_left_out(vectorised):
    def reading(x, k, z):
        if np.any(z == 1):
            raise ValueError("no probe fits here")
        return x + k / z

    study = with_sensor(reading, {"z": {"values": [0.5, 1, 3]}})
    model = fd.FunctionModel({"q": lambda x, k: x * k, "y": reading}, vectorised=vectorised)
    result = design(study, model=model)
    assert [(s.at["z"], s.status) for s in result.sensors] == [
        (0.5, "usable"),
        (3, "usable"),
        (1, "failed"),
    ]
    assert any("no probe fits here" in note for note in result.warnings)


@pytest.mark.parametrize("vectorised", [True, False])
def test_two_continuous_parameters_and_a_discrete_one(vectorised):
    def reading(x, k, a, b, side):
        return x + k * (1.1 - 0.1 * side + (a - 0.313) ** 2 + (b + 0.777) ** 2 + 0.05)

    study = with_sensor(reading, {"a": [0, 1], "b": [-1, 1], "side": {"values": [0, 1]}})
    model = fd.FunctionModel({"q": lambda x, k: x * k, "y": reading}, vectorised=vectorised)
    assert design(study, model=model).sensors[0].at == pytest.approx(
        {"a": 0.313, "b": -0.777, "side": 1}, abs=1e-3
    )


def test_results_cannot_be_changed():
    result = design(decay())
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.finished = False
    with pytest.raises(TypeError):
        result.validation.scenario["dose"] = 1
    with pytest.raises(ValueError, match="read-only"):
        result.prediction.matrix[0, 0] = 1


def test_a_rule_that_suits_only_the_qoi_is_noticed():
    study = with_sensor(lambda x, k: x + np.sin(3 * k) / 3, {})
    result = design(study, parameters={"k": {"distribution": "normal", "mean": 1, "sd": 1}})
    assert result.prediction.sampling_error < 1e-7
    assert any("the ranking is uncertain" in note for note in result.warnings)


@pytest.mark.parametrize("dose", [0.1 + 0.2, 1.1, 2.3, 7 / 3])
def test_prediction_on_the_edge_of_a_constraint(dose):
    study = decay(prediction={"dose": dose}, lab={"dose": [0.1, 7]}, observables={})
    assert design(study, constraints=[f"dose <= {dose!r}"]).validation.scenario == {"dose": dose}
