"""The share of the specimens that meet the limit, and the verdict on it."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.methods.predict.estimate import Estimate, is_close, standard_error
from fevaldesign.methods.predict.path import band
from fevaldesign.methods.predict.population import PopulationDraws, uncertain
from fevaldesign.methods.predict.results import LimitAnswer
from fevaldesign.model.run import Run
from fevaldesign.model_error.posterior import DRAWS
from fevaldesign.model_error.smc import ISLANDS
from fevaldesign.model_error.specimens.tails import Tails, follow_tails
from fevaldesign.study import Study
from fevaldesign.study.tables import Limit

#: Stands for the QoI of a specimen at which the model fails, since infinity cannot be interpolated.
_FAR = 1e200
#: The values at which the QoI's distribution is drawn, and the shares that they span.
_SHOWN, _SHOWN_SHARES = 121, np.array([0.001, 0.999])
#: Failures of the model are warned of above this part of the share that may miss the limit.
_FAILED = 0.1


def _in_order(limit: Limit, values: Array, weights: Array) -> Iterable[tuple[Array, Array]]:
    """Yield each draw's specimens in order, with the share that lies below each.

    One at which the model fails counts as missing the limit.
    """
    values = np.nan_to_num(values, nan=-_FAR if limit.below is None else _FAR)
    order = np.argsort(values, axis=1, kind="stable")
    below = weights[order].cumsum(axis=1) - weights[order] / 2
    return zip(np.take_along_axis(values, order, axis=1), below, strict=True)


def _shown_values(limit: Limit, ends: Array) -> Array:
    """Return values that span the limit, and draws of the distribution's two ends."""
    spanned = [np.quantile(ends[:, 0], 0.05), np.quantile(ends[:, 1], 0.95), *limit.bounds]
    finite = [value for value in spanned if abs(value) < _FAR / 1e9]
    margin = 0.05 * (np.ptp(finite) or abs(finite[0]) or 1.0)
    return np.linspace(min(finite) - margin, max(finite) + margin, _SHOWN)


class _Draws(NamedTuple):
    """What each draw of the posterior says of the limit."""

    #: The share that meets it, and the QoI's quantile at the required share, each (draws,).
    shares: Array
    quantiles: Array
    #: For some of the draws, the share of the specimens below each of the values ``at``.
    at: Array
    curves: Array
    solves: int
    warnings: list[str]


def _of_alike(limit: Limit, true_values: Array) -> _Draws:
    (lower, upper), at = limit.bounds, _shown_values(limit, np.column_stack([true_values] * 2))
    warning = (
        "No parameter has a scatter, so all specimens are taken as alike, and the limit is "
        "judged for the mean one. If real specimens differ, give those parameters a scatter."
    )
    shares = ((lower <= true_values) & (true_values <= upper)).astype(float)
    curves = (true_values[::DRAWS, None] <= at).astype(float)
    return _Draws(shares, true_values, at, curves, 0, [warning])


def _of_specimens(limit: Limit, required: float, tails: Tails) -> _Draws:
    (lower, upper), weights = limit.bounds, tails.weights
    levels = [1 - required if limit.below is None else required, *_SHOWN_SHARES]
    missing, failing, rows = [], [], []
    for values in tails.values():
        failing += list(np.isnan(values) @ weights)
        missing += list(~((lower <= values) & (values <= upper)) @ weights)
        rows += [np.interp(levels, below, own) for own, below in _in_order(limit, values, weights)]
    table = np.array(rows)
    table[np.abs(table) > _FAR / 1e9] *= np.inf
    at = _shown_values(limit, np.clip(table[:, 1:], -_FAR, _FAR))
    curves = [
        np.interp(at, own, below)
        for values in tails.thinned().values()
        for own, below in _in_order(limit, values, weights)
    ]
    warnings = []
    if (failed := np.mean(failing)) > _FAILED * (1 - required):
        warnings.append(
            f"The model fails for about {100 * failed:.2g}% of the specimens, which are counted as "
            "missing the limit. If a normal scatter takes a parameter through zero, set "
            'scatter_distribution = "lognormal".'
        )
    shares = np.maximum(1 - np.array(missing), 0)
    return _Draws(shares, table[:, 0], at, np.array(curves), tails.solves, warnings)


def answer_limit(
    study: Study,
    run: Run,
    estimate: Estimate,
    population: PopulationDraws,
    sources: Mapping[str, float],
    rng: np.random.Generator,
) -> tuple[LimitAnswer, list[str]]:
    """Judge the study's limit from ``estimate`` and ``population``, with warnings. Collective.

    ``sources`` is the quantile's error budget, which the answer records.
    """
    decision, limit, true_values = estimate.decision, estimate.decision.limit, estimate.qoi.values
    assert limit is not None
    required = limit.share or 0.5
    if study.scatter:
        some = slice(None, None, DRAWS)  # one of each particle
        tails = follow_tails(
            study,
            run,
            {name: means[some] for name, means in population.means.items()},
            population.sizes[some],
            true_values[some],
            share=required,
            is_factor=bool(decision.scale.logarithmic[0]),
            rng=rng,
        )
        draws = _of_specimens(limit, required, tails)
    else:
        draws = _of_alike(limit, true_values)
    by_island = (draws.shares >= required).reshape(ISLANDS, -1).mean(axis=1)
    probability, error = float(by_island.mean()), float(standard_error(by_island))
    if is_close(decision, probability, error):
        draws.warnings.append(
            "The probability that the limit is met is so near to changing the verdict that its "
            f"Monte Carlo error, {error:.1g}, could do so. Set particles = "
            f"{4 * estimate.monte_carlo.particles} under [model_error]."
        )
    is_one_sided = None in (limit.below, limit.above)
    answer = LimitAnswer(
        below=limit.below,
        above=limit.above,
        required_share=limit.share,
        share=uncertain(draws.shares, decision),
        probability=probability,
        monte_carlo_error=error,
        verdict=decision.limit_verdict(probability),
        quantile=uncertain(draws.quantiles, decision) if is_one_sided else None,
        sources=sources,
        solves=draws.solves,
        distribution=band(draws.at, draws.curves, decision),
    )
    return answer, draws.warnings
