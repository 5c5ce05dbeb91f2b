"""Noisy data, and the dense formulas that the tests of noise compare with."""

import numpy as np
from lab_cases import normal
from scipy import stats

import fevaldesign as fd

WIDE = {"a": normal(1, 100), "b": normal(1, 100)}


def even_noise(count):
    """Return noise with no luck in it: normal quantiles with a mean of 0 and a sample sd of 1.

    The golden ratio sets their order, so that every stretch has its share of each size and sign.
    """
    ranks = stats.rankdata(np.arange(1, count + 1) * (5**0.5 - 1) / 2 % 1)
    scores = stats.norm.ppf((ranks - 0.5) / count)
    return scores / scores.std(ddof=1) if count > 1 else scores


def flat_noise(count):
    """Return noise with a mean of 0, an sd of 1, and the same power at every frequency.

    It serves where a correlation is inferred, since neighbours in `even_noise` tend to alternate.
    """
    spectrum = np.fft.rfft(np.random.default_rng(0).standard_normal(count))
    return stats.zscore(np.fft.irfft(spectrum / np.abs(spectrum), count))


def fewest(runs, chance):
    """Return the count of successes that so many runs reach over 99 times in 100."""
    return stats.binom.ppf(0.01, runs, chance)


def correlations(t, length, white=0.0, runs=0):
    """Return the dense matrix of a drift along ``t`` within each of some runs."""
    same_run = np.equal.outer(runs + 0 * t, runs + 0 * t)
    drift = np.exp(-np.abs(np.subtract.outer(t, t)) / length) * same_run
    return (1 - white) * drift + white * np.eye(len(t))


def drifting(rng, t, length, white=0.0, runs=0):
    return np.linalg.cholesky(correlations(t, length, white, runs)) @ rng.standard_normal(len(t))


def even_drift(t, length, white=0.0):
    return np.linalg.cholesky(correlations(t, length, white)) @ flat_noise(len(t))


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
