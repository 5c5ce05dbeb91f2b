"""The benchmark problems, stated once for fevaldesign, for the peer and for bare DOLFINx."""

from fevaldesign import pde

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI

from fevaldesign.pde.mesh.meshes import shipped
from fevaldesign.pde.solvers.options import solver_options

RIVER = {"z0": 0.75, "L": 0.6, "c": 2.0, "k": float(np.log(0.01))}
DEFAULT_MESH = {"size": 0.05, "inlet_size": 0.005}
#: About ten times the unknowns.
FINE_MESH = {"size": 0.0125, "inlet_size": 0.0019}
BEAM = {"pull": 0.1, "side": 0.01, "mu": 1.0, "lam": 5.0}
PLATE = {"k": 0.5, "capacity": 2.0, "flux": 3.0, "film": 1.5}
STEPS = 40


def gradient(model, output, point):
    """Return fevaldesign's value and gradient, as one vector."""
    columns = {name: np.array([value]) for name, value in point.items()}
    return np.append(*model.evaluate(output, columns, wrt=list(point)))


def first_solution(model, point):
    """Return a copy of what a model's first problem solves for, at a point."""
    tape = model._tape
    with tape.context.resources.originals:
        tape.context.state.set_point(point)
        tape.recompute(tape.blocks[:1])
        return tape.functions[0].copy()


def flow_of(model):
    """Return the degrees of freedom of a river's velocity."""
    mixed = first_solution(model, {})
    space = fem.functionspace(mixed.function_space.mesh, ("Lagrange", 2, (2,)))
    velocity = fem.Function(space)
    velocity.interpolate(mixed.sub(0).collapse())
    return velocity.x.array.copy()


def transport(sizes, flow, k, function=fem.Function):
    """Return the river's mesh, space and bilinear form. ``k`` makes a constant on a mesh."""
    domain = pde.read_mesh(shipped("river.geo"), MPI.COMM_SELF, numbers=sizes)
    velocity = function(fem.functionspace(domain.mesh, ("Lagrange", 2, (2,))))
    velocity.x.array[:] = flow
    space = fem.functionspace(domain.mesh, ("Lagrange", 2))
    phi, psi, k = ufl.TrialFunction(space), ufl.TestFunction(space), k(domain.mesh, RIVER["k"])
    form = ufl.exp(k) * ufl.dot(ufl.grad(phi), ufl.grad(psi)) + ufl.div(velocity * phi) * psi
    return domain, space, form * ufl.dx, k


def bare_solve(sizes, flow):
    """Return F: a function that assembles, factorises and solves the river's transport at a k.

    Its ``LinearProblem`` stays alive, so it keeps the matrix's pattern and symbolic factorisation.
    """
    domain, space, form, k = transport(sizes, flow, fem.Constant)
    plume = fem.Function(space)
    plume.interpolate(lambda x: np.exp(-((x[1] - 0.75) ** 2)))
    bcs = [fem.dirichletbc(plume, fem.locate_dofs_topological(space, 1, domain.facets("inlet")))]
    nothing = fem.Constant(domain.mesh, 0.0) * ufl.TestFunction(space) * ufl.dx
    problem = LinearProblem(
        form, nothing, bcs=bcs, petsc_options=solver_options(2), petsc_options_prefix="bare_"
    )

    def solve(value):
        k.value = value
        return problem.solve()

    return solve


def _end(domain, at):
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    facets = mesh.locate_entities_boundary(domain, dim - 1, lambda x: np.isclose(x[0], at))
    tags = mesh.meshtags(domain, dim - 1, facets, 1)
    return facets, ufl.Measure("ds", domain, subdomain_data=tags)(1)


def beam(constant, function):
    """A clamped neo-Hookean beam, pulled and bent, in quadratic tetrahedra."""
    domain = mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [4, 1, 1]], [12, 3, 3])
    space = fem.functionspace(domain, ("Lagrange", 2, (3,)))
    u, v = function(space), ufl.TestFunction(space)
    inputs = {name: constant(domain, value) for name, value in BEAM.items()}
    pull, side, mu, lam = inputs.values()
    stretch = ufl.Identity(3) + ufl.grad(u)
    stress = mu * stretch + (lam * ufl.ln(ufl.det(stretch)) - mu) * ufl.inv(stretch).T
    dx = ufl.dx(degree=2)
    residual = (
        ufl.inner(stress, ufl.grad(v)) * dx - (pull * v[0] + side * v[2]) * _end(domain, 4)[1]
    )
    clamp = fem.locate_dofs_topological(space, 2, _end(domain, 0)[0])
    bcs = [fem.dirichletbc(np.zeros(3), clamp, space)]
    return inputs, residual, u, bcs, ufl.inner(stress, stress) * dx


def plate(constant, function):
    """Heat conduction in a plate that is heated on one side and cooled all round."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, 40, 40)
    space = fem.functionspace(domain, ("Lagrange", 2))
    u, old = function(space), function(space)
    trial, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    inputs = {name: constant(domain, value) for name, value in PLATE.items()}
    k, capacity, flux, film = inputs.values()
    a = (capacity * STEPS * trial * v + k * ufl.dot(ufl.grad(trial), ufl.grad(v))) * ufl.dx
    a += film * trial * v * ufl.ds
    load = capacity * STEPS * old * v * ufl.dx + flux * v * _end(domain, 0)[1]
    return inputs, a, load, u, old, u**2 * ufl.dx


def beam_model():
    inputs, residual, u, bcs, output = beam(fem.Constant, fem.Function)
    return pde.UFLModel(pde.Problem(residual, u, bcs), inputs=inputs, outputs={"h": output})


def plate_model():
    inputs, a, load, u, old, output = plate(fem.Constant, fem.Function)
    times = np.linspace(0, 1, STEPS + 1)
    loop = pde.Transient(
        pde.Problem(a == load, u), previous={old: u}, initial={old: 0}, times=times
    )
    return pde.UFLModel(loop, inputs=inputs, outputs={"h": output})
