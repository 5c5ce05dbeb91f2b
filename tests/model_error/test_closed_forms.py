"""Whole inferences, in cases whose posterior is known."""

import dataclasses

import numpy as np
import pytest
from scipy import stats
from springs import design, predict, readings, real_stretch, spring

import fevaldesign as fd

LOADS, NOISE = np.array([1.0, 2, 4, 6]), 0.05
MEANS, SPREADS = np.array([0.5, -2.0]), np.array([0.1, 0.3])
#: A prior with a sound model, which leaves a calibration.
SOUND = fd.ErrorPrior(
    suspect_chance=0, flaw_chance=0, discrepancy_chance=0, beside_suspect_chance=0, nugget_chance=0
)


def line(tolerance=0.3, **keys):
    return fd.Study(
        model=fd.FunctionModel({"y": lambda load, slope, level: slope * load + level}),
        qoi="y",
        prediction={"load": 10},
        parameters={
            "slope": stats.norm(MEANS[0], SPREADS[0]),
            "level": stats.norm(MEANS[1], SPREADS[1]),
        },
        observables={"y": {"noise_sd": NOISE}},
        **{"model_error": {"tolerance": tolerance}} | keys,
    )


def calibrated(loads, values):
    """Return the normal posterior of the line at a load of 10."""
    rows, goal = np.column_stack([loads, np.ones(len(loads))]), np.array([10, 1])
    covariance = np.linalg.inv(np.diag(SPREADS**-2) + rows.T @ rows / NOISE**2)
    mean = covariance @ (MEANS / SPREADS**2 + rows.T @ values / NOISE**2)
    return stats.norm(goal @ mean, np.sqrt(goal @ covariance @ goal))


def test_a_sound_line_has_the_posterior_of_a_linear_regression():
    values = np.array([-1.38, -0.93, 0.22, 1.21])
    exact = calibrated(LOADS, values)
    result = predict(line(), {"load": LOADS, "value": values}, prior=SOUND)
    assert result.qoi.model == pytest.approx(3, abs=1e-3)
    assert result.qoi.median == pytest.approx(exact.mean(), abs=0.04 * exact.std())
    assert result.qoi.interval == pytest.approx(exact.interval(0.9), abs=0.06 * exact.std())
    assert result.probability == pytest.approx(exact.cdf(3.3) - exact.cdf(2.7), abs=0.015)


def test_a_sound_line_is_best_read_at_its_ends_and_the_forecast_is_exact():
    study = line(lab={"load": [1, 6]}, model_error={"experiments": 2, "repeats": 1})
    found = design(study, prior=SOUND)
    loads = sorted(each.scenario["load"] for each in found.experiments)
    assert loads == [1, 6]
    exact = np.ptp(calibrated(np.array(loads), np.zeros(2)).interval(0.9))
    assert found.forecast.width == pytest.approx(exact, rel=0.15)


def test_a_prediction_that_the_lab_staged_is_known_as_its_mean_is():
    data = readings([10], repeats=16)
    result = predict(spring(), data)
    exact = stats.norm(data["value"].mean(), 0.005 * real_stretch(10)[0] / 4)
    assert result.qoi.interval == pytest.approx(exact.interval(0.9), abs=0.15 * exact.std())


def test_with_no_stated_noise_that_is_students_interval():
    data = readings([10], repeats=5)
    result = predict(spring(observables={}, model_error={"tolerance": 1, "particles": 8192}), data)
    error = stats.sem(data["value"])
    exact = stats.t(4, data["value"].mean(), error)
    assert result.qoi.interval == pytest.approx(exact.interval(0.9), abs=0.15 * error)


def test_joint_samples_keep_their_correlation():
    covariance = np.outer(SPREADS, SPREADS) * [[1, -0.9], [-0.9, 1]]
    samples = np.random.default_rng(0).multivariate_normal(MEANS, covariance, 4000)
    study = line().replace(parameters=dict(zip(["slope", "level"], samples.T, strict=True)))
    result = predict(study, {"load": [1], "value": [-1.4]}, prior=SOUND)
    mean, covariance = samples.mean(axis=0), np.cov(samples.T)
    row, goal = np.array([1, 1]), np.array([10, 1])
    gain = goal @ covariance @ row / (row @ covariance @ row + NOISE**2)
    spread = np.sqrt(goal @ covariance @ goal - gain * (row @ covariance @ goal))
    exact = stats.norm(goal @ mean + gain * (-1.4 - row @ mean), spread)
    assert result.qoi.interval == pytest.approx(exact.interval(0.9), abs=0.07 * spread)


def test_the_discrepancy_alone_is_a_gaussian_process():
    """With its hyperparameters fixed, but for the choice between the load and its logarithm."""
    size, growth, length, nugget, noise = 0.05, 2.0, 0.8, 0.004, 0.003
    spreads = dict.fromkeys(["size_spread", "shape_spread", "growth_spread"], 0)
    prior = dataclasses.replace(
        SOUND,
        discrepancy_chance=1,
        discrepancy_size=size,
        growth=growth,
        length=length,
        nugget_chance=1,
        nugget_size=nugget,
        **spreads,
    )
    study = fd.Study(
        model=fd.FunctionModel({"y": lambda load: load}),
        qoi="y",
        prediction={"load": 10},
        observables={"y": {"noise_sd": f"{noise:%}"}},
        model_error={"tolerance": "5%", "particles": 8192},
    )
    errors = np.array([0.01, 0.015, 0.04, 0.07])
    result = predict(study, {"load": LOADS, "value": LOADS * np.exp(errors)}, prior=prior)

    weights, posteriors = [], []
    for chance, x in [(1 / 3, np.append(LOADS, 10)), (2 / 3, np.log(np.append(LOADS, 10)))]:
        u = (x - x[-2:].mean()) / np.ptp(x)
        r, sizes = np.sqrt(3) * np.abs(u[:, None] - u) / length, size * np.exp(growth * u)
        kernel = np.outer(sizes, sizes) * (1 + r) * np.exp(-r) + nugget**2 * np.eye(5)
        of_data = kernel[:4, :4] + noise**2 * np.eye(4)
        gain = np.linalg.solve(of_data, kernel[:4, 4])
        weights.append(chance * stats.multivariate_normal(cov=of_data).pdf(errors))
        posteriors.append(stats.norm(gain @ errors, np.sqrt(kernel[4, 4] - gain @ kernel[:4, 4])))
    ends = np.log(np.array([*result.qoi.interval, result.qoi.median]) / 10)
    levels = np.average([each.cdf(ends) for each in posteriors], axis=0, weights=weights)
    assert levels == pytest.approx([0.05, 0.95, 0.5], abs=0.01)


def test_a_bare_number_is_refitted_as_by_a_ridge_regression():
    study = spring(suspect=False, parameters={"stiffness": 2}, lab={})
    prior = dataclasses.replace(SOUND, refit_size=0.004, size_spread=0)
    result = predict(study, {"load": LOADS, "value": LOADS / 4 * np.exp(0.006)}, prior=prior)
    precision = 0.004**-2 + 4 / 0.005**2
    exact = stats.norm(4 * 0.006 / 0.005**2 / precision, precision**-0.5)
    ends = np.log(np.array(result.qoi.interval) / 2.5)
    assert ends == pytest.approx(exact.interval(0.9), abs=0.08 * exact.std())
