"""The guard against a vectorised function in which one row of a batch affects another."""

from collections.abc import Callable

import numpy as np

from fevaldesign.columns import Array, Columns, row, row_count, take
from fevaldesign.errors import InputError, describe, spell

#: A row may differ from itself alone by this share of the spread between the rows, and by this
#: share of its value. That leaves room for one tight solve of all rows, and for single precision.
_SHARE_OF_SPREAD, _SHARE_OF_VALUE = 0.01, 1e-7
#: A random function is called this many more times, and may differ by so many times their range.
_REPEATS, _RANGES = 4, 10
#: After the first test, batches are tested at counts that grow by this factor. The rows of any one
#: batch may happen to hide the fault.
_RETEST = 8
#: The most rows among which those for a test are chosen.
_CANDIDATES = 256


def _telling_rows(table: Columns, values: Array) -> list[int]:
    """Return two rows that are unlike the first and the last, and unlike each other."""
    count = row_count(table)
    rows = np.unique(np.linspace(0, count - 1, min(count, _CANDIDATES)).astype(int))
    inputs = np.column_stack([column[rows] for column in table.values()])
    # A zero, as for the time at the start, often switches the other inputs off.
    score = (inputs != 0).sum(axis=1) + np.isfinite(values[rows]).all(axis=1) * inputs.size
    unlike_first, unlike_last = (
        (inputs != inputs[0]).sum(axis=1),
        (inputs != inputs[-1]).sum(axis=1),
    )
    first = (score + 2 * unlike_first + (inputs < inputs.max(axis=0)).sum(axis=1)).argmax()
    second = (
        score + unlike_first + unlike_last + 2 * (inputs != inputs[first]).sum(axis=1)
    ).argmax()
    return sorted({int(rows[first]), int(rows[second])})


class Independence:
    """Compares a few rows of some batches with the same rows alone.

    Args:
        what: The function, for a message.
        precision: The relative error that the user allows it.
    """

    def __init__(self, what: str, precision: float) -> None:
        self._what, self._precision = what, precision
        self._varied: set[str] = set()
        self._batches, self._next_test = 0, 1

    def check(self, function: Callable[[Columns], Array], table: Columns, values: Array) -> None:
        """Refuse the function if its ``values``, of shape (rows, width), depend on the batch."""
        if row_count(table) < 2:
            return
        self._batches += 1
        new = {n for n, c in table.items() if n not in self._varied and (c != c[0]).any()}
        if not new and self._batches < self._next_test:
            return
        for index in _telling_rows(table, values):
            self._compare(function, take(table, [index, index]), values, index)
        self._varied |= new
        self._next_test = _RETEST * self._batches

    def _compare(
        self, function: Callable[[Columns], Array], twins: Columns, values: Array, index: int
    ) -> None:
        """Compare a row with two copies of itself, since some functions cannot take one row."""
        try:
            alone = function(twins)[0]
        except InputError:
            raise
        except Exception:  # as for a solver that is given no span of time
            return
        together = values[index]
        spread = np.fmax.reduce(values, axis=0) - np.fmin.reduce(values, axis=0)
        allowed = _SHARE_OF_SPREAD * np.nan_to_num(spread, posinf=0)
        allowed += max(_SHARE_OF_VALUE, _RANGES * self._precision) * np.abs(together)
        differs = np.abs(alone - together) > allowed
        differs |= np.isnan(alone) != np.isnan(together)
        if differs.any():
            scatter = np.ptp([alone, *(function(twins)[0] for _ in range(_REPEATS))], axis=0)
            differs &= ~(np.abs(alone - together) <= _RANGES * scatter)
        if differs.any():
            entry = differs.argmax()
            raise InputError(
                f"{self._what} lets the rows of a batch affect each other: at "
                f"{describe(row(twins, 0))} it gives {spell(alone[entry])} alone, but "
                f"{spell(together[entry])} among other rows. Every argument may differ from row to "
                "row, so look for an index such as a[0], or a max, sum or mean with no axis. Or "
                "pass vectorised=False to be called with plain numbers, or use fd.Simulator, where "
                "one solve serves all the times."
            )
