"""MPI when it is installed, one rank when it is not, and errors that reach every rank."""

import functools
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

from fevaldesign.errors import ComputationError, Error, InputError, Stopped, explain
from fevaldesign.runtime import launcher, signals

launcher.prepare()
MPI: Any
try:
    # This import also loads libmpi, without which DOLFINx's wheel cannot be imported.
    from mpi4py import MPI
except (ImportError, RuntimeError):
    MPI = None

T = TypeVar("T")

#: Seconds that a failed rank waits for the others before it ends the job.
PATIENCE = 5.0
#: Further seconds for each doubling of the rank. Rank 0 thus gives up first, and several failed
#: ranks print one message.
_STAGGER = 0.5


class _OneRank:
    """The communicator of a program that runs without MPI."""

    rank = 0
    size = 1

    def bcast(self, value: T) -> T:
        return value

    def allgather(self, value: T) -> list[T]:
        return [value]


def world() -> Any:
    """Return the communicator of all ranks."""
    return _OneRank() if MPI is None else MPI.COMM_WORLD


def check_launcher() -> None:
    """Refuse to run where every process believes that it is rank 0."""
    launched = launcher.size()
    if launched == 1 or world().size > 1:
        return
    if MPI is None:
        raise InputError(
            f"{launched} processes were started, but mpi4py is not installed, so each would do "
            "the whole job. Install the extra 'fevaldesign[pde]' or mpi4py, or leave out mpirun."
        )
    library = " ".join(MPI.Get_library_version().splitlines()[0].split())
    if launcher.uses_wheel():
        cure = (
            f"Use {os.path.join(os.path.dirname(sys.executable), 'mpirun')}, or srun --mpi=pmi2. "
            "This MPICH cannot be started by PMIx."
        )
    else:
        cure = (
            "Use the mpirun that came with that library, or give srun the --mpi that the library "
            "was built for. 'srun --mpi=list' shows the choices."
        )
    raise InputError(
        f"{launched} processes were started, but each is rank 0 of 1: the launcher does not match "
        f"the MPI library ({library}). {cure}"
    )


def split(comm: Any, ranks_per_model: int) -> Any:
    """Return this rank's group of ``ranks_per_model`` ranks. Collective."""
    if ranks_per_model < 1 or comm.size % ranks_per_model:
        raise InputError(
            f"--ranks-per-model is {ranks_per_model}, which does not divide the {comm.size} "
            "rank(s) of this run. Choose a divisor, or change mpirun's -n."
        )
    if ranks_per_model == comm.size:
        return comm
    if ranks_per_model == 1:
        return MPI.COMM_SELF
    return comm.Split(comm.rank // ranks_per_model, comm.rank)


@functools.cache
def _channel_key() -> int:
    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, channel: channel.Free())


def _channel(comm: Any) -> Any:
    """Return a duplicate of ``comm`` for errors, whose calls cannot match a pending collective."""
    channel = comm.Get_attr(_channel_key())
    if channel is None:
        channel = comm.Dup()
        comm.Set_attr(_channel_key(), channel)
    return channel


def _portable(error: BaseException) -> Error:
    """Return an error that any rank can unpickle."""
    if isinstance(error, Stopped):
        return Stopped(error.cause)
    kind = InputError if isinstance(error, InputError) else ComputationError
    return kind(explain(error))


def abort(status: int) -> NoReturn:
    """End every rank of the job, with an exit ``status``."""
    world().Abort(status)
    # MPICH's Abort only asks the launcher to kill the job, and may return before it does.
    time.sleep(PATIENCE)
    os._exit(status)


def _give_up(error: BaseException) -> NoReturn:
    # A scheduler also signals the compiler and whatever else the model has started. Their failure
    # is no fault of the study, and a real fault shows again in the next run.
    if (cause := signals.received()) is not None:
        error = Stopped(cause)
    lead = "unfinished" if isinstance(error, Stopped) else "error"
    print(f"{lead} on rank {world().rank}: {explain(error)}", file=sys.stderr, flush=True)
    time.sleep(0.1)  # for the launcher to forward the message, which an abort would drop
    abort(getattr(error, "exit_status", 1))


@contextmanager
def together(comm: Any) -> Iterator[None]:
    """Run a block on every rank. If it raises on any of them, raise on all. Collective.

    A failed rank that the others do not join within `PATIENCE` seconds takes them to be waiting
    for it in a collective call. It prints its message and aborts the job.
    """
    if comm is None or comm.size == 1:
        yield
        return
    channel = _channel(comm)
    try:
        yield
    except (Exception, SystemExit) as error:
        arrival = channel.Ibarrier()
        deadline = time.monotonic() + PATIENCE + _STAGGER * world().rank.bit_length()
        while not arrival.Test():
            if time.monotonic() > deadline:
                _give_up(error)
            time.sleep(0.001)
        channel.allgather(_portable(error))
        raise
    channel.Ibarrier().Wait()
    for failure in channel.allgather(None):
        if failure is not None:
            raise failure


def on_root(comm: Any, task: Callable[[], T]) -> T:
    """Run a task on rank 0 alone, and give its result or its error to every rank. Collective."""
    if comm.rank > 0:
        result, failure = comm.bcast(None)
        if failure is not None:
            raise failure
        return result
    try:
        result = task()
    except Exception as error:
        comm.bcast((None, _portable(error)))
        raise
    comm.bcast((result, None))
    return result
