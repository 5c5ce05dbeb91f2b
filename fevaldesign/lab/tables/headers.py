"""Where a table starts in its file: at a header of known names, or at rows of numbers."""

import itertools
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fevaldesign.errors import InputError
from fevaldesign.lab.tables.grids import CellTooLong, Grid, Row
from fevaldesign.lab.tables.names import Names, quoted
from fevaldesign.lab.tables.numerals import is_missing, numeral
from fevaldesign.lab.tables.stated_units import is_all_units
from fevaldesign.lab.tables.times import time_of

#: The most rows above a header, not counting empty ones.
MAX_PREAMBLE = 1000
#: The rows below a header that show what its columns hold.
SAMPLE = 20
#: Numbers start this soon below a header, after a row of units and a comment or so.
HEADER_ROWS = 4
#: The cells of a row that are searched for names: as many as a spreadsheet has.
_MOST_COLUMNS = 16_384
#: Cells enough to judge by, which bounds the search in a file with very long rows.
_MOST_CELLS = 500_000


def trimmed(cells: Sequence[Any]) -> list[Any]:
    """Return a row without the blank cells at its end."""
    width = len(cells)
    while width and cells[width - 1] == "":
        width -= 1
    return list(cells[:width])


def _count_numbers(cells: Sequence[Any]) -> int:
    return sum(numeral(cell) is not None for cell in cells[:_MOST_COLUMNS])


def is_value(cell: Any) -> bool:
    """Say whether a cell holds a number or a time."""
    return numeral(cell) is not None or time_of(cell) is not None


def numeric_columns(rows: Sequence[Row]) -> set[int]:
    """Return the columns in which most filled cells of some rows hold numbers or times."""
    votes: Counter[int] = Counter()
    for _, cells in rows:
        values = list(map(is_value, cells[:_MOST_COLUMNS]))
        for index, value in enumerate(values) if any(values) else ():
            votes[index] += value or -(not is_missing(cells[index]))
    return {index for index, count in votes.items() if count > 0}


def has_words(cells: Sequence[Any], columns: Collection[int]) -> bool:
    """Say whether a row of ``cells`` has text in any of ``columns``."""
    return any(not (is_missing(cells[i]) or is_value(cells[i])) for i in columns if i < len(cells))


@dataclass(frozen=True)
class TableHead:
    """The start of a table."""

    grid: Grid
    #: The header's cells, with any blank ones at its end.
    cells: list[str]
    #: The header's number in the file, or None if the file has none.
    number: int | None
    above: list[Row]
    #: The first rows of the table.
    below: list[Row]

    @property
    def header(self) -> list[str]:
        return self.cells if self.number is None else trimmed(self.cells)

    @property
    def start(self) -> int:
        """How many of the grid's rows come before those of the table."""
        return len(self.above) + (self.number is not None)


class HeaderSearch:
    """Searches the first ``rows`` of a grid for the start of its table."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    @cached_property
    def rows(self) -> list[Row]:
        rows, cells = [], 0
        with suppress(CellTooLong):  # it is refused later, if this delimiter is the right one
            for row in itertools.islice(self.grid.rows(), MAX_PREAMBLE + 1 + SAMPLE):
                rows.append(row)
                cells += len(row[1])
                if cells > _MOST_CELLS and len(rows) > MAX_PREAMBLE // 5:
                    break
        return rows

    def _below(self, index: int, count: int) -> list[Row]:
        return self.rows[index + 1 : index + 1 + count]

    def _header_cells(self, index: int) -> list[Any]:
        """Return a row as a header. Between spaces, a label such as "Data:" heads no column."""
        cells, below = self.rows[index][1], self._below(index, 1)
        label = self.grid.delimiter == " " and (cells[0] in ("#", "%") or cells[0].endswith(":"))
        return cells[1:] if label and below and len(cells) == len(below[0][1]) + 1 else cells

    def head(self, index: int) -> TableHead:
        """Return the table whose header is ``rows[index]``."""
        cells, number = list(map(str, self._header_cells(index))), self.rows[index][0]
        return TableHead(self.grid, cells, number, self.rows[:index], self._below(index, SAMPLE))

    def headless(self, index: int, header: Sequence[str]) -> TableHead:
        """Return the table whose first row of data is ``rows[index]``, under a given ``header``."""
        below = self._below(index - 1, SAMPLE)
        return TableHead(self.grid, list(header), None, self.rows[:index], below)

    def by_names(
        self, names: Names, minor: Collection[str] = (), key_name: str = ""
    ) -> tuple[tuple[int, ...], int]:
        """Return the score and the index of the row that is most like a header of some names.

        The score is: whether numbers stand under the names, which a preamble seldom has, counted
        twice if ``key_name`` is among several; how many names there are; how many with the
        ``minor`` ones; and the row's width.
        """
        best, place = (0, 0, 0, 0), 0
        for index in range(min(len(self.rows), MAX_PREAMBLE + 1)):
            cells = self._header_cells(index)
            meant = dict(enumerate(map(names.matches, cells[:_MOST_COLUMNS])))
            present = {name for some in meant.values() for name in some}
            if not present:
                continue
            major = [i for i, some in meant.items() if any(name not in minor for name in some)]
            numbers = any(
                numeral(row[column]) is not None
                for _, row in self._below(index, HEADER_ROWS)
                if self.grid.delimiter != " " or len(row) == len(cells)  # or else it is prose
                for column in major
                if column < len(row)
            )
            width = len(cells) if self.grid.delimiter != " " else 0
            count = len(present.difference(minor))
            score = (
                numbers * (1 + (key_name in present and count > 1)),
                count,
                len(present),
                width,
            )
            if score[:3] > best[:3]:
                best, place = score, index
        return best, place

    def by_words(self) -> tuple[tuple[int, ...], int]:
        """Return the score and the index of the row that has most words with numbers under them."""
        best, place = (0, 0), 0
        for index in range(min(len(self.rows) - 1, MAX_PREAMBLE + 1)):
            cells = self._header_cells(index)
            pairs = zip(cells[:_MOST_COLUMNS], self.rows[index + 1][1], strict=False)
            count = sum(
                cell != "" and numeral(cell) is None and numeral(under) is not None
                for cell, under in pairs
            )
            if count > best[0]:
                best, place = (count, len(cells) if self.grid.delimiter != " " else 0), index
        return best, place

    def by_shape(self) -> tuple[int, TableHead | None]:
        """Return the table of the last long run of rows with numbers, and how many it holds.

        It has a header if words stand above the run. This needs no names, and serves to tell the
        user what the file holds.
        """
        widths = [len(trimmed(cells)) for _, cells in self.rows]
        counts = [_count_numbers(cells) for _, cells in self.rows]
        groups = itertools.groupby(range(len(counts)), lambda index: counts[index] > 0)
        runs = [list(run) for has_numbers, run in groups if has_numbers]
        runs = [run for run in runs if run[0] <= MAX_PREAMBLE + 1]
        if not runs:
            return 0, None
        # A run that goes on to the end is likelier to be the table than one in a preamble.
        run = max(reversed(runs), key=lambda run: len(run) + (run[-1] == len(counts) - 1) * SAMPLE)
        first, score = run[0], sum(counts[index] for index in run[:SAMPLE])
        width = max(widths[index] for index in run[:SAMPLE])
        if first == 0 and len(run) > 1 and 2 * counts[0] < counts[1]:
            first = 1  # a header with a number among its names
        if first > 0 and len(self._header_cells(first - 1)) >= width:
            header = first - 1
            while header and is_all_units(self.rows[header][1]):
                if len(self._header_cells(header - 1)) < width:
                    break
                header -= 1
            return score, self.head(header)
        return score, self.headless(first, [""] * width)

    def by_width(self, width: int, numeric: Collection[int]) -> tuple[int, int]:
        """Return how many rows fit a stated header of ``width``, and the index of the first.

        The table starts at the first row that has numbers where most rows do, in unused columns
        too. So a line of a preamble, such as ``Drift 0.2 -0.7``, is not taken for data.
        ``numeric`` are the used columns that hold numbers.
        """

        def fits(cells: Sequence[Any]) -> bool:
            if not len(trimmed(cells)) <= width <= len(cells):
                return False
            filled = [cells[column] for column in numeric if not is_missing(cells[column])]
            return bool(filled) and all(map(is_value, filled))

        def is_damaged(cells: Sequence[Any]) -> bool:
            if fits(cells) or has_words(cells, every.difference(numeric)):
                return False
            count = _count_numbers(cells)
            return count == len(trimmed(cells)) or (count > 0 and len(trimmed(cells)) == width)

        fitting = [index for index, (_, cells) in enumerate(self.rows) if fits(cells)]
        every = numeric_columns([self.rows[index] for index in fitting[len(fitting) // 2 :]])
        fitting = list(itertools.dropwhile(lambda i: has_words(self.rows[i][1], every), fitting))
        if not fitting or fitting[0] > MAX_PREAMBLE:
            return 0, 0
        first = fitting[0]
        # A damaged first row is no title. It joins the table, where it is refused.
        while first and self.rows[first - 1][0] == self.rows[first][0] - 1:
            if not is_damaged(self.rows[first - 1][1]):
                break
            first -= 1
        return len(fitting), first

    def refuse_preamble_among_data(self, head: TableHead) -> None:
        """Refuse a line of words among a table's first rows, where no header marks its start."""
        rows, width = self.rows[head.start :], len(head.header)
        numeric = numeric_columns(rows)
        last = max((number for number, cells in rows if any(map(is_value, cells))), default=0)
        for number, cells in rows:
            is_line = len(trimmed(cells)) < width and not str(cells[0]).startswith("#")
            if number < last and is_line and has_words(cells, numeric):
                raise InputError(
                    f"{self.grid.source}: row {number}: {quoted(trimmed(cells), 3)} stands among "
                    f"the numbers that start in row {rows[0][0]}. If those above it are a "
                    "preamble, delete them. Otherwise delete this row."
                )
