"""Designs that choose the rig, and spend a budget on whole runs."""

from collections import Counter

import numpy as np
import pytest
from coupons import bar, beam, coupon, model, normal
from springs import design, warned

import fevaldesign as fd

SOUND = fd.ErrorPrior(
    suspect_chance=0, flaw_chance=0, discrepancy_chance=0, beside_suspect_chance=0, nugget_chance=0
)


def priced(of_beam, budget=2000, **keys):
    rigs = {"coupon": coupon(cost=100), "beam": beam(cost=of_beam)}
    return bar(**{"rigs": rigs, "model_error": {"tolerance": "3%", "budget": budget}} | keys)


def test_a_plan_keeps_its_budget_and_shows_what_more_would_buy():
    plan = design(priced(450))
    assert 1900 < plan.cost == sum(run.cost for run in plan.runs) <= 2000
    dear = [run for run in plan.runs if run.rig == "beam"]
    assert max(run.scenario["moment"] for run in dear) == 2  # only that reaches the bar's stresses
    assert all([each.at["x"] for each in run.readings] == [0.4, 0.7, 1] for run in dear)
    assert all(run.cost == 450 * run.count for run in dear)
    assert [round(each.cost, -3) for each in plan.spending[-2:]] == [3000, 4000]
    assert plan.spending[-1].forecast.width < plan.forecast.width < plan.forecasts[0].width / 10
    assert len(plan.forecasts) == 1 + len(plan.experiments) + len(plan.further)
    rows = Counter(each.rig for each in plan.planned_experiments())
    runs = plan.spending[len(plan.runs) - 1].runs
    assert rows == {
        "beam": 3 * runs["beam"],
        **({"coupon": runs["coupon"]} if len(runs) > 1 else {}),
    }


def test_a_rig_beyond_the_budget_is_left_out():
    assert {run.rig for run in design(priced(2500, budget=1000)).runs} == {"coupon"}


def test_without_a_budget_the_rig_is_chosen_and_costs_are_said_to_be_unused():
    plan = design(priced(450, budget=None))
    assert plan.experiments[0].rig == "beam" and not plan.runs and plan.cost is None
    assert warned(plan, "does not use the cost of a run")


@pytest.mark.parametrize("scatter", [0, 0.03])
def test_the_forecast_of_a_time_history_is_that_of_the_closed_form(scatter):
    """Each of 5 runs reads 1 / E twenty times, on one new specimen."""

    def creep(stress, t, E, modulus):
        return stress * t / (E * modulus(stress))

    reads = {"creep": {"t": {"lower": 1, "upper": 2, "points": 20}, "noise_sd": "8%"}}
    study = priced(
        0.1,
        budget=500,
        rigs={"a": coupon(model=model(creep), observables=reads, cost=100)},
        parameters={"E": normal(1, 0.02, **({"scatter": scatter} if scatter else {}))},
    )
    plan = design(study, prior=SOUND)
    sd = (0.02**-2 + 5 / (scatter**2 + 0.08**2 / 20)) ** -0.5
    assert plan.forecast.width == pytest.approx(2 * 1.645 * sd * plan.qoi["model"], rel=0.05)
    assert len(plan.planned_experiments()) == 100 and plan.specimens == (5 if scatter else None)


def test_a_range_of_places_is_a_choice_and_the_lab_has_only_so_many_sensors():
    rig = beam(observables={"gauge": {"x": [0.1, 1], "noise_sd": 0.01}}, cost=500)
    plan = design(priced(1, budget=1000, rigs={"beam": rig}, sensors={"count": 2}))
    assert {len(run.readings) for run in plan.runs} == {2}
    assert 1 in [each.at["x"] for each in plan.experiments]


def two_parameters(costs, budget):
    """Return a study in which each of two rigs reads one parameter, and a third reads both."""
    functions = {"first": lambda u, a: u * a, "second": lambda u, b: u * b}
    functions["both"] = lambda u, side, a, b: u * (a + side * b)
    rigs = {
        name: {
            "model": fd.FunctionModel({name: function}),
            "lab": {"u": [0, 1]},
            "observables": {name: {"side": {"values": [-1, 1]}} if name == "both" else {}},
            "cost": cost,
        }
        for (name, function), cost in zip(functions.items(), costs, strict=True)
    }
    return fd.Study(
        model=fd.FunctionModel({"q": lambda a, b: a * b}),
        qoi="q",
        parameters={"a": normal(1, 1), "b": normal(1, 1)},
        rigs=rigs,
        calibration={"noise_sd": 0.1},
        model_error={"budget": budget},
    )


@pytest.mark.parametrize(
    ("costs", "runs", "information"),
    [
        ((1, 4, 100), {"first": 20, "second": 5}, [20, 5]),  # D-optimal: the same sum on each
        ((1, 4, 2), {"both": 20}, [40, 40]),
    ],
)
def test_a_calibrations_budget_is_spent_as_the_closed_form_says(costs, runs, information):
    plan = fd.design_calibration(two_parameters(costs, 40), progress=False)
    assert plan.spending[0].runs == runs and plan.cost == 40
    assert {run.scenario["u"] for run in plan.runs} == {1}
    errors = np.array(list(plan.standard_error.values()))
    assert errors == pytest.approx(0.1 / np.sqrt(information))
    doubled = list(plan.spending[-1].standard_error.values())
    assert doubled == pytest.approx(errors / np.sqrt(2), rel=0.03)


def test_a_calibration_without_a_budget_chooses_the_rig_of_each_reading():
    plan = fd.design_calibration(two_parameters([None] * 3, None), progress=False)
    found = [(each.rig, each.scenario["u"], each.at["side"]) for each in plan.experiments]
    assert found == [("both", 1, -1), ("both", 1, 1)]
