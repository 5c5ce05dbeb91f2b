"""The methods on lab data with UFL models: a slab against its series, and the river."""

import json
import runpy

import numpy as np
import pytest
from helpers import ROOT, python
from lab_cases import normal, saved

import fevaldesign as fd

pytest.importorskip("dolfinx")

SERIES = runpy.run_path(str(ROOT / "demos/thermal_verdict/slab.py"))
SETTINGS = {"q": 2000.0, "L": 0.015, "depth": np.repeat([0, 1], 3), "t": [300, 600, 1000] * 2}
DATA = {
    **SETTINGS,
    "value": SERIES["temperature"](
        2000, 0.015, 0.055, 3.9e5, SETTINGS["depth"], np.array(SETTINGS["t"])
    )
    + np.array([1, -1, 0.5, -0.5, 1, -1]),
}


@pytest.fixture(scope="module")
def studies():
    slab = runpy.run_path(str(ROOT / "demos/thermal/thermal.py"))["slab"]
    model = slab(fd.runtime.mpi.world())
    keys = {
        "parameters": {"k": normal(0.06, 0.005), "rhoCp": normal(4e5, 3e4)},
        "prediction": {"q": 3500, "L": 0.019},
        "lab": {"q": 2000, "L": {"values": [0.0127, 0.0254]}},
        "scaling": "prediction",
        "sampling": {"method": "gauss", "samples": 4},
        "validation": {"tolerance": 15, "samples": 16},
    }
    sensors = {"depth": [0, 1], "t": [100, 1000]}
    return [
        fd.Study(
            model=model, qoi="face_temperature", observables={"thermocouple": sensors}, **keys
        ),
        fd.Study(
            model=SERIES["model"], qoi="surface", observables={"temperature": sensors}, **keys
        ),
    ]


@pytest.mark.parametrize(
    "noise",
    [{}, {"noise": "relative"}, {"noise": "correlated", "noise_sd": 1, "correlation_length": 300}],
)
def test_calibration(studies, noise):
    ours, exact = (
        fd.calibrate(study.replace(calibration=noise), DATA, progress=False) for study in studies
    )
    assert ours.estimate == pytest.approx(exact.estimate, rel=2e-3)
    assert ours.standard_error == pytest.approx(exact.standard_error, rel=0.1)
    assert not ours.warnings


def test_validation_and_its_distances(studies, tmp_path):
    ours, exact = (fd.validate(study, DATA, progress=False) for study in studies)
    for found, expected in zip(ours.experiments, exact.experiments, strict=True):
        assert found.area == pytest.approx(expected.area, abs=0.3)
        assert found.distance == pytest.approx(expected.distance, abs=5e-3)
        assert found.sensor_distance == pytest.approx(expected.sensor_distance, abs=5e-3)
    assert "Model and readings" in saved(ours, tmp_path)


def test_a_sensor_outside_the_mesh_is_refused_by_its_row(studies):
    with pytest.raises(fd.InputError, match=r"row 6: 'thermocouple' has no sensor at depth = 1\.5"):
        fd.validate(studies[0], {**DATA, "depth": [0, 0, 0, 1, 1, 1.5]}, progress=False)


def test_the_design_of_a_calibration(studies):
    ours, exact = (fd.design_calibration(study, progress=False) for study in studies)
    assert ours.value == pytest.approx(exact.value, rel=5e-3)
    for found, expected in zip(ours.experiments, exact.experiments, strict=True):
        assert found.scenario == expected.scenario
        assert found.at == pytest.approx(expected.at, abs=1e-3)


RIVER = """
import json
import numpy as np
import fevaldesign as fd
from fevaldesign.cases.river import river

world, k = fd.runtime.mpi.world(), {"distribution": "normal", "mean": -4.0, "sd": 0.2}
model = river(world, size=0.1, inlet_size=0.02)
study = fd.Study(
    model=model, qoi="between_docks", prediction={"z0": 0.75, "L": 0.6, "c": 2},
    parameters={"k": k}, validation={"tolerance": 0.005, "samples": 16}, sampling={"samples": 2},
)
scenario, cells = {"z0": 0.5, "L": 0.3, "c": 1.0}, {"z1": [2.05, 3.05], "z2": [0.35, 1.05]}
point = {name: np.array([value]) for name, value in {**scenario, "k": -3.7}.items()}
truth = model.evaluate("cell_mean", point, sensors={n: np.array(c) for n, c in cells.items()})
data = {**scenario, **cells, "observable": "cell_mean", "value": truth.values[0]}
calibration = fd.calibrate(study.replace(calibration={"noise_sd": 1e-4}), data)
verdict = fd.validate(study.replace(parameters=calibration.parameters), data).verdict
if world.rank == 0:
    print(json.dumps([calibration.estimate["k"], verdict]))
"""


def test_the_river_on_a_mesh_that_two_ranks_share():
    pytest.importorskip("gmsh")
    estimate, verdict = json.loads(python("-c", RIVER, ranks=2, timeout=300).stdout)
    assert (estimate, verdict) == (pytest.approx(-3.7, abs=1e-5), "not invalidated")
