"""What outputs are made of: integrals, point values and integrals over regions, one per sensor."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fevaldesign.columns import Array, Columns, row, row_count
from fevaldesign.errors import InputError, describe
from fevaldesign.pde import symbolic
from fevaldesign.pde.assembly.forms import Assembled, Differentiable, Known
from fevaldesign.pde.assembly.points import Finder, PointExpression
from fevaldesign.pde.context import Arrays, Context, Names, digest
from fevaldesign.pde.symbolic import jit

Mask = NDArray[np.bool_]


def spread(entry: float | str, sensors: Columns) -> Array:
    """Return a sensor parameter, or a fixed number, for each sensor."""
    if isinstance(entry, str):
        return np.asarray(sensors[entry], dtype=float)
    return np.full(row_count(sensors), float(entry))


def _coordinates(context: Context, given: Sequence[Any] | None, kind: str) -> tuple[Any, ...]:
    dim = context.mesh.geometry.dim
    if given is None:
        return ("x", "y", "z")[:dim]
    entries = (given,) if isinstance(given, str | int | float) else tuple(given)
    if len(entries) == 3 and all(not isinstance(e, str) and e == 0 for e in entries[dim:]):
        entries = entries[:dim]
    if len(entries) != dim:
        raise InputError(f"{kind} needs {dim} coordinate(s) on this mesh, but has {len(entries)}.")
    return tuple(place(entry) for entry in entries)


def place(entry: Any) -> float | str:
    """Return a coordinate or a time as a number or as the name of a sensor parameter."""
    if isinstance(entry, ufl.classes.Expr):
        raise InputError(
            "A sensor's place or time must be a number or the name of a sensor parameter. It "
            "cannot be a Constant, since outputs are not differentiated for it."
        )
    return entry if isinstance(entry, str) else float(entry)


class Integral:
    """A UFL functional. Like its kin below, it is `Differentiable`, with an entry per sensor."""

    sensor_names: Names = ()
    candidates: Columns | None = None

    def __init__(self, context: Context, form: Any) -> None:
        self._context, self._count = context, 1
        self._form = Assembled(context, form)
        self.terminals = self._form.terminals

    def identity(self) -> Any:
        """Return what, besides its UFL, decides the values."""
        return None

    def accepts(self, sensors: Columns) -> Mask:
        """Say which sensors exist. Collective."""
        return np.ones(row_count(sensors), dtype=bool)

    def select_sensors(self, sensors: Columns) -> None:
        """Choose the sensors that later calls are for. Collective."""
        self._count = row_count(sensors)

    def value(self) -> Array:
        return self._form.value().repeat(self._count)

    def tangent(self, names: Names, tangents: Arrays) -> Array:
        return self._form.tangent(names, tangents).repeat(self._count, axis=1)

    def evaluate_adj(self, weights: Array, names: Names, gradient: Array, loads: Arrays) -> None:
        self._form.evaluate_adj(weights.sum(keepdims=True), names, gradient, loads)

    def is_affine(self, unknown: Any) -> bool:
        """Say whether `split` applies."""
        return symbolic.is_affine(self._form.form, unknown)

    def split(self, unknown: Any) -> tuple[Differentiable, Differentiable]:
        """Return the load and the number that make this ``load @ unknown + number``."""
        form, space = self._form.form, unknown.function_space
        load = Assembled(self._context, symbolic.diff_function(form, unknown, 0), space)
        return load, Assembled(self._context, symbolic.at_zero(form, unknown))


class Points:
    """The values of an expression at points."""

    candidates: Columns | None = None

    def __init__(self, context: Context, expression: Any, at: Sequence[Any] | None) -> None:
        self._context, self._at = context, _coordinates(context, at, "PointValue")
        self.sensor_names = tuple(dict.fromkeys(e for e in self._at if isinstance(e, str)))
        self._sampled = PointExpression(context, context.prepare(expression))
        self.terminals = self._sampled.terminals
        self._finder = context.compiled.setdefault(Finder, Finder(context))
        self._selected: Array | None = None
        elements = [t.ufl_element() for t in self.terminals if isinstance(t, fem.Function)]
        if any(element.is_quadrature for element in elements):
            raise InputError("A Function in a quadrature space has no value at a sensor's place.")
        self._degree = max([1, *(element.embedded_superdegree for element in elements)])
        if not context.mesh.ufl_domain().is_piecewise_linear_simplex_domain():
            self._degree += 2  # gradients are rational in such cells
        if not self.sensor_names:
            self.select_sensors({})

    def identity(self) -> Any:
        return self._at

    def _points(self, sensors: Columns) -> Array:
        return np.column_stack([spread(entry, sensors) for entry in self._at])

    def accepts(self, sensors: Columns) -> Mask:
        return self._finder.find(self._points(sensors))[0]

    def select_sensors(self, sensors: Columns) -> None:
        points = self._points(sensors)
        if self._selected is not None and np.array_equal(points, self._selected):
            return
        found, rows, cells, reference = self._finder.find(points)
        if not found.all():
            where = ", ".join(f"{value:.10g}" for value in points[found.argmin()])
            raise InputError(f"The point ({where}) is outside the mesh. Move the sensor inside.")
        self._sampled.sites = self._finder.sites(cells, reference, self._degree)
        self._selected, self._rows, self._count = points, rows, len(points)

    def _placed(self, mine: Array) -> Array:
        result = np.zeros((*mine.shape[:-1], self._count))
        result[..., self._rows] = mine
        return result

    def value(self) -> Array:
        return self._placed(self._sampled.value())

    def tangent(self, names: Names, tangents: Arrays) -> Array:
        return self._placed(self._sampled.tangent(names, tangents))

    def evaluate_adj(self, weights: Array, names: Names, gradient: Array, loads: Arrays) -> None:
        self._sampled.evaluate_adj(weights[self._rows], names, gradient, loads)

    def is_affine(self, unknown: Any) -> bool:
        alone = not self._context.inputs_of(self.terminals - {unknown})
        return alone and symbolic.is_affine(self._sampled.expression, unknown)

    def split(self, unknown: Any) -> tuple[Differentiable, Differentiable]:
        self.select_sensors({})
        unknown.x.array[:] = 0
        return Known(self._sampled.load(unknown, np.ones(len(self._rows)))), Known(self.value())


class Regions:
    """The integrals of an expression over tagged regions, each known by its centroid."""

    def __init__(
        self, context: Context, expression: Any, tags: Any, names: Sequence[str] | None
    ) -> None:
        mesh = context.mesh
        if getattr(tags, "dim", None) != mesh.topology.dim:
            raise InputError("RegionMeans takes its regions as MeshTags on the cells.")
        self._context, self._tags = context, tags
        self.sensor_names = _coordinates(context, names, "RegionMeans")
        if "cells" not in context.compiled:
            context.compiled["cells"] = fem.functionspace(mesh, ("DG", 0))
        self._space = context.compiled["cells"]
        self._test = ufl.TestFunction(self._space)
        form = context.prepare(expression * self._test * ufl.dx(mesh))
        self._form = Assembled(context, form, self._space)
        self.terminals = self._form.terminals
        owned = tags.indices < mesh.topology.index_map(tags.dim).size_local
        self._cells = tags.indices[owned]
        self._dofs = self._space.dofmap.list[self._cells, 0]
        labels = np.unique(np.concatenate(context.comm.allgather(np.unique(tags.values[owned]))))
        if not len(labels):
            raise InputError("The MeshTags given to RegionMeans tag no cell.")
        self._region, self._count = np.searchsorted(labels, tags.values[owned]), len(labels)
        self._selected: Array | None = None

    def identity(self) -> Any:
        return self.sensor_names, digest.of_tags(self._context.mesh, self._tags)

    def _sums(self, by_cell: Array) -> Array:
        return np.bincount(self._region, by_cell[self._dofs], self._count).astype(float)

    @cached_property
    def _centroids(self) -> tuple[Array, float]:
        """The centroids, and how near to one a sensor must be."""
        mesh, moments = self._context.mesh, []
        powers: Any = fem.Constant(mesh, np.zeros(1 + mesh.geometry.dim))
        x = ufl.SpatialCoordinate(mesh)
        weight = ufl.dot(powers, ufl.as_vector([1, *x]))
        form: Any = jit.form(weight * self._test * ufl.dx, self._context.comm)
        for unit in np.eye(1 + mesh.geometry.dim):
            powers.value = unit
            moments.append(self._sums(fem.assemble_vector(form).array))
        volumes, *first = self._context.total(np.array(moments))
        size = volumes.min() ** (1 / mesh.topology.dim)
        # Rounded, they read well and do not depend on the order of summation.
        centroids = np.round(np.array(first) / volumes, 8 - int(np.floor(np.log10(size) + 0.5))).T
        if len(KDTree(centroids).query_pairs(2e-3 * size)):
            raise InputError(
                "Two regions of a RegionMeans share a centroid, so a sensor cannot be told from "
                "it. Give each of them an output of its own, with Mean."
            )
        return centroids + 0.0, 1e-3 * size

    @property
    def candidates(self) -> Columns:
        return dict(zip(self.sensor_names, self._centroids[0].T.copy(), strict=True))

    def _points(self, sensors: Columns) -> Array:
        return np.column_stack([spread(name, sensors) for name in self.sensor_names])

    def _match(self, points: Array) -> tuple[Mask, Any]:
        centroids, tolerance = self._centroids
        distances, nearest = KDTree(centroids).query(
            np.nan_to_num(points, nan=1e100).clip(-1e100, 1e100)
        )
        return distances <= tolerance, nearest

    def accepts(self, sensors: Columns) -> Mask:
        return self._match(self._points(sensors))[0]

    def select_sensors(self, sensors: Columns) -> None:
        points = self._points(sensors)
        if self._selected is not None and np.array_equal(points, self._selected):
            return
        found, nearest = self._match(points)
        if not found.all():
            first = int(found.argmin())
            raise InputError(
                f"No sensor is centred at {describe(row(sensors, first))}. The nearest is at "
                f"{describe(row(self.candidates, nearest[first]))}."
            )
        self._selected, self._rows = points, nearest

    def value(self) -> Array:
        return self._sums(self._form.value())[self._rows]

    def tangent(self, names: Names, tangents: Arrays) -> Array:
        return np.array([self._sums(r)[self._rows] for r in self._form.tangent(names, tangents)])

    def evaluate_adj(self, weights: Array, names: Names, gradient: Array, loads: Arrays) -> None:
        by_cell = np.zeros(self._form.size)
        by_cell[self._dofs] = np.bincount(self._rows, weights, self._count)[self._region]
        self._form.evaluate_adj(by_cell, names, gradient, loads)


Functional = Integral | Points | Regions
