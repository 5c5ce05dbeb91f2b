"""Noisy data, and the dense formulas that the tests of noise compare with."""

import numpy as np
from lab_cases import normal

import fevaldesign as fd

WIDE = {"a": normal(1, 100), "b": normal(1, 100)}


def correlations(t, length, white=0.0, runs=0):
    """Return the dense matrix of a drift along ``t`` within each of some runs."""
    same_run = np.equal.outer(runs + 0 * t, runs + 0 * t)
    drift = np.exp(-np.abs(np.subtract.outer(t, t)) / length) * same_run
    return (1 - white) * drift + white * np.eye(len(t))


def drifting(rng, t, length, white=0.0, runs=0):
    return np.linalg.cholesky(correlations(t, length, white, runs)) @ rng.standard_normal(len(t))


def generalised(design, values, covariance):
    """Return the estimate of generalised least squares, and its covariance."""
    weighted = np.linalg.solve(covariance, design)
    result = np.linalg.inv(design.T @ weighted)
    return result @ weighted.T @ values, result


def line_model():
    return fd.FunctionModel(
        {"y": lambda t, dose, a, b: a * dose + b * t},
        gradients={"y": lambda t, dose, a, b: {"a": dose, "b": t}},
    )


def fit_line(data, parameters=WIDE, **options):
    study = fd.Study(model=line_model(), parameters=parameters, calibration=options)
    return fd.calibrate(study, {"dose": 1.0} | data, progress=False)


def numbers(named):
    return np.array(list(named.values()))


def notes(result, words):
    return [note for note in result.warnings if words in note]
