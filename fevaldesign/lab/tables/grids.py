"""The cells of a text table or a workbook, whatever its encoding and delimiter."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from fevaldesign.errors import InputError

MAX_BYTES = 100_000_000
MAX_ROWS = 1_000_000
#: A row's number in the file, and its cells: text, or what a workbook holds.
Row = tuple[int, list[Any]]

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = [f"cp{page}" for page in [1252, 1250, 1251, 1253, 1254, 1257, 932, 936, 949, 950]]
_SAVE = "Save the table as CSV (UTF-8) or as .xlsx."


@dataclass(frozen=True)
class Grid:
    """One way to read a file: a sheet of a workbook, or its text split at one delimiter."""

    source: str
    #: Yields the rows that are not empty.
    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    #: Whether the text is in a code page that the file does not name.
    guessed: bool = False


def read_bytes(path: Path) -> bytes:
    """Return a file's contents, or refuse one that cannot be read or is too large."""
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


def decode(path: Path, data: bytes, names: Collection[str] = ()) -> str:
    """Return a file's text. Of the code pages, the one that spells most of ``names`` is taken.

    Digits and ASCII names are the same in all code pages, so the choice cannot change a number.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise InputError(f"{path}: it is not valid {encoding.upper()}. {_SAVE}") from None
        data = data.removeprefix(codecs.BOM_UTF8)
        foreign = [unicodedata.normalize("NFKC", n).casefold() for n in names if not n.isascii()]

        def found(page: str) -> int:
            spelt = unicodedata.normalize("NFKC", data.decode(page, "replace")).casefold()
            return sum(name in spelt for name in foreign)

        pages = [*_CODE_PAGES, "cp850", "mac_roman"]
        text = data.decode(max(pages, key=found) if foreign else pages[0], "replace")
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path}: it is not a text file, or it is damaged. {_SAVE}")
    return text


def _text_rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    lines = io.StringIO(text, newline=None)
    if delimiter == " ":
        for number, line in enumerate(lines, 1):
            if cells := re.findall(r"\S+(?:\s+\[[^]]*\]|\s+\([^)]*\))?", line):
                yield number, cells
        return
    reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{path}: row {number}: a cell is far too long. Close its quotation mark, if it has "
            "an open one."
        ) from None


def _workbook_grids(path: Path, data: bytes) -> list[Grid]:
    import openpyxl  # slow to import, and seldom needed

    grids = []
    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_BYTES:
            raise _too_large(path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs state a size that leaves rows out
                rows = []
                for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
                    cells = [v.strip() if isinstance(v, str) else v for v in values]
                    cells = ["" if cell is None else cell for cell in cells]
                    if any(cell != "" for cell in cells):
                        rows.append((number, cells))
                name = f"{path}, sheet '{sheet.title}'" if len(book.worksheets) > 1 else str(path)
                grids.append(Grid(name, partial(iter, rows)))
    except InputError:
        raise
    except Exception:  # openpyxl raises whatever its parsers do
        raise InputError(f"{path}: it is not an .xlsx workbook, or is damaged. {_SAVE}") from None
    return grids


def read_grids(path: Path, names: Collection[str] = ()) -> list[Grid]:
    """Return the ways to read a file. Its contents decide, not its extension."""
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return _workbook_grids(path, data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: it is an old .xls workbook, or has a password. {_SAVE}")
    text = decode(path, data, names)
    if max(text.count("\n"), text.count("\r")) > MAX_ROWS + 1000:
        raise InputError(f"{path}: it has more than the limit of {MAX_ROWS:,} rows. Thin them out.")
    guessed = b"\0" not in data[:200] and "\ufffd" in data.decode("utf-8", "replace")
    return [
        Grid(str(path), partial(_text_rows, path, text, mark), mark, guessed) for mark in "\t;,| "
    ]
