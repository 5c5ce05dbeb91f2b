"""Samples of posteriors that are not normal, against quadrature and closed forms."""

import numpy as np
import pytest
from noise_cases import even_noise
from scipy import stats

import fevaldesign as fd

T = np.repeat([600.0, 610, 620, 630, 640], 3)
PRIORS = {"A": stats.lognorm(3, scale=np.exp(23)), "E": stats.norm(1.5e5, 3e4)}


def rate(T, A, E):
    return A * np.exp(-E / (8.314 * T))


RATES = rate(T, 1e10, 1.5e5) * (1 + 0.05 * even_noise(len(T)))


def calibrate(function, priors, data, vectorised=True, **options):
    model = fd.FunctionModel({"y": function}, vectorised=vectorised)
    return fd.calibrate(
        fd.Study(model=model, parameters=priors, calibration=options), data, progress=False
    )


def by_quadrature(temperature, with_prior):
    """Return the mean and sd of the rate's logarithm, on a grid in that at 620 K and in E."""
    middle = np.log(RATES[T == 620].mean())
    log_k, energy = np.meshgrid(
        middle + np.linspace(-0.2, 0.2, 201), np.linspace(1.2e5, 1.8e5, 201)
    )
    factor = np.exp(log_k + energy / 8.314 / 620)
    k = rate(T, factor[..., None], energy[..., None])
    logs = stats.norm.logpdf(RATES, k, 0.05 * k).sum(axis=-1)
    logs += with_prior * (stats.norm.logpdf(np.log(factor), 23, 3) + PRIORS["E"].logpdf(energy))
    weights, derived = np.exp(logs - logs.max()), np.log(rate(temperature, factor, energy))
    mean = np.average(derived, weights=weights)
    return mean, np.average((derived - mean) ** 2, weights=weights) ** 0.5


@pytest.mark.parametrize(
    ("method", "vectorised", "error"),
    [("least_squares", True, 0.2), ("map", True, 0.2), ("mcmc", True, 0.1), ("map", False, 0.3)],
)
def test_arrhenius_samples_match_quadrature(method, vectorised, error):
    result = calibrate(rate, PRIORS, {"T": T, "y": RATES}, vectorised, method=method, noise_sd="5%")
    assert result.approximation.logarithmic == ("A",) and not result.warnings
    assert result.chain is None or result.chain.converged
    for temperature in (620, 500):
        mean, sd = by_quadrature(temperature, method != "least_squares")
        derived = np.log(rate(temperature, **result.samples))
        assert derived.mean() == pytest.approx(mean, abs=error * sd)
        assert derived.std() == pytest.approx(sd, rel=0.06)


def test_an_unknown_noise_gives_students_interval_and_a_stated_one_the_normal():
    x, priors = np.arange(1.0, 7), {"b": stats.norm(1, 1)}
    data = {"x": x, "y": 2 * x + np.random.default_rng(0).normal(0, 0.3, 6)}
    for options, score in [({}, stats.t.ppf(0.975, 5)), ({"noise_sd": 0.3}, 1.96)]:
        result = calibrate(lambda x, b: b * x, priors, data, **options)
        width = np.ptp(np.quantile(result.samples["b"], [0.025, 0.975])) / 2
        assert width == pytest.approx(score * result.standard_error["b"], rel=0.06)
        assert result.approximation.resampled == (not options)


def test_a_shape_that_no_logarithm_mends_is_resampled_or_warned_of():
    def ring(x, a, b):
        return np.where(x == 0, a, b - a**2)

    priors, data = (
        {"a": stats.norm(0, 9), "b": stats.norm(0, 9)},
        {"x": [0, 1], "y": [0, 0], "noise_sd": [1, 0.3]},
    )
    cheap, costly = (calibrate(ring, priors, data, vectorised) for vectorised in (True, False))
    # The parameter b is the square of a standard normal, plus the noise.
    assert cheap.samples["b"].mean() == pytest.approx(1, abs=0.15) and cheap.approximation.resampled
    assert any("far from normal" in note for note in costly.warnings)


@pytest.mark.parametrize("vectorised", [True, False])
def test_a_parameter_that_may_have_either_sign_keeps_both(vectorised):
    def banana(x, a, b):
        return np.where(x == 0, a, b - a**2)

    priors = {"a": stats.norm(0.1, 2), "b": stats.norm(0.1, 2)}
    data = {"x": [0, 1], "y": [0, 0], "noise_sd": [1, 0.02]}
    result = calibrate(banana, priors, data, vectorised, method="map")
    assert "a" not in result.approximation.logarithmic
    assert (result.samples["a"] < 0).mean() == pytest.approx(0.5, abs=0.15)


def test_a_log_uniform_prior():
    prior = {"distribution": "log-uniform", "lower": 1e-3, "upper": 1e3}
    study = fd.Study(model=fd.FunctionModel({"y": lambda k: k}), parameters={"k": prior})
    assert study.parameters["k"].ppf([0.25, 0.5]) == pytest.approx([10**-1.5, 1])
    with pytest.raises(fd.InputError, match=r"parameters\.k: lower is 0.*above zero"):
        study.replace(parameters={"k": prior | {"lower": 0}})
