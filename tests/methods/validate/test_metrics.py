import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

from fevaldesign.methods.validate import metrics

SCORES = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
samples = st.lists(st.floats(-100, 100), min_size=1, max_size=20).map(np.sort)


def exact_reliability(model_sd, mean, sd, tolerance):
    difference = stats.norm(mean, np.hypot(model_sd, sd))
    return difference.cdf(tolerance) - difference.cdf(-tolerance)


def exact_area(model_sd, mean, sd):
    return integrate.quad(lambda z: abs(mean + (sd - model_sd) * z) * stats.norm.pdf(z), -9, 9)[0]


@pytest.mark.parametrize(("model_sd", "mean", "sd"), [(1, 0.5, 1), (0, 1, 2), (2, 0.3, 0.5)])
def test_both_metrics_match_closed_forms(model_sd, mean, sd):
    model, readings = model_sd * SCORES, mean + sd * SCORES
    reliability = metrics.agreement(model, readings, 1.5).mean()
    assert reliability == pytest.approx(exact_reliability(model_sd, mean, sd, 1.5), abs=1e-3)
    assert metrics.area(model, readings) == pytest.approx(exact_area(model_sd, mean, sd), rel=1e-3)


@given(samples, samples, st.integers(1, 300))
def test_the_metrics_equal_their_definitions(model, readings, tolerance):
    tolerance += 0.123
    pairs = np.abs(readings[:, None] - model) < tolerance
    assert metrics.agreement(model, readings, tolerance).mean() == pytest.approx(pairs.mean())
    area = metrics.area(model, readings)
    assert area == pytest.approx(stats.wasserstein_distance(model, readings), abs=1e-9)
    lower, upper = metrics.reliability_interval(model, readings, tolerance)
    assert 0 <= lower <= pairs.mean() + 1e-12 and pairs.mean() - 1e-12 <= upper <= 1
    lower, upper = metrics.area_interval(model, readings)
    assert 0 <= lower <= area <= upper


def test_for_a_certain_model_the_interval_is_the_mid_p_binomial_one():
    def tail(p):
        return stats.binom.sf(7, 10, p) + stats.binom.pmf(7, 10, p) / 2

    exact = [optimize.brentq(lambda p, a=a: tail(p) - a, 0, 1) for a in (0.025, 0.975)]
    readings = np.repeat([0.0, 5.0], [7, 3])
    assert metrics.reliability_interval(np.zeros(1), readings, 1) == pytest.approx(exact)


@pytest.mark.parametrize("count", [5, 30])
@pytest.mark.parametrize(
    ("model_sd", "mean", "sd", "tolerance"),
    [(0, 0.5, 1, 1.5), (0.3, 0.5, 1, 2), (1, 0, 1, 2), (1, 4, 1, 4.5), (1, 1, 0.5, 2)],
)
def test_the_intervals_cover_at_about_the_stated_rate(model_sd, mean, sd, tolerance, count):
    model, rng = model_sd * SCORES, np.random.default_rng(0)
    truths = exact_reliability(model_sd, mean, sd, tolerance), exact_area(model_sd, mean, sd)
    covered = []
    for readings in rng.normal(mean, sd, (500, count)):
        intervals = [
            metrics.reliability_interval(model, readings, tolerance),
            metrics.area_interval(model, readings),
        ]
        covered.append([low <= x <= high for x, (low, high) in zip(truths, intervals, strict=True)])
    rates = np.mean(covered, axis=0)
    print(f"coverage of reliability and area: {rates}")
    assert (rates >= 0.925).all()
    if count == 30 and model_sd < sd:
        assert (rates <= 0.985).all()


@pytest.mark.parametrize(("model_sd", "noise_sd"), [(0, 0.1), (0.3, 0.3), (0.45, 0.1)])
def test_the_repeats_needed_put_the_interval_at_the_threshold(model_sd, noise_sd):
    needed = metrics.repeats_needed(model_sd, noise_sd, 1, 0.9)

    def lower(count):
        readings = noise_sd * stats.norm.ppf((np.arange(count) + 0.5) / count)
        return metrics.reliability_interval(model_sd * SCORES, readings, 1)[0]

    assert lower(int(0.8 * needed)) < 0.9 <= lower(needed + 1)


def test_no_number_of_repeats_makes_up_for_noise_beyond_the_tolerance():
    assert metrics.repeats_needed(0, 0, 1, 0.9) == np.ceil(np.log(0.05) / np.log(0.9))
    assert metrics.repeats_needed(0.5, 0.5, 1, 0.9) is None
    assert metrics.repeats_needed(0, 0, 1, 1) is None
