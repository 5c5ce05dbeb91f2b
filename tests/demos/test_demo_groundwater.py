"""Wells are placed in an aquifer of random soil, and their readings narrow the prediction."""

import json

from helpers import ROOT, command

STUDY = ROOT / "demos" / "groundwater" / "wells.toml"


def test_the_wells_spread_over_the_aquifer_on_a_split_mesh(tmp_path):
    smaller = "[model_options]\ncells = 20\nmodes = 20\n"
    (tmp_path / "aquifer.py").write_text(STUDY.with_name("aquifer.py").read_text())
    (tmp_path / "wells.toml").write_text(STUDY.read_text() + smaller)
    arguments = ["wells.toml", "--out", "plan", "--ranks-per-model", 2]
    command("design-calibration", *arguments, cwd=tmp_path, ranks=2)
    plan = json.loads((tmp_path / "plan" / "calibration_design.json").read_text())
    assert len({tuple(each["at"].values()) for each in plan["experiments"]}) >= 8
    assert plan["standard_error"]["soil[1]"] < 0.2 < 0.9 < plan["standard_error"]["soil[20]"]
    assert not plan["warnings"]
    assert "The random field &#39;soil&#39;." in (tmp_path / "plan" / "report.html").read_text()
