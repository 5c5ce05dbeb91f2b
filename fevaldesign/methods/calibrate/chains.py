"""Markov chain Monte Carlo with emcee, and whether it has converged."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError, Stopped
from fevaldesign.methods.calibrate.fitting import Fitter
from fevaldesign.records import Record
from fevaldesign.study import Study
from fevaldesign.study.names import refuse

#: A converged chain is this many autocorrelation times long, as emcee's authors advise.
LENGTH = 50
#: Above this, the halves of the walks disagree by more than chance would have them.
MAX_R_HAT = 1.05
#: The most numbers that a chain may hold, which take 800 MB.
_MOST_NUMBERS = 100_000_000
#: One step in this many is burn-in. Walkers start near the mode, so that is ample.
_BURN_IN_ONE_IN = 4
#: Twice what emcee's moves need at the least.
_WALKERS_PER_PARAMETER = 4
#: A walker starts within this deviance of the mode, and this more for each parameter. A normal
#: posterior has next to no mass beyond.
_START_DEVIANCE, _START_DEVIANCE_EACH = 25, 5
#: After this many halvings, a walker is at the mode to twelve digits.
_HALVINGS = 40
#: The shares of differential evolution, which mixes faster, and of stretch moves.
_DE_SHARE, _STRETCH_SHARE = 0.8, 0.2
#: A stopped chain with fewer steps is too short to summarise.
_LEAST_STEPS = 10
#: Convergence is first tested after this many steps, and then whenever the chain is a quarter
#: longer, so that the tests cost little.
_FIRST_TEST = 200
#: A warning advises no fewer steps, since a short chain understates its autocorrelation time.
_LEAST_ADVISED_STEPS = 500


class _Effort(NamedTuple):
    """The size of a chain, where the study does not set it."""

    least_walkers: int
    most_steps: int
    #: A converged chain ends at this many. A mean's error is then 1 / sqrt(this) of the sd.
    effective_samples: int


_CHEAP = _Effort(least_walkers=64, most_steps=20_000, effective_samples=5000)
_COSTLY = _Effort(least_walkers=8, most_steps=2000, effective_samples=400)


def _effort(study: Study) -> _Effort:
    return _COSTLY if study.model.costly else _CHEAP


@dataclass(frozen=True, kw_only=True, eq=False)
class Marginal(Record):
    """One parameter's posterior."""

    mean: float
    sd: float
    #: The 2.5%, 50% and 97.5% points.
    quantiles: tuple[float, ...]
    #: The standard error that the chain's finite length gives the mean.
    monte_carlo_error: float
    effective_samples: float
    autocorrelation_time: float
    r_hat: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Chain(Record):
    converged: bool
    walkers: int
    steps: int
    #: The first steps, which are left out.
    burn_in: int
    acceptance: float
    #: Proposals at which the model failed, and which were therefore rejected.
    failures: int


@dataclass(frozen=True, eq=False)
class ChainDraws:
    chain: Chain
    marginals: list[Marginal]
    draws: Array  #: shape (steps, walkers, parameters), with the burn-in
    stopped: Stopped | None

    def samples(self, most: int, seed: int) -> Array:
        """Return some of the draws after the burn-in, in random order."""
        kept = self.draws[self.chain.burn_in :].reshape(-1, self.draws.shape[2])
        rng = np.random.default_rng([seed, 6])
        return kept[rng.choice(len(kept), min(most, len(kept)), replace=False)]


def _marginal(draws: Array) -> Marginal:
    """Summarise one parameter's draws, of shape (steps, walkers).

    With each walk split into halves of ``n`` steps, R-hat is
    ``sqrt((n - 1) / n + variance of their means / mean of their variances)``.
    """
    from emcee.autocorr import integrated_time

    steps, half = len(draws), len(draws) // 2
    halves = np.hstack([draws[:half], draws[-half:]])
    with np.errstate(all="ignore"):  # a walker that never moved has no autocorrelation
        time = float(np.nan_to_num(integrated_time(draws[..., None], tol=0)[0], nan=steps))
        within = halves.var(axis=0, ddof=1).mean()
        r_hat = np.sqrt((half - 1) / half + halves.mean(axis=0).var(ddof=1) / within)
    time = min(max(time, 1.0), steps)
    return Marginal(
        mean=float(draws.mean()),
        sd=float(draws.std(ddof=1)),
        quantiles=tuple(np.quantile(draws, [0.025, 0.5, 0.975]).tolist()),
        monte_carlo_error=float(draws.std(ddof=1) * math.sqrt(time / draws.size)),
        effective_samples=draws.size / time,
        autocorrelation_time=time,
        r_hat=float(r_hat),
    )


def _summarise(draws: Array, failures: int, stopped: Stopped | None) -> ChainDraws:
    burn_in = len(draws) // _BURN_IN_ONE_IN
    kept = draws[burn_in:]
    marginals = [_marginal(column) for column in kept.transpose(2, 0, 1)]
    chain = Chain(
        converged=all(
            len(kept) >= LENGTH * m.autocorrelation_time and m.r_hat < MAX_R_HAT for m in marginals
        ),
        walkers=draws.shape[1],
        steps=len(draws),
        burn_in=burn_in,
        acceptance=float(np.diff(kept, axis=0).any(axis=2).mean()),
        failures=failures,
    )
    return ChainDraws(chain, marginals, draws, stopped)


def chain_size(study: Study, parameters: int) -> tuple[int, int]:
    """Return the number of walkers and the most steps."""
    options, effort = study.calibration, _effort(study)
    walkers = options.walkers or max(effort.least_walkers, _WALKERS_PER_PARAMETER * parameters)
    if walkers < 2 * parameters + 2:
        raise refuse(
            study,
            "calibration.walkers",
            f"{walkers} are too few for {parameters} parameter(s). Ask for {2 * parameters + 2} "
            "or more.",
        )
    most = _MOST_NUMBERS // (walkers * parameters)
    if (options.steps or 0) > most:
        raise refuse(study, "calibration.steps", f"the chain is too large. Ask for up to {most:,}.")
    return walkers, options.steps or min(effort.most_steps, most)


def _first_walkers(fitter: Fitter, mode: Array, drawn: Array) -> tuple[Array, Array]:
    """Draw in towards the mode those walkers that start where the posterior is negligible."""
    size = len(mode)
    worst = fitter.deviances(mode[None])[0][0] + _START_DEVIANCE + _START_DEVIANCE_EACH * size
    deviances, waiting = np.empty(len(drawn)), np.ones(len(drawn), bool)
    for _ in range(_HALVINGS):
        deviances[waiting] = fitter.deviances(drawn[waiting])[0]
        if not (waiting := deviances > worst).any():
            return drawn, deviances
        drawn[waiting] = (drawn[waiting] + mode) / 2
    raise ComputationError(
        "MCMC cannot start, since the model fails, or jumps, right beside the best fit. Bound the "
        "priors to where the model is sound, and state calibration.noise_sd."
    )


def sample(study: Study, fitter: Fitter, mode: Array, root: Array) -> ChainDraws:
    """Sample the posterior, starting from a normal of covariance ``root @ root.T``. Collective.

    Every rank runs the same sampler, and they share out the model's evaluations.
    """
    import emcee  # slow to import, and only needed here

    walkers, most = chain_size(study, len(mode))
    failures, progress = 0, fitter.run.progress
    pending: Exception | None = None

    def log_posterior(vectors: Array) -> Array:
        nonlocal failures, pending
        try:
            deviances, failed = fitter.deviances(vectors)
        except Exception as error:  # emcee would print it, with its arguments, on every rank
            pending = pending or error
            return np.full(len(vectors), -np.inf)
        failures += failed
        return -deviances / 2

    drawn = fitter.prior.normal_within(mode, root, walkers, study.seed)
    drawn, deviances = _first_walkers(fitter, mode, drawn)
    rng = np.random.RandomState(np.random.MT19937([study.seed, 5]))
    state = emcee.State(drawn, log_prob=-deviances / 2, random_state=rng.get_state())
    moves = [(emcee.moves.DEMove(), _DE_SHARE), (emcee.moves.StretchMove(), _STRETCH_SHARE)]
    sampler = emcee.EnsembleSampler(walkers, len(mode), log_posterior, moves=moves, vectorize=True)
    draws: list[Array] = []
    next_test = _FIRST_TEST
    with progress.stage("MCMC", study.calibration.steps):
        for step in sampler.sample(
            state, iterations=most, store=False, skip_initial_state_check=True
        ):
            if isinstance(pending, Stopped) and len(draws) >= _LEAST_STEPS:
                return _summarise(np.array(draws), failures, pending)
            if pending is not None:
                raise pending
            draws.append(step.coords.copy())
            progress.advance()
            if study.calibration.steps is None and len(draws) >= next_test:
                sampled, next_test = _summarise(np.array(draws), failures, None), next_test * 5 // 4
                least = min(marginal.effective_samples for marginal in sampled.marginals)
                if sampled.chain.converged and least >= _effort(study).effective_samples:
                    return sampled
    return _summarise(np.array(draws), failures, None)


def chain_warnings(sampled: ChainDraws, names: tuple[str, ...]) -> list[str]:
    chain, notes = sampled.chain, []
    if not chain.converged:
        pairs = zip(names, sampled.marginals, strict=True)
        name, worst = max(pairs, key=lambda pair: pair[1].autocorrelation_time)
        kept = LENGTH * worst.autocorrelation_time
        with_burn_in = math.ceil(kept * _BURN_IN_ONE_IN / (_BURN_IN_ONE_IN - 1))
        needed = max(_LEAST_ADVISED_STEPS, 2 * chain.steps, with_burn_in)
        r_hat = max(marginal.r_hat for marginal in sampled.marginals)
        notes.append(
            f"The chain has not converged, so do not rely on this posterior. After the burn-in it "
            f"is {(chain.steps - chain.burn_in) / worst.autocorrelation_time:.0f} autocorrelation "
            f"times of '{name}' long, where {LENGTH} are needed, and the largest R-hat is "
            f"{r_hat:.3g}, where it should be below {MAX_R_HAT}. Set steps = {needed} or more "
            "under [calibration]."
        )
    if chain.failures:
        notes.append(
            f"The model failed at {chain.failures} of the chain's proposals, so the posterior is "
            "cut off where it fails. Bound the priors to where the model is sound."
        )
    return notes
