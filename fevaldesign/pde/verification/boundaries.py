"""A Dirichlet condition carried to a space of higher degree on the same mesh.

A condition is known by its degrees of freedom, so the facets on which it holds are recovered first.
"""

from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from ufl.classes import Expr

from fevaldesign.errors import InputError
from fevaldesign.pde.assembly.differentiable import Indices, Mask
from fevaldesign.pde.assembly.dirichlet import Boundary
from fevaldesign.pde.assembly.points import cell_dofs
from fevaldesign.pde.context import Context, DofLayout


def _on_any_rank(layout: DofLayout, mask: Mask) -> Mask:
    counts = np.zeros(layout.local)
    counts[: layout.owned] = layout.collect(mask.astype(float))
    return layout.share(counts) > 0


def _entities(
    context: Context, layout: DofLayout, boundary: Boundary
) -> Iterator[tuple[int, Indices]]:
    """Yield the dimensions and the indices of entities whose closures make up a condition.

    Exterior facets come first, so that an edge between two boundary nodes is not taken for one.
    """
    space = boundary.space
    while space.num_sub_spaces:
        space = space.sub(0)
    topology, dofs = space.mesh.topology, cell_dofs(space, slice(None))
    held = np.zeros(layout.local, bool)
    held[np.intersect1d(boundary.dofs, dofs)] = True
    held = remaining = _on_any_rank(layout, held)
    topology.create_connectivity(topology.dim - 1, topology.dim)
    passes = [(topology.dim - 1, True), *((dim, False) for dim in range(topology.dim, -1, -1))]
    for dim, is_exterior in passes:
        if not context.anywhere(remaining.any()):
            return
        topology.create_connectivity(topology.dim, dim)
        topology.create_connectivity(dim, topology.dim)
        count = space.mesh.ufl_cell().num_sub_entities(dim)
        entities = topology.connectivity(topology.dim, dim).array.reshape(-1, count)
        nodes = [space.dofmap.dof_layout.entity_closure_dofs(dim, i) for i in range(count)]
        closures = dofs[:, np.array(nodes, dtype=int)]
        chosen = held[closures].all(axis=2) & remaining[closures].any(axis=2)
        if is_exterior:
            chosen &= np.isin(entities, exterior_facet_indices(topology))
        covered = np.zeros(layout.local, bool)
        covered[closures[chosen]] = True
        remaining = remaining & ~_on_any_rank(layout, covered)
        yield dim, np.unique(entities[chosen])
    if context.anywhere(remaining.any()):
        raise InputError(
            "a Dirichlet condition holds on a part of a facet. Give the model 'refine'"
        )


def higher_dofs(
    context: Context, whole: fem.FunctionSpace, boundary: Boundary, higher: fem.FunctionSpace
) -> Indices:
    """Return the dofs in ``higher`` of a ``boundary`` condition within ``whole``. Collective."""
    entities = _entities(context, context.resources.layout(whole), boundary)
    located = [fem.locate_dofs_topological(higher, d, at.astype(np.int32)) for d, at in entities]
    return np.unique(np.concatenate([np.zeros(0, np.int32), *located]))


def value_of(whole: fem.FunctionSpace, boundary: Boundary) -> Expr:
    """Return the value of a ``boundary`` condition within ``whole``, in its own space's shape."""
    value = boundary.value
    if isinstance(value, fem.DirichletBC):
        nodal = fem.Function(whole)
        value.set(nodal.x.array)
        nodal.x.scatter_forward()
        value = nodal
    if value.ufl_shape != tuple(boundary.space.value_shape):
        entries, space = np.arange(whole.value_size), whole
        for index in boundary.space.component():
            start = sum(space.sub(earlier).value_size for earlier in range(index))
            space = space.sub(index)
            entries = entries[start : start + space.value_size]
        flat = [value[at] for at in np.ndindex(value.ufl_shape)]
        part = np.array([flat[entry] for entry in entries], dtype=object)
        value = ufl.as_tensor(part.reshape(space.value_shape).tolist())
    return value
