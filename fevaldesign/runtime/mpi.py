"""MPI when it is installed, one rank when it is not, and errors that reach every rank."""

import functools
import glob
import os
import sys
import sysconfig
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

from fevaldesign.errors import ComputationError, Error, InputError, explain


def launched_rank() -> int:
    """Return the rank that the launcher gave this process, whatever MPI believes."""
    return _from_launcher(["PMI_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_PROCID"], 0)


def launched_size() -> int:
    """Return how many processes the launcher says it started."""
    return _from_launcher(["PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"], 1)


def _from_launcher(names: list[str], default: int) -> int:
    if "SLURM_PTY_PORT" in os.environ:  # an interactive shell inherits its step's counts
        names = names[:-1]
    values = [os.environ.get(name, "") for name in names]
    return next((int(value) for value in values if value.isdigit()), default)


def _refuse_open_mpi() -> None:
    """Under Open MPI's launcher, the wheel's MPICH aborts on import and names no cure."""
    if "OMPI_COMM_WORLD_SIZE" in os.environ and glob.glob(
        os.path.join(sysconfig.get_path("purelib"), "mpich-*.dist-info")
    ):
        if launched_rank() == 0:
            print(
                "error: this mpirun is Open MPI's, so the launcher does not match the MPI library "
                f"(MPICH). Use {os.path.join(sysconfig.get_path('scripts'), 'mpirun')}.",
                file=sys.stderr,
            )
        raise SystemExit(InputError.exit_status)


def _share_cores() -> None:
    """With more ranks than cores, have MPICH's waiting ranks sleep where they would spin."""
    local = os.environ.get("MPI_LOCALNRANKS", "")
    if local.isdigit() and int(local) > (os.cpu_count() or 1):
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "200")


_refuse_open_mpi()
_share_cores()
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
#: Seconds for the launcher to forward a message, which it would drop at an abort.
_FORWARDING = 0.1
#: Seconds between two looks at whether the other ranks have come.
_POLL = 0.001


class _OneRank:
    """The communicator of a program that runs without MPI."""

    rank = 0
    size = 1

    def bcast(self, value: T, root: int = 0) -> T:
        return value

    def allgather(self, value: T) -> list[T]:
        return [value]


def world() -> Any:
    """Return the communicator of all ranks."""
    return _OneRank() if MPI is None else MPI.COMM_WORLD


def check_launcher() -> None:
    """Refuse to run where every process believes that it is rank 0."""
    launched = launched_size()
    if launched == 1 or world().size > 1:
        return
    if MPI is None:
        raise InputError(
            f"{launched} processes were started, but mpi4py is not installed, so each would do "
            "the whole job. Install the extra 'fevaldesign[pde]' or mpi4py, or leave out mpirun."
        )
    library = " ".join(MPI.Get_library_version().splitlines()[0].split())
    raise InputError(
        f"{launched} processes were started, but each is rank 0 of 1: the launcher does not match "
        f"the MPI library ({library}). Use the mpirun that came with that library (with the "
        f"wheel, the one in {os.path.dirname(sys.executable)}), or give srun --mpi=pmi2 or pmix."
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
    """Return a twin of ``comm`` for errors, which a rank stuck in a collective cannot confuse."""
    channel = comm.Get_attr(_channel_key())
    if channel is None:
        channel = comm.Dup()
        comm.Set_attr(_channel_key(), channel)
    return channel


def _portable(error: BaseException) -> Error:
    """Return an error that any rank can unpickle."""
    kind = InputError if isinstance(error, InputError) else ComputationError
    return kind(explain(error))


def abort(status: int) -> NoReturn:
    """End every rank of the job."""
    world().Abort(status)
    # MPICH's Abort only asks the launcher to kill the job, and may return before it does.
    time.sleep(PATIENCE)
    os._exit(status)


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
                print(
                    f"error on rank {world().rank}: {explain(error)}", file=sys.stderr, flush=True
                )
                time.sleep(_FORWARDING)
                abort(getattr(error, "exit_status", 1))
            time.sleep(_POLL)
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
