"""The results and the data sheets of a study with rigs and a budget."""

import json

import pytest
from helpers import ROOT
from test_released_results import assert_holds
from test_results_of_ba74080 import fields

import fevaldesign as fd
from fevaldesign.study.study import keys_digest

pytest.importorskip("dolfinx")
STORED = ROOT / "tests" / "formats" / "1" / "rigs"
SHEETS = [STORED / "coupon.csv", STORED / "scales.csv"]


@pytest.fixture(scope="module")
def study():
    return fd.load_study(STORED / "study.toml")


def stored(name):
    result = json.loads((STORED / f"{name}.json").read_text())
    del result["provenance"]
    return result


def test_the_hash_by_which_checkpoints_are_found(study):
    assert keys_digest(study) == "86bd5c8167be2ac3c858e7bd91bcddb4af5b9512a57cfea86945005b3ca5e588"


@pytest.mark.parametrize(
    ("method", "data"),
    [
        (fd.design_prediction, []),
        (fd.design_calibration, []),
        (fd.design, []),
        (fd.predict, [SHEETS]),
    ],
)
def test_the_fields_stay(study, method, data):
    now = method(study, *data, progress=False)
    # What the advice holds depends on the numbers, which may improve.
    kept = {path for path in fields(stored(now.file_stem)) if "outlook" not in path}
    assert kept <= fields(now.to_dict())


def test_the_sheets_give_the_stored_calibration(study):
    before, now = stored("calibration"), fd.calibrate(study, SHEETS, progress=False).to_dict()
    kept = ("estimate", "data_hash", "readings")
    assert_holds(now, {key: before[key] for key in kept}, "calibration")
