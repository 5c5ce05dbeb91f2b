import numpy as np
import pytest
from demo_studies import at, designed, distances, reduced
from helpers import ROOT
from scipy.optimize import fsolve

import fevaldesign as fd

MU, LAM, SIDE = 4.0, 36.0, 10.0  # the waist's narrowest section is a square


@pytest.fixture(scope="module")
def model():
    return fd.load_study(ROOT / "demos/hyperelastic/hyperelastic.toml").model


def waist_strain(model, pull, side):
    """Return the mean of the gauges across the narrowest section."""
    across = {"x": np.full(10, 30.0), "y": np.linspace(0.25, 4.75, 10)}
    point = {"pull": pull, "side": side, "mu": MU, "lam": LAM}
    return at(model, "gauge", point, across)[0].mean()


def test_a_small_side_load_bends_it_as_a_beam(model):
    young = MU * (3 * LAM + 2 * MU) / (LAM + MU)
    beam = 1e-3 * 30 / (young * SIDE**3 / 6)
    assert waist_strain(model, 0, 1e-3) == pytest.approx(beam, rel=0.02)


def test_a_large_pull_stretches_it_as_a_bar(model):
    def imbalance(stretches):
        along, across = stretches
        pressure = LAM * np.log(along * across**2) - MU
        return [MU * along + pressure / along - 300 / SIDE**2, MU * across + pressure / across]

    bar = fsolve(imbalance, [1.3, 0.9])[0] - 1
    assert bar > 0.3  # linear elasticity would give 0.26
    # The waist is not quite a bar: its curved edge pulls across it, and takes off about 2%.
    assert waist_strain(model, 300, 0) == pytest.approx(bar, rel=0.03)


def test_the_design_beats_a_scan_and_the_nearest_scenario(tmp_path):
    more = "[model_options]\nlayers = 2\n[search]\nevaluations = 30"
    path = reduced("hyperelastic", tmp_path, more)
    result = designed(path)
    best, sensor = result["validation"], result["sensors"][0]
    scan = [{"pull": pull, "side": side} for pull in (40, 30) for side in (8, 4, 3, 2, 1)]
    nearest, *others = distances(fd.load_study(path), scan)
    assert best["distance"] <= min(others) + 1e-3
    assert best["distance"] < nearest / 3
    assert best["scenario"] == pytest.approx({"pull": 40, "side": 3}, abs=0.2)
    assert sensor["at"]["x"] == pytest.approx(35, abs=2)
