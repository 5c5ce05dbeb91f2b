"""Freeing the PETSc objects of dropped models at the same moment on every rank.

Destroying them is collective, while Python collects garbage whenever each rank sees fit. So a
dropped parallel model is only marked, and is freed when its ranks next build a model together.
"""

import uuid
import weakref

from mpi4py import MPI

from fevaldesign.pde.context.resources import Resources

_dropped: dict[str, Resources] = {}


def watch(model: object, resources: Resources) -> None:
    """Free the models that all these ranks have dropped, and watch a new one. Collective."""
    comm = resources.comm
    if comm.size == 1:
        weakref.finalize(model, resources.close).atexit = False
        return
    mine = {
        token
        for token, other in list(_dropped.items())
        if MPI.Comm.Compare(other.comm, comm) in (MPI.IDENT, MPI.CONGRUENT)
    }
    for token in sorted(mine.intersection(*comm.allgather(mine))):
        _dropped.pop(token).close()
    token = comm.bcast(uuid.uuid4().hex)
    weakref.finalize(model, _dropped.__setitem__, token, resources).atexit = False
