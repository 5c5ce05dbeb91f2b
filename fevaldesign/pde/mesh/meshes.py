"""Meshes from gmsh and XDMF files, with their regions and boundaries by name."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx.cpp.mesh import cell_entity_type, create_cell_partitioner

from fevaldesign.errors import InputError, suggest
from fevaldesign.pde.mesh import gmsh_files, xdmf_files
from fevaldesign.runtime import cache, mpi

Name = str | int


@dataclass
class _Groups:
    """The physical groups of the cells, or of the facets."""

    noun: str
    tags: Any
    #: The tag values that make up each group. Where groups overlap, the overlap has its own.
    values: dict[int, list[int]]
    names: dict[str, list[int]] = field(default_factory=dict)

    def select(self, path: Path, names: tuple[Name, ...]) -> list[int]:
        """Return the tag values of some groups."""
        numbers: list[Any] = []
        for name in names:
            if isinstance(name, str) and name in self.names:
                numbers += self.names[name]
            elif isinstance(name, int | np.integer) and name in self.values:
                numbers.append(name)
            else:
                named = {number for group in self.names.values() for number in group}
                known = [*self.names, *(str(n) for n in self.values if n not in named)]
                hint = suggest(str(name), known)
                if str(name) in known:
                    hint = "Give a number without quotes."
                raise InputError(f"{path} has no group of {self.noun} called {name!r}. {hint}")
        return sorted({value for number in numbers for value in self.values[number]})

    def entities(self, path: Path, names: tuple[Name, ...]) -> np.ndarray:
        values = self.select(path, names)
        return self.tags.indices[np.isin(self.tags.values, values)]


class _Whole(ufl.Measure):
    """A measure of everything, whose integrals carry no tags.

    DOLFINx refuses a form in which a plain ``ufl.dx`` comes before an equal one that has tags.
    """

    def __rmul__(self, integrand: Any) -> Any:
        return integrand * ufl.Measure(
            self.integral_type(), self.ufl_domain(), metadata=self.metadata()
        )


class TaggedMesh:
    """A DOLFINx mesh whose regions and boundaries are found by physical name or number.

    Every method takes any number of groups and means their union. None is collective.

    Attributes:
        mesh: The mesh. In parallel it has a layer of ghost cells.
        fingerprint: A hash of the mesh and its groups, the same on any number of ranks.
    """

    def __init__(
        self, path: Path, mesh: Any, cells: _Groups, facets: _Groups, fingerprint: str
    ) -> None:
        self.mesh = mesh
        self.fingerprint = fingerprint
        self._path, self._cells, self._facets = path, cells, facets
        mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
        self._exterior = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        outside = []
        if facets.tags is not None:
            outside = facets.tags.values[np.isin(facets.tags.indices, self._exterior)]
        self._exterior_values = _everywhere(mesh.comm, outside)

    @property
    def cell_tags(self) -> Any:
        """The cells' physical numbers as DOLFINx mesh tags, or None."""
        return self._cells.tags

    @property
    def facet_tags(self) -> Any:
        """The facets' physical numbers as DOLFINx mesh tags, or None."""
        if any(values != [number] for number, values in self._facets.values.items()):
            raise InputError(
                f"{self._path}: some facets are in several physical groups, and mesh tags hold "
                "one number a facet. Use .ds(name) and .facets(name), or part the groups."
            )
        return self._facets.tags

    def dx(self, *names: Name, **metadata: Any) -> ufl.Measure:
        """Return the measure of some regions, or of all cells. Keywords are its metadata."""
        return self._measure("dx", self._cells, names, metadata)

    def ds(self, *names: Name, **metadata: Any) -> ufl.Measure:
        """Return the measure of some boundaries, or of the whole one. Keywords are its metadata."""
        for name in names:
            if not set(self._facets.select(self._path, (name,))) & set(self._exterior_values):
                raise InputError(
                    f"{self._path}: the group {name!r} lies inside the mesh, so an integral over "
                    "it with ds is zero. Use ufl.Measure('dS') with .facet_tags."
                )
        return self._measure("ds", self._facets, names, metadata)

    def cells(self, *names: Name) -> np.ndarray:
        """Return the local indices of some regions' cells, or of all cells, ghosts included."""
        if names:
            return self._cells.entities(self._path, names)
        cells = self.mesh.topology.index_map(self.mesh.topology.dim)
        return np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)

    def facets(self, *names: Name) -> np.ndarray:
        """Return the local indices of some groups' facets, or of the whole boundary's."""
        return self._facets.entities(self._path, names) if names else self._exterior.copy()

    def _measure(
        self, kind: str, groups: _Groups, names: tuple[Name, ...], metadata: dict[str, Any]
    ) -> ufl.Measure:
        if not names:
            return _Whole(kind, self.mesh, metadata=metadata, subdomain_data=groups.tags)
        values = groups.select(self._path, names)
        where: Any = values[0] if len(values) == 1 else tuple(values)
        return ufl.Measure(kind, self.mesh, where, metadata, subdomain_data=groups.tags)


def _everywhere(comm: Any, values: Any) -> list[int]:
    """Return the distinct values that any rank holds. Collective."""
    return sorted(set().union(*comm.allgather(np.unique(values).tolist())))


def _distinct(entities: np.ndarray, numbers: np.ndarray) -> tuple[Any, Any, dict[int, list[int]]]:
    """List each entity once. Return them, their tag values, and the values of each group."""
    groups = np.unique(numbers).tolist()
    _, first, which = np.unique(np.sort(entities), axis=0, return_index=True, return_inverse=True)
    if len(first) == len(entities):
        return entities, numbers, {number: [number] for number in groups}
    member = np.zeros((len(first), len(groups)), dtype=bool)
    member[which.ravel(), np.searchsorted(groups, numbers)] = True
    patterns, pattern = np.unique(member, axis=0, return_inverse=True)
    fresh = groups[-1] + 1 + np.arange(len(patterns))
    value = np.where(patterns.sum(axis=1) == 1, np.take(groups, patterns.argmax(axis=1)), fresh)
    values = {number: value[patterns[:, i]].tolist() for i, number in enumerate(groups)}
    return entities[first], value[pattern.ravel()], values


def _dimension(path: Path, x: np.ndarray, tdim: int, gdim: int | None) -> int:
    """Return the number of coordinates to keep."""
    noise = 1e-12 * np.ptp(x, axis=0).max()
    if gdim is None:
        return max([tdim, *(1 + np.flatnonzero(np.abs(x).max(axis=0) > noise)).tolist()])
    needed = max([tdim, *(1 + np.flatnonzero(np.ptp(x, axis=0) > noise)).tolist()])
    if gdim not in range(needed, 4):
        raise InputError(f"{path} needs {needed} coordinates, but gdim is {gdim}. Leave gdim out.")
    return gdim


def _from_gmsh(path: Path, comm: Any, gdim: int | None, numbers: Mapping[str, float]) -> TaggedMesh:
    arrays: dict[str, Any] = {}

    def read() -> tuple[Any, ...]:
        """Keep the arrays on this rank, and return what all ranks need."""
        arrays.update(gmsh_files.read_arrays(path, numbers))
        cell_type, tdim = int(arrays["cell_type"]), int(arrays["groups"][:, 0].max())
        # Intervals, triangles, quadrilaterals, tetrahedra and hexahedra of order 1, 2 and 3.
        if cell_type not in (1, 2, 3, 4, 5, 8, 9, 10, 11, 12, 26, 21, 36, 29, 92):
            raise InputError(
                f"{path}: gmsh's element type {cell_type} cannot be used. Mesh it with complete "
                "triangles, quadrilaterals, tetrahedra or hexahedra, of order 3 at most."
            )
        kept = _dimension(path, arrays["x"], tdim, gdim)
        fingerprint = cache.digest(arrays, kept)
        names: dict[int, dict[str, list[int]]] = {tdim: {}, tdim - 1: {}}
        arrays["facets"], arrays["facet_numbers"], facet_values = _distinct(
            arrays["facets"], arrays["facet_numbers"]
        )
        cell_values = {number: [number] for number in np.unique(arrays["cell_numbers"]).tolist()}
        values = {tdim: cell_values, tdim - 1: facet_values}
        groups = zip(arrays["groups"].tolist(), arrays["group_names"].tolist(), strict=True)
        for (dim, number), name in groups:
            if name and number in values[dim]:
                names[dim].setdefault(name, []).append(number)
        empty = {name: array[:0] for name, array in arrays.items() if array.ndim}
        return cell_type, tdim, kept, names, values, fingerprint, empty

    cell_type, tdim, kept, names, values, fingerprint, empty = mpi.on_root(comm, read)
    mine = arrays or empty
    domain = dolfinx.io.gmsh.ufl_mesh(cell_type, kept, dolfinx.default_real_type)
    shape = dolfinx.mesh.to_type(domain.ufl_cell().cellname)

    def ordered(entities: np.ndarray, dim: int) -> np.ndarray:
        kind = cell_entity_type(shape, dim, 0)
        order = dolfinx.io.gmsh.cell_perm_array(kind, entities.shape[1])
        return np.ascontiguousarray(entities[:, order], dtype=np.int64)

    ghosted = create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    partitioner = ghosted if comm.size > 1 else None
    cells = ordered(mine["cells"], tdim)
    mesh = dolfinx.mesh.create_mesh(comm, cells, domain, mine["x"][:, :kept], partitioner)

    def groups(noun: str, dim: int) -> _Groups:
        if not values[dim]:
            return _Groups(f"{noun}s", None, {})
        mesh.topology.create_connectivity(dim, tdim)
        entities, tags = dolfinx.io.distribute_entity_data(
            mesh, dim, ordered(mine[f"{noun}s"], dim), mine[f"{noun}_numbers"].astype(np.int32)
        )
        found = dolfinx.mesh.meshtags_from_entities(
            mesh, dim, dolfinx.graph.adjacencylist(entities), tags
        )
        found.name = f"{noun}_tags"
        owned = np.count_nonzero(found.indices < mesh.topology.index_map(dim).size_local)
        if lost := comm.allreduce(len(mine[f"{noun}s"]) - owned):
            raise InputError(
                f"{path}: a physical group does not lie on the cells' facets ({lost} of its "
                "elements). Make it part of a boundary, or embed it in the cells' geometry."
            )
        return _Groups(f"{noun}s", found, values[dim], names[dim])

    return TaggedMesh(path, mesh, groups("cell", tdim), groups("facet", tdim - 1), fingerprint)


def _from_xdmf(path: Path, comm: Any, gdim: int | None) -> TaggedMesh:
    mesh, tags, fingerprint = xdmf_files.read(path, comm)
    if gdim not in (None, mesh.geometry.dim):
        raise InputError(
            f"{path} has {mesh.geometry.dim} coordinates, but gdim is {gdim}. Leave gdim out, or "
            f"write the file with {gdim}."
        )
    cells, facets = (
        _Groups(noun, found, {n: [n] for n in _everywhere(comm, found.values if found else [])})
        for noun, found in zip(("cells", "facets"), tags, strict=True)
    )
    return TaggedMesh(path, mesh, cells, facets, fingerprint)


def read_mesh(
    path: str | os.PathLike[str],
    comm: Any,
    *,
    gdim: int | None = None,
    numbers: Mapping[str, float] | None = None,
) -> TaggedMesh:
    """Read a mesh and spread it over ``comm``. Collective; an error is raised on every rank.

    Args:
        path: A gmsh ``.geo`` file, which is meshed once and then cached; a gmsh ``.msh`` file; or
            an ``.xdmf`` file, with its facet tags in it or in ``NAME_facets.xdmf`` beside it.
        comm: The communicator of the mesh.
        gdim: The number of coordinates. By default, gmsh's trailing zero coordinates are dropped.
        numbers: Values for a ``.geo`` file's ``DefineConstant`` numbers, as ``gmsh -setnumber``.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in (".geo", ".msh", ".xdmf", ".xmf"):
        raise InputError(f"{path} is not a mesh file. Give a .geo, .msh or .xdmf file.")
    if numbers and suffix != ".geo":
        raise InputError(f"{path} is meshed already, so 'numbers' has no effect. Give a .geo file.")
    if not mpi.on_root(comm, lambda: os.path.isfile(path) and os.access(path, os.R_OK)):
        raise InputError(
            f"The mesh {path.absolute()} does not exist or cannot be read. For a mesh beside a "
            f"model file, write Path(__file__).with_name({path.name!r})."
        )
    if suffix in (".geo", ".msh"):
        return _from_gmsh(path, comm, gdim, numbers or {})
    return _from_xdmf(path, comm, gdim)


def shipped(name: str) -> Path:
    """Return the path of a file in the project's meshes folder."""
    package = Path(__file__).resolve().parents[2]
    folder = package / "meshes" if (package / "meshes").is_dir() else package.parent / "meshes"
    known = sorted(path.name for path in folder.glob("*.*"))
    if name not in known:
        raise InputError(f"No mesh called '{name}' comes with fevaldesign. {suggest(name, known)}")
    return folder / name
