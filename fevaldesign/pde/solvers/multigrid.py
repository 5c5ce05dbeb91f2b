"""When conjugate gradients with algebraic multigrid take the place of a direct solver.

In 3D the work of a factorisation grows as the square of the unknowns, and that of multigrid in
proportion to them. Multigrid needs a symmetric positive matrix of the kind that diffusion and
elasticity give. Where it turns out not to converge, the solver goes back to MUMPS.
"""

from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fevaldesign.pde import compat
from fevaldesign.pde.assembly.matrices import set_entries
from fevaldesign.pde.context.unknowns import Unknowns

#: From this many unknowns in 3D, multigrid is the faster for a matrix that serves a few solves.
MANY = 40_000
#: Factors that serve many solves, in Newton's method or in a time loop, pay for longer.
MANY_IF_FACTORS_LAST = 300_000
#: Multigrid that suits a problem needs 20 to 100 iterations. Beyond the limit here it has stalled.
OPTIONS: dict[str, Any] = {"ksp_type": "cg", "pc_type": "gamg", "ksp_max_it": 250}


def _is_nodal(space: fem.FunctionSpace) -> bool:
    """Say whether a space is continuous Lagrange, for a scalar or for a displacement."""
    element = space.ufl_element()
    if element.is_mixed or element.is_quadrature or compat.is_real(space):
        return False
    is_lagrange = element.family_name == "P" and not element.discontinuous
    return is_lagrange and tuple(space.value_shape) in ((), (space.mesh.geometry.dim,))


def is_worthwhile(unknowns: Unknowns, *, factors_last: bool) -> bool:
    """Say whether to try multigrid for ``unknowns``. It takes more if ``factors_last``."""
    space = unknowns.spaces[0]
    is_large = unknowns.layout.total >= (MANY_IF_FACTORS_LAST if factors_last else MANY)
    return (
        is_large and not unknowns.is_blocked and space.mesh.topology.dim == 3 and _is_nodal(space)
    )


def add_rigid_motions(matrix: PETSc.Mat, unknowns: Unknowns) -> None:
    """Set ``matrix``'s near null space to rigid motions, for a displacement. Collective."""
    space = unknowns.spaces[0]
    if unknowns.is_blocked or not _is_nodal(space) or space.value_size < 2:
        return
    nodes = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
    coordinates = matrix.createVecRight()
    set_entries(coordinates, np.ravel(nodes[:, : space.value_size]).astype(float))
    motions = PETSc.NullSpace().createRigidBody(coordinates)
    matrix.setNearNullSpace(motions)
    motions.destroy()
    coordinates.destroy()
