import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from noise_cases import correlations, drifting, even_drift

from fevaldesign.lab.data import Setups
from fevaldesign.lab.noise.drift import Correlation, Drift, infer_drift
from fevaldesign.lab.noise.patterns import Residuals, patterns_of
from fevaldesign.lab.noise.sweeps import sweeps_along


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.floats(-2, 2), st.sampled_from([0, 0.01, 0.5, 0.99]))
def test_the_banded_algebra_is_that_of_the_dense_matrix(seed, power, white):
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 30)
    t, runs = rng.permutation(rng.uniform(0.01, 1, count).cumsum()), rng.integers(3, size=count)
    sweeps = sweeps_along(Setups("y", {"dose": runs * 1.0}, {"t": t}), "t")
    banded = Correlation(sweeps, Drift(10**power, white))
    dense, columns = correlations(t, 10**power, white, runs), rng.standard_normal((count, 3))
    whitened = banded.whiten(columns)
    assert whitened.T @ whitened == pytest.approx(columns.T @ np.linalg.solve(dense, columns))
    assert banded.covariance_of(columns) == pytest.approx(columns.T @ dense @ columns)
    assert banded.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-8)


@pytest.mark.parametrize(("count", "white"), [(3000, 0.0), (3000, 0.5), (60_000, 0.5)])
def test_a_long_record_gives_its_drift(count, white):
    t = np.arange(count) * 1.0
    noise = np.resize(even_drift(t[:1000], 10, white), count)
    sweeps = sweeps_along(Setups("y", {}, {"t": t}), "t")
    found = infer_drift(sweeps, np.ones((count, 1)), noise, None, None).likeliest
    assert found.length == pytest.approx(10, rel=0.3)
    assert found.white == pytest.approx(white, abs=0.06)


T = np.linspace(0, 10, 60)
FITTED = np.exp(-0.4 * T)
NOISES = {
    "white": lambda rng: rng.standard_normal(60),
    "outliers": lambda rng: rng.standard_t(3, 60),
    "relative": lambda rng: FITTED * rng.standard_normal(60),
    "drift": lambda rng: drifting(rng, T, 1.0),
}


@pytest.mark.parametrize(
    ("kind", "runs", "funnel"),
    [("white", 0, 0), ("outliers", 0, 0), ("relative", 0, 1), ("drift", 1, 0)],
)
def test_each_pattern_is_found_and_not_taken_for_the_other(kind, runs, funnel):
    trend, found = np.column_stack([FITTED, T * FITTED]), []
    for seed in range(40 if runs else 200):
        noise = NOISES[kind](np.random.default_rng(seed))
        residuals = noise - trend @ np.linalg.lstsq(trend, noise)[0]
        patterns = patterns_of(
            Residuals(Setups("y", {}, {"t": T}), FITTED, residuals, trend), 1, True
        )
        found.append([patterns.runs == "t", patterns.funnel is not None])
    assert np.mean(found, axis=0) == pytest.approx([runs, funnel], abs=0.08)
