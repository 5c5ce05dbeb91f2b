"""Finding the cell and the reference coordinates of a point."""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

from fevaldesign.columns import Array
from fevaldesign.pde.assembly.differentiable import Indices, Mask
from fevaldesign.pde.assembly.points import coordinate_element, geometry_basis, node_coordinates
from fevaldesign.pde.context.parallel import total

#: How far outside a cell a point may lie, as a fraction of the cell's size, so that a sensor on
#: the boundary is not lost to rounding.
TOLERANCE = 1e-8
#: The padding of a cell's bounding box, as a fraction of the largest cell. A curved cell bulges
#: out of the box around its nodes; a straight one only needs room for the tolerance.
CURVED_PADDING, STRAIGHT_PADDING = 0.25, 10 * TOLERANCE
#: Newton's method takes a few steps for a point inside a cell. Only one outside uses them all.
MOST_ITERATIONS = 20
#: A step in reference coordinates that is down to rounding error.
STEP_TOLERANCE = 1e-13
#: Iterates stay this near to the reference cell, since the map may fold over further out.
REFERENCE_RANGE = (-0.5, 1.5)


class Located(NamedTuple):
    """The cells and reference coordinates of some points."""

    in_mesh: Mask  #: whether each point is in the mesh, the same on every rank
    rows: Indices  #: the points in this rank's cells, once for each cell that holds them
    cells: Indices  #: the cell of each of those
    reference: Array  #: their reference coordinates, shape (rows, dimension)
    shares: Array  #: for each row, one over the number of cells, on all ranks, that hold its point


class CellLocator:
    """Finds the cells of ``mesh`` that hold a point, by a bounding-box tree and a pull-back."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh

    @cached_property
    def _tree(self) -> geometry.BoundingBoxTree:
        mesh, dim = self._mesh, self._mesh.topology.dim
        cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
        size = np.ptp(node_coordinates(mesh, cells), axis=1).max(initial=0.0)
        padding = CURVED_PADDING if coordinate_element(mesh).degree > 1 else STRAIGHT_PADDING
        return geometry.bb_tree(mesh, dim, padding=padding * size, entities=cells)

    def locate(self, points: Array) -> Located:
        """Locate ``points``, shape (points, dimension), the same on every rank. Collective."""
        mesh = self._mesh
        padded = np.zeros((len(points), 3))
        padded[:, : points.shape[1]] = np.nan_to_num(points, nan=1e300)  # in no bounding box
        boxes = geometry.compute_collisions_points(self._tree, padded)
        rows, cells = np.repeat(np.arange(len(points)), np.diff(boxes.offsets)), boxes.array
        reference, inside = _pull_back(mesh, points[rows], cells)
        rows, cells, reference = rows[inside], cells[inside], reference[inside]
        counts = total(mesh.comm, np.bincount(rows, minlength=len(points)))
        return Located(counts > 0, rows, cells, reference, 1 / counts[rows])


class Locators(dict[Mesh, CellLocator]):
    """The locator of each mesh, made on first use."""

    def __missing__(self, mesh: Mesh) -> CellLocator:
        return self.setdefault(mesh, CellLocator(mesh))


def _pull_back(mesh: Mesh, points: Array, cells: Indices) -> tuple[Array, Mask]:
    """Solve ``x(X) = point`` in each point's cell by Newton's method, ``X += J⁺ (point - x(X))``.

    Returns:
        The reference coordinates ``X``, and whether each point is in its cell.
    """
    # CoordinateElement.pull_back takes one cell in a call, and raises if Newton's method fails,
    # as it does for many points outside a distorted cell. Most candidates here are outside theirs.
    nodes = node_coordinates(mesh, cells)
    points, nodes = points - nodes[:, 0], nodes - nodes[:, :1]
    size = np.abs(nodes).max(axis=(1, 2), initial=0.0)
    reference = np.tile(np.mean(basix.geometry(mesh.basix_cell()), axis=0), (len(cells), 1))
    residual, active = np.zeros_like(points), np.arange(len(cells))
    for _ in range(MOST_ITERATIONS):
        before = reference[active]
        mapped = geometry_basis(mesh, 1, before).transpose(1, 0, 2) @ nodes[active]
        residual[active] = points[active] - mapped[:, 0]
        step = _least_squares(mapped[:, 1:].transpose(0, 2, 1), residual[active])
        reference[active] = np.clip(before + step, *REFERENCE_RANGE)
        active = active[np.abs(reference[active] - before).max(axis=1) >= STEP_TOLERANCE]
        if not len(active):
            break
    reached = np.abs(residual).max(axis=1) <= TOLERANCE * size
    return reference, reached & _in_reference_cell(mesh.basix_cell(), reference)


def _least_squares(matrices: Array, rhs: Array) -> Array:
    """Return ``J⁺ b`` for each ``J`` and ``b``. Elimination is far faster, where it works."""
    if matrices.shape[1] == matrices.shape[2]:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.solve(matrices, rhs[..., None])[..., 0]
    return (np.linalg.pinv(matrices) @ rhs[..., None])[..., 0]


def _in_reference_cell(cell: basix.CellType, reference: Array) -> Mask:
    """Say which points lie on the inner side of every facet."""
    vertices = np.asarray(basix.geometry(cell))
    on_facets = vertices[[facet[0] for facet in basix.topology(cell)[-2]]]
    if cell == basix.CellType.interval:
        normals = np.array([[-1.0], [1.0]])
    else:
        normals = np.asarray(basix.cell.facet_outward_normals(cell))
    beyond = reference @ normals.T - (on_facets * normals).sum(axis=1)
    return np.all(beyond <= TOLERANCE, axis=1)
