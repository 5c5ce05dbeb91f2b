"""From the units of a table's columns to those of the model."""

import re
from contextlib import suppress

from fevaldesign.errors import InputError
from fevaldesign.lab.reader.advice import toml
from fevaldesign.lab.reader.starts import Found
from fevaldesign.lab.tables.names import loose, quoted, unit_in
from fevaldesign.study import Study
from fevaldesign.study.data_format import NOISE
from fevaldesign.study.units import NO_UNIT, Conversion, conversion, in_other_case

#: A unit that is not in brackets, as in "Time / ms", "time in ms" or "t_ms".
_ENDINGS = re.compile(r"(?=[\s_/,]([^\s_/,].{0,20})$)")


def unit_of_column(found: Found, column: int, name: str) -> str:
    """Return the unit that the study, a row of units or the header gives a column, or ""."""
    cell = found.table.header[column]
    in_header = unit_in(cell, name)
    in_row = found.table.units.get(column, "")
    if column in found.layout.units:
        return found.layout.units[column]
    if not in_row or (in_header and in_row in NO_UNIT):
        return in_header or in_row
    if in_header and _differ(in_header, in_row):
        raise InputError(
            f"{found.table.source}: the column {quoted([cell])} has a second unit, "
            f"{quoted([in_row])}. Give the right one behind its name in data.columns, as in "
            f"{toml(f'{cell} [{in_row}]')}."
        )
    return in_row


class Converter:
    """Finds the conversion for each column of a file, and keeps what is to be said of them."""

    def __init__(self, study: Study, source: str) -> None:
        self.study, self.source = study, source
        self.notes: list[str] = []
        self._warnings: list[str] = []
        #: By name, the units in the file that the study has none to check against.
        self._unchecked: dict[str, list[str]] = {}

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

    def to_model(self, found: Found, column: int, name: str, unit: str) -> Conversion:
        """Return the conversion of a column of settings or readings, which is in ``unit``."""
        target = self.study.units.get(name)
        if not unit:
            self._doubt_ending(found, column, name)
            return Conversion()
        if target is None:
            self._leave_unchecked(found, name, unit)
            return Conversion()
        return self._convert(found, column, name, unit, target)

    def of_noise(self, found: Found, column: int, name: str, unit: str, readings: str) -> float:
        """Return the factor for a column of noise in ``unit``, of readings in the unit given."""
        cell, target = quoted([found.table.header[column]]), self.study.units.get(name) or readings
        if not unit:
            self._doubt_ending(found, column, name)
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
        return self._convert(found, column, name, unit, target, difference=True).scale

    def _convert(
        self, found: Found, column: int, name: str, unit: str, target: str, difference: bool = False
    ) -> Conversion:
        cell = found.table.header[column]
        lead = f"the column {quoted([cell])}"
        cure = (
            "To give it another unit, write that behind its name in data.columns, as in "
            f"{toml(f'{cell} [{target}]')}."
        )
        try:
            way = conversion(unit, target)
        except ValueError as reason:
            raise InputError(
                f"{found.table.source}: {lead} is in {quoted([unit])}, which cannot be converted "
                f"to {quoted([target])}, the unit of '{name}': {reason}. Correct units.{name} in "
                f"the study, or the file. {cure}"
            ) from None
        if way is None:
            garbled = "\ufffd" in unit or (found.table.guessed and not unit.isascii())
            if doubt := "garbled" if garbled else in_other_case(unit, target):
                raise InputError(
                    f"{found.table.source}: the unit {quoted([unit])} of {lead} is not known, and "
                    f"may be {doubt}. {cure}"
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

    def _leave_unchecked(self, found: Found, name: str, unit: str) -> None:
        """Take a unit as the model's, unless the file has given the same name another."""
        earlier = self._unchecked.setdefault(name, [])
        if unit in earlier:
            return
        for other in earlier:
            if _differ(unit, other):
                raise InputError(
                    f"{found.table.source}: '{name}' is given both in {quoted([other])} and in "
                    f"{quoted([unit])}. State the model's unit under [units], and both will be "
                    "converted."
                )
        earlier.append(unit)

    def _doubt_ending(self, found: Found, column: int, name: str) -> None:
        """Warn of a column whose name ends in what may be a unit, and not the model's."""
        cell, target = found.table.header[column], self.study.units.get(name)
        if target is None or loose(cell) == loose(name):
            return
        for ending in _ENDINGS.findall(cell):
            ending = ending.removeprefix("in ")
            for unit in dict.fromkeys([ending, ending.replace("_", "/")]):
                with suppress(ValueError):
                    if (way := conversion(unit, target)) is None:
                        continue
                    if not way.changes_nothing:
                        self._warnings.append(
                            f"The column {quoted([cell])} of {self.source} is taken to be in "
                            f"{quoted([target])}, since only a unit in brackets is converted. If "
                            f"it is in {quoted([unit])}, name it {toml(f'{cell} [{unit}]')} in "
                            "data.columns."
                        )
                    return


def _differ(one: str, other: str) -> bool:
    """Say whether two units are known to differ."""
    try:
        way = conversion(one, other)
    except ValueError:
        return True
    return way is not None and not way.changes_nothing
