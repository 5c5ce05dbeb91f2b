"""Settings of the process that must be made before the numerical libraries load."""

import os

from fevaldesign.runtime import mpi

_THREADS = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"]


def prepare() -> None:
    """Set PETSc's signals, the home folder and, under MPI, a default of one thread per rank."""
    # PETSc would abort at SIGTERM and SIGPIPE. The user's options come last, and so prevail.
    # Unlike os.environ, putenv leaves the digest of a simulator's environment unchanged.
    options = os.environ.get("PETSC_OPTIONS", "")
    os.putenv("PETSC_OPTIONS", f"-no_signal_handler true {options}".strip())
    if mpi.world().size > 1 and not any(name in os.environ for name in _THREADS):
        os.environ.update(dict.fromkeys(_THREADS, "1"))
    from fevaldesign.runtime import cache  # imports NumPy

    cache.prepare_home()
