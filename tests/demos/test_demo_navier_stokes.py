import numpy as np
import pytest
from demo_studies import at, designed, distances, reduced

import fevaldesign as fd

PREDICTION = {"z0": 0.75, "L": 0.6, "c": 2, "speed": 1, "k": np.log(0.01)}


def river(folder, nu):
    return fd.load_study(reduced("navier_stokes", folder, f"[model_options]\nnu = {nu}")).model


def test_a_high_viscosity_gives_the_stokes_river(tmp_path):
    (value,), (gradient,) = at(river(tmp_path, 1000), "between_docks", PREDICTION)
    assert value == pytest.approx(0.307403, rel=5e-3)
    # With no inertia, only the ratio of the speed to the diffusivity counts.
    stokes = [-1.326626, 0.867280, 0.153701, -0.159133, 0.159133]
    assert gradient == pytest.approx(stokes, rel=5e-3)


def test_the_slope_for_the_speed_obeys_similarity(tmp_path):
    """Scaling the speed, the viscosity and the diffusivity alike changes nothing."""
    *_, speed, k = at(river(tmp_path, 0.04), "between_docks", PREDICTION)[1][0]
    (above,), (below,) = (
        at(river(tmp_path, 0.04 * np.exp(step)), "between_docks", PREDICTION)[0]
        for step in (0.01, -0.01)
    )
    inertia = (above - below) / 0.02
    assert abs(inertia) > 0.005
    assert speed + k == pytest.approx(-inertia, rel=1e-3)


def test_the_design_beats_the_nearest_scenario(tmp_path):
    path = reduced("navier_stokes", tmp_path, "[search]\nevaluations = 30", samples=2)
    result = designed(path)
    best, sensor = result["validation"], result["sensors"][0]
    nearest = {"z0": 0.75, "L": 0.3, "c": 2, "speed": 0.7}
    again, rival = distances(fd.load_study(path), [best["scenario"], nearest])
    assert best["distance"] == pytest.approx(again, rel=1e-6)
    assert best["distance"] == pytest.approx(0.125, abs=0.005)
    assert best["distance"] < rival / 2
    assert 1.6 < sensor["at"]["z1"] < 2.6 and sensor["at"]["z2"] < 0.5  # between the docks
    assert len(result["sensors"]) == 976  # the grid's 1000 points, less those in the docks
