"""The cells of a workbook as a spreadsheet shows them, which is not always as they are stored."""

import functools
import io
import re
import zipfile
from collections.abc import Iterator
from functools import cached_property
from typing import Any
from xml.etree.ElementTree import iterparse

from fevaldesign.lab.tables.names import bare_unit
from fevaldesign.lab.tables.numerals import Formatted
from fevaldesign.study.units import is_unit_in_file

#: Stands for a formula whose saved value is a placeholder.
NOT_COMPUTED = "#NOT COMPUTED"
#: Quoted or escaped text in a number format, a colour or a condition, and padding.
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|\[[^]]*\]|[_*].')
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
_ASKS_TO_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


@functools.lru_cache(maxsize=256)
def _shown_by(number_format: str) -> tuple[str, float]:
    """Return the unit that a number format shows, and what it multiplies the number by.

    >>> [_shown_by(text) for text in ["0.00%", '0.0" mm"', '0"%"', '0.0 "approx."']]
    [('%', 100.0), ('mm', 1.0), ('%', 1.0), ('', 1.0)]
    """
    positive = number_format.partition(";")[0]
    if "%" in _LITERAL.sub("", positive):
        return "%", 100.0
    behind = re.split(r"[0#]|General", re.sub(r"\[[^]]*\]", "", positive))[-1]
    text = bare_unit(_LITERAL.sub(lambda match: match[1] or match[2] or "", behind).strip())
    return (text if text and is_unit_in_file(text) else ""), 1.0


def _content(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, str):
        return value.strip()
    if type(value) in (int, float) and (shown := _shown_by(cell.number_format))[0]:
        value = Formatted(value)
        value.unit, value.factor = shown
    return "" if value is None else value


class Sheet:
    """A worksheet of openpyxl's, with what its read-only mode leaves out."""

    def __init__(self, sheet: Any, archive: zipfile.ZipFile) -> None:
        self._sheet, self._archive = sheet, archive

    @cached_property
    def _xml(self) -> bytes:
        return self._archive.read(self._sheet._worksheet_path)

    @cached_property
    def _merged(self) -> dict[tuple[int, int], tuple[int, int]]:
        """The last row and column of each merged range, by its first. They count from 1."""
        from openpyxl.utils import range_boundaries

        ranges = re.findall(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""", self._xml)
        corners = [range_boundaries(each.decode()) for each in ranges]
        return {(top, left): (bottom, right) for left, top, right, bottom in corners}

    @cached_property
    def _placeholders(self) -> set[str]:
        """The addresses of the formulas that were never computed.

        A library that writes formulas saves 0 for each, and asks for a recalculation on opening.
        In a column where some formula has another value, the writer gave them all.
        """
        names = [name for name in self._archive.namelist() if name.endswith("workbook.xml")]
        is_stale = any(_ASKS_TO_RECALCULATE.search(self._archive.read(name)) for name in names)
        if not (is_stale and _FORMULA.search(self._xml)):
            return set()
        zeros, computed = set(), set()
        for _, element in iterparse(io.BytesIO(self._xml)):
            if element.tag.endswith("}c") and element.find("{*}f") is not None:
                address, value = element.get("r", ""), element.findtext("{*}v")
                if value in ("0", "0.0"):
                    zeros.add(address)
                elif value:
                    computed.add(address.rstrip("0123456789"))
            elif element.tag.endswith("}row"):
                element.clear()
        return {address for address in zeros if address.rstrip("0123456789") not in computed}

    def rows(self) -> Iterator[list[Any]]:
        """Yield every row. A unit in a merged cell stands in each cell that it covers."""
        self._sheet.reset_dimensions()  # some programs state a size that leaves rows out
        covering: list[tuple[str, int, int, int]] = []
        for number, row in enumerate(self._sheet.iter_rows(), 1):
            cells = list(map(_content, row))
            for index, value in enumerate(cells) if self._merged or self._placeholders else ():
                if value == 0 and row[index].coordinate in self._placeholders:
                    cells[index] = NOT_COMPUTED
                last = self._merged.get((number, index + 1))
                if last and value and isinstance(value, str) and is_unit_in_file(bare_unit(value)):
                    covering.append((value, index, *last))
            covering = [each for each in covering if each[2] >= number]
            for unit, first, _, end in covering if cells else ():
                cells += [""] * (end - len(cells))
                cells[first:end] = [unit] * (end - first)
            yield cells
