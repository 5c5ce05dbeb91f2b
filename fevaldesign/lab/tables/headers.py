"""Tables with a header: finding it, matching its names, and reading columns of numbers."""

import datetime
import itertools
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import InputError
from fevaldesign.lab.tables.grids import MAX_ROWS, Grid, Row, read_grids
from fevaldesign.lab.tables.numerals import Marks, numeral, settle

#: The header is sought in this many rows that are not empty.
_TOP = 200
_UNIT = re.compile(r"(.+?)\s*(\[.*\]|\(.*\)|\{.*\})", re.DOTALL)
_NOT_A_UNIT = re.compile(r"[-+.]?\d(?!/)|#|(nan|n/a|inf|none|null)$", re.IGNORECASE)
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|mean|average|avg|median|std?\.? ?dev|summe|mittelwert|moyenne)\W*",
    re.IGNORECASE,
)
_SPREADSHEET_ERROR = re.compile(r"#+$|#[A-Z/0]+[!?]?$")


def tidy(cell: Any) -> str:
    """Return a cell's text, without the marks that keep it text and without stray spaces."""
    text = unicodedata.normalize("NFKC", str(cell)).replace("\u200b", "")
    return " ".join(text.split()).strip("'\"").strip()


def _loose(name: str) -> str:
    return re.sub(r"[\s_]+", "_", tidy(name).casefold())


def meant(cell: Any, names: Collection[str]) -> list[str]:
    """Return the names that a cell may spell: the exact one, or else those that differ in case."""
    text = tidy(cell)
    bare = text.lstrip("# ")
    forms = [text, bare, *([unit[1]] if (unit := _UNIT.fullmatch(bare)) else [])]
    for spelling in (tidy, _loose):
        for form in forms:
            if found := [name for name in names if spelling(name) == spelling(form)]:
                return found
    return []


@dataclass
class DataTable:
    """A header and the rows below it, all of one width. A blank cell is ``""``."""

    source: str
    header: list[str]
    rows: list[Row]
    delimiter: str | None = None
    #: Whether the file's code page had to be guessed, so that free text may be garbled.
    guessed: bool = False
    #: Of rows below the header that were left out.
    warnings: list[str] = field(default_factory=list)
    #: Of the rows above it.
    notes: list[str] = field(default_factory=list)

    def refuse(self, row: int, message: str) -> InputError:
        return InputError(f"{self.source}: row {row}: {message}")

    def locate(self, names: Collection[str]) -> dict[str, int]:
        """Return the column of each name that has one. Exact spelling wins over letter case."""
        places: dict[str, list[int]] = {}
        for index, cell in enumerate(self.header):
            found = meant(cell, names)
            if len(found) > 1:
                raise InputError(
                    f"{self.source}: the column '{cell}' could be {' or '.join(found)}. Spell it "
                    "exactly."
                )
            if found:
                places.setdefault(found[0], []).append(index)
        for name, indices in places.items():
            if len(indices) > 1 and len(name) <= 3:  # symbols such as t and T often both occur
                exact = [i for i in indices if tidy(self.header[i]).startswith(tidy(name))]
                places[name] = indices = exact or indices
            if len(indices) > 1:
                raise InputError(
                    f"{self.source}: columns {indices[0] + 1} and {indices[1] + 1} of the header "
                    f"are both named '{name}'. Rename or remove one."
                )
        return {name: indices[0] for name, indices in places.items()}

    def numbers(
        self, columns: Mapping[str, int], needed: Mapping[str, np.ndarray] | None = None
    ) -> dict[str, Array]:
        """Read columns of numbers. Rows that ``needed`` marks False for a column give NaN."""
        read = {name: [numeral(cells[i]) for _, cells in self.rows] for name, i in columns.items()}
        marks = {name: Marks.of(numerals) for name, numerals in read.items()}
        everywhere = Marks.of(itertools.chain(*read.values()))
        table = {}
        for name, numerals in read.items():
            table[name] = values = np.full(len(self.rows), np.nan)
            wanted = (needed or {}).get(name, np.ones(len(values), bool))
            for index in np.flatnonzero(wanted).tolist():
                number = numerals[index]
                value = None if number is None else number.value
                if number is not None and number.otherwise is not None:
                    value = settle(number, marks[name], everywhere, self.delimiter)
                if value is None:
                    raise self._no_number(name, columns[name], index, wanted)
                values[index] = value
        return table

    def _no_number(self, name: str, column: int, index: int, wanted: np.ndarray) -> InputError:
        row, cell = self.rows[index][0], self.rows[index][1][column]
        if cell == "":
            count = sum(cells[column] == "" for _, cells in itertools.compress(self.rows, wanted))
            more = f", as it is in {count - 1} more row(s)" if count > 1 else ""
            hint = "" if self.delimiter else " Unmerge cells, and save formulas from a spreadsheet."
            cure = "Fill it in, or delete the row if there is no such reading."
            return self.refuse(row, f"'{name}' is empty{more}. {cure}{hint}")
        if (number := numeral(cell)) is not None:
            return self.refuse(
                row,
                f"'{name}' is '{cell}', which is ambiguous: it could be {number.value:g} or "
                f"{number.otherwise:g}. Use one decimal mark throughout, and write '{cell}0' for "
                f"the first or '{number.otherwise:.0f}' for the second.",
            )
        if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
            cure = "Format the column as numbers, and type it again."
            return self.refuse(row, f"'{name}' is a date or a time, {cell}. {cure}")
        return self.refuse(
            row,
            f"'{name}' is {str(cell)[:60]!r}, which is not a finite number. Write the number "
            "alone, or delete the row if it holds no reading.",
        )


def _find_header(grid: Grid, names: Collection[str] | None) -> tuple[int, int, int]:
    """Return the best row's count of names, its width and its index."""
    top = [cells for _, cells in itertools.islice(grid.rows(), _TOP)]
    best = (0, 0, 0)
    for index, cells in enumerate(top):
        words = [cell != "" and numeral(cell) is None for cell in cells[:1000]]
        if names is None:  # any words that have numbers under them
            below = top[index + 1] if index + 1 < len(top) else []
            score = sum(w and numeral(c) is not None for w, c in zip(words, below, strict=False))
        else:
            score = len({n for c in itertools.compress(cells, words) for n in meant(c, names)})
        if score > best[0]:
            best = (score, len(cells) if grid.delimiter != " " else 0, index)
    return best


def _is_unit_row(cells: Sequence[Any], named: Sequence[int]) -> bool:
    filled = [str(cells[index]) for index in named if cells[index] != ""]
    if not filled or any(numeral(cell) or _NOT_A_UNIT.match(cell) for cell in filled):
        return False
    return len(filled) > 1 or filled[0][0] in "[("


def _is_comment(cells: Sequence[Any], named: Sequence[int]) -> bool:
    first = cells[0]
    if not isinstance(first, str) or not first.startswith("#") or _SPREADSHEET_ERROR.match(first):
        return False
    # A label such as "#3" in a column of its own starts a row like any other.
    return named[0] == 0 or all(cell == "" for cell in cells[named[0] :])


def _refuse_summary(table: DataTable) -> None:
    """Refuse a row of totals or means below the data, whose numbers would pass for a reading."""
    for number, cells in table.rows[1:][-8:]:
        for name, cell, first in zip(table.header, cells, table.rows[0][1], strict=True):
            summary = _SUMMARY.fullmatch(str(cell)) and not _SUMMARY.fullmatch(str(first))
            if summary and not meant(name, ["observable"]):  # an output may be called "mean"
                message = f"'{cell}' marks it as a summary. Delete it, or relabel it if it is data."
                raise table.refuse(number, message)


def _body(grid: Grid, start: int, names: Collection[str] | None) -> DataTable:
    rows = grid.rows()
    above = list(itertools.islice(rows, start))
    header = [str(cell) for cell in next(rows)[1]]
    typed = len(header)
    while header[-1] == "":
        header.pop()
    table, width = DataTable(grid.source, header, [], grid.delimiter, grid.guessed), len(header)
    named = [i for i, cell in enumerate(header) if cell and (names is None or meant(cell, names))]
    for number, cells in above:
        if len(named) > 1 and sum(numeral(cell) is not None for cell in cells) >= len(named):
            raise table.refuse(number, "these numbers stand above the header. Move them below it.")
        table.notes.append(f"Row {number}, above the header, was taken as a title.")
    comments = []
    for number, cells in rows:
        if _is_comment(cells, named):
            comments.append(number)
            continue
        # A decimal comma in a comma-separated row may only push digits into a spare last column.
        pushed = grid.delimiter == "," and len(cells) > typed and width - 1 > named[-1]
        if any(cell != "" for cell in cells[width:]) or (pushed and cells[width - 1].isdigit()):
            cure = "Name every column in the header."
            if grid.delimiter == ",":
                cure += " If commas are decimal marks here, separate the columns by semicolons."
            raise table.refuse(number, f"it has more cells than the header's {width}. {cure}")
        if grid.delimiter == " " and len(cells) < width:
            raise table.refuse(number, "a cell is missing. Separate the columns by commas or tabs.")
        cells = cells[:width] + [""] * (width - len(cells))
        inner = "".join(cells).split("\n")[1:] if grid.delimiter else []
        if inner and any(line.count(str(grid.delimiter)) >= named[-1] for line in inner):
            raise table.refuse(number, "a quotation mark runs on over later rows. Close it.")
        if cells[named[0]] == header[named[0]] and cells == header:
            continue  # of files that were joined
        if not table.rows and not table.warnings and _is_unit_row(cells, named):
            table.warnings.append(f"{grid.source}: row {number} was taken as units, not as data.")
            continue
        table.rows.append((number, cells))
    _refuse_summary(table)
    if comments:
        listed = ", ".join(map(str, comments[:10])) + (" and more" if len(comments) > 10 else "")
        table.warnings.append(f"{grid.source}: row(s) {listed} start with # and were left out.")
    return table


def read_table(path: Path, names: Collection[str] | None = None) -> DataTable:
    """Read the table whose header holds most of ``names``, or, without them, any header."""
    grids = read_grids(path, names or ())
    found = [_find_header(grid, names) for grid in grids]
    best = max(range(len(grids)), key=lambda index: found[index][:2], default=None)
    if best is None or found[best][0] == 0:
        if all(next(grid.rows(), None) is None for grid in grids):
            raise InputError(f"{path}: the file is empty. Give a header, then one row a reading.")
        wanted = f" such as {', '.join(list(names)[:8])}" if names else ""
        raise InputError(f"{path}: there is no header. Start with a row of column names{wanted}.")
    # Another sheet that lacks only a column or so may hold readings too.
    score = found[best][0]
    rivals = [g for g, f in zip(grids, found, strict=True) if f[0] >= max(score - 1, min(score, 2))]
    if grids[best].delimiter is None and len(rivals) > 1:
        raise InputError(
            f"{rivals[0].source} and {rivals[1].source} both look like the table. Put all rows "
            "on one sheet, and remove the other."
        )
    return _body(grids[best], found[best][2], names)


def table_of(columns: Any, source: str) -> DataTable:
    """Return a mapping of columns, or a data frame, as a table. A single value fills its column."""
    if not hasattr(columns, "keys"):
        raise InputError(
            f"{source}: a {type(columns).__name__} is neither a path nor a mapping of columns. "
            'Pass a path, or columns as in {"t": [1, 2], "value": [3.1, 4.2]}.'
        )
    arrays = {str(name): np.asarray(columns[name], dtype=object) for name in list(columns.keys())}
    lengths = {name: array.shape for name, array in arrays.items() if array.ndim}
    if len(set(lengths.values())) > 1 or any(len(shape) > 1 for shape in lengths.values()):
        shapes = ", ".join(f"{name} {shape}" for name, shape in lengths.items())
        raise InputError(f"{source}: the columns have the shapes {shapes}. Give flat, equal ones.")
    count = next(iter(lengths.values()), (1,))[0]
    if count > MAX_ROWS:
        raise InputError(f"{source}: there are more than {MAX_ROWS:,} rows. Thin them out.")
    filled = [np.broadcast_to(array, count).tolist() for array in arrays.values()]
    rows = [["" if cell is None else cell for cell in row] for row in zip(*filled, strict=True)]
    return DataTable(source, list(arrays), list(enumerate(rows, 1)), ",")
