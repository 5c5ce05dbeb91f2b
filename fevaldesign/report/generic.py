"""The report of a result that has none of its own: a list of its fields."""

from typing import Any

from fevaldesign.methods.result import Result
from fevaldesign.report.page import PageTable, Section

TITLE = "Result"
_SHOWN_ELSEWHERE = ("format", "provenance", "finished", "warnings")


def _own_fields(result: Result) -> dict[str, Any]:
    return {name: value for name, value in result.to_dict().items() if name not in _SHOWN_ELSEWHERE}


def answer(result: Result) -> list[str]:
    fields = _own_fields(result).items()
    return [f"{name}: {value}" for name, value in fields if not isinstance(value, dict | list)]


def sections(result: Result) -> list[Section]:
    return [Section("Fields", [PageTable(["Field", "Value"], list(_own_fields(result).items()))])]
