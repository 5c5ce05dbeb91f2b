"""A Markov chain's draws, their summary, and whether they have converged."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import Stopped
from fevaldesign.records import Record
from fevaldesign.runtime.seeds import Stream

#: A converged chain is this many autocorrelation times long, as emcee's authors advise.
LEAST_TIMES = 50
#: The largest split R-hat (Gelman and Rubin's statistic) of a converged chain.
MAX_R_HAT = 1.05
#: One step in this many is burn-in. Walkers start near the mode, so that is ample.
BURN_IN_ONE_IN = 4
#: A stopped chain with fewer steps is too short to summarise.
LEAST_STEPS = 10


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
    #: "ensemble" or "independence".
    sampler: str = "ensemble"


@dataclass(frozen=True, eq=False)
class ChainDraws:
    chain: Chain
    marginals: list[Marginal]
    draws: Array  #: shape (steps, walkers, parameters), with the burn-in
    stopped: Stopped | None
    #: Whether the model failed where the posterior may have mass.
    is_cut_off: bool
    #: A place where the posterior seems to have mass, and the chain never went.
    missed: Array | None = None

    @property
    def kept(self) -> Array:
        """The draws after the burn-in, of shape (draws, parameters)."""
        return self.draws[self.chain.burn_in :].reshape(-1, self.draws.shape[2])

    def transformed(self, function: Callable[[Array], Array]) -> "ChainDraws":
        """Return this chain with ``function`` of its draws. Its convergence is judged as before."""
        draws, marginals = function(self.draws), []
        for index, old in enumerate(self.marginals):
            new = _marginal(draws[self.chain.burn_in :, :, index], old.autocorrelation_time)
            marginals.append(replace(new, r_hat=old.r_hat))
        missed = None if self.missed is None else function(self.missed)
        return replace(self, draws=draws, marginals=marginals, missed=missed)

    def samples(self, most: int, seed: int) -> Array:
        """Return at ``most`` so many rows of `kept`, in the random order of ``seed``."""
        kept, rng = self.kept, Stream.CHAIN_THINNING.of(seed)
        return kept[rng.choice(len(kept), min(most, len(kept)), replace=False)]


def _marginal(draws: Array, least_time: float) -> Marginal:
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
    time = min(max(time, least_time, 1.0), steps)
    return Marginal(
        mean=float(draws.mean()),
        sd=float(draws.std(ddof=1)),
        quantiles=tuple(np.quantile(draws, [0.025, 0.5, 0.975]).tolist()),
        monte_carlo_error=float(draws.std(ddof=1) * math.sqrt(time / draws.size)),
        effective_samples=draws.size / time,
        autocorrelation_time=time,
        r_hat=float(r_hat),
    )


def summarise(
    draws: Array,
    sampler: str,
    *,
    failures: int,
    is_cut_off: bool,
    stopped: Stopped | None = None,
    burn_in: int | None = None,
    least_times: Array | None = None,
) -> ChainDraws:
    """Summarise ``draws`` of shape (steps, walkers, parameters).

    Args:
        sampler, failures, is_cut_off, stopped: The fields of `Chain` and `ChainDraws`.
        burn_in: In steps. By default, one in `BURN_IN_ONE_IN`.
        least_times: A lower bound on each parameter's autocorrelation time.
    """
    burn_in = len(draws) // BURN_IN_ONE_IN if burn_in is None else burn_in
    kept = draws[burn_in:]
    times = np.ones(draws.shape[2]) if least_times is None else least_times
    marginals = list(map(_marginal, kept.transpose(2, 0, 1), times.tolist()))
    chain = Chain(
        converged=all(
            len(kept) >= LEAST_TIMES * m.autocorrelation_time and m.r_hat < MAX_R_HAT
            for m in marginals
        ),
        walkers=draws.shape[1],
        steps=len(draws),
        burn_in=burn_in,
        acceptance=float(np.diff(kept, axis=0).any(axis=2).mean()),
        failures=failures,
        sampler=sampler,
    )
    return ChainDraws(chain, marginals, draws, stopped, is_cut_off)
