"""The experiments that `design_prediction` chooses, and what it expects of them."""

import numpy as np
import pytest
from springs import design, predict, readings, spring, warned, width

import fevaldesign as fd


def loads(result):
    return [each.scenario["load"] for each in result.experiments]


def rod(**observable):
    """A rod that cools along its length, with a sensor anywhere on it."""

    def temperature(heat, length, cooling, x):
        return heat * np.exp(-cooling * length * x)

    functions = {"tip": lambda heat, length, cooling: temperature(heat, length, cooling, 1)}
    return fd.Study(
        model=fd.FunctionModel(functions | {"temperature": temperature}),
        qoi="tip",
        prediction={"heat": 100, "length": 2},
        parameters={"cooling": {"distribution": "normal", "mean": 1, "sd": 0.02}},
        lab={"heat": [10, 60], "length": {"values": [1, 3, 4]}},
        observables={"temperature": {"x": [0, 1], "noise_sd": "1%"} | observable},
        model_error={"tolerance": "5%"},
    )


@pytest.fixture(scope="module")
def ladder():
    return design(spring())


def test_it_finds_a_ladder_towards_the_prediction(ladder):
    assert loads(ladder)[0] == 6
    assert min(loads(ladder)) < 3
    assert len(set(loads(ladder))) == 5
    assert sum(each.repeats for each in ladder.experiments) == 30


def test_each_experiment_gains_and_the_later_ones_gain_less(ladder):
    widths = np.log([each.width for each in ladder.forecasts])
    assert len(widths) == 1 + len(ladder.experiments) + len(ladder.further)
    assert np.diff(widths).max() < 0.1
    assert widths[0] - widths[2] > 3 * (widths[5] - widths[-1]) > 0


def test_it_beats_the_same_readings_at_the_gentle_end(ladder):
    designed = predict(spring(), readings(loads(ladder)))
    assert width(designed) < 0.7 * width(predict(spring(), readings([1, 1.5, 2, 2.5, 3])))
    narrow, wide = ladder.forecast.width_range
    assert narrow < width(designed) < wide


def test_a_seed_gives_one_design(ladder):
    assert design(spring()).to_dict() == ladder.to_dict()


def test_lists_constraints_and_detection_limits_are_kept():
    study = rod(detection_limit=5, x={"values": [0.2, 0.5, 1]})
    found = design(study.replace(constraints=["heat * length <= 150"]))
    for each in found.experiments + found.further:
        heat, length, x = each.scenario["heat"], each.scenario["length"], each.at["x"]
        assert length in (1, 3, 4) and x in (0.2, 0.5, 1)
        assert 10 <= heat <= 60 and heat * length <= 150
        assert heat * np.exp(-length * x) >= 5


def test_the_better_instrument_is_chosen():
    functions = {name: lambda load, stiffness: load / stiffness for name in ("qoi", "fine", "poor")}
    instruments = {"poor": {"noise_sd": "20%"}, "fine": {"noise_sd": "0.5%"}}
    found = design(spring(model=fd.FunctionModel(functions), qoi="qoi", observables=instruments))
    # The poor one may come last, as a second opinion on the fine one's own discrepancy.
    assert [each.observable for each in found.experiments[:3]] == ["fine"] * 3
    assert sum(each.observable == "poor" for each in found.experiments) <= 1


def test_a_lab_with_one_setting_gets_all_the_repeats():
    found = design(spring(lab={"load": 4}, model_error={"experiments": 3, "repeats": 2}))
    assert [(each.scenario, each.repeats) for each in found.experiments] == [({"load": 4}, 6)]
    assert found.forecast.chance_to_decide is None


def test_a_lab_that_can_stage_the_prediction_does_so():
    assert loads(design(spring(lab={"load": [1, 20]}, model_error={"experiments": 1}))) == [10]


def test_a_hopeless_lab_and_an_unstated_noise_are_warned_of():
    assert warned(design(spring(observables={"stretch": {"noise_sd": 50}})), "chance to decide")
    assert warned(design(spring(observables={"stretch": {}})), "No noise is stated")


def test_the_part_of_the_lab_where_the_model_fails_is_left_out():
    def fragile(load, stiffness):
        return np.where((load > 5) & (load < 9), np.nan, load / stiffness)

    found = design(spring(model=fd.FunctionModel({"stretch": fragile})))
    assert 4.5 < max(loads(found)) <= 5
    assert warned(found, "fails in part of the lab")


def test_a_lab_with_nothing_to_read_is_refused():
    with pytest.raises(fd.InputError, match="Lower detection_limit"):
        design(rod(detection_limit=1000))
