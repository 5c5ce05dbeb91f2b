"""What a method asks of a model, and what it gets back."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from fevaldesign.columns import Array, Columns, row_count
from fevaldesign.model.kinds import GRADIENTS, Kind
from fevaldesign.runtime.checkpoint import KEY_BYTES
from fevaldesign.runtime.journal import Entry

#: What happens where a model raises, or gives a number that is not finite.
#:
#: - "raise": a `ComputationError`.
#: - "mark": all rows of a call that raised hold NaN. Numbers that are not finite are kept.
#: - "isolate": as "mark", but the call is bisected, so that only the rows at fault hold NaN.
OnFailure = Literal["raise", "mark", "isolate"]
#: Indices of some of a request's rows.
Rows = NDArray[np.intp]


class Outcome(NamedTuple):
    """An `Evaluation`, with NaN in the rows where the model raised."""

    values: Array  #: shape (rows, sensors)
    gradients: Array  #: shape (rows, sensors, inputs)
    errors: dict[int, str]  #: by row; in a failed vectorised call, only its first row has one
    #: The ``errors`` of the `Evaluation`.
    gradient_errors: Array | None = None
    #: The `Kind.extras`, of shape (rows, sensors, extras).
    extras: Array | None = None

    def of_row(self, row: int) -> "Outcome":
        """Return one row as an outcome of its own."""
        return Outcome(
            self.values[[row]],
            self.gradients[[row]],
            {0: self.errors[row]} if row in self.errors else {},
            None if self.gradient_errors is None else self.gradient_errors[[row]],
        )


@dataclass(frozen=True)
class Request:
    """An output at some points: each with every sensor, or, if ``paired``, each with its own."""

    output: str
    points: Columns
    sensors: Columns
    wrt: tuple[str, ...]
    paired: bool
    on_failure: OnFailure
    kind: Kind = GRADIENTS

    def __post_init__(self) -> None:
        if self.on_failure not in get_args(OnFailure):
            raise ValueError(f"on_failure is {self.on_failure!r}, not in {get_args(OnFailure)}.")

    @property
    def after_value(self) -> tuple[str, ...]:
        """The names of the numbers that follow each value."""
        return self.wrt + self.kind.extras

    @property
    def row_columns(self) -> Columns:
        """The columns that have an entry for each row of the outcome."""
        return {**self.points, **self.sensors} if self.paired else self.points

    @property
    def row_count(self) -> int:
        return row_count(self.row_columns)

    @property
    def sensor_count(self) -> int:
        return 1 if self.paired else row_count(self.sensors)

    def checkpoint_keys(self, tasks: Sequence[Rows], tag: str = "") -> list[bytes]:
        """Return a key for each of ``tasks``. Checkpoints hold these, so they must not change.

        A ``tag`` distinguishes requests to a model other than the study's.
        """
        output = self.output + self.kind.tag + tag
        names = (output, list(self.points), list(self.sensors), self.after_value, self.paired)
        shared = hashlib.blake2b(repr(names).encode(), digest_size=KEY_BYTES)
        if not self.paired:
            for column in self.sensors.values():
                shared.update(column.tobytes())
        columns = self.row_columns.values()
        keys = []
        for rows in tasks:
            hasher = shared.copy()
            for column in columns:
                hasher.update(column[rows].data)
            keys.append(hasher.digest())
        return keys


def errors_key(key: bytes) -> bytes:
    """Return the key of the gradients' errors, which have a record beside that of their task."""
    return hashlib.blake2b(b"errors of " + key, digest_size=KEY_BYTES).digest()


class PartialOutcome:
    """The outcome of a request while it is filled in, from the model or from a checkpoint."""

    def __init__(self, request: Request) -> None:
        sensors = request.sensor_count
        width, self._inputs = len(request.after_value), len(request.wrt)
        #: For each row and sensor, the value, the gradient and any extras. NaN until known.
        self.numbers = np.full((request.row_count, sensors, 1 + width), np.nan)
        #: How many numbers one row holds.
        self.row_size = sensors * (1 + width)
        #: How many of them are not values.
        self.gradient_size = sensors * width
        self._errors: dict[int, str] = {}
        self._gradient_errors: Array | None = None

    def fill(self, rows: Rows, result: Array | str) -> None:
        """Take the `Call.result` of some ``rows``: their numbers, or the message of a failure."""
        if isinstance(result, str):
            self._errors[int(rows[0])] = result
        else:
            self.numbers[rows] = result

    def fill_errors(self, rows: Rows, errors: Array) -> None:
        """Take the estimated errors of some rows' gradients, flattened or not."""
        if self._gradient_errors is None:
            self._gradient_errors = np.zeros(self.numbers[..., 1:].shape)
        self._gradient_errors[rows] = errors.reshape(len(rows), *self._gradient_errors.shape[1:])

    def errors_entry(self, rows: Rows) -> Entry | None:
        """Return the gradients' errors of ``rows`` as they are recorded, if there are any."""
        return None if self._gradient_errors is None else Entry(self._gradient_errors[rows], "")

    def entry(self, rows: Rows) -> Entry:
        """Return some rows as they are recorded: with the first of their errors only."""
        message = next((self._errors[row] for row in sorted(self._errors) if row in rows), "")
        return Entry(self.numbers[rows], message)

    def restore(self, rows: Rows, entry: Entry) -> None:
        """Take the recorded `entry` of some rows."""
        self.numbers[rows] = entry.numbers.reshape(len(rows), *self.numbers.shape[1:])
        if entry.message:
            first_failed = rows[np.isnan(self.numbers[rows, 0, 0]).argmax()]
            self._errors[int(first_failed)] = entry.message

    def outcome(self) -> Outcome:
        gradients, extras = np.split(self.numbers[..., 1:], [self._inputs], axis=-1)
        errors = self._gradient_errors
        errors = None if errors is None else errors[..., : self._inputs]
        return Outcome(self.numbers[..., 0], gradients, self._errors, errors, extras)
