import itertools

import numpy as np
import pytest
from demo_studies import at, designed, reduced
from helpers import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from thermal_series import series

import fevaldesign as fd

NAMES = ("q", "L", "k", "rhoCp")
SCENARIOS = [(3500, 0.019), *itertools.product((1000, 3000), (0.0127, 0.0254))]
#: The mean material, and the slowest and fastest to conduct, two standard deviations out.
MATERIALS = [(0.06187, 402250), (0.04341, 481272), (0.08033, 323228)]
DEPTHS, TIMES = np.meshgrid(np.linspace(0, 1, 12), np.linspace(100, 1000, 200))
SENSORS = {"depth": DEPTHS.ravel(), "t": TIMES.ravel()}


@pytest.fixture(scope="module")
def model():
    return fd.load_study(ROOT / "demos/thermal/thermal.toml").model


def errors(model, point):
    """Return the worst relative errors: of the QoI, its gradient, a reading and its gradient."""
    (value, gradient), (exact, slope) = (at(m, "face_temperature", point) for m in (model, series))
    (read, gradients), (truth, slopes) = (
        at(m, "thermocouple", point, SENSORS) for m in (model, series)
    )
    sizes = np.array(list(point.values()))
    miss, length = (np.linalg.norm(g * sizes, axis=1) for g in (gradients - slopes, slopes))
    warmed = truth > 26  # ahead of the heat the gradient is zero, and has no relative error
    return np.array(
        [
            np.abs(value / exact - 1).max(),
            np.abs(gradient / slope - 1).max(),
            np.abs(read / truth - 1).max(),
            (miss[warmed] / length[warmed]).max(),
        ]
    )


def test_the_series_gives_the_published_value():
    point = {"q": 3000, "L": 0.0127, "k": 0.05, "rhoCp": 4e5}
    assert at(series, "face_temperature", point)[0] == pytest.approx(869.477597, abs=1e-5)


@pytest.mark.parametrize("material", MATERIALS)
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_matches_the_series_at_the_prediction_and_the_corners(model, scenario, material):
    found = errors(model, dict(zip(NAMES, (*scenario, *material), strict=True)))
    assert (found < [1e-3, 5e-3, 1e-3, 5e-3]).all(), found


@settings(max_examples=10)
@given(
    q=st.floats(1000, 3500),
    L=st.floats(0.0127, 0.0254),
    k=st.floats(0.044, 0.08),
    rhoCp=st.floats(3.3e5, 4.8e5),
)
def test_matches_the_series_anywhere_in_the_lab(model, q, L, k, rhoCp):
    found = errors(model, {"q": q, "L": L, "k": k, "rhoCp": rhoCp})
    assert (found < [1e-3, 5e-3, 1e-3, 5e-3]).all(), found


def test_the_design_is_that_of_the_series(tmp_path):
    path = reduced("thermal", tmp_path, "[model_options]\ncells = 8\nsteps = 40", samples=4)
    result = designed(path)
    exact = fd.design(fd.load_study(path).replace(model=series), progress=False).validation
    assert result["validation"]["scenario"] == pytest.approx(exact.scenario, rel=2e-3)
    assert result["validation"]["distance"] == pytest.approx(exact.distance, rel=5e-3)
    assert exact.scenario == pytest.approx({"q": 3000, "L": 0.01748}, rel=5e-3)
    assert result["sensors"][0]["at"] == pytest.approx({"depth": 0, "t": 1000})
