"""Gross errors and the rough noise, over many draws."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fevaldesign.lab.data import ObservedSeries, Setups
from fevaldesign.lab.noise.model import Noise
from fevaldesign.lab.noise.neighbours import gross_errors, rough_noise
from fevaldesign.study.values import Relative

ONE_PERCENT = Noise("y", Relative(0.01), relative=True, correlated=False)


def series_of(x, values):
    places, experiment = np.unique(x, return_inverse=True)
    rows = np.arange(len(x))
    return ObservedSeries(Setups("y", {"x": places}, {}), values, experiment, rows, rows), places


def flagged(x, values, stated=True):
    """Return the readings that are gross errors, for the model ``y = x``."""
    series, model = series_of(x, values)
    noise = ONE_PERCENT if stated else Noise("y", None, relative=False, correlated=False)
    return [each.reading for each in gross_errors(series, model[:, None], noise)]


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize(("places", "repeats"), [(4, 1), (12, 1), (5, 2), (5, 6), (500, 1)])
def test_normal_noise_and_a_smooth_flaw_seldom_give_one(places, repeats, stated):
    x, rng = np.linspace(1, 6, places).repeat(repeats), np.random.default_rng(0)
    alarms = 0
    for _ in range(200):
        truth = x * np.exp(rng.normal(0, 0.3) * (x / 6) ** rng.uniform(0.5, 4))
        alarms += bool(flagged(x, truth * rng.normal(1, 0.01, len(x)), stated))
    assert alarms <= 2


@settings(max_examples=200)
@given(st.integers(6, 60), st.integers(1, 3), st.floats(0, 1), st.sampled_from([10, 0.1, -1, 1000]))
def test_a_slipped_point_or_sign_is_found_anywhere(places, repeats, place, factor):
    x = np.geomspace(1, 100, places).repeat(repeats)
    values = x * (1 + 0.002 * x) * np.random.default_rng(places).normal(1, 0.01, len(x))
    values[row := round(place * (len(x) - 1))] *= factor
    assert flagged(x, values) == flagged(x, values, stated=False) == [row]


def test_two_are_found_in_a_long_record():
    x = np.linspace(1, 6, 100)
    values = x * np.random.default_rng(0).normal(1, 0.01, 100)
    values[[20, 70]] *= [10, 0.7]
    assert flagged(x, values) == [20, 70]


@pytest.mark.parametrize(
    ("x", "error"),
    [
        (np.linspace(1, 6, 6), lambda x: 0.5 * np.maximum(x - 5, 0)),
        (np.linspace(1, 6, 20), lambda x: np.exp(4 * (x - 6))),
        (np.linspace(1, 6, 6).repeat(2), lambda x: 9.0 * (x == 6)),
        (np.linspace(1, 6, 200), lambda x: 0.5 * (x > 4)),
    ],
    ids=["a threshold", "a steep onset", "repeats that agree", "a step"],
)
def test_a_new_regime_is_kept(x, error):
    assert flagged(x, x * (1 + error(x)) * np.random.default_rng(0).normal(1, 0.01, len(x))) == []


@pytest.mark.parametrize("relative", [True, False])
def test_the_rough_noise_has_the_right_kind_and_size(relative):
    x = np.linspace(1, 10, 1000)
    truth = x * (1 + 0.003 * x**2)
    series, model = series_of(
        x, np.random.default_rng(0).normal(truth, 0.05 * (x if relative else 1))
    )
    found = rough_noise(series, model)
    assert isinstance(found, Relative) == relative
    size = found.fraction * np.median(truth / x) if relative else found  # a share of the readings
    assert size == pytest.approx(0.05, rel=0.15)
