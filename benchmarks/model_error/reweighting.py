"""A better prior from particles that were sampled under another, by importance weights.

Every fitted law is an exponential family, so a particle's weight needs only three sums of its
hyperparameters for each law. The prior that is found minimises the sum of

- the logarithmic score of the hidden truths, given the labs' data;
- their 90% interval score, capped, since the logarithm hardly minds a tail that is far too long;
- a share of the logarithmic score of the labs' data. Without it the fit drifts to errors that
  are either absent or huge, which suits the flawless problems and no real one;
- the squared shortfall of each group from its `Aim`;
- a ridge penalty towards round numbers.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np
from problem import TOLERANCE
from scipy import optimize, special

import fevaldesign as fd
from fevaldesign.model_error.prior import SIGNED
from fevaldesign.model_error.statistical_model import Conditional
from fevaldesign.model_error.terms.laws import Bernoulli, Law, LogNormal, Normal

#: The weights of the objective's parts after the first, and the cap on an interval score.
INTERVAL, MARGINAL, SHORTFALL, RIDGE = 1.5, 0.1, 150.0, 3.0
CAP = 15.0
#: The errors, in the logarithm, at which each predictive distribution is tabulated.
ERRORS = 0.004 * np.sinh(np.linspace(-7.7, 7.7, 31))
#: A round moves each number by at most this many of its steps, or the weights would degenerate.
TRUST = 0.8
#: For each number, the ridge's centre, and a step in its logit, its logarithm or itself.
ROUND_NUMBERS = {
    "suspect_chance": (0.8, 1.5),
    "flaw_chance": (0.7, 1.5),
    "discrepancy_chance": (0.6, 1.5),
    "beside_suspect_chance": (0.3, 1.5),
    "constant_chance": (0.1, 1.5),
    "threshold_chance": (0.15, 1.5),
    "nugget_chance": (0.1, 1.5),
    "flaw_size": (0.1, 1.5),
    "offset_size": (0.1, 1.5),
    "discrepancy_size": (0.05, 1.5),
    "refit_size": (0.1, 1.5),
    "nugget_size": (0.01, 1.5),
    "size_spread": (1.5, 0.4),
    "roughness": (0.15, 0.6),
    "steepness": (1.0, 0.6),
    "length": (1.5, 0.6),
    "shape_spread": (0.7, 0.4),
    "state_exponent": (1.3, 0.6),
    "signal_exponent": (0.0, 0.6),
    "sensor_exponent": (0.0, 0.6),
    "state_spread": (0.7, 0.4),
    "signal_spread": (0.5, 0.4),
    "sensor_spread": (0.5, 0.4),
    "growth": (2.0, 2.5),
    "growth_spread": (3.0, 0.4),
}


class Aim(NamedTuple):
    #: That of each of the group's problems.
    weight: float
    #: The least share in which the 90% interval should hold, and the verdict be "adequate".
    holds: float = 0.0
    passes: float = 0.0


class Sample(NamedTuple):
    """One problem's equally weighted particles."""

    group: str
    fold: int
    #: For each law, the count, sum and sum of squares of its variables, shape (particles, 3).
    sums: dict[Law, np.ndarray]
    #: Each particle's density at the truth, and its chances of a QoI within the tolerance and of an
    #: error below each of the `ERRORS`, shape (2 + errors, particles).
    outcomes: np.ndarray


def sample_of(
    group: str,
    fold: int,
    conditional: Conditional,
    values: np.ndarray,
    model: float,
    truth: float,
    scatter: float,
) -> Sample:
    """Summarise draws of the QoI, of shape (particles, draws). ``scatter`` is the truth's own."""
    sums: dict[Law, np.ndarray] = {}
    for term, drawn in conditional.values.items():
        for name, law in term.laws.items():
            if isinstance(law, Bernoulli | Normal | LogNormal):
                x = drawn[name].reshape(len(values), -1)
                x = np.log(x) if isinstance(law, LogNormal) else x
                # What belongs to an absent term changes nothing, and would only add noise.
                counts = 1 if name == "present" else drawn.get("present", 1)
                own = (counts * np.array([(x**power).sum(axis=1) for power in range(3)])).T
                key = replace(law, shape=())
                sums[key] = sums.get(key, 0) + own.astype(np.float32)
    errors = np.log(np.clip(values / truth, 1e-2, 1e2))
    first, median, third = np.quantile(errors, [0.25, 0.5, 0.75])
    bandwidth = np.linalg.norm([scatter, 0.002, 0.2 * (third - first), 0.1 * median])
    # A little of a Cauchy density is mixed in, so that no one surprise rules the fit.
    floor = 1.5e-4 / (median**2 + (third - first) ** 2 + 0.05**2)
    outcomes = [
        floor + np.exp(-((errors / bandwidth) ** 2) / 2) / bandwidth,
        np.abs(values / model - 1) <= TOLERANCE,
        *special.ndtr((ERRORS[:, None, None] - errors) / max(scatter, 1e-6)),
    ]
    return Sample(group, fold, sums, np.mean(outcomes, axis=2, dtype=np.float32))


def _free(name: str, value: float) -> float:
    if name.endswith("_chance"):
        return special.logit(value)
    return value if name in SIGNED else np.log(value)


def _steps_of(prior: fd.ErrorPrior) -> np.ndarray:
    numbers = asdict(prior)
    return np.array(
        [(_free(n, numbers[n]) - _free(n, c)) / s for n, (c, s) in ROUND_NUMBERS.items()]
    )


def _prior_at(steps: np.ndarray) -> fd.ErrorPrior:
    numbers = {}
    for (name, (centre, step)), count in zip(ROUND_NUMBERS.items(), steps, strict=True):
        x = _free(name, centre) + count * step
        bounded = special.expit(x) if name.endswith("_chance") else np.exp(x)
        numbers[name] = float(x if name in SIGNED else bounded)
    return fd.ErrorPrior(**numbers)


def averaged(priors: Sequence[fd.ErrorPrior]) -> fd.ErrorPrior:
    return _prior_at(np.mean([_steps_of(each) for each in priors], axis=0))


def natural_parameters(laws: Sequence[Law], prior: fd.ErrorPrior) -> np.ndarray:
    """Return what multiplies the `Sample.sums` in the logarithm of the prior's density."""
    numbers, found = asdict(prior), []
    for law in laws:
        if isinstance(law, Bernoulli):
            found += [np.log1p(-numbers[law.chance]), special.logit(numbers[law.chance]), 0]
        else:
            mean = numbers[law.mean] if isinstance(law, Normal) else np.log(numbers[law.median])
            variance = numbers[law.spread] ** 2
            found += [
                -(np.log(variance) + mean**2 / variance) / 2,
                mean / variance,
                -0.5 / variance,
            ]
    return np.array(found)


def _above(chances: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a smooth step at ``level``, and its derivative."""
    chances = np.clip(chances, 1e-4, 1 - 1e-4)
    step = special.expit(4 * (special.logit(chances) - special.logit(level)))
    return step, 4 * step * (1 - step) / (chances * (1 - chances))


def _loss(
    means: np.ndarray, groups: np.ndarray, aims: Mapping[str, Aim]
) -> tuple[float, np.ndarray]:
    """Return the scores and the shortfalls, and their gradient by the problems' mean outcomes."""
    weights, gradient = np.array([aims[group].weight for group in groups]), np.zeros(means.shape)
    gradient[:, 0] = -weights / means[:, 0]
    # The interval score is the integral of 1 over the interval, and of 20 from there to the truth.
    past_lower, past_upper = (np.array(_above(means[:, 2:], level)) for level in (0.05, 0.95))
    inside, widths, above = past_lower - past_upper, np.gradient(ERRORS), np.heaviside(ERRORS, 0.5)
    integrand = widths * (inside + 20 * ((1 - above) * past_upper - above * past_lower))
    capped = np.tanh((integrand[0].sum(axis=1) + 20 * widths @ above) / CAP)
    gradient[:, 2:] = (INTERVAL * weights * (1 - capped**2))[:, None] * integrand[1]
    loss = weights @ (INTERVAL * CAP * capped - np.log(means[:, 0]))

    middle, passes = len(ERRORS) // 2, np.array(_above(means[:, 1], 0.9))
    for group, aim in aims.items():
        own = groups == group
        wishes = [(2 + middle, aim.holds, inside[:, own, middle]), (1, aim.passes, passes[:, own])]
        for column, least, (met, slope) in wishes:
            shortfall = max(least - met.mean(), 0)
            loss += SHORTFALL * aim.weight * own.sum() * shortfall**2
            gradient[own, column] -= 2 * SHORTFALL * aim.weight * shortfall * slope
    return loss, gradient


def fitted(
    samples: Sequence[Sample],
    sampled_under: fd.ErrorPrior,
    aims: Mapping[str, Aim],
    free: Collection[str] = tuple(ROUND_NUMBERS),
) -> fd.ErrorPrior:
    """Return the best prior near the one that the samples were drawn under.

    Only the numbers that are named in ``free`` move.
    """
    laws = list(dict.fromkeys(law for each in samples for law in each.sums))
    outcomes = np.array([each.outcomes for each in samples])
    absent = np.zeros((outcomes.shape[2], 3), np.float32)
    sums = np.array([np.hstack([each.sums.get(law, absent) for law in laws]) for each in samples])
    groups = np.array([each.group for each in samples])
    marginal = MARGINAL * np.array([aims[group].weight for group in groups])
    before = natural_parameters(laws, sampled_under)

    def change(steps: np.ndarray) -> np.ndarray:
        return natural_parameters(laws, _prior_at(steps)) - before

    def objective(steps: np.ndarray) -> tuple[float, np.ndarray]:
        logs = (sums @ change(steps).astype(np.float32)).astype(float)
        weights = special.softmax(logs, axis=1)
        means = (outcomes @ weights[..., None].astype(np.float32))[..., 0].astype(float)
        loss, by_mean = _loss(means, groups, aims)
        loss += RIDGE * steps @ steps - marginal @ special.logsumexp(logs, axis=1)
        pulls = (by_mean[:, None].astype(np.float32) @ outcomes)[:, 0]
        pulls -= ((by_mean * means).sum(axis=1) + marginal)[:, None]
        by_natural = (weights * pulls).astype(np.float32).ravel() @ sums.reshape(-1, sums.shape[2])
        return loss, by_natural @ optimize.approx_fprime(steps, change, 1e-6) + 2 * RIDGE * steps

    start = _steps_of(sampled_under)
    reach = TRUST * np.isin(list(ROUND_NUMBERS), list(free))
    bounds = optimize.Bounds(start - reach, start + reach)
    found = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds)
    if held := np.array(list(ROUND_NUMBERS))[np.isclose(np.abs(found.x - start), TRUST)].tolist():
        print(f"Held back by the trust region: {', '.join(held)}")
    return _prior_at(found.x)
