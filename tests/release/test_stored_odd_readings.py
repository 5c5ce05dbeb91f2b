"""A study with a log-uniform prior, a robust noise and columns by place, and its calibration."""

import json

import pytest
from helpers import ROOT

import fevaldesign as fd
from fevaldesign.study.study import keys_digest

STORED = ROOT / "tests" / "formats" / "1" / "odd_readings"


def test_the_study_gives_the_stored_calibration():
    study = fd.load_study(STORED / "study.toml")
    before = json.loads((STORED / "calibration.json").read_text())
    now = fd.calibrate(study, STORED / "data.csv", progress=False).to_dict()
    assert keys_digest(study) == "de96f0b6ace49d12bdc55d71b4c6eaf8323fc9b0271da705fdf7a5fb49f82a10"
    assert before.keys() <= now.keys() and now["data_hash"] == before["data_hash"]
    assert now["estimate"] == pytest.approx(before["estimate"], rel=1e-4)
