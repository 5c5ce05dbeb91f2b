"""The river with inertia: which release, at which flow, best stands for a spill in a flood?

The flow has the peak speed ``speed`` at the inlet and an eddy viscosity ``nu``. It carries a
pollutant whose diffusivity is ``exp(k)``:

    (v . grad) v - nu lap v + grad p = 0,    div v = 0,
    v . grad phi - exp(k) lap phi = 0.

At the inlet ``v = (speed z2 (2 - z2), 0)``, and ``phi = c exp(1 / (s^2 - 1))`` where
``s = (z2 - z0) / L`` lies between -1 and 1. The banks allow no slip and no flux, and the outlet is
free. The transport problem reads the flow's solution, and the derivatives pass through both.
"""

from pathlib import Path

from fevaldesign import pde

# isort: split
import basix.ufl
import ufl
from dolfinx import fem

GEOMETRY = Path(__file__).resolve().parents[2] / "meshes" / "river.geo"


def river(comm, nu=0.04, size=0.1, inlet_size=0.02):
    channel = pde.read_mesh(GEOMETRY, comm, numbers={"size": size, "inlet_size": inlet_size})
    domain = channel.mesh
    nominal = {"z0": 0.75, "L": 0.6, "c": 2.0, "speed": 1.0, "k": -4.6}
    inputs = {name: fem.Constant(domain, value) for name, value in nominal.items()}
    z0, L, c, speed, k = inputs.values()
    z2, inlet = ufl.SpatialCoordinate(domain)[1], channel.facets("inlet")

    velocities = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressures = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(domain, basix.ufl.mixed_element([velocities, pressures]))
    state = fem.Function(W, name="flow")
    (v, p), (w, q) = ufl.split(state), ufl.TestFunctions(W)
    momentum = ufl.dot(ufl.grad(v) * v, w) + nu * ufl.inner(ufl.grad(v), ufl.grad(w))
    flow = pde.Problem(
        (momentum - p * ufl.div(w) - q * ufl.div(v)) * ufl.dx,
        state,
        [
            pde.Dirichlet((speed * z2 * (2 - z2), 0), facets=inlet, space=W.sub(0)),
            pde.Dirichlet(0, facets=channel.facets("walls"), space=W.sub(0)),
        ],
    )

    V = fem.functionspace(domain, ("Lagrange", 2))
    phi, psi = fem.Function(V, name="concentration"), ufl.TestFunction(V)
    diffusion = ufl.exp(k) * ufl.dot(ufl.grad(phi), ufl.grad(psi))
    s2 = ((z2 - z0) / L) ** 2
    plume = ufl.conditional(s2 < 1, c * ufl.exp(1 / (s2 - 1)), 0)
    transport = pde.Problem(
        (ufl.dot(v, ufl.grad(phi)) * psi + diffusion) * ufl.dx,
        phi,
        [pde.Dirichlet(plume, facets=inlet)],
    )

    return pde.UFLModel(
        [flow, transport],
        inputs=inputs,
        outputs={
            "between_docks": pde.Mean(phi, channel.dx("between_docks")),
            "probe": pde.PointValue(phi, at=("z1", "z2")),
        },
        fields={"flow": v, "concentration": phi},
        refine=lambda: river(comm, nu, size / 2, inlet_size / 2),
    )
