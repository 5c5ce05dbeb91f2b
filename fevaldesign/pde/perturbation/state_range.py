"""The lowest and the highest state at which a suspect is evaluated."""

from collections.abc import Hashable, Iterable
from typing import cast

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI
from numpy.typing import NDArray
from ufl.classes import Expr, FormArgument, GeometricQuantity

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError
from fevaldesign.pde import compat, symbolic
from fevaldesign.pde.context.meshes import Meshes, integration_entities
from fevaldesign.pde.suspect import Suspected, suspects_in
from fevaldesign.pde.symbolic.pointwise import Pointwise

#: States that differ by less than this fraction do so by rounding, and are taken to be one.
#: Knots between them would share the weight out by chance.
SAME_STATE = 1e-10
#: A point value has no quadrature of its own. Its states are read with a rule of this degree.
POINT_VALUE_DEGREE = 2


class StateSamples:
    """The states of the suspects ``name`` in ``suspected``, at their integrals' quadrature points.

    For an expression in place of a form, the points are spread over every cell. Collective.
    """

    def __init__(self, meshes: Meshes, suspected: Suspected, name: str) -> None:
        self._meshes, states, item = meshes, suspected.named(name), suspected.item
        if not isinstance(item, ufl.Form):
            item = item * ufl.dx(
                meshes.home_of(item), metadata={"quadrature_degree": POINT_VALUE_DEGREE}
            )
        #: The states that are the same everywhere, which need no compiled code.
        self._uniform: list[Pointwise] = []
        self._samples: dict[Hashable, tuple[fem.Expression, Mesh, NDArray[np.int32]]] = {}
        for integral in item.integrals():
            for suspect in suspects_in(integral.integrand()):
                if suspect in states:
                    self._add(states[suspect], integral)

    def _add(self, state: Expr, integral: ufl.Integral) -> None:
        if not any(isinstance(n, FormArgument | GeometricQuantity) for n in symbolic.nodes(state)):
            self._uniform.append(Pointwise([state]))
            return
        points = symbolic.quadrature_points(integral)
        mesh = self._meshes.of(integral.ufl_domain())
        key = (state, mesh, integral.integral_type(), integral.subdomain_id(), points.tobytes())
        if key not in self._samples:
            mesh.topology.create_entity_permutations()
            compiled = self._meshes.compile_at(state, points, mesh)
            self._samples[key] = compiled, mesh, integration_entities(mesh, integral)

    def values(self) -> list[Array]:
        """Return this rank's states, for what the Functions hold. Not collective."""
        samples = self._samples.values()
        result = [compat.evaluate(state, mesh, at) for state, mesh, at in samples if len(at)]
        for program in self._uniform:
            constants = cast(list[tuple[fem.Constant, tuple[int, ...]]], program.sources)
            result.append(np.array(program([held.value[entry] for held, entry in constants])))
        return result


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
