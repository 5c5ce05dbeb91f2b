"""Finite element problems whose output ``J`` is known, each built from its cells along a side.

With ``refine=False`` a model offers no finer mesh, so that `verify` takes the adjoint.
"""

from collections.abc import Callable
from typing import NamedTuple

from fevaldesign import pde

# isort: split
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

COMM = MPI.COMM_SELF
#: Inside a cell of every mesh, at another place in each.
POINT = (0.37, 0.59)


def _everywhere(x: np.ndarray) -> np.ndarray:
    return np.ones(x.shape[1], bool)


def _diffusion(n: int, degree: int, output: Callable, nonlinear: bool = False) -> dict:
    """The solution is ``exp(x) sin(2 y + 1)`` on the unit square."""
    domain = mesh.create_unit_square(COMM, n, n)
    space, load = fem.functionspace(domain, ("Lagrange", degree)), fem.Constant(domain, 1.0)
    u, v, (x, y) = fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)
    exact = load * ufl.exp(x) * ufl.sin(2 * y + 1)

    def flux(w):
        return (1 + w**2 if nonlinear else 1) * ufl.grad(w)

    dx = ufl.dx(degree=2 * degree + 4)
    residual = (ufl.dot(flux(u), ufl.grad(v)) + ufl.div(flux(exact)) * v) * dx
    problem = pde.Problem(residual, u, [pde.Dirichlet(exact, facets=_everywhere)])
    return {"problems": problem, "inputs": {"load": load}, "outputs": {"J": output(u)}}


def _cylinder(n: int) -> dict:
    """A quarter of Lame's cylinder under pressure, of radii 1 and 2, with straight edges."""
    domain = mesh.create_unit_square(COMM, n, n)
    bore = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
    radius, angle = 1 + domain.geometry.x[:, 0], np.pi / 2 * domain.geometry.x[:, 1]
    domain.geometry.x[:, :2] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    space, load = fem.functionspace(domain, ("Lagrange", 1, (2,))), fem.Constant(domain, 1.0)
    u, v = fem.Function(space), ufl.TestFunction(space)
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, np.sort(bore), 1))
    stress = 2 * ufl.sym(ufl.grad(u)) + ufl.div(u) * ufl.Identity(2)
    normal = ufl.FacetNormal(domain)
    residual = ufl.inner(stress, ufl.grad(v)) * ufl.dx + load * ufl.dot(normal, v) * ds(1)
    bcs = [
        pde.Dirichlet(0, facets=lambda x, i=i: abs(x[i]) < 1e-9, space=space.sub(i)) for i in (0, 1)
    ]
    output = pde.Mean(-ufl.dot(u, normal), ds(1))
    problem = pde.Problem(residual, u, bcs)
    return {"problems": problem, "inputs": {"load": load}, "outputs": {"J": output}}


def _stokes(n: int) -> dict:
    """Taylor-Hood elements, for the stream function ``sin²(πx) sin²(πy)``."""
    domain = mesh.create_unit_square(COMM, n, n)
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    space, load = (
        fem.functionspace(domain, basix.ufl.mixed_element(parts)),
        fem.Constant(domain, 1.0),
    )
    w, (x, y) = fem.Function(space), ufl.SpatialCoordinate(domain)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(space)
    stream = load * (ufl.sin(np.pi * x) * ufl.sin(np.pi * y)) ** 2
    force = ufl.grad(x * y**2) - ufl.div(ufl.grad(ufl.as_vector([stream.dx(1), -stream.dx(0)])))
    terms = ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)
    corner = mesh.locate_entities_boundary(domain, 0, lambda x: np.isclose(x[0] + x[1], 0))
    domain.topology.create_connectivity(0, 2)
    bcs = [
        pde.Dirichlet(0, facets=_everywhere, space=space.sub(0)),
        pde.Dirichlet(
            0, dofs=fem.locate_dofs_topological(space.sub(1), 0, corner), space=space.sub(1)
        ),
    ]
    problem = pde.Problem((terms - ufl.dot(force, v)) * ufl.dx(degree=8), w, bcs)
    return {"problems": problem, "inputs": {"load": load}, "outputs": {"J": ufl.dot(u, u) * ufl.dx}}


def _heat(n: int) -> dict:
    """The decay of ``sin(πx)``, by backward Euler: first order in time, and second in space."""
    domain = mesh.create_unit_interval(COMM, n)
    space, load = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 1.0)
    u, old, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    step, (x,) = fem.Constant(domain, 1.0), ufl.SpatialCoordinate(domain)
    residual = ((u - old) / step * v + u.dx(0) * v.dx(0)) * ufl.dx
    loop = pde.Transient(
        pde.Problem(residual, u, [pde.Dirichlet(0, facets=_everywhere)]),
        previous={old: u},
        initial={old: load * ufl.sin(np.pi * x)},
        times=np.linspace(0, 0.2, n + 1),
        step=step,
    )
    return {"problems": loop, "inputs": {"load": load}, "outputs": {"J": u * ufl.dx}}


def _l_shape(n: int, degree: int, as_energy: bool = False) -> dict:
    """``-Δu = 1`` on three quarters of ``(-1, 1)²``, with a singular gradient at the corner."""
    square = mesh.create_rectangle(COMM, [[-1, -1], [1, 1]], [2 * n, 2 * n])
    cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
    square.topology.create_connectivity(2, 2)
    kept = cells[(mesh.compute_midpoints(square, 2, cells)[:, :2] < 0).any(axis=1)]
    domain = mesh.create_submesh(square, 2, kept)[0]
    space, load = fem.functionspace(domain, ("Lagrange", degree)), fem.Constant(domain, 1.0)
    u, v = fem.Function(space), ufl.TestFunction(space)
    residual = (ufl.dot(ufl.grad(u), ufl.grad(v)) - load * v) * ufl.dx
    problem = pde.Problem(residual, u, [pde.Dirichlet(0, facets=_everywhere)])
    density = ufl.dot(ufl.grad(u), ufl.grad(u)) if as_energy else u  # their integrals are equal
    return {"problems": problem, "inputs": {"load": load}, "outputs": {"J": density * ufl.dx}}


class Known(NamedTuple):
    #: Returns the arguments of a `UFLModel`.
    parts: Callable[[int], dict]
    exact: float
    is_steady: bool = True

    def model(self, n: int, refine: bool) -> pde.UFLModel:
        finer = (lambda: self.model(2 * n, True)) if refine else None
        return pde.UFLModel(**self.parts(n), refine=finer)


def _integral(u):
    return u * ufl.dx


_INTEGRAL = (np.e - 1) * (np.cos(1) - np.cos(3)) / 2
_AT_POINT = np.exp(POINT[0]) * np.sin(2 * POINT[1] + 1)
#: The literature's value of the energy on the L-shaped domain.
_L_SHAPE = 0.2140758027
PROBLEMS = {
    "Poisson, linear": Known(lambda n: _diffusion(n, 1, _integral), _INTEGRAL),
    "Poisson, quadratic": Known(lambda n: _diffusion(n, 2, _integral), _INTEGRAL),
    "Nonlinear diffusion": Known(lambda n: _diffusion(n, 1, _integral, True), _INTEGRAL),
    "Point value": Known(lambda n: _diffusion(n, 1, lambda u: pde.PointValue(u, POINT)), _AT_POINT),
    "Gradient at a point": Known(
        lambda n: _diffusion(n, 1, lambda u: pde.PointValue(u.dx(0), POINT)), _AT_POINT
    ),
    "Elastic cylinder": Known(_cylinder, 1 / 12 + 2 / 3),
    "Stokes": Known(_stokes, 3 * np.pi**2 / 8),
    "Time loop": Known(_heat, 2 / np.pi * np.exp(-0.2 * np.pi**2), is_steady=False),
    "L-shape, linear": Known(lambda n: _l_shape(n, 1, as_energy=True), _L_SHAPE),
    "L-shape, quadratic": Known(lambda n: _l_shape(n, 2), _L_SHAPE),
}
