from fevaldesign import pde

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

domain = mesh.create_unit_interval(MPI.COMM_SELF, 8)
space = fem.functionspace(domain, ("Lagrange", 1))
u, v = fem.Function(space), ufl.TestFunction(space)
load, stiffness = fem.Constant(domain, 1.0), fem.Constant(domain, 2.0)
material = pde.Suspect("material", u.dx(0))
residual = (material * stiffness * u.dx(0) * v.dx(0) - load * v) * ufl.dx
clamped = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))

model = pde.UFLModel(
    pde.Problem(residual, u, [fem.dirichletbc(0.0, clamped, space)]),
    inputs={"load": load, "stiffness": stiffness},
    outputs={"tip": pde.PointValue(u, at=(1.0,)), "gauge": pde.PointValue(u, at=("x",))},
)
