"""Settings of the process that must be made before the numerical libraries load."""

import os

from fevaldesign.runtime import mpi

_THREADS = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"]


def prepare() -> None:
    """Give each of several ranks one thread, unless the user chose, and find a usable home."""
    if mpi.world().size > 1 and not any(name in os.environ for name in _THREADS):
        os.environ.update(dict.fromkeys(_THREADS, "1"))
    from fevaldesign.runtime import cache  # imports NumPy

    cache.prepare_home()
