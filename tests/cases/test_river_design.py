"""The river's two searches against a separate implementation's values."""

import json
import runpy

import pytest
from helpers import ROOT, command
from studies import design, shipped

import fevaldesign as fd

pytest.importorskip("dolfinx")


@pytest.fixture(scope="module")
def river():
    return shipped("river")


@pytest.mark.parametrize(
    ("qoi", "z0", "distance", "best", "middle"),
    [
        ("between_docks", 0.4461, 0.86294, [(2.05, 0.35, 7e-4), (2.05, 0.05, 15e-4)], 0.510),
        ("far_bank", 1.2719, 0.56468, [(4.15, 1.95, 16e-4), (4.05, 1.85, 20e-4)], 0.843),
    ],
)
def test_design(river, qoi, z0, distance, best, middle):
    result = design(river, qoi=qoi)
    assert result.validation.scenario == {"z0": pytest.approx(z0, abs=0.005), "L": 0.1, "c": 1}
    assert result.validation.distance == pytest.approx(distance, abs=0.002)
    assert "too large to trust" in result.warnings[0]
    cells = [(sensor.at["z1"], sensor.at["z2"], sensor.distance) for sensor in result.sensors]
    assert len(cells) == 976
    assert cells[:2] == [pytest.approx(cell, abs=3e-4) for cell in best]
    assert pytest.approx((3.05, 1.05, middle), abs=0.005) in cells
    statuses = [sensor.status for sensor in result.sensors]
    assert 55 < statuses.count("noise") < 100
    assert statuses == sorted(statuses, reverse=True)


def test_widened_lab_recovers_the_prediction(river):
    lab = {"z0": [0.1, 1.9], "L": [0.005, 1], "c": [0.1, 10]}
    study = river.replace(lab=lab, observables={}, search={"shortcut": False})
    found = [design(study, seed=seed).validation.scenario for seed in range(10)]
    assert sum(at == pytest.approx(study.prediction, abs=1e-3) for at in found) >= 9


def test_design_and_report_factorise_once(river, tmp_path):
    design(river, observables={})  # leaves the Stokes flow in the cache
    study = shipped("river")
    fd.save(design(study), tmp_path)
    assert study.model.counts["factorisations"] == 1
    assert {path.name for path in tmp_path.glob("fields/*.pvd")} == {
        "prediction.pvd",
        "validation.pvd",
    }


@pytest.mark.parametrize(
    ("table", "count"),
    [({"z1": [2, 2.2]}, 40), ({"z1": 2.05, "z2": {"values": [0.35, 1.05]}}, 2)],
)
def test_some_of_the_cells(river, table, count):
    lab = {"z0": 0.446, "L": 0.1, "c": 1}
    sensors = design(river, lab=lab, observables={"cell_mean": table}).sensors
    assert len(sensors) == count
    assert sensors[0].at == pytest.approx({"z1": 2.05, "z2": 0.35})


@pytest.mark.parametrize(
    "table", [{"z1": [7, 8]}, {"candidates": [{"z1": 2.05, "z2": 0.35}, {"z1": 1.45, "z2": 0.05}]}]
)
def test_cells_that_do_not_exist(river, table):
    with pytest.raises(fd.InputError, match=r"observables\.cell_mean"):
        design(river, observables={"cell_mean": table})


def test_uncertain_diffusivity_on_one_and_two_ranks(tmp_path):
    path = fd.example("river", tmp_path)
    text = path.read_text().replace("\nk = -4", "\n# k = -4").replace("# k = {", "k = {")
    path.write_text(text + '\n[sampling]\nmethod = "gauss"\nsamples = 3\n')
    results = []
    for ranks in (1, 2):
        command("design", path, "--out", tmp_path, ranks=ranks)
        results.append(json.loads((tmp_path / "design.json").read_text()) | {"provenance": 0})
    assert results[0] == results[1]
    # To first order, the QoI's spread is its slope for k times the spread of k.
    assert results[0]["prediction"]["qoi"]["sd"] == pytest.approx(0.159133 * 0.2, rel=0.05)
    assert results[0]["validation"]["scenario"]["z0"] == pytest.approx(0.446, abs=0.02)


def test_demo_script(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "demos" / "river" / "design.py"))
    first, second = capsys.readouterr().out.splitlines()
    assert "(distance 0.863), and sample the cell at (2.05, 0.35)" in first
    assert "z0 = 1.272 (distance 0.565), and sample the cell at (4.15, 1.95)" in second


def test_campaign_demo(tmp_path):
    study = fd.load_study(ROOT / "demos" / "river" / "campaign.toml")
    result = design(study)
    assert [e.predictions for e in result.campaign.experiments] == [
        ("between_docks",),
        ("far_bank",),
    ]
    assert [e.distance for e in result.campaign.experiments] == pytest.approx(
        [0.863, 0.565], abs=0.002
    )
    assert all(len(plan.recommended) == 2 and plan.validation.widening for plan in result.plans)
    assert "Experiment 2: run the lab at z0 = 1.27" in fd.save(result, tmp_path).read_text()
    alone = design(
        study, campaign={"predictions": [{"qoi": "far_bank"}]}, search={}, observables={}
    )
    assert 0.863 < alone.campaign.distance < 1
