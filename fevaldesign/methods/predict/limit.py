"""The share of the specimens that meet the limit, and the verdict on it."""

from collections.abc import Iterable, Mapping

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.methods.predict.estimate import Estimate, is_close, standard_error
from fevaldesign.methods.predict.path import band
from fevaldesign.methods.predict.population import PopulationDraws, uncertain
from fevaldesign.methods.predict.results import LimitAnswer
from fevaldesign.model.run import Run
from fevaldesign.model_error.smc import ISLANDS
from fevaldesign.model_error.specimens.tails import follow_tails
from fevaldesign.study import Study
from fevaldesign.study.tables import Limit

#: Where specimens differ, every so many draws of the posterior are used: one of each particle.
_STEP = 4
#: The values at which the QoI's distribution is drawn, and the shares that they span.
_SHOWN, _SHOWN_SHARES = 121, np.array([0.001, 0.999])
#: Failures of the model are warned of above this part of the share that may miss the limit.
_FAILED = 0.1


def _in_order(limit: Limit, values: Array, weights: Array) -> Iterable[tuple[Array, Array]]:
    """Yield each draw's specimens in order, with the share that lies below each.

    One at which the model fails counts as missing the limit.
    """
    values = np.nan_to_num(values, nan=-1e300 if limit.below is None else 1e300)
    order = np.argsort(values, axis=1, kind="stable")
    below = weights[order].cumsum(axis=1) - weights[order] / 2
    return zip(np.take_along_axis(values, order, axis=1), below, strict=True)


def _shown_values(limit: Limit, ends: Array) -> Array:
    """Return values that span the limit, and draws of the distribution's two ends."""
    spanned = [np.quantile(ends[:, 0], 0.05), np.quantile(ends[:, 1], 0.95), *limit.bounds]
    finite = [value for value in spanned if abs(value) < 1e299]
    margin = 0.05 * (np.ptp(finite) or abs(finite[0]) or 1.0)
    return np.linspace(min(finite) - margin, max(finite) + margin, _SHOWN)


def answer_limit(
    study: Study,
    run: Run,
    found: Estimate,
    draws: PopulationDraws,
    sources: Mapping[str, float],
    rng: np.random.Generator,
) -> tuple[LimitAnswer, list[str]]:
    """Return the answer, and its warnings. Collective."""
    question, limit, true_values = found.question, found.question.limit, found.qoi.values
    assert limit is not None
    (lower, upper), required, warnings = limit.bounds, limit.share or 0.5, []
    if study.scatter:
        means = {name: values[::_STEP] for name, values in draws.means.items()}
        tails = follow_tails(
            *(study, run, means, draws.sizes[::_STEP], true_values[::_STEP]),
            share=required,
            is_factor=bool(question.scale.logarithmic[0]),
            rng=rng,
        )
        weights, solves, rows, failed = tails.weights, tails.solves, [], []
        levels = [1 - required if limit.below is None else required, *_SHOWN_SHARES]
        for values in tails.values():
            failed += list(np.isnan(values) @ weights)
            met = 1 - ~((lower <= values) & (values <= upper)) @ weights
            in_order = _in_order(limit, values, weights)
            quantiles = [np.interp(levels, below, ordered) for ordered, below in in_order]
            rows.append(np.column_stack([met.clip(0), quantiles]))
        table = np.vstack(rows)
        shares, quantile, at = table[:, 0], table[:, 1], _shown_values(limit, table[:, 2:])
        some = tails.thinned()
        curves = np.array(
            [
                np.interp(at, ordered, below)
                for values in some.values()
                for ordered, below in _in_order(limit, values, weights)
            ]
        )
        if np.mean(failed) > _FAILED * (1 - required):
            warnings.append(
                f"The model fails for about {100 * np.mean(failed):.2g}% of the specimens, which "
                "are counted as missing the limit. If a normal scatter takes a parameter through "
                'zero, set scatter_distribution = "lognormal".'
            )
    else:
        shares, quantile = 1.0 * ((lower <= true_values) & (true_values <= upper)), true_values
        at, solves = _shown_values(limit, np.column_stack([true_values] * 2)), 0
        curves = 1.0 * (true_values[::_STEP, None] <= at)
        warnings.append(
            "No parameter has a scatter, so all specimens are taken as alike, and the limit is "
            "judged for the mean one. If real specimens differ, give those parameters a scatter."
        )
    by_island = (shares >= required).reshape(ISLANDS, -1).mean(axis=1)
    probability, error = float(by_island.mean()), float(standard_error(by_island))
    if is_close(question, probability, error):
        warnings.append(
            "The probability that the limit is met is so near to changing the verdict that its "
            f"Monte Carlo error, {error:.1g}, could do so. Set particles = "
            f"{4 * found.monte_carlo.particles} under [model_error]."
        )
    quantile = np.where(np.abs(quantile) < 1e290, quantile, np.copysign(np.inf, quantile))
    answer = LimitAnswer(
        below=limit.below,
        above=limit.above,
        required_share=limit.share,
        share=uncertain(shares, question),
        probability=probability,
        monte_carlo_error=error,
        verdict=question.limit_verdict(probability),
        quantile=uncertain(quantile, question) if None in (limit.below, limit.above) else None,
        sources=sources,
        solves=solves,
        distribution=band(at, curves, question),
    )
    return answer, warnings
