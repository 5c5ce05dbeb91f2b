"""The guard against a vectorised function in which one row of a batch affects another."""

from collections.abc import Callable

import numpy as np

from fevaldesign.columns import Array, Columns, row, row_count, take
from fevaldesign.errors import InputError, describe, spell

#: A row may differ from itself alone by this share of the spread between the rows, or by this
#: share of its value. That leaves room for one solve of all rows, and for single precision.
_SHARE_OF_SPREAD, _SHARE_OF_VALUE = 0.01, 1e-6
#: In a batch of this many rows or more, a smaller difference is refused too if the first and the
#: last row alone reproduce it, to within this share.
_MANY_ROWS, _REPRODUCED = 8, 1e-3
#: A batch in which an input varies this many times as widely as ever before is tested.
_WIDER = 30
#: A random function is called this many more times, and may differ by so many times their range.
_REPEATS, _RANGES = 4, 10
#: After the first test, batches are tested at counts that grow by this factor. The rows of any one
#: batch may happen to hide the fault.
_RETEST = 32
#: How many rows are tested, and the most among which they are chosen.
_FEWEST_ROWS, _MOST_ROWS, _CANDIDATES = 2, 3, 256


def _test_rows(table: Columns, values: Array) -> list[int]:
    """Return a few rows that between them differ from each value that a wrong index may read.

    Those are each input's first, last, least and greatest value. The choice is greedy.
    """
    count = row_count(table)
    rows = np.random.default_rng(0).choice(count, min(count, _CANDIDATES), replace=False)
    differs = np.array([
        column[rows] != usual
        for column in table.values()
        for usual in (column[0], column[-1], column.min(), column.max())
    ])  # fmt: skip
    # A zero, as for the time at the start, often switches the other inputs off.
    merit = 2.0 * np.sum([column[rows] != 0 for column in table.values()], axis=0)
    merit -= 2 * len(differs) * ~np.isfinite(values[rows]).all(axis=1)
    chosen: list[int] = []
    while len(chosen) < min(_FEWEST_ROWS, count) or (len(chosen) < _MOST_ROWS and differs.any()):
        best = int((differs.sum(axis=0) + merit).argmax())
        chosen.append(int(rows[best]))
        differs[differs[:, best]], merit[best] = False, -np.inf
    return chosen


class Independence:
    """Compares a few rows of some batches with the same rows alone.

    Args:
        what: The function, for a message.
        precision: The relative error that the user allows it.
    """

    def __init__(self, what: str, precision: float) -> None:
        self._what, self._precision = what, precision
        #: How widely each input has varied in a batch that was tested.
        self._tested: dict[str, float] = {}
        self._batches, self._next_test = 0, 1

    def check(self, function: Callable[[Columns], Array], table: Columns, values: Array) -> None:
        """Refuse ``function`` if its ``values`` for ``table``, (rows, width), mix the rows."""
        if row_count(table) < 2:
            return
        self._batches += 1
        spans = {name: float(column.max() - column.min()) for name, column in table.items()}
        wider = {n: span for n, span in spans.items() if span > _WIDER * self._tested.get(n, 0)}
        if not wider and self._batches < self._next_test:
            return
        for index in _test_rows(table, values):
            self._compare(function, table, values, index)
        self._tested |= wider
        self._next_test = _RETEST * self._batches

    def _compare(
        self, function: Callable[[Columns], Array], table: Columns, values: Array, index: int
    ) -> None:
        """Compare a row with two copies of itself, since some functions cannot take one row."""
        twins = take(table, [index, index])
        try:
            alone = function(twins)[0]
        except InputError:
            raise
        except Exception:  # as for a solver that is given no span of time
            return
        together = values[index]
        spread = np.fmax.reduce(values, axis=0) - np.fmin.reduce(values, axis=0)
        change = np.abs(alone - together)
        significant = change > max(_SHARE_OF_VALUE, _RANGES * self._precision) * np.abs(together)
        differs = significant & (change > _SHARE_OF_SPREAD * np.nan_to_num(spread, posinf=0))
        differs |= np.isnan(alone) != np.isnan(together)
        if significant.any() and not differs.any() and len(values) >= _MANY_ROWS:
            # A joint solve's error changes with the batch. A wrong index needs only the end rows.
            between_the_ends = function(take(table, [0, index, -1]))[1]
            differs = significant & (np.abs(between_the_ends - together) < _REPRODUCED * change)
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
