"""The independence sampler: Metropolis-Hastings with proposals that ignore the present state.

A proposal ``y`` replaces ``x`` with the probability ``min(1, w(y) / w(x))``, where the importance
weight ``w`` is the posterior over the proposal's density. The proposal is fixed after the burn-in,
so the chain is exact however poor that is. Mass that it hardly covers shows as large weights.
"""

import math
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import Stopped
from fevaldesign.methods.calibrate.coordinates import TargetDensity
from fevaldesign.methods.calibrate.draws import LEAST_STEPS, ChainDraws, summarise
from fevaldesign.methods.calibrate.proposal import Proposal, effective_size, moment_count
from fevaldesign.runtime.seeds import Stream

#: A round of the burn-in has at least so many proposals, and so many for each fitted moment.
_LEAST_IN_ROUND, _ROUND_PER_MOMENT = 96, 8
#: And at least so many steps, in which every walker forgets where it was.
_LEAST_ROUND_STEPS = 12
_MOST_ROUNDS = 4
#: A proposal with this effective share is not fitted again. A normal posterior gives about 0.85.
_GOOD_SHARE = 0.7
#: With a longer autocorrelation time, the ensemble sampler is about as fast, and safer.
_LONGEST_TIME = 8
#: Convergence is tested whenever the chain has grown by this share.
_GROWTH = 0.1
#: A failure this many times as far out as the farthest draw cuts nothing off.
_HARMLESS_DISTANCE = 1.5
#: A chain has missed something if the proposals put this share of the mass where it never went.
_MISSED_SHARE = 0.1


class ImportanceSample(NamedTuple):
    """Proposals, as an importance sample of the posterior."""

    vectors: Array
    #: They sum to one, unless the posterior is zero at all of them.
    weights: Array

    def autocorrelation_times(self) -> Array:
        """Return the times that a long chain would show, for the parameters and for their squares.

        A walker leaves ``x`` with the chance ``a(x) = E min(1, w(y) / w(x))``, so that the time of
        a centred ``f`` is about ``E[f^2 (2 / a - 1)] / E[f^2]``. A large weight counts here in
        full, even if the chain itself has not yet stuck at one.

        Returns:
            An array of the shape (2, parameters), infinite where the proposals tell nothing.
        """
        order = np.argsort(self.weights)
        order = order[self.weights[order] > 0]
        vectors, weights = self.vectors[order], self.weights[order]
        heavier = np.arange(len(weights))[::-1]
        leaving = (weights.cumsum() / weights + heavier) / len(self.weights)
        squares = (vectors - weights @ vectors) ** 2
        spreads = np.array([squares, (squares - weights @ squares) ** 2])
        with np.errstate(all="ignore"):
            times = (weights * (2 / leaving - 1)) @ spreads / (weights @ spreads)
        return np.where(np.isfinite(times), times, np.inf)

    def missed_by(self, draws: Array) -> Array | None:
        """Return the heaviest proposal beyond the range of ``draws``, if much mass lies there."""
        beyond = (self.vectors < draws.min(axis=0)) | (self.vectors > draws.max(axis=0))
        weights = self.weights * beyond.any(axis=1)
        return self.vectors[weights.argmax()] if weights.sum() > _MISSED_SHARE else None


class IndependenceSampler:
    """``walkers`` chains that share a proposal, at first the approximation of ``target``."""

    def __init__(self, target: TargetDensity, walkers: int, seed: int) -> None:
        self._target, self._walkers, mode = target, walkers, target.centre
        self._rng = Stream.INDEPENDENCE_SAMPLER.of(seed)
        self._proposal = Proposal(target.prior, mode, np.linalg.qr(target.root.T, mode="r").T)
        # With no weight at the start, a walker takes the first proposal that has any.
        self._places, self._deviances = np.tile(mode, (walkers, 1)), np.full(walkers, np.inf)
        self._draws: list[Array] = []
        #: For each step, the proposals and the logarithms of their weights.
        self._proposed: list[tuple[Array, Array]] = []
        self._failed: list[Array] = []
        #: The step from which the proposal has been what it is.
        self._since = 0

    def weighted(self) -> ImportanceSample:
        """Return the draws of the present proposal, with their importance weights."""
        vectors, logs = map(np.concatenate, zip(*self._proposed[self._since :], strict=True))
        if not np.isfinite(logs).any():
            return ImportanceSample(vectors, np.zeros(len(logs)))
        weights = np.exp(logs - logs.max())
        return ImportanceSample(vectors, weights / weights.sum())

    def sample(self, effective_samples: int, most_steps: int) -> ChainDraws | None:
        """Return a converged chain of ``effective_samples``, or a stopped one. Collective.

        The result is None if the proposal is too poor, or if ``most_steps`` are too few.
        """
        try:
            if not self._burn_in():
                return None
            return self._converge(effective_samples, most_steps)
        except Stopped as stop:
            if len(self._draws) < LEAST_STEPS:
                raise
            return self._summary(stopped=stop)

    def _advance(self, steps: int) -> None:
        """Make some steps with every walker."""
        drawn = self._proposal.draw(steps * self._walkers, self._rng)
        densities = np.split(self._proposal.log_density(drawn), steps)
        present = -self._deviances / 2 - self._proposal.log_density(self._places)
        for vectors, density in zip(np.split(drawn, steps), densities, strict=True):
            deviances, failures = self._target.deviances(vectors)
            if failures:
                self._failed += list(vectors[np.isinf(deviances)])
            log_weights = -deviances / 2 - density
            accepted = log_weights > present - self._rng.standard_exponential(self._walkers)
            self._places[accepted] = vectors[accepted]
            self._deviances[accepted] = deviances[accepted]
            present[accepted] = log_weights[accepted]
            self._draws.append(self._places.copy())
            self._proposed.append((vectors, log_weights))
            self._target.run.progress.advance()

    def _burn_in(self) -> bool:
        """Fit the proposal to its own weighted draws, and say whether it is worth going on."""
        count = max(_LEAST_IN_ROUND, _ROUND_PER_MOMENT * moment_count(len(self._target.centre)))
        steps = max(_LEAST_ROUND_STEPS, math.ceil(count / self._walkers))
        for turn in range(_MOST_ROUNDS):
            if turn:
                self._proposal = self._proposal.refitted(*self.weighted())
                self._since = len(self._draws)
            self._advance(steps)
            weights = self.weighted().weights
            share = effective_size(weights) / len(weights)
            if share == 0 or share >= _GOOD_SHARE:
                break
        return share > 2 / _LONGEST_TIME

    def _converge(self, effective_samples: int, most_steps: int) -> ChainDraws | None:
        # The last round's proposals stay in the importance sample, though its draws are left out.
        burn_in = len(self._draws)
        self._advance(max(LEAST_STEPS, math.ceil(effective_samples / self._walkers)))
        while len(self._draws) < most_steps:
            times, steps = self.weighted().autocorrelation_times(), len(self._draws) - burn_in
            if times.max() > _LONGEST_TIME:
                break
            sampled = self._summary(burn_in, times[0])
            longest = max(times.max(), *(m.autocorrelation_time for m in sampled.marginals))
            if sampled.chain.converged and steps * self._walkers >= effective_samples * longest:
                return sampled
            self._advance(math.ceil(_GROWTH * steps))
        return None

    def _summary(
        self,
        burn_in: int | None = None,
        least_times: Array | None = None,
        stopped: Stopped | None = None,
    ) -> ChainDraws:
        is_cut_off = False
        if self._failed:
            reach = self._proposal.distances(np.vstack(self._draws[burn_in:])).max()
            nearest = self._proposal.distances(np.array(self._failed)).min()
            is_cut_off = bool(nearest < _HARMLESS_DISTANCE * reach)
        return summarise(
            np.array(self._draws),
            "independence",
            failures=len(self._failed),
            is_cut_off=is_cut_off,
            stopped=stopped,
            burn_in=burn_in,
            least_times=least_times,
        )
