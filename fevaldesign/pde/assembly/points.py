"""Points in the mesh, and the values and derivatives of UFL expressions there."""

from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import geometry
from mpi4py import MPI
from numpy.typing import NDArray

from fevaldesign.columns import Array
from fevaldesign.pde import symbolic
from fevaldesign.pde.assembly.forms import add_load
from fevaldesign.pde.context import Arrays, Context, Names, digest
from fevaldesign.pde.symbolic import jit
from fevaldesign.pde.symbolic.pointwise import Pointwise

Indices = NDArray[np.integer]

#: How far outside a cell a point may lie, as a fraction of the cell's size.
TOLERANCE = 1e-8
_CHUNK = 2048


def cell_dofs(space: Any, cells: Any) -> Indices:
    """Return the unrolled degrees of freedom of some cells, one row for each."""
    blocks, size = space.dofmap.list[cells], space.dofmap.bs
    unrolled = blocks[:, :, None] * size + np.arange(size, dtype=np.int32)
    return unrolled.reshape(len(blocks), blocks.shape[1] * size)


def _geometry_basis(mesh: Any, order: int, reference: Array) -> Array:
    """Tabulate the geometry's basis: (derivative, point, node)."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    if not len(reference):
        return np.zeros((1 + order * mesh.topology.dim, 0, element.dim))
    return element.tabulate(order, np.ascontiguousarray(reference))[..., 0]


def _corners(mesh: Any, cells: Indices) -> Array:
    return mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : mesh.geometry.dim]


class CellPoints:
    """Points given by a cell and reference coordinates.

    Compiled code evaluates only at reference points that are fixed beforehand, the ``nodes``. Row
    ``i`` of ``blend`` weighs the values there into that at point ``i``; if ``blend`` is a vector,
    it picks one node for each point.
    """

    def __init__(
        self, context: Context, cells: Indices, reference: Array, nodes: Array, blend: Any
    ) -> None:
        self.context, self.cells = context, cells.astype(np.int32)
        self._reference, self._nodes, self._blend = reference, nodes, blend
        self._tables: dict[Any, Array] = {}
        self._dofs: dict[Any, Indices] = {}

    def dofs(self, space: Any) -> Indices:
        """Return the degrees of freedom that reach each point: (basis function, point)."""
        if space._cpp_object not in self._dofs:
            self._dofs[space._cpp_object] = cell_dofs(space, self.cells).T
        return self._dofs[space._cpp_object]

    def read(self, source: Any, component: tuple[int, ...]) -> Any:
        """Return one component of a terminal, or of a gradient of one, at the points."""
        if isinstance(source, ufl.Constant):
            return source.value[component]  # type: ignore[attr-defined]
        terminal, order = symbolic.under_gradients(source)
        if not symbolic.is_function(terminal):
            return self._table(source, source)[component]
        space = terminal.ufl_function_space()
        probe = ufl.TestFunction(space)
        if space.ufl_element().is_quadrature:
            probe = terminal if isinstance(terminal, ufl.Coefficient) else probe
        for _ in range(order):
            probe = ufl.grad(probe)
        if isinstance(probe, ufl.Coefficient):
            return self._tabulate(probe, probe)[component]
        basis = self._table((space._cpp_object, order), probe)[component]
        if isinstance(terminal, ufl.Argument):
            return basis
        return np.einsum("ip,ip->p", basis, terminal.x.array[self.dofs(space)])

    def _table(self, key: Any, expression: Any) -> Array:
        if key not in self._tables:
            self._tables[key] = self._tabulate(key, expression)
        return self._tables[key]

    def _tabulate(self, key: Any, expression: Any) -> Array:
        """Evaluate an expression, with the points along the last axis."""
        mesh, compiled = self.context.mesh, self.context.compiled
        if isinstance(expression, ufl.SpatialCoordinate):
            basis = _geometry_basis(mesh, 0, self._reference)[0]
            return np.einsum("pn,pnx->xp", basis, _corners(mesh, self.cells), order="C")
        key = (key, self._nodes.tobytes())
        if key not in compiled:
            compiled[key] = jit.expression(expression, self._nodes, self.context.comm)
        mesh.topology.create_entity_permutations()
        pieces = []
        for start in range(0, max(len(self.cells), 1), _CHUNK):
            cells, blend = self.cells[start : start + _CHUNK], self._blend[start : start + _CHUNK]
            values = compiled[key].eval(mesh, cells)
            if blend.ndim == 1:
                pieces.append(values[np.arange(len(cells)), blend])
            else:
                pieces.append(np.einsum("pn,pn...->p...", blend, values))
        return np.ascontiguousarray(np.moveaxis(np.concatenate(pieces), 0, -1))


class Finder:
    """Finds the cell of a point. Where cells meet, all partitions of a mesh choose the same one."""

    def __init__(self, context: Context) -> None:
        self._context, self._mesh = context, context.mesh

    @cached_property
    def _tree(self) -> Any:
        mesh, dim = self._mesh, self._mesh.topology.dim
        cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
        size = np.ptp(_corners(mesh, cells), axis=1).max(initial=0.0)
        # A curved cell bulges out of the box around its nodes.
        margin = 0.25 if mesh.geometry.cmaps[0].degree > 1 else 10 * TOLERANCE
        return geometry.bb_tree(mesh, dim, padding=margin * size, entities=cells)

    def find(self, points: Array) -> tuple[NDArray[np.bool_], Indices, Indices, Array]:
        """Say which points are in the mesh. Collective.

        Also return those that this rank answers for, their cells and reference coordinates.
        """
        mesh, comm = self._mesh, self._context.comm
        padded = np.zeros((len(points), 3))
        padded[:, : points.shape[1]] = np.nan_to_num(points, nan=1e300)
        boxes = geometry.compute_collisions_points(self._tree, padded)
        rows, cells = np.repeat(np.arange(len(points)), np.diff(boxes.offsets)), boxes.array
        reference, inside = self._pull_back(points[rows], cells)
        rows, cells, reference = rows[inside], cells[inside], reference[inside]
        labels = (digest.of_nodes(mesh, mesh.geometry.dofmaps[0][cells]) >> 2).astype(np.int64)
        nowhere = np.iinfo(np.int64).max
        lowest = np.full(len(points), nowhere)
        np.minimum.at(lowest, rows, labels)
        comm.Allreduce(MPI.IN_PLACE, lowest, MPI.MIN)
        mine = labels == lowest[rows]
        return lowest < nowhere, rows[mine], cells[mine], reference[mine]

    def _pull_back(self, points: Array, cells: Indices) -> tuple[Array, NDArray[np.bool_]]:
        mesh, kind = self._mesh, self._mesh.basix_cell()
        corners, vertices = _corners(mesh, cells), basix.geometry(kind)
        reference = np.tile(vertices.mean(axis=0), (len(cells), 1))
        points, corners = points - corners[:, 0], corners - corners[:, :1]
        size = np.abs(corners).max(axis=(1, 2), initial=0.0)
        for _ in range(20):
            mapped = np.einsum("dpn,pnx->pxd", _geometry_basis(mesh, 1, reference), corners)
            miss = points - mapped[..., 0]
            step = np.einsum("pdx,px->pd", np.linalg.pinv(mapped[..., 1:]), miss)
            moved = np.clip(reference + step, -0.5, 1.5)
            settled, reference = np.abs(moved - reference).max(initial=0.0) < 1e-13, moved
            if settled:
                break
        on_facets = vertices[[facet[0] for facet in basix.topology(kind)[-2]]]
        normals = np.array([[-1.0], [1.0]]) if len(vertices) == 2 else None
        normals = basix.cell.facet_outward_normals(kind) if normals is None else normals
        beyond = reference @ normals.T - (on_facets * normals).sum(axis=1)
        reached = np.abs(miss).max(axis=1) <= TOLERANCE * size
        return reference, reached & (beyond <= TOLERANCE).all(axis=1)

    def sites(self, cells: Indices, reference: Array, degree: int) -> CellPoints:
        """Return sites that reproduce polynomials of some degree in the reference cell."""
        element = basix.create_element(
            basix.ElementFamily.P,
            self._mesh.basix_cell(),
            degree,
            basix.LagrangeVariant.gll_warped,
            discontinuous=True,
        )
        blend: Any = np.zeros((0, element.dim))
        if len(cells):
            blend = np.asarray(element.tabulate(0, np.ascontiguousarray(reference)))[0, :, :, 0]
        return CellPoints(self._context, cells, reference, np.asarray(element.points), blend)


class PointExpression:
    """A prepared scalar expression at `sites`, which may be replaced at any time."""

    sites: CellPoints

    def __init__(self, context: Context, expression: Any) -> None:
        self.context, self.expression = context, expression
        self.terminals = symbolic.reads(expression)
        self._programs: dict[Any, Pointwise] = {(): Pointwise([expression])}

    @cached_property
    def _sources(self) -> list[Any]:
        return self.context.varying(self.terminals)

    def _run(self, program: Pointwise) -> list[Any]:
        return program([self.sites.read(*source) for source in program.sources])

    def jet(self, names: Names) -> Array:
        """Return the values, then their partial derivative for each name, as rows."""
        if names not in self._programs:
            entries = [self.context.inputs[name] for name in names]
            slopes = [symbolic.diff_constant(self.expression, *entry) for entry in entries]
            self._programs[names] = Pointwise([self.expression, *slopes])
        result = np.empty((1 + len(names), len(self.sites.cells)))
        for row, values in enumerate(self._run(self._programs[names])):
            result[row] = values
        return result

    def slopes(self, function: Any) -> tuple[Indices, Array]:
        """Return the degrees of freedom that reach each point, and the derivative for each."""
        if function not in self._programs:
            slope = symbolic.diff_function(self.expression, function, 0)
            self._programs[function] = Pointwise([slope])
        dofs = self.sites.dofs(function.function_space)
        return dofs, np.broadcast_to(self._run(self._programs[function])[0], dofs.shape)

    def value(self) -> Array:
        return self.jet(())[0]

    def tangent(self, names: Names, tangents: Arrays) -> Array:
        result = self.jet(names)[1:]
        for function in self._sources:
            if function in tangents:
                dofs, slopes = self.slopes(function)
                result += np.einsum("ip,dip->dp", slopes, tangents[function][:, dofs])
        return result

    def load(self, function: Any, weights: Array) -> Array:
        """Return the derivative of ``weights @ value()`` for a Function."""
        dofs, slopes = self.slopes(function)
        load = np.bincount(dofs.ravel(), (slopes * weights).ravel(), len(function.x.array))
        return load.astype(float, copy=False)

    def evaluate_adj(self, weights: Array, names: Names, gradient: Array, loads: Arrays) -> None:
        gradient += self.jet(names)[1:] @ weights
        for function in self._sources:
            if not self.context.depends[function].isdisjoint(names):
                add_load(loads, function, self.load(function, weights))
