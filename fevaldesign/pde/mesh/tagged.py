"""A mesh with its regions and boundaries by name."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices
from numpy.typing import ArrayLike, NDArray
from ufl.classes import Expr

from fevaldesign.errors import InputError, suggest
from fevaldesign.pde import compat
from fevaldesign.pde.context.parallel import values_on_any_rank
from fevaldesign.pde.materials import by_region

#: A physical group's name or number.
Name = str | int


@dataclass
class PhysicalGroups:
    """The physical groups of the cells, or of the facets. Only `tags` differs between ranks."""

    #: "cells" or "facets", for messages.
    noun: str
    tags: MeshTags | None
    #: The tag values that make up each group. Where groups overlap, the overlap has its own.
    values: dict[int, list[int]]
    #: The numbers of the groups that have each name.
    names: dict[str, list[int]] = field(default_factory=dict)

    def select(self, path: Path, names: tuple[Name, ...]) -> list[int]:
        """Return the tag values of the groups ``names``. ``path`` names the mesh in an error."""
        numbers: list[int] = []
        for name in names:
            if isinstance(name, str) and name in self.names:
                numbers += self.names[name]
            elif isinstance(name, int | np.integer) and name in self.values:
                numbers.append(int(name))
            else:
                hint = self._hint(name)
                raise InputError(f"{path} has no group of {self.noun} called {name!r}. {hint}")
        return sorted({value for number in numbers for value in self.values[number]})

    def _hint(self, unknown: Name) -> str:
        named = {number for group in self.names.values() for number in group}
        known = [*self.names, *(str(number) for number in self.values if number not in named)]
        if str(unknown) in known:
            return "Give a number without quotes."
        return suggest(str(unknown), known)

    def entities(self, path: Path, names: tuple[Name, ...]) -> NDArray[np.int32]:
        """Return the local indices of the entities in one or more groups."""
        values = self.select(path, names)
        assert self.tags is not None, "a mesh that has a group has tags"
        return self.tags.indices[np.isin(self.tags.values, values)]


class _Whole(ufl.Measure):
    """A measure of everything, whose integrals carry no tags unless DOLFINx needs them.

    DOLFINx refuses a form in which a plain ``ufl.dx`` comes before an equal one that has tags.
    """

    def __rmul__(self, integrand: Expr | float) -> ufl.Form:
        tags = compat.tags_for_everywhere(self.subdomain_data())
        return integrand * ufl.Measure(
            self.integral_type(), self.ufl_domain(), metadata=self.metadata(), subdomain_data=tags
        )


class TaggedMesh:
    """A DOLFINx mesh whose regions and boundaries are found by physical name or number.

    A method that takes several groups means their union. Only `by_region` is collective.

    Attributes:
        mesh: The mesh. In parallel it has a layer of ghost cells.
        fingerprint: A hash of the mesh and its groups, the same on any number of ranks.
    """

    def __init__(
        self,
        path: Path,
        mesh: Mesh,
        cells: PhysicalGroups,
        facets: PhysicalGroups,
        fingerprint: str,
    ) -> None:
        self.mesh = mesh
        self.fingerprint = fingerprint
        self._path, self._cells, self._facets = path, cells, facets
        mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
        self._exterior = exterior_facet_indices(mesh.topology)
        outside: ArrayLike = []
        if facets.tags is not None:
            outside = facets.tags.values[np.isin(facets.tags.indices, self._exterior)]
        self._exterior_values = values_on_any_rank(mesh.comm, outside)

    @property
    def cell_tags(self) -> MeshTags | None:
        """The cells' physical numbers as DOLFINx mesh tags, or None."""
        return self._cells.tags

    @property
    def facet_tags(self) -> MeshTags | None:
        """The facets' physical numbers as DOLFINx mesh tags, or None."""
        if any(values != [number] for number, values in self._facets.values.items()):
            raise InputError(
                f"{self._path}: some facets are in several physical groups, and mesh tags hold "
                "one number a facet. Use .ds(name) and .facets(name), or separate the groups."
            )
        return self._facets.tags

    def dx(self, *names: Name, **metadata: object) -> ufl.Measure:
        """Return the measure of some regions, or of all cells. Keywords are its metadata."""
        return self._measure("dx", self._cells, names, metadata)

    def ds(self, *names: Name, **metadata: object) -> ufl.Measure:
        """Return the measure of some boundaries, or of the whole one. Keywords are its metadata."""
        for name in names:
            if not set(self._facets.select(self._path, (name,))) & set(self._exterior_values):
                raise InputError(
                    f"{self._path}: the group {name!r} lies inside the mesh, so an integral over "
                    "it with ds is zero. Use ufl.Measure('dS') with .facet_tags."
                )
        return self._measure("ds", self._facets, names, metadata)

    def cells(self, *names: Name) -> NDArray[np.int32]:
        """Return the local indices of some regions' cells, or of all cells, ghosts included."""
        if names:
            return self._cells.entities(self._path, names)
        cells = self.mesh.topology.index_map(self.mesh.topology.dim)
        return np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)

    def facets(self, *names: Name) -> NDArray[np.int32]:
        """Return the local indices of some groups' facets, or of the whole boundary's."""
        return self._facets.entities(self._path, names) if names else self._exterior.copy()

    def by_region(self, values: Mapping[Name, object], *, elsewhere: object = None) -> Expr:
        """Return a UFL expression with a value for each region, as `pde.by_region` does."""
        numbered = {tuple(self._cells.select(self._path, (n,))): v for n, v in values.items()}
        if self._cells.tags is None:
            raise InputError(f"{self._path} has no groups of cells. Add some.")
        return by_region(self.mesh, self._cells.tags, numbered, elsewhere=elsewhere)

    def _measure(
        self,
        kind: str,
        groups: PhysicalGroups,
        names: tuple[Name, ...],
        metadata: dict[str, object],
    ) -> ufl.Measure:
        if not names:
            return _Whole(kind, self.mesh, metadata=metadata, subdomain_data=groups.tags)
        values = groups.select(self._path, names)
        where = values[0] if len(values) == 1 else tuple(values)
        return ufl.Measure(kind, self.mesh, where, metadata, subdomain_data=groups.tags)
