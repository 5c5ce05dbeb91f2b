"""Small models of every kind, with an input in every place where one may appear.

Run as a script, it surveys them all on the ranks that it is given and prints the result as JSON.
"""

from fevaldesign import pde

# isort: split
import json
import sys

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import div, dot, dx, grad, inner

from fevaldesign.pde import compat

SENSORS = {
    "x": [0.5, 0.31, 1.0],
    "y": [0.5, 0.77, 0.25],
    "z": [0.5, 0.1, 1.0],
    "t": [0.05, 0.2, 0.33],
}


def left(x):
    return x[0] < 1e-9


def right(x):
    return x[0] > 1 - 1e-9


def bottom(x):
    return x[1] < 1e-9


def constants(domain, **values):
    return {name: fem.Constant(domain, float(value)) for name, value in values.items()}


def sides(domain):
    """Return a boundary measure: 1 is the left side, 2 the right, and 3 the rest."""
    dim = domain.topology.dim - 1
    facets = mesh.locate_entities_boundary(domain, dim, lambda x: np.full(x.shape[1], True))
    domain.topology.create_connectivity(dim, dim + 1)
    middle = mesh.compute_midpoints(domain, dim, facets).T
    numbers = np.where(left(middle), 1, np.where(right(middle), 2, 3)).astype(np.int32)
    return ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, dim, facets, numbers))


def halves(domain):
    dim = domain.topology.dim
    cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    domain.topology.create_connectivity(dim, dim)
    side = mesh.compute_midpoints(domain, dim, cells)[:, 0] > 0.5
    return mesh.meshtags(domain, dim, cells, side.astype(np.int32))


def scalar(comm, n=4, degree=1, cell=mesh.CellType.triangle):
    domain = mesh.create_unit_square(comm, n, n, cell)
    space = fem.functionspace(domain, ("Lagrange", degree))
    return domain, fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)


def dofs_on(space, marker):
    dim = space.mesh.topology.dim - 1
    space.mesh.topology.create_connectivity(dim, dim + 1)
    facets = mesh.locate_entities_boundary(space.mesh, dim, marker)
    return fem.locate_dofs_topological(space, dim, facets)


def linear(comm, options=None, **keywords):
    """Inputs in a coefficient, a source, Neumann, Robin and Dirichlet data, and the outputs."""
    domain, u, v, x = scalar(comm, degree=2)
    inputs = constants(domain, k=1.3, source=2, flux=0.7, film=1.5, ambient=0.4, edge=1.1)
    k, source, flux, film, ambient, edge = inputs.values()
    ds, trial = sides(domain), ufl.TrialFunction(u.function_space)
    a = ufl.exp(k * x[1]) * dot(grad(trial), grad(v)) * dx + film * trial * v * ds(2)
    load = ufl.sin(source * x[0]) * v * dx + flux**2 * v * ds(3) + film * ambient * v * ds(2)
    bcs = [pde.Dirichlet(ufl.cos(edge * x[1]), facets=left)]
    outputs = {
        "mean": pde.Mean(u),
        "flux": pde.Flux(-k * grad(u), ds(2)),
        "ratio": pde.Formula(lambda a, b: edge * a / b, u**2 * dx, u * ds(2)),
        "peak": pde.SmoothMax(u, p=6),
        "spot": pde.PointValue(u, at=(0.5, 0.25)),
        "probe": pde.PointValue(k * u * u.dx(0)),
        "halves": pde.RegionMeans(k * u**2, halves(domain)),
    }
    problem = pde.Problem(a == load, u, bcs, petsc_options=options)
    return pde.UFLModel(problem, inputs=inputs, outputs=outputs, **keywords)


def iterative(comm):
    return linear(comm, {"ksp_type": "cg", "pc_type": "gamg"})


def nonlinear(comm, n=4):
    """A Dirichlet control in a nonlinear problem, and two conditions that share a corner."""
    domain, u, v, x = scalar(comm, n)
    inputs = constants(domain, k=0.8, edge=1.2, floor=0.5)
    k, edge, floor = inputs.values()
    residual = (1 + k * u**2) * dot(grad(u), grad(v)) * dx - v * dx
    bcs = [
        fem.dirichletbc(floor, dofs_on(u.function_space, bottom), u.function_space),
        pde.Dirichlet(edge**2 * (1 + x[1]), facets=left),
    ]
    outputs = {"square": u**2 * dx, "probe": pde.PointValue(u)}
    return pde.UFLModel(pde.Problem(residual == 0, u, bcs), inputs=inputs, outputs=outputs)


def chained(comm):
    """Navier-Stokes flow in a mixed space, whose inflow speed then acts on a transport problem."""
    domain, phi, psi, x = scalar(comm)
    inputs = constants(domain, speed=3, viscosity=0.2, dose=0.6)
    speed, viscosity, dose = inputs.values()
    elements = [basix.ufl.element("P", "triangle", 2, shape=(2,)), phi.ufl_element()]
    space = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    flow = fem.Function(space)
    (u, p), (w, q) = ufl.split(flow), ufl.TestFunctions(space)
    momentum = viscosity * inner(grad(u), grad(w)) + dot(grad(u) * u, w) - p * div(w)
    inflow = (speed * x[1] ** 2 * (1 - x[1]), 0)
    bcs = [
        pde.Dirichlet(inflow, facets=left, space=space.sub(0)),
        pde.Dirichlet(0, facets=lambda x: x[1] * (1 - x[1]) < 1e-9, space=space.sub(0)),
    ]
    transport = (0.1 * dot(grad(phi), grad(psi)) + (dot(flow.sub(0), grad(phi)) + phi) * psi) * dx
    problems = [
        pde.Problem((momentum - q * div(u)) * dx, flow, bcs),
        pde.Problem(transport, phi, [pde.Dirichlet(ufl.exp(dose * x[1]), facets=left)]),
    ]
    outputs = {"carried": phi * u[0] * dx, "probe": pde.PointValue(phi * flow.sub(1))}
    return pde.UFLModel(problems, inputs=inputs, outputs=outputs)


def hyperelastic(comm, **keywords):
    """A vector problem in 3D, with an entry of a vector Constant and of a sub-space as inputs."""
    domain = mesh.create_unit_cube(comm, 2, 2, 2)
    space = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    traction = fem.Constant(domain, (0.02, 0.0, 0.1))
    inputs = constants(domain, shear=1.0, pull=0.2) | {"load": traction[2]}
    stretch = ufl.variable(ufl.Identity(3) + grad(u))
    volume = ufl.ln(ufl.det(stretch))
    energy = inputs["shear"] * (inner(stretch, stretch) / 2 - volume) + volume**2
    stress, measure = ufl.diff(energy, stretch), dx(degree=1)
    residual = inner(stress, grad(v)) * measure - dot(traction, v) * sides(domain)(2)
    bcs = [
        fem.dirichletbc(np.zeros(3), dofs_on(space, left), space),
        fem.dirichletbc(inputs["pull"], dofs_on(space.sub(0), right), space.sub(0)),
    ]
    outputs = {
        "stress": pde.SmoothMax(ufl.sqrt(inner(stress, stress)), measure),
        "gauge": pde.PointValue((stretch.T * stretch)[0, 0]),
    }
    return pde.UFLModel(pde.Problem(residual, u, bcs), inputs=inputs, outputs=outputs, **keywords)


def transient(comm, times=(0, 0.1, 0.2, 0.3, 0.35, 0.4), **keywords):
    """Unequal steps, with inputs in the initial value and in data that change with time."""
    domain, u, v, x = scalar(comm)
    old, t, dt = (
        fem.Function(u.function_space),
        fem.Constant(domain, 0.0),
        fem.Constant(domain, 1.0),
    )
    inputs = constants(domain, k=0.7, start=1.4, rate=2)
    k, start, rate = inputs.values()
    residual = ((u - old) / dt * v + k * dot(grad(u + old), grad(v)) / 2 - rate * t * v) * dx
    problem = pde.Problem(residual, u, [pde.Dirichlet(ufl.sin(rate * t), facets=left)])
    initial = {old: ufl.sin(start * x[0])}
    loop = pde.Transient(problem, previous={old: u}, initial=initial, times=times, time=t, step=dt)
    outputs = {
        "final": u**2 * dx,
        "dose": pde.TimeIntegral(k * pde.Mean(u) ** 2) / pde.AtTime(pde.Mean(u), 0.02),
        "probe": pde.AtTime(pde.PointValue(u)),
    }
    return pde.UFLModel(loop, inputs=inputs, outputs=outputs, **keywords)


def two_step(comm, **keywords):
    """A nonlinear BDF2 loop that starts from a steady solution, and interpolates within a step."""
    domain, u, v, _ = scalar(comm)
    steady, old, older, heat = (fem.Function(u.function_space) for _ in range(4))
    inputs = constants(domain, k=0.5, source=2)
    k, source = inputs.values()
    bcs = [pde.Dirichlet(0.1, facets=left)]
    before = pde.Problem((dot(grad(steady), grad(v)) - source * v) * dx, steady, bcs)
    change = (3 * u - 4 * old + older) / 0.2
    residual = ((change + steady * u) * v + ufl.exp(k * u) * dot(grad(u), grad(v))) * dx
    loop = pde.Transient(
        [pde.Problem(residual, u, bcs), pde.Interpolation(heat, k * u**2)],
        previous={old: u, older: old},
        initial={old: steady, older: 0.9 * steady},
        times=np.linspace(0, 0.6, 7),
    )
    outputs = {"heat": pde.TimeIntegral(heat * dx)}
    return pde.UFLModel([before, loop], inputs=inputs, outputs=outputs, **keywords)


def mapped(comm):
    """Inputs in the geometry, on quadrilaterals."""
    domain, u, v, x = scalar(comm, cell=mesh.CellType.quadrilateral)
    inputs = constants(domain, width=2, taper=0.3, edge=0.8)
    width, taper, edge = inputs.values()
    ds = sides(domain)
    residual = (dot(grad(u), grad(v)) - x[0] * v) * dx + u * v * ds(3)
    problem = pde.Problem(residual, u, [pde.Dirichlet(edge**2 * x[1], facets=right)])
    outputs = {
        "mean": pde.Mean(u),
        "flux": pde.Flux(grad(u), ds(3)),
        "probe": pde.PointValue(u.dx(1)),
    }
    geometry = ufl.as_vector([width * x[0], x[1] * (1 + taper * x[0])])
    return pde.UFLModel(problem, inputs=inputs, outputs=outputs, geometry=geometry)


def interpolated(comm):
    """A coefficient, and the value of a plain DOLFINx condition, computed from inputs."""
    domain, u, v, x = scalar(comm)
    inputs = constants(domain, k=0.6, edge=1.3)
    kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
    value, fixed = fem.Function(u.function_space), fem.Function(u.function_space)
    fixed.interpolate(lambda x: 1 + np.sin(3 * x[0]))
    residual = (kappa * dot(grad(u), grad(v)) - fixed * v) * dx
    problems = [
        pde.Interpolation(value, ufl.sin(inputs["edge"] * x[1]) * fixed),
        pde.Interpolation(
            kappa, ufl.exp(inputs["k"] * x[0]) + ufl.CellDiameter(domain) * value.dx(1)
        ),
        pde.Problem(residual, u, [fem.dirichletbc(value, dofs_on(u.function_space, left))]),
    ]
    return pde.UFLModel(problems, inputs=inputs, outputs={"total": u * dx}, fixed=[fixed])


def edge_elements(comm):
    """Dirichlet data that are moments, not point values."""
    domain = mesh.create_unit_square(comm, 3, 3)
    space, x = fem.functionspace(domain, ("N1curl", 2)), ufl.SpatialCoordinate(domain)
    u, v, drive = fem.Function(space), ufl.TestFunction(space), fem.Function(space)
    drive.interpolate(lambda x: np.array([x[1], x[0] ** 2]))
    inputs = constants(domain, k=0.6, edge=1.3)
    residual = (ufl.curl(u) * ufl.curl(v) + dot(inputs["k"] * u - drive, v)) * dx
    bcs = [pde.Dirichlet((0, ufl.sin(inputs["edge"] * x[1])), facets=left)]
    outputs = {"total": u[1] * dx, "probe": pde.PointValue(u[1])}
    return pde.UFLModel(
        pde.Problem(residual, u, bcs), inputs=inputs, outputs=outputs, fixed=[drive]
    )


def discontinuous(comm):
    """Interior penalty on a mapped domain, with the boundary value imposed weakly."""
    domain, *_, x = scalar(comm)
    space, n = fem.functionspace(domain, ("DG", 1)), ufl.FacetNormal(domain)
    u, v, ds = fem.Function(space), ufl.TestFunction(space), sides(domain)
    inputs = constants(domain, width=1.5, edge=0.8)
    jumps = dot(40 * ufl.jump(u, n) - ufl.avg(grad(u)), ufl.jump(v, n)) * ufl.dS
    residual = (dot(grad(u), grad(v)) - v) * dx + jumps
    residual += 40 * (u - ufl.sin(inputs["edge"] * x[1])) * v * ds(1)
    outputs = {"total": u * dx, "probe": pde.PointValue(u)}
    geometry = (inputs["width"] * x[0] + 0.3 * x[1], x[1])
    return pde.UFLModel(pde.Problem(residual, u), inputs=inputs, outputs=outputs, geometry=geometry)


def creep(comm):
    """A residual that is an energy's derivative, with history kept at the quadrature points."""
    domain = mesh.create_unit_square(comm, 3, 3)
    space = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    points = basix.ufl.quadrature_element("triangle", (2, 2), degree=2)
    history = fem.functionspace(domain, points)
    u, flow, old = fem.Function(space), fem.Function(history), fem.Function(history)
    symmetric = basix.ufl.element("DG", "triangle", 1, shape=(2, 2), symmetry=True)
    strain = fem.Function(fem.functionspace(domain, symmetric))
    inputs, x = constants(domain, rate=0.3, load=0.5), ufl.SpatialCoordinate(domain)
    elastic = ufl.sym(grad(u)) - old
    energy = (inner(elastic, elastic) / 2 - ufl.sin(inputs["load"] * x[0]) * u[1]) * dx
    problems = [
        pde.Problem(ufl.derivative(energy, u), u, [pde.Dirichlet(0, facets=left)]),
        pde.Interpolation(flow, old + inputs["rate"] * elastic * (1 + inner(elastic, elastic))),
        pde.Interpolation(strain, ufl.sym(grad(u))),
    ]
    loop = pde.Transient(problems, previous={old: flow}, initial={old: 0}, times=range(4))
    outputs = {"shear": strain[1, 0] * dx + strain[1, 1] ** 2 * dx}
    return pde.UFLModel(loop, inputs=inputs, outputs=outputs)


def one_cell(comm):
    """On two ranks, one owns no cell."""
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    cells = np.array([[0, 1, 2]] if comm.rank == 0 else [], dtype=np.int64).reshape(-1, 3)
    points = np.array([[0, 0], [2, 0], [0, 2]] if comm.rank == 0 else [], float).reshape(-1, 2)
    partitioner = compat.rank_zero_partitioner()  # ParMETIS cannot split one cell
    domain = mesh.create_mesh(comm, cells, e=element, x=points, partitioner=partitioner)
    space, x = fem.functionspace(domain, ("Lagrange", 2)), ufl.SpatialCoordinate(domain)
    u, w, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    inputs = constants(domain, k=0.6, edge=1.3)
    bcs = [pde.Dirichlet(ufl.sin(inputs["edge"] * x[1]), facets=left)]
    problems = [
        pde.Problem((inputs["k"] * dot(grad(u), grad(v)) - v) * dx, u, bcs),
        pde.Problem((dot(grad(w), grad(v)) + (w**3 - u) * v) * dx, w, bcs),
    ]
    outputs = {"total": u * dx, "second": w * dx, "probe": pde.PointValue(w)}
    return pde.UFLModel(problems, inputs=inputs, outputs=outputs)


KINDS = {
    build.__name__: build
    for build in (
        *(linear, iterative, nonlinear, chained, hyperelastic, transient, two_step, mapped),
        *(interpolated, edge_elements, discontinuous, creep, one_cell),
    )
}


def nominal(model):
    """Return the inputs' values."""
    return {
        name: float(c.value[index]) for name, (c, index) in model._context.variables.inputs.items()
    }


def columns(*points):
    return {name: np.array([point[name] for point in points], dtype=float) for name in points[0]}


def sensors_for(model, output):
    names = model.sensor_parameters(output)
    return model.candidates(output) or {name: np.array(SENSORS[name]) for name in names}


def evaluate(model, output, point, wrt=None):
    """Return the values at each sensor, and their gradients, at one point."""
    wrt = list(point) if wrt is None else wrt
    result = model.evaluate(output, columns(point), sensors=sensors_for(model, output), wrt=wrt)
    return result.values[0], result.gradients[0]


def taylor_rates(model, output, point, step=2e-3):
    """Return, for each input, the rate at which the first-order remainder falls."""
    values, gradients = evaluate(model, output, point)
    rates = {}
    for column, name in enumerate(point):
        remainders = []
        for h in (step, step / 2):
            moved = evaluate(model, output, point | {name: point[name] + h}, wrt=[])[0]
            remainders.append(np.linalg.norm(moved - values - h * gradients[:, column]))
        exact = remainders[0] < 1e-11 * np.linalg.norm(values)
        rates[name] = "exact" if exact else float(np.log2(remainders[0] / remainders[1]))
    return rates


def users_data(model):
    """Return what the Constants and Functions that a model computes in hold now."""
    variables = model._context.variables
    held = [*(constant for constant, _ in variables.inputs.values()), *variables.clocks]
    return [c.value.tolist() for c in held] + [f.x.array.tolist() for f in variables.computed]


def survey(kind, comm):
    return survey_of(KINDS[kind](comm))


def survey_of(model):
    point, outputs, before = nominal(model), {}, users_data(model)
    assert not model.doubts() and not model.cautions()
    for output in model.outputs:
        outputs[output] = entry = {}
        for model.method in ("adjoint", "tangent", "auto"):
            entry[model.method] = np.column_stack(evaluate(model, output, point)).tolist()
        entry["rates"] = taylor_rates(model, output, point)
    fields = model.fields(point)
    sums = [[len(f.cells), float(np.sum(f.values.T * f.points[:, 0]))] for f in fields]
    assert users_data(model) == before
    return {"outputs": outputs, "fingerprint": model.fingerprint(), "fields": sums}


if __name__ == "__main__":
    surveys = {kind: survey(kind, MPI.COMM_WORLD) for kind in sys.argv[1:]}
    assert all(other == surveys for other in MPI.COMM_WORLD.allgather(surveys))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(surveys))
