"""A function, a program and a UFL model in one study, on one rank and two, and killed."""

import csv
import json
import shutil

import pytest
from helpers import ROOT, command

pytest.importorskip("dolfinx")
STORED = ROOT / "tests" / "formats" / "1" / "rigs"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED, tmp_path / "rigs")


def numbers(path):
    def to_rounding(text):
        return pytest.approx(float(text), rel=1e-6, abs=1e-9)

    return {**json.loads(path.read_text(), parse_float=to_rounding), "provenance": None}


def test_from_a_budget_through_each_rigs_sheet_to_the_interval(folder):
    def run(*arguments, **options):
        (folder / "calls.log").write_text("")
        done = command(*arguments, "--quiet", cwd=folder, **options)
        return done.stdout, (folder / "calls.log").stat().st_size

    printed, _ = run("design-prediction", "study.toml", "--out", "plan")
    assert "of the budget of 1,500" in printed and "A further 1,500" in printed
    sheets = sorted((folder / "plan").glob("*.csv"))
    assert [each.name for each in sheets] == ["data_sheet_coupon.csv", "data_sheet_scales.csv"]
    for sheet in sheets:
        header, *rows = csv.reader(sheet.read_text().splitlines())
        for number, row in enumerate(rows):
            stress = float(row[0])
            true = (
                stress / 2.02 * (1 + 0.02 * stress**2) if header[0] == "stress" else stress * 1.03
            )
            row[-1] = true * (1 + 0.003 * (number % 3 - 1))
        with sheet.open("w") as file:
            csv.writer(file).writerows([header, *rows])

    predict = "predict", "study.toml", *sheets, "--out"
    printed, calls = run(*predict, "whole")
    assert "No experiment has tested the part's own model" in printed
    run(*predict, "killed", env={"KILL_AT": str(int(0.8 * calls))}, status=-9)
    assert run(*predict, "killed", ranks=2)[1] < 0.6 * calls
    whole = json.loads((folder / "whole/prediction.json").read_text()) | {"provenance": None}
    assert whole == numbers(folder / "killed/prediction.json")
    # The rod's stress falls from 3 to 0 along it.
    truth = 1.03 * 3 / 2.02 * (1 / 2 + 0.02 * (1.03 * 3) ** 2 / 4)
    assert whole["qoi"]["median"] == pytest.approx(truth, rel=0.01)
    for report in ("plan", "whole"):
        assert "could not be drawn" not in (folder / report / "report.html").read_text()
    assert "the states that each rig reached" in (folder / "whole/report.html").read_text()
