"""The Sandia thermal challenge: which test best stands for the regulatory prediction?

A slab of thickness ``L`` starts at 25 C. A flux ``q`` heats one face, and the other is insulated.
The regulation limits the heated face's temperature after 1000 s. With conductivity ``k`` and heat
capacity ``rhoCp``, in SI units,

    rhoCp dT/dt = k d2T/dx2    for 0 < x < L,
    -k dT/dx = q               at x = 0,
    dT/dx = 0                  at x = L.

The mesh is the unit interval, and a coordinate map stretches it to ``L``. So a thermocouple's
``depth`` is a fraction of the thickness.
"""

from fevaldesign import pde

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh


def slab(comm, cells=16, steps=100):
    domain = mesh.create_unit_interval(comm, cells)
    heated = mesh.locate_entities_boundary(domain, 0, lambda x: np.isclose(x[0], 0))
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 0, heated, 1))

    nominal = {"q": 3500.0, "L": 0.019, "k": 0.06, "rhoCp": 4e5}
    inputs = {name: fem.Constant(domain, value) for name, value in nominal.items()}
    q, L, k, rhoCp = inputs.values()

    V = fem.functionspace(domain, ("Lagrange", 2))
    T, T_old, v = fem.Function(V, name="temperature"), fem.Function(V), ufl.TestFunction(V)
    dt = fem.Constant(domain, 1.0)
    conduction = k * ufl.dot(ufl.grad((T + T_old) / 2), ufl.grad(v))  # Crank-Nicolson
    F = (rhoCp * (T - T_old) / dt * v + conduction) * ufl.dx - q * v * ds(1)

    # The face first warms as the square root of time, so the steps start short.
    times = 1000 * np.linspace(0, 1, steps + 1) ** 2
    return pde.UFLModel(
        pde.Transient(
            pde.Problem(F, T), previous={T_old: T}, initial={T_old: 25}, times=times, step=dt
        ),
        inputs=inputs,
        geometry=L * ufl.SpatialCoordinate(domain),
        outputs={
            "face_temperature": pde.AtTime(pde.PointValue(T, at=[0]), 1000),
            "thermocouple": pde.AtTime(pde.PointValue(T, at=["depth"]), "t"),
        },
        refine=lambda: slab(comm, 2 * cells, 2 * steps),
    )
