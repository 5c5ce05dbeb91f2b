"""`design-prediction` weighs new specimens against repeats."""

import csv

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from specimens import EXACT, bars, drawn, normal, predict, stretch

import fevaldesign as fd
from fevaldesign.model_error.specimens import allocation

LAB = {"load": [1, 6]}


def design(study, prior=EXACT):
    return fd.design_prediction(study, prior=prior, progress=False)


@given(repeats=st.lists(st.integers(1, 9), min_size=1, max_size=5), specimens=st.integers(1, 20))
def test_the_labels_are_the_assignment(repeats, specimens):
    labels = allocation.labels_of(repeats, specimens)
    counts = [[own.count(f"S{n + 1}") for n in range(specimens)] for own in labels]
    assert allocation.assignment(repeats, specimens).tolist() == counts


def test_specimens_are_asked_for_only_where_they_pay():
    options = {"tolerance": "5%"}
    wide = design(bars(scatter="8%", noise="0.5%", lab=LAB, model_error=options))
    narrow = design(bars(scatter="0.1%", noise="5%", lab=LAB, model_error=options))
    capped = design(bars(scatter="8%", lab=LAB, model_error=options | {"specimens": 7}))
    assert (wide.specimens, narrow.specimens, capped.specimens) == (30, 1, 7)
    assert wide.forecast.width == pytest.approx(3.29 * 1.6 / 30**0.5, rel=0.15)


def test_a_limit_asks_for_more_specimens_than_a_tolerance():
    prior = {"distribution": "lognormal", "mean": 0.1, "sd": 0.05}
    keys = {
        "parameters": {"compliance": normal(2, 0.001, scatter=prior)},
        "lab": LAB,
        "noise": "1%",
    }
    assert design(bars(**keys, model_error={"tolerance": "5%"})).specimens == 1
    assert design(bars(**keys)).specimens == 30


def test_the_forecast_chance_of_a_verdict_on_the_limit():
    """With a known scatter, the verdict is a z-test of the mean."""
    limit = {"below": 20 + 2.326 * 1.0, "share": 0.99}
    study = bars(
        noise=0.001, lab=LAB, parameters={"compliance": normal(2, 0.03, scatter=0.1)}, limit=limit
    )
    found = design(study)
    after = (0.03**-2 + found.specimens / 0.1**2) ** -0.5
    expected = 2 * stats.norm.sf(1.282 * after / (0.03**2 - after**2) ** 0.5)
    assert found.forecast.chance_to_decide == pytest.approx(expected, abs=0.1)


def test_the_design_avoids_a_biased_sensor_and_a_setting_that_is_badly_set():
    model = fd.FunctionModel(dict.fromkeys(["stretch", "biased", "true"], stretch))
    sensors = {"biased": {"noise_sd": "0.5%", "bias_sd": "5%"}, "true": {"noise_sd": "2%"}}
    keys = {
        "parameters": {"compliance": normal(2, 0.2)},
        "lab": LAB,
        "model_error": {"experiments": 1},
    }
    assert (
        design(bars(model=model, observables=sensors, **keys)).experiments[0].observable == "true"
    )
    dial = design(bars(noise="0.1%", tolerances={"load": 0.2}, **keys))
    assert dial.experiments[0].scenario == {"load": 6}
    assert dial.forecast.width == pytest.approx(
        3.29 * (2**-2 + (20 * 0.2 / 6) ** -2) ** -0.5, rel=0.15
    )


def test_the_sheet_names_the_specimens_and_is_read_back(tmp_path):
    study = bars(lab=LAB, model_error={"limit": {"below": 23, "share": 0.99}, "specimens": 5})
    fd.save(design(study), tmp_path)
    rows = list(csv.DictReader((tmp_path / "data_sheet.csv").read_text().splitlines()))
    compliances = dict(zip([f"S{n}" for n in range(1, 6)], drawn(5), strict=True))
    with (tmp_path / "data_sheet.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(
            row | {"value": float(row["load"]) * compliances[row["specimen"]]} for row in rows
        )
    result = predict(study, tmp_path / "data_sheet.csv")
    assert {each.specimen for each in result.experiments} == set(compliances)
    assert result.limit.verdict == "undecided"
    new = {label for each in result.planned_experiments() for label in each.specimens}
    assert new and not new & set(compliances)


def test_one_specimen_cannot_show_a_scatter():
    with pytest.raises(fd.InputError, match=r"model_error\.specimens: .* state the scatter"):
        design(bars(lab=LAB, model_error={"specimens": 1}))
