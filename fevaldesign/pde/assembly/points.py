"""Points in the cells of a mesh, and the values of UFL terminals there."""

from collections.abc import Hashable
from typing import cast

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.classes import Expr

from fevaldesign.columns import Array
from fevaldesign.errors import InputError
from fevaldesign.pde import compat, symbolic
from fevaldesign.pde.assembly.differentiable import Indices
from fevaldesign.pde.context.resources import Resources
from fevaldesign.pde.symbolic import jit
from fevaldesign.pde.symbolic.pointwise import Pointwise

#: Compiled code gives the values at every node of a cell, of which one point's worth is kept. It
#: is run on this many cells at a time, to bound the memory that the rest takes.
CELLS_AT_ONCE = 2048
#: Added to the degree of interpolation in cells that are not affine, where gradients are rational.
NON_AFFINE_DEGREE = 2


def cell_dofs(space: fem.FunctionSpace, cells: Indices | slice) -> Indices:
    """Return ``space``'s unrolled degrees of freedom in ``cells``, shape (cells, dofs in one)."""
    blocks, size = space.dofmap.list[cells], space.dofmap.bs
    unrolled = blocks[:, :, None] * size + np.arange(size, dtype=np.int32)
    return unrolled.reshape(len(blocks), blocks.shape[1] * size)


def coordinate_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    """Return the scalar element that maps the reference cell to the mesh's cells."""
    return cast(ufl.Mesh, mesh.ufl_domain()).ufl_coordinate_element().basix_element


def geometry_basis(mesh: Mesh, order: int, reference: Array) -> Array:
    """Tabulate the coordinate element and its derivatives up to ``order``, which is 0 or 1.

    ``reference`` has shape (points, dimension), and the result (derivatives, points, nodes).
    """
    element = coordinate_element(mesh)
    if not len(reference):
        return np.zeros((1 + order * mesh.topology.dim, 0, element.dim))
    return np.asarray(element.tabulate(order, np.ascontiguousarray(reference)))[..., 0]


def node_coordinates(mesh: Mesh, cells: Indices) -> Array:
    """Return the geometry nodes of ``cells``, shape (cells, nodes, dimension)."""
    return mesh.geometry.x[compat.cell_nodes(mesh)[cells], : mesh.geometry.dim]


def nodal_element(mesh: Mesh, degree: int) -> basix.finite_element.FiniteElement:
    """Return the discontinuous Lagrange element of ``degree``, on ``mesh``'s reference cell."""
    return basix.create_element(
        basix.ElementFamily.P,
        mesh.basix_cell(),
        degree,
        basix.LagrangeVariant.gll_warped,
        discontinuous=True,
    )


def interpolation_degree(mesh: Mesh, expression: Expr) -> int | None:
    """Return a degree that represents ``expression``'s terminals, or None for quadrature ones."""
    functions = [t for t in symbolic.reads(expression) if isinstance(t, fem.Function)]
    elements = [function.ufl_element() for function in functions]
    if any(element.is_quadrature for element in elements):
        return None
    is_affine = compat.domain_of(mesh).is_piecewise_linear_simplex_domain()
    extra = 0 if is_affine else NON_AFFINE_DEGREE
    return max([1, *(element.embedded_superdegree for element in elements)]) + extra


class CellPoints:
    """Points given by a cell and reference coordinates.

    Compiled code evaluates only at reference points that are fixed beforehand, the ``nodes``. The
    value at point ``p`` is ``sum(weights[p, n] * value at node n)``, in the cell of ``p``.

    Args:
        mesh: One of the model's. An expression may also read a mesh of which this one is a part.
        cells: The cell of each point, shape (points,).
        reference: Its reference coordinates, shape (points, dimension).
        nodes: Shape (nodes, dimension).
        weights: Shape (points, nodes). If every point is a node, the number of each one's node.
    """

    def __init__(
        self,
        resources: Resources,
        mesh: Mesh,
        cells: Indices,
        reference: Array,
        nodes: Array,
        weights: np.ndarray,
    ) -> None:
        self.cells = cells.astype(np.int32)
        self._resources, self._reference = resources, reference
        self.mesh = resources.meshes.of(compat.domain_of(mesh))
        self._on_others: dict[Mesh, CellPoints] = {}
        self._nodes, self._weights = nodes, weights
        self._tables: dict[Hashable, Array] = {}
        self._dofs: dict[Hashable, Indices] = {}

    @classmethod
    def at_nodes(
        cls, resources: Resources, mesh: Mesh, cells: Indices, nodes: Array, numbers: Indices
    ) -> "CellPoints":
        """Return the points at ``nodes[numbers[p]]`` in cell ``cells[p]``."""
        return cls(resources, mesh, cells, nodes[numbers], nodes, numbers)

    @classmethod
    def interpolating(
        cls, resources: Resources, mesh: Mesh, cells: Indices, reference: Array, degree: int
    ) -> "CellPoints":
        """Return the points at ``reference[p]`` in ``cells[p]``, exact up to some ``degree``."""
        element = nodal_element(mesh, degree)
        weights = np.zeros((0, element.dim))
        if len(cells):
            weights = np.asarray(element.tabulate(0, np.ascontiguousarray(reference)))[0, :, :, 0]
        return cls(resources, mesh, cells, reference, np.asarray(element.points), weights)

    def inset(self, rows: Indices, fractions: Array, degree: int) -> "CellPoints":
        """Return the points ``rows``, moved ``fractions`` of the way to their cells' centres.

        Interpolation at them is exact up to ``degree``.
        """
        centre, start = np.mean(basix.geometry(self.mesh.basix_cell()), 0), self._reference[rows]
        moved = start + fractions[:, None] * (centre - start)
        return self.interpolating(self._resources, self.mesh, self.cells[rows], moved, degree)

    def run(self, program: Pointwise) -> list[Array]:
        """Return each of ``program``'s expressions at the points, in the shapes of `read`."""
        return program([self.read(*source) for source in program.sources])

    def _on_mesh(self, domain: ufl.AbstractDomain) -> "CellPoints":
        """Return the same points in the cells of another mesh, which holds this one's."""
        meshes = self._resources.meshes
        mesh = meshes.of(domain)
        if mesh is self.mesh:
            return self
        if mesh not in self._on_others:
            cells = meshes.entities(self.mesh, mesh)
            if cells is None or mesh.topology.dim != self.mesh.topology.dim:
                raise InputError(
                    "A geometric quantity, such as the cell size, is evaluated in cells that its "
                    "mesh lacks. Take it from the mesh on which the expression is evaluated."
                )
            self._on_others[mesh] = CellPoints(
                self._resources,
                mesh,
                cells[self.cells],
                self._reference,
                self._nodes,
                self._weights,
            )
        return self._on_others[mesh]

    def dofs(self, space: fem.FunctionSpace) -> Indices:
        """Return ``space``'s entries in each point's cell, shape (basis functions, points)."""
        key = compat.handle(space)
        if key not in self._dofs:
            self._dofs[key] = cell_dofs(space, self._on_mesh(space.ufl_domain()).cells).T
        return self._dofs[key]

    def read(self, source: Expr, component: tuple[int, ...]) -> Array:
        """Return a ``component`` of ``source``, a terminal or a gradient of one, at the points.

        The shape is () for a Constant, (basis functions, points) for a test function, and
        otherwise (points,).
        """
        if isinstance(source, fem.Constant):
            return source.value[component]
        terminal, order = symbolic.under_gradients(source)
        if not isinstance(terminal, fem.Function | ufl.Argument):
            return self._table(source, source)[component]
        space = terminal.ufl_function_space()
        in_quadrature = isinstance(terminal, fem.Function) and space.ufl_element().is_quadrature
        tabulated: Expr = terminal if in_quadrature else ufl.TestFunction(space)
        for _ in range(order):
            tabulated = ufl.grad(tabulated)
        if isinstance(tabulated, fem.Function):
            return self._tabulate(tabulated, tabulated)[component]
        basis = self._table((compat.handle(space), order), tabulated)[component]
        if isinstance(terminal, ufl.Argument):
            return basis
        return np.einsum("ip,ip->p", basis, terminal.x.array[self.dofs(space)])

    def _table(self, key: Hashable, expression: Expr) -> Array:
        """Return the values of an expression that never changes."""
        if key not in self._tables:
            self._tables[key] = self._tabulate(key, expression)
        return self._tables[key]

    def _tabulate(self, key: Hashable, expression: Expr) -> Array:
        """Evaluate an expression, with the points along the last axis."""
        mesh, compiled = self.mesh, self._resources.expressions
        if isinstance(expression, ufl.SpatialCoordinate):
            basis = geometry_basis(mesh, 0, self._reference)[0]
            return np.einsum("pn,pnx->xp", basis, node_coordinates(mesh, self.cells), order="C")
        points = self._on_mesh(ufl.domain.extract_domains(expression)[0])
        if points is not self:
            return points._tabulate(key, expression)
        key = (key, self._nodes.tobytes())
        if key not in compiled:
            compiled[key] = jit.expression(expression, self._nodes, mesh.comm)
        mesh.topology.create_entity_permutations()
        chunks = []
        for start in range(0, max(len(self.cells), 1), CELLS_AT_ONCE):
            chunk = slice(start, start + CELLS_AT_ONCE)
            cells, weights = self.cells[chunk], self._weights[chunk]
            at_nodes = compat.evaluate(compiled[key], mesh, cells)
            if weights.ndim == 1:
                chunks.append(at_nodes[np.arange(len(cells)), weights])
            else:
                chunks.append(np.einsum("pn,pn...->p...", weights, at_nodes))
        return np.ascontiguousarray(np.moveaxis(np.concatenate(chunks), 0, -1))
