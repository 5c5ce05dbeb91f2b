"""The keys of limits, specimens and biases, and the commands that do not use them."""

import numpy as np
import pytest
from scipy import stats
from specimens import bars, drawn, normal, read, warned

import fevaldesign as fd
from fevaldesign.study.study import keys_digest


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"scatter": "guess"}, r'parameters\.compliance: scatter: .* "infer"'),
        ({"scatter": -1}, "scatter: -1 is not positive"),
        ({"scatter": normal(0.1, 0.1)}, "reaches zero"),
        ({"parameters": {"compliance": normal(0, 1, scatter="5%")}}, "the mean is zero"),
        ({"parameters": {"compliance": normal(2, 1, scater=1)}}, "Did you mean 'scatter'"),
        ({"parameters": {"compliance": normal(2, 1, source=3)}}, "source: 3 is not text"),
        ({"limit": {"below": 25}}, r"model_error\.limit: .* share = 0\.99"),
        ({"limit": {"share": 0.9}}, "Give below, above or both"),
        ({"limit": {"below": 25, "share": 99}}, r"limit\.share: 99 is no share"),
        ({"limit": {"below": 1, "above": 2, "share": 0.9}}, "Swap them"),
        ({"observables": {"stretch": {"bias_sd": "much"}}}, r"observables\.stretch\.bias_sd"),
        ({"tolerances": {"load": normal(0, 1, scatter=1)}}, "only a parameter has a scatter"),
    ],
)
def test_a_bad_key_is_refused_with_its_cure(keys, words):
    with pytest.raises(fd.InputError, match=words):
        bars(**keys)


@pytest.mark.parametrize("value", [2.0, stats.norm(2, 0.1), np.array([1.9, 2.0, 2.1])])
def test_a_scatter_travels_with_its_parameter(value):
    study = bars(parameters={"compliance": {"value": value, "scatter": 0.1}})
    assert study.replace(seed=1).scatter["compliance"].size == 0.1
    assert study.replace(parameters={"compliance": value}).scatter == {}
    other = study.replace(parameters={"compliance": {"value": value, "scatter": 0.2}})
    assert keys_digest(other) != keys_digest(study)


@pytest.mark.parametrize("entry", [0.5, [0, 1], {"values": [1, 2]}])
def test_a_sensor_parameter_called_bias_sd_keeps_its_meaning(entry):
    model = fd.FunctionModel(
        {"stretch": lambda load: load, "gauge": lambda load, bias_sd: load + bias_sd}
    )
    study = fd.Study(model=model, prediction={"load": 1}, observables={"gauge": {"bias_sd": entry}})
    for each in study, study.replace(seed=1):
        assert each.observables["gauge"].names == ("bias_sd",)
        assert each.observables["gauge"].bias_sd is None


@pytest.mark.parametrize(
    ("method", "unused"),
    [
        (fd.influence, ["scatter"]),
        (fd.design, ["scatter"]),
        (fd.rank, ["scatter", "[tolerances]"]),
        (fd.validate, ["scatter", "bias_sd", "[tolerances]"]),
        (fd.calibrate, ["bias_sd", "[tolerances]"]),
        (fd.design_calibration, ["scatter", "bias_sd", "[tolerances]"]),
        (fd.predict, []),
    ],
)
def test_each_command_says_what_it_does_not_use(method, unused):
    study = bars(
        lab={"load": {"values": [2, 5]}},
        observables={"stretch": {"noise_sd": 0.01, "bias_sd": "1%"}},
        tolerances={"load": 0.01},
        validation={"tolerance": "10%"},
    )
    takes_data = method in (fd.rank, fd.validate, fd.calibrate, fd.predict)
    result = method(study, *[read(drawn(5))] * takes_data, progress=False)
    said = [
        p
        for p in ["scatter", "bias_sd", "[tolerances]"]
        if warned(result, f"not use the {p}") or warned(result, f"not use {p}")
    ]
    assert said == unused
