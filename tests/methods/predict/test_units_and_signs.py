"""The answer does not depend on units, and values may be zero or negative."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from springs import design, holds, predict, readings, real_stretch, spring, stretch, width

import fevaldesign as fd

UNITS = st.integers(-9, 9).map(lambda power: 10.0**power)
OPTIONS = {"tolerance": "15%", "particles": 256}


def in_units(of_load, of_stiffness, of_state, of_output):
    def output(load, stiffness, material):
        def in_state_unit(stress):
            return material(stress * of_state)

        return of_output * stretch(load / of_load, stiffness / of_stiffness, in_state_unit)

    mean = 2 * of_stiffness
    return spring(
        model=fd.FunctionModel({"stretch": output}, suspects=["material"]),
        prediction={"load": 10 * of_load},
        lab={"load": sorted([of_load, 6 * of_load])},
        parameters={"stiffness": {"distribution": "normal", "mean": mean, "sd": 0.005 * mean}},
        observables={"stretch": {"noise_sd": 0.005 * abs(of_output)}},
        model_error=OPTIONS,
    )


@pytest.fixture(scope="module")
def plain():
    study = in_units(1, 1, 1, 1)
    return predict(study, readings()), design(study)


@settings(max_examples=4)
@given(UNITS, UNITS, UNITS, UNITS, st.sampled_from([1, -1]))
def test_units_change_nothing(plain, of_load, of_stiffness, of_state, of_output, sign):
    study, data = in_units(of_load, of_stiffness, of_state, sign * of_output), readings()
    data = {"load": data["load"] * of_load, "value": data["value"] * sign * of_output}
    result, (expected, planned) = predict(study, data), plain
    interval = np.sort(np.array(result.qoi.interval) / (sign * of_output))
    assert interval == pytest.approx(expected.qoi.interval, rel=1e-4)
    assert result.probability == pytest.approx(expected.probability, abs=2e-3)
    loads = [each.scenario["load"] / of_load for each in design(study).experiments]
    assert loads == pytest.approx([each.scenario["load"] for each in planned.experiments])


def heated(origin):
    """Return the answer, less the origin, for a temperature on a scale that starts there."""

    def temperature(load, stiffness, material):
        return origin + 20 * stretch(load, stiffness, lambda s: material(origin + 20 * s))

    study = spring(
        model=fd.FunctionModel({"stretch": temperature}, suspects=["material"]),
        observables={"stretch": {"noise_sd": 0.1}},
        model_error={"tolerance": 2.5},
    )
    data = readings(noise=0.003)
    result = predict(study, data | {"value": origin + 20 * data["value"]})
    return np.array([result.qoi.median, *result.qoi.interval]) - origin, result.verdict


@pytest.mark.parametrize("origin", [273.15, 20, -10, -50, -80])
def test_the_origin_of_a_temperature_hardly_matters(origin):
    """At -10 a reading of the model is zero, and at -50 its prediction is."""
    (expected, verdict), (found, its_verdict) = heated(0), heated(origin)
    assert its_verdict == verdict == "inadequate"
    assert found[1] < 20 * real_stretch(10) < found[2]
    assert found == pytest.approx(expected, abs=0.35 * (expected[2] - expected[1]))


@pytest.mark.parametrize("shift", [-1, -3.5, -10, -30, 300])
def test_a_control_may_pass_through_zero(shift):
    model = fd.FunctionModel({"stretch": lambda load, stiffness: stretch(load - shift, stiffness)})
    lab = {"load": [1 + shift, 6 + shift]}
    study, data = spring(model=model, prediction={"load": 10 + shift}, lab=lab), readings()
    result = predict(study, data | {"load": data["load"] + shift})
    assert holds(result, real_stretch(10))
    assert result.verdict == "inadequate"
    assert max(each.scenario["load"] for each in design(study).experiments) == 6 + shift


@pytest.mark.parametrize("suspect", [True, False])
def test_loads_of_both_signs_and_none(suspect):
    study = spring(
        suspect,
        prediction={"load": -10},
        lab={"load": [-6, 6]},
        observables={"stretch": {"noise_sd": 0.004}},
    )
    result = predict(study, readings([-6, -5, -3, 0, 3, 6], noise=0.002))
    assert holds(result, real_stretch(-10))
    assert result.verdict == "inadequate"


def test_a_reading_of_zero_with_a_proportional_noise():
    result = predict(spring(), readings([0, 2, 4, 5, 6]))
    assert holds(result, real_stretch(10)) and width(result) < 1


def test_a_parameter_whose_mean_is_zero():
    model = fd.FunctionModel({"stretch": lambda load, slack: load / 4 + slack})
    study = spring(
        model=model, parameters={"slack": {"distribution": "normal", "mean": 0, "sd": 1}}
    )
    result = predict(study, readings(truth=lambda load: load / 4 + 0.7))
    assert holds(result, 3.2) and width(result) < 0.6


def test_a_model_with_no_parameters():
    study = spring(model=fd.FunctionModel({"stretch": lambda load: load / 4}), parameters={})
    result = predict(study, readings())
    assert holds(result, real_stretch(10))
    assert [each.term for each in result.culprits] == ["output"]
    assert design(study).forecast.width < design(study).forecasts[0].width
