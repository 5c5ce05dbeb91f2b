"""Calling a function in a process of its own, which may crash or hang without ending the job."""

import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing import connection
from pathlib import Path
from typing import TypeVar

from fevaldesign.errors import ComputationError

T = TypeVar("T")

#: Seconds between the request to end and the kill, in which an ``mpirun`` can end its own ranks.
_GRACE = 0.5
#: Variables by which a program would try to join this job as the rank that started it.
_LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "HYDRA_", "HYDI_", "OMPI_", "MPI_LOCAL")
#: Those of them that are the user's own settings, and are kept.
_SETTINGS = ("OMPI_ALLOW_", "OMPI_MCA_btl", "OMPI_MCA_pml")
#: The rank stays in ``os.environ`` for the function to read, but is not inherited.
_RANKS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK")


def is_launcher_variable(variable: str) -> bool:
    """Say whether an MPI launcher set an environment variable."""
    return variable.startswith(_LAUNCHER_PREFIXES) and not variable.startswith(_SETTINGS)


@contextmanager
def launcher_hidden() -> Iterator[None]:
    """Hide the MPI launcher from the programs that start in this block."""
    hidden = {name: value for name, value in os.environ.items() if is_launcher_variable(name)}
    for name in hidden:
        if name in _RANKS:
            os.unsetenv(name)
        else:
            del os.environ[name]
    try:
        yield
    finally:
        os.environ.update(hidden)


def _end_with_parent() -> None:
    """Wait until the parent has gone, even by a kill, and then end this process group."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    connection.wait([parent.sentinel])
    os.killpg(0, signal.SIGKILL)


def _serve(
    task: Callable[[], object], folder: Path | None, log: Path, answer: connection.Connection
) -> None:
    os.setsid()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, signal.SIG_DFL)
    with log.open("ab") as file, open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    # By lines, so that the log of a killed run is whole.
    sys.stdout = sys.stderr = os.fdopen(1, "w", buffering=1, errors="replace", closefd=False)
    if folder is not None:
        os.chdir(folder)
        os.environ["PWD"] = str(folder)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    result = task()
    sys.stdout.flush()
    answer.send(result)


def _kill_group(process: multiprocessing.process.BaseProcess, grace: float) -> None:
    assert process.pid is not None
    if grace:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGTERM)
            time.sleep(grace)
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)
    process.kill()  # in case it has not yet made its group
    process.join()


def call_in_subprocess(
    task: Callable[[], T], *, log: Path, folder: Path | None = None, time_limit: float | None = None
) -> T:
    """Return the result of a task that runs in a fork of this process, and must not raise.

    It runs in ``folder`` and prints to ``log``. Whatever it has started ends with it.

    Raises:
        ComputationError: The process died, or took more than ``time_limit`` seconds.
    """
    context = multiprocessing.get_context("fork")  # since a closure cannot be sent to a new one
    receiving, sending = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(task, folder, log, sending))
    with warnings.catch_warnings():  # of the threads of MPI and of the progress bar
        warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
        process.start()
    sending.close()
    deadline, grace = time.monotonic() + (time_limit or float("inf")), _GRACE
    try:
        while not receiving.poll(0.1) and process.is_alive():  # its children may hold the pipe open
            if time.monotonic() > deadline:
                raise ComputationError(f"it passed its time limit of {time_limit:g} s")
        grace = 0
        with suppress(EOFError):
            if receiving.poll():
                return receiving.recv()
        process.join(_GRACE)
        status = process.exitcode or 0
        cause = f"signal {-status}" if status < 0 else f"status {status}"
        raise ComputationError(f"its process ended with {cause}")
    finally:
        _kill_group(process, grace)
        receiving.close()
