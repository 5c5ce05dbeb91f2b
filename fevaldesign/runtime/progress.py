"""Progress on standard error: bars on a terminal, plain lines in a log."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rich import progress as bars
from rich.console import Console

#: The least time between two lines of a log, which keeps that of a long job short.
_LOG_SECONDS = 10.0


def _on_terminal() -> bool:
    """Say whether standard error ends on a terminal, also through the pipes of MPICH's mpirun."""
    if sys.stderr.isatty():
        return True
    with suppress(OSError, ValueError):
        process = Path("/proc", str(os.getppid()))
        if Path("/proc/self/fd/2").is_fifo() and "hydra" in (process / "comm").read_text():
            launcher = (process / "stat").read_text().rpartition(")")[2].split()[1]
            return os.readlink(f"/proc/{launcher}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
    return False


class Progress:
    """Shows one stage at a time. Ranks other than 0 make one that is not ``shown``."""

    def __init__(self, shown: bool) -> None:
        self.is_shown = shown
        self._bar: bars.Progress | None = None
        self._title, self._done, self._logged = "", 0, 0.0
        self._total: int | None = None

    @property
    def position(self) -> tuple[str, int, int | None]:
        """The title of the present stage, or "", with the steps that it has done and may do."""
        return (self._title, self._done, self._total) if self._title else ("", 0, None)

    def say(self, text: str) -> None:
        """Print a line of ``text``, if progress is shown."""
        if self.is_shown:
            print(text, file=sys.stderr, flush=True)

    @contextmanager
    def stage(self, title: str, total: int | None = None) -> Iterator[None]:
        """Show a stage of at most ``total`` steps. A stage inside another counts towards it."""
        if not self.is_shown or self._title:
            yield
            return
        self._title, self._total, self._done = title, total, 0
        self._logged = start = time.monotonic()
        if _on_terminal():
            self._bar = bars.Progress(
                bars.TextColumn("{task.description}", markup=False),
                bars.BarColumn(),
                bars.MofNCompleteColumn(),
                bars.TimeElapsedColumn(),
                console=Console(stderr=True, force_terminal=True),
                transient=True,
            )
            self._bar.add_task(title, total=total)
            self._bar.start()
        try:
            yield
        finally:
            if self._bar is not None:
                self._bar.stop()
            self._bar, self._title = None, ""
        self.say(f"{title}: done in {time.monotonic() - start:.1f} s")

    def advance(self, steps: int = 1) -> None:
        """Count ``steps`` of the present stage as done."""
        if not self._title:
            return
        self._done += steps
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=self._done)
        elif time.monotonic() - self._logged > _LOG_SECONDS:
            self._logged = time.monotonic()
            of_total = f" of at most {self._total}" if self._total else ""
            self.say(f"{self._title}: {self._done}{of_total}")
