"""A program written against a release keeps working. Each JSON file here pins one release."""

import json
from pathlib import Path

import interface
import pytest

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def positional(arguments):
    return [name for name, kind, _ in arguments if kind != "KEYWORD_ONLY"]


def test_names_and_arguments(released):
    present = interface.names()
    for name, before in released["names"].items():
        assert name in present, name
        now = present[name]
        assert positional(now)[: len(positional(before))] == positional(before), name
        by_keyword = [
            [n, "KEYWORD_ONLY", d] for n, kind, d in now if kind == "POSITIONAL_OR_KEYWORD"
        ]
        assert [argument for argument in before if argument not in now + by_keyword] == [], name
        added = [argument for argument in now if argument not in before]
        assert all(default != "required" for _, _, default in added), name


def test_commands_and_flags(released):
    present = interface.commands()
    for name, before in released["commands"].items():
        count = len(before["arguments"])  # any that follow these must be optional
        assert present[name]["arguments"][:count] == before["arguments"], name
        assert present[name]["required"] <= before.get("required", count), name
        assert set(before["flags"]) <= set(present[name]["flags"]), name


def test_study_keys(released):
    present = interface.study_keys()
    for key, before in released["study_keys"].items():
        assert present[key]["default"] == before["default"], key
        assert set(before["choices"]) <= set(present[key]["choices"]), key
