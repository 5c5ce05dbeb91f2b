"""The values of an expression at sensors."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.classes import Expr

from fevaldesign.columns import Array, Columns
from fevaldesign.errors import InputError
from fevaldesign.pde import symbolic
from fevaldesign.pde.assembly.differentiable import AdjointSweep, Arrays, FixedVector, Mask
from fevaldesign.pde.assembly.expressions import ExpressionAtPoints, ScalarExpression
from fevaldesign.pde.assembly.locate import Located, Locators
from fevaldesign.pde.assembly.points import CellPoints, interpolation_degree
from fevaldesign.pde.context import Context
from fevaldesign.pde.context.variables import Names
from fevaldesign.pde.functionals.base import AffineForm, Coordinate, Functional, sensor_points
from fevaldesign.pde.suspect import Suspected


class PointValues(Functional):
    """A prepared scalar ``expression``, at the ``coordinates`` that each sensor gives.

    Where cells meet it is the mean of theirs, as in nodal averaging, since a gradient jumps there.
    By default, ``mesh`` is the smallest that the expression reads.
    """

    prepared: Expr

    def __init__(
        self,
        context: Context,
        locators: Locators,
        expression: Expr,
        coordinates: tuple[Coordinate, ...],
        suspected: Suspected | None = None,
        mesh: Mesh | None = None,
    ) -> None:
        self._context, self._locators, self._coordinates = context, locators, coordinates
        self._mesh = context.resources.meshes.home_of(expression) if mesh is None else mesh
        self._locator = locators[self._mesh]
        self.prepared, self.suspected = expression, suspected
        self.sensor_names = tuple(dict.fromkeys(c for c in coordinates if isinstance(c, str)))
        self._expression = ScalarExpression(context.variables, expression)
        self.terminals = self._expression.terminals
        if (degree := interpolation_degree(self._mesh, expression)) is None:
            raise InputError("A Function in a quadrature space has no value at a sensor's place.")
        self._degree = degree
        self._latest: _AtSensors | None = None
        if not self.sensor_names:
            self.at({})  # refuses a fixed point outside the mesh now

    def restated(
        self, context: Context, prepared: ufl.Form | Expr, *, cached: bool = True
    ) -> Functional:
        assert isinstance(prepared, Expr)
        return PointValues(context, self._locators, prepared, self._coordinates, mesh=self._mesh)

    def identity(self) -> object:
        return self._coordinates

    def place(self, sensors: Columns) -> Array:
        return sensor_points(self._coordinates, sensors)

    def accepts(self, sensors: Columns) -> Mask:
        return self._locator.locate(self.place(sensors)).in_mesh

    def at(self, sensors: Columns) -> "_AtSensors":
        points = self.place(sensors)
        if self._latest is None or not np.array_equal(points, self._latest.points):
            located = self._locator.locate(points)
            if not located.in_mesh.all():
                where = ", ".join(f"{value:.10g}" for value in points[located.in_mesh.argmin()])
                raise InputError(
                    f"The point ({where}) is outside the mesh. Move the sensor inside."
                )
            in_cells = CellPoints.interpolating(
                self._context.resources, self._mesh, located.cells, located.reference, self._degree
            )
            local = ExpressionAtPoints(self._expression, in_cells)
            self._latest = _AtSensors(points, located, local)
        return self._latest

    def is_affine(self, unknown: fem.Function) -> bool:
        alone = not self._context.graph.inputs_of(self.terminals - {unknown})
        is_regular = self._expression.divisors is None  # or else each value may be a pole
        return alone and is_regular and symbolic.is_affine(self.prepared, unknown)

    def as_affine(self, unknown: fem.Function) -> AffineForm:
        at_point = self.at({})
        self._context.resources.originals.keep([unknown])
        unknown.x.array[:] = 0
        load = at_point.local.load(unknown, at_point.shares)
        return AffineForm(load=FixedVector(load), offset=FixedVector(at_point.value()))


class _AtSensors:
    """Values at ``points``: this rank's share of them, from the ``local`` ones in its cells."""

    def __init__(self, points: Array, located: Located, local: ExpressionAtPoints) -> None:
        self.points, self.local = points, local
        self.rows, self.shares = located.rows, located.shares
        self.terminals = local.terminals

    def _padded(self, local: Array) -> Array:
        result = np.zeros((*local.shape[:-1], len(self.points)))
        np.add.at(result.T, self.rows, (self.shares * local).T)
        return result

    def value(self) -> Array:
        return self._padded(self.local.value())

    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Array:
        return self._padded(self.local.evaluate_tlm(names, tangents))

    def evaluate_adj(self, weights: Array, sweep: AdjointSweep) -> None:
        self.local.evaluate_adj(self.shares * weights[self.rows], sweep)
