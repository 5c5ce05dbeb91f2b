"""The projectile against 50-digit arithmetic and a separate implementation's values."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from studies import design, influence, shipped

from fevaldesign.cases import projectile as case

NAMES = ["m", "l", "u0", "v0", "g", "mu"]
PREDICTION = {"m": 0.05, "l": 0.01, "u0": 1, "v0": 100}
TENTATIVE = {"m": 2.5, "l": 0.05, "u0": 1, "v0": 20}
PAPERS_OPTIMUM = {"m": 1, "l": 0.1, "u0": 0.705, "v0": 100.446}


def printed(output, t):
    def function(m, size, u0, v0, g, mu):
        b = 3 * mpmath.pi * mpmath.exp(mu) * size / m
        if output == "apex":
            return u0 + v0 / b - g / b**2 * mpmath.log(1 + b * v0 / g)
        if output == "altitude":
            return u0 + (v0 + g / b) * (1 - mpmath.exp(-b * t)) / b - g * t / b
        return -(g + b * v0) * mpmath.exp(-b * t)

    return function


@pytest.mark.parametrize("output", ["apex", "altitude", "acceleration"])
@given(
    point=st.tuples(
        st.floats(0.005, 5),
        st.floats(0.005, 0.1),
        st.floats(0, 2),
        st.floats(10, 120),
        st.floats(9.7, 9.9),
        st.floats(-16, -7),
    ),
    t=st.floats(0.01, 20),
)
@example(point=(5, 0.005, 1, 10, 9.81, -16), t=0.01)
@example(point=(0.005, 0.1, 1, 120, 9.81, -10.8), t=13.0)
def test_values_and_gradients_are_accurate_everywhere(output, point, t):
    columns = {name: np.array([value], float) for name, value in zip(NAMES, point, strict=True)}
    found = case.projectile().evaluate(output, columns, sensors={"t": np.array([t])}, wrt=NAMES)
    with mpmath.workdps(50):
        exact = printed(output, mpmath.mpf(t))
        at = [mpmath.mpf(value) for value in point]
        gradient = [
            float(mpmath.diff(exact, at, tuple(order))) for order in np.eye(6, dtype=int).tolist()
        ]
        assert found.values[0, 0] == pytest.approx(float(exact(*at)), rel=1e-10)
    assert found.gradients[0, 0] == pytest.approx(gradient, rel=1e-9, abs=0)


def test_apex_where_the_printed_formula_cancels():
    point = dict(zip(NAMES, np.array([[5, 0.05, 1, 10, 9.81, -5 * math.log(10)]]).T, strict=True))
    found = case.projectile().evaluate("apex", point, wrt=NAMES)
    assert found.values[0, 0] == pytest.approx(6.096836694763825, rel=1e-14)
    reference = [6.52891820e-7, -6.52891820e-5, 1, 1.01936701, -0.519554886, -3.26445910e-6]
    assert found.gradients[0, 0] == pytest.approx(reference, rel=1e-8)


def test_matrix_at_the_prediction():
    result = influence(shipped("projectile"))
    at = result.prediction
    assert result.inputs == tuple(NAMES)
    assert at.eigenvalues[:3] == pytest.approx([2859.9027, 15.824816, 1.07915e-4], rel=1e-5)
    diagonal = [2.8081992, 70.204980, 1, 103.866204, 2697.84122, 7.0204980e-3]
    assert np.diag(at.matrix) == pytest.approx(diagonal, rel=1e-5)
    assert at.eigenvectors.T * at.eigenvalues @ at.eigenvectors == pytest.approx(
        at.matrix, abs=1e-9
    )
    assert any("'g' dominates" in note and "scaling" in note for note in result.warnings)


@pytest.mark.parametrize("seed", range(10))
def test_design_for_each_seed(seed):
    result = design(shipped("projectile"), seed=seed)
    at, best = result.validation, result.sensors[0]
    assert (at.scenario["m"], at.scenario["l"]) == (1, 0.1)
    assert at.scenario["v0"] == pytest.approx(100.6484, abs=0.005)
    assert at.distance == pytest.approx(0.134957, abs=1e-6)
    assert (at.free, at.at_bound) == (("u0",), {"m": "lower", "l": "upper"})
    assert at.nearest == {"m": 1, "l": 0.05, "u0": 1, "v0": 100}
    assert best.observable == "altitude"
    assert best.at["t"] == pytest.approx(10.26, abs=0.005)


@pytest.mark.parametrize("seed", range(10))
def test_widened_lab_recovers_the_prediction(seed):
    lab = {"m": [0.005, 5], "l": [0.005, 0.1], "u0": [0, 2], "v0": [10, 120]}
    study = shipped("projectile", lab=lab, observables={}, search={"shortcut": False})
    at = design(study, seed=seed).validation
    assert not at.is_prediction
    assert [at.scenario[name] for name in ["m", "l", "v0"]] == pytest.approx(
        [0.05, 0.01, 100], rel=1e-5
    )


@pytest.mark.parametrize(
    ("scenario", "distance", "time"),
    [(PREDICTION, 0, 10.1928), (TENTATIVE, 0.997945, 2.0387), (PAPERS_OPTIMUM, 0.138291, 10.2386)],
)
def test_sensors_at_fixed_scenarios(scenario, distance, time):
    result = design(shipped("projectile"), lab=scenario)
    assert result.validation.distance == pytest.approx(distance, abs=1e-6)
    assert result.sensors[0].at["t"] == pytest.approx(time, abs=2e-3)
    assert result.sensors[0].distance < 2e-5


def test_acceleration_never_matches():
    observables = {"acceleration": {"t": {"values": [0.1, 5, 20]}}}
    result = design(shipped("projectile"), lab=PAPERS_OPTIMUM, observables=observables)
    assert [sensor.distance for sensor in result.sensors] == pytest.approx([0.193] * 3, abs=1e-3)


def test_best_distance_on_the_far_end_of_the_ridge():
    study = shipped("projectile", observables={})
    assert design(study, lab={**study.lab, "l": 0.05}).validation.distance == pytest.approx(
        0.135030, abs=1e-6
    )


@pytest.mark.parametrize(
    ("scenario", "t", "altitude"),
    [
        (PREDICTION, 10.15, 416.5868),
        (TENTATIVE, 2.0301, 21.29756),
        (PAPERS_OPTIMUM, 10.25, 214.0547),
    ],
)
def test_fine_model(scenario, t, altitude):
    assert case.fine_altitude(t, **scenario) == pytest.approx(altitude, rel=1e-6)
    readings = case.manufactured_readings(t, **scenario, repeats=4000)
    assert readings.std() / altitude == pytest.approx(0.05, rel=0.05)
