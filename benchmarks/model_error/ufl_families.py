"""Two families of UFL models, steady and transient, which have no part in fitting the prior."""

from fevaldesign import pde

# isort: split
from functools import cache
from typing import ClassVar

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from problem import Family


class FormFamily(Family):
    """A family whose flaw is two numbers, ``size`` and ``power``, that are inputs of reality."""

    def build(self, domain, constants, factor) -> pde.UFLModel:
        """Return the model. ``factor`` takes the state, and gives what multiplies the suspect."""
        raise NotImplementedError

    def domain(self) -> mesh.Mesh:
        raise NotImplementedError

    def flaw(self, state, size, power):
        raise NotImplementedError

    @cache  # noqa: B019 - there is one of each family
    def model(self, suspect):
        domain, names = self.domain(), [*self.controls, *self.parameters]
        names += ["size", "power"] if suspect == "reality" else []
        constants = {name: fem.Constant(domain, 1.0) for name in names}

        def factor(state):
            if suspect == "reality":
                return self.flaw(state, constants["size"], constants["power"])
            return pde.Suspect(suspect, state) if suspect else 1

        return self.build(domain, constants, factor)

    def _outputs(self, kind, x):
        model = self.model(kind)
        sensors = model.evaluate("sensor", x, sensors={"place": np.arange(3.0)}).values
        return np.hstack([sensors, model.evaluate("qoi", x).values])

    def solve(self, x, suspect, decoy):
        return self._outputs(None, x)

    def reality(self, x, flaw):
        return self._outputs("reality", x | {name: np.array([v]) for name, v in flaw.items()})


class Membrane(FormFamily):
    """A clamped membrane on a soft bed, whose tension really grows with its slope.

    The sensors read the deflection at three places. The QoI is the volume under the membrane.
    """

    controls: ClassVar = {"pressure": (0.02, 1.5), "bed": (0.05, 3)}
    parameters: ClassVar = {"tension": (1.0, 0.01)}
    plain_sensor = 1

    def draw_flaw(self, rng):
        return {"size": rng.uniform(0.3, 3), "power": rng.uniform(1.5, 2.5)}

    def flaw(self, state, size, power):
        return 1 + size * state**power

    def domain(self):
        return mesh.create_rectangle(MPI.COMM_SELF, [(-0.3, -1), (3.7, 1)], [16, 8])

    def build(self, domain, constants, factor):
        space = fem.functionspace(domain, ("Lagrange", 1))
        u, v = fem.Function(space), ufl.TestFunction(space)
        slope = ufl.sqrt(ufl.dot(ufl.grad(u), ufl.grad(u)) + 1e-8)
        tension = constants["tension"] * factor(slope) * ufl.dot(ufl.grad(u), ufl.grad(v))
        residual = (tension + (constants["bed"] * u - constants["pressure"]) * v) * ufl.dx
        domain.topology.create_connectivity(1, 2)
        edge = pde.Dirichlet(0, facets=mesh.exterior_facet_indices(domain.topology))
        outputs = {"qoi": u * ufl.dx, "sensor": pde.PointValue(u, at=["place", 0])}
        return pde.UFLModel(pde.Problem(residual, u, [edge]), inputs=constants, outputs=outputs)


class Wetting(FormFamily):
    """Moisture enters a wall, whose diffusivity really grows exponentially with it.

    The sensors read the moisture at three depths at the end. The QoI is the wall's mean moisture.
    """

    controls: ClassVar = {"humidity": (0.03, 1), "duration": (0.8, 8)}
    parameters: ClassVar = {"diffusivity": (1.0, 0.01), "transfer": (2.0, 0.02)}
    plain_sensor = 1

    def draw_flaw(self, rng):
        return {"size": rng.uniform(0.5, 3), "power": rng.uniform(0, 0.05)}

    def flaw(self, state, size, power):
        return ufl.exp(size * (state - power))

    def domain(self):
        return mesh.create_interval(MPI.COMM_SELF, 16, [-0.25, 3.75])

    def build(self, domain, constants, factor):
        space = fem.functionspace(domain, ("Lagrange", 1))
        u, before, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
        step = fem.Constant(domain, 1.0)
        face = mesh.locate_entities_boundary(domain, 0, lambda x: x[0] < 0)
        ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 0, face, 1))
        storage = (u - before) / (step * constants["duration"]) * v
        diffusion = constants["diffusivity"] * factor(u) * ufl.dot(ufl.grad(u), ufl.grad(v))
        intake = constants["transfer"] * (constants["humidity"] - u) * v * ds(1)
        problem = pde.Problem((storage + diffusion) * ufl.dx - intake, u)
        times = np.linspace(0, 1, 13)
        loop = pde.Transient(
            problem, previous={before: u}, initial={before: 0}, times=times, step=step
        )
        outputs = {
            "qoi": pde.AtTime(pde.Mean(u, ufl.dx(domain)), 1),
            "sensor": pde.AtTime(pde.PointValue(u, at=["place"]), 1),
        }
        return pde.UFLModel(loop, inputs=constants, outputs=outputs)
