"""The rows of a table that meet a condition under `where`."""

import itertools
from collections.abc import Callable, Collection

import numpy as np

from fevaldesign.lab.tables.body import listed
from fevaldesign.lab.tables.names import loose, quoted, split_unit, tidy
from fevaldesign.lab.tables.table import DataTable
from fevaldesign.study.data_format import Between, Condition

#: Numbers this close are one. A spreadsheet shows 0.3 for 0.1 + 0.2, and keeps 15 digits.
_SAME_NUMBER = 1e-14


class Filter:
    """One ``condition`` on one ``column``. ``keeps`` is the mask of the rows that meet it."""

    def __init__(
        self, table: DataTable, column: int, condition: Condition, beside: Collection[int]
    ) -> None:
        """Test every row of ``table``. ``beside`` is as in `DataTable.numbers`."""
        self.table, self.column, self.beside = table, column, {*beside, column}
        self.name, self.cells = table.header[column], table.columns[column]
        #: Those of the condition's values that some row holds.
        self.values_met: set[str | float | bool] = set()
        self.warnings: list[str] = []
        if isinstance(condition, Between):
            numbers = self._numbers()
            self.keeps = (numbers >= condition.lower) & (numbers <= condition.upper)
            self._warn(np.isnan(numbers), "hold no number")
        else:
            self.keeps = self._any_of(condition)
        self._refuse_second_header()

    def examples(self) -> dict[str, None]:
        """Return the different cells for a message, from the first rows only, for speed."""
        return dict.fromkeys(map(str, itertools.islice(self.cells, 100_000)))

    def _numbers(self) -> np.ndarray:
        # An ambiguous number is refused.
        needed = ~np.isnan(self.cells.numerals.values) & (self.cells.censored == 0)
        return self.table.numbers(self.name, self.column, self.beside, needed)

    def _texts(self, wanted: str, spelling: Callable[[str], str]) -> np.ndarray:
        texts, codes = self.cells.texts
        return np.array([spelling(text) == spelling(wanted) for text in texts], bool)[codes]

    def _any_of(self, values: tuple[str | float | bool, ...]) -> np.ndarray:
        keeps, nearly = np.zeros((2, len(self.table)), bool)
        for value in values:
            if isinstance(value, float):
                rows = np.isclose(self._numbers(), value, rtol=_SAME_NUMBER, atol=0)
            else:
                alike = self._texts(str(value), loose)
                rows = alike if isinstance(value, bool) else self._texts(value, tidy)
                nearly |= alike
            keeps |= rows
            if rows.any():
                self.values_met.add(value)
        self._warn(nearly & ~keeps, "differ only in letter case or spaces from what is asked")
        if all(isinstance(value, float) for value in values):
            numbers = self._numbers()
            self._warn(np.isnan(numbers), "hold no number")
            if len(values) == 2:  # which under [lab] would be a range
                between = (numbers > min(values)) & (numbers < max(values)) & ~keeps
                cure = " For a range, write { lower = ..., upper = ... }."
                self._warn(between, "lie between the two values that are listed", cure)
        else:
            self._warn(self._texts("", tidy) & ~keeps, "are blank")
        return keeps

    def _warn(self, left_out: np.ndarray, reason: str, cure: str = "") -> None:
        if left_out.any():
            self.warnings.append(
                f"{self.table.source}: data.where left out row(s) "
                f"{listed(self.table.rows[left_out])}, which {reason} in {quoted([self.name])}."
                f"{cure}"
            )

    def _refuse_second_header(self) -> None:
        """Refuse the header of a joined file whose columns differ, which would just be dropped."""
        names = {loose(split_unit(cell)[0]) for cell in self.table.header} - {""}
        others = [column for index, column in self.table.columns.items() if index != self.column]
        wordy = ~self.keeps
        for column in [self.cells, *others]:
            wordy &= np.isnan(column.numerals.values) & ~column.missing
        if wordy.any():
            texts, codes = self.cells.texts
            wordy &= np.array([loose(split_unit(text)[0]) in names for text in texts])[codes]
        if wordy.any():
            raise self.table.refuse(
                int(wordy.argmax()),
                "it is a second header, and differs from the first. Give the rows below it a file "
                "of their own.",
            )
