"""A tiny model that exercises the compiler, MPI, the solvers and the adjoint."""

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from fevaldesign import pde
from fevaldesign.pde import compat
from fevaldesign.runtime import cache, mpi


def largest_error(comm: MPI.Comm) -> float:
    """Return the error for a manufactured solution that the elements hold exactly. Collective.

    It is ``-div(k grad u) = -6`` on the unit square, with ``u = (1 + x^2 + 2 y^2) / k``. The error
    is that of the mean of ``u``, which is ``2 / k``, and of its derivative.
    """
    alone = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 1)
    with mpi.together(comm):
        if comm.rank == 0:
            # An empty folder, so that the compiler runs however warm the cache is.
            with cache.draft(cache.folder("forms") / "_") as empty:
                fem.form(1 * ufl.dx(alone), jit_options={"cache_dir": empty})
    mesh = dolfinx.mesh.create_unit_square(comm, 8, 8)
    compat.real_space(mesh)  # as every Eigenproblem does
    space = fem.functionspace(mesh, ("Lagrange", 2))
    u, v, k = fem.Function(space), ufl.TestFunction(space), fem.Constant(mesh, 1.0)
    x = ufl.SpatialCoordinate(mesh)
    edge = pde.Dirichlet((1 + x[0] ** 2 + 2 * x[1] ** 2) / k, facets=lambda x: x[0] > -1)
    residual = (k * ufl.dot(ufl.grad(u), ufl.grad(v)) + 6 * v) * ufl.dx
    model = pde.UFLModel(
        pde.Problem(residual, u, [edge]),
        inputs={"k": k},
        outputs={"mean": u * ufl.dx},
        method="adjoint",
    )
    values, gradients = model.evaluate("mean", {"k": np.array([2.0])}, wrt=["k"])
    model.close()
    return float(np.abs([values.item() - 1, gradients.item() + 0.5]).max())
