"""Tables of numbers, held as one array for each name."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
#: A table: one float array for each name, all of one length.
Columns = Mapping[str, Array]


def row_count(columns: Columns | None) -> int:
    """Return the length of a table. One with no columns has a single, empty row."""
    return len(next(iter(columns.values()))) if columns else 1


def take(columns: Columns, rows: Any) -> dict[str, Array]:
    """Return the ``rows`` of a table, which are indices, a mask or a slice."""
    return {name: column[rows] for name, column in columns.items()}


def row(columns: Columns, index: int) -> dict[str, float]:
    """Return row ``index`` of a table as named numbers."""
    return {name: float(column[index]) for name, column in columns.items()}


def as_columns(rows: Sequence[Mapping[str, float]]) -> dict[str, Array]:
    """Turn rows of named numbers into a table."""
    return {name: np.array([entry[name] for entry in rows], dtype=float) for name in rows[0]}


def product(first: Columns, second: Columns) -> dict[str, Array]:
    """Return the Cartesian product of two tables, in which ``second`` varies fastest."""
    slow = {name: column.repeat(row_count(second)) for name, column in first.items()}
    return slow | {name: np.tile(column, row_count(first)) for name, column in second.items()}


def label_rows(columns: Columns, count: int) -> np.ndarray:
    """Return a label for each of ``count`` rows: 0 for the first distinct row, then 1, and on."""
    if not columns:
        return np.zeros(count, dtype=np.intp)
    order = np.lexsort(list(columns.values()))  # stable, and five times as fast as np.unique
    is_new = np.arange(count) == 0
    for column in columns.values():
        in_order = np.asarray(column)[order]
        is_new[1:] |= in_order[1:] != in_order[:-1]
    label_of_group = np.argsort(np.argsort(order[is_new]))
    labels = np.empty(count, dtype=np.intp)
    labels[order] = label_of_group[np.cumsum(is_new) - 1]
    return labels


def split(labels: np.ndarray) -> list[np.ndarray]:
    """Return the row indices of each label, in the order of the labels."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
