"""A sensor's bias, errors of the settings, and the error budget."""

import numpy as np
import pytest
from specimens import bars, drawn, normal, predict, read, stretch

import fevaldesign as fd


def alike(noise=0.01, bias=None, **keys):
    usual = {
        "parameters": {"compliance": normal(2, 0.1)},
        "observables": {"stretch": {"noise_sd": noise, "bias_sd": bias}},
        "model_error": {"tolerance": "5%"},
    }
    return bars(**usual | keys)


def sd_of(result):
    return np.ptp(result.qoi.interval) / 3.29


def repeated(loads, count=8, truth=stretch):
    load = np.repeat(np.array(loads, float), count)
    return {"load": load, "value": truth(load, 2) + np.resize([-0.01, 0.01], len(load))}


@pytest.mark.parametrize(
    "keys",
    [
        {"bias": 0.2},
        {"bias": "2%"},
        {"tolerances": {"load": 0.1}},
        {"tolerances": {"load": {"relative": 0.02}}},
    ],
)
def test_repeats_do_not_average_a_systematic_error_away(keys):
    expected = (1 + 0.4**-2) ** -0.5
    assert sd_of(predict(alike(**keys), repeated([5], 200))) == pytest.approx(expected, rel=0.05)


def test_a_constant_bias_is_told_from_the_slope():
    data = repeated([0.1, 2, 5], truth=lambda load, compliance: load * compliance - 0.5)
    result = predict(alike(bias=0.5), data)
    assert result.qoi.interval == pytest.approx((20, 20), abs=0.05) and not result.flaw_seen
    assert predict(alike(), data).flaw_seen


def test_the_data_show_whether_a_settings_error_is_shared():
    study, loads = alike(tolerances={"load": {"relative": 0.02}}), [2, 3, 4, 5, 6]
    errors = np.repeat([0.02, -0.03, 0.0, 0.025, -0.015], 8)
    shared = predict(study, repeated(loads))
    own = predict(study, repeated(loads, truth=lambda load, c: load * (1 + errors) * c))
    assert sd_of(shared) == pytest.approx((1 + 0.4**-2) ** -0.5, rel=0.05)
    assert sd_of(own) == pytest.approx((1 + 5 * 0.4**-2) ** -0.5, rel=0.05)
    assert not own.flaw_seen


def test_a_setting_error_whose_mean_is_not_zero():
    error = {"distribution": "uniform", "lower": 0.19, "upper": 0.21}
    data = repeated([5], truth=lambda load, compliance: (load + 0.2) * compliance)
    assert predict(alike(tolerances={"load": error}), data).qoi.median == pytest.approx(
        20, abs=0.03
    )


def test_the_error_of_a_sensors_place():
    model = fd.FunctionModel(
        {"stretch": stretch, "gauge": lambda load, compliance, x: x * load * compliance}
    )
    study = alike(model=model, observables={"gauge": {"noise_sd": 0.001}}, tolerances={"x": 0.01})
    result = predict(study, {"load": [5], "x": [0.5], "value": [5]})
    assert sd_of(result) == pytest.approx((1 + 0.4**-2) ** -0.5, rel=0.05)


def test_each_share_of_a_linear_models_budget():
    """The estimate is ``gain`` times the mean reading, and ``1 - gain`` times the prior's mean."""
    study = alike(
        noise=0.3,
        bias=0.15,
        parameters={"compliance": normal(2, 0.06, scatter=0.05)},
        tolerances={"load": 0.05},
    )
    compliances = drawn(4, sd=0.01)
    result = predict(study, read(compliances - compliances.mean() + 2, (5, 5)))
    of_reading = {
        "specimens": 0.05**2 / 4,
        "bias": 0.03**2,
        "settings": 0.02**2,
        "noise": 0.06**2 / 8,
    }
    gain = 0.06**2 / (0.06**2 + sum(of_reading.values()))
    parts = {name: gain**2 * each for name, each in of_reading.items()}
    parts |= {"parameters": (1 - gain) ** 2 * 0.06**2, "flaws": 0, "mesh": 0}
    total = sum(parts.values())
    assert result.sources == pytest.approx(
        {name: part / total for name, part in parts.items()}, abs=0.005
    )
    assert sd_of(result) == pytest.approx(10 * total**0.5, rel=0.04)


@pytest.mark.parametrize(
    ("study", "data", "action"),
    [
        (alike(bias="3%"), repeated([2, 4, 6]), "bias"),
        (alike(tolerances={"load": {"relative": 0.03}}), repeated([2, 4, 6]), "settings"),
        (bars(), read(drawn(5), (2, 4, 6)), "specimens"),
        (alike(noise=0.5, lab={"load": [1, 6]}), repeated([1], 2), "experiment"),
    ],
)
def test_what_would_narrow_the_interval_most(study, data, action):
    assert predict(study, data).remedies[0].action == action


def test_a_flaw_far_beyond_the_lab_rules_the_budget():
    data = repeated([1, 2, 3], truth=lambda load, c: load * c * (1 + 0.004 * load**2))
    sources = predict(alike(), data, prior=None).sources
    assert sources["flaws"] > 0.7 and sum(sources.values()) == pytest.approx(1)
