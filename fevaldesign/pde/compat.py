"""Every private or version-dependent name of DOLFINx, UFL and FFCx that this package uses.

When one of those libraries changes, this is the module to recheck.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray


def handle(thing: fem.Function | fem.Constant | fem.FunctionSpace | Mesh) -> Any:
    """Return the C++ object behind a Python one. Wrappers of the same thing share it."""
    return thing._cpp_object


def vector_handle(function: Any) -> Hashable:
    """Return the C++ vector of a Python or C++ Function. ``u.sub(i)`` shares that of ``u``."""
    return getattr(function.x, "_cpp_object", function.x)


def is_on(domain: ufl.Mesh, mesh: Mesh) -> bool:
    """Say whether a UFL domain is that of a DOLFINx mesh."""
    return domain.ufl_cargo() is handle(mesh)


def cell_nodes(mesh: Mesh) -> NDArray[np.int32]:
    """Return the geometry nodes of each local cell, a row for each."""
    return mesh.geometry.dofmaps[0]


def symmetry(element: ufl.AbstractFiniteElement) -> dict[tuple[int, ...], int]:
    """Return, for each entry of a symmetric element's value, the sub-element that holds it."""
    pullback: Any = element.pullback
    return pullback._symmetry


def with_operands(node: ufl.classes.Expr, operands: Sequence[Any]) -> ufl.classes.Expr:
    """Return a node of the same kind with other operands."""
    return node._ufl_expr_reconstruct_(*operands)
