"""Outliers and censored readings, in `calibrate`, `validate` and `predict`."""

import json

import numpy as np
import pytest
from helpers import ROOT, command
from hypothesis import given
from hypothesis import strategies as st
from noise_cases import even_noise, fewest
from scipy import optimize, stats

import fevaldesign as fd
from fevaldesign.lab.noise.likelihood import log_likelihoods, working_response


def level(t, start, k):
    return start * np.exp(-k * t)


T = np.linspace(0, 10, 21)
CLEAN = level(T, 10, 0.5) + 0.05 * even_noise(len(T))
DROPOUT = np.where(T == 1.5, 0, CLEAN)
STUDY = fd.Study(
    model=fd.FunctionModel({"level": level}),
    parameters={"start": stats.norm(10, 0.1), "k": stats.norm(0.5, 0.005)},
    qoi="level",
    prediction={"t": 3.2},
    observables={"level": {}},
    validation={"tolerance": 0.5},
    model_error={"tolerance": "10%", "particles": 256},
)


def run(method, values, times=T, **options):
    return method(STUDY.replace(calibration=options), {"t": times, "value": values}, progress=False)


def estimate(result):
    return np.array([*result.estimate.values()])


def below(limit):
    return [f"<{limit}" if value < limit else value for value in CLEAN]


@pytest.mark.parametrize("method", [fd.calibrate, fd.validate, fd.predict])
@pytest.mark.parametrize("outliers", [None, "drop", "keep"])
def test_every_command_names_an_outlier_and_heeds_the_key(method, outliers):
    result = run(method, DROPOUT, outliers=outliers, noise_sd=0.05)
    assert any("row 4: the reading 0 " in note and "outlier" in note for note in result.warnings)
    assert not any("funnel" in note for note in result.warnings)
    is_dropped = outliers == "drop" or (outliers is None and method is not fd.validate)
    assert [each.row for each in result.outliers] == [4] * is_dropped
    if method is fd.validate:
        assert result.verdict == ("not invalidated" if is_dropped else "invalidated")


def test_with_no_stated_noise_an_outlier_is_named_and_mostly_dropped():
    dropped = 0
    for seed in range(20):
        values = np.random.default_rng(seed).normal(level(T, 10, 0.5), 0.05)
        result = run(fd.calibrate, np.where(T == 1.5, 0, values))
        assert any("row 4: the reading 0 " in note for note in result.warnings)
        dropped += [each.row for each in result.outliers] == [4]
    assert dropped >= fewest(20, 0.85)


def test_the_estimate_is_that_of_the_other_readings():
    expected, covariance = optimize.curve_fit(level, T[T != 1.5], CLEAN[T != 1.5], [10, 0.5])
    dropped = run(fd.calibrate, DROPOUT, noise_sd=0.05)
    robust = run(fd.calibrate, DROPOUT, outliers="robust")
    np.testing.assert_allclose(estimate(dropped), expected, rtol=1e-6)
    assert (np.abs(estimate(robust) - expected) < 0.1 * np.diag(covariance) ** 0.5).all()
    np.testing.assert_allclose(robust.covariance, covariance, rtol=0.2)
    assert [note for note in robust.warnings if "row(s) 4 look like outliers" in note]


def test_a_lesser_outlier_is_named_and_the_noise_is_not_blamed():
    (warning,) = run(fd.calibrate, CLEAN + 0.6 * (T == 1.5)).warnings
    assert "row 4" in warning and 'outliers = "robust"' in warning


def test_sound_readings_are_kept():
    """Near a zero of the model, neighbours alone would take some of these for gross errors."""
    model = fd.FunctionModel({"y": lambda x, a: a - 0.7 * x})
    study, x = fd.Study(model=model, parameters={"a": stats.norm(1, 2)}), np.linspace(0, 4, 6)
    for seed in range(25):
        data = {"x": x, "y": 1.5 - 0.7 * x + np.random.default_rng(seed).normal(0, 0.3, 6)}
        assert not fd.calibrate(study, data, progress=False).outliers


@pytest.mark.parametrize("noise_sd", [0.05, None])
def test_censored_readings_give_the_tobit_estimate(noise_sd):
    bounded = CLEAN < 1

    def loss(x):
        model, sd = level(T, *x[:2]), noise_sd or np.exp(x[2])
        measured = stats.norm.logpdf(CLEAN, model, sd)[~bounded].sum() + 2 * np.log(sd)
        return -measured - stats.norm.logcdf(1, model, sd)[bounded].sum()

    expected = optimize.minimize(loss, [10, 0.5, -3], method="Nelder-Mead", tol=1e-10).x
    result = run(fd.calibrate, below(1), noise_sd=noise_sd)
    np.testing.assert_allclose(estimate(result), expected[:2], rtol=1e-4)
    assert result.noise_sd["level"] == pytest.approx(noise_sd or np.exp(expected[2]), rel=1e-2)
    assert result.readings == len(T) and not result.warnings


def test_a_bound_cuts_the_posterior():
    """One reading of 0 +- 1, and another below 0, give a skew normal."""
    study = fd.Study(
        model=fd.FunctionModel({"y": lambda a: a}),
        parameters={"a": stats.norm(0, 100)},
        calibration={"noise_sd": 1, "method": "mcmc"},
    )
    result = fd.calibrate(study, {"value": ["0", "<0"]}, progress=False)
    assert result.estimate["a"] == pytest.approx(stats.skewnorm.mean(-1), abs=0.04)
    assert result.standard_error["a"] == pytest.approx(stats.skewnorm.std(-1), rel=0.04)


@pytest.mark.parametrize("method", [fd.validate, fd.predict])
def test_a_bound_that_the_model_meets_is_no_evidence(method):
    result, measured = run(method, below(0.34)), CLEAN >= 0.34
    without = run(method, CLEAN[measured], T[measured])
    assert result.to_dict()["experiments"] == without.to_dict()["experiments"]
    assert any("censored readings" in note and "left out" in note for note in result.warnings)


def test_a_bound_that_the_model_misses_counts_against_it():
    result = run(fd.validate, ["<5", 3.7], [0, 2])
    assert result.verdict == "invalidated" and "misses the bounds" in result.warnings[0]
    with pytest.raises(fd.InputError, match="every reading is censored"):
        run(fd.calibrate, ["<5", ">1"], [0, 2])


@given(st.floats(-30, 30), st.sampled_from([(-1, False), (1, False), (0, False), (0, True)]))
def test_a_working_reading_has_the_slope_of_the_likelihood(score, kind):
    censored, robust = np.array([kind[0]]), kind[1]
    lower, upper = log_likelihoods(score + np.array([[-1e-5], [1e-5]]), censored, robust)
    working = working_response(np.array([score]), censored, robust)
    assert working.weights * working.residuals == pytest.approx(
        (lower - upper) / 2e-5, rel=1e-5, abs=1e-6
    )


@pytest.mark.parametrize("method", [fd.validate, fd.predict])
def test_a_robust_noise_leaves_out_more_than_one_reading_in_twenty(method):
    spoilt = np.where(np.isin(T, [1, 3, 5]), 4 * CLEAN, CLEAN)
    result = run(method, spoilt, outliers="robust", noise_sd=0.05)
    assert [each.row for each in result.outliers] == [3, 7, 11]


def test_bounds_are_set_aside_where_readings_are_not_independent():
    scattered = STUDY.replace(parameters={**STUDY.parameters, "k": {"value": 0.5, "scatter": 0.01}})
    data = {"t": T, "value": below(0.34), "specimen": "A"}
    for study in (STUDY.replace(calibration={"noise": "correlated"}), scattered):
        result = fd.calibrate(study, data, progress=False)
        assert result.readings == (CLEAN >= 0.34).sum()
        assert result.estimate["start"] == pytest.approx(10, abs=0.15)
        assert any("censored readings" in note for note in result.warnings)


def test_two_ranks_give_the_samples_of_one(tmp_path):
    stored, results = ROOT / "tests/formats/1/odd_readings", []
    for ranks in (1, 2):
        done = command(
            "calibrate", "study.toml", "data.csv", "--out", tmp_path, ranks=ranks, cwd=stored
        )
        results.append(json.loads((tmp_path / "calibration.json").read_text()))
        assert done.stdout.count("Read 12 row(s) of data.csv") == 1
    assert (
        results[0]["approximation"]["resampled"] and results[0]["samples"] == results[1]["samples"]
    )
