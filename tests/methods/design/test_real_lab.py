"""Scaling, tolerances, instruments, sensor sets, campaigns and what to buy."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from studies import decay, design, influence, shipped, with_slope

import fevaldesign as fd
from fevaldesign.methods.design import sensor_sets
from fevaldesign.methods.design.campaign import best_rows


def in_units(a, b, k, t, scaling):
    """One study, with each input and the sensor's time multiplied by a factor."""

    def level(x, y, rate, time):
        return np.sqrt(x / a) * (1 - np.exp(-rate / k * time / t * (y / b) ** 2)) + x * y / (a * b)

    return fd.Study(
        model=fd.FunctionModel(
            {"q": lambda x, y, rate: level(x, y, rate, 2 * t) + x / a, "level": level}
        ),
        qoi="q",
        scaling=scaling,
        parameters={"rate": stats.norm(0.3 * k, 0.02 * k)},
        prediction={"x": 0.5 * a, "y": 1.2 * b},
        lab={"x": [1 * a, 3 * a], "y": [0.3 * b, 2 * b]},
        observables={"level": {"time": [0.1 * t, 6 * t]}},
    )


def settings_of(result, a=1, b=1, t=1):
    at, sensor = result.validation, result.sensors[0]
    return [at.scenario["x"] / a, at.scenario["y"] / b, sensor.at["time"] / t, at.distance]


@pytest.mark.parametrize("scaling", ["prediction", "log"])
@settings(max_examples=4)
@given(factors=st.tuples(*[st.floats(-6, 6).map(lambda exponent: 10**exponent)] * 4))
def test_design_does_not_depend_on_units(scaling, factors):
    a, b, _, t = factors
    plain = settings_of(design(in_units(1, 1, 1, 1, scaling)))
    assert settings_of(design(in_units(*factors, scaling)), a, b, t) == pytest.approx(
        plain, rel=1e-4
    )


def test_unscaled_design_does_depend_on_units():
    plain, grams = design(in_units(1, 1, 1, 1, "none")), design(in_units(1000, 1, 1, 1, "none"))
    assert abs(plain.validation.distance - grams.validation.distance) > 0.01


def power_law(**keys):
    model = fd.FunctionModel({"q": lambda x, k: x**2 / k + 0 * x})
    return fd.Study(
        **{"model": model, "qoi": "q", "prediction": {"x": 3}, "parameters": {"k": 2}} | keys
    )


@pytest.mark.parametrize(
    ("scaling", "gradient"),
    [
        ("none", [3, -2.25]),
        ("prediction", [9, -4.5]),
        ("log", [2, -1]),
        ({"x": 10, "k": 4}, [30, -9]),
    ],
)
def test_scaled_matrices(scaling, gradient):
    assert influence(power_law(scaling=scaling)).prediction.matrix == pytest.approx(
        np.outer(gradient, gradient)
    )


def test_frobenius_norm():
    result = design(power_law(lab={"x": 1}, norm="frobenius"))
    ours, theirs = np.outer([1, -0.25], [1, -0.25]), np.outer([3, -2.25], [3, -2.25])
    assert result.validation.distance == pytest.approx(
        np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
    )


def test_zeros_under_scaling():
    model = fd.FunctionModel({"q": lambda x, k: 1 + x + k})
    study = power_law(model=model, prediction={"x": 0}, scaling="prediction")
    with pytest.raises(fd.InputError, match=r"'x' is zero .* table of scales"):
        influence(study)
    result = influence(study, lab={"x": [-4, 1]}, parameters={"k": stats.norm(0, 0.1)})
    assert result.prediction.scales == pytest.approx({"x": 4, "k": 0.1})
    assert sum("is zero in the prediction" in note for note in result.warnings) == 2
    assert "'x' is zero" in influence(study, scaling="log").warnings[0]
    with pytest.raises(fd.InputError, match="zero or changes sign"):
        influence(study, scaling="log", prediction={"x": -3})


def two_optima(**keys):
    def slope(x):
        return (
            1
            - 0.5
            + 0.5 * np.exp(-(((x - 2) / 0.1) ** 2))
            + 0.45 * np.exp(-(((x - 7) / 2) ** 2))
            + 0.5 * (x > 50)
        )

    return with_slope(slope, prediction={"x": 100}, lab={"x": [0, 10]}, **keys)


def test_zero_tolerance_gives_the_plain_design():
    plain, zero = design(decay()), design(decay(tolerances={"dose": 0, "t": {"relative": 0}}))
    assert zero.to_dict() | {"provenance": 0} == plain.to_dict() | {"provenance": 0}


def test_wide_tolerance_moves_to_the_broad_optimum():
    assert design(two_optima()).validation.scenario["x"] == pytest.approx(2, abs=0.02)
    assert design(two_optima(tolerances={"x": 0.005})).validation.scenario["x"] == pytest.approx(
        2, abs=0.02
    )
    assert design(two_optima(tolerances={"x": 0.5})).validation.scenario["x"] == pytest.approx(
        7, abs=0.02
    )


def test_expected_distance_and_spread_in_closed_form():
    # The distance is |x - 1| here, so an error that is uniform on [-0.2, 0.2] gives 0.1 on average.
    error = {"distribution": "uniform", "lower": -0.2, "upper": 0.2}
    at = design(
        with_slope(np.sqrt, prediction={"x": 1}, lab={"x": [0.5, 2]}, tolerances={"x": error})
    ).validation
    assert at.scenario["x"] == pytest.approx(1, abs=0.01)
    assert (at.distance, at.distance_sd) == pytest.approx((0.1, 0.2 / np.sqrt(12)), rel=0.01)


def turning(angle, observable, **keys):
    """The QoI's gradient has angle 0, and that of the sensor at z has angle(z)."""

    def reading(x, k, z):
        return x * np.cos(angle(z)) + k * np.sin(angle(z))

    return fd.Study(
        model=fd.FunctionModel({"q": lambda x, k: x + 0 * k, "y": reading}),
        qoi="q",
        prediction={"x": 1},
        parameters={"k": 1},
        lab={"x": 1},
        observables={"y": observable},
        **keys,
    )


def test_sensor_tolerance_moves_to_the_broad_optimum():
    study = turning(
        lambda z: np.minimum(5 * np.abs(z - 2), 0.1 + 0.05 * (z - 7) ** 2).clip(0, 1),
        {"z": [0, 10]},
    )
    assert design(study).sensors[0].at["z"] == pytest.approx(2, abs=1e-3)
    best = design(study, tolerances={"z": 0.3}).sensors[0]
    assert best.at["z"] == pytest.approx(7, abs=0.01)
    assert best.distance == pytest.approx(np.sin(0.1 + 0.05 * 0.3**2), rel=0.01)
    assert best.distance_sd > 0


def test_detection_limit_rules_sensors_out():
    # The level is 3 exp(-0.1 t), which falls below 1 at t = 10 ln 3, before the ideal t = 24.
    study = decay(
        parameters={"rate": 0.1}, observables={"level": {"t": [0, 48], "detection_limit": 1}}
    )
    assert design(study).sensors[0].at["t"] == pytest.approx(10 * np.log(3), abs=1e-3)
    listed = {"level": {"t": {"values": [5, 24]}, "noise_sd": 0.2}}
    sensors = design(study, observables=listed).sensors
    assert [(s.at["t"], s.status) for s in sensors] == [(5, "usable"), (24, "undetectable")]


def test_repeats_grow_with_the_noise():
    def run(noise):
        observables = {"level": {"t": 24, "noise_sd": noise, "detection_limit": 0}}
        return design(
            decay(parameters={"rate": 0.1}, observables=observables, validation={"tolerance": 1})
        )

    # With no miss in n repeats, the reliability exceeds 0.9 at 95% confidence once 0.9^n < 0.05.
    assert run(0.01).repeats == np.ceil(np.log(0.05) / np.log(0.9))
    assert run(0.5).repeats > run(0.01).repeats
    assert run(1).repeats is None
    assert any("No number of repeats" in note for note in run(1).warnings)


@pytest.mark.parametrize("exhaustive", [True, False])
@settings(max_examples=10)
@given(seed=st.integers(0, 10_000), spacing=st.sampled_from([0, 2, 3]))
def test_sensor_sets_match_brute_force(exhaustive, seed, spacing):
    angles = np.random.default_rng(seed).uniform(0.3, np.pi - 0.3, 12)
    study = turning(
        lambda z: angles[z.astype(int)],
        {"z": {"values": range(12)}},
        sensors={"count": 3, "spacing": spacing},
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sensor_sets, "_EXHAUSTIVE", 10**6 if exhaustive else 0)
        sets = design(study).sensor_sets
    vectors = np.column_stack([np.cos(angles), np.sin(angles)])
    best = [
        min(
            np.linalg.norm(vectors[list(c)].T @ vectors[list(c)] / count - np.diag([1, 0]), 2)
            for c in itertools.combinations(range(12), count)
            if (np.diff(c) >= spacing).all()
        )
        for count in (1, 2, 3)
    ]
    assert [each.distance for each in sets] == pytest.approx(best, abs=1e-7)
    assert [each.gain for each in sets[1:]] == pytest.approx(-np.diff(best), abs=1e-7)
    assert {each.exhaustive for each in sets} == {exhaustive}


def test_spacing_that_leaves_no_room():
    result = design(turning(lambda z: z, {"z": [0, 1]}, sensors={"count": 3, "spacing": 0.6}))
    assert len(result.recommended) == 2
    assert any("Only 2 of the 3" in note for note in result.warnings)


@settings(max_examples=10)
@given(seed=st.integers(0, 10_000), count=st.integers(1, 4))
def test_campaign_matches_brute_force(seed, count):
    rng = np.random.default_rng(seed)
    wanted, lab = rng.uniform(1, 5, 5), rng.uniform(1, 5, 9)
    further = [{"scenario": {"x": x}} for x in wanted[1:]]
    study = with_slope(np.sqrt, prediction={"x": wanted[0]}, lab={"x": {"values": lab}})
    campaign = design(study, campaign={"predictions": further, "experiments": count}).campaign
    distances = np.abs(lab[:, None] / wanted - 1)
    best = min(
        distances[list(rows)].min(axis=0).max() for rows in itertools.combinations(range(9), count)
    )
    assert campaign.distance == pytest.approx(best, abs=1e-7)
    assert len(campaign.experiments) <= count
    assert sorted(name for e in campaign.experiments for name in e.predictions) == sorted(
        p.name for p in campaign.plans
    )


def test_continuous_campaign_in_closed_form():
    # The best x for predictions a and b is their harmonic mean, at distance (b - a) / (b + a).
    further = [{"scenario": {"x": x}} for x in (2, 6, 9)]
    study = with_slope(np.sqrt, prediction={"x": 1}, lab={"x": [0.5, 10]})
    campaign = design(study, campaign={"predictions": further, "experiments": 2}).campaign
    assert [e.scenario["x"] for e in campaign.experiments] == pytest.approx([4 / 3, 7.2], rel=1e-6)
    assert campaign.distance == pytest.approx(1 / 3)


def test_campaign_scales_each_prediction_by_its_own_sizes():
    study = power_law(lab={"x": 4}, scaling="prediction")
    plans = design(study, campaign={"predictions": [{"scenario": {"x": 5}}]}).plans
    alone = design(study, prediction={"x": 5})
    assert plans[1].validation.matrix == pytest.approx(alone.validation.matrix)
    assert plans[1].validation.distance == pytest.approx(alone.validation.distance)


@given(seed=st.integers(0, 10_000), count=st.integers(1, 3))
def test_best_rows(seed, count):
    table = np.random.default_rng(seed).random((8, 6))
    best = min(
        table[list(rows)].min(axis=0).max() for rows in itertools.combinations(range(8), count)
    )
    assert table[best_rows(table, count)].min(axis=0).max() == best


def test_what_to_buy():
    study = with_slope(np.sqrt, prediction={"x": 10}, lab={"x": [1, 5]}, search={"widen": 0.5})
    (option,) = design(study).validation.widening
    assert (option.control, option.bound, option.limit, option.widened) == ("x", "upper", 5, 7)
    assert (option.distance, option.gain) == pytest.approx((0.3, 0.2))


def test_what_to_buy_equals_a_design_in_the_wider_lab():
    study = shipped("projectile", observables={})
    options = design(study, search={"widen": 0.25}).validation.widening
    assert [option.control for option in options] == ["m", "l"]
    wider = design(study, lab={**study.lab, "m": [0.5, 5]}).validation
    assert options[0].distance == pytest.approx(wider.distance, abs=1e-7)
