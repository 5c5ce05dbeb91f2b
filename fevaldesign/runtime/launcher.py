"""What the environment says of the launcher, and what must be put right before MPI starts."""

import glob
import os
import sys
import sysconfig

from fevaldesign.errors import InputError

#: MPICH takes any of these to mean that PMIx has started it.
_PMIX_VARIABLES = ("PMIX_NAMESPACE", "PMIX_RANK", "PMIX_VERSION")


def rank() -> int:
    """Return the rank that the launcher gave this process, whatever MPI believes."""
    return _number(["PMI_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_PROCID"], 0)


def size() -> int:
    """Return how many processes the launcher says it started."""
    from_slurm = [] if _in_interactive_shell() else ["SLURM_STEP_NUM_TASKS"]
    return _number(["PMI_SIZE", "OMPI_COMM_WORLD_SIZE", *from_slurm], 1)


def reports_errors() -> bool:
    """Say whether this process reports an error, where each believes that it is rank 0."""
    # Below `srun --pty`, task 0 may take itself for the shell, and so find nothing to report.
    return rank() == 0 or "SLURM_PTY_PORT" in os.environ


def _number(names: list[str], default: int) -> int:
    values = [os.environ.get(name, "") for name in names]
    return next((int(value) for value in values if value.isdigit()), default)


def _in_interactive_shell() -> bool:
    """Say whether Slurm's counts are those of an ``srun --pty`` shell that this was typed into.

    The tasks of an ``srun`` in that shell inherit its port. But only the shell is task 0 and has a
    terminal for its input.
    """
    if "SLURM_PTY_PORT" not in os.environ or _number(["SLURM_PROCID"], 0) > 0:
        return False
    try:
        source = os.readlink(f"/proc/{os.environ['SLURM_TASK_PID']}/fd/0")
    except (KeyError, OSError):  # a container may hide the task
        return True
    return source.startswith(("/dev/pts/", "/dev/tty"))


def uses_wheel() -> bool:
    """Say whether the MPI library is MPICH's wheel, which cannot speak PMIx."""
    return "MPI4PY_LIBMPI" not in os.environ and bool(
        glob.glob(os.path.join(sysconfig.get_path("purelib"), "mpich-*.dist-info"))
    )


def _refuse_open_mpi() -> None:
    """Under Open MPI's launcher, the wheel's MPICH aborts on import and names no cure."""
    if "OMPI_COMM_WORLD_SIZE" in os.environ and uses_wheel():
        if rank() == 0:
            print(
                "error: this mpirun is Open MPI's, so the launcher does not match the MPI library "
                f"(MPICH). Use {os.path.join(sysconfig.get_path('scripts'), 'mpirun')}.",
                file=sys.stderr,
            )
        raise SystemExit(InputError.exit_status)


def _hide_pmix() -> None:
    """Keep MPICH from aborting at the variables that a site's PMIx leaves in every job step.

    If PMIx alone started several processes, each is then rank 0 of 1, which is refused with the
    cure. Where their number is unknown, MPICH's abort is all that keeps them from running apart.
    """
    present = [name for name in _PMIX_VARIABLES if name in os.environ]
    if not present:
        return
    by_mpichs_mpirun = "MPI_LOCALNRANKS" in os.environ and "PMI_RANK" in os.environ
    is_counted = size() > 1 or _number(["PMIX_RANK"], 0) == 0
    if by_mpichs_mpirun or (is_counted and uses_wheel()):
        for name in present:
            del os.environ[name]


def _spans_nodes() -> bool:
    if "MPI_LOCALNRANKS" in os.environ:  # from MPICH's mpirun
        return _number(["MPI_LOCALNRANKS"], 1) < size()
    return size() > 1 and _number(["SLURM_STEP_NUM_NODES"], 1) > 1


def _choose_network() -> None:
    """Between nodes, have the wheel's MPICH use libfabric and not UCX.

    Over UCX, MPICH 5.0.2 can wait for ever in a receive from MPI_ANY_SOURCE whose message comes
    from another node. PETSc makes such receives whenever it assembles a new parallel matrix.
    """
    if _spans_nodes() and uses_wheel():
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")


def _share_cores() -> None:
    """With more ranks than cores, have MPICH's waiting ranks sleep where they would spin."""
    if _number(["MPI_LOCALNRANKS"], 1) > (os.cpu_count() or 1):
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "200")


def prepare() -> None:
    """Make the environment fit for MPI to start in, or exit with the cure."""
    _refuse_open_mpi()
    _hide_pmix()
    _choose_network()
    _share_cores()
