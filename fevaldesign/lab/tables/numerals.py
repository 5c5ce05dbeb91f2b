"""Numbers as people write them: decimal points or commas, and separators of thousands."""

import functools
import math
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})
_SIGNS |= {code + 0xFEE0: chr(code) for code in range(0x2B, 0x3A)}  # full-width digits and marks
_SHAPE = re.compile(r"([+-]?)([0-9.,][0-9.,'\s]*?)(?:[eEdD]([+-]?[0-9]+))?")
_GROUPED = re.compile(r"([1-9][0-9]{0,2}([.,'\s])[0-9]{3}(?:\2[0-9]{3})*)(?:([.,])([0-9]*))?")
_PLAIN = re.compile(r"([0-9]*)(?:([.,])([0-9]*))?")
_BOUND = re.compile(r"(?:([<\u2264\u2266\uff1c])|[>\u2265\u2267\uff1e])=?\s*(?=[^<>])")
_MISSING = re.compile(r"|nan|nat?|<na>|#?n/a|\?+|[-\u2013\u2014]+", re.IGNORECASE)


class Numeral(NamedTuple):
    """A number, with the marks that it shows. One such as 1,234 has a second meaning."""

    value: float
    decimal: str = ""
    thousands: str = ""
    #: Its value if what was taken as the decimal mark separates thousands.
    otherwise: float | None = None
    #: -1 for a cell such as <0.3, and 1 for one such as >100.
    censored: int = 0


class Formatted(float):
    """A workbook's number whose format shows a unit. It shows as ``factor`` times the number."""

    unit: str
    factor: float


@functools.lru_cache(maxsize=4096)
def _from_text(text: str) -> Numeral | None:
    if bound := _BOUND.match(text):
        limit = _from_text(text[bound.end() :])
        return limit and limit._replace(censored=-1 if bound[1] else 1)
    shape = _SHAPE.fullmatch(text.translate(_SIGNS).removeprefix("'").strip())
    if shape is None:
        return None
    sign, digits, power = shape.groups()
    grouped, plain = _GROUPED.fullmatch(digits), _PLAIN.fullmatch(digits)
    if plain and (plain[1] or plain[3]):
        value = float(f"{sign}{plain[1]}.{plain[3] or 0}e{power or 0}")
        otherwise = float(sign + plain[1] + plain[3]) if grouped and not power else None
        return Numeral(value, plain[2] or "", otherwise=otherwise)
    if grouped and grouped[2] != grouped[3]:
        whole = grouped[1].replace(grouped[2], "")
        value = float(f"{sign}{whole}.{grouped[4] or 0}e{power or 0}")
        return Numeral(value, grouped[3] or "", grouped[2])
    return None


def numeral(cell: Any) -> Numeral | None:
    """Read a cell, or return None if it is not a finite number."""
    number = None
    if isinstance(cell, str):
        number = _from_text(cell) if len(cell) < 400 else None
    elif isinstance(cell, Real | Decimal) and not isinstance(cell, bool | np.timedelta64):
        with suppress(OverflowError):
            number = Numeral(float(cell))
    return number if number is not None and math.isfinite(number.value) else None


def is_missing(cell: Any) -> bool:
    """Say whether a cell is blank, or holds what people and programs write for no reading."""
    return _MISSING.fullmatch(str(cell)) is not None


class Marks(NamedTuple):
    """The marks that some numbers show beyond doubt."""

    decimal: frozenset[str]
    thousands: frozenset[str]

    @classmethod
    def of(cls, numerals: Iterable[Numeral | None]) -> "Marks":
        clear = {(n.decimal, n.thousands) for n in numerals if n and n.otherwise is None}
        return cls(*(frozenset(pair[side] for pair in clear) - {""} for side in (0, 1)))

    @classmethod
    def joined(cls, parts: Collection["Marks"]) -> "Marks":
        return cls(*(frozenset().union(*(part[side] for part in parts)) for side in (0, 1)))


def is_decimal(mark: str, column: Marks, table: Marks, delimiter: str | None) -> bool | None:
    """Say whether ``mark`` is decimal in a number such as 1,234, or return None if in doubt.

    The marks of its ``column`` decide, then those of its ``table``, then the ``delimiter``.
    """
    other = "." if mark == "," else ","
    for marks in (column, table):
        if mark in marks.thousands:
            return None if mark in marks.decimal else False
        if other in marks.decimal:
            return None
        if mark in marks.decimal or other in marks.thousands:
            return True
    # Spreadsheets write semicolons just where the comma is the decimal mark.
    return True if (mark == ",") == (delimiter == ";") else None
