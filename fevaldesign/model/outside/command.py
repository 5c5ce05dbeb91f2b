"""The runs of one command: kept beside its checkpoint, shared among its ranks, and announced."""

import itertools
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fevaldesign.columns import label_rows, row, row_count, split, take
from fevaldesign.errors import InputError
from fevaldesign.model.outside.record import RunRecord
from fevaldesign.model.outside.simulator import Simulator
from fevaldesign.model.request import Request
from fevaldesign.runtime import mpi
from fevaldesign.runtime.checkpoint import runs_path
from fevaldesign.runtime.progress import Progress

#: Work is announced if it takes this many runs, or this many seconds.
_MANY_RUNS, _LONG_SECONDS = 50, 60


def _duration(seconds: float) -> str:
    for unit, length in [("days", 86400), ("h", 3600), ("min", 60)]:
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s"


class CommandRuns:
    """A simulator's runs, as all ranks of a command see them. Every method is collective."""

    def __init__(self, simulator: Simulator, comm: Any, progress: Progress) -> None:
        self.simulator, self._runs = simulator, simulator.runs
        self._comm, self._progress = comm, progress
        #: How many runs the command has made, and the time that they took together.
        self.count, self._seconds = 0, 0.0
        #: The stage of the last request, the count at its start, and whether it was announced.
        self._stage, self._count_before, self._is_announced = "", 0, False

    def exchange(self) -> None:
        """Give every rank the runs that the others have made."""
        made, self._runs.made = self._runs.made, []
        for records in self._comm.allgather(made):
            self._runs.learn(records)
            self.count += len(records)
            self._seconds += sum(record.seconds for record in records)

    def _say_runs(self, lead: str, count: int) -> None:
        seconds = count * self._seconds / max(self.count, 1) / self._comm.size
        if count >= _MANY_RUNS or seconds >= _LONG_SECONDS:
            time = f", or {_duration(seconds)}" if seconds >= 1 else ""
            self._progress.say(f"{lead} {count:,} runs of the simulator{time}.")

    def announce(self, what: str, gradients: int, wrt: tuple[str, ...]) -> None:
        """Say how many runs some gradients may take."""
        self._say_runs(f"{what}: expect up to about", gradients * self.simulator.runs_for(wrt))
        self._stage, self._is_announced = what, True

    def forecast(self, request: Request) -> None:
        """Say how many runs a large request takes, or the stage that it is part of."""
        title, done, total = self._progress.position
        if title != self._stage:
            self._stage, self._count_before, self._is_announced = title, self.count, False
        if self._is_announced or not self._progress.is_shown:
            return
        spent = self.count - self._count_before
        if total and done and spent:
            self._is_announced = True
            self._say_runs(f"{title}: expect up to about", round(spent * total / done))
            return
        points = {n: c for n, c in request.points.items() if n in self.simulator.inputs}
        groups = split(label_rows(points, row_count(request.points)))
        distinct = take(points, [rows[0] for rows in groups])
        new = sum(not self._runs.is_known(row(distinct, i)) for i in range(len(groups)))
        lead = f"{title or request.output}: expect about"
        self._say_runs(lead, new * self.simulator.runs_for(request.wrt))

    def _resumed_records(self, checkpoint: Path) -> list[RunRecord]:
        """Return the runs beside a checkpoint, unless they show that the simulator has changed."""
        if not checkpoint.exists():
            shutil.rmtree(runs_path(checkpoint), ignore_errors=True)
        records = list(self._runs.records_in(runs_path(checkpoint)))
        for record in records:
            if not self._runs.holds(record):
                changed = record.changed_file()
                cause = f"{changed} has changed" if changed else "a run now gives other numbers"
                raise InputError(
                    f"{checkpoint}: the simulator is no longer the one in this checkpoint, as "
                    f"{cause}. Undo that, or start again with --fresh."
                )
        return records

    def _look_at_stores(self, checkpoint: Path | None) -> tuple[list[RunRecord], dict[str, bool]]:
        """Return the checkpoint's runs, and the verdicts that spare other ranks a repeated run."""
        records = self._resumed_records(checkpoint) if checkpoint else []
        folder = self._runs.runner.folder
        sound = (r for r in self._runs.records_in(folder) if not r.failure) if folder else ()
        if any(map(self._runs.holds, itertools.islice(sound, 1))):
            self._progress.say(f"Using the earlier runs in {folder}. Delete it to start afresh.")
        return records, self._runs.verdicts

    @contextmanager
    def opened(self, checkpoint: Path | None) -> Iterator[None]:
        """Keep the runs of this block beside a checkpoint, which must not have been made yet."""
        self._runs.failures.clear()
        self._runs.made.clear()
        records, verdicts = mpi.on_root(self._comm, lambda: self._look_at_stores(checkpoint))
        self._runs.learn(records)
        self._runs.verdicts.update(verdicts)
        self._runs.store = checkpoint and runs_path(checkpoint).absolute()
        try:
            yield
        finally:
            self._runs.store = None
            self._progress.say(f"The simulator was run {self.count:,} times.")
