"""A distributed mesh and its physical groups, built from the arrays of a gmsh file."""

# dolfinx.io.gmsh.model_to_mesh is not used. It takes a live gmsh model, whereas gmsh runs here in a
# process of its own, or not at all if its arrays are cached. It also fails an assertion if the node
# numbers have gaps, and has one tag for a facet that is in several groups. Its element types and
# node orders are used.

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import dolfinx
import numpy as np
from dolfinx.mesh import CellType, Mesh, MeshTags
from mpi4py import MPI
from numpy.typing import NDArray

from fevaldesign.columns import Array
from fevaldesign.errors import InputError
from fevaldesign.pde import compat
from fevaldesign.pde.mesh import gmsh_files
from fevaldesign.pde.mesh.tagged import PhysicalGroups, TaggedMesh
from fevaldesign.runtime import cache, mpi
from fevaldesign.runtime.hashing import digest_data

#: gmsh's numbers for intervals, triangles, quadrilaterals, tetrahedra and hexahedra.
_CELL_TYPES = (
    *(1, 2, 3, 4, 5),  # of order 1
    *(8, 9, 10, 11, 12),  # of order 2
    *(26, 21, 36, 29, 92),  # of order 3
)
#: A coordinate below this share of the mesh's extent is rounding, as a rotation leaves it.
_FLAT = 1e-12


@dataclass(frozen=True)
class _Outline:
    """What every rank must know of a file that only the first has read."""

    cell_type: int
    tdim: int
    gdim: int
    #: `PhysicalGroups.values` and `PhysicalGroups.names`, by the entities' dimension.
    values: dict[int, dict[int, list[int]]]
    names: dict[int, dict[str, list[int]]]
    fingerprint: str
    #: The file's arrays with no rows, which are the other ranks' share.
    empty: cache.Arrays


def read(path: Path, comm: MPI.Comm, gdim: int | None, numbers: Mapping[str, float]) -> TaggedMesh:
    """Do as `read_mesh`, for a .geo or .msh file, which the first rank reads. Collective."""
    root_arrays: cache.Arrays = {}

    def read_on_root() -> _Outline:
        outline, arrays = _prepare(path, gmsh_files.read_arrays(path, numbers), gdim)
        root_arrays.update(arrays)
        return outline

    outline = mpi.on_root(comm, read_on_root)
    arrays = root_arrays or outline.empty
    mesh = _create_mesh(comm, outline, arrays)

    def groups(noun: str, dim: int) -> PhysicalGroups:
        if not outline.values[dim]:
            return PhysicalGroups(f"{noun}s", None, {})
        tags = _create_tags(path, mesh, dim, arrays[f"{noun}s"], arrays[f"{noun}_numbers"])
        tags.name = f"{noun}_tags"
        return PhysicalGroups(f"{noun}s", tags, outline.values[dim], outline.names[dim])

    cells, facets = groups("cell", outline.tdim), groups("facet", outline.tdim - 1)
    return TaggedMesh(path, mesh, cells, facets, outline.fingerprint)


def _prepare(path: Path, arrays: cache.Arrays, gdim: int | None) -> tuple[_Outline, cache.Arrays]:
    """Check a file's arrays. Return their outline, and the arrays with each facet listed once."""
    cell_type, tdim = int(arrays["cell_type"]), int(arrays["groups"][:, 0].max())
    if cell_type not in _CELL_TYPES:
        raise InputError(
            f"{path}: gmsh's element type {cell_type} cannot be used. Mesh it with complete "
            "triangles, quadrilaterals, tetrahedra or hexahedra, of order 3 at most."
        )
    gdim = _geometric_dimension(path, arrays["x"], tdim, gdim)
    fingerprint = digest_data(arrays, gdim)

    facets, facet_tags, facet_values = _merge_overlaps(arrays["facets"], arrays["facet_numbers"])
    arrays = arrays | {"facets": facets, "facet_numbers": facet_tags}
    cell_values = {number: [number] for number in np.unique(arrays["cell_numbers"]).tolist()}
    values = {tdim: cell_values, tdim - 1: facet_values}

    names: dict[int, dict[str, list[int]]] = {tdim: {}, tdim - 1: {}}
    groups = zip(arrays["groups"].tolist(), arrays["group_names"].tolist(), strict=True)
    for (dim, number), name in groups:
        if name and number in values[dim]:
            names[dim].setdefault(name, []).append(number)
    empty = {name: array[:0] for name, array in arrays.items() if array.ndim}
    return _Outline(cell_type, tdim, gdim, values, names, fingerprint, empty), arrays


def _geometric_dimension(path: Path, x: Array, tdim: int, gdim: int | None) -> int:
    """Return the number of coordinates to keep.

    By default, trailing ones that are zero are dropped. On request, so are constant ones.
    """
    extents = np.ptp(x, axis=0)
    noise = _FLAT * extents.max()

    def up_to_last(sizes: Array) -> int:
        return max([tdim, *(1 + np.flatnonzero(sizes > noise)).tolist()])

    if gdim is None:
        return up_to_last(np.abs(x).max(axis=0))
    needed = up_to_last(extents)
    if gdim not in range(needed, 4):
        raise InputError(f"{path} needs {needed} coordinates, but gdim is {gdim}. Leave gdim out.")
    return gdim


def _merge_overlaps(
    entities: NDArray[np.int64], numbers: NDArray[np.int32]
) -> tuple[NDArray[np.int64], NDArray[np.integer], dict[int, list[int]]]:
    """List each entity once, with a new tag value for each set of groups that overlap.

    Args:
        entities: A row of nodes for each entity, once for each group that it is in.
        numbers: The group of each row.

    Returns:
        The distinct entities, their tag values, and the tag values that make up each group.
    """
    groups = np.unique(numbers).tolist()
    _, first, which = np.unique(np.sort(entities), axis=0, return_index=True, return_inverse=True)
    if len(first) == len(entities):
        return entities, numbers, {number: [number] for number in groups}
    is_member = np.zeros((len(first), len(groups)), dtype=bool)
    is_member[which.ravel(), np.searchsorted(groups, numbers)] = True
    sets, set_of_entity = np.unique(is_member, axis=0, return_inverse=True)
    own_number = np.take(groups, sets.argmax(axis=1))
    new_number = groups[-1] + 1 + np.arange(len(sets))
    tag_of_set = np.where(sets.sum(axis=1) == 1, own_number, new_number)
    values = {number: tag_of_set[sets[:, i]].tolist() for i, number in enumerate(groups)}
    return entities[first], tag_of_set[set_of_entity.ravel()], values


def _in_dolfinx_order(entities: NDArray[np.int64], cell: CellType, dim: int) -> NDArray[np.int64]:
    """Put the nodes of each entity of dimension ``dim`` from gmsh's order into DOLFINx's."""
    order = compat.gmsh_io.cell_perm_array(compat.entity_type(cell, dim), entities.shape[1])
    return np.ascontiguousarray(entities[:, order], dtype=np.int64)


def _create_mesh(comm: MPI.Comm, outline: _Outline, arrays: cache.Arrays) -> Mesh:
    domain = compat.gmsh_io.ufl_mesh(outline.cell_type, outline.gdim, dolfinx.default_real_type)
    cell = dolfinx.mesh.to_type(compat.cell_name(domain.ufl_cell()))
    cells = _in_dolfinx_order(arrays["cells"], cell, outline.tdim)
    partitioner = None
    if comm.size > 1:
        # ParMETIS fails, on one rank alone, where no cell has a neighbour.
        touch = comm.bcast(len(np.unique(cells)) < cells.size)
        partitioner = compat.ghosting_partitioner() if touch else compat.rank_zero_partitioner()
    x = arrays["x"][:, : outline.gdim]
    return dolfinx.mesh.create_mesh(comm, cells, e=domain, x=x, partitioner=partitioner)


def _create_tags(
    path: Path, mesh: Mesh, dim: int, entities: NDArray[np.int64], values: NDArray[np.integer]
) -> MeshTags:
    """Tag entities that are given by their nodes' numbers in the file. Collective."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    ordered = _in_dolfinx_order(entities, mesh.topology.cell_type, dim)
    local_entities, local_values = dolfinx.io.distribute_entity_data(
        mesh, dim, ordered, values.astype(np.int32)
    )
    tags = dolfinx.mesh.meshtags_from_entities(
        mesh, dim, dolfinx.graph.adjacencylist(local_entities), local_values
    )
    owned = np.count_nonzero(tags.indices < mesh.topology.index_map(dim).size_local)
    if lost := mesh.comm.allreduce(len(entities) - owned):
        raise InputError(
            f"{path}: a physical group does not lie on the cells' facets ({lost} of its "
            "elements). Make it part of a boundary, or embed it in the cells' geometry."
        )
    return tags
