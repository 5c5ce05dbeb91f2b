"""The table [data] of a study, which says how to read the lab's file as it is."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainValidator, StrictBool, field_validator

from fevaldesign.study.tables import StudyTable
from fevaldesign.study.values import expect_keys, is_number, number

#: The columns of lab data that are not named after an input or an output.
VALUE, OBSERVABLE, NOISE, UNIT, NAME = "value", "observable", "noise_sd", "unit", "name"
SPECIMEN = "specimen"

#: One column, several that hold repeats, or one for each observable. "" stands for none.
ColumnEntry = str | tuple[str, ...] | dict[str, str]


@dataclass(frozen=True)
class Between:
    """The numbers from ``lower`` to ``upper``, with both ends."""

    lower: float
    upper: float


#: What a cell must hold for its row to be kept: one of some values, or a number in a range.
Condition = tuple[str | float | bool, ...] | Between


def _as_list(entry: Any) -> list[Any]:
    entries = list(entry) if isinstance(entry, list | tuple | range | np.ndarray) else [entry]
    if not entries:
        raise ValueError("the list is empty. Fill it in, or remove the key.")
    return entries


def _text(entry: Any) -> str:
    if not isinstance(entry, str):
        raise ValueError(f"{entry!r:.60} is not text. Write the name in quotes.")
    return str(entry)


def _column(entry: Any) -> str:
    """Return a column's name. A place, counted from 1, becomes a text such as "@3"."""
    if isinstance(entry, int | np.integer) and not isinstance(entry, bool) and entry > 0:
        return f"@{entry}"
    if not isinstance(entry, str):
        raise ValueError(
            f"{entry!r:.60} is not text. Write the name in quotes, or the column's place, from 1."
        )
    return str(entry)


def place_in(text: str) -> int | None:
    """Return the index of the column that a text such as "@3" stands for."""
    return int(text[1:]) - 1 if re.fullmatch(r"@[1-9][0-9]{0,5}", text) else None


def _distinct_texts(entry: Any, read: Callable[[Any], str] = _text) -> tuple[str, ...]:
    texts = tuple(map(read, _as_list(entry)))
    if len(set(texts)) < len(texts):
        raise ValueError("a name appears twice in the list. Give each once.")
    return texts


def _columns(entry: Any) -> ColumnEntry:
    if isinstance(entry, Mapping):
        return {str(name): _column(column) for name, column in entry.items()}
    texts = _distinct_texts(entry, _column)
    return texts[0] if len(texts) == 1 else texts


def _header(entry: Any) -> tuple[str, ...] | None:
    if entry is None:
        return None
    if not isinstance(entry, list | tuple) or not any(entry):
        raise ValueError(
            f'{entry!r:.60} is not a list of names. Name each column, as in ["t", "", "value"], '
            'where "" is one that is not used.'
        )
    return tuple(map(_text, entry))


def _sheets(entry: Any) -> tuple[str, ...] | None:
    return None if entry is None else _distinct_texts(entry)


def _cell(entry: Any) -> str | float | bool:
    if isinstance(entry, bool | np.bool_):
        return bool(entry)
    if isinstance(entry, str):
        return str(entry)
    if not is_number(entry):
        raise ValueError(f"{entry!r:.60} is neither a number nor text. Write it in quotes.")
    return number(entry)


def _condition(entry: Any) -> Condition:
    if isinstance(entry, Between):
        return entry
    if isinstance(entry, Mapping) and "values" in entry:  # as under [lab]
        expect_keys(entry, ["values"])
        entry = entry["values"]
    if not isinstance(entry, Mapping):
        return tuple(map(_cell, _as_list(entry)))
    expect_keys(entry, [], ["lower", "upper"])
    lower = number(entry["lower"]) if "lower" in entry else -math.inf
    upper = number(entry["upper"]) if "upper" in entry else math.inf
    if not entry or lower > upper:
        raise ValueError("this is no range. Give lower, upper or both, with lower below upper.")
    return Between(lower, upper)


class DataFormat(StudyTable):
    columns: dict[str, Annotated[ColumnEntry, PlainValidator(_columns)]] = Field(default={})
    header: Annotated[tuple[str, ...] | None, PlainValidator(_header)] = None
    where: dict[str, Annotated[Condition, PlainValidator(_condition)]] = Field(default={})
    sheet: Annotated[tuple[str, ...] | None, PlainValidator(_sheets)] = None
    skip_blank: StrictBool = False

    @field_validator("columns")
    @classmethod
    def _only_noise_by_observable(cls, columns: dict[str, ColumnEntry]) -> dict[str, ColumnEntry]:
        for name, entry in columns.items():
            if isinstance(entry, dict) and name != NOISE:
                raise ValueError(f'only {NOISE} takes a table. Write {name} = "its column".')
        return columns

    def renamed(self, old: str, new: str) -> "DataFormat":
        """Return a copy with the column ``new`` for ``old``, or for the unmapped name ``old``."""

        def swapped(entry: Any) -> Any:
            if isinstance(entry, dict):
                return {key: swapped(each) for key, each in entry.items()}
            if isinstance(entry, tuple):
                return tuple(map(swapped, entry))
            return new if entry == old else entry

        columns = swapped(self.columns)
        where = {new if key == old else key: entry for key, entry in self.where.items()}
        if columns == self.columns and where == self.where:
            columns = {old: new, **columns}
        return self.model_copy(update={"columns": columns, "where": where})
