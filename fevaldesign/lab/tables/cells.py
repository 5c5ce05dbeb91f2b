"""A column of cells, held in little memory and read as numbers a block at a time."""

import itertools
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.lab.tables.numerals import Formatted, Marks, is_missing, numeral

#: The rows in a block: enough to hide Python's cost for each, and few enough to stay small.
BLOCK = 10_000
#: Separates the cells of a block of text. No text file holds it.
_SEPARATOR = "\0"
_NO_MARKS = Marks(frozenset(), frozenset())
_ONLY_PLAIN_NUMBERS = re.compile(r"[0-9.eE+\-\0]*")
#: A number such as 1.234, whose point may set off thousands.
_DOUBTFUL = re.compile(r"\0[+-]?[1-9][0-9]{0,2}\.[0-9]{3}(?=\0)")


class Numerals(NamedTuple):
    """Cells as numbers, with NaN for the others. Every mark in doubt is taken as decimal."""

    values: Array
    marks: Marks
    #: The marks of the numbers that have a second meaning.
    doubtful: frozenset[str]
    #: Whether some are only bounds, such as <0.3.
    has_bounds: bool = False


def _one_by_one(cells: Sequence[Any]) -> Numerals:
    read = [numeral(cell) for cell in cells]
    values = np.array([np.nan if number is None else number.value for number in read])
    doubtful = frozenset(n.decimal for n in read if n is not None and n.otherwise is not None)
    return Numerals(values, Marks.of(read), doubtful, any(n and n.censored for n in read))


def _all_at_once(block: str) -> Numerals | None:
    """Read a block of plain numbers with one kind of mark, as `_one_by_one` would but faster."""
    mark = "." if "." in block else ","
    text = block.replace(mark, ".")
    if not _ONLY_PLAIN_NUMBERS.fullmatch(text):
        return None
    try:
        values = np.array([float(cell or "nan") for cell in text.split(_SEPARATOR)])
    except ValueError:
        return None
    if np.isinf(values).any():
        return None
    in_doubt = len(_DOUBTFUL.findall(f"{_SEPARATOR}{text}{_SEPARATOR}"))
    clear = frozenset(mark if text.count(".") > in_doubt else "")
    return Numerals(values, Marks(clear, frozenset()), frozenset(mark if in_doubt else ""))


class Column:
    """The cells of one column. A blank one is ``""``."""

    def __init__(self) -> None:
        #: Each is text that holds its cells joined, an array of floats, or a list of anything.
        self._blocks: list[str | Array | list[Any]] = []

    def extend(self, cells: Sequence[Any] | np.ndarray) -> None:
        """Add a block. All but the last have `BLOCK` cells."""
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "fiu":
            self._blocks.append(cells.astype(float))
            return
        kinds = set(map(type, cells))
        if kinds == {float}:
            self._blocks.append(np.array(cells, dtype=float))
        elif (
            kinds == {str} and (text := _SEPARATOR.join(cells)).count(_SEPARATOR) == len(cells) - 1
        ):
            self._blocks.append(text)
        else:
            self._blocks.append(["" if cell is None else cell for cell in cells])

    @staticmethod
    def _cells(block: str | Array | list[Any]) -> list[Any]:
        if isinstance(block, str):
            return block.split(_SEPARATOR)
        return block if isinstance(block, list) else block.tolist()

    def __iter__(self) -> Iterator[Any]:
        for block in self._blocks:
            yield from self._cells(block)

    def __getitem__(self, index: int) -> Any:
        return self._cells(self._blocks[index // BLOCK])[index % BLOCK]

    def _read(self, block: str | Array | list[Any]) -> Numerals:
        if isinstance(block, np.ndarray):
            return Numerals(np.where(np.isfinite(block), block, np.nan), _NO_MARKS, frozenset())
        quickly = _all_at_once(block) if isinstance(block, str) else None
        return quickly or _one_by_one(self._cells(block))

    @cached_property
    def numerals(self) -> Numerals:
        parts = [self._read(block) for block in self._blocks]
        return Numerals(
            np.concatenate([np.empty(0), *(part.values for part in parts)]),
            Marks.joined([part.marks for part in parts]),
            frozenset().union(*(part.doubtful for part in parts)),
            any(part.has_bounds for part in parts),
        )

    @cached_property
    def censored(self) -> np.ndarray:
        """For each cell, `Numeral.censored`."""
        if not self.numerals.has_bounds:
            return np.zeros(len(self.numerals.values), np.int8)
        return np.array([n.censored if n else 0 for n in map(numeral, self)], np.int8)

    def formats(self, rows: np.ndarray) -> set[tuple[str, float]]:
        """Return each unit and factor that a workbook's formats show in some rows."""
        if not any(isinstance(block, list) for block in self._blocks):
            return {("", 1.0)}
        cells = itertools.compress(self, rows)
        return {(c.unit, c.factor) if isinstance(c, Formatted) else ("", 1.0) for c in cells}

    @cached_property
    def missing(self) -> np.ndarray:
        """For each cell, whether it is blank or stands for no reading."""
        missing = np.isnan(self.numerals.values)
        if missing.any():
            pairs = zip(missing.tolist(), self, strict=True)
            missing = np.array([no_number and is_missing(cell) for no_number, cell in pairs])
        return missing

    @cached_property
    def texts(self) -> tuple[list[str], np.ndarray]:
        """The different texts, in the order of the rows, and each cell's place among them."""
        places: dict[str, int] = {}
        codes = np.fromiter((places.setdefault(str(cell), len(places)) for cell in self), np.intp)
        return list(places), codes
