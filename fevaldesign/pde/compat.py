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
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.remove_component_tensors import (
    remove_component_tensors as remove_component_tensors,
)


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


def with_operands(node: ufl.classes.Expr, operands: Sequence[ufl.classes.Expr]) -> ufl.classes.Expr:
    """Return a node of the same kind with other operands."""
    return node._ufl_expr_reconstruct_(*operands)


def lower_and_differentiate(expression: ufl.classes.Expr) -> ufl.classes.Expr:
    """Write compound operators in index notation, then work out every derivative."""
    return apply_derivatives(apply_algebra_lowering(expression))


def scaling_degree(integral: ufl.Integral) -> int:
    """Return the polynomial degree of the factor that maps an integral to the reference cell."""
    return compute_integrand_scaling_factor(integral)[1]
