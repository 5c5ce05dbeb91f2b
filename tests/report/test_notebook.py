"""Results in Jupyter, and the demo's notebook in a real kernel."""

import html
import pickle
import re
from dataclasses import dataclass

import numpy as np
import pytest
from helpers import ROOT
from lab_cases import normal

import fevaldesign as fd
from fevaldesign.files.results import answer
from fevaldesign.methods.result import Result
from fevaldesign.report.registry import REPORTS

NAME = "<b>$y$</b>"
DATA = {"x": [1.0, 1.0, 2.0, 2.0], "value": [1.02, 0.97, 3.9, 4.05]}


def square(x, k):
    return k * x**2


def refinable(cells=4):
    outputs = {NAME: lambda x, k: square(x, k) * (1 + cells**-2)}
    return fd.FunctionModel(outputs, refine=lambda: refinable(2 * cells))


STUDY = fd.Study(
    model=fd.FunctionModel({NAME: square}),
    qoi=NAME,
    parameters={"k": normal(1, 0.05)},
    prediction={"x": 3},
    lab={"x": {"values": [1, 2]}},
    observables={NAME: {"noise_sd": 0.05}},
    validation={"tolerance": 0.5},
    calibration={"experiments": 2},
)
#: The notebook shows the other two kinds.
RESULTS = {
    "influence": lambda: fd.influence(STUDY, progress=False),
    "design": lambda: fd.design(STUDY, progress=False),
    "verification": lambda: fd.verify(STUDY.replace(model=refinable()), progress=False),
    "validation": lambda: fd.validate(STUDY, DATA, progress=False),
    "ranking": lambda: fd.rank(STUDY, {"x": [1, 2]}, progress=False),
    "calibration": lambda: fd.calibrate(STUDY, DATA, progress=False),
    "calibration_design": lambda: fd.design_calibration(STUDY, progress=False),
}


def assert_is_a_safe_fragment(shown):
    assert not re.search(r"<(b|html|body|script|h1)\b| id=", shown)
    (style,) = re.findall(r"<style>(.*?)</style>", shown, re.S)
    selectors = ",".join(re.findall(r"([^{}]+)\{", style)).split(",")
    assert all(selector.strip().startswith(".fevaldesign") for selector in selectors)


@pytest.mark.parametrize("kind", sorted(REPORTS.keys() - {"prediction", "prediction_design"}))
def test_a_result_shows_its_answer_and_its_figures(kind):
    result = RESULTS[kind]()
    shown = result._repr_html_()
    assert_is_a_safe_fragment(shown)
    unfolded = html.unescape(shown.split("<details>")[0])
    assert all(words in unfolded for words in [*answer(result), *result.warnings])
    assert "<img" in unfolded


def test_a_result_that_was_pickled_shows_the_same():
    result = RESULTS["influence"]()
    assert pickle.loads(pickle.dumps(result))._repr_html_() == result._repr_html_()


def test_a_failed_check_says_so():
    wrong = {NAME: lambda x, k: {"x": 3 * k * x, "k": x**2}}
    study = STUDY.replace(model=fd.FunctionModel({NAME: square}, gradients=wrong))
    shown = fd.check(study, progress=False)._repr_html_()
    assert_is_a_safe_fragment(shown)
    assert "The check failed." in shown
    assert f"FAILED d {NAME} / d x" in html.unescape(shown)


def test_a_new_kind_of_result_lists_its_fields():
    @dataclass(frozen=True, kw_only=True, eq=False)
    class Nominal(Result):
        file_stem = "nominal"
        value: float

    made_with = RESULTS["influence"]().provenance
    assert "value: 9.0" in Nominal(provenance=made_with, study=STUDY, value=9.0)._repr_html_()


def test_the_notebook_goes_from_a_model_to_an_interval(tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    pytest.importorskip("ipykernel")
    for name in ["IPYTHONDIR", "JUPYTER_DATA_DIR"]:  # so that the user's own kernels play no part
        monkeypatch.setenv(name, str(tmp_path))
    notebook = nbformat.read(ROOT / "demos" / "notebook.ipynb", as_version=4)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    check, plan, result, last = (each for c in notebook.cells for each in c.get("outputs", []))
    assert "The check passed." in check.data["text/html"]
    assert plan.data["text/html"].count("<img") == 1
    assert result.data["text/html"].count("<img") == 3
    assert result.data["text/plain"].startswith("Verdict: inadequate.")
    lower, upper, truth = np.array(re.findall(r"\d+\.\d", last.text), dtype=float)
    assert lower < truth < upper < 50
    assert truth == round(100 / 2.4, 1)
