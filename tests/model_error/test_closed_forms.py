"""Whole inferences, in cases whose posterior is known."""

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
