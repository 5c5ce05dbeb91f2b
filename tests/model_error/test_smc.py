"""The sampler, against posteriors that have a closed form."""

import numpy as np
import pytest
from scipy import stats

from fevaldesign.model_error.smc import sample


@pytest.mark.parametrize(("reading", "noise"), [(0.5, 1.0), (1.5, 0.2), (-2.0, 0.02)])
def test_a_normal_reading_of_a_sum(reading, noise):
    def log_likelihood(scores):
        return stats.norm.logpdf(reading, scores[:, :2].sum(axis=1), noise)

    scores = sample(log_likelihood, 20, 20_000, np.random.default_rng(0))
    total, spread = scores[:, :2].sum(axis=1), np.sqrt(2 * noise**2 / (2 + noise**2))
    assert total.mean() == pytest.approx(2 * reading / (2 + noise**2), abs=0.06 * spread)
    assert total.std() == pytest.approx(spread, rel=0.05)
    assert scores[:, 2:].std() == pytest.approx(1, abs=0.03)


def test_two_modes_get_their_shares():
    def log_likelihood(scores):
        return np.logaddexp(*(stats.norm.logpdf(scores[:, 0], at, 0.05) for at in (-0.5, 1.5)))

    scores = sample(log_likelihood, 5, 20_000, np.random.default_rng(1))
    left, right = stats.norm.pdf([-0.5, 1.5], scale=np.hypot(1, 0.05))
    assert (scores[:, 0] > 0.5).mean() == pytest.approx(right / (left + right), abs=0.025)


def test_particles_that_cannot_be_weighed_die_out():
    def log_likelihood(scores):
        return np.where(scores[:, 0] > 1, 0.0, -np.inf)

    scores = sample(log_likelihood, 3, 8000, np.random.default_rng(2))
    assert scores[:, 0].min() > 1
    assert scores[:, 0].mean() == pytest.approx(stats.truncnorm(1, np.inf).mean(), abs=0.04)
