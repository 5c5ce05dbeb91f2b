"""The lowest and the highest state at which a suspect is evaluated."""

from collections.abc import Hashable, Iterable
from typing import cast

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices
from mpi4py import MPI
from numpy.typing import NDArray
from ufl.classes import Expr, FormArgument, GeometricQuantity

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError
from fevaldesign.pde import compat, symbolic
from fevaldesign.pde.suspect import Suspected, suspects_in
from fevaldesign.pde.symbolic import jit
from fevaldesign.pde.symbolic.pointwise import Pointwise

#: States that differ by less than this fraction do so by rounding, and are taken to be one.
#: Knots between them would share the weight out by chance.
SAME_STATE = 1e-10
#: A point value has no quadrature of its own. Its states are read with a rule of this degree.
POINT_VALUE_DEGREE = 2


class StateSamples:
    """The states of the suspects of one name, at the quadrature points of their integrals.

    For an expression in place of a form, the points are spread over every cell. Collective.
    """

    def __init__(self, mesh: Mesh, suspected: Suspected, name: str) -> None:
        self._mesh, states, item = mesh, suspected.named(name), suspected.item
        if not isinstance(item, ufl.Form):
            item = item * ufl.dx(mesh, metadata={"quadrature_degree": POINT_VALUE_DEGREE})
        mesh.topology.create_entity_permutations()
        #: The states that are the same everywhere, which need no compiled code.
        self._uniform: list[Pointwise] = []
        self._samples: dict[Hashable, tuple[fem.Expression, NDArray[np.int32]]] = {}
        for integral in item.integrals():
            for suspect in suspects_in(integral.integrand()):
                if suspect in states:
                    self._add(states[suspect], integral)

    def _add(self, state: Expr, integral: ufl.Integral) -> None:
        if not any(isinstance(n, FormArgument | GeometricQuantity) for n in symbolic.nodes(state)):
            self._uniform.append(Pointwise([state]))
            return
        points = symbolic.quadrature_points(integral)
        key = (state, integral.integral_type(), integral.subdomain_id(), points.tobytes())
        if key not in self._samples:
            compiled = jit.expression(state, points, self._mesh.comm)
            self._samples[key] = compiled, _entities(self._mesh, integral)

    def values(self) -> list[Array]:
        """Return this rank's states, for what the Functions hold. Not collective."""
        result = [state.eval(self._mesh, at) for state, at in self._samples.values() if len(at)]
        for program in self._uniform:
            constants = cast(list[tuple[fem.Constant, tuple[int, ...]]], program.sources)
            result.append(np.array(program([held.value[entry] for held, entry in constants])))
        return result


def _entities(mesh: Mesh, integral: ufl.Integral) -> NDArray[np.int32]:
    """Return this rank's cells of an integral, or its facets as rows of a cell and a number."""
    topology, numbers = mesh.topology, integral.subdomain_id()
    kind = fem.IntegralType[integral.integral_type()]
    if numbers != "everywhere":
        numbers = list(numbers) if isinstance(numbers, tuple) else [numbers]
        entities = compat.tagged_entities(kind, integral.subdomain_data(), numbers)
    elif kind == fem.IntegralType.cell:
        entities = np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
    else:
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_connectivity(topology.dim, topology.dim - 1)
        entities = fem.compute_integration_domains(kind, topology, exterior_facet_indices(topology))
    return entities if kind == fem.IntegralType.cell else entities.reshape(-1, 2)


def ends(comm: MPI.Comm, states: Iterable[Array]) -> tuple[float, float]:
    """Return the lowest and the highest of all ranks' states, or zeros if none has any. Collective.

    Raises:
        ComputationError: If one is not finite.
    """
    local = [(float(values.min()), float(values.max())) for values in states]
    every = np.array([pair for share in comm.allgather(local) for pair in share] or [0.0])
    if not np.isfinite(every).all():
        raise ComputationError("the state of the suspect is not finite")
    lowest, highest = float(every.min()), float(every.max())
    return lowest, highest if highest - lowest > SAME_STATE * abs(highest) else lowest
