import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lab_cases import normal, saved, study_of, uniform
from noise_cases import (
    WIDE,
    correlations,
    drifting,
    even_drift,
    even_noise,
    fit_line,
    flat_noise,
    generalised,
    line_model,
    notes,
    numbers,
)
from scipy import optimize

import fevaldesign as fd

T = np.linspace(0, 10, 40)
DESIGN = np.column_stack([np.ones(40), T])


def percent(text):
    return float(text.removesuffix("%"))


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_noise_by_row_is_weighted_least_squares_with_repeats_too(seed):
    rng = np.random.default_rng(seed)
    t, sd = rng.choice(T[:8], 20), 10 ** rng.uniform(-2, 1, 20)
    values = rng.normal(2 + 3 * t, sd)
    result = fit_line({"t": t, "value": values, "noise_sd": sd})
    exact, covariance = generalised(np.column_stack([np.ones(20), t]), values, np.diag(sd**2))
    assert numbers(result.estimate) == pytest.approx(exact, rel=1e-6)
    assert result.covariance == pytest.approx(covariance, rel=1e-6)
    assert result.noise["y"].kind == "by row"


def test_a_column_that_is_too_small_or_overrules_the_study_is_warned_of(tmp_path):
    data = {"t": T, "value": np.random.default_rng(0).normal(2 + 3 * T), "noise_sd": 0.1 + T / 100}
    result = fit_line(data, noise_sd="5%")
    assert notes(result, "times what the column noise_sd explains")
    assert notes(result, "the study's noise of 5% is not used")
    assert "the median of its rows" in saved(result, tmp_path)


@pytest.mark.parametrize("keys", [{"noise": "relative"}, {"noise_sd": "5%"}])
def test_relative_noise_solves_the_weighted_normal_equations(keys, tmp_path):
    t = np.repeat(T, 2)
    design = np.column_stack([np.ones(80), t])
    values = (2 + 3 * t) * (1 + 0.05 * even_noise(80))
    exact = optimize.fsolve(
        lambda x: design.T @ ((values - design @ x) / (design @ x) ** 2), [2, 3]
    )
    shares = values / (design @ exact) - 1
    share = 0.05 if "noise_sd" in keys else np.sqrt(shares @ shares / 78)
    covariance = generalised(design, values, np.diag((share * design @ exact) ** 2))[1]
    result = fit_line({"t": t, "value": values}, **keys)
    assert numbers(result.estimate) == pytest.approx(exact, rel=1e-4)
    assert result.covariance == pytest.approx(covariance, rel=2e-3)
    assert percent(result.noise_sd["y"]) == pytest.approx(100 * share, rel=0.005)
    assert not result.warnings
    saved(result, tmp_path)


def test_relative_noise_over_twelve_decades_is_a_line_through_the_logarithms():
    values = 100 * np.exp(-2.8 * T + np.random.default_rng(2).normal(0, 0.02, 40))
    prior = {"a": normal(90, 30), "k": normal(2, 1)}
    study = study_of(lambda t, a, k: a * np.exp(-k * t), prior, calibration={"noise": "relative"})
    result = fd.calibrate(study, {"t": T, "value": values}, progress=False)
    (slope, _), covariance = np.polyfit(T, np.log(values), 1, cov=True)
    assert result.estimate["k"] == pytest.approx(-slope, abs=0.05 * covariance[0, 0] ** 0.5)
    assert result.standard_error["k"] == pytest.approx(covariance[0, 0] ** 0.5, rel=0.02)


@pytest.mark.parametrize("floor", [0, 0.3])
def test_a_model_that_is_zero_under_relative_noise(floor):
    t = np.linspace(-10, 10, 201)
    values = 3 * t + np.hypot(0.05 * 3 * t, floor) * even_noise(201)
    result = fit_line({"t": t, "value": values}, {"a": 0, "b": normal(1, 1)}, noise="relative")
    assert result.estimate["b"] == pytest.approx(3, abs=3 * result.standard_error["b"])
    assert percent(result.noise_sd["y"]) == pytest.approx(5, rel=0.2)
    assert (result.noise["y"].floor or 0) == pytest.approx(floor, rel=0.4)
    assert bool(notes(result, "not wholly relative")) == bool(floor)


def test_mcmc_under_relative_noise_matches_quadrature():
    t = T[1:9]
    values = 3 * t * np.random.default_rng(4).normal(1, 0.3, 8)
    prior = {"a": 0, "b": uniform(1, 9)}
    result = fit_line({"t": t, "value": values}, prior, method="mcmc", noise_sd="30%", steps=400)
    b = np.linspace(1, 9, 4001)
    density = np.exp(-(((values / (b[:, None] * t) - 1) / 0.3) ** 2).sum(axis=1) / 2) / b**8
    mean, found = np.average(b, weights=density), result.posterior["b"]
    assert abs(found.mean - mean) < 3 * found.monte_carlo_error
    assert found.sd**2 == pytest.approx(np.average((b - mean) ** 2, weights=density), rel=0.12)


def uneven_runs(seed):
    rng = np.random.default_rng(seed)
    t, dose = rng.uniform(0, 10, 60), rng.choice([1.0, 2.0, 5.0], 60)
    return t, dose, 0.5 * drifting(rng, t, 2.0, runs=dose)


@pytest.mark.parametrize("by_row", [False, True])
def test_a_stated_correlation_is_generalised_least_squares(by_row):
    t, dose, noise = uneven_runs(5)
    sd = 0.5 * (1 + t * by_row)
    data = {"t": t, "dose": dose, "value": 2 * dose + 3 * t + noise * sd / 0.5}
    keys = {"noise": "correlated", "correlation_length": 2}
    result = (
        fit_line(data | {"noise_sd": sd}, **keys)
        if by_row
        else fit_line(data, noise_sd=0.5, **keys)
    )
    dense = correlations(t, 2.0, runs=dose) * np.outer(sd, sd)
    exact, covariance = generalised(np.column_stack([dose, t]), data["value"], dense)
    assert numbers(result.estimate) == pytest.approx(exact, rel=1e-6)
    assert result.covariance == pytest.approx(covariance, rel=1e-6)


def test_an_inferred_correlation_ignores_the_order_of_rows_and_agrees_with_mcmc(tmp_path):
    t, dose, noise = uneven_runs(6)
    data = {"t": t, "dose": dose, "value": 2 * dose + 3 * t + noise}
    result = fit_line(data, noise="correlated")
    backwards = fit_line({name: column[::-1] for name, column in data.items()}, noise="correlated")
    assert backwards.covariance == pytest.approx(result.covariance, rel=1e-6)
    errors = numbers(result.standard_error)
    chain = fit_line(data, noise="correlated", method="mcmc", walkers=32, steps=400)
    assert numbers(chain.standard_error) == pytest.approx(errors, rel=0.15)
    assert (np.abs(numbers(chain.estimate) - numbers(result.estimate)) < 0.4 * errors).all()
    assert "correlated along t" in saved(result, tmp_path)


def test_an_inferred_correlation_gives_about_the_errors_of_the_true_one():
    ratios = []
    for seed in range(10):
        t, dose, noise = uneven_runs(seed)
        data = {"t": t, "dose": dose, "value": 2 * dose + 3 * t + noise}
        dense = 0.25 * correlations(t, 2.0, runs=dose)
        oracle = generalised(np.column_stack([dose, t]), data["value"], dense)[1]
        errors = numbers(fit_line(data, noise="correlated").standard_error)
        ratios.append(errors / np.sqrt(np.diag(oracle)))
    assert np.median(ratios, axis=0) == pytest.approx([1, 1], rel=0.5)


def test_repeats_that_share_one_drift_add_nothing():
    rng = np.random.default_rng(7)
    values = 2 + 3 * T + drifting(rng, T, 1.0)
    again = {"t": np.tile(T, 5), "value": rng.normal(np.tile(values, 5), 0.01)}
    for keys in [{}, {"noise_sd": 1}]:
        once = fit_line({"t": T, "value": values}, noise="correlated", **keys)
        repeated = fit_line(again, noise="correlated", **keys)
        assert repeated.standard_error == pytest.approx(once.standard_error, rel=0.1)
        assert repeated.noise_sd == pytest.approx(once.noise_sd, rel=0.1)


TRIALS = {
    "relative": lambda rng: (2 + 3 * T) * rng.normal(1, 0.1, 40),
    "correlated": lambda rng: 2 + 3 * T + drifting(rng, T, 1.0),
}


@pytest.mark.parametrize("kind", TRIALS)
def test_intervals_hold_and_only_the_wrong_kind_draws_its_warning(kind):
    """benchmarks/noise_trials.py has the full count."""
    holds, false_alarms, alarms = [], [], []
    for seed in range(25):
        data = {"t": T, "value": TRIALS[kind](np.random.default_rng(seed))}
        right = fit_line(data, noise=kind)
        holds += list(
            np.abs(numbers(right.estimate) - [2, 3]) < 1.96 * numbers(right.standard_error)
        )
        false_alarms.append(bool(right.warnings))
        alarms.append(bool(notes(fit_line(data), f'noise = "{kind}"')))
    assert np.mean(holds) >= 0.85
    assert np.mean(false_alarms) <= 0.12
    assert np.mean(alarms) >= 0.8


def test_runs_from_a_wrong_model_and_relative_noise_that_is_constant():
    bent = fit_line({"t": T, "value": 2 + 3 * T + 0.2 * T**2 + 0.2 * even_noise(40)})
    assert notes(bent, "Runs may also mean that the model is wrong")
    constant = fit_line({"t": T, "value": 1 + 3 * T + 0.5 * even_noise(40)}, noise="relative")
    assert notes(constant, 'noise = "constant"')


def test_each_observable_has_its_own_kind_of_noise():
    model = fd.FunctionModel({"p": lambda t, a: a + t, "q": lambda t, a: a * (1 + t)})
    data = {"t": T, "p": 2 + T + even_drift(T, 1.0), "q": 2 * (1 + T) * (1 + 0.3 * even_noise(40))}
    keys = {"noise": {"p": "correlated"}, "noise_sd": {"p": 1, "q": "30%"}, "correlation_length": 1}
    study = fd.Study(model=model, parameters={"a": normal(1, 1)}, calibration=keys)
    result = fd.calibrate(study, data, progress=False)
    information = np.linalg.inv(correlations(T, 1.0)).sum() + 40 / (0.3 * result.estimate["a"]) ** 2
    assert result.standard_error["a"] == pytest.approx(information**-0.5, rel=1e-3)


@pytest.mark.parametrize("noise", ["constant", "correlated"])
def test_many_rows_give_the_fit_of_all_of_them(noise, tmp_path):
    t = np.linspace(0, 10, 30_000)
    values = 2 + 3 * t + flat_noise(len(t))
    study = fd.Study(
        model=line_model(), parameters=WIDE, calibration={"noise": noise}, units={"t": "s"}
    )
    result = fd.calibrate(study, {"t": t, "dose": 1, "value": values}, progress=False)
    (b, a), covariance = np.polyfit(t, values, 1, cov=True)
    errors = np.sqrt(np.diag(covariance))[::-1]
    slack = 1e-5 if noise == "constant" else 0.3
    assert (np.abs(numbers(result.estimate) - [a, b]) < slack * errors).all()
    assert numbers(result.standard_error) == pytest.approx(errors, rel=slack)
    assert (result.readings, result.warnings) == (30_000, ())
    assert "5,000 of the readings" in saved(result, tmp_path)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"noise": "relative", "noise_sd": 0.1}, r"calibration\.noise_sd: .*percentage"),
        ({"noise": "corelated"}, r"calibration\.noise: .*correlated"),
        ({"noise": {"z": "relative"}}, r"calibration\.noise\.z"),
        ({"noise": "correlated", "correlated_along": "a"}, r"calibration\.correlated_along"),
        ({"noise": "correlated"}, r"calibration\.noise: 4 different experiments .* too few"),
    ],
)
def test_a_noise_that_makes_no_sense_is_refused(keys, message):
    with pytest.raises(fd.InputError, match=message):
        fit_line({"t": T[:4], "value": [1, 3, 2, 5]}, **keys)


def test_correlated_noise_with_no_sweep_says_so():
    data = {"t": T, "dose": T[::-1] ** 2, "value": np.random.default_rng(0).normal(T)}
    result = fit_line(data, noise="correlated")
    assert notes(result, "taken to be independent")
    assert result.standard_error == pytest.approx(fit_line(data).standard_error)


@pytest.mark.parametrize("keys", [{"noise": "relative"}, {"noise": "correlated", "noise_sd": 1}])
def test_data_without_noise_draw_no_warning(keys):
    result = fit_line({"t": T, "value": 2 + 3 * T}, **keys)
    assert result.estimate == pytest.approx({"a": 2, "b": 3})
    assert result.warnings == ()
