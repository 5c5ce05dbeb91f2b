"""What outputs are made of: functionals of the solutions, with one value for each sensor."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.classes import Expr

from fevaldesign.columns import Array, Columns, row_count
from fevaldesign.errors import InputError
from fevaldesign.pde.assembly.differentiable import Differentiable, Mask
from fevaldesign.pde.context import Context
from fevaldesign.pde.context.variables import Names, Terminal
from fevaldesign.pde.suspect import Suspected

#: A coordinate or a time: a number, or the name of the sensor parameter that gives it.
Coordinate = float | str


class AffineForm(NamedTuple):
    """A functional written as ``load @ u + offset``."""

    load: Differentiable
    offset: Differentiable


class Functional(ABC):
    """A number at each sensor, computed from the inputs and the solutions at one time level."""

    #: Its prepared UFL.
    prepared: ufl.Form | Expr
    #: The same with the suspects left in, if it has any.
    suspected: Suspected | None = None
    terminals: frozenset[Terminal]
    sensor_names: Names = ()

    @abstractmethod
    def at(self, sensors: Columns) -> Differentiable:
        """Return this rank's share of the values at ``sensors``, shape (sensors,). Collective."""

    @abstractmethod
    def restated(
        self, context: Context, prepared: ufl.Form | Expr, *, cached: bool = True
    ) -> "Functional":
        """Return a functional with the same sensors, for ``prepared`` UFL of its kind. Collective.

        ``cached`` is False if that UFL may change while the point and the time stay the same.
        """

    def derivative(self, context: Context, prepared: ufl.Form | Expr) -> "Functional":
        """Return a derivative of the latest value, given its UFL's as ``prepared``. Collective."""
        return self.restated(context, prepared, cached=False)

    def accepts(self, sensors: Columns) -> Mask:
        """Say which ``sensors`` exist, shape (sensors,). Collective."""
        return np.ones(row_count(sensors), dtype=bool)

    def candidates(self) -> Columns | None:
        """Return the sensors, if there is only a finite set of them. Collective."""
        return None

    def place(self, sensors: Columns) -> Array | None:
        """Return each sensor's point in the mesh, shape (sensors, dimension), if it has one."""
        return None

    def identity(self) -> object:
        """Return what, besides its UFL, decides the values. Collective."""
        return None

    def is_affine(self, unknown: fem.Function) -> bool:
        """Say whether `as_affine` applies to ``unknown``."""
        return False

    def as_affine(self, unknown: fem.Function) -> AffineForm:
        """Write a functional that has no sensor parameter as affine in ``unknown``."""
        raise NotImplementedError


def as_coordinate(entry: Coordinate) -> Coordinate:
    """Check an ``entry`` that a user gave as a coordinate or a time."""
    if isinstance(entry, Expr):
        raise InputError(
            "A sensor's place or time must be a number or the name of a sensor parameter. It "
            "cannot be a Constant, since outputs have no derivative with respect to it."
        )
    return entry if isinstance(entry, str) else float(entry)


def as_coordinates(
    mesh: Mesh, given: Sequence[Coordinate] | None, kind: str
) -> tuple[Coordinate, ...]:
    """Check a point that is ``given`` on ``mesh``. ``kind`` names the output in an error."""
    dim = mesh.geometry.dim
    if given is None:
        return ("x", "y", "z")[:dim]
    entries = (given,) if isinstance(given, str | int | float) else tuple(given)
    if len(entries) == 3 and all(not isinstance(e, str) and e == 0 for e in entries[dim:]):
        entries = entries[:dim]  # padded with zeros, as DOLFINx writes points
    if len(entries) != dim:
        raise InputError(f"{kind} needs {dim} coordinate(s) on this mesh, but has {len(entries)}.")
    return tuple(as_coordinate(entry) for entry in entries)


def sensor_values(coordinate: Coordinate, sensors: Columns) -> Array:
    """Return the value of a ``coordinate`` at each of ``sensors``, shape (sensors,)."""
    if isinstance(coordinate, str):
        return np.asarray(sensors[coordinate], dtype=float)
    return np.full(row_count(sensors), float(coordinate))


def sensor_points(coordinates: Sequence[Coordinate], sensors: Columns) -> Array:
    """Return the ``coordinates`` of each of ``sensors``, shape (sensors, dimension)."""
    return np.column_stack([sensor_values(coordinate, sensors) for coordinate in coordinates])
