"""A result and a checkpoint of `verify`, for Euler's method on a decay."""

import json
import shutil

from helpers import ROOT
from test_released_results import assert_holds, same_bytecode

import fevaldesign as fd

STORED = ROOT / "tests" / "formats" / "1" / "verify"


def verified(**options):
    study = fd.load_study(STORED / "study.toml")
    return fd.verify(study, STORED / "data.csv", progress=False, **options).to_dict()


def stored():
    before = json.loads((STORED / "verification.json").read_text())
    del before["provenance"]
    return before


def test_every_stored_field_keeps_its_value():
    assert_holds(verified(), stored(), "verification")


@same_bytecode
def test_the_stored_checkpoint_is_resumed(tmp_path):
    (original,) = STORED.glob("*.checkpoint")
    shutil.copy(original, tmp_path)
    assert_holds(verified(checkpoint=tmp_path), stored(), "verification")
    (resumed,) = tmp_path.iterdir()
    assert resumed.read_bytes() == original.read_bytes()  # no evaluation was added to it
