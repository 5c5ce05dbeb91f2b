"""The rows below a header: which of them are data, and which are damaged."""

import itertools
import re
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fevaldesign.errors import InputError
from fevaldesign.lab.tables.cells import BLOCK, Column
from fevaldesign.lab.tables.grids import MAX_ROWS, Row, read_grids
from fevaldesign.lab.tables.headers import (
    HEADER_ROWS,
    HeaderSearch,
    TableHead,
    has_words,
    is_value,
    numeric_columns,
    trimmed,
)
from fevaldesign.lab.tables.names import Names, loose, split_unit
from fevaldesign.lab.tables.stated_units import (
    is_all_units,
    is_labelled,
    known_units,
    read_preamble,
    take_units,
)
from fevaldesign.lab.tables.table import DataTable, too_many_rows

_NOT_A_UNIT = re.compile(r"[-+.]?\d(?!/|0\^)|#|(nan|n/?a|inf|none|null|\?+)$", re.IGNORECASE)
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|mean|average|avg|median|std?\.? ?dev|summe|mittelwert|moyenne)\W*",
    re.IGNORECASE,
)
_SPREADSHEET_ERROR = re.compile(r"#+$|#[A-Z/0]+[!?]?$")


def listed(numbers: Sequence[int] | np.ndarray) -> str:
    """Spell the first few numbers of some rows."""
    return ", ".join(map(str, numbers[:10])) + (" and more" if len(numbers) > 10 else "")


def _is_text(cells: Sequence[Any]) -> bool:
    """Say whether some cells hold words, and nothing that stands for a number."""
    filled = [str(cell) for cell in cells if cell != ""]
    return bool(filled) and not any(is_value(cell) or _NOT_A_UNIT.match(cell) for cell in filled)


def _is_comment(cells: Sequence[str], named: Sequence[int]) -> bool:
    """Judge a row that starts with #."""
    if _SPREADSHEET_ERROR.match(cells[0]):
        return False
    # A label such as "#3" in a column of its own starts a row like any other.
    return named[0] == 0 or all(cell == "" for cell in cells[named[0] :])


class _Body:
    """Reads the rows of one table."""

    def __init__(self, head: TableHead, named: Sequence[int], kept: Collection[int]) -> None:
        grid, columns = head.grid, {index: Column() for index in kept}
        self.head, self.named = head, named
        self.table = DataTable(
            grid.source, head.header, columns, np.empty(0, int), grid.delimiter, grid.guessed
        )
        self.numeric = numeric_columns(head.below)
        self.comments: list[int] = []
        self.first: list[Any] = []
        self.last: deque[list[Any]] = deque(maxlen=8)  # the rows that may be totals

    def _refuse(self, number: int, message: str) -> InputError:
        return InputError(f"{self.table.source}: row {number}: {message}")

    def _like_data(self, cells: Sequence[Any]) -> bool:
        """Say whether a row has a number or a time wherever the first rows of data have one."""
        needed = self.numeric.intersection(self.named)
        has_numbers = all(index < len(cells) and is_value(cells[index]) for index in needed)
        can_tell = len(self.named) > 1 and bool(needed)
        return can_tell and has_numbers and not has_words(cells, self.numeric)

    def _preamble(self) -> None:
        """Leave out the rows above the table, with a warning of any that may be data."""
        above, table = self.head.above, self.table
        if not above:
            return
        read_preamble(table, above, self.named)
        span = f"{above[0][0]} to {above[-1][0]}" if len(above) > 1 else f"{above[0][0]}"
        if self.head.number is None:
            table.warnings.append(
                f"{table.source}: row(s) {span} stand above the first row of numbers and were left "
                "out."
            )
            return
        table.notes.append(f"Row(s) {span}, above the header, were taken as a title.")
        like_data = [number for number, cells in above if self._like_data(cells)]
        if not like_data:
            return
        titles = [cells for number, cells in above if number not in like_data]
        has_own_header = bool(titles) and len(trimmed(titles[-1])) == len(trimmed(above[-1][1]))
        if like_data[-1] == self.head.number - 1 and not has_own_header:
            raise self._refuse(
                like_data[-1],
                "these numbers stand above the header. Move them below it, or, if they are no "
                "readings, set them off by an empty row.",
            )
        table.warnings.append(
            f"{table.source}: row(s) {listed(like_data)} look like data, but stand above the "
            "header and were left out."
        )

    def _fitted(self, number: int, cells: list[Any]) -> list[Any]:
        """Return a row at the header's width, or refuse one whose cells may have slipped."""
        width, delimiter = len(self.table.header), self.table.delimiter
        # A decimal comma in a comma-separated row may only push digits into a spare last column.
        pushed = delimiter == "," and len(cells) > len(self.head.cells)
        pushed = pushed and width - 1 > self.named[-1] and cells[width - 1].isdigit()
        if pushed or any(cell != "" for cell in cells[width:]):
            cure = "Name every column in the header."
            if delimiter == ",":
                cure += " If commas are decimal marks here, separate the columns by semicolons."
            raise self._refuse(number, f"it has more cells than the header's {width}. {cure}")
        if delimiter == " " and len(cells) < width:
            raise self._refuse(number, "a cell is missing. Separate the columns by commas or tabs.")
        return cells[:width] + [""] * (width - len(cells))

    def _refuse_run_on(self, number: int, text: str, delimiter: str) -> None:
        """Refuse a row whose line breaks hide what looks like further rows."""
        if any(line.count(delimiter) >= self.named[-1] for line in text.split("\n")[1:]):
            raise self._refuse(number, "a quotation mark runs on over later rows. Close it.")

    def _rows(self) -> Iterator[Row]:
        """Yield the rows of data. This runs a million times, so rare cases cost one test each."""
        table, named = self.table, self.named
        header, delimiter, width = table.header, table.delimiter, len(table.header)
        of_header = self._rest_of_header()
        for number, cells in itertools.islice(self.head.grid.rows(), self.head.start, None):
            if isinstance(cells[0], str) and cells[0][:1] == "#" and _is_comment(cells, named):
                self.comments.append(number)
                continue
            if len(cells) != width:
                cells = self._fitted(number, cells)
            if delimiter and "\n" in (text := "".join(cells)):
                self._refuse_run_on(number, text, delimiter)
            if cells == header or number in of_header:
                continue  # the first is of files that were joined
            yield number, cells

    def _rest_of_header(self) -> set[int]:
        """Read the rows of words between the names and the data, and return their numbers.

        The one with most units gives the columns theirs. A logger adds others, such as "Avg".
        """
        table, named, rows = self.table, self.named, list[Row]()
        for number, cells in self.head.below[:HEADER_ROWS] if self.head.number is not None else ():
            cells = [*cells, *[""] * (len(table.header) - len(cells))]
            is_comment = str(cells[0])[:1] == "#" and _is_comment(cells, named)
            if is_comment and not rows:
                read_preamble(table, [(number, cells)], ())
            if is_comment or trimmed(cells) == table.header:
                continue
            if not _is_text(cells if rows else [cells[index] for index in named]):
                break
            rows.append((number, cells))
        if not rows:
            return set()
        number, cells = max(rows, key=lambda row: (is_labelled(row[1]), known_units(row[1])))
        filled = [cells[i] for i in {*named, *self.numeric} if i < len(cells) and cells[i] != ""]
        is_one_unit = is_all_units(filled) and not any(map(is_value, cells))
        words = sum(not is_value(cell) for cell in filled)
        if words < 2 and not (is_one_unit or is_labelled(cells)):
            return set()  # a damaged row of data, which is refused
        take_units(table, (number, cells), named)
        table.warnings.append(f"{table.source}: row {number} was taken as units, not as data.")
        if others := [other for other, _ in rows if other != number]:
            table.warnings.append(
                f"{table.source}: row(s) {listed(others)} were taken as part of the header, not as "
                "data."
            )
        return {number, *others}

    def _summaries(self) -> dict[int, str]:
        """Return the last rows that are labelled as a total, unless the first is too."""
        labels: dict[int, str] = {}
        for index, cells in enumerate(self.last, len(self.table) - len(self.last)):
            for name, cell, first in zip(self.table.header, cells, self.first, strict=True):
                summary = _SUMMARY.fullmatch(str(cell)) and not _SUMMARY.fullmatch(str(first))
                if summary and loose(split_unit(name)[0]) != "observable":  # it may be "mean"
                    labels.setdefault(index, cell)
        return labels

    def _read_block(self, rows: Iterator[Row]) -> np.ndarray:
        """Add the next rows to the columns, and return their numbers.

        Only their cells are held on to, since many lists would keep the garbage collector busy.
        """
        numbers: list[int] = []
        kept: list[tuple[int, list[Any]]] = [(index, []) for index in self.table.columns]
        for number, cells in itertools.islice(rows, BLOCK):
            numbers.append(number)
            self.last.append(cells)
            self.first = self.first or cells
            for index, column in kept:
                column.append(cells[index])
        for index, column in kept if numbers else ():
            self.table.columns[index].extend(column)
        return np.array(numbers, int)

    def read(self) -> DataTable:
        self._preamble()
        table, rows = self.table, self._rows()
        numbers = [table.rows]
        while len(block := self._read_block(rows)):
            numbers.append(block)
            if sum(map(len, numbers)) > MAX_ROWS:
                raise too_many_rows(table.source)
        table.rows = np.concatenate(numbers)
        table.summaries = self._summaries()
        if self.comments:
            table.warnings.append(
                f"{table.source}: row(s) {listed(self.comments)} start with # and were left out."
            )
        return table


def read_body(head: TableHead, named: Collection[int], also: Collection[int]) -> DataTable:
    """Read some columns of the table that starts at ``head``.

    Args:
        named: The columns that hold what is wanted. They tell data from comments and units.
        also: Further columns to keep, which may hold anything.
    """
    return _Body(head, sorted(named or also), {*named, *also}).read()


def candidate_sheets(scores: Sequence[tuple[int, ...]]) -> list[int]:
    """Return the sheets whose header ``scores`` count at most one name less than the best."""
    count = max(scores)[1]
    least = max(count - 1, min(count, 2))
    return [index for index, score in enumerate(scores) if score[1] >= least]


def read_table(path: Path, names: Collection[str] | None = None) -> DataTable:
    """Read the whole table in ``path`` whose header holds most ``names``, if given."""
    grids, known = read_grids(path, names or ()), Names(names or ())
    searches = [HeaderSearch(grid) for grid in grids]
    scored = [search.by_names(known) if names else search.by_words() for search in searches]
    scores = [score if names else (1, *score) for score, _ in scored]
    best = scores.index(max(scores))
    if scores[best][1] == 0:
        wanted = f" such as {', '.join(list(names)[:8])}" if names else ""
        raise InputError(f"{path}: there is no header. Start with a row of column names{wanted}.")
    if grids[best].sheet is not None and len(alike := candidate_sheets(scores)) > 1:
        raise InputError(
            f"{grids[alike[0]].source} and {grids[alike[1]].source} both look like the table. Put "
            "all rows on one sheet, and remove the other."
        )
    head = searches[best].head(scored[best][1])
    every = range(len(head.header))
    named = [i for i in every if head.header[i] and (not names or known.matches(head.header[i]))]
    table = read_body(head, named, every)
    table.refuse_summaries()
    return table
