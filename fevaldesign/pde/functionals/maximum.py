"""The maximum of an expression over a region or a boundary.

A lattice in every cell finds the highest cells. In those, a grid search contracts the lattice about
its best point. By Danskin's theorem, the derivative is that of the value at the maximiser.
"""

import copy
from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.classes import Expr

from fevaldesign.columns import Array, Columns, row_count
from fevaldesign.errors import InputError
from fevaldesign.model.peaks import TIE
from fevaldesign.pde import compat
from fevaldesign.pde.assembly.differentiable import AdjointSweep, Arrays, Differentiable, Indices
from fevaldesign.pde.assembly.expressions import ExpressionAtPoints, ScalarExpression
from fevaldesign.pde.assembly.limits import INSET
from fevaldesign.pde.assembly.points import (
    CellPoints,
    geometry_basis,
    interpolation_degree,
    nodal_element,
    node_coordinates,
)
from fevaldesign.pde.context import Context, digest
from fevaldesign.pde.context.meshes import integration_entities
from fevaldesign.pde.context.variables import Names
from fevaldesign.pde.functionals.base import Functional
from fevaldesign.pde.functionals.integral import Repeated
from fevaldesign.pde.suspect import Suspected

#: The intervals along an edge of the lattice. Five points resolve a quartic's humps.
_INTERVALS = 4
#: How many of a rank's highest cells are searched.
_SEARCHED = 32
#: The lattice shrinks by this factor so many times, which leaves 1e-7 of its spacing.
_SHRINK, _ROUNDS = 0.6, 32
#: Values that differ by less than this share are equal, and their gradients are averaged.
_ROUNDING = 1e-12
#: Nearly equal values belong to different peaks if a gap of so many cells lies between them, or if
#: they are further apart than this share of the region.
_GAP, _FAR = 2, 0.1


class _Search(NamedTuple):
    """The best point of each of this rank's cells or facets."""

    values: Array
    reference: Array  #: shape (entities, dimension)
    searched: Indices
    highest: float  #: of all ranks


def _lattices(mesh: Mesh, on_facets: bool) -> Array:
    """Return points of the reference cell, shape (1 or facets, points, dimension)."""
    cell, dim = mesh.basix_cell(), mesh.topology.dim
    points = np.asarray(basix.create_lattice(cell, _INTERVALS, basix.LatticeType.equispaced, True))
    if not on_facets:
        return points[None]
    corners = np.asarray(basix.geometry(cell))
    origins = corners[[facet[0] for facet in basix.topology(cell)[dim - 1]]]
    normals = basix.cell.facet_normals(cell) if dim > 1 else np.ones((2, 1))
    heights = np.einsum("fpx,fx->fp", points - origins[:, None], normals)
    return np.array([points[np.abs(each) < _ROUNDING] for each in heights])


class Maximum(Functional):
    """The highest value of a prepared expression, over what a measure integrates."""

    prepared: Expr

    def __init__(
        self, context: Context, expression: Expr, measure: ufl.Measure, suspected: Suspected | None
    ) -> None:
        meshes, self._measure = context.resources.meshes, measure
        meshes.admit(1 * measure)
        self._mesh = mesh = meshes.home_of(expression, meshes.of(measure.ufl_domain()))
        parts = [integration_entities(mesh, each) for each in (1 * measure).integrals()]
        entities, on_facets = np.concatenate(parts), measure.integral_type() != "cell"
        if not context.anywhere(len(entities)):
            raise InputError("The measure of a Max holds no cell or facet. Check its tag.")
        self._cells: np.ndarray = entities[:, 0].copy() if on_facets else entities
        self._facets: Indices = entities[:, 1] if on_facets else np.zeros_like(entities)
        self._lattices = _lattices(mesh, on_facets)
        self._bind(context, expression)
        self.suspected = suspected
        #: The functional whose latest points this one reads: itself, unless it is a derivative.
        self._primal = self

    def _bind(self, context: Context, expression: Expr) -> None:
        self._context, self.prepared, self.suspected = context, expression, None
        self._expression = ScalarExpression(context.variables, expression)
        self.terminals = self._expression.terminals
        if (degree := interpolation_degree(self._mesh, expression)) is None:
            raise InputError("A Function in a quadrature space has no Max. Use SmoothMax.")
        self._degree = degree
        vars(self).pop("_compiled", None)

    def restated(
        self, context: Context, prepared: ufl.Form | Expr, *, cached: bool = True
    ) -> "Maximum":
        assert isinstance(prepared, Expr)
        result = copy.copy(self)
        result._bind(context, prepared)
        result._primal = result
        return result

    def derivative(self, context: Context, prepared: ufl.Form | Expr) -> Functional:
        result = self.restated(context, prepared)
        result._primal = self
        return result

    def identity(self) -> object:
        tags, measure = self._measure.subdomain_data(), self._measure
        region = None if tags is None else digest.of_tags(self._mesh, tags)
        return "maximum", measure.integral_type(), measure.subdomain_id(), region

    def at(self, sensors: Columns) -> Differentiable:
        return Repeated(self, row_count(sensors))

    def _inset(self, reference: Array) -> Array:
        """Keep points off the cell's boundary, if the expression may be singular there."""
        middle = np.mean(basix.geometry(self._mesh.basix_cell()), axis=0)
        return reference + (INSET if self._expression.divisors else 0) * (middle - reference)

    @cached_property
    def _compiled(self) -> fem.Expression:
        self._mesh.topology.create_entity_permutations()
        points = self._inset(self._lattices).reshape(-1, self._mesh.topology.dim)
        return self._context.resources.meshes.compile_at(self.prepared, points, self._mesh)

    def _search(self) -> _Search:
        """Find the best points for what the Functions hold. Collective."""
        compiled, every = self._compiled, np.arange(len(self._cells))
        values = compat.evaluate(compiled, self._mesh, self._cells) if len(every) else np.zeros(0)
        values = values.reshape(len(every), *self._lattices.shape[:2])[every, self._facets]
        best = values.argmax(axis=1)
        values, reference = values[every, best], self._lattices[self._facets, best]
        searched = np.argsort(values)[-_SEARCHED:]  # NaN sorts last
        values[searched], reference[searched] = self._refined(searched, reference[searched])
        highest = np.max(self._context.comm.allgather(values.max(initial=-np.inf)))
        return _Search(values, reference, searched, float(highest))

    def _refined(self, chosen: Indices, best: Array) -> tuple[Array, Array]:
        """Return the highest value in some entities, and its point, given a point near that."""
        element, program = nodal_element(self._mesh, self._degree), self._expression.program
        every, nodes = np.arange(len(chosen)), np.asarray(element.points)
        cells, numbers = np.repeat(self._cells[chosen], len(nodes)), np.arange(len(nodes))
        at_nodes = CellPoints.at_nodes(
            self._context.resources, self._mesh, cells, nodes, np.tile(numbers, len(chosen))
        )
        sources = [at_nodes.read(*source) for source in program.sources]
        lattices, highest = self._lattices[self._facets[chosen]], np.zeros(0)
        for size in _SHRINK ** np.arange(1, 1 + _ROUNDS) if len(chosen) else ():
            best = best[:, None]
            trial = np.concatenate([best, best + size * (lattices - best)], axis=1)
            basis = np.asarray(element.tabulate(0, self._inset(np.concatenate(trial))))
            basis = basis.reshape(*trial.shape[:2], len(nodes))
            read = [
                (basis @ x.reshape(len(chosen), -1, 1))[..., 0] if np.ndim(x) else x
                for x in sources
            ]
            values = np.broadcast_to(program(read)[0], trial.shape[:2])
            higher = values.argmax(axis=1)
            highest, best = values[every, higher], trial[every, higher]
        return highest, best

    def value(self) -> Array:
        """Search, and return this rank's share. The derivatives are at the points that it finds."""
        if self._primal is self:
            values, reference, searched, highest = self._search()
            top = searched[~(values[searched] < highest - _ROUNDING * abs(highest))]
            self._top = self._cells[top], reference[top]
            self._share = 1 / sum(self._context.comm.allgather(len(top)))
        points = CellPoints.interpolating(
            self._context.resources, self._mesh, *self._primal._top, self._degree
        )
        self._at_top = ExpressionAtPoints(self._expression, points)
        return self._primal._share * self._at_top.value().sum(keepdims=True)

    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Array:
        return self._share * self._at_top.evaluate_tlm(names, tangents).sum(axis=1, keepdims=True)

    def evaluate_adj(self, weights: Array, sweep: AdjointSweep) -> None:
        self._at_top.evaluate_adj(np.repeat(self._share * weights, len(self._top[0])), sweep)

    def places(self) -> Array:
        """Return the maximiser, then any tied peak's: shape (1 or 2, dimension). Collective."""
        values, reference, _, highest = self._search()
        corners = node_coordinates(self._mesh, self._cells)
        points = np.einsum("pn,pnx->px", geometry_basis(self._mesh, 0, reference)[0], corners)
        sizes = np.linalg.norm(np.ptp(corners, axis=1), axis=1)
        rows = np.concatenate(self._context.comm.allgather(np.c_[values, sizes, points]))
        values, extent = rows[:, 0], np.linalg.norm(np.ptp(rows[:, 2:], axis=0)) + rows[:, 1].max()
        rounding = _ROUNDING * abs(highest)
        rows = rows[values >= highest - TIE * np.ptp(values) - rounding]
        rows = rows[np.lexsort(np.round(rows[:, 2:] / extent, 6).T[::-1])]
        first = rows[np.argmax(rows[:, 0] >= highest - rounding), 2:]
        distances = np.linalg.norm(rows[:, 2:] - first, axis=1)
        gap = np.diff(np.sort(distances)).max(initial=0)
        is_tied = gap > _GAP * rows[:, 1].max() or distances.max() > _FAR * extent
        return np.array([first, rows[distances.argmax(), 2:]][: 1 + int(is_tied)])
