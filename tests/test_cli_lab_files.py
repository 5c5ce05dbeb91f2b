"""A file that is refused, and then read with the lines that the refusal printed."""

import json

import pytest
from helpers import command

MODEL = """
import fevaldesign as fd

model = fd.FunctionModel({"power": lambda sun, p0: p0 * sun / 1000})
"""
STUDY = """
model = "model.py:model"
parameters.p0 = { distribution = "normal", mean = 80, sd = 10 }
units = { power = "W", p0 = "W" }
"""
TABLE = """Module 7
cells: 36

id,Sunlight [W/m2],Power out [kW]
1,200,0.0161
2,600,0.0483
3,1000,0.0798
"""


def test_the_printed_lines_cure_a_refusal_on_two_ranks(tmp_path):
    for name, text in {"model.py": MODEL, "study.toml": STUDY, "data.csv": TABLE}.items():
        (tmp_path / name).write_text(text)
    arguments = ["calibrate", "study.toml", "data.csv", "--quiet"]
    refusal = command(*arguments, cwd=tmp_path, ranks=2, status=2, timeout=120).stderr
    assert refusal.count("The columns found are 'id', 'Sunlight [W/m2]', 'Power out [kW]'") == 1
    lines = refusal[refusal.index("\n[data]\n") :].splitlines()[:3]
    (tmp_path / "study.toml").write_text(STUDY + "\n".join(lines))

    printed = command(*arguments, cwd=tmp_path, timeout=120).stdout
    assert "Warning: The units in data.csv cannot be checked" in printed
    assert "'sun [W/m2]'" in printed
    by_hand = 1000 * (200 * 16.1 + 600 * 48.3 + 1000 * 79.8) / (200**2 + 600**2 + 1000**2)
    result = json.loads((tmp_path / "calibration.json").read_text())
    assert result["estimate"]["p0"] == pytest.approx(by_hand)
