"""Turn pydantic's validation errors into messages that name the key and the cure."""

import re
import typing
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pydantic import BaseModel, ValidationError

from fevaldesign.errors import suggest


def _tables_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _tables_in(argument)


def unknown_key(root: type[BaseModel], place: Sequence[int | str], more: Sequence[str] = ()) -> str:
    """Say where the key at the path ``place`` belongs, or suggest one, from ``more`` too."""
    table, key = root, str(place[-1])
    for step in place[:-1]:
        if step in table.model_fields:
            table = next(_tables_in(table.model_fields[str(step)].annotation), table)
    if table is not root and key in root.model_fields:
        return f"unknown key here. Move '{key}' above the first [table] of the study."
    for name, field in root.model_fields.items():
        if table is root and any(key in sub.model_fields for sub in _tables_in(field.annotation)):
            return f"unknown key here. Move it into the table [{name}]."
    known = [name for name, field in table.model_fields.items() if not field.exclude]
    return f"unknown key. {suggest(key, [*known, *more])}"


def _reason(root: type[BaseModel], detail: Mapping[str, Any]) -> str:
    given = detail["input"]
    match detail["type"]:
        case "value_error":
            return str(detail["ctx"]["error"])
        case "extra_forbidden":
            return unknown_key(root, detail["loc"])
        case "missing":
            return "this key is missing. Add it."
        case "literal_error":
            choices = re.findall("'([^']*)'", detail["ctx"]["expected"])
            return f"unknown choice {given!r}. {suggest(str(given), choices)}"
        case "too_short" if not given:
            return "it is empty. Fill it in."
        case "dict_type" | "model_type":
            return f"{given!r:.60} is not a table. Write a table of names and values."
        case "tuple_type":
            return f"{given!r:.60} is not a list. Write it in [brackets]."
    return f"{given!r:.60} is not allowed. {detail['msg']}."


def describe_errors(root: type[BaseModel], error: ValidationError, source: str) -> str:
    """Return a line, led by ``source``, for each of the first faults in a ``root`` table."""
    lines = []
    for detail in error.errors()[:8]:  # more would bury the first, which often causes the rest
        steps = [f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in detail["loc"]]
        key = "".join(steps).lstrip(".")
        reason = _reason(root, detail)
        last = detail["loc"][-1] if detail["loc"] else None
        is_nested = len(steps) > 1 and steps[0] != ".rigs"
        if is_nested and last in root.model_fields and detail["type"] == "value_error":
            reason += f" If '{last}' is the study's own key, move it above the first [table]."
        lines.append(f"{source}: {key}: {reason}")
    return "\n".join(lines)
