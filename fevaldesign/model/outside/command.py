"""The runs of one command: kept beside its checkpoint, shared among its ranks, and announced."""

import itertools
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fevaldesign.columns import label_rows, row, row_count
from fevaldesign.errors import InputError
from fevaldesign.model.collective_guard import perturbed
from fevaldesign.model.outside.record import RunRecord
from fevaldesign.model.outside.runs import Runs
from fevaldesign.model.request import Request
from fevaldesign.runtime import mpi
from fevaldesign.runtime.checkpoint import runs_path
from fevaldesign.runtime.collectives import caller_of
from fevaldesign.runtime.journal import on_error
from fevaldesign.runtime.progress import Progress

#: A request within a stage is announced if it takes this many runs, or this many seconds.
_MANY_RUNS, _LONG_SECONDS = 50, 60


def _duration(seconds: float) -> str:
    for unit, length in [("days", 86400), ("h", 3600), ("min", 60)]:
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s"


@dataclass
class _Stage:
    """A stage of the progress display, and what the user has been told of its runs."""

    title: str
    count_before: int
    has_begun: bool = False
    has_total: bool = False


class CommandRuns:
    """The `SharedRuns` of a simulator.

    Args:
        inputs: The names of the simulator's inputs.
        runs_for: Returns how many runs a gradient with respect to some inputs usually takes.
    """

    def __init__(
        self,
        runs: Runs,
        inputs: Sequence[str],
        runs_for: Callable[[Sequence[str]], int],
        comm: Any,
        progress: Progress,
    ) -> None:
        self._runs, self._inputs, self._runs_for = runs, inputs, runs_for
        self.function = runs.runner.function
        self._comm, self._progress = comm, progress
        #: How many runs the command has made, and the time that they took together.
        self.count, self._seconds = 0, 0.0
        #: How many runs its requests would have taken if no difference had needed a second step.
        self._usual = 0
        self._stage: _Stage | None = None

    def exchange(self) -> None:
        made, self._runs.made = self._runs.made, []
        for records in self._comm.allgather(made):
            self._runs.learn(records)
            self.count += len(records)
            self._seconds += sum(record.seconds for record in records)

    def trial_call(self, request: Request) -> Callable[[int], object]:
        """Where possible, the first attempt is a run that the request needs anyway."""
        runs, comm, first = self._runs, self._comm, row(request.points, 0)
        point = {name: first[name] for name in self._inputs if name in first}
        is_needed = not (runs.runner.forks or any(comm.allgather(runs.is_known(point))))

        def call(attempt: int) -> object:
            if not (is_needed and attempt == 0):
                return runs.runner.call_unrecorded(perturbed(point, attempt + 1))
            return (
                runs.get(point)
                if comm.rank == caller_of(comm)
                else runs.runner.call_unrecorded(point)
            )

        return call

    def _seconds_for(self, count: int) -> float:
        return count * self._seconds / max(self.count, 1) / self._comm.size

    def _say_runs(self, lead: str, count: int) -> None:
        seconds = self._seconds_for(count)
        time = f", or {_duration(seconds)}" if seconds >= 1 else ""
        self._progress.say(f"{lead} {count:,} run{'s' * (count != 1)} of the simulator{time}.")

    def _likely(self, usual: int) -> int:
        """Correct a number of runs by how many this command has needed so far."""
        return round(usual * max(1, self.count / self._usual)) if self._usual else usual

    def announce(self, title: str, gradients: int, wrt: tuple[str, ...]) -> None:
        count = self._likely(gradients * self._runs_for(wrt))
        self._say_runs(f"{title}: expect up to about", count)
        self._stage = _Stage(title, self.count, has_begun=True, has_total=True)

    def _usual_runs(self, request: Request) -> int:
        points = {n: c for n, c in request.points.items() if n in self._inputs}
        firsts = np.unique(label_rows(points, row_count(request.points)), return_index=True)[1]
        new = sum(not self._runs.is_known(row(points, index)) for index in firsts)
        return new * self._runs_for(request.wrt)

    def forecast(self, request: Request) -> None:
        """Print how many runs a stage begins with, how many it may take, and when many follow."""
        if not self._progress.is_shown:
            return
        title, done, total = self._progress.position
        if self._stage is None or self._stage.title != title:
            self._stage = _Stage(title, self.count)
        stage, usual = self._stage, self._usual_runs(request)
        count, spent = self._likely(usual), self.count - stage.count_before
        self._usual += usual
        if stage.has_total or not count:
            return
        lead = title or f"Evaluating {request.output}"
        if total and done and spent:
            stage.has_total = True
            self._say_runs(f"{lead}: expect up to about", round(spent * total / done))
        elif count >= _MANY_RUNS or self._seconds_for(count) >= _LONG_SECONDS:
            self._say_runs(f"{lead}: the next request takes about", count)
        elif not stage.has_begun and (title or not self.count):
            self._say_runs(f"{lead}: expect at least", count)
        stage.has_begun = True

    def _resumed_records(self, checkpoint: Path) -> list[RunRecord]:
        """Return the runs beside a checkpoint, unless they show that the simulator has changed."""
        if not checkpoint.exists():
            shutil.rmtree(runs_path(checkpoint), ignore_errors=True)
        records = list(self._runs.records_in(runs_path(checkpoint)))
        for record in records:
            if not self._runs.is_current(record):
                changed = record.changed_file()
                cause = f"{changed} has changed" if changed else "a run now gives other numbers"
                raise InputError(
                    f"{checkpoint}: the simulator is no longer the one in this checkpoint, as "
                    f"{cause}. Undo that, or start again with --fresh."
                )
        return records

    def _read_stores(self, checkpoint: Path | None) -> tuple[list[RunRecord], dict[str, bool]]:
        """Return the checkpoint's runs, and the verdicts that spare other ranks a repeated run."""
        records = self._resumed_records(checkpoint) if checkpoint else []
        folder = self._runs.runner.folder
        successful = (r for r in self._runs.records_in(folder) if not r.failure) if folder else ()
        if any(map(self._runs.is_current, itertools.islice(successful, 1))):
            self._progress.say(f"Using the earlier runs in {folder}. Delete it to start afresh.")
        return records, self._runs.verdicts

    @contextmanager
    def opened(self, checkpoint: Path | None) -> Iterator[None]:
        self._runs.begin_command()
        records, verdicts = mpi.on_root(self._comm, lambda: self._read_stores(checkpoint))
        self._runs.learn(records)
        self._runs.verdicts.update(verdicts)
        self._runs.store = checkpoint and runs_path(checkpoint).absolute()
        try:
            with on_error(self._runs.forget_stored_failures):
                yield
        finally:
            self._runs.store = None
            self._progress.say(f"The simulator was run {self.count:,} times.")
