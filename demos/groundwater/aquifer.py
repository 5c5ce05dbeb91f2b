"""Steady flow in a confined aquifer whose transmissivity is a lognormal field. Metres and days.

A river holds the head at 30 along the west side. Rain feeds the aquifer, and a well draws on it.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from fevaldesign import pde

WELL, WETLAND = (600.0, 200.0), (850.0, 450.0)


def aquifer(comm=MPI.COMM_WORLD, cells=40, modes=60):
    domain = mesh.create_rectangle(comm, [(0, 0), (1000, 600)], (cells, 3 * cells // 5))
    V = fem.functionspace(domain, ("Lagrange", 1))
    head, v = fem.Function(V, name="head"), ufl.TestFunction(V)
    rain, pumping = fem.Constant(domain, 1e-3), fem.Constant(domain, 0.0)

    soil = pde.RandomField(domain, sd=0.5, length=250, modes=modes)
    transmissivity = 150 * ufl.exp(soil)

    offset = ufl.SpatialCoordinate(domain) - ufl.as_vector(WELL)
    sink = ufl.exp(-ufl.dot(offset, offset) / (2 * 30**2)) / (2 * np.pi * 30**2)
    flow = transmissivity * ufl.dot(ufl.grad(head), ufl.grad(v))
    F = (flow - (rain - pumping * sink) * v) * ufl.dx
    river = pde.Dirichlet(30.0, facets=lambda x: np.isclose(x[0], 0))
    return pde.UFLModel(
        pde.Problem(F, head, [river]),
        inputs={"rain": rain, "pumping": pumping, "soil": soil},
        outputs={"wetland": pde.PointValue(head, at=WETLAND), "well": pde.PointValue(head)},
        refine=lambda: aquifer(comm, 2 * cells, modes),
    )
