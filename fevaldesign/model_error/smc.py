"""Sequential Monte Carlo with adaptive tempering, from a standard normal prior to a posterior.

The likelihood is raised to a power that grows from 0 to 1. At each step the particles are
resampled by their weights, and moved by Metropolis steps that leave the prior unchanged
(preconditioned Crank-Nicolson). They live on separate islands, whose scatter is the method's error.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from fevaldesign.columns import Array

ISLANDS = 4
#: Each step of tempering goes as far as keeps this effective sample size, as a share.
_LEAST_ESS = 0.3
_MOVES = 2
#: The most steps. Precise data of many experiments take about ten.
_MOST_STEPS = 40
#: A proposal changes each variate with one of these chances, by one of these strides. Few by a
#: long stride switch a hypothesis, and many by a short one follow a ridge.
_PROPOSALS = np.array([(0.06, 1.0), (0.15, 0.6), (0.4, 0.3), (1.0, 0.1)])
#: The most particles that are weighed at once, which bounds the memory.
_BATCH = 2048


def _effective_share(log_weights: Array) -> float:
    """Return the effective sample size over the true one, averaged over the islands."""
    weights = special.softmax(log_weights, axis=1)
    return float(np.mean(1 / (weights**2).sum(axis=1))) / weights.shape[1]


def _next_step(log_likelihoods: Array, remaining: float) -> float:
    """Return by how much to raise the power, when it is ``remaining`` short of 1."""

    def surplus(log_step: float) -> float:
        return _effective_share(np.exp(log_step) * log_likelihoods) - _LEAST_ESS

    smallest = np.log(1e-12 * remaining)
    if surplus(np.log(remaining)) >= 0:
        return remaining
    if surplus(smallest) <= 0:
        return float(np.exp(smallest))
    return float(np.exp(optimize.brentq(surplus, smallest, np.log(remaining), xtol=0.01)))


def _resample(log_weights: Array, rng: np.random.Generator) -> np.ndarray:
    """Return the rows that survive on each island, by systematic resampling."""
    count = log_weights.shape[1]
    survivors = []
    for island, weights in enumerate(special.softmax(log_weights, axis=1)):
        places = (rng.random() + np.arange(count)) / count
        survivors.append(island * count + np.searchsorted(weights.cumsum()[:-1], places))
    return np.concatenate(survivors)


def _propose(particles: Array, rng: np.random.Generator) -> Array:
    chances, strides = _PROPOSALS[rng.integers(len(_PROPOSALS), size=len(particles))].T
    moved = np.sqrt(1 - strides**2)[:, None] * particles
    moved += strides[:, None] * rng.standard_normal(particles.shape)
    return np.where(rng.random(particles.shape) < chances[:, None], moved, particles)


def sample(
    log_likelihood: Callable[[Array], Array], dimension: int, count: int, rng: np.random.Generator
) -> Array:
    """Return about ``count`` equally weighted particles of the posterior, island after island.

    ``log_likelihood`` maps an array of shape (particles, ``dimension``), as the result has, to one
    of shape (particles,).
    """

    def weigh(particles: Array) -> Array:
        batches = np.array_split(particles, -(-len(particles) // _BATCH))
        # A finite floor, so that a power of zero still gives a weight.
        return np.maximum(np.concatenate([log_likelihood(batch) for batch in batches]), -1e30)

    particles = rng.standard_normal((count - count % ISLANDS, dimension))
    logs, power = weigh(particles), 0.0
    for steps_left in range(_MOST_STEPS, 0, -1):
        by_island = logs.reshape(ISLANDS, -1)
        step = _next_step(by_island, 1 - power) if steps_left > 1 else 1 - power
        is_last = step == 1 - power
        power += step
        survivors = _resample(step * by_island, rng)
        particles, logs = particles[survivors], logs[survivors]
        if is_last:
            break
        for _ in range(_MOVES):
            proposed = _propose(particles, rng)
            proposed_logs = weigh(proposed)
            accepted = -rng.standard_exponential(len(logs)) < power * (proposed_logs - logs)
            particles[accepted], logs[accepted] = proposed[accepted], proposed_logs[accepted]
    return particles
