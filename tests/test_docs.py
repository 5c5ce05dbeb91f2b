"""The examples in the docs run, and their links lead somewhere."""

import doctest
import importlib
import re

import pytest
from helpers import ROOT
from studies import design

import fevaldesign as fd

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in fd.__all__ if f"`{name}" not in page] == []


@pytest.mark.parametrize("module", ["model.function", "study.study", "cases.projectile"])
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
