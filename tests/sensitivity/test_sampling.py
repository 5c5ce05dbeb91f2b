"""Expectations against closed forms. For h = x a^2 / 2, the entry M[a, a] is x^2 E[a^2]."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from studies import influence

import fevaldesign as fd
from fevaldesign.sensitivity import distances, rules, sampler


def square(parameter, **keys):
    model = fd.FunctionModel({"h": lambda x, a: x * a**2 / 2})
    return fd.Study(model=model, qoi="h", prediction={"x": 1}, parameters={"a": parameter}, **keys)


@pytest.mark.parametrize(
    ("parameter", "second_moment"),
    [
        (3, 9),
        ({"distribution": "normal", "mean": 0, "sd": 2}, 4),
        ({"distribution": "uniform", "lower": 1, "upper": 4}, 7),
        ({"distribution": "lognormal", "mean": 2, "sd": 0.5}, 4.25),
        ({"distribution": "lognormal", "log_mean": 0, "log_sd": 0.5}, np.exp(0.5)),
        ({"distribution": "truncated normal", "mean": 0, "sd": 3, "lower": 0}, 9),
        ({"distribution": "samples", "values": [1, 2, 6]}, 41 / 3),
        (stats.gamma(3), 12),
        (stats.beta(2, 3), 0.2),
        (stats.Normal(mu=1, sigma=2), 5),
    ],
)
def test_default_rule_is_accurate(parameter, second_moment):
    at = influence(square(parameter)).prediction
    assert at.matrix[1, 1] == pytest.approx(second_moment, rel=1e-6)
    assert at.qoi.mean == pytest.approx(second_moment / 2, rel=1e-6)


def test_discrete_distribution():
    result = influence(square(stats.poisson(3)))
    assert result.settings.sampling == "sobol"
    assert result.prediction.matrix[1, 1] == pytest.approx(12, rel=0.01)


@given(order=st.integers(2, 10), a=st.floats(0.5, 5), b=st.floats(0.5, 5))
def test_gauss_rules_integrate_polynomials(order, a, b):
    rule = rules.gauss({"p": stats.beta(a, b)}, order)
    power = 2 * order - 1
    exact = np.prod((a + np.arange(power)) / (a + b + np.arange(power)))
    assert rule.weights @ rule.columns["p"] ** power == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("method", ["sobol", "latin_hypercube", "monte_carlo"])
def test_reported_error_matches_the_real_one(method):
    study = square(stats.uniform(1, 3), sampling={"method": method, "samples": 256})
    exact = influence(study, sampling={}).prediction.matrix
    found = [influence(study, seed=seed).prediction for seed in range(30)]
    real = [np.linalg.norm(at.matrix - exact, 2) / np.linalg.norm(exact, 2) for at in found]
    reported = [at.sampling_error for at in found]
    assert 0.5 < np.linalg.norm(reported) / np.linalg.norm(real) < 2


def test_gauss_error_and_warning():
    study = square(stats.lognorm(0.8), sampling={"method": "gauss", "samples": 3})
    result = influence(study)
    assert result.settings.samples == 3
    assert result.prediction.sampling_error > 0.1
    assert any("sampling error" in note for note in result.warnings)


def test_a_jump_in_the_gradient_falls_back_to_sobol():
    model = fd.FunctionModel({"h": lambda x, a: x * np.maximum(a - 0.3, 0)})
    result = influence(square(stats.norm()), model=model)
    assert result.settings.sampling == "sobol"
    assert result.prediction.matrix[1, 1] == pytest.approx(stats.norm.sf(0.3), rel=0.01)


@pytest.mark.parametrize("count", [50, 20_000])
def test_joint_samples_keep_their_correlation(count):
    a = np.random.default_rng(0).normal(size=count)
    model = fd.FunctionModel({"h": lambda x, a, b: x * a * b})
    at = influence(square(a), model=model, parameters={"a": a, "b": -a}).prediction
    assert at.matrix[1, 2] == pytest.approx(-np.mean(a**2), rel=0.02)


def test_many_parameters():
    def total(x, a, b, c, d, e, f, g, h, i):
        return x * (a + b + c + d + e + f + g + h + i)

    parameters = dict.fromkeys("abcdefghi", stats.norm(1, 1))
    result = influence(square(1), model=fd.FunctionModel({"h": total}), parameters=parameters)
    assert result.prediction.matrix[0, 0] == pytest.approx(90, rel=0.005)
    assert result.prediction.qoi.sd == pytest.approx(3, rel=0.02)


def test_chunks_do_not_change_the_sensors(monkeypatch):
    from studies import decay, design

    study = decay(observables={"level": {"t": {"values": [1, 10, 30]}}})
    whole = design(study).sensors
    monkeypatch.setattr(sampler, "CHUNK", 10)
    for one, other in zip(whole, design(study).sensors, strict=True):
        assert (one.distance, one.mean, one.sd) == pytest.approx(
            (other.distance, other.mean, other.sd)
        )


@given(
    seed=st.integers(0, 1000),
    size=st.integers(1, 6),
    norm=st.sampled_from(["spectral", "frobenius"]),
)
def test_sensor_distance(seed, size, norm):
    first, second = (f.T @ f for f in np.random.default_rng(seed).normal(size=(2, 3, size)))
    plain = first / np.trace(first) - second / np.trace(second)
    found = distances.sensor_distance(1e6 * first, second, norm)
    assert found == pytest.approx(
        np.linalg.norm(plain, 2 if norm == "spectral" else "fro"), abs=1e-12
    )
    assert found <= distances.worst_sensor_distance(norm)


@pytest.mark.parametrize("nodes", [2, 5])
def test_quantiles_from_a_few_gauss_nodes(nodes):
    model = fd.FunctionModel({"h": lambda x, a, b, c: x + 3 * a + c * 2 * np.log(b)})
    parameters = {"a": stats.norm(1, 1), "c": 2, "b": stats.lognorm(1)}
    sampling = {"method": "gauss", "samples": nodes**2}
    qoi = influence(square(1), model=model, parameters=parameters, sampling=sampling).prediction.qoi
    assert qoi.quantiles == pytest.approx(stats.norm(4, 5).ppf([0.025, 0.5, 0.975]), abs=0.1)


@given(st.integers(1, 300), st.integers(1, 6), st.integers(0, 1000))
def test_latin_hypercubes_are_scipys(count, dimension, seed):
    """Checkpoints hold the points that SciPy drew, twice from one generator too."""
    ours, theirs = np.random.default_rng(seed), np.random.default_rng(seed)
    for _ in range(2):
        expected = stats.qmc.LatinHypercube(dimension, rng=theirs).random(count)
        assert (rules.unit_points("latin_hypercube", count, dimension, ours) == expected).all()
