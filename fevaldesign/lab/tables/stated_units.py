"""The units that a file states around its header: in rows of their own, or in its preamble."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from fevaldesign.errors import InputError
from fevaldesign.lab.tables.grids import Row
from fevaldesign.lab.tables.names import bare_unit, loose, quoted
from fevaldesign.lab.tables.numerals import is_missing, numeral
from fevaldesign.lab.tables.table import DataTable
from fevaldesign.study.units import NO_UNIT, differ, is_unit_in_file

_UNITS = r"units?|einheit(?:en)?|unit[eéà]s?|unidad(?:es)?|uom"
#: The first cell of a row of units. The longest is LabVIEW's Y_Unit_Label.
_LABEL = re.compile(rf"\W*_?(?:y_)?(?:{_UNITS})(?:_labels?)?\W*")
_MENTION = re.compile(rf"(?i)(?<![^\W_])(?:{_UNITS})(?![^\W_])")
_BRACKETED_OR_AFTER_IN = re.compile(r"\[([^]]+)\]|\(((?:[^()]|\([^()]*\))+)\)|\bin\s+([^\s,;]+)")
#: Words of prose that Pint takes for units.
_PROSE = {"a", "am", "are", "as", "at", "in", "us"}


def is_labelled(cells: Sequence[Any]) -> bool:
    """Say whether the first of ``cells`` labels a row of units, as "Units:" does."""
    return _LABEL.fullmatch(loose(cells[0])) is not None


def known_units(cells: Sequence[Any]) -> int:
    """Count the different units in a row."""
    return sum(map(is_unit_in_file, {bare_unit(cell) for cell in cells if cell != ""}))


def is_all_units(cells: Sequence[Any]) -> bool:
    """Say whether a row holds some units and nothing else."""
    texts = [str(cell) for cell in cells if not is_missing(cell)]
    if not any(text not in NO_UNIT for text in texts):
        return False
    return all(text[0] in "[(" or is_unit_in_file(text) for text in texts)


def take_units(table: DataTable, row: Row, used: Collection[int]) -> None:
    """Give each column of ``table`` its unit in ``row``. Refuse a second in ``used`` columns."""
    number, cells = row
    for index, cell in enumerate(cells):
        unit, earlier = bare_unit(cell), table.units.get(index, "")
        if not unit or (index == 0 and is_labelled(cells)) or [cell] == table.header[index:][:1]:
            continue
        if earlier and index in used and differ(earlier, unit):
            raise InputError(
                f"{table.source}: row {number}: the column {quoted([table.header[index]])} has two "
                f"units, {quoted([earlier, unit])}. Keep one."
            )
        table.units[index] = earlier if is_unit_in_file(earlier or "?") else unit
        if index + 1 < len(cells) and cells[index + 1] == "":  # its neighbour may share it
            table.loose_units.setdefault(unit, number)


def _is_aligned(table: DataTable, cells: Sequence[Any], used: Collection[int]) -> bool:
    """Say whether a row above the header holds the units of the columns under its cells."""
    width = len(table.header)
    if any(cell != "" for cell in cells[width:]) or (table.delimiter == " " and len(cells) < width):
        return False
    if is_labelled(cells):
        return True
    has_number = any(numeral(cell) and str(cell) not in NO_UNIT for cell in cells)
    if has_number or (cells[0] and cells[0] in table.header):
        return False
    # A title has the first cell alone, and a key with its value has a word there.
    own = [cell for index, cell in enumerate(cells) if index in used]
    is_title = width > 1 and all(cell == "" for cell in cells[1:]) and str(cells[0])[0] not in "[("
    return not is_title and is_all_units(own) and (0 in used or len(cells) > 2 or cells[0] == "")


def _loose_in(cells: Sequence[Any]) -> Iterator[str]:
    """Yield what may be units in a line of a preamble, unless it has a number that they are of."""
    line = " ".join(map(str, cells))[:2000]  # the rest of a long line is not searched
    words = [word.strip(".[]()") for word in re.split(r"[\s,;:=|]+", line.strip())]
    if _MENTION.search(line):
        yield from (word for word in words[:-1] if word not in _PROSE)
        yield from [words[-1], *map(str, cells)]
    elif any(map(numeral, words[1:])):
        return
    for match in _BRACKETED_OR_AFTER_IN.finditer(line):
        if match[3] not in _PROSE:
            yield (match[1] or match[2] or match[3]).strip(". ")
    if len(cells) > 1 and is_all_units(cells):
        yield from map(bare_unit, cells)


def _of_labview(table: DataTable, above: Sequence[Row]) -> None:
    """Give LabVIEW's columns X_Value their unit, which stands in the column of their channel."""
    stated = {cells[0]: cells for _, cells in above if cells[0] in ("X_Dimension", "X_Unit_Label")}
    for index in (i for i, cell in enumerate(table.header) if cell == "X_Value"):
        own = {key: "".join(map(str, cells[index + 1 :][:1])) for key, cells in stated.items()}
        if unit := own.get("X_Unit_Label") or "s" * (own.get("X_Dimension") == "Time"):
            table.units.setdefault(index, unit)


def read_preamble(table: DataTable, above: Sequence[Row], used: Collection[int]) -> None:
    """Note the units in the rows above a table, of which some columns are ``used``."""
    for number, cells in above:
        if _is_aligned(table, cells, used):
            take_units(table, (number, cells), used)
        for text in _loose_in(cells):
            if text and text not in table.header:
                table.loose_units.setdefault(text, number)
    _of_labview(table, above)
