"""What users stored with a release must open in every later one. Never rewrite tests/formats."""

import json
import shutil

import numpy as np
import pytest
from helpers import ROOT
from studies import design
from test_released_results import assert_holds

import fevaldesign as fd
from fevaldesign.model.run import running
from fevaldesign.study.study import keys_digest

STORED = ROOT / "tests" / "formats" / "1"


def fields(value):
    """Return the paths of all fields in a result."""
    if isinstance(value, dict):
        return {(key, *path) for key, entry in value.items() for path in {(), *fields(entry)}}
    return fields(value[0]) if isinstance(value, list) and value else set()


def test_study_with_a_calibration_gives_the_stored_design():
    study = fd.load_study(STORED / "study.toml")
    assert keys_digest(study) == "16a9c50b04d954469a0a3f3be052cf0d8939bdedeacabf6f7097c2c1e4f568b8"
    stored, now = json.loads((STORED / "design.json").read_text()), design(study).to_dict()
    assert {path for path in fields(stored) if path[:2] != ("provenance", "versions")} <= fields(
        now
    )
    assert now["validation"]["scenario"] == pytest.approx(
        stored["validation"]["scenario"], rel=0.01
    )


@pytest.mark.parametrize(
    ("method", "data"), [(fd.design_prediction, []), (fd.predict, [STORED / "spring/data.csv"])]
)
def test_a_study_of_the_models_error_keeps_its_fields(method, data):
    now = method(fd.load_study(STORED / "spring/study.toml"), *data, progress=False)
    stored = json.loads((STORED / f"spring/{now.file_stem}.json").read_text())
    kept = {path for path in fields(stored) if path[:2] != ("provenance", "versions")}
    assert kept <= fields(now.to_dict())
    assert now.to_dict()["qoi"]["model"] == pytest.approx(stored["qoi"]["model"])


def test_checkpoint(tmp_path):
    calls = []

    def square(x):
        calls.append(x)
        return 1 / 0 if x == 3 else x**2

    shutil.copy(STORED / "stored-1.checkpoint", tmp_path)
    model = fd.FunctionModel(
        {"q": square}, gradients={"q": lambda x: {"x": 2 * x}}, vectorised=False
    )
    with running(model, progress=False, checkpoint=tmp_path, method="stored", identity="1") as run:
        found = run.evaluate("q", {"x": np.arange(1.0, 6)}, wrt=["x"], on_failure="mark")
    assert calls == [1, 5]  # the point that confirms the model, and the one that was not stored
    np.testing.assert_equal(found.values.ravel(), [1, 4, np.nan, 16, 25])
    np.testing.assert_equal(found.gradients.ravel(), [2, 4, np.nan, 8, 10])
    assert "ZeroDivisionError" in found.errors[2]


@pytest.mark.parametrize(
    ("method", "field"),
    [(fd.calibrate, "standard_error"), (fd.design_calibration, "value"), (fd.validate, "pooled")],
)
def test_a_study_with_kinds_of_noise_keeps_its_fields(method, field):
    study = fd.load_study(STORED / "noise/study.toml")
    now = method(study, STORED / "noise/data.csv", progress=False)
    stored = json.loads((STORED / f"noise/{now.file_stem}.json").read_text())
    assert {path for path in fields(stored) if path[0] != "provenance"} <= fields(now.to_dict())
    assert_holds(now.to_dict()[field], stored[field], field)
