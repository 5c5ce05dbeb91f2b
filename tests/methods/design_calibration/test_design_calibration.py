import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lab_cases import normal, saved, study_of, uniform
from scipy import optimize

import fevaldesign as fd

ABC = {name: normal(1, 1) for name in "abc"}


def kinetics(s, v, k):
    return v * s / (k + s)


def parabola(s, a, b, c):
    return a + b * s + c * s**2


def decay(s, rate):
    return np.exp(-rate * s)


def design(function, parameters, span, vectorised=True, **options):
    keys = {"observables": {"y": {"s": span}}, "calibration": options}
    return fd.design_calibration(study_of(function, parameters, vectorised, **keys), progress=False)


def places(result):
    return sorted({**e.scenario, **e.at}["s"] for e in result.experiments)


@settings(max_examples=5)
@given(st.floats(-3, 1), st.integers(-6, 6))
def test_the_michaelis_menten_pair(ratio, power):
    top = 10.0**power
    k = top * 10**ratio
    result = design(kinetics, {"v": normal(3, 1), "k": normal(k, k / 5)}, [0, top], experiments=2)
    assert places(result) == pytest.approx([top * k / (top + 2 * k), top], abs=1e-5 * top)


@pytest.mark.parametrize("vectorised", [True, False])
def test_the_same_pair_with_a_control_and_no_table_of_observables(vectorised, tmp_path):
    study = study_of(
        kinetics, {"v": normal(3, 1), "k": normal(2, 1)}, vectorised, lab={"s": [0, 10]}
    )
    result = fd.design_calibration(study, progress=False)
    assert places(result) == pytest.approx([20 / 14, 10], rel=1e-3)
    assert "Stars mark" in saved(result, tmp_path)


@pytest.mark.parametrize(
    ("criterion", "expected", "value"),
    [
        ("D", [-1, 0, 1], 4 ** (-1 / 3)),
        ("D", [-1] * 10 + [0] * 10 + [1] * 10, 4 ** (-1 / 3) / 10),
        ("A", [-1, 0, 0, 1], 2),
        ("E", [-1, 0, 0, 0, 1], 1),
        ("G", [-1, -1, 0, 0, 1, 1], 1 / 2),
    ],
)
def test_the_classic_designs_for_a_parabola(criterion, expected, value):
    result = design(parabola, ABC, [-1, 1], criterion=criterion, experiments=len(expected))
    assert places(result) == pytest.approx(expected, abs=2e-3)
    assert result.value == pytest.approx(value, rel=1e-5)


def test_a_cubic_takes_the_lobatto_points_even_far_from_the_origin():
    def cubic(s, a, b, c, d):
        return a + b * s + c * s**2 + d * s**3

    result = design(cubic, {**ABC, "d": normal(1, 1)}, [9, 11])
    assert places(result) == pytest.approx([9, 10 - 0.2**0.5, 10 + 0.2**0.5, 11], abs=5e-3)


@pytest.mark.parametrize("criterion", "DAEG")
def test_a_finite_lab_matches_brute_force(criterion):
    s = np.array([0.1, 0.3, 0.7, 1.2, 2.0, 3.5, 6.0, 9.0])
    rows = np.column_stack([s / (2 + s), -3 * s / (2 + s) ** 2]) / 0.5

    def loss(chosen):
        covariance = np.linalg.inv(rows[list(chosen)].T @ rows[list(chosen)])
        return {
            "D": np.linalg.det(covariance) ** 0.5,
            "A": np.trace(covariance),
            "E": np.linalg.eigvalsh(covariance)[-1],
            "G": np.diag(rows @ covariance @ rows.T).max(),
        }[criterion]

    every = [c for c in itertools.combinations_with_replacement(range(8), 5) if len(set(c)) > 1]
    parameters, options = (
        {"v": normal(3, 1), "k": normal(2, 1)},
        {"experiments": 5, "noise_sd": 0.5},
    )
    result = design(kinetics, parameters, {"values": s}, criterion=criterion, **options)
    assert result.value == pytest.approx(min(map(loss, every)), rel=1e-6)


def test_averaging_over_the_prior_moves_the_design():
    prior = {"rate": uniform(0.5, 2.5)}
    assert places(design(decay, prior, [0, 5], criterion="A")) == pytest.approx([1 / 1.5], rel=1e-4)
    exact = optimize.minimize_scalar(lambda s: (np.exp(5 * s) - np.exp(s)) / s**3, bounds=(0.1, 2))
    averaged = design(decay, prior, [0, 5], criterion="A", design="averaged")
    assert places(averaged) == pytest.approx([exact.x], rel=1e-3)
    assert averaged.value == pytest.approx(exact.fun / 4, rel=1e-4)


def test_a_bayesian_design_spends_its_reading_on_what_the_prior_leaves_open():
    def mix(s, a, b):
        return a * s + b * (1 - s)

    for sds, place in [((2, 0.1), 1), ((0.1, 2), 0)]:
        prior = {"a": normal(1, sds[0]), "b": normal(1, sds[1])}
        result = design(mix, prior, [0, 1], design="bayesian", experiments=1, noise_sd=1)
        assert places(result) == [place]
        assert sorted(result.standard_error.values()) == pytest.approx([0.1, (1 + 1 / 4) ** -0.5])


def test_observables_controls_and_constraints_together(tmp_path):
    model = fd.FunctionModel(
        {
            "first": lambda p, q, a: a * p * q,
            "second": lambda p, t, b: b * p * t * np.exp(-t),
            "noisy": lambda p, q, a: 2 * a * p * q,
        }
    )
    study = fd.Study(
        model=model,
        parameters={"a": normal(1, 1), "b": normal(1, 1)},
        lab={"p": [0, 3], "q": [0, 3]},
        constraints=["p + 2 * q <= 4"],
        observables={"first": {}, "second": {"t": [0, 5]}, "noisy": {}},
        calibration={"noise_sd": {"first": 1, "second": 1, "noisy": 3}},
    )
    result = fd.design_calibration(study, progress=False)
    first, second = result.experiments
    assert (first.observable, second.observable) == ("first", "second")
    assert first.scenario == pytest.approx({"p": 2, "q": 1}, abs=1e-3)
    assert (second.scenario["p"], second.at["t"]) == pytest.approx((3, 1), abs=1e-3)
    saved(result, tmp_path)
    assert (tmp_path / "data_sheet.csv").read_text().count("\n") == 3


def test_a_model_that_fails_in_part_of_the_lab_is_searched_around():
    result = design(lambda s, a: np.where(s > 2, np.nan, a * s), {"a": normal(1, 1)}, [0, 5])
    assert places(result) == pytest.approx([2], abs=1e-3)
    assert "fails in part of the lab" in result.warnings[0]


def test_what_cannot_be_designed_is_refused():
    with pytest.raises(fd.InputError, match=r"2 reading\(s\) cannot determine 3 parameters"):
        design(parabola, ABC, [0, 1], experiments=2)
    with pytest.raises(fd.InputError, match="b and c act only in combination"):
        design(lambda s, a, b, c: a + b * c * s, ABC, [0, 1])
    with pytest.raises(fd.InputError, match=r"calibration\.noise_sd"):
        design(parabola, ABC, [0, 1], design="bayesian")
    with pytest.raises(fd.InputError, match=r"observables\.y\.s"):
        fd.design_calibration(study_of(parabola, ABC), progress=False)
