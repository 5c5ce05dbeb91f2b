"""Two tests of the hypotheses themselves: do they explain the data, and do they extrapolate?"""

import math

import numpy as np
from scipy import stats

from fevaldesign.methods.predict.results import BackTest, HiddenExperiment
from fevaldesign.model_error.evidence import Evidence, positions, spread_out
from fevaldesign.model_error.likelihood import Likelihood
from fevaldesign.model_error.posterior import Posterior
from fevaldesign.model_error.question import Question

#: The share of the experiments that is hidden, and the fewest that are needed to hide any.
_HIDDEN_SHARE, _FEWEST = 1 / 3, 3
#: No more hidden experiments than this are predicted, spread over all of them.
_MOST_PREDICTED = 8
_PARTICLES = 1024
#: The chance that hypotheses which hold fail the back-test, and that they are called a misfit.
_BACK_TEST_LEVEL, _MISFIT_LEVEL = 0.05, 1e-3


def is_explained(posterior: Posterior) -> bool:
    """Say whether the data fit a flaw, without errors that are erratic beyond their noise."""
    fit, likelihood = posterior.fit, posterior.likelihood
    noise = np.sqrt(likelihood.noise_variances(fit.levels, likelihood.observations).min(axis=1))
    fits = stats.chi2.sf(fit.misfit, len(likelihood.observations)).mean() >= _MISFIT_LEVEL
    return bool(fits and (fit.erratic > noise).mean() < 0.5)


def _nearest(evidence: Evidence) -> np.ndarray:
    """Say which experiments to hide. Those of one scenario go together, if others are left."""
    frame = evidence.subject.frame
    places = positions(frame, evidence.observations.quantities)
    count = math.floor(_HIDDEN_SHARE * len(places))
    by_scenario = np.linalg.norm(places[:, : len(frame.varying)], axis=1)
    hidden = by_scenario <= np.sort(by_scenario)[count - 1]
    if (~hidden).sum() < _FEWEST - 1:
        order = np.lexsort([np.linalg.norm(places, axis=1), by_scenario])
        hidden = np.isin(np.arange(len(places)), order[:count])
    return hidden


def back_test(evidence: Evidence, question: Question, rng: np.random.Generator) -> BackTest | None:
    """Hide the experiments nearest to the prediction, and predict them from the rest."""
    observations, subject = evidence.observations, evidence.subject
    if len(observations) < _FEWEST:
        return None
    hidden = _nearest(evidence)
    likelihood = Likelihood(subject, evidence.pooled(~hidden), evidence.noises)
    posterior = Posterior.sampled(likelihood, _PARTICLES, rng)

    rows = np.flatnonzero(hidden)
    places = positions(subject.frame, observations.quantities.take(rows))
    nearest = int(np.linalg.norm(places, axis=1).argmin())
    rows = rows[np.sort(spread_out(places, _MOST_PREDICTED, nearest))]
    tested = observations.take(rows)
    variances = likelihood.noise_variances(posterior.fit.levels, tested)
    draws = posterior.readings(tested.quantities, variances, rng)
    below = (draws < tested.errors[:, None]).mean(axis=(0, 2))
    p_values = 2 * np.minimum(below, 1 - below)
    quantiles = np.quantile(draws, [*question.levels, 0.5], axis=(0, 2))

    starts = np.cumsum([0, *(len(series.setups) for series in evidence.series)])
    experiments = []
    for place, (row, observable) in enumerate(zip(rows, tested.observable, strict=True)):
        index = row - starts[observable]
        errors = np.append(quantiles[:, place], tested.errors[place])
        *ends, median, mean = evidence.scales[observable].value(errors[:, None])[:, index].tolist()
        experiments.append(
            HiddenExperiment(
                **evidence.series[observable].setups.fields(index),
                data_mean=mean,
                median=median,
                interval=(min(ends), max(ends)),
                p_value=float(p_values[place]),
            )
        )
    passed = bool(p_values.min() >= _BACK_TEST_LEVEL / len(rows))
    return BackTest(passed=passed, hidden=tuple(experiments))
