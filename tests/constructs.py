"""Models with tables, maxima and random fields, each beside a closed form.

Run as a script, it checks them all on the ranks that were started, and prints a random field.
"""

from fevaldesign import pde

# isort: split
import json

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from numpy.testing import assert_allclose

from fevaldesign.columns import as_columns

HELD = {"facets": lambda x: x[0] < 1e-12}


def rod(comm, cells=20, degree=1, length=1.0):
    domain = mesh.create_interval(comm, cells, [0, length])
    space = fem.functionspace(domain, ("Lagrange", degree))
    return domain, fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)[0]


def at(model, output, point, method="auto"):
    model.method = method
    values, gradients = model.evaluate(output, as_columns([point]), wrt=list(point))
    return values.item(), gradients[0, 0]


def confirm(model, output, point, value, gradient=None, rtol=1e-7, step=1e-3):
    """Compare with a closed form, and take the Taylor rate of the adjoint and of the tangent."""
    direction = np.cos(np.arange(len(point))) * [x or 1 for x in point.values()]
    moved = [
        dict(zip(point, [*point.values()] + h * direction, strict=True)) for h in (step, step / 2)
    ]
    for method in ("adjoint", "tangent"):
        found, slopes = at(model, output, point, method)
        assert_allclose(found, value, rtol=rtol)
        if gradient is not None:
            assert_allclose(slopes, gradient, rtol=10 * rtol, atol=rtol * np.abs(gradient).max())
        changes = np.array([at(model, output, each)[0] - found for each in moved])
        far, near = np.abs(changes - np.array([step, step / 2]) * (slopes @ direction))
        assert abs(np.log2(far / near) - 2) < 0.1, (output, method, far, near)


def property_table(comm, rows=41):
    """With k = 1 + T and the flux q, Kirchhoff's transform gives T + T^2 / 2 = q x."""
    domain, u, v, _ = rod(comm)
    q, temperatures = fem.Constant(domain, 1.0), np.linspace(0, 4, rows)
    k = pde.Table(temperatures, 1 + temperatures)
    residual = k(u) * u.dx(0) * v.dx(0) * ufl.dx - q * v * ufl.ds
    problem = pde.Problem(residual, u, [pde.Dirichlet(0.0, **HELD)])
    outputs = {"end": pde.PointValue(u, at=(1.0,))}
    model = pde.UFLModel(problem, inputs={"q": q}, outputs=outputs)
    confirm(model, "end", {"q": 3.0}, 7**0.5 - 1, [7**-0.5])
    assert not model.doubts()


def history_table(comm):
    """A face follows 3,000 logged rows, and the same scheme is stepped in NumPy."""
    clock = np.linspace(0, 600, 3000)
    logged = 20 + 0.2 * clock + 5 * np.sin(clock / 40)
    domain, u, v, _ = rod(comm, 10, length=0.02)
    old, k, t = fem.Function(u.function_space), fem.Constant(domain, 1.5), fem.Constant(domain, 0.0)
    residual = (2e5 * (u - old) * v + k * u.dx(0) * v.dx(0)) * ufl.dx
    problem = pde.Problem(residual, u, [pde.Dirichlet(pde.Table(clock, logged)(t), **HELD)])
    times = np.linspace(0, 700, 71)  # beyond the log's end
    loop = pde.Transient(problem, previous={old: u}, initial={old: 100.0}, times=times, time=t)
    model = pde.UFLModel(loop, inputs={"k": k}, outputs={"back": pde.PointValue(u, at=(0.02,))})
    stiffness, mass, state = *np.zeros((2, 11, 11)), np.full(11, 100.0)
    for i in range(10):
        stiffness[i : i + 2, i : i + 2] += 750 * np.array([[1, -1], [-1, 1]])
        mass[i : i + 2, i : i + 2] += 400 / 6 * np.array([[2, 1], [1, 2]])
    matrix = np.vstack([np.eye(11)[0], (mass + stiffness)[1:]])
    for now in times[1:]:
        state = np.linalg.solve(matrix, np.r_[np.interp(now, clock, logged), (mass @ state)[1:]])
    confirm(model, "back", {"k": 1.5}, state[-1])
    assert not model.doubts()


def maxima_in_space(comm):
    """u = x (1 - x) / k + b x + y (1 - y) + 0.3 y peaks inside a cell, and along an edge."""
    domain = mesh.create_unit_square(comm, 7, 5)
    space, (x, y) = fem.functionspace(domain, ("Lagrange", 2)), ufl.SpatialCoordinate(domain)
    u, v = fem.Function(space), ufl.TestFunction(space)
    k, b = fem.Constant(domain, 1.0), fem.Constant(domain, 0.1)
    edge = pde.Dirichlet(x * (1 - x) / k + b * x + y * (1.3 - y), facets=lambda x: x[0] > -1)
    residual = (ufl.dot(ufl.grad(u), ufl.grad(v)) - (2 / k + 2) * v) * ufl.dx
    outputs = {"inside": pde.Max(u, ufl.dx), "edge": pde.Max(u, ufl.ds)}
    model = pde.UFLModel(pde.Problem(residual, u, [edge]), inputs={"k": k, "b": b}, outputs=outputs)
    point, along_x = {"k": 0.8, "b": 0.2}, 1.16**2 / 3.2
    gradient = [0.2**2 / 4 - 1 / (4 * 0.8**2), 0.58]
    confirm(model, "inside", point, along_x + 0.65**2, gradient, rtol=1e-6, step=1e-2)
    confirm(model, "edge", point, along_x + 0.3, gradient, rtol=1e-6, step=1e-2)
    for output, place in {"inside": (0.58, 0.65), "edge": (0.58, 1)}.items():
        (peak,) = model.peaks(output, point)
        assert_allclose(peak.place, place, atol=1e-5)
        assert peak.tied_place is None and peak.time is None


def maximum_in_time(comm):
    """A rod warms under a fading source, and cools again."""
    domain, u, v, _ = rod(comm)
    old, k, t = fem.Function(u.function_space), fem.Constant(domain, 1.0), fem.Constant(domain, 0.0)
    residual = ((u - old) / 0.05 * v + k * u.dx(0) * v.dx(0) - ufl.exp(-5 * t) * v) * ufl.dx
    problem, times = pde.Problem(residual, u, [pde.Dirichlet(0.0, **HELD)]), np.linspace(0, 1, 21)
    loop = pde.Transient(problem, previous={old: u}, initial={old: 0.0}, times=times, time=t)
    outputs = {
        "end": pde.TimeMax(pde.PointValue(u, at=(1.0,))),
        "anywhere": pde.TimeMax(pde.Max(u)),
        "gauge": pde.TimeMax(pde.PointValue(u)),
        "history": pde.AtTime(pde.PointValue(u)),
        "twice": pde.TimeMax(pde.Formula(lambda a: a * ufl.sin(2 * np.pi * t) ** 2, k * ufl.ds)),
    }
    model, point = pde.UFLModel(loop, inputs={"k": k}, outputs=outputs), {"k": 1.0}
    for output in ("end", "anywhere"):
        confirm(model, output, point, 0.1041189, rtol=1e-6)
    places = np.array([0.1, 0.4, 1.0])
    grid = {"x": places.repeat(len(times)), "t": np.tile(times, 3)}
    values, slopes = model.evaluate("history", as_columns([point]), grid, ["k"])
    levels = values.reshape(3, -1).argmax(axis=1)
    assert len(set(levels)) > 1
    for model.method in ("adjoint", "tangent"):
        found = model.evaluate("gauge", as_columns([point]), {"x": places}, ["k"])
        for own, every in zip(found, (values, slopes), strict=True):
            assert_allclose(own.ravel(), every.reshape(3, -1)[np.arange(3), levels], rtol=1e-9)
    (peak,) = model.peaks("anywhere", point)
    assert_allclose([*peak.place, peak.time], [1, times[levels[-1]]], atol=1e-6)
    assert peak.tie_warning("anywhere") is None
    (peak,) = model.peaks("twice", point)
    assert {peak.time, peak.tied_time} == {0.25, 0.75}


def smooth_maxima(comm):
    """A steel bar hangs under a body force, in SI units. Its stress is linear."""
    domain, u, v, _ = rod(comm, degree=2, length=0.1)
    force, dx = fem.Constant(domain, 2e9), ufl.dx(domain, degree=8)
    residual = (2e11 * u.dx(0) * v.dx(0) - force**2 / 2e9 * v) * ufl.dx
    outputs = {
        "stress": pde.SmoothMax(2e11 * u.dx(0), dx, p=40),
        "stretch": pde.SmoothMax(u, dx, p=80),
        "none": pde.SmoothMax(-u, dx, p=8),
    }
    problem = pde.Problem(residual, u, [pde.Dirichlet(0.0, **HELD)])
    model = pde.UFLModel(problem, inputs={"force": force}, outputs=outputs)
    for output, value in {"stress": 2e8 / 41 ** (1 / 40), "stretch": 4.8573e-5}.items():
        confirm(model, output, {"force": 2e9}, value, [value / 1e9], rtol=1e-5)
    assert_allclose(np.hstack(at(model, "none", {"force": 2e9})), 0)


def limit_on_the_axis(comm):
    """u = (r - r^2) / k + r z, so u / r tends to 1 / k + z. The quotient 1 / r has no limit."""
    domain = mesh.create_rectangle(comm, [(0, 0), (0.1, 0.3)], (4, 3))
    space, (r, z) = fem.functionspace(domain, ("Lagrange", 2)), ufl.SpatialCoordinate(domain)
    u, hoop, k = fem.Function(space), fem.Function(space), fem.Constant(domain, 1.0)
    steps = [pde.Interpolation(u, (r - r**2) / k + r * z), pde.Interpolation(hoop, u / r)]
    outputs = {
        "direct": pde.PointValue(u / r, at=(0, 0.13)),
        "at a vertex": pde.PointValue(u / r, at=(0, 0.1)),
        "interpolated": pde.PointValue(hoop, at=(0, 0.13)),
        "highest": pde.Max(u / r),
        "pole": pde.PointValue(k / r, at=(0, 0.13)),
        "guarded": pde.PointValue(ufl.conditional(r > 1e-9, k / r, k), at=(0, 0.13)),
    }
    model = pde.UFLModel(steps, inputs={"k": k}, outputs=outputs)
    for output, value in zip(outputs, [0.63, 0.6, 0.63, 0.8], strict=False):
        confirm(model, output, {"k": 2.0}, value, [-0.25], rtol=1e-6, step=1e-2)
    assert at(model, "guarded", {"k": 2.0})[0] == 2
    return model


def rod_of_random_soil(comm, cells=200, modes=12, **options):
    """The end's derivative along a field m is minus the integral of m (1 - x)."""
    domain, u, v, _ = rod(comm, cells)
    soil = pde.RandomField(domain, **{"sd": 0.3, "length": 0.3, "modes": modes} | options)
    load = fem.Constant(domain, 1.0)
    residual = (ufl.exp(soil) * u.dx(0) * v.dx(0) - load * v) * ufl.dx
    return pde.UFLModel(
        pde.Problem(residual, u, [pde.Dirichlet(0.0, **HELD)]),
        inputs={"load": load, "soil": soil},
        outputs={"end": pde.PointValue(u, at=(1.0,)), "gauge": pde.PointValue(u)},
        refine=lambda: rod_of_random_soil(comm, 2 * cells, modes, **options),
    )


def random_field(comm):
    model = rod_of_random_soil(comm)
    basis, names = model.field_modes("soil"), model.random_fields["soil"].names("soil")
    order = np.argsort(basis.points[:, 0])
    x, modes = basis.points[order, 0], basis.values[order]
    point = {"load": 1.0} | dict.fromkeys(names, 0.0)
    gradient = [0.5, *-np.trapezoid(modes * (1 - x)[:, None], x, axis=0)]
    confirm(model, "end", point, 0.5, gradient, rtol=1e-4)
    coefficients = np.random.default_rng(0).normal(size=len(names))
    point |= dict(zip(names, coefficients, strict=True))
    end = np.trapezoid((1 - x) * np.exp(-modes @ coefficients), x)
    confirm(model, "end", point, end, rtol=1e-4)
    assert_allclose(at(model.refined(), "end", point)[0], end, rtol=1e-4)


def drawn_on_a_square(comm, cells):
    """Return a drawn field's moments. The square's symmetry makes eigenvalues equal."""
    domain = mesh.create_unit_square(comm, cells, cells, mesh.CellType.quadrilateral)
    soil, (x, y) = (
        pde.RandomField(domain, sd=1, length=0.3, modes=20),
        ufl.SpatialCoordinate(domain),
    )
    soil.draw(7)
    moments = [soil * weight * ufl.dx for weight in (x, y * y, soil)]
    return [comm.allreduce(fem.assemble_scalar(fem.form(each))) for each in moments]


CASES = [
    property_table,
    history_table,
    maxima_in_space,
    maximum_in_time,
    smooth_maxima,
    limit_on_the_axis,
    random_field,
]

if __name__ == "__main__":
    for case in CASES:
        case(MPI.COMM_WORLD)
    drawn = [drawn_on_a_square(MPI.COMM_WORLD, cells) for cells in (10, 36)]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(drawn))
