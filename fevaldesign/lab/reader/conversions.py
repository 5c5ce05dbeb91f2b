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


class NumericColumn:
    """The column at ``place`` in a table's header, with the numbers that were read from it."""

    def __init__(self, matched: MatchedTable, place: int, cells: ColumnNumbers) -> None:
        self.matched, self.place, self.cells = matched, place, cells
        self.table, self.source = matched.table, matched.table.source
        self.heading = self.table.header[place]
        #: The heading as a message quotes it.
        self.title = quoted([self.heading])

    def named_with(self, unit: str) -> str:
        """Return the text by which data.columns gives it a unit."""
        header = [loose(each) for each in self.table.header]
        is_unique = self.heading and header.count(loose(self.heading)) == 1
        return f"{self.heading if is_unique else f'@{self.place + 1}'} [{unit}]"

    def lines_with(self, unit: str) -> str:
        """Return the table [data] that gives it a unit, to stand below a message."""
        layout, wanted = self.matched.layout, self.matched.wanted
        names = {place: name for name, place in [*layout.places.items(), *layout.readings]}
        old = layout.texts.get(self.place) or names.get(self.place, NOISE)
        data = wanted.data.model_copy(update={"where": {}})
        return data_lines(wanted, columns=data.renamed(old, self.named_with(unit)).columns)

    def ask_for_unit(self) -> str:
        return (
            "Give the unit that its numbers are in behind its name in data.columns, as in "
            f"{toml(self.named_with(_BLANK))}."
        )

    def unit(self, name: str, with_cells: bool = True) -> str:
        """Return the unit that the study gives it, or else the file, or "". It holds ``name``.

        Unless ``with_cells``, a unit that only its cells show is ignored.
        """
        if with_cells and self.cells.is_time:
            return self.cells.unit
        if self.place in self.matched.layout.units:
            return self.matched.layout.units[self.place]
        shown = self.cells.unit if with_cells else ""
        stated = [shown, self.table.units.get(self.place), unit_in(self.heading, name)]
        units = [unit for unit in stated if unit]
        if len(units) > 1:  # a dash, or a word that is no unit, gives way
            units = [u for u in units if u not in NO_UNIT and is_unit_in_file(u)] or units[:1]
        if others := [unit for unit in units[1:] if differ(units[0], unit)]:
            raise InputError(
                f"{self.source}: the column {self.title} has a second unit, {quoted(units[:1])}, "
                f"beside {quoted(others[:1])}. {self.ask_for_unit()}"
            )
        return units[0] if units else ""


class Converter:
    """Finds the conversion for each column of the data, and keeps the notes and warnings."""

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
        given = [f"{name} [{unit}]" for name, units in self._unchecked.items() for unit in units]
        return [
            *self._warnings,
            f"The units in {self.source} cannot be checked, so its numbers are taken as they are: "
            f"{quoted(given)}. State the model's units under [units], and they will be converted.",
        ]

    def to_model(self, column: NumericColumn, name: str, unit: str) -> Conversion:
        """Return the conversion of a ``column`` that holds ``name``, from ``unit`` or from ""."""
        target, cells = self.study.units.get(name), column.cells
        if cells.is_time:
            self._check_times(column, name)
        own = cells.unit or column.table.units.get(column.place, "")
        if column.place in column.matched.layout.units and changes_numbers(own, unit):
            self._warnings.append(
                f"{column.source} gives {column.title} the unit {quoted([own])}, but data.columns "
                f"overrules that with {quoted([unit])}. Unless the file is wrong, remove the unit "
                "from data.columns."
            )
        if target is None:
            is_fraction = cells.factor != 1 and not column.unit(name, with_cells=False)
            if unit:
                self._leave_unchecked(column.source, name, "1" if is_fraction else unit)
            return Conversion(1 / cells.factor if is_fraction else 1.0)
        self._refuse_partly_stated(column, name, unit, target)
        if not unit:
            self._check_unstated(column, name, target)
            return Conversion()
        return self._convert(column, name, unit, target)

    def of_noise(self, column: NumericColumn, name: str, readings: str) -> float:
        """Return the factor for a ``column`` of noise. ``name`` is read in ``readings``."""
        target = self.study.units.get(name) or readings
        if not (unit := column.unit(NOISE)):
            if not readings and name in self.study.units:
                self._check_unstated(column, name, target)
            scale = (conversion(readings, target) or Conversion()).scale if readings else 1.0
            if not Conversion(scale).changes_nothing:
                self._warnings.append(
                    f"The column {column.title} of {self.source} has no unit, so it is taken in "
                    f"that of the readings, {quoted([readings])}."
                )
            return scale
        if "%" in unit and "%" not in (readings or target):
            raise InputError(
                f"{column.source}: the column {column.title} is a percentage, but a row's own "
                "noise is in the unit of its reading. Give it so, or set the column aside with "
                'noise_sd = "" in data.columns, and state a noise such as "5%" in the study.'
            )
        if not target:
            self._leave_unchecked(column.source, f"{NOISE} of {name}", unit)
            return 1.0
        return self._convert(column, name, unit, target, difference=True).scale

    def _convert(
        self, column: NumericColumn, name: str, unit: str, target: str, difference: bool = False
    ) -> Conversion:
        lead = f"the column {column.title}"
        is_of_column = unit == column.unit(NOISE if difference else name)
        cure = column.ask_for_unit() if is_of_column else "Correct it in the rows."
        try:
            convert = conversion(unit, target)
        except ValueError as reason:
            raise InputError(
                f"{column.source}: {lead} is in {quoted([unit])}, which cannot be converted "
                f"to {quoted([target])}, the unit of '{name}': {reason}. Correct units.{name} in "
                f"the study, if that is wrong. {cure}"
            ) from None
        if convert is None:
            if unit == _BLANK:
                raise InputError(f"{column.source}: write a unit for the dots in data.columns.")
            garbled = "\ufffd" in unit or (column.table.guessed and not unit.isascii())
            if guesses := ["garbled"] if garbled else in_other_case(unit, target):
                if is_of_column and len(guesses) == 1 and not garbled:
                    cure = f"If it is, say so:{column.lines_with(guesses[0])}"
                raise InputError(
                    f"{column.source}: the unit {quoted([unit])} of {lead} is not known, and "
                    f"may be {' or '.join(guesses)}. {cure}"
                )
            self._warnings.append(
                f"The unit {quoted([unit])} of {lead} of {self.source} is not known and cannot be "
                f"checked, so its numbers are taken to be in {quoted([target])}. {cure}"
            )
            return Conversion()
        convert = Conversion(convert.scale) if difference else convert
        if not convert.changes_nothing:
            offset = f", plus {convert.offset:.10g}" if convert.offset else ""
            rule = f"times {convert.scale:.10g}{offset}"
            self.notes.append(f"Converted {column.title} from {unit} to {target}: {rule}.")
        return convert

    def _leave_unchecked(self, source: str, name: str, unit: str) -> None:
        """Take a unit as the model's, unless the file has given the same name another."""
        earlier = self._unchecked.setdefault(name, [])
        if unit in earlier:
            return
        for other in earlier:
            if differ(unit, other):
                raise InputError(
                    f"{source}: '{name}' is given both in {quoted([other])} and in "
                    f"{quoted([unit])}. State the model's unit under [units], and both will be "
                    "converted."
                )
        earlier.append(unit)

    def _refuse_partly_stated(
        self, column: NumericColumn, name: str, unit: str, target: str
    ) -> None:
        """Refuse a table that would be converted in only some of one name's rows or columns."""
        seen = self._seen.setdefault((column.source, name), {})
        seen.setdefault(unit, column.place)
        stated = [each for each in seen if each and changes_numbers(each, target)]
        if "" not in seen or not stated:
            return
        unstated = NumericColumn(column.matched, seen[""], column.cells)
        cure = "Give the unit in every row."
        if seen[""] != seen[stated[0]]:
            cure = f"If all are in that unit, say so:{unstated.lines_with(stated[0])}"
        raise InputError(
            f"{column.source}: some readings of '{name}' are in {quoted(stated[:1])}, but "
            f"others, in the column {unstated.title}, have no unit. {cure}"
        )

    def _check_unstated(self, column: NumericColumn, name: str, target: str) -> None:
        """Look for what may be the unit of a column that has none, and is not the model's."""
        loose_units = column.table.loose_units
        if units := [unit for unit in loose_units if changes_numbers(unit, target)]:
            cure = column.ask_for_unit()
            if not any(differ(units[0], other) for other in units):
                cure = (
                    f"If it is in {quoted([target])}, as the model is, write that in the brackets "
                    f"below. If it is in {quoted(units[:1])}:{column.lines_with(units[0])}"
                )
            raise InputError(
                f"{column.source}: the column {column.title} has no unit of its own, but "
                f"row {loose_units[units[0]]} states {quoted(units[:1])}. {cure}"
            )
        if loose(column.heading) == loose(name):
            return
        for ending in _ENDINGS.findall(column.heading):
            ending = ending.removeprefix("in ")
            for unit in dict.fromkeys([ending, ending.replace("_", "/")]):
                if changes_numbers(unit, target):
                    self._warnings.append(
                        f"The column {column.title} of {self.source} is taken to be in "
                        f"{quoted([target])}, since only a unit in brackets is converted. If it is "
                        f"in {quoted([unit])}, name it {toml(column.named_with(unit))} in "
                        "data.columns."
                    )
                if converts(unit, target):
                    return

    def _check_times(self, column: NumericColumn, name: str) -> None:
        """Say from when a column of times counts, and warn where that may not be meant."""
        source, cells = column.source, column.cells
        numbered = zip(column.table.rows, column.table.columns[column.place], strict=True)
        row, first = next(pair for pair in numbered if time_of(pair[1]) is not None)
        if not converts("s", self.study.units.get(name, "1")):
            raise InputError(
                f"{source}: row {row}: '{name}' is {str(first)!r:.60}, a date or a time. "
                "To read it as elapsed time, state the model's unit under [units], as in "
                f'{name} = "s". If it should be a number, format it so, and type it again.'
            )
        if cells.origin is not None:
            self.notes.append(f"Read {column.title} of {source} as the time since {cells.origin}.")
            starts_late = np.nanmin(cells.values) > 0
            if self._origins.setdefault(name, cells.origin) != cells.origin or starts_late:
                self._warnings.append(
                    f"In {source}, '{name}' counts from that table's earliest timestamp, "
                    f"{cells.origin}, whether or not its row is used. If the model counts from "
                    "another moment, add a column of elapsed time."
                )
        elif is_clock_reading(first) and cells.values[0] > 0:
            self._warnings.append(
                f"The column {column.title} of {source} starts at {first}, and is taken as "
                "durations. If they are times of day, add the date, or a column of elapsed time."
            )
