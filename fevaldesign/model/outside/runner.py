"""One run of a simulator's function, with its working folder, its time limit and its log."""

import os
import shutil
import subprocess
import tempfile
import time
import traceback
from collections.abc import Callable, Mapping
from contextlib import ExitStack, chdir
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from fevaldesign.errors import ComputationError, InputError, describe, explain
from fevaldesign.model.outside.outputs import Outputs, checked_outputs
from fevaldesign.model.outside.record import LOG_NAME, RECORD_NAME, RunRecord, unwritable
from fevaldesign.runtime import cache
from fevaldesign.runtime.isolation import call_in_subprocess, launcher_hidden
from fevaldesign.runtime.used_files import watching


class _Answer(NamedTuple):
    """What came of a call, in a form that can pass between processes."""

    record: RunRecord
    #: For the log of a failed run.
    details: str = ""
    #: The message of an `InputError`, which ends the job.
    refusal: str = ""


def _details(error: BaseException) -> str:
    """Return a traceback, with what a failed program printed if the function captured that."""
    parts = traceback.format_exception(error)
    if isinstance(error, subprocess.CalledProcessError | subprocess.TimeoutExpired):
        parts += [os.fsdecode(printed) for printed in (error.stdout, error.stderr) if printed]
    return "".join(parts)


def _cause(error: BaseException) -> str:
    """Describe an exception, without a whole command, whose temporary paths differ by run."""
    if isinstance(error, subprocess.CalledProcessError):
        kind = "signal" if error.returncode < 0 else "status"
        return f"its program ended with {kind} {abs(error.returncode)}"
    return explain(error).rstrip(".")


def _clear(folder: Path) -> None:
    """Empty a run's folder, so that a failed program's outputs are not read from an earlier run."""
    folder.mkdir(parents=True, exist_ok=True)
    for path in folder.iterdir():
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        elif path.name != f"{RECORD_NAME}.lock":
            path.unlink()


@dataclass(frozen=True)
class Runner:
    """Calls a function: in this process, unless each run has a folder or a time limit."""

    function: Callable[..., Any]
    #: Holds a working folder for each run.
    folder: Path | None
    time_limit: float | None

    @property
    def forks(self) -> bool:
        """Whether each run has a process of its own."""
        return bool(self.folder or self.time_limit)

    def _call(self, point: Mapping[str, float]) -> _Answer:
        try:
            with launcher_hidden(), watching() as used:
                outputs = checked_outputs(self.function(**point))
        except InputError as error:
            return _Answer(RunRecord(point), refusal=str(error))
        except (Exception, SystemExit) as error:
            # It lists no files, since the outputs that it left unwritten would pass for inputs.
            return _Answer(RunRecord(point, failure=_cause(error)), _details(error))
        return _Answer(RunRecord(point, outputs, files=used.digests()))

    def _call_in_subprocess(
        self, point: Mapping[str, float], folder: Path | None, log: Path
    ) -> _Answer:
        try:
            return call_in_subprocess(
                lambda: self._call(point), log=log, folder=folder, time_limit=self.time_limit
            )
        except ComputationError as error:
            return _Answer(RunRecord(point, failure=str(error)))

    def run(self, point: Mapping[str, float], name: str) -> RunRecord:
        """Make the run ``name`` at ``point``. With no folder, the cache keeps a failure's log.

        Raises:
            InputError: The function is wrong, or nothing can be written.
        """
        start, folder = time.monotonic(), self.folder and self.folder / name
        log = folder / LOG_NAME if folder else cache.folder("failed-runs") / f"{name}.log"
        try:
            if self.forks:
                if folder:
                    _clear(folder)
                log.parent.mkdir(parents=True, exist_ok=True)
                log.write_bytes(b"")
                record, details, refusal = self._call_in_subprocess(point, folder, log)
            else:
                log.unlink(missing_ok=True)
                record, details, refusal = self._call(point)
            if record.failure:
                failure = f"the run at {describe(point)} failed: {record.failure}"
                log.parent.mkdir(parents=True, exist_ok=True)
                with log.open("a", errors="replace") as file:
                    print(details, f"The inputs were {dict(point)}", failure, sep="\n", file=file)
                record = replace(record, failure=f"{failure}. Its log is {log}")
            elif not folder:
                log.unlink(missing_ok=True)
        except OSError as error:
            raise unwritable(log.parent, error) from None
        if refusal:
            raise InputError(refusal)
        return replace(record, seconds=time.monotonic() - start)

    def call_unrecorded(self, point: Mapping[str, float]) -> Outputs:
        """Call the function at ``point`` in this process, as it may be collective. Keep nothing."""
        with ExitStack() as stack:
            if self.folder:
                scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
                stack.enter_context(chdir(stack.enter_context(scratch)))
            stack.enter_context(launcher_hidden())
            return checked_outputs(self.function(**point))
