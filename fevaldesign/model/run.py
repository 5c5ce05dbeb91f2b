"""The one path by which a method evaluates a model: spread over ranks, recorded, stoppable."""

import hashlib
import os
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from fevaldesign.columns import Array, Columns, label_rows, row, row_count, split, take
from fevaldesign.errors import ComputationError, Error, InputError, Stopped, describe, explain
from fevaldesign.model.base import Model
from fevaldesign.runtime import mpi, signals
from fevaldesign.runtime.checkpoint import Checkpoint, checkpoint_path
from fevaldesign.runtime.hashing import is_users
from fevaldesign.runtime.progress import Progress

#: Solves that each group of ranks does between two checkpoint records.
BATCH = 4
_PACKAGE = str(Path(__file__).parents[1] / "_")[:-1]


class Outcome(NamedTuple):
    """An `Evaluation`, with NaN in the rows where the model raised."""

    values: Array
    gradients: Array
    errors: dict[int, str]  #: by row; in a failed vectorised call, only its first row has one


@dataclass(frozen=True)
class _Request:
    output: str
    points: Columns
    sensors: Columns
    wrt: tuple[str, ...]
    paired: bool
    strict: bool
    isolate: bool

    def keys(self, parts: Sequence[Any]) -> list[bytes]:
        """Return a digest for each of some sets of rows."""
        by_row = {**self.points, **self.sensors} if self.paired else self.points
        names = (self.output, list(self.points), list(self.sensors), self.wrt, self.paired)
        base = hashlib.blake2b(repr(names).encode(), digest_size=16)
        for column in () if self.paired else self.sensors.values():
            base.update(column.tobytes())
        keys = []
        for rows in parts:
            hasher = base.copy()
            for column in by_row.values():
                hasher.update(column[rows].tobytes())
            keys.append(hasher.digest())
        return keys

    def where(self, rows: np.ndarray) -> str:
        """Spell the inputs that some rows share."""
        table = take({**self.points, **self.sensors} if self.paired else self.points, rows)
        return describe({name: c[0] for name, c in table.items() if (c == c[0]).all()})


def _raised(request: _Request, rows: np.ndarray, error: BaseException) -> str:
    if isinstance(error, Error):
        return f"'{request.output}' failed: {error}"
    text = f"'{request.output}' failed at {request.where(rows)}: {explain(error)}"
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if is_users(f.filename) and not f.filename.startswith(_PACKAGE)]
    if own:
        text += f" ({Path(own[-1].filename).name}, line {own[-1].lineno})"
    if "truth value of an array" in text or "converted to Python scalars" in text:
        text += ". Arguments arrive as arrays: use NumPy, or FunctionModel(..., vectorised=False)"
    return text


class Run:
    """Evaluates one model on all ranks of ``comm``. Every method is collective.

    The ranks form groups, one for each copy of the model. Each group evaluates its share of the
    points, and every rank receives every result, in an order that does not depend on the split.
    So all ranks can run the same search in step.
    """

    def __init__(self, model: Model, comm: Any, progress: Progress) -> None:
        self.model, self.comm, self.progress = model, comm, progress
        leader = comm.rank if model.comm is None else model.comm.bcast(comm.rank)
        leaders = sorted(set(comm.allgather(leader)))
        self.groups, self.group = len(leaders), leaders.index(leader)
        self._leads = leader == comm.rank
        #: Set once a stop has kept an evaluation from being made.
        self.interrupted: Stopped | None = None
        self._checkpoint: Checkpoint | None = None
        self._replaying = False
        self._unconfirmed: Path | None = None
        self._deadline = np.inf
        self._stop: str | None = None
        self._fault: str | None = None

    def evaluate(
        self,
        output: str,
        points: Columns,
        *,
        sensors: Columns | None = None,
        wrt: Sequence[str] = (),
        paired: bool = False,
        costly: bool | None = None,
        owners: np.ndarray | None = None,
        strict: bool = True,
        isolate: bool = False,
    ) -> Outcome:
        """Do `Model.evaluate`, or, if ``paired``, `Model.evaluate_pairs`.

        Args:
            costly: Whether each point costs a solve; by default, unless the model is vectorised.
                Costly points are recorded one by one, and go out in batches.
            owners: An integer for each point. Points with the same one always go to the same
                group, which keeps the model's caches of use. By default, the row.
            strict: Whether a failed or non-finite evaluation is a `ComputationError`.
            isolate: Whether to retry a failed call point by point, to learn which ones fail.

        Raises:
            Stopped: A signal or the time limit came, and this needs a new evaluation.
        """
        request = _Request(output, points, sensors or {}, tuple(wrt), paired, strict, isolate)
        count = row_count({**points, **request.sensors} if paired else points)
        shape = (count, 1 if paired else row_count(sensors), 1 + len(wrt))
        table = np.full(shape, np.nan)
        errors: dict[int, str] = {}
        rows = np.arange(count)
        groups = (rows if owners is None else owners) % self.groups
        costly = self.model.costly if costly is None else costly

        parts = [rows]
        if costly:  # rows that one solve serves stay together
            parts = split(label_rows(points, count) if paired else rows)
            if owners is None:
                for number, part in enumerate(parts):
                    groups[part] = number % self.groups
        keys = request.keys(parts)
        waiting = self._replay(keys, parts, table, errors)
        if self._unconfirmed and np.isfinite(table[0]).all():
            self._confirm(request, keys[0], table[0], groups[0])
        for batch in self._batches(waiting, parts, groups):
            shares = [parts[index][groups[parts[index]] == self.group] for index in batch]
            self._compute(request, keys[batch[0]], shares, table, errors)
            for index in batch:
                self._record(keys[index], parts[index], table, errors)
        outcome = Outcome(table[..., 0], table[..., 1:], errors)
        if strict and not np.isfinite(table).all():  # recorded by a run that allowed failures
            raise ComputationError(failure(output, points, outcome))
        return outcome

    def _batches(self, waiting: list[int], parts: list[Any], groups: Any) -> list[list[int]]:
        batches: dict[int, list[int]] = {}
        queued = [0] * self.groups
        for index in waiting:
            group = groups[parts[index][0]]
            batches.setdefault(queued[group] // BATCH, []).append(index)
            queued[group] += 1
        return list(batches.values())

    def _call(self, request: _Request, rows: np.ndarray) -> list[tuple[np.ndarray, Array | str]]:
        """Evaluate some rows on this group. Return them with their numbers or their error."""
        points = take(request.points, rows)
        evaluate = self.model.evaluate_pairs if request.paired else self.model.evaluate
        sensors = take(request.sensors, rows) if request.paired else request.sensors
        try:
            with mpi.together(self.model.comm):
                values, gradients = evaluate(
                    request.output, points, sensors=sensors, wrt=request.wrt
                )
        except (InputError, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            if request.strict:
                raise ComputationError(_raised(request, rows, error)) from error
            if request.isolate and len(rows) > 1:
                return [
                    done for half in np.array_split(rows, 2) for done in self._call(request, half)
                ]
            return [(rows, _raised(request, rows, error))]
        numbers = np.concatenate([values[..., None], gradients], axis=-1)
        if request.strict and not np.isfinite(numbers).all():
            raise ComputationError(failure(request.output, points, Outcome(values, gradients, {})))
        return [(rows, numbers)]

    def _honour_stop(self) -> None:
        if self._stop is not None:
            self.interrupted = Stopped(self._stop)
            raise self.interrupted

    def _compute(
        self, request: _Request, key: bytes, shares: list[Any], table: Array, errors: dict[int, str]
    ) -> None:
        self._honour_stop()
        done = []
        with mpi.together(self.comm if self.groups > 1 else None):
            for rows in shares:
                if len(rows):
                    done += self._call(request, rows)
        stop = signals.received() or ("the time limit" if time.time() > self._deadline else None)
        reports = self.comm.allgather((key, stop, self._fault, done if self._leads else []))
        self._stop = next((report[1] for report in reports if report[1]), None)
        for their_key, _, fault, results in reports:
            if their_key != key:
                self._honour_stop()  # a Ctrl-C may have cut one rank's NOMAD run short
                raise ComputationError(
                    "the ranks asked for different evaluations. Give every rank the same study, "
                    "the same libraries and the same kind of processor."
                )
            if fault is not None:
                raise ComputationError(fault)
            for rows, result in results:
                if isinstance(result, str):
                    errors[int(rows[0])] = result
                else:
                    table[rows] = result

    def _replay(
        self, keys: list[bytes], parts: list[Any], table: Array, errors: dict[int, str]
    ) -> list[int]:
        """Fill in what the checkpoint holds, and return which parts it lacks."""
        if not self._replaying:
            return list(range(len(keys)))
        found = None if self._checkpoint is None else [self._checkpoint.get(key) for key in keys]
        found = self.comm.bcast(found)
        for rows, payload in zip(parts, found, strict=True):
            if payload is not None:
                numbers = np.frombuffer(payload, "<f8", len(rows) * table[0].size)
                table[rows] = numbers.reshape(len(rows), *table.shape[1:])
                if text := payload[numbers.nbytes :]:
                    errors[int(rows[np.isnan(table[rows, 0, 0]).argmax()])] = text.decode()
        return [index for index, payload in enumerate(found) if payload is None]

    def _confirm(self, request: _Request, key: bytes, recorded: Array, group: int) -> None:
        """Evaluate one recorded point again, to catch a change that no digest can see."""
        path, self._unconfirmed = self._unconfirmed, None
        again, stop = np.full((1, *recorded.shape), np.nan), self._stop
        self._stop = None
        self._compute(request, key, [np.arange(int(group == self.group))], again, {})
        self._stop = stop
        if not (np.abs(again[0] - recorded) <= 1e-5 * np.abs(recorded).max()).all():
            raise InputError(
                f"{path}: '{request.output}' no longer gives the numbers in this checkpoint, so "
                "the model or its data have changed. Undo that, or start again with --fresh."
            )

    def _record(self, key: bytes, rows: np.ndarray, table: Array, errors: dict[int, str]) -> None:
        if self._checkpoint is None or self._fault is not None:
            return
        text = next((errors[index] for index in sorted(errors) if index in rows), "")
        try:
            self._checkpoint.put(key, table[rows].astype("<f8").tobytes() + text.encode())
        except OSError as error:  # the other ranks learn of it in the next exchange
            self._fault = _unwritable(self._checkpoint.path, error)

    def _resume(self, path: Path, identity: str) -> None:
        def open_on_root() -> int:
            try:
                self._checkpoint = Checkpoint(path, identity)
            except OSError as error:
                raise ComputationError(_unwritable(path, error)) from error
            if self._checkpoint.damaged:
                self.progress.say(f"The end of {path} was damaged, and is computed again.")
            return len(self._checkpoint)

        records = mpi.on_root(self.comm, open_on_root)
        self._replaying = records > 0
        if records:
            self._unconfirmed = path
            self.progress.say(f"Resuming from {records} records in {path}.")


def _unwritable(path: Path, error: OSError) -> str:
    return (
        f"{path}: the checkpoint cannot be written ({error.strerror}). Make room or choose another "
        "folder. The same command then goes on from the last record."
    )


def failure(output: str, points: Columns, outcome: Outcome) -> str:
    """Describe the first failed evaluation of an outcome that has one."""
    if outcome.errors:
        return outcome.errors[min(outcome.errors)]
    bad, what = ~np.isfinite(outcome.values).all(axis=1), "value"
    if not bad.any():
        bad, what = ~np.isfinite(outcome.gradients).all(axis=(1, 2)), "gradient"
    where = describe(row(points, int(bad.argmax())))
    return (
        f"'{output}' has a {what} that is NaN or infinite at {where}. Check the model there, or "
        "narrow the study's ranges and distributions"
    )


@contextmanager
def running(
    model: Model,
    *,
    comm: Any = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    max_time: float | None = None,
    method: str = "",
    identity: str = "",
) -> Iterator[Run]:
    """Open a `Run`. Collective.

    With a ``checkpoint`` folder, evaluations go to a file named after ``method`` and the digest
    ``identity``, and signals stop the run cleanly. The file stays until the caller removes it.
    """
    mpi.check_launcher()
    comm = mpi.world() if comm is None else comm
    if max_time is not None and not max_time >= 0:
        raise InputError(f"the time limit is {max_time}. Give a number of seconds, zero or more.")
    run = Run(model, comm, Progress(progress and comm.rank == 0))
    if max_time is not None:
        run._deadline = time.time() + max_time
    with ExitStack() as stack:
        # One thread also keeps sums, and so searches, the same on any number of ranks.
        stack.enter_context(threadpool_limits(1, user_api="blas"))
        stack.enter_context(signals.listening() if checkpoint is not None else nullcontext())
        if checkpoint is not None:
            identity = comm.bcast(identity)
            run._resume(checkpoint_path(Path(checkpoint), method, identity), identity)
            if run._checkpoint is not None:
                stack.callback(run._checkpoint.close)
        yield run
