"""Integrals over tagged regions, each of which is a sensor that is known by its centroid."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from scipy.spatial import KDTree
from ufl.classes import Expr

from fevaldesign.columns import Array, Columns, row
from fevaldesign.errors import InputError, describe
from fevaldesign.pde import compat
from fevaldesign.pde.assembly.differentiable import (
    AdjointSweep,
    Arrays,
    Differentiable,
    Indices,
    Mask,
)
from fevaldesign.pde.assembly.forms import Assembled
from fevaldesign.pde.context import Context, digest
from fevaldesign.pde.context.parallel import values_on_any_rank
from fevaldesign.pde.context.preparation import FormPreparer
from fevaldesign.pde.context.variables import Names
from fevaldesign.pde.functionals.base import Functional, as_coordinates, sensor_points
from fevaldesign.pde.symbolic import jit

#: How near to a centroid a sensor must be, relative to the smallest region, so that coordinates
#: copied with a few digits still match.
MATCH_DISTANCE = 1e-3
#: Centroids are rounded to this many digits of the smallest region's size. They then read well,
#: and do not depend on the order of summation.
CENTROID_DIGITS = 8
#: Stands for a coordinate that is not finite, which a k-d tree refuses. Its square is finite.
FAR_AWAY = 1e100


class _Centroids(NamedTuple):
    points: Array  #: shape (regions, dimension)
    tolerance: float  #: how near to one a sensor must be


class _Membership(NamedTuple):
    """The region of each tagged cell that this rank owns."""

    dofs: Indices  #: each cell's entry in the space with one value for each cell
    regions: Indices
    region_count: int

    def sums(self, by_cell: Array) -> Array:
        """Sum over the cells of each region."""
        return np.bincount(self.regions, by_cell[self.dofs], self.region_count).astype(float)


class RegionIntegrals(Functional):
    """The integral of a scalar ``integrand`` over each region of ``tags``. See `RegionMeans`."""

    def __init__(
        self,
        context: Context,
        preparer: FormPreparer,
        integrand: Expr | float,
        tags: MeshTags,
        names: Sequence[str] | None,
    ) -> None:
        meshes, mesh = context.resources.meshes, context.resources.mesh
        meshes.admit(ufl.as_ufl(integrand))
        if isinstance(tags, MeshTags):
            mesh = next((each for each in meshes if compat.is_tagging(tags, each)), mesh)
        if getattr(tags, "dim", None) != mesh.topology.dim or (
            len(meshes) > 1 and not compat.is_tagging(tags, mesh)
        ):
            raise InputError("RegionMeans takes its regions as MeshTags on the cells.")
        self._context, self._mesh, self._tags = context, mesh, tags
        self.sensor_names = cast(Names, as_coordinates(mesh, names, "RegionMeans"))
        owned = tags.indices < mesh.topology.index_map(tags.dim).size_local
        labels = values_on_any_rank(context.comm, tags.values[owned])
        if not labels:
            raise InputError("The MeshTags given to RegionMeans tag no cell.")
        space = self._space = context.resources.cell_space(mesh)
        self._test, measure = ufl.TestFunction(space), ufl.dx(mesh)
        if len(meshes) > 1:  # the integrand may have no value in other cells
            measure = ufl.Measure("dx", mesh, tuple(labels), subdomain_data=tags)
        stated = integrand * self._test * measure
        self.prepared = form = preparer.prepare(stated)
        self.suspected = preparer.suspected([stated])
        self._by_cell = Assembled(context, form, space)
        self.terminals = self._by_cell.terminals
        self._membership = _Membership(
            dofs=space.dofmap.list[tags.indices[owned], 0],
            regions=np.searchsorted(labels, tags.values[owned]),
            region_count=len(labels),
        )
        self._latest: _AtCentroids | None = None

    def restated(
        self, context: Context, prepared: ufl.Form | Expr, *, cached: bool = True
    ) -> Functional:
        assert isinstance(prepared, ufl.Form)
        result = copy.copy(self)
        result._by_cell = Assembled(context, prepared, self._space, cached=cached)
        result.prepared, result.terminals = prepared, result._by_cell.terminals
        result._context, result.suspected, result._latest = context, None, None
        return result

    def identity(self) -> object:
        return self.sensor_names, digest.of_tags(self._mesh, self._tags)

    @cached_property
    def _centroids(self) -> _Centroids:
        """``∫ x dx / ∫ dx`` over each region of the mesh as it is, with no coordinate map."""
        mesh = self._mesh
        selector: fem.Constant = fem.Constant(mesh, np.zeros(1 + mesh.geometry.dim))
        weight = ufl.dot(selector, ufl.as_vector([1, *ufl.SpatialCoordinate(mesh)]))
        form = jit.form(weight * self._test * ufl.dx, mesh.comm)
        moments = []
        for unit in np.eye(1 + mesh.geometry.dim):
            selector.value = unit
            moments.append(self._membership.sums(fem.assemble_vector(form).array))
        volumes, *first_moments = self._context.total(np.array(moments))
        size = volumes.min() ** (1 / mesh.topology.dim)
        decimals = CENTROID_DIGITS - int(np.floor(np.log10(size) + 0.5))
        points = np.round(np.array(first_moments) / volumes, decimals).T + 0.0  # so that -0 is 0
        tolerance = MATCH_DISTANCE * size
        if len(KDTree(points).query_pairs(2 * tolerance)):
            raise InputError(
                "Two regions of a RegionMeans share a centroid, so no sensor can choose between "
                "them. Give each of them an output of its own, with Mean."
            )
        return _Centroids(points, tolerance)

    def candidates(self) -> Columns:
        return dict(zip(self.sensor_names, self._centroids.points.T.copy(), strict=True))

    def _match(self, points: Array) -> tuple[Mask, Indices]:
        """Return whether each point is a centroid, and the region whose centroid is nearest."""
        finite = np.nan_to_num(points, nan=FAR_AWAY).clip(-FAR_AWAY, FAR_AWAY)
        distances, nearest = KDTree(self._centroids.points).query(finite)
        return distances <= self._centroids.tolerance, nearest

    def place(self, sensors: Columns) -> Array:
        return sensor_points(self.sensor_names, sensors)

    def accepts(self, sensors: Columns) -> Mask:
        return self._match(self.place(sensors))[0]

    def at(self, sensors: Columns) -> Differentiable:
        points = self.place(sensors)
        if self._latest is None or not np.array_equal(points, self._latest.points):
            matched, nearest = self._match(points)
            if not matched.all():
                first = int(matched.argmin())
                raise InputError(
                    f"No sensor is centred at {describe(row(sensors, first))}. The nearest is at "
                    f"{describe(row(self.candidates(), nearest[first]))}."
                )
            self._latest = _AtCentroids(points, nearest, self._by_cell, self._membership)
        return self._latest


class _AtCentroids:
    """The integrals over the ``regions`` whose centroids are ``points``."""

    def __init__(
        self, points: Array, regions: Indices, by_cell: Assembled, membership: _Membership
    ) -> None:
        self.points, self._regions = points, regions
        self._by_cell, self._membership = by_cell, membership
        self.terminals = by_cell.terminals

    def value(self) -> Array:
        return self._membership.sums(self._by_cell.value())[self._regions]

    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Array:
        derivatives = self._by_cell.evaluate_tlm(names, tangents)
        return np.array([self._membership.sums(each)[self._regions] for each in derivatives])

    def evaluate_adj(self, weights: Array, sweep: AdjointSweep) -> None:
        membership = self._membership
        by_region = np.bincount(self._regions, weights, membership.region_count)
        by_cell = np.zeros(self._by_cell.size)
        by_cell[membership.dofs] = by_region[membership.regions]
        self._by_cell.evaluate_adj(by_cell, sweep)
