"""From the units of a table's columns to those of the model."""

import datetime
import re

import numpy as np

from fevaldesign.errors import InputError
from fevaldesign.lab.reader.advice import data_lines, toml
from fevaldesign.lab.reader.starts import MatchedTable
from fevaldesign.lab.tables.names import loose, quoted, unit_in
from fevaldesign.lab.tables.table import ColumnNumbers
from fevaldesign.lab.tables.times import is_clock_reading, time_of
from fevaldesign.study import Study
from fevaldesign.study.data_format import NOISE
from fevaldesign.study.units import (
    NO_UNIT,
    Conversion,
    changes_numbers,
    conversion,
    converts,
    differ,
    in_other_case,
    is_unit_in_file,
)

#: A unit that is not in brackets, as in "Time / ms", "time in ms" or "t_ms".
_ENDINGS = re.compile(r"(?=[\s_/,]([^\s_/,].{0,20})$)")
#: Stands in a cure for a unit that only the user knows. It is refused if it is pasted as it is.
_BLANK = "..."
#: Cells that show no unit.
_PLAIN = ColumnNumbers(np.empty(0))


def _named_with(found: MatchedTable, column: int, unit: str) -> str:
    """Return the text by which data.columns gives a column a unit."""
    cell, header = found.table.header[column], found.table.header
    is_unique = cell and [loose(each) for each in header].count(loose(cell)) == 1
    return f"{cell if is_unique else f'@{column + 1}'} [{unit}]"


def _lines_with(found: MatchedTable, column: int, unit: str) -> str:
    """Return the table [data] that gives a column a unit, to stand below a message."""
    layout = found.layout
    names = {place: name for name, place in [*layout.places.items(), *layout.readings]}
    old = layout.texts.get(column) or names.get(column, NOISE)
    data = found.request.data.model_copy(update={"where": {}})
    return data_lines(
        found.request, columns=data.renamed(old, _named_with(found, column, unit)).columns
    )


def _ask_for_unit(found: MatchedTable, column: int) -> str:
    return (
        "Give the unit that its numbers are in behind its name in data.columns, as in "
        f"{toml(_named_with(found, column, _BLANK))}."
    )


def unit_of_column(found: MatchedTable, column: int, name: str, cells: ColumnNumbers) -> str:
    """Return the unit that the study gives a column, or else the file anywhere, or ""."""
    if cells.is_time:
        return cells.unit
    if column in found.layout.units:
        return found.layout.units[column]
    cell = found.table.header[column]
    stated = [u for u in (cells.unit, found.table.units.get(column), unit_in(cell, name)) if u]
    if len(stated) > 1:  # a dash, or a word that is no unit, gives way
        stated = [u for u in stated if u not in NO_UNIT and is_unit_in_file(u)] or stated[:1]
    if others := [unit for unit in stated[1:] if differ(stated[0], unit)]:
        raise InputError(
            f"{found.table.source}: the column {quoted([cell])} has a second unit, "
            f"{quoted(stated[:1])}, beside {quoted(others[:1])}. {_ask_for_unit(found, column)}"
        )
    return stated[0] if stated else ""


class Converter:
    """Finds the conversion for each column of a file, and keeps what is to be said of them."""

    def __init__(self, study: Study, source: str) -> None:
        self.study, self.source = study, source
        self.notes: list[str] = []
        self._warnings: list[str] = []
        #: By name, the units in the file that the study has none to check against.
        self._unchecked: dict[str, list[str]] = {}
        #: By table and name, the column of each unit that it has come in, with "" for none.
        self._seen: dict[tuple[str, str], dict[str, int]] = {}
        #: By name, the timestamp from which the first table counts it.
        self._origins: dict[str, datetime.datetime] = {}

    @property
    def warnings(self) -> list[str]:
        if not self._unchecked:
            return self._warnings
        given = quoted(
            f"{name} [{unit}]" for name, some in self._unchecked.items() for unit in some
        )
        return [
            *self._warnings,
            f"The units in {self.source} cannot be checked, so its numbers are taken as they are: "
            f"{given}. State the model's units under [units], and they will be converted.",
        ]

    def to_model(
        self, found: MatchedTable, column: int, name: str, unit: str, cells: ColumnNumbers
    ) -> Conversion:
        """Return the conversion of a column of settings or readings, which is in ``unit``."""
        target = self.study.units.get(name)
        if cells.is_time:
            self._check_times(found, column, name, cells)
        own = cells.unit or found.table.units.get(column, "")
        if column in found.layout.units and changes_numbers(own, unit):
            self._warnings.append(
                f"{found.table.source} gives {quoted([found.table.header[column]])} the unit "
                f"{quoted([own])}, but data.columns overrules that with {quoted([unit])}. Unless "
                "the file is wrong, remove the unit from data.columns."
            )
        if target is None:
            is_fraction = cells.factor != 1 and not unit_of_column(found, column, name, _PLAIN)
            if unit:
                self._leave_unchecked(found, name, "1" if is_fraction else unit)
            return Conversion(1 / cells.factor if is_fraction else 1.0)
        self._refuse_partly_stated(found, column, name, unit, target)
        if not unit:
            self._doubt_unstated(found, column, name)
            return Conversion()
        return self._convert(found, column, name, unit, target, cells)

    def of_noise(
        self, found: MatchedTable, column: int, name: str, cells: ColumnNumbers, readings: str
    ) -> float:
        """Return the factor for a column of noise, of readings in the unit given."""
        cell, target = quoted([found.table.header[column]]), self.study.units.get(name) or readings
        if not (unit := unit_of_column(found, column, NOISE, cells)):
            if not readings:
                self._doubt_unstated(found, column, name)
            scale = (conversion(readings, target) or Conversion()).scale if readings else 1.0
            if not Conversion(scale).changes_nothing:
                self._warnings.append(
                    f"The column {cell} of {self.source} has no unit, so it is taken in that of "
                    f"the readings, {quoted([readings])}."
                )
            return scale
        if "%" in unit and "%" not in (readings or target):
            raise InputError(
                f"{found.table.source}: the column {cell} is a percentage, but a row's own noise "
                "is in the unit of its reading. Give it so, or set the column aside with "
                'noise_sd = "" in data.columns, and state a noise such as "5%" in the study.'
            )
        if not target:
            self._leave_unchecked(found, f"{NOISE} of {name}", unit)
            return 1.0
        return self._convert(found, column, name, unit, target, cells, difference=True).scale

    def _convert(
        self,
        found: MatchedTable,
        column: int,
        name: str,
        unit: str,
        target: str,
        cells: ColumnNumbers,
        difference: bool = False,
    ) -> Conversion:
        cell = found.table.header[column]
        lead = f"the column {quoted([cell])}"
        is_of_column = unit == unit_of_column(found, column, NOISE if difference else name, cells)
        cure = _ask_for_unit(found, column) if is_of_column else "Correct it in the rows."
        try:
            way = conversion(unit, target)
        except ValueError as reason:
            raise InputError(
                f"{found.table.source}: {lead} is in {quoted([unit])}, which cannot be converted "
                f"to {quoted([target])}, the unit of '{name}': {reason}. Correct units.{name} in "
                f"the study, if that is wrong. {cure}"
            ) from None
        if way is None:
            if unit == _BLANK:
                raise InputError(
                    f"{found.table.source}: write a unit for the dots in data.columns."
                )
            garbled = "\ufffd" in unit or (found.table.guessed and not unit.isascii())
            if doubts := ["garbled"] if garbled else in_other_case(unit, target):
                if is_of_column and len(doubts) == 1 and not garbled:
                    cure = f"If it is, say so:{_lines_with(found, column, doubts[0])}"
                raise InputError(
                    f"{found.table.source}: the unit {quoted([unit])} of {lead} is not known, and "
                    f"may be {' or '.join(doubts)}. {cure}"
                )
            self._warnings.append(
                f"The unit {quoted([unit])} of {lead} of {self.source} is not known and cannot be "
                f"checked, so its numbers are taken to be in {quoted([target])}. {cure}"
            )
            return Conversion()
        way = Conversion(way.scale) if difference else way
        if not way.changes_nothing:
            offset = f", plus {way.offset:.10g}" if way.offset else ""
            self.notes.append(
                f"Converted {quoted([cell])} from {unit} to {target}: times {way.scale:.10g}"
                f"{offset}."
            )
        return way

    def _leave_unchecked(self, found: MatchedTable, name: str, unit: str) -> None:
        """Take a unit as the model's, unless the file has given the same name another."""
        earlier = self._unchecked.setdefault(name, [])
        if unit in earlier:
            return
        for other in earlier:
            if differ(unit, other):
                raise InputError(
                    f"{found.table.source}: '{name}' is given both in {quoted([other])} and in "
                    f"{quoted([unit])}. State the model's unit under [units], and both will be "
                    "converted."
                )
        earlier.append(unit)

    def _refuse_partly_stated(
        self, found: MatchedTable, column: int, name: str, unit: str, target: str
    ) -> None:
        """Refuse a table that would be converted in only some of one name's rows or columns."""
        seen = self._seen.setdefault((found.table.source, name), {})
        seen.setdefault(unit, column)
        stated = [each for each in seen if each and changes_numbers(each, target)]
        if "" not in seen or not stated:
            return
        cure = "Give the unit in every row."
        if seen[""] != seen[stated[0]]:
            cure = f"If all are in that unit, say so:{_lines_with(found, seen[''], stated[0])}"
        raise InputError(
            f"{found.table.source}: some readings of '{name}' are in {quoted(stated[:1])}, but "
            f"others, in the column {quoted([found.table.header[seen['']]])}, have no unit. {cure}"
        )

    def _doubt_unstated(self, found: MatchedTable, column: int, name: str) -> None:
        """Look for what may be the unit of a column that has none, and is not the model's."""
        cell, target = found.table.header[column], self.study.units.get(name)
        if target is None:
            return
        loose_units = found.table.loose_units
        if units := [unit for unit in loose_units if changes_numbers(unit, target)]:
            cure = _ask_for_unit(found, column)
            if not any(differ(units[0], other) for other in units):
                cure = (
                    f"If it is in {quoted([target])}, as the model is, write that in the brackets "
                    f"below. If it is in {quoted(units[:1])}:{_lines_with(found, column, units[0])}"
                )
            raise InputError(
                f"{found.table.source}: the column {quoted([cell])} has no unit of its own, but "
                f"row {loose_units[units[0]]} states {quoted(units[:1])}. {cure}"
            )
        for ending in _ENDINGS.findall(cell) if loose(cell) != loose(name) else ():
            ending = ending.removeprefix("in ")
            for unit in dict.fromkeys([ending, ending.replace("_", "/")]):
                if changes_numbers(unit, target):
                    self._warnings.append(
                        f"The column {quoted([cell])} of {self.source} is taken to be in "
                        f"{quoted([target])}, since only a unit in brackets is converted. If "
                        f"it is in {quoted([unit])}, name it "
                        f"{toml(_named_with(found, column, unit))} in data.columns."
                    )
                if converts(unit, target):
                    return

    def _check_times(
        self, found: MatchedTable, column: int, name: str, cells: ColumnNumbers
    ) -> None:
        """Say from when a column of times counts, and warn where that may not be meant."""
        source, cell = found.table.source, quoted([found.table.header[column]])
        row, first = next(
            pair
            for pair in zip(found.table.rows, found.table.columns[column], strict=True)
            if time_of(pair[1]) is not None
        )
        if not converts("s", self.study.units.get(name, "1")):
            raise InputError(
                f"{source}: row {row}: '{name}' is {str(first)!r:.60}, a date or a time. "
                "To read it as elapsed time, state the model's unit under [units], as in "
                f'{name} = "s". If it should be a number, format it so, and type it again.'
            )
        cure = "If the model counts from another moment, add a column of elapsed time."
        if cells.origin is not None:
            self.notes.append(f"Read {cell} of {source} as the time since {cells.origin}.")
            starts_late = np.nanmin(cells.values) > 0
            if self._origins.setdefault(name, cells.origin) != cells.origin or starts_late:
                self._warnings.append(
                    f"In {source}, '{name}' counts from that table's earliest timestamp, "
                    f"{cells.origin}, whether or not its row is used. {cure}"
                )
        elif is_clock_reading(first) and cells.values[0] > 0:
            self._warnings.append(
                f"The column {cell} of {source} starts at {first}, and is taken as durations. If "
                "they are times of day, add the date, or a column of elapsed time."
            )
