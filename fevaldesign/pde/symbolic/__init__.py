"""Reading and rewriting UFL. Nothing that is exported here touches a mesh or compiles.

Two modules give UFL a value: `jit` compiles it, and `pointwise` evaluates it with NumPy.
"""

from fevaldesign.pde.symbolic.blocks import Blocks, jacobian, layers, rows, summed
from fevaldesign.pde.symbolic.coordinate_maps import pull_back
from fevaldesign.pde.symbolic.derivatives import (
    at_zero,
    diff_constant,
    diff_function,
    expand,
    is_affine,
)
from fevaldesign.pde.symbolic.quadrature import pin_quadrature, quadrature_points, share_tags
from fevaldesign.pde.symbolic.traversal import (
    FormOrExpr,
    domains,
    entries,
    is_function,
    is_zero,
    map_integrands,
    nodes,
    ordered,
    reads,
    rewrite,
    substitute,
    under_gradients,
)

__all__ = [
    "Blocks",
    "FormOrExpr",
    "at_zero",
    "diff_constant",
    "diff_function",
    "domains",
    "entries",
    "expand",
    "is_affine",
    "is_function",
    "is_zero",
    "jacobian",
    "layers",
    "map_integrands",
    "nodes",
    "ordered",
    "pin_quadrature",
    "pull_back",
    "quadrature_points",
    "reads",
    "rewrite",
    "rows",
    "share_tags",
    "substitute",
    "summed",
    "under_gradients",
]
