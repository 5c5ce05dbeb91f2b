"""The record of a run's results and their replay: a checkpoint file, as all ranks see it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError, Stopped
from fevaldesign.runtime import mpi
from fevaldesign.runtime.checkpoint import Checkpoint
from fevaldesign.runtime.progress import Progress

_STORED_FLOAT = "<f8"


class Entry(NamedTuple):
    """The result of one task. Its record holds the numbers, flattened, and then the message."""

    numbers: Array
    #: Why some of the numbers are NaN, or empty.
    message: str

    @property
    def has_failed(self) -> bool:
        return not np.isfinite(self.numbers).all()

    def encode(self) -> bytes:
        return self.numbers.astype(_STORED_FLOAT).tobytes() + self.message.encode()

    @classmethod
    def decode(cls, payload: bytes, size: int) -> "Entry":
        """Read a record that holds ``size`` numbers."""
        numbers = np.frombuffer(payload, _STORED_FLOAT, size)
        return cls(numbers, payload[numbers.nbytes :].decode())


class Journal:
    """Records results on rank 0, and gives those of an earlier run to every rank.

    ``Journal(comm)`` keeps nothing. `open_journal` makes one that has a file.

    Args:
        checkpoint: The open file on rank 0, and None on the others.
        resumed_from: The file's path, on every rank, if it holds records of an earlier run.
    """

    def __init__(
        self, comm: Any, checkpoint: Checkpoint | None = None, resumed_from: Path | None = None
    ) -> None:
        self._comm = comm
        self._checkpoint = checkpoint
        self.resumed_from = resumed_from
        #: Why the file can no longer be written. Only rank 0 knows, and must tell the others.
        self.write_error: str | None = None
        #: The keys of the failures that this run has recorded or replayed.
        self._failures: set[bytes] = set()

    @property
    def has_file(self) -> bool:
        """Whether this rank has a checkpoint."""
        return self._checkpoint is not None

    def replay(self, keys: Sequence[bytes], sizes: Sequence[int]) -> dict[int, Entry]:
        """Return what an earlier run recorded, by position in ``keys``. Collective.

        Args:
            sizes: How many numbers each key stands for.
        """
        if self.resumed_from is None:
            return {}
        checkpoint = self._checkpoint
        payloads = self._comm.bcast(None if checkpoint is None else list(map(checkpoint.get, keys)))
        entries = {
            position: Entry.decode(payload, size)
            for position, (payload, size) in enumerate(zip(payloads, sizes, strict=True))
            if payload is not None
        }
        self._failures.update(keys[place] for place, entry in entries.items() if entry.has_failed)
        return entries

    def record(self, key: bytes, entry: Entry) -> None:
        """Append a result. Not collective, so a failure sets `write_error` and does not raise."""
        if self._checkpoint is None or self.write_error is not None:
            return
        try:
            self._checkpoint.put(key, entry.encode())
        except OSError as error:
            self.write_error = _unwritable(self._checkpoint.path, error)
        if entry.has_failed:
            self._failures.add(key)

    def withdraw_failures(self) -> None:
        """Have the next run try every failure again. Not collective."""
        for key in sorted(self._failures):
            self.record(key, Entry(np.empty(0), ""))


def _unwritable(path: Path, error: OSError) -> str:
    return (
        f"{path}: the checkpoint cannot be written ({error.strerror}). Make room or choose another "
        "folder. The same command then goes on from the last record."
    )


@contextmanager
def on_error(forget_failures: Callable[[], None]) -> Iterator[None]:
    """Call ``forget_failures`` if an error ends a command, but not if it is only stopped.

    Its cause, such as a missing licence, may be gone by the next run. After a stop, failures are
    replayed, so that runs which pass their time limit do not use up every job of a chain.
    """
    try:
        yield
    except Exception as error:
        if not isinstance(error, Stopped):
            forget_failures()
        raise


@contextmanager
def open_journal(comm: Any, path: Path, identity: str, progress: Progress) -> Iterator[Journal]:
    """Open or create the checkpoint at ``path``, for a study's digest ``identity``. Collective."""
    checkpoint: Checkpoint | None = None
    with ExitStack() as stack:

        def open_and_count() -> int:
            nonlocal checkpoint
            try:
                checkpoint = Checkpoint(path, identity)
            except OSError as error:
                raise ComputationError(_unwritable(path, error)) from error
            stack.callback(checkpoint.close)
            if checkpoint.damaged:
                progress.say(f"The end of {path} was damaged, and is computed again.")
            return len(checkpoint)

        records = mpi.on_root(comm, open_and_count)
        if records:
            progress.say(f"Resuming from {records} records in {path}.")
        journal = Journal(comm, checkpoint, resumed_from=path if records else None)
        with on_error(journal.withdraw_failures):
            yield journal
