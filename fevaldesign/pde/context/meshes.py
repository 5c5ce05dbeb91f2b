"""The meshes of one model: a mesh and its sub-meshes, and how their cells correspond.

DOLFINx asks for an entity map wherever a form reads another mesh than its own. Here those maps are
found from the meshes themselves, since a sub-mesh keeps the numbers and the places of its parent's
nodes. Every method is collective.
"""

from collections.abc import Hashable, Iterator

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import NDArray
from ufl.classes import Expr, Restricted

from fevaldesign.errors import InputError
from fevaldesign.pde import compat, script, symbolic
from fevaldesign.pde.context import digest
from fevaldesign.pde.context.parallel import anywhere
from fevaldesign.pde.symbolic import jit

Entities = NDArray[np.int32]

_UNRELATED = (
    "All the forms and Functions of a model must be on one mesh, or on sub-meshes that "
    "dolfinx.mesh.create_submesh made from it"
)


class Meshes:
    """The meshes that a model has met. The first is that of its first unknown."""

    def __init__(self, first: Mesh) -> None:
        self._comm = first.comm
        self._known: dict[Hashable, Mesh] = {compat.handle(first): first}
        self._entities: dict[tuple[Mesh, Mesh], Entities | None] = {}
        self._related: dict[tuple[Mesh, Mesh], compat.SubMesh] = {}

    def __iter__(self) -> Iterator[Mesh]:
        return iter(self._known.values())

    def __len__(self) -> int:
        return len(self._known)

    def of(self, domain: ufl.AbstractDomain) -> Mesh:
        """Return the mesh behind a UFL domain, and count it among the model's."""
        key = compat.domain_handle(domain)
        if key not in self._known:
            self._known[key] = compat.mesh_of(domain)
        return self._known[key]

    def knows(self, domain: ufl.AbstractDomain) -> bool:
        """Say whether a UFL domain is one of the model's."""
        return compat.domain_handle(domain) in self._known

    def read_by(self, item: ufl.Form | Expr) -> list[Mesh]:
        """Return and register the meshes of the Functions in ``item``, oldest first."""
        domains = sorted(set(symbolic.domains(item)), key=compat.age_of)
        return [self.of(domain) for domain in domains]

    def admit(self, item: ufl.Form | Expr) -> None:
        """Register the meshes of a user's ``item``, or refuse it if DOLFINx cannot evaluate it."""
        integrals = item.integrals() if isinstance(item, ufl.Form) else ()
        domains = [*(integral.ufl_domain() for integral in integrals), *symbolic.domains(item)]
        if domains and not any(map(self.knows, domains)):
            known, new = list(self), self.of(domains[0])
            if not any(self._is_part(new, old) or self._is_part(old, new) for old in known):
                raise InputError(f"{_UNRELATED}.")
        self.read_by(item)
        for integral in integrals:
            self._check_reach(self.of(integral.ufl_domain()), integral)

    def _is_part(self, part: Mesh, whole: Mesh) -> bool:
        return _extent(part) < _extent(whole) and self.entities(part, whole) is not None

    def entities(self, part: Mesh, whole: Mesh) -> Entities | None:
        """Return the entity of ``whole`` that each local cell of ``part`` is, if each is one."""
        if (part, whole) not in self._entities:
            self._entities[part, whole] = _matching_entities(part, whole)
        return self._entities[part, whole]

    def home_of(self, expression: Expr, mesh: Mesh | None = None) -> Mesh:
        """Return the mesh on which an expression has values at points, or check a given one."""
        others = self.read_by(expression)
        home = min(others, key=_extent, default=next(iter(self))) if mesh is None else mesh
        home = self.of(compat.domain_of(home))
        for other in others:
            same_dimension = other.topology.dim == home.topology.dim
            if other is not home and not (
                same_dimension and self.entities(home, other) is not None
            ):
                raise InputError(
                    f"{_function_on(other, expression, self)} has no value in some cells where it "
                    "is read. A point value, Dirichlet data or an interpolation can read its own "
                    "mesh, and one with the same kind of cells that holds it. Use an integral."
                )
        return home

    def _sub_meshes(self, mesh: Mesh, item: ufl.Form | Expr) -> list[compat.SubMesh]:
        """Return how a mesh is related to each other one that a form or an expression reads."""
        related = []
        for other in self.read_by(item):
            if other is not mesh:
                is_inside = self.entities(other, mesh) is not None
                pair = (other, mesh) if is_inside else (mesh, other)
                if pair not in self._related:
                    entities = self.entities(*pair)
                    assert entities is not None, "unrelated meshes are not admitted"
                    self._related[pair] = compat.SubMesh(*pair, entities)
                related.append(self._related[pair])
        return related

    def compile(self, form: ufl.Form) -> list[fem.Form]:
        """Compile a prepared form, as the few forms that DOLFINx takes and whose sum it is."""
        compiled = []
        for layer in symbolic.layers(form):
            mesh = self.of(layer.ufl_domain())
            related = self._sub_meshes(mesh, layer)
            compiled.append(jit.form(_with_constants_on(mesh, layer), self._comm, related))
        return compiled

    def compile_at(self, expression: Expr, points: np.ndarray, mesh: Mesh) -> fem.Expression:
        """Compile prepared UFL at reference ``points`` of ``mesh``, shape (points, tdim)."""
        mesh = self.of(compat.domain_of(mesh))
        related = self._sub_meshes(mesh, expression)
        return jit.expression(_with_constants_on(mesh, expression), points, self._comm, related)

    def _check_reach(self, mesh: Mesh, integral: ufl.Integral) -> None:
        """Refuse an integral that leaves a sub-mesh. DOLFINx would read zeros there, or crash."""
        integrand, dim = integral.integrand(), mesh.topology.dim
        for other in self.read_by(integrand):
            if other is mesh:
                continue
            name, inside = _function_on(other, integrand, self), self.entities(other, mesh)
            if inside is not None:
                reached = self._reached(mesh, integral, other)
                if reached is None or anywhere(self._comm, not np.isin(reached, inside).all()):
                    raise InputError(
                        f"{name} lives on a sub-mesh, but is integrated beyond it. Tag the "
                        "sub-mesh's cells or facets in the parent mesh, and integrate over that "
                        "tag, as in dx(1) or ds(1)."
                    )
            elif self.entities(mesh, other) is None:
                raise InputError(f"{_UNRELATED}. {name} is not on the mesh of its integral.")
            elif other.topology.dim > dim:
                raise InputError(
                    f"{name} is integrated over a sub-mesh of its facets, which DOLFINx cannot do. "
                    "Use the parent mesh's ds or dS, with a tag on those facets."
                )

    def _reached(self, mesh: Mesh, integral: ufl.Integral, part: Mesh) -> Entities | None:
        """Return the entities at which an integral reads a sub-mesh, or None if none can serve."""
        kind, dim = integral.integral_type(), mesh.topology.dim
        rows = integration_entities(mesh, integral)
        if kind == "cell":
            return rows if part.topology.dim == dim else None
        if part.topology.dim < dim:
            mesh.topology.create_connectivity(dim, part.topology.dim)
            of_cells = mesh.topology.connectivity(dim, part.topology.dim)
            return of_cells.array[of_cells.offsets[rows[:, 0]] + rows[:, 1]]
        sides = {
            node.side()
            for node in symbolic.nodes(integral.integrand())
            if isinstance(node, Restricted) and part in self.read_by(node)
        }
        return rows[:, [0 if side == "+" else 2 for side in sides or "+"]].ravel()


def integration_entities(mesh: Mesh, integral: ufl.Integral) -> Entities:
    """Return this rank's cells of an ``integral`` on ``mesh``, shape (cells,), or its facets.

    Those are rows of (cell, local facet): shape (facets, 2), or (facets, 4) with an interior
    facet's two sides.
    """
    topology, numbers, dim = mesh.topology, integral.subdomain_id(), mesh.topology.dim
    name = integral.integral_type()
    kind = fem.IntegralType[name]
    if numbers != "everywhere":
        numbers = list(numbers) if isinstance(numbers, tuple) else [numbers]
        entities = compat.tagged_entities(kind, integral.subdomain_data(), numbers)
    elif name == "cell":
        entities = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
    else:
        topology.create_connectivity(dim - 1, dim)
        topology.create_connectivity(dim, dim - 1)
        facets = exterior_facet_indices(topology)
        if name == "interior_facet":
            owned = np.arange(topology.index_map(dim - 1).size_local, dtype=np.int32)
            facets = np.setdiff1d(owned, facets)
        entities = compat.facet_pairs(kind, mesh, facets)
    return (
        entities if name == "cell" else entities.reshape(-1, 4 if name == "interior_facet" else 2)
    )


def _with_constants_on(mesh: Mesh, item: symbolic.FormOrExpr) -> symbolic.FormOrExpr:
    """Move every Constant to one mesh. FFCx fails on one from a mesh of another dimension."""
    constants = [t for t in symbolic.ordered(symbolic.reads(item)) if isinstance(t, fem.Constant)]
    if all(constant.ufl_domain() == mesh.ufl_domain() for constant in constants):
        return item
    return symbolic.substitute(item, {c: compat.constant_on(mesh, c) for c in constants})


def _extent(mesh: Mesh) -> tuple[int, int]:
    dim = mesh.topology.dim
    return dim, mesh.topology.index_map(dim).size_global


def _function_on(mesh: Mesh, expression: Expr, meshes: Meshes) -> str:
    """Name something in an expression that is on a mesh, for a message."""
    for terminal in symbolic.ordered(symbolic.reads(expression)):
        if isinstance(terminal, fem.Function) and meshes.read_by(terminal) == [mesh]:
            return f"The Function '{script.name_of(terminal)}'"
    return "A test function"


def _labels(mesh: Mesh, nodes: NDArray[np.integer]) -> NDArray[np.uint64]:
    """Label rows of nodes by place and by number. The two sides of a crack share their places."""
    numbers = mesh.geometry.input_global_indices[nodes].sum(axis=1).astype(np.uint64)
    return digest.of_nodes(mesh, nodes) + numbers


def _matching_entities(part: Mesh, whole: Mesh) -> Entities | None:
    dim, topology = part.topology.dim, whole.topology
    if _extent(part) > _extent(whole) or part.comm.size != whole.comm.size:
        return None
    cells, nodes = compat.cell_nodes(part), compat.cell_nodes(whole)
    if dim < topology.dim:
        topology.create_connectivity(dim, topology.dim)
        topology.create_connectivity(topology.dim, dim)
        indices = topology.index_map(dim)
        every = np.arange(indices.size_local + indices.num_ghosts, dtype=np.int32)
        nodes = compat.entity_nodes(whole, dim, every)
    wanted, labels = _labels(part, cells), _labels(whole, nodes)
    order = np.argsort(labels)
    matched = bool(np.isin(wanted, labels).all())
    entities = order[np.searchsorted(labels, wanted, sorter=order)] if matched else order[:0]
    if matched and dim == topology.dim:  # the two must also share their reference coordinates
        matched = np.array_equal(part.geometry.x[cells], whole.geometry.x[nodes[entities]])
    return None if anywhere(whole.comm, not matched) else entities.astype(np.int32)
