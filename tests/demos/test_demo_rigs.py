"""A coupon and a beam inform a plate with a hole, as the tutorial says."""

import re

import pytest
from helpers import ROOT, python

DEMO, PAGE = ROOT / "demos" / "rigs", (ROOT / "docs" / "rigs.md").read_text()


def test_the_demo_finds_the_plates_strain(tmp_path):
    printed = python(DEMO / "predict.py", tmp_path).stdout
    median, lower, upper, truth = map(
        float, re.search(r"be (\d+) \((\d+) to (\d+)\)\.\n.* is (\d+)", printed).groups()
    )
    # The linear plate is 3.3% below the truth on a converged mesh.
    assert upper - lower < 0.02 * truth
    # The demo draws its own noise, so the margin is four sd: 1.22 widths of a 90% interval.
    assert abs(median - truth) < 1.22 * (upper - lower)
    stated = re.search(r"interval \| (\d+) \((\d+) to (\d+)\) \|\n.* \| (\d+) \|", PAGE).groups()
    assert list(map(float, stated)) == pytest.approx([median, lower, upper, truth], rel=0.005)
    assert {"coupon", "beam"} == set(re.findall(r"Ran the (\w+)", printed))


def test_the_page_shows_the_study():
    assert (DEMO / "plate.toml").read_text().split("\n\n", 1)[1] in PAGE
