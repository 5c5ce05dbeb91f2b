"""A stored study with [data] and [units] keeps its digest, and its file keeps its numbers."""

import pytest
from helpers import ROOT

import fevaldesign as fd
from fevaldesign.study.study import keys_digest

STORED = ROOT / "tests" / "formats" / "1" / "lab_file"


def test_a_study_that_describes_the_lab_s_file():
    study = fd.load_study(STORED / "study.toml")
    assert keys_digest(study) == "f9e09ffe7f531777f4d3cb4fb13aec89b3c39ee2d281422d2ea62d510e6e09b5"
    result = fd.calibrate(study, STORED / "data.csv", progress=False)
    assert result.data_hash == "cc7e67c00f4fba22639541a0a02f5a9d8018cc2d7d4d2c741660511e31b4d12a"
    # Rises of 2.1 and 1.9 K in 1 s have the weight 100, and one of 4.2 K in 2 s the weight 25.
    assert result.estimate["rate"] == pytest.approx((100 * 4 + 25 * 2 * 4.2) / 300)
    assert result.standard_error["rate"] == pytest.approx(300**-0.5)
