"""The cells of a text table or a workbook, whatever its encoding and delimiter."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from fevaldesign.errors import InputError
from fevaldesign.lab.tables.encodings import decode, wide_encoding
from fevaldesign.lab.tables.workbooks import Sheet

MAX_BYTES = 100_000_000
MAX_ROWS = 1_000_000
#: With the empty ones. It leaves room for an empty line after each row, as some programs write.
MAX_LINES = 3_000_000
#: A row's number in the file, and its cells: text, or what a workbook holds.
Row = tuple[int, list[Any]]

_SAVE = "Save the table as CSV (UTF-8) or as .xlsx."
#: How much of a file is unpacked at a time, which bounds the memory.
_LETTERS_AT_ONCE, _SHEET_ROWS_AT_ONCE = 2**18, 200
_UNIT = r"\[[^]]{0,200}\]|\((?:[^()]|\([^()]{0,200}\)){0,200}\)"
#: A cell between spaces: a unit in brackets, or a word with the unit that may follow it.
_WORD = re.compile(rf"(?:{_UNIT})(?!\S)|[^\s\[(]+(?:{_UNIT})(?!\S)|\S+(?:\s+(?:{_UNIT}))?")


class CellTooLong(InputError):
    """An open quotation mark, or else the wrong delimiter, has joined many cells into one."""


@dataclass(frozen=True)
class Grid:
    """One way to read a file: a sheet of a workbook, or its text split at one delimiter."""

    source: str
    #: Yields the rows that are not empty.
    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    #: Whether the text is in a code page that the file does not name.
    guessed: bool = False
    #: Its title, if it is a sheet.
    sheet: str | None = None


def read_bytes(path: Path) -> bytes:
    """Return the contents of ``path``, or refuse a file that cannot be read or is too large."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror}). Check the path.") from None
    if len(data) > MAX_BYTES:
        raise _too_large(path)
    return data


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path}: it is larger than the limit of {MAX_BYTES // 10**6} MB. Thin out the rows."
    )


def read_text(path: Path, data: bytes, names: Collection[str] = ()) -> str:
    """Return `decode` of the ``data`` in ``path``, or refuse what is damaged or not text."""
    try:
        text = decode(data, names)
    except UnicodeDecodeError:
        encoding = str(wide_encoding(data)).upper()
        raise InputError(f"{path}: it is not valid {encoding}. {_SAVE}") from None
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path}: it is not a text file, or it is damaged. {_SAVE}")
    return text


def _too_long(source: object) -> InputError:
    return InputError(
        f"{source}: it has more than the limit of {MAX_LINES:,} lines, with the empty ones. Keep "
        f"at most {MAX_ROWS:,} rows."
    )


def _lines(text: str) -> Iterator[str]:
    """Yield a text's lines. A StringIO of all of it would hold four bytes for each letter."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _LETTERS_AT_ONCE) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end


def _text_rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        for number, line in enumerate(_lines(text), 1):
            if cells := _WORD.findall(line) if "[" in line or "(" in line else line.split():
                yield number, cells
        return
    reader, number = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            cells = list(map(str.strip, cells))
            if any(cells):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise CellTooLong(
            f"{path}: row {number}: a cell is far too long. Close its quotation mark, if it has "
            "an open one."
        ) from None


@contextmanager
def _reading_workbook(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no data
            yield
    except InputError:
        raise
    except Exception:  # openpyxl raises whatever its parsers do
        raise InputError(f"{path}: it is not an .xlsx workbook, or is damaged. {_SAVE}") from None


def _sheet_rows(path: Path, sheet: Sheet) -> Iterator[Row]:
    rows = enumerate(sheet.rows(), 1)
    while True:
        with _reading_workbook(path):
            some = list(itertools.islice(rows, _SHEET_ROWS_AT_ONCE))
        if not some:
            return
        if some[-1][0] > MAX_LINES:
            raise _too_long(path)
        for number, cells in some:
            if any(cell != "" for cell in cells):
                yield number, cells


def _workbook_grids(path: Path, data: bytes) -> list[Grid]:
    import openpyxl  # slow to import, and seldom needed

    with _reading_workbook(path):
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(part.file_size for part in archive.infolist()) > MAX_BYTES:
            raise _too_large(path)
        sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
    return [
        Grid(
            f"{path}, sheet {sheet.title!r}" if len(sheets) > 1 else str(path),
            partial(_sheet_rows, path, Sheet(sheet, archive)),
            sheet=sheet.title,
        )
        for sheet in sheets
    ]


def _text_grids(path: Path, data: bytes, names: Collection[str]) -> list[Grid]:
    text = read_text(path, data, names).replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") + (not text.endswith("\n")) > MAX_LINES:
        raise _too_long(path)
    guessed = b"\0" not in data[:200] and "\ufffd" in data.decode("utf-8", "replace")
    rows = partial(_text_rows, path, text)
    return [Grid(str(path), partial(rows, mark), mark, guessed) for mark in "\t;,| "]


def read_grids(path: Path, names: Collection[str]) -> list[Grid]:
    """Return the ways to read ``path``, by its contents. ``names`` help to find its code page."""
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: it is an old .xls workbook, or has a password. {_SAVE}")
    is_workbook = data.startswith(b"PK\x03\x04")
    grids = _workbook_grids(path, data) if is_workbook else _text_grids(path, data, names)
    if all(next(grid.rows(), None) is None for grid in grids):
        raise InputError(f"{path}: the file is empty. Give a header, then one row a reading.")
    return grids
