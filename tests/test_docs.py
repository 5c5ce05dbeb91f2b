"""The examples in the docs run, and their links lead somewhere."""

import doctest
import importlib
import json
import re

import numpy as np
import pytest
from helpers import ROOT, python
from studies import design

import fevaldesign as fd

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


def test_python_page_and_the_study_beside_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks("docs/python.md", "python"):
        exec(block, names)
    assert (tmp_path / "results" / "decay" / "report.html").exists()

    (tmp_path / "decay.py").write_text(blocks("README.md", "python")[0])
    for page in ["README.md", "docs/study-files.md"]:
        (tmp_path / "decay.toml").write_text(blocks(page, "toml")[0])
        found = design(fd.load_study("decay.toml"))
        assert found.validation.distance == pytest.approx(names["result"].validation.distance)


def test_the_readme_goes_from_a_model_to_an_interval(tmp_path):
    (tmp_path / "decay.py").write_text(blocks("README.md", "python")[0])
    (tmp_path / "decay.toml").write_text(blocks("README.md", "toml")[0])
    study = fd.load_study(tmp_path / "decay.toml")
    planned = fd.design_prediction(study, progress=False).experiments
    rows = [(e.scenario["dose"], e.at["t"]) for e in planned for _ in range(e.repeats)]
    dose, t = np.transpose(rows)
    data = {"dose": dose, "t": t, "value": dose * np.exp(-0.11 * t)}
    result = fd.predict(study, data, progress=False)
    assert result.qoi.interval[0] < 5 * np.exp(-24 * 0.11) < result.qoi.interval[1]
    assert result.verdict == "inadequate"


def test_the_page_on_outside_programs_shows_the_demo_and_that_runs(tmp_path):
    page, demo = "docs/outside-programs.md", ROOT / "demos" / "outside_program"
    for language, name in [
        ("text", "heater.template"),
        ("python", "model.py"),
        ("toml", "study.toml"),
    ]:
        assert (demo / name).read_text().endswith(blocks(page, language)[0])
    python(demo / "predict.py", cwd=tmp_path)
    result = json.loads((tmp_path / "results" / "heater" / "prediction.json").read_text())
    lower, upper = result["qoi"]["interval"]
    assert lower < 120 / 2.3 * (1 - np.exp(-2.3)) < upper < result["qoi"]["model"]


def test_the_example_of_a_suspect():
    (code,), names = blocks("docs/model-error.md", "python"), {}
    exec(code, names)
    assert all(abs(each.discrepancy) < 0.05 for each in names["result"].experiments)


def test_a_subclass_of_model_from_a_study_file(tmp_path):
    (code,) = [block for block in blocks("docs/python.md", "python") if "class Cantilever" in block]
    imports = "import numpy as np\nimport fevaldesign as fd\n"
    (tmp_path / "beam.py").write_text(imports + code.partition("beam = ")[0])
    keys = "qoi = 'tip'\nparameters.stiffness = 100\nprediction.load = 30"
    (tmp_path / "beam.toml").write_text(f"model = 'beam.py:Cantilever'\n{keys}")
    result = fd.influence(fd.load_study(tmp_path / "beam.toml"), progress=False)
    assert result.prediction.qoi.mean == pytest.approx(30 / 300)


def test_the_command_in_contributing(job):
    method, line = blocks("CONTRIBUTING.md", "python")
    script = f"{method}\nfrom fevaldesign.cli import main, register\n{line}\nmain()"
    done = python("-c", script, "nominal", "study.toml", "--out", "out", cwd=job.folder)
    expected = np.exp(-0.4) * 2.2**2 + np.sin(1.1)
    assert job.result("nominal.json")["value"] == pytest.approx(expected)
    assert f"value: {expected:.5f}"[:-1] in done.stdout
    assert (job.folder / "out" / "report.html").exists()


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in fd.__all__ if f"`{name}" not in page] == []


def modules_with_examples():
    files = sorted((ROOT / "fevaldesign").rglob("*.py"))
    paths = [file.relative_to(ROOT / "fevaldesign") for file in files if ">>>" in file.read_text()]
    return [".".join(path.with_suffix("").parts).removesuffix(".__init__") for path in paths]


@pytest.mark.parametrize("module", modules_with_examples())
def test_docstrings(module):
    failed, tried = doctest.testmod(importlib.import_module(f"fevaldesign.{module}"))
    assert tried and not failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
