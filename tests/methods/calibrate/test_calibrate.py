import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lab_cases import NIST, nist, normal, saved, study_of, uniform
from noise_cases import even_noise
from scipy import integrate, optimize, stats

import fevaldesign as fd

X = np.linspace(0, 4, 12)
Y = 1.5 - 0.7 * X + 0.3 * even_noise(12)
LINE = {"x": X, "value": Y}
DESIGN = np.column_stack([np.ones(12), X])


def line(x, a, b):
    return a + b * x


def calibrate(function, parameters, data, vectorised=True, seed=0, **options):
    study = study_of(function, parameters, vectorised, seed=seed, calibration=options)
    return fd.calibrate(study, data, progress=False)


def vector(named):
    return np.array(list(named.values()))


def conjugate(mean=(1.0, 0.0), sd=(0.2, 0.1), noise=0.3):
    covariance = np.linalg.inv(DESIGN.T @ DESIGN / noise**2 + np.diag(np.power(sd, -2.0)))
    return covariance @ (DESIGN.T @ Y / noise**2 + np.divide(mean, np.square(sd))), covariance


PRIORS = {
    "narrow": lambda start: normal(start, 1e-6 * start),
    "wide": lambda start: normal(start, 1000),
    "uniform": lambda start: uniform(start - 1000, start + 1000),
}


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", NIST)
def test_least_squares_reaches_the_certified_values(shared_data, name, start, prior):
    data, certified = nist(shared_data, name)
    parameters = {b: PRIORS[prior](row[start]) for b, row in certified.items()}
    result = calibrate(NIST[name], parameters, data)
    assert vector(result.estimate) == pytest.approx(vector(certified)[:, 2], rel=1e-7)
    assert vector(result.standard_error) == pytest.approx(vector(certified)[:, 3], rel=1e-6)
    assert not result.unidentifiable
    assert not [note for note in result.warnings if "optimum" in note]


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", NIST)
def test_a_costly_model_reaches_them_too(shared_data, name, start):
    data, certified = nist(shared_data, name)
    parameters = {b: normal(row[start], row[start]) for b, row in certified.items()}
    result = calibrate(NIST[name], parameters, data, vectorised=False)
    assert vector(result.estimate) == pytest.approx(vector(certified)[:, 2], rel=5e-7)
    assert vector(result.standard_error) == pytest.approx(vector(certified)[:, 3], rel=1e-5)


@settings(max_examples=10)
@given(st.integers(-12, 12), st.integers(-12, 12), st.floats(-5, 5))
def test_least_squares_ignores_units_and_the_prior(power, unit, start):
    size, scale = 10.0**power, 10.0**unit
    result = calibrate(
        lambda x, a, b: scale * (a / size + b * x),
        {"a": normal(size * round(start, 2), size), "b": normal(0, 0.01)},
        {"x": X, "value": scale * Y},
    )
    exact, squares = np.linalg.lstsq(DESIGN, Y)[:2]
    errors = np.sqrt(np.diag(np.linalg.inv(DESIGN.T @ DESIGN)) * squares / 10)
    assert vector(result.estimate) / [size, 1] == pytest.approx(exact, rel=1e-7)
    assert vector(result.standard_error) / [size, 1] == pytest.approx(errors, rel=1e-6)


def test_map_is_the_conjugate_posterior(tmp_path):
    prior = {"a": normal(1, 0.2), "b": normal(0, 0.1)}
    result = calibrate(line, prior, LINE, method="map", noise_sd=0.3)
    mean, covariance = conjugate()
    assert vector(result.estimate) == pytest.approx(mean, rel=1e-6)
    assert result.covariance == pytest.approx(covariance, rel=1e-6)
    assert np.cov(vector(result.samples)) == pytest.approx(covariance, rel=0.02)
    assert "Prior and posterior" in saved(result, tmp_path)


@pytest.mark.parametrize("noise", [0.8, None])
@pytest.mark.parametrize("prior", [stats.lognorm(1.0, scale=0.2), stats.expon(), stats.t(3, 3)])
def test_map_follows_any_prior(prior, noise):
    def objective(a):
        squares = ((Y - a + 0.7 * X) ** 2).sum()
        return (squares / 2 / noise**2 if noise else 6 * np.log(squares)) - prior.logpdf(a)

    exact = optimize.minimize_scalar(objective, bounds=(0.5, 3), options={"xatol": 1e-10}).x
    result = calibrate(line, {"a": prior, "b": -0.7}, LINE, method="map", noise_sd=noise)
    assert result.estimate == {"a": pytest.approx(exact, rel=1e-5)}


def test_mcmc_matches_the_conjugate_posterior_within_its_own_error(tmp_path):
    prior = {"a": normal(1, 0.2), "b": normal(0, 0.1)}
    result = calibrate(line, prior, LINE, method="mcmc", noise_sd=0.3)
    mean, covariance = conjugate()
    assert result.chain.converged
    for found, exact, sd in zip(
        result.posterior.values(), mean, np.diag(covariance) ** 0.5, strict=True
    ):
        assert found.monte_carlo_error < 0.02 * sd
        assert abs(found.mean - exact) < 3 * found.monte_carlo_error
        assert abs(found.sd / sd - 1) < 3 / np.sqrt(2 * found.effective_samples)
    assert "R-hat" in saved(result, tmp_path)


def test_mcmc_with_an_unknown_noise_and_a_bound_matches_quadrature():
    result = calibrate(line, {"a": uniform(1.5, 9), "b": -0.7}, LINE, method="mcmc")
    a = np.linspace(1.5, 9, 20001)
    density = ((Y - a[:, None] + 0.7 * X) ** 2).sum(axis=1) ** -6.0
    density /= integrate.trapezoid(density, a)
    mean, found = integrate.trapezoid(a * density, a), result.posterior["a"]
    assert abs(found.mean - mean) < 3 * found.monte_carlo_error
    assert found.sd**2 == pytest.approx(integrate.trapezoid((a - mean) ** 2 * density, a), rel=0.1)


def test_a_short_chain_is_called_unconverged():
    prior = {"a": normal(1, 1), "b": normal(0, 1)}
    result = calibrate(line, prior, LINE, method="mcmc", steps=40)
    assert not result.chain.converged
    assert "has not converged" in result.warnings[0]


def test_mcmc_goes_around_a_model_that_raises():
    def fussy(x, a):
        if (a > 1.6).any():
            raise ValueError("too large")
        return a - 0.7 * x

    result = calibrate(fussy, {"a": normal(1, 1)}, LINE, method="mcmc", steps=20, walkers=8)
    assert result.samples["a"].max() <= 1.6
    assert any("The model failed at" in note for note in result.warnings)


def test_an_unidentifiable_product_is_named(tmp_path):
    prior = {"a": normal(1, 1), "b": normal(-1, 1), "c": normal(1, 1), "idle": normal(1, 1)}
    result = calibrate(lambda x, a, b, c, idle: c + a * b * x, prior, LINE)
    text = " ".join(result.warnings)
    assert "a and b act only in combination, as changing a by +1% and b by" in text
    assert "'idle' has little or no effect" in text
    plain = calibrate(line, {"a": normal(1, 1), "b": normal(-1, 1)}, LINE)
    assert result.standard_error["c"] == pytest.approx(plain.standard_error["a"], rel=1e-5)
    assert result.to_dict()["standard_error"]["a"] is None
    assert "undetermined" in saved(result, tmp_path)
    with pytest.raises(fd.InputError, match="gives no distribution"):
        result.parameters  # noqa: B018
    bayesian = calibrate(lambda x, a, b, c, idle: c + a * b * x, prior, LINE, method="map")
    assert bayesian.standard_error["idle"] == pytest.approx(1)
    assert "a and b act only in combination" in " ".join(bayesian.warnings)


def test_nearly_collinear_parameters_are_named():
    data = {"x": 100 + X / 100, "value": 3 + Y - 1.5 + 0.7 * X}
    result = calibrate(line, {"a": normal(0, 1e6), "b": normal(0, 1e6)}, data)
    assert "a and b act only in combination" in result.warnings[0]


def test_a_bound_holds_and_is_reported():
    result = calibrate(line, {"a": uniform(2, 5), "b": normal(0, 1)}, LINE)
    assert vector(result.estimate) == pytest.approx([2, X @ (Y - 2) / (X @ X)], rel=1e-6)
    assert ["a at a bound" in note for note in result.warnings] == [True]
    assert result.samples["a"].min() >= 2


def test_samples_stay_within_bounds_far_narrower_than_the_error():
    result = calibrate(line, {"a": uniform(1.5, 1.501), "b": normal(0, 1)}, LINE, noise_sd=0.3)
    assert stats.kstest(result.samples["a"], stats.uniform(1.5, 0.001).cdf).statistic < 0.03
    assert result.samples["b"].std() == pytest.approx(0.3 / np.sqrt(X @ X), rel=0.05)


def test_a_second_optimum_is_reported():
    result = calibrate(lambda x, b: 1.5 - b**2 * x, {"b": normal(0.5, 1)}, LINE)
    assert result.estimate["b"] > 0
    assert "Another optimum fits about as well: b = -" in result.warnings[0]


def test_each_observable_gets_its_own_noise():
    x, noise = np.linspace(1, 2, 400), even_noise(400)
    model = fd.FunctionModel({"fine": lambda x, a: a * x, "rough": lambda x, a: a * x})
    data = {
        "x": np.tile(x, 2),
        "observable": np.repeat(["fine", "rough"], 400),
        "value": np.concatenate([2 * x + 0.01 * noise, 2 * x - noise]),
    }
    study = fd.Study(model=model, parameters={"a": normal(1, 1)})
    result = fd.calibrate(study, data, progress=False)
    assert vector(result.noise_sd) == pytest.approx([0.01, 1], rel=0.1)
    assert result.standard_error["a"] == pytest.approx(0.01 / np.sqrt(x @ x), rel=0.1)
    instrument = study.replace(observables={"fine": {"noise_sd": 0.02}, "rough": {}})
    assert fd.calibrate(instrument, data, progress=False).noise_sd["fine"] == 0.02


@pytest.mark.parametrize("method", ["least_squares", "map"])
def test_data_without_noise_give_the_truth_and_no_false_alarm(method, tmp_path):
    data = {"x": X, "value": 2 * np.exp(-0.3 * X)}
    prior = {"a": normal(1, 1), "b": uniform(0, 2)}
    result = calibrate(lambda x, a, b: a * np.exp(-b * x), prior, data, method=method)
    assert vector(result.estimate) == pytest.approx([2, 0.3], rel=1e-9)
    assert not result.warnings
    saved(result, tmp_path)


def test_a_misfit_is_reported_against_the_noise_or_the_repeats():
    x = np.repeat(X, 3)
    data = {"x": x, "value": np.random.default_rng(0).normal(x**2, 0.1)}
    prior = {"a": normal(0, 1), "b": normal(0, 1)}
    assert "the stated noise (0.1)" in calibrate(line, prior, data, noise_sd=0.1).warnings[0]
    assert "the scatter of the repeats" in calibrate(line, prior, data).warnings[0]


def test_too_few_readings_for_a_noise(tmp_path):
    prior, data = {"a": normal(0, 1), "b": normal(0, 1)}, {"x": [0, 1], "value": [1, 3]}
    result = calibrate(line, prior, data)
    assert vector(result.estimate) == pytest.approx([1, 2])
    assert result.to_dict()["standard_error"] == {"a": None, "b": None}
    assert "no more readings than parameters" in result.warnings[0]
    saved(result, tmp_path)
    with pytest.raises(fd.InputError, match=r"calibration\.noise_sd: 2 reading"):
        calibrate(line, prior, data, method="mcmc")


def test_two_calibrations_in_a_row_equal_one_on_all_the_data():
    prior, options = {"a": normal(1, 0.2), "b": normal(0, 0.1)}, {"method": "map", "noise_sd": 0.3}
    first = calibrate(line, prior, {"x": X[:6], "value": Y[:6]}, **options)
    second = calibrate(line, first.parameters, {"x": X[6:], "value": Y[6:]}, **options)
    mean, covariance = conjugate()
    assert vector(second.estimate) == pytest.approx(mean, abs=0.003)
    assert second.covariance == pytest.approx(covariance, rel=0.02)


def test_what_cannot_be_calibrated_is_refused():
    with pytest.raises(fd.InputError, match="none is uncertain"):
        calibrate(line, {"a": 1, "b": 2}, LINE)
    with pytest.raises(fd.InputError, match=r"parameters\.a: it is discrete"):
        calibrate(line, {"a": stats.poisson(3), "b": 2}, LINE)
    with pytest.raises(fd.ComputationError, match="NaN or infinite for row 1"):
        calibrate(lambda x, a: a / x, {"a": normal(1, 1)}, LINE)
