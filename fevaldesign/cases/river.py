"""The paper's river: a pollutant enters a channel with two docks, and a Stokes flow carries it.

Controls: the plume's centre ``z0``, half-width ``L`` and intensity ``c``. Parameter: ``k``, the
logarithm of the diffusivity. QoIs: ``between_docks`` and ``far_bank``. Observable: ``cell_mean``,
over the square of side 0.1 centred at ``(z1, z2)``.
"""

import math
from collections.abc import Callable

from fevaldesign import pde

# isort: split
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl.classes import Abs, Expr

from fevaldesign.errors import InputError, suggest
from fevaldesign.pde.mesh.meshes import shipped
from fevaldesign.pde.mesh.tagged import TaggedMesh

__all__ = ["river"]

#: The power of ``|s|`` in the inlet profile, ``c exp(1 / (|s|^power - 1))``.
PROFILES: dict[str, Callable[[Expr], Expr]] = {
    "mollifier": lambda s: s * s,
    "printed": Abs,
}
VISCOSITY = 1e-3
SENSOR_SIDE = 0.1
#: The least ``size`` and ``inlet_size``, so that a slip of the decimal point cannot ask for a mesh
#: that fills the memory.
SMALLEST_SIZE, SMALLEST_INLET_SIZE = 0.004, 0.0002
#: More than there are rows of sensor squares, so that each square gets a tag of its own.
_TAGS_PER_COLUMN = 100


def river(
    comm: MPI.Comm = MPI.COMM_SELF,
    *,
    profile: str = "mollifier",
    size: float = 0.05,
    inlet_size: float = 0.005,
    memory: float = 1024,
    suspect: bool = False,
    mixing_growth: float = 0.0,
    reduced_basis: bool = True,
) -> pde.UFLModel:
    """Build the river. Collective.

    Args:
        comm: The ranks that share the mesh.
        profile: With ``s = (z2 - z0) / L``, ``"mollifier"`` is ``c exp(1 / (s^2 - 1))``, which
            gives the paper's results, and ``"printed"`` is its formula, ``c exp(1 / (|s| - 1))``.
        size: The size of the triangles in open water.
        inlet_size: Their size at the inlet. Above 0.005, narrow plumes give false optima.
        memory: Megabytes for what the model keeps between evaluations.
        suspect: Whether the diffusion term is the suspect ``"mixing"``, whose state is the speed.
        mixing_growth: For a manufactured truth: the diffusivity is multiplied by
            ``1 + mixing_growth * speed**2``.
        reduced_basis: Whether one may serve many samples of ``k``.
    """
    if not isinstance(profile, str) or profile not in PROFILES:
        raise InputError(f"The river has no profile '{profile}'. {suggest(str(profile), PROFILES)}")
    limits = (("size", size, SMALLEST_SIZE), ("inlet_size", inlet_size, SMALLEST_INLET_SIZE))
    for name, value, least in limits:
        if not (isinstance(value, int | float) and least <= value <= SENSOR_SIDE):
            raise InputError(
                f"The river's {name} is {value!r}. Give a number from {least} to {SENSOR_SIDE}."
            )
    if not isinstance(suspect, bool):
        raise InputError(f"The river's suspect is {suspect!r}. Give true or false.")
    if not (isinstance(mixing_growth, int | float) and math.isfinite(mixing_growth)):
        raise InputError(f"The river's mixing_growth is {mixing_growth!r}. Give a number.")
    sizes = {"size": size, "inlet_size": inlet_size}
    domain = pde.read_mesh(shipped("river.geo"), comm, numbers=sizes)
    flow, velocity = _stokes(domain)

    nominal = {"z0": 0.75, "L": 0.6, "c": 2.0, "k": math.log(0.01)}
    inputs = {name: fem.Constant(domain.mesh, value) for name, value in nominal.items()}
    z0, width, c, k = inputs.values()
    s = (ufl.SpatialCoordinate(domain.mesh)[1] - z0) / width
    power = PROFILES[profile](s)
    plume = ufl.conditional(power < 1, c * ufl.exp(1 / (power - 1)), 0)

    space = fem.functionspace(domain.mesh, ("Lagrange", 2))
    phi, psi = fem.Function(space, name="concentration"), ufl.TestFunction(space)
    diffusion = ufl.exp(k) * ufl.dot(ufl.grad(phi), ufl.grad(psi))
    speed_squared = ufl.dot(velocity, velocity)
    if mixing_growth:
        diffusion *= 1 + mixing_growth * speed_squared
    if suspect:
        diffusion *= pde.Suspect("mixing", ufl.sqrt(speed_squared))
    residual = (diffusion + ufl.div(velocity * phi) * psi) * ufl.dx
    transport = pde.Problem(residual, phi, [pde.Dirichlet(plume, facets=domain.facets("inlet"))])

    return pde.UFLModel(
        [flow, transport],
        inputs=inputs,
        outputs={
            "between_docks": pde.Mean(phi, domain.dx("between_docks")),
            "far_bank": pde.Mean(phi, domain.dx("far_bank")),
            "cell_mean": pde.RegionMeans(phi, _squares(domain.mesh), names=("z1", "z2")),
        },
        fields={"flow": velocity, "concentration": phi},
        refine=lambda: river(
            comm,
            profile=profile,
            size=size / 2,
            inlet_size=inlet_size / 2,
            memory=memory,
            suspect=suspect,
            mixing_growth=mixing_growth,
            reduced_basis=reduced_basis,
        ),
        memory=memory,
        reduced_basis=reduced_basis,
    )


def _stokes(domain: TaggedMesh) -> tuple[pde.Problem, Expr]:
    """Return the flow's problem, in Taylor-Hood elements, and its velocity.

    The equations are ``-VISCOSITY div grad v + grad p = 0`` and ``div v = 0``.
    """
    velocities = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressures = basix.ufl.element("Lagrange", "triangle", 1)
    space = fem.functionspace(domain.mesh, basix.ufl.mixed_element([velocities, pressures]))
    unknown = fem.Function(space, name="flow")
    (v, p), (w, q) = ufl.split(unknown), ufl.TestFunctions(space)
    viscous = VISCOSITY * ufl.inner(ufl.grad(v), ufl.grad(w))
    residual = (viscous - p * ufl.div(w) - q * ufl.div(v)) * ufl.dx
    z2 = ufl.SpatialCoordinate(domain.mesh)[1]
    bcs = [
        pde.Dirichlet(((2 - z2) * z2, 0), facets=domain.facets("inlet"), space=space.sub(0)),
        pde.Dirichlet(0, facets=domain.facets("walls"), space=space.sub(0)),
    ]
    return pde.Problem(residual, unknown, bcs, cache=True), v


def _squares(triangles: mesh.Mesh) -> mesh.MeshTags:
    """Tag each triangle with the sensor square that holds it."""
    cells = np.arange(triangles.topology.index_map(2).size_local, dtype=np.int32)
    triangles.topology.create_connectivity(2, 2)
    column, row, _ = (mesh.compute_midpoints(triangles, 2, cells) // SENSOR_SIDE).T
    return mesh.meshtags(triangles, 2, cells, (_TAGS_PER_COLUMN * column + row).astype(np.int32))
