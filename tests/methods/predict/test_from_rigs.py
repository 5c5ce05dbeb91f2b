"""Carrying a flaw from rigs to a part, and saying what they cannot show."""

import numpy as np
import pytest
import springs
from coupons import TRUTH, bar, beam, coupon, gauge, model, normal, readings, strain, stretch
from noise_cases import even_noise
from springs import holds, predict, warned, width

import fevaldesign as fd

#: No flaws and no discrepancy, so that only parameters and instruments are in doubt.
SOUND = fd.ErrorPrior(
    suspect_chance=0, flaw_chance=0, discrepancy_chance=0, beside_suspect_chance=0, nugget_chance=0
)


def untested(result):
    return [each.term for each in result.untested]


@pytest.fixture(scope="module")
def both():
    return predict(bar(), readings())


def test_the_flaw_is_carried_and_each_rigs_reach_is_told(both):
    assert both.qoi.median == pytest.approx(TRUTH, rel=0.01) and width(both) < 0.03 * TRUTH
    assert both.verdict == "inadequate" and both.culprits[0].term == "modulus"
    reach = both.beyond.suspects["modulus"]
    assert reach.rigs["coupon"] == pytest.approx((0.1, 0.8))
    assert reach.rigs["beam"] == pytest.approx((0.32, 2)) and reach.share == 0
    assert untested(both) == ["output"] and warned(both, "joint or a boundary condition")
    assert {each.rig for each in both.experiments} == {"coupon", "beam"}


def test_a_coupon_that_stops_short_widens_the_interval_and_says_why(both):
    short = predict(bar(rigs={"coupon": coupon()}), readings()["coupon"])
    assert width(short) > 4 * width(both) and short.beyond.suspects["modulus"].share == 1
    assert warned(short, "it feels 1.03 to 1.88, and the coupon 0.1 to 0.8")


def test_a_suspect_of_the_parts_own_keeps_its_doubt(both):
    def jointed(pull, E, modulus, joint):
        return stretch(pull, E, modulus) + 0.2 * pull / joint(pull)

    study = bar(model=model(jointed, suspects=["modulus", "joint"]), qoi="jointed")
    result = predict(study, readings())
    assert untested(result) == ["joint", "output"] and warned(result, "suspect(s) 'joint'")
    assert result.verdict != "adequate" and width(result) > 10 * width(both)
    assert holds(result, TRUTH + 0.4 * 1.5)


def test_a_rig_that_shares_no_suspect_cannot_vouch_for_the_part():
    part = fd.FunctionModel({"stretch": lambda pull, E: stretch(pull, E)})
    rig = coupon(model=fd.FunctionModel({"strain": lambda stress, E: stress / E}))
    stress = np.linspace(0.1, 0.8, 12)
    result = predict(bar(model=part, rigs={"a": rig}), {"stress": stress, "value": stress})
    assert not result.flaw_seen and result.verdict == "inadequate" and width(result) > 0.5
    assert warned(result, "The verdict 'inadequate' rests on the prior")
    assert warned(
        result, "No rig shares a suspect with it either, so the interval rests on the prior alone"
    )


def test_a_rigs_own_flaw_is_not_carried_to_the_part(both):
    def gripped(stress, E, modulus, grip):
        return strain(stress, E, modulus) + 0.3 * stress / grip(stress)

    rig = coupon(model=model(gripped, suspects=["modulus", "grip"]))
    rig["observables"] = {"gripped": {"noise_sd": "0.5%"}}
    data = readings()
    data["coupon"]["value"] += 0.3 * data["coupon"]["stress"] * (1 + data["coupon"]["stress"])
    result = predict(bar(rigs={"coupon": rig, "beam": beam()}), data)
    assert result.qoi.median == pytest.approx(TRUTH, rel=0.01) and "grip" not in untested(result)


def test_two_rigs_give_the_posterior_of_the_closed_form():
    """Both read 1 / E. The coupon has a bias, and the beam's control of the same name an error."""

    def bent(stress, E, modulus):
        return gauge(stress, 0.5, E, modulus)

    rigs = {
        "coupon": coupon(observables={"strain": {"noise_sd": "1%", "bias_sd": "0.6%"}}),
        "beam": coupon(
            model=model(bent),
            observables={"bent": {"noise_sd": "1%"}},
            tolerances={"stress": {"relative": 0.01}},
        ),
    }
    study = bar(rigs=rigs, model_error={"tolerance": "3%", "particles": 4096})
    scatter = np.array([-1.3, -0.4, 0.4, 1.3]) / 100
    data = {
        "coupon": {"stress": 0.5, "value": 0.5 * (1.01 + scatter)},
        "beam": {"stress": 0.5, "value": 0.25 * (0.995 + scatter)},
    }
    result = predict(study, data, prior=SOUND)
    precisions = 1 / np.array([0.02**2, 0.005**2 + 0.006**2, 0.005**2 + 0.01**2])
    nominal = stretch(np.array([2.0]), np.ones(1)).item()
    logs = np.log(result.qoi.values / nominal)
    assert logs.std() == pytest.approx(precisions.sum() ** -0.5, rel=0.04)
    assert logs.mean() == pytest.approx(precisions @ [0, 0.01, -0.005] / precisions.sum(), abs=3e-4)


def without_rigs(entry):
    if isinstance(entry, dict):
        skipped = ("rig", "rigs", "provenance", "warnings")
        return {key: without_rigs(value) for key, value in entry.items() if key not in skipped}
    return list(map(without_rigs, entry)) if isinstance(entry, list) else entry


def test_one_rig_on_the_predictions_model_is_the_plain_study():
    keys = {"tolerances": {"load": 0.02}, "constraints": ["load < 5.5"]}
    plain = springs.spring(**keys, validation={"tolerance": "5%"}, scaling="prediction")
    rig = {"model": plain.model, "lab": plain.lab, "observables": plain.observables, **keys}
    moved = plain.replace(lab={}, observables={}, tolerances={}, constraints=[], rigs={"a": rig})
    data = springs.readings()
    for method, arguments in [
        *[(each, [data]) for each in (fd.predict, fd.calibrate, fd.validate, fd.rank)],
        *[(each, []) for each in (fd.design_prediction, fd.design, fd.design_calibration)],
    ]:
        one, other = (method(each, *arguments, progress=False) for each in (plain, moved))
        assert without_rigs(one.to_dict()) == without_rigs(other.to_dict()), method
        assert len(one.warnings) == len(other.warnings)


def test_a_scale_model_may_read_what_is_predicted():
    small = fd.FunctionModel(
        {"stretch": lambda pull, E, modulus: 0.1 * stretch(4 * pull, E, modulus)},
        suspects=["modulus"],
    )
    rig = {"model": small, "lab": {"pull": [0.05, 0.5]}, "observables": {"stretch": {}}}
    pull = np.linspace(0.05, 0.5, 10)
    values = 0.1 * stretch(4 * pull, np.full(10, 1.01), lambda s: 1 / (1 + 0.04 * s**2))
    values *= 1 + 0.002 * even_noise(10)
    result = predict(bar(rigs={"small": rig}), {"pull": pull, "value": values})
    assert result.qoi.median == pytest.approx(TRUTH, rel=0.01)
    assert result.beyond.controls["pull"].data is None  # the rig's pull is not the part's


@pytest.mark.parametrize("shared", [{}, {"T": 1.0}])
def test_a_control_that_an_output_does_not_take_has_no_effect(shared):
    """The QoI takes S, and the observable P. They may both take T."""
    functions = {"peak": lambda S, E, T=1: S * T / E, "read": lambda P, E, T=1: P * T / E}
    P = np.repeat([1.0, 2, 3, 4], 3)
    data = {"P": P, **shared, "value": P * (1 + 0.005 * P**2) * np.tile([0.996, 1, 1.004], 4)}

    def answer(dummy, columns):
        study = bar(
            model=fd.FunctionModel(functions),
            qoi="peak",
            prediction={"S": 2, "P": dummy, **shared},
            lab={"S": 1, "P": [1, 4], **shared},
            observables={"read": {"noise_sd": "0.5%"}},
            rigs={},
            model_error={"tolerance": "50%", "confidence": 0.6, "particles": 256},
        )
        result = predict(study, data | columns)
        return result.qoi.interval, [each.scenario for each in result.next]

    assert answer(1000, {}) == answer(0.2, {"S": np.arange(12)})


def test_specimens_on_two_rigs_give_the_scatter():
    rng, count = np.random.default_rng(3), 30
    E = rng.normal(1, 0.05, (2, count))
    labels, stress = np.arange(count).repeat(2), np.tile([0.3, 0.6], count)
    noise = rng.normal(1, 0.005, (2, 2 * count))
    data = {
        "coupon": {"specimen": labels, "stress": stress, "value": stress / E[0, labels] * noise[0]},
        "beam": {
            "specimen": labels,
            "moment": stress,
            "x": 1,
            "value": stress / E[1, labels] * noise[1],
        },
    }
    result = predict(bar(parameters={"E": normal(1, 0.02, scatter="infer")}), data)
    assert result.scatter["E"].sd == pytest.approx(E.std(ddof=1), rel=0.05)
    labels = [
        {s for each in result.next if each.rig == rig for s in each.specimens} for rig in data
    ]
    assert labels[0].isdisjoint(labels[1])
