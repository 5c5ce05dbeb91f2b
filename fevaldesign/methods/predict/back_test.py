"""Posterior checks: does the statistical model explain the data, and does it extrapolate?"""

import math

import numpy as np
from scipy import stats

from fevaldesign.methods.predict.results import BackTest, HiddenExperiment
from fevaldesign.model_error.decision_rule import DecisionRule
from fevaldesign.model_error.inference import likelihood_of
from fevaldesign.model_error.noise_levels import MISFIT_LEVEL
from fevaldesign.model_error.observations import Observations
from fevaldesign.model_error.posterior import Posterior
from fevaldesign.model_error.prior import ErrorPrior
from fevaldesign.model_error.terms.discrepancy import Nugget
from fevaldesign.model_error.terms.noise import NoiseTerm
from fevaldesign.optimise.traversal import farthest_points

#: The share of the experiments that is hidden, and the fewest that are needed to hide any.
_HIDDEN_SHARE, _FEWEST = 1 / 3, 3
#: No more hidden experiments than this are predicted, spread over all of them.
_MOST_PREDICTED = 8
_PARTICLES = 1024
#: The significance level of the back-test, over all hidden experiments (Bonferroni's correction).
_BACK_TEST_LEVEL = 0.05


def is_explained(posterior: Posterior) -> bool:
    """Say whether ``posterior`` passes a chi-squared test, with no nugget above the noise."""
    conditional, pools = posterior.conditional, posterior.likelihood.data.quantities
    nugget, noise = (
        np.median(conditional.variances(pools, list(conditional.of_kind(kind))), axis=1)
        for kind in (Nugget, NoiseTerm)
    )
    fits = stats.chi2.sf(posterior.fit.misfit, len(pools)).mean() >= MISFIT_LEVEL
    return bool(fits and (nugget > noise).mean() < 0.5)


def _hidden_experiments(observations: Observations) -> np.ndarray:
    """Say which experiments to hide. Those of one scenario go together, if others are left."""
    places = observations.positions
    count = math.floor(_HIDDEN_SHARE * len(places))
    by_scenario = np.linalg.norm(places[:, : len(observations.qoi.frame.controls)], axis=1)
    hidden = by_scenario <= np.sort(by_scenario)[count - 1]
    if (~hidden).sum() < _FEWEST - 1:
        order = np.lexsort([np.linalg.norm(places, axis=1), by_scenario])
        hidden = np.isin(np.arange(len(places)), order[:count])
    return hidden


def back_test(
    observations: Observations, prior: ErrorPrior, decision: DecisionRule, rng: np.random.Generator
) -> BackTest | None:
    """Hide the experiments nearest to the prediction, and predict them from the rest.

    This is a hold-out test of ``observations``, inferred anew from ``prior``, with intervals at the
    confidence of ``decision``. It gives None if the experiments are too few.
    """
    if len(observations) < _FEWEST:
        return None
    hidden = _hidden_experiments(observations)
    posterior = Posterior.sampled(likelihood_of(observations, prior, ~hidden), _PARTICLES, rng)

    rows = np.flatnonzero(hidden)
    places = observations.positions[rows]
    nearest = int(np.linalg.norm(places, axis=1).argmin())
    rows = rows[np.sort(farthest_points(places, _MOST_PREDICTED, nearest))]
    tested = observations.quantities.take(rows)
    draws = posterior.errors(tested, posterior.likelihood.model.terms)
    below = (draws < observations.errors[rows, None]).mean(axis=(0, 2))
    p_values = 2 * np.minimum(below, 1 - below)
    quantiles = np.quantile(draws, [*decision.levels, 0.5], axis=(0, 2))

    starts = np.cumsum([0, *(len(each.means) for each in observations.readings)])
    experiments = []
    for place, (row, observable) in enumerate(zip(rows, tested.observable, strict=True)):
        index, readings = row - starts[observable], observations.readings[observable]
        scale = observations.scales[observable]
        *ends, median = scale.value(quantiles[:, [place]])[:, index].tolist()
        experiments.append(
            HiddenExperiment(
                **readings.series.setups.fields(index),
                data_mean=float(readings.means[index]),
                median=median,
                interval=(min(ends), max(ends)),
                p_value=float(p_values[place]),
            )
        )
    passed = bool(p_values.min() >= _BACK_TEST_LEVEL / len(rows))
    return BackTest(passed=passed, hidden=tuple(experiments))
