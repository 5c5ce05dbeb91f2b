import numpy as np
import pytest
from demo_studies import at, designed, distances, reduced
from helpers import ROOT
from scipy.optimize import brentq

import fevaldesign as fd

PER_METRE, BENDING = 7850 * 0.006 * 0.04, 2.1e11 * 0.04 * 0.006**3 / 12


def test_a_uniform_strip_has_the_frequencies_of_a_beam_with_a_tip_mass():
    model = fd.load_study(ROOT / "demos/modal/modal.toml").model
    ratio = 0.9 / (PER_METRE * 0.6)

    def mismatch(b):
        tip = b * ratio * (np.cos(b) * np.sinh(b) - np.sin(b) * np.cosh(b))
        return 1 + np.cos(b) * np.cosh(b) + tip

    point = {"length": 0.6, "mass": 0.9, "young": 2.1e11, "root": 2.1e11}
    for output, bracket in (("first_frequency", (1, 2)), ("second_frequency", (3.9, 4.7))):
        beam = (brentq(mismatch, *bracket) / 0.6) ** 2 * np.sqrt(BENDING / PER_METRE) / (2 * np.pi)
        assert at(model, output, point)[0][0] == pytest.approx(beam, rel=3e-3)


def test_the_design_is_nearly_a_scale_model(tmp_path):
    path = reduced("modal", tmp_path, "[search]\nevaluations = 30")
    result = designed(path)
    assert not result["warnings"]
    best = result["validation"]
    assert best["scenario"]["length"] == pytest.approx(0.3)
    scan = [{"length": 0.3, "mass": mass} for mass in (0.8, 0.55, 0.45, 0.35, 0.2)]
    assert best["distance"] <= min(distances(fd.load_study(path), scan)) + 1e-3
    assert result["sensors"][0]["observable"] == "first_frequency"
