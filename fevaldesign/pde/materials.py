"""Properties that differ from one tagged region to another."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.classes import Expr

from fevaldesign.errors import InputError
from fevaldesign.pde import symbolic
from fevaldesign.pde.context.parallel import anywhere, values_on_any_rank
from fevaldesign.pde.context.preparation import as_expression


class Indicator(fem.Function):
    """1 in some cells and 0 in the others. It depends on no input, so need not be in ``fixed``."""


def by_region(
    mesh: Mesh,
    cell_tags: MeshTags,
    values: Mapping[Any, object],
    *,
    elsewhere: object = None,
) -> Expr:
    """Return a UFL expression that takes another value in each tagged region. Collective.

    For example, ``kappa = by_region(mesh, cell_tags, {1: 0.5, 2: k})`` makes the input ``k`` the
    conductivity of region 2. Plain DOLFINx can use the expression too.

    Args:
        mesh: The mesh on which the expression is integrated.
        cell_tags: ``MeshTags`` on its cells.
        values: For each tag, or tuple of tags, a number, an input or any UFL expression.
        elsewhere: The value in all other cells. It may be a Function that holds the rest.
    """
    if not isinstance(mesh, Mesh) or getattr(cell_tags, "dim", None) != mesh.topology.dim:
        raise InputError("by_region takes a mesh, and then MeshTags on its cells.")
    space = fem.functionspace(mesh, ("DG", 0))
    covered = np.zeros(len(space.dofmap.list))
    terms: list[tuple[Indicator, object]] = []
    for tags, value in values.items():
        indicator = Indicator(space, name=f"region {tags}")
        for tag in tags if isinstance(tags, tuple) else [tags]:
            cells = cell_tags.indices[cell_tags.values == tag]
            if not anywhere(mesh.comm, len(cells)):
                known = values_on_any_rank(mesh.comm, cell_tags.values)
                raise InputError(f"by_region: no cell has the tag {tag!r}. The tags are {known}.")
            indicator.x.array[space.dofmap.list[cells, 0]] = 1
        indicator.x.scatter_forward()
        covered += indicator.x.array
        terms.append((indicator, value))
    if anywhere(mesh.comm, (covered > 1).any()):
        raise InputError("by_region: a region is given two values. Name each tag once.")
    if anywhere(mesh.comm, (covered == 0).any()):
        if elsewhere is None:
            raise InputError(
                "by_region: some cells are in none of the regions. Give a value for each tag, or "
                "elsewhere=... for the rest."
            )
        rest = Indicator(space, name="other regions")
        rest.x.array[:] = 1 - covered
        terms.append((rest, elsewhere))
    parts = [_within(indicator, value) for indicator, value in terms]
    nonzero = [part for part in parts if not symbolic.is_zero(part)] or parts[:1]
    shapes = {part.ufl_shape for part in nonzero}
    if len(shapes) > 1:
        raise InputError(f"by_region: the values must have one shape, but have {sorted(shapes)}.")
    return sum(nonzero[1:], start=nonzero[0])


def _within(indicator: Indicator, value: object) -> Expr:
    """Return a value inside a region, and zero outside it."""
    expression = as_expression(value, "A value in by_region", allow_suspects=True)
    varying = ufl.classes.FormArgument | ufl.classes.GeometricQuantity
    if not any(isinstance(node, varying) for node in symbolic.nodes(expression)):
        return indicator * expression  # a product lets each region's matrix be kept
    # A law may be undefined outside its region, and zero times that is not zero.
    return ufl.conditional(ufl.gt(indicator, 0.5), expression, ufl.zero(*expression.ufl_shape))
