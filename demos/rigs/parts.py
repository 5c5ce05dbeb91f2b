"""A plate with a hole, and two things that a lab can test in its place. mm, N, MPa and microstrain.

All three are linear elastic, and doubt their modulus in the same way: by the suspect "modulus",
whose state is the norm of the in-plane strain.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh

import fevaldesign as fd
from fevaldesign import pde

HOLE, HALF_WIDTH = 5.0, 25.0
COUPON_AREA = 40.0
BEAM_WIDTH, BEAM_DEPTH = 10.0, 6.0


def plate(comm, cells=8, factor=None):
    """A quarter of the plate, in plane stress. A ``factor`` on the modulus replaces the suspect."""
    domain = mesh.create_unit_square(comm, cells, cells, mesh.CellType.quadrilateral)
    outwards, angle = domain.geometry.x[:, 0].copy(), domain.geometry.x[:, 1] * np.pi / 2
    edge = HALF_WIDTH / np.maximum(np.cos(angle), np.sin(angle))
    radius = HOLE * (edge / HOLE) ** outwards
    domain.geometry.x[:, :2] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    u, v = fem.Function(V, name="u"), ufl.TestFunction(V)
    stress, E, nu = (fem.Constant(domain, value) for value in (100.0, 70_000.0, 0.33))

    strain = ufl.sym(ufl.grad(u))
    state = ufl.sqrt(ufl.inner(strain, strain) + 1e-16)
    modulus = E * (pde.Suspect("modulus", state) if factor is None else factor(state))
    sigma = modulus / (1 - nu**2) * ((1 - nu) * strain + nu * ufl.tr(strain) * ufl.Identity(2))
    top = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], HALF_WIDTH))
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, np.sort(top), 1))
    F = ufl.inner(sigma, ufl.sym(ufl.grad(v))) * ufl.dx - stress * v[1] * ds(1)
    bcs = [
        pde.Dirichlet(0.0, facets=lambda x: abs(x[0]) < 1e-9, space=V.sub(0)),
        pde.Dirichlet(0.0, facets=lambda x: abs(x[1]) < 1e-9, space=V.sub(1)),
    ]
    return pde.UFLModel(
        pde.Problem(F, u, bcs),
        inputs={"stress": stress, "E": E, "nu": nu},
        outputs={"peak_strain": pde.PointValue(1e6 * strain[1, 1], at=(HOLE, 0.0))},
        refine=lambda: plate(comm, 2 * cells, factor),
    )


def axial(force, E, nu, modulus):
    """The coupon's strain along the load. It sets the state, so it is found by iteration."""
    strain = force / (COUPON_AREA * E)
    for _ in range(30):
        strain = force / (COUPON_AREA * E * modulus(strain * np.hypot(1, nu)))
    return 1e6 * strain


def lateral(force, E, nu, modulus):
    return -nu * axial(force, E, nu, modulus)


def gauge(force, x, E, nu, modulus):
    """The surface strain of a beam in three-point bending, at ``x`` from a support."""
    heights, weights = np.polynomial.legendre.leggauss(8)
    heights = (heights + 1) / 2  # as a share of half the depth
    elastic = strain = force * x / 2 / (E * BEAM_WIDTH * BEAM_DEPTH**2 / 6)
    for _ in range(30):
        factors = modulus(np.outer(strain * np.hypot(1, nu), heights))
        strain = elastic / (1.5 * factors @ (weights * heights**2))
    return 1e6 * strain


coupon = fd.FunctionModel({"axial": axial, "lateral": lateral}, suspects=["modulus"])
beam = fd.FunctionModel({"gauge": gauge}, suspects=["modulus"])
