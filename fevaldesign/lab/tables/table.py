"""A table that has been read: its header, its columns, and their numbers."""

import datetime
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import InputError
from fevaldesign.lab.tables.cells import BLOCK, Column
from fevaldesign.lab.tables.grids import MAX_ROWS
from fevaldesign.lab.tables.names import Names, tidy
from fevaldesign.lab.tables.numerals import Marks, is_decimal, numeral
from fevaldesign.lab.tables.times import elapsed, time_of
from fevaldesign.lab.tables.workbooks import NOT_COMPUTED
from fevaldesign.study.units import Conversion


class NamedTwice(InputError):
    """The columns at ``places`` all spell ``name``. The defaults let it be unpickled."""

    def __init__(self, message: str, name: str = "", places: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.name, self.places = name, places


def locate(source: str, header: Sequence[str], names: Collection[str]) -> dict[str, int]:
    """Return the column of each of ``names`` in ``header``. Exact spelling wins over case."""
    known = Names(names)
    places: dict[str, list[int]] = {}
    for index, cell in enumerate(header):
        names_meant = known.matches(cell)
        if len(names_meant) > 1:
            raise InputError(
                f"{source}: the column {cell!r:.80} could be {' or '.join(names_meant)}. Spell it "
                "exactly."
            )
        if names_meant:
            places.setdefault(names_meant[0], []).append(index)
    for name, indices in places.items():
        if len(indices) > 1 and len(name) <= 3:  # symbols such as t and T often both occur
            exact = [i for i in indices if tidy(header[i]).startswith(tidy(name))]
            places[name] = indices = exact or indices
        if len(indices) > 1:
            raise NamedTwice(
                f"{source}: columns {indices[0] + 1} and {indices[1] + 1} of the header are both "
                f"named '{name}'. Rename or remove one.",
                name,
                indices,
            )
    return {name: indices[0] for name, indices in places.items()}


class ColumnNumbers(NamedTuple):
    """A column's numbers, as its cells show them."""

    values: Array
    #: The unit that the cells themselves show, or "".
    unit: str = ""
    #: The numbers that a workbook holds are those shown over this.
    factor: float = 1.0
    is_time: bool = False
    #: The timestamp from which the time is counted.
    origin: datetime.datetime | None = None


@dataclass
class DataTable:
    """A header, and those of the columns below it that were asked for."""

    source: str
    header: list[str]
    #: By their place in the header.
    columns: dict[int, Column]
    #: Each row's number in the file.
    rows: np.ndarray
    delimiter: str | None = None
    #: Whether the file's code page had to be guessed, so that free text may be garbled.
    guessed: bool = False
    #: By column, the units in a row of their own.
    units: dict[int, str] = field(default_factory=dict)
    #: What may be units that the file states for no one column, each with its row.
    loose_units: dict[str, int] = field(default_factory=dict)
    #: Of rows that were left out and may be data.
    warnings: list[str] = field(default_factory=list)
    #: Of the title above the header.
    notes: list[str] = field(default_factory=list)
    #: The last rows that are labelled as a total or a mean, each with its label.
    summaries: dict[int, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def refuse(self, index: int, message: str) -> InputError:
        """Return the error with ``message`` for the table's row ``index``, counted from 0."""
        return InputError(f"{self.source}: row {self.rows[index]}: {message}")

    def refuse_summaries(self, kept: np.ndarray | None = None, asked: Collection[Any] = ()) -> None:
        """Refuse a row of totals or means below the data, whose numbers would pass for readings.

        Args:
            kept: The rows that count, by default all.
            asked: The labels by which rows were chosen, which the user has then seen.
        """
        for index, label in self.summaries.items():
            if (kept is None or kept[index]) and label not in asked:
                cure = "Delete it, or relabel it if it is data."
                raise self.refuse(index, f"{label!r} marks it as a summary. {cure}")

    def numbers(
        self,
        name: str,
        column: int,
        beside: Collection[int],
        needed: np.ndarray | None = None,
        bounds: bool = False,
    ) -> Array:
        """Return the numbers of ``column``, of shape (rows,). Messages call it ``name``.

        Args:
            beside: The table's columns of numbers, which may show what its decimal mark is.
            needed: A mask of the rows that must hold a number, or all. Others may give anything.
            bounds: Whether a cell such as <0.3 gives its limit, and is not refused.
        """
        cells = self.columns[column]
        values, marks, doubtful, has_bounds = cells.numerals
        everywhere = Marks.joined([self.columns[other].numerals.marks for other in beside])
        decimal = {mark: is_decimal(mark, marks, everywhere, self.delimiter) for mark in doubtful}
        if not all(decimal.values()):
            values = values.copy()
            for index, number in enumerate(map(numeral, cells)):
                if number and number.otherwise is not None and not decimal[number.decimal]:
                    values[index] = np.nan if decimal[number.decimal] is None else number.otherwise
        if has_bounds and not bounds:
            values = np.where(cells.censored, np.nan, values)
        wrong = np.isnan(values) if needed is None else np.isnan(values) & needed
        if wrong.any():
            raise self._no_number(name, cells, wrong)
        return values

    def quantities(
        self, name: str, column: int, beside: Collection[int], needed: np.ndarray, bounds: bool
    ) -> ColumnNumbers:
        """Read a column as `numbers` does, or as times, with the unit that its cells show."""
        cells = self.columns[column]
        if time_of(cells[int(needed.argmax())]) is not None:
            seconds, origin = elapsed(list(cells))
            if not (wrong := needed & np.isnan(seconds)).any():
                return ColumnNumbers(seconds, "s", is_time=True, origin=origin)
            if numeral(cell := cells[int(wrong.argmax())]) is None:
                raise self.refuse(
                    int(wrong.argmax()),
                    f"'{name}' is {str(cell)[:60]!r}, which is no time like those above it. Write "
                    "them all alike, or delete the row.",
                )
        values = self.numbers(name, column, beside, needed, bounds)
        (unit, factor), *others = sorted(cells.formats(needed))
        if others:
            raise InputError(
                f"{self.source}: only some cells of '{name}' are formatted to show "
                f"{others[-1][0]!r}, so their unit is in doubt. Give them all one format."
            )
        return ColumnNumbers(values if factor == 1 else Conversion(factor)(values), unit, factor)

    def _no_number(self, name: str, cells: Column, wrong: np.ndarray) -> InputError:
        index = int(wrong.argmax())
        cell = cells[index]
        if isinstance(cell, str) and not cell:
            count = (wrong & cells.missing).sum()
            more = f", as it is in {count - 1} more row(s)" if count > 1 else ""
            hint = "" if self.delimiter else " Unmerge cells, and save formulas from a spreadsheet."
            cure = "Fill it in, or delete the row if there is no such reading."
            return self.refuse(index, f"'{name}' is empty{more}. {cure}{hint}")
        if isinstance(cell, str) and cell == NOT_COMPUTED:
            return self.refuse(
                index,
                f"'{name}' is a formula that was never computed. Open the workbook in a "
                "spreadsheet, recalculate all of it, and save it.",
            )
        if (number := numeral(cell)) is not None and number.otherwise is not None:
            return self.refuse(
                index,
                f"'{name}' is '{cell}', which is ambiguous: it could be {number.value:g} or "
                f"{number.otherwise:g}. Use one decimal mark throughout, and write '{cell}0' for "
                f"the first or '{number.otherwise:.0f}' for the second.",
            )
        if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
            cure = "Format the column as numbers, and type it again."
            return self.refuse(index, f"'{name}' is a date or a time, {cell}. {cure}")
        return self.refuse(
            index,
            f"'{name}' is {str(cell)[:60]!r}, which is not a finite number. Write the number "
            "alone, or delete the row if it holds no reading." + _hint(str(cell)),
        )


def _hint(text: str) -> str:
    if re.search(r"\d:\d\d|\d/\d+/\d", text):
        return " Write a timestamp as 2024-05-02 08:10:00, and a duration as 0:10:00."
    if re.match(r"(?i)[<>]\s*[a-z]|(n\.?d\.?|bdl|lod|loq)$", text):
        return " Write a reading below a detection limit with that limit, as in <0.3."
    return ""


def too_many_rows(source: str) -> InputError:
    """Return the error for the file ``source``, which has more than `MAX_ROWS` rows."""
    return InputError(f"{source}: it has more than the limit of {MAX_ROWS:,} rows. Thin them out.")


def _as_array(column: Any) -> np.ndarray:
    if isinstance(column, np.ma.MaskedArray):
        return np.array(column.tolist(), dtype=object)  # None where it is masked
    kind = getattr(getattr(column, "dtype", None), "kind", "O")
    if kind in "mM":  # NumPy would make integers of some times
        times = np.asarray(column)
        return np.fromiter(times.flat, object, times.size).reshape(times.shape)
    return np.asarray(column) if kind in "fiu" else np.asarray(column, dtype=object)


def table_of(columns: Any, source: str) -> DataTable:
    """Return a mapping of columns, or a data frame, as a table. A single value fills its column."""
    if not hasattr(columns, "keys"):
        raise InputError(
            f"{source}: a {type(columns).__name__} is neither a path nor a mapping of columns. "
            'Pass a path, or columns as in {"t": [1, 2], "value": [3.1, 4.2]}.'
        )
    arrays: dict[str, np.ndarray] = {}
    units = {}
    for name in list(columns.keys()):
        column = columns[name]
        if hasattr(column, "magnitude") and hasattr(column, "units"):  # a quantity of Pint's
            units[len(arrays)], column = f"{column.units:D}", column.magnitude
        arrays[str(name)] = _as_array(column)
    lengths = {name: array.shape for name, array in arrays.items() if array.ndim}
    if len(set(lengths.values())) > 1 or any(len(shape) > 1 for shape in lengths.values()):
        shapes = ", ".join(f"{name} {shape}" for name, shape in lengths.items())
        raise InputError(f"{source}: the columns have the shapes {shapes}. Give flat, equal ones.")
    count = next(iter(lengths.values()), (1,))[0]
    if count > MAX_ROWS:
        raise too_many_rows(source)
    cells = {index: Column() for index in range(len(arrays))}
    for column, array in zip(cells.values(), arrays.values(), strict=True):
        for start in range(0, count, BLOCK):
            column.extend(np.broadcast_to(array, count)[start : start + BLOCK])
    return DataTable(source, list(arrays), cells, np.arange(1, count + 1), ",", units=units)
