"""A sensor boom: which bench test best stands for its first natural frequency in service?

A steel strip is bonded into a socket at one end and carries a mass at the other. The first 20 mm,
in the socket, have a stiffness ``root`` that is only roughly known. In SI units and plane stress,
each mode ``u`` with the angular frequency ``w`` satisfies, for all ``v``,

    integral of stress(u) : strain(v) = w^2 (integral of density u . v  +  mass u . v at the tip).

The lab can cut a shorter strip and fit a lighter mass. It can read the first two frequencies, and
the second mode's shape along the strip, relative to the tip.
"""

from fevaldesign import pde

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh

THICKNESS, WIDTH, SOCKET = 0.006, 0.04, 0.02
DENSITY, POISSON = 7850.0, 0.3
#: The mesh runs from 0 to 1 along the strip, and the socket ends here.
SOCKET_END = 0.125


def boom(comm, cells=24):
    corners = [(0, 0), (1, THICKNESS)]
    domain = mesh.create_rectangle(comm, corners, (cells, 1), mesh.CellType.quadrilateral)
    nominal = {"length": 0.6, "mass": 0.9, "young": 2.1e11, "root": 6e10}
    inputs = {name: fem.Constant(domain, value) for name, value in nominal.items()}
    length, mass, young, root = inputs.values()

    s, y = ufl.SpatialCoordinate(domain)
    beyond = (length - SOCKET) * ufl.max_value(s - SOCKET_END, 0) / (1 - SOCKET_END)
    geometry = ufl.as_vector([SOCKET * ufl.min_value(s / SOCKET_END, 1) + beyond, y])
    socket = mesh.locate_entities(domain, 2, lambda x: x[0] < SOCKET_END + 1e-9)
    modulus = pde.by_region(domain, mesh.meshtags(domain, 2, socket, 1), {1: root}, elsewhere=young)
    tip = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 1))
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, tip, 1))

    V = fem.functionspace(domain, ("Lagrange", 3, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strain = ufl.sym(ufl.grad(u))
    stress = (1 - POISSON) * strain + POISSON * ufl.tr(strain) * ufl.Identity(2)
    stiffness = modulus / (1 - POISSON**2) * ufl.inner(stress, ufl.grad(v)) * ufl.dx
    inertia = DENSITY * ufl.dot(u, v) * ufl.dx + mass / (WIDTH * THICKNESS) * ufl.dot(u, v) * ds(1)

    modes = [fem.Function(V, name="first_mode"), fem.Function(V, name="second_mode")]
    clamp = pde.Dirichlet(0, facets=lambda x: np.isclose(x[0], 0))
    vibration = pde.Eigenproblem(stiffness, inertia, modes, [clamp])
    first, second = (value**0.5 / (2 * np.pi) for value in vibration.eigenvalues)
    sway = modes[1][1]
    shape = pde.PointValue(sway, at=("s", THICKNESS)) / pde.Mean(sway, ds(1))
    return pde.UFLModel(
        vibration,
        inputs=inputs,
        outputs={
            "first_frequency": first,
            "second_frequency": second,
            "second_shape": shape,
        },
        geometry=geometry,
        refine=lambda: boom(comm, 2 * cells),
    )
