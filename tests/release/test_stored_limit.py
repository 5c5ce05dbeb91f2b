"""The results of a study with a limit, specimens, a bias and a further prediction."""

import json

import pytest
from helpers import ROOT
from test_released_results import assert_holds
from test_results_of_ba74080 import fields

import fevaldesign as fd
from fevaldesign.study.study import keys_digest

STORED = ROOT / "tests" / "formats" / "1" / "limit"


def study():
    return fd.load_study(STORED / "study.toml")


def stored(name):
    result = json.loads((STORED / f"{name}.json").read_text())
    for each in [result, *(result["further"].values() if name == "prediction" else ())]:
        del each["provenance"]
    return result


def test_the_hashes_by_which_checkpoints_are_found():
    assert (
        keys_digest(study()) == "d84537a58abdbe7f731adeda4c66aa4ccaf71d97c803e2fe1124787135b76938"
    )


@pytest.mark.parametrize(
    ("method", "data"), [(fd.design_prediction, []), (fd.predict, [STORED / "data.csv"])]
)
def test_the_fields_stay(method, data):
    now = method(study(), *data, progress=False)
    # What the advice holds depends on the numbers, which may improve.
    kept = {path for path in fields(stored(now.file_stem)) if "outlook" not in path}
    assert kept <= fields(now.to_dict())


def test_the_calibration_stays_and_gives_its_scatter(tmp_path):
    before = stored("calibration")
    now = fd.calibrate(study(), STORED / "data.csv", progress=False).to_dict()
    kept = ("estimate", "data_hash", "readings")
    assert_holds(now, {key: before[key] for key in kept}, "calibration")
    (tmp_path / "study.toml").write_text(
        f'model = "{STORED}/model.py:model"\n'
        f'[parameters.compliance]\ndistribution = "samples"\nfile = "{STORED}/calibration.json"'
    )
    prior = fd.load_study(tmp_path / "study.toml").scatter["compliance"].prior
    assert prior.median() == pytest.approx(before["scatter"]["compliance"]["sd"])
