"""Markov chain Monte Carlo: a chain's size and sampler, emcee's ensemble, and the warnings."""

import math
from dataclasses import replace

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError, Stopped, describe
from fevaldesign.methods.calibrate.coordinates import TargetDensity
from fevaldesign.methods.calibrate.draws import (
    BURN_IN_ONE_IN,
    LEAST_STEPS,
    LEAST_TIMES,
    MAX_R_HAT,
    ChainDraws,
    summarise,
)
from fevaldesign.methods.calibrate.fitting import Fitter
from fevaldesign.methods.calibrate.independence import IndependenceSampler
from fevaldesign.methods.calibrate.priors import Prior
from fevaldesign.methods.calibrate.proposal import normal_within
from fevaldesign.model.effort import COSTLY
from fevaldesign.runtime.seeds import Stream
from fevaldesign.study import Study
from fevaldesign.study.names import refuse

#: The most numbers that a chain may hold, which take 800 MB.
_MOST_NUMBERS = 100_000_000
#: Twice what emcee's moves need at the least.
_WALKERS_PER_PARAMETER = 4
#: A walker starts within this deviance of the mode, and this more for each parameter. A normal
#: posterior has next to no mass beyond.
_START_DEVIANCE, _START_DEVIANCE_EACH = 25, 5
#: Convergence is first tested after this many steps, and then whenever the chain is a quarter
#: longer, so that the tests cost little.
_FIRST_TEST = 200
#: A warning advises no fewer steps, since a short chain understates its autocorrelation time.
_LEAST_ADVISED_STEPS = 500
#: A reduced basis is trained on so many draws from the normal approximation, made so much wider.
_TRAINING_DRAWS, _TRAINING_WIDTH = 256, 2


def chain_size(study: Study, fitter: Fitter) -> tuple[int, int]:
    """Return the number of walkers and the most steps for the parameters of ``fitter``."""
    options, effort, parameters = study.calibration, fitter.effort, len(fitter.prior)
    walkers = options.walkers or max(effort.walkers, _WALKERS_PER_PARAMETER * parameters)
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
    return walkers, options.steps or min(effort.chain_steps, most)


def _first_walkers(target: TargetDensity, drawn: Array) -> tuple[Array, Array]:
    """Pull starts of negligible posterior towards the mode. Return them, and their deviances."""
    mode, size = target.centre, len(target.centre)
    worst = target.deviances(mode[None])[0][0] + _START_DEVIANCE + _START_DEVIANCE_EACH * size
    deviances, waiting = np.empty(len(drawn)), np.ones(len(drawn), bool)
    for _ in range(40):  # halvings, after which a walker is at the mode to twelve digits
        deviances[waiting] = target.deviances(drawn[waiting])[0]
        if not (waiting := deviances > worst).any():
            return drawn, deviances
        drawn[waiting] = (drawn[waiting] + mode) / 2
    raise ComputationError(
        "MCMC cannot start, since the model fails, or jumps, right beside the best fit. Bound the "
        "priors to where the model works, and state calibration.noise_sd."
    )


def sample(study: Study, fitter: Fitter, target: TargetDensity) -> ChainDraws:
    """Sample the posterior of ``fitter``, from the normal approximation of ``target``. Collective.

    The chain runs in the target's coordinates, and is returned in the parameters. Every rank runs
    the same sampler, and they share out the model's evaluations.
    """
    coordinates, wide = target.prior, _TRAINING_WIDTH * target.root
    typical = normal_within(coordinates, target.centre, wide, _TRAINING_DRAWS, study.seed)
    fitter.set_population(coordinates.vectors(typical))
    sampled = _sample_points(study, fitter, target)
    return sampled.transformed(coordinates.vectors) if coordinates.logarithmic.any() else sampled


def _sample_points(study: Study, fitter: Fitter, target: TargetDensity) -> ChainDraws:
    """Try the independence sampler, which takes fewer evaluations, and else the ensemble.

    It is not tried with stated ``steps``, which leave no room to start again if it fails.
    """
    is_full_rank = target.root.shape[1] == len(target.centre)
    if fitter.effort.cheap or study.calibration.steps is not None or not is_full_rank:
        return _sample_ensemble(study, fitter, target)
    walkers, most = chain_size(study, fitter)
    sampler = IndependenceSampler(target, walkers, study.seed)
    with fitter.run.progress.stage("MCMC with independent proposals"):
        sampled = sampler.sample(COSTLY.effective_samples, most)
    if sampled is not None:
        return sampled
    fitter.run.progress.say("The posterior is far from normal, so the ensemble sampler takes over.")
    sampled = _sample_ensemble(study, fitter, target)
    if sampled.stopped:
        return sampled
    return replace(sampled, missed=sampler.weighted().missed_by(sampled.kept))


def _sample_ensemble(study: Study, fitter: Fitter, target: TargetDensity) -> ChainDraws:
    import emcee  # slow to import, and only needed here

    walkers, most = chain_size(study, fitter)
    failures, progress = 0, fitter.run.progress
    pending: Exception | None = None

    def log_posterior(vectors: Array) -> Array:
        nonlocal failures, pending
        try:
            deviances, failed = target.deviances(vectors)
        except Exception as error:  # emcee would print it, with its arguments, on every rank
            pending = pending or error
            return np.full(len(vectors), -np.inf)
        failures += failed
        return -deviances / 2

    drawn = normal_within(target.prior, target.centre, target.root, walkers, study.seed)
    drawn, deviances = _first_walkers(target, drawn)
    rng = np.random.RandomState(np.random.MT19937([study.seed, Stream.ENSEMBLE_SAMPLER]))
    state = emcee.State(drawn, log_prob=-deviances / 2, random_state=rng.get_state())
    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.StretchMove(), 0.2)]  # DE mixes faster
    sampler = emcee.EnsembleSampler(
        walkers, len(target.centre), log_posterior, moves=moves, vectorize=True
    )
    draws: list[Array] = []
    next_test = _FIRST_TEST

    def summary(stopped: Stopped | None = None) -> ChainDraws:
        return summarise(
            np.array(draws), "ensemble", failures=failures, is_cut_off=failures > 0, stopped=stopped
        )

    with progress.stage("MCMC", study.calibration.steps):
        for step in sampler.sample(
            state, iterations=most, store=False, skip_initial_state_check=True
        ):
            if isinstance(pending, Stopped) and len(draws) >= LEAST_STEPS:
                return summary(pending)
            if pending is not None:
                raise pending
            draws.append(step.coords.copy())
            progress.advance()
            if study.calibration.steps is None and len(draws) >= next_test:
                sampled, next_test = summary(), next_test * 5 // 4
                least = min(marginal.effective_samples for marginal in sampled.marginals)
                if sampled.chain.converged and least >= fitter.effort.effective_samples:
                    return sampled
    return summary()


def chain_warnings(sampled: ChainDraws, prior: Prior) -> list[str]:
    """Warn if ``sampled``, of the parameters of ``prior``, is unconverged or has missed mass."""
    chain, notes = sampled.chain, []
    if not chain.converged:
        pairs = prior.named(sampled.marginals).items()
        name, worst = max(pairs, key=lambda pair: pair[1].autocorrelation_time)
        kept = LEAST_TIMES * worst.autocorrelation_time
        with_burn_in = math.ceil(kept * BURN_IN_ONE_IN / (BURN_IN_ONE_IN - 1))
        needed = max(_LEAST_ADVISED_STEPS, 2 * chain.steps, with_burn_in)
        r_hat = max(marginal.r_hat for marginal in sampled.marginals)
        notes.append(
            f"The chain has not converged, so do not rely on this posterior. After the burn-in it "
            f"is {(chain.steps - chain.burn_in) / worst.autocorrelation_time:.0f} autocorrelation "
            f"times of '{name}' long, where {LEAST_TIMES} are needed, and the largest R-hat is "
            f"{r_hat:.3g}, where it should be below {MAX_R_HAT}. Set steps = {needed} or more "
            "under [calibration]."
        )
    if sampled.missed is not None:
        place = describe(prior.named(sampled.missed.tolist()))
        notes.append(
            f"The posterior seems to have mass near {place}, where the chain never went, so its "
            "spread may be too small. Narrow the priors if such values cannot be, or else add "
            "readings that rule them out."
        )
    if sampled.is_cut_off:
        notes.append(
            f"The model failed at {chain.failures} of the chain's proposals, so the posterior is "
            "cut off where it fails. Bound the priors to where the model works."
        )
    return notes
