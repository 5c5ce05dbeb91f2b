"""MCMC on costly models, which are cheap functions here so that quadrature can follow them."""

import importlib.util
import os
import re
import signal

import numpy as np
import pytest
from helpers import python
from lab_cases import normal, saved, study_of, uniform
from noise_cases import even_noise
from scipy import stats

import fevaldesign as fd
from fevaldesign.methods.calibrate.independence import ImportanceSample
from fevaldesign.methods.calibrate.priors import Prior
from fevaldesign.methods.calibrate.proposal import Proposal

X = np.linspace(0, 4, 6)
Y = 1.5 - 0.7 * X + 0.3 * even_noise(6)
LINE = {"x": X, "value": Y}
WIDE = {"a": normal(1, 2), "b": normal(0, 2)}


class Costly(fd.Model):
    """A vectorised function that is declared costly, and counts its calls."""

    costly, outputs = True, ("y",)

    def __init__(self, function, signal_at=None):
        self.model, self.calls, self.signal_at = fd.FunctionModel({"y": function}), 0, signal_at

    def arguments(self, output):
        return self.model.arguments(output)

    def fingerprint(self):
        return self.model.fingerprint()

    def evaluate(self, output, points, *, sensors=None, wrt=()):
        return self.model.evaluate(output, points, sensors=sensors, wrt=wrt)

    def evaluate_pairs(self, output, points, *, sensors, wrt=()):
        self.calls += 1
        if self.calls == self.signal_at:
            os.kill(os.getpid(), signal.SIGUSR1)
        return self.model.evaluate_pairs(output, points, sensors=sensors, wrt=wrt)


def line(x, a, b):
    return a + b * x


def calibrate(model, parameters, data=LINE, checkpoint=None, **options):
    study = fd.Study(model=model, parameters=parameters, calibration={"method": "mcmc", **options})
    return fd.calibrate(study, data, progress=False, checkpoint=checkpoint)


def assert_matches(found, nodes, density):
    mean = np.average(nodes, weights=density)
    assert found.effective_samples >= 400
    assert abs(found.mean - mean) < 3 * found.monte_carlo_error
    assert found.sd == pytest.approx(np.average((nodes - mean) ** 2, weights=density) ** 0.5, 0.15)


def test_a_conjugate_posterior_takes_about_a_thousand_solves(tmp_path):
    model = Costly(line)
    result = calibrate(model, WIDE, noise_sd=0.3)
    design = np.column_stack([np.ones(6), X])
    covariance = np.linalg.inv(design.T @ design / 0.3**2 + np.eye(2) / 4)
    means = covariance @ (design.T @ Y / 0.3**2 + [1 / 4, 0])
    scores = np.linspace(-8, 8, 1001)
    for found, mean, variance in zip(
        result.posterior.values(), means, np.diag(covariance), strict=True
    ):
        assert_matches(found, mean + variance**0.5 * scores, stats.norm.pdf(scores))
    assert (result.chain.sampler, result.chain.converged) == ("independence", True)
    assert model.calls < 1200
    assert not result.warnings
    assert "independent proposals" in saved(result, tmp_path)


def test_a_bound_and_the_tails_of_an_unknown_noise_match_quadrature():
    result = calibrate(Costly(line), {"a": uniform(1.9, 9), "b": -0.7}, walkers=6)
    a = np.linspace(1.9, 9, 20001)
    assert (result.chain.sampler, result.chain.walkers) == ("independence", 6)
    assert_matches(result.posterior["a"], a, ((Y - line(X, a[:, None], -0.7)) ** 2).sum(1) ** -3.0)


def test_mass_far_from_the_normal_brings_the_ensemble_and_a_warning():
    def peak_and_shelf(x, a):
        return x * np.where(a < 500, a, 3)

    # The shelf holds 500 exp(-4.5) / sqrt(2 pi) = 2.2 times the mass of the peak at zero.
    data = {"x": [1.0], "value": [0.0]}
    result = calibrate(Costly(peak_and_shelf), {"a": uniform(-1000, 1000)}, data, noise_sd=1)
    assert result.chain.sampler == "ensemble"
    (warning,) = (text for text in result.warnings if "never went" in text)
    assert 500 < float(re.search(r"a = ([\d.]+)", warning)[1]) < 1000


def test_a_second_mode_that_the_chain_cannot_reach_is_warned_of():
    result = calibrate(Costly(lambda x, a: 1.5 - a**2 * x), {"a": normal(1, 10)}, noise_sd=0.3)
    (warning,) = (text for text in result.warnings if "Another optimum" in text)
    twin = float(re.search(r"a = (-?\d+\.\d+)", warning)[1])
    assert twin == pytest.approx(-result.estimate["a"], rel=0.05)


def test_a_second_mode_is_found_though_the_best_draws_all_lie_in_the_first():
    study = fd.Study(
        model=Costly(lambda x, a, b: b - a**2 * x),
        parameters={"a": normal(1, 10), "b": normal(0, 10)},
        calibration={"method": "mcmc", "noise_sd": 0.3},
        seed=15,
    )
    # The seed puts the best draws there for these readings.
    data = {"x": X, "value": np.random.default_rng(1).normal(1.5 - 0.7 * X, 0.3)}
    warnings = fd.calibrate(study, data, progress=False).warnings
    assert any("Another optimum" in text for text in warnings)


@pytest.mark.parametrize(("limit", "warns"), [(1.7, True), (4, False)])
def test_only_failures_within_reach_of_the_posterior_are_warned_of(limit, warns):
    def fussy(x, a):
        return np.where(a > limit, np.nan, a - 0.7 * x)

    result = calibrate(Costly(fussy), {"a": normal(1, 3)}, noise_sd=0.3)
    a = np.linspace(0, limit, 10001)
    squares = ((Y - line(X, a[:, None], -0.7)) ** 2).sum(axis=1) / 0.3**2 + (a - 1) ** 2 / 9
    assert_matches(result.posterior["a"], a, np.exp(-squares / 2))
    assert result.chain.failures > 0
    assert any("The model failed at" in text for text in result.warnings) == warns


def test_a_stopped_chain_resumes_to_the_same_result(tmp_path):
    whole, stopping, resuming = Costly(line), Costly(line, signal_at=600), Costly(line)
    expected = calibrate(whole, WIDE, noise_sd=0.3).to_dict()
    stopped = calibrate(stopping, WIDE, checkpoint=tmp_path, noise_sd=0.3)
    assert (stopped.finished, stopped.chain.converged) == (False, False)
    assert calibrate(resuming, WIDE, checkpoint=tmp_path, noise_sd=0.3).to_dict() == expected
    assert stopping.calls + resuming.calls < whole.calls + 10


@pytest.mark.skipif(not importlib.util.find_spec("mpi4py"), reason="MPI is not installed")
def test_two_ranks_give_the_chain_of_one(tmp_path):
    script = """
import fevaldesign as fd
model = fd.FunctionModel({"y": lambda x, a: a**2 * x}, vectorised=False)
prior = {"a": {"distribution": "lognormal", "mean": 1, "sd": 0.5}}
study = fd.Study(model=model, parameters=prior, calibration={"method": "mcmc", "noise_sd": 0.2})
result = fd.calibrate(study, {"x": [1.0], "value": [1.2]}, progress=False)
if fd.runtime.mpi.world().rank == 0:
    print(result.chain, result.posterior)
"""
    one, two = (python("-c", script, ranks=ranks, cwd=tmp_path).stdout for ranks in (1, 2))
    assert "independence" in one
    assert one == two


def test_the_proposal_draws_from_its_own_density():
    """Under ``q``, the mean of ``p / q`` is the same for every density ``p`` within the bounds."""
    rng = np.random.default_rng(0)
    parameters = {"a": uniform(0, 30), "b": rng.normal(5, 20, 500)}
    prior = Prior(study_of(line, parameters), "calibrate")
    proposal = Proposal(prior, np.array([1.0, 0.0]), np.array([[1.0, 0.0], [1.0, -0.5]]))
    drawn = proposal.draw(400_000, rng)
    density = np.exp(proposal.log_density(drawn))
    means = []
    for corner, sides in [([0, -1], [2, 2]), ([3, -2], [3, 8]), ([15, -20], [15, 50])]:
        means.append(np.mean(stats.uniform.pdf(drawn, corner, sides).prod(axis=1) / density))
    assert means == pytest.approx([means[0]] * 3, rel=0.05)


def test_weights_give_the_autocorrelation_time_of_a_rare_heavy_state():
    # A state with 1% of the posterior and 0.1% of the proposals: the second eigenvalue is 0.9.
    vectors = np.repeat([0.0, 1.0], [9990, 10])[:, None]
    weighted = ImportanceSample(vectors, np.repeat([0.99 / 9990, 0.01 / 10], [9990, 10]))
    assert weighted.autocorrelation_times()[0, 0] == pytest.approx((1 + 0.9) / (1 - 0.9), rel=0.02)
