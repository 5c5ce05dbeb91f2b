"""A user's output, taken apart and bound to a model.

At each sensor, an output ``J`` is a formula of *parts*. Each part ``P`` is a weighted sum, over the
time levels ``n``, of a formula of functionals ``f``:

    J = φ(P_1, P_2, ..., m),    P = Σ weight[n] ψ(f_1(u[n], m), f_2(u[n], m), ..., m)

For a maximum over time, the weight is 1 at the highest level and 0 at the others. A steady model
has one level, and each of its parts is one functional.
"""

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from fevaldesign.columns import Array, Columns, row, row_count
from fevaldesign.errors import InputError, describe
from fevaldesign.pde import outputs, script, symbolic
from fevaldesign.pde.assembly.differentiable import Differentiable, Mask
from fevaldesign.pde.assembly.locate import Locators
from fevaldesign.pde.context import Context
from fevaldesign.pde.context.preparation import FormPreparer, as_expression
from fevaldesign.pde.context.variables import Names, Terminal
from fevaldesign.pde.functionals import time_weights
from fevaldesign.pde.functionals.base import (
    Coordinate,
    Functional,
    as_coordinate,
    as_coordinates,
    sensor_values,
)
from fevaldesign.pde.functionals.compiled_formula import CompiledFormula
from fevaldesign.pde.functionals.integral import Integral
from fevaldesign.pde.functionals.maximum import Maximum
from fevaldesign.pde.functionals.point_values import PointValues
from fevaldesign.pde.functionals.power_norm import PowerNorm
from fevaldesign.pde.functionals.regions import RegionIntegrals

#: How far outside the model's interval a time may lie, as a fraction of the interval, so that the
#: last time is not lost to rounding.
TIME_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class OutputPart:
    """A formula of functionals, at one time (``end`` alone) or integrated from ``start``."""

    formula: CompiledFormula
    functionals: list[Functional]
    start: Coordinate | None
    end: Coordinate
    #: The first time level at which it has a value.
    first_level: int
    #: Whether it is the maximum over all those levels instead.
    is_maximum: bool = False

    @property
    def bounds(self) -> list[Coordinate]:
        """The times that are given."""
        return [self.end] if self.start is None else [self.start, self.end]

    def weights(self, times: Array, sensors: Columns) -> Array:
        """Return the weight of each time level, shape (levels, sensors)."""
        if len(times) == 1:
            return np.ones((1, row_count(sensors)))
        if self.is_maximum:
            return np.outer(np.arange(len(times)) >= self.first_level, np.ones(row_count(sensors)))
        end = sensor_values(self.end, sensors)
        if self.start is None:
            return time_weights.at_time(times, end)
        return time_weights.integral(times, sensor_values(self.start, sensors), end)


class PartAtSensors(NamedTuple):
    """An `OutputPart`, for some sensors."""

    formula: CompiledFormula
    functionals: list[Differentiable]
    #: Shape (levels, sensors). For a maximum, 1 at each level that competes.
    weights: Array
    #: For a maximum, the formula's values in the same shape, as the latest forward sweep left them.
    history: Array | None = None

    def levels_read(self) -> Array:
        """Return the weights that held in the latest forward sweep, shape (levels, sensors)."""
        if self.history is None:
            return self.weights
        return np.equal.outer(np.arange(len(self.history)), self.history.argmax(axis=0)) * 1.0


class OutputAtSensors(NamedTuple):
    """A `BoundOutput`, for some sensors."""

    formula: CompiledFormula
    parts: list[PartAtSensors]
    terminals: frozenset[Terminal]
    sensor_count: int


class BoundOutput:
    """A user's ``output``, split by the model's ``parser`` and ready to evaluate.

    Attributes:
        formula: ``φ``, with a symbol for each of the `parts`.
        functionals: Those of all the parts.
        prepared: All its UFL: that of the functionals, then the formulas.
        suspected: For each functional, its UFL as the user wrote it with suspects, or None.
        inputs: The inputs that it depends on, directly or through a solve.
    """

    def __init__(self, parser: "OutputParser", output: object) -> None:
        context, self._times = parser.context, parser.times
        variables = context.variables
        self.formula, self.parts, self.functionals = stated = parser.parse(output, rescales=True)
        if any(isinstance(functional, PowerNorm) for functional in self.functionals):
            # The fingerprint covers what the user wrote, and so must leave out the norm's scale.
            stated = parser.parse(output, rescales=False)
        formulas = [self.formula, *(part.formula for part in self.parts)]
        self.suspected = [functional.suspected for functional in stated.functionals]
        self.prepared = [functional.prepared for functional in stated.functionals]
        self.prepared += [stated.formula.expression, *(p.formula.expression for p in stated.parts)]
        self.terminals = frozenset[Terminal]().union(
            *(formula.terminals for formula in formulas),
            *(functional.terminals for functional in self.functionals),
        )
        names = [name for functional in self.functionals for name in functional.sensor_names]
        names += [bound for part in self.parts for bound in part.bounds if isinstance(bound, str)]
        self.sensor_names: Names = tuple(dict.fromkeys(names))
        self.inputs = variables.in_order(context.graph.inputs_of(self.terminals))
        if self.formula.terminals & variables.evolving:
            raise InputError("A formula that holds the time must be inside AtTime or TimeIntegral.")
        for name in self.sensor_names:
            if name in variables.inputs:
                raise InputError(
                    f"'{name}' names both an input and a sensor parameter. Rename one."
                )

    def restated(
        self, context: Context, functionals: Mapping[Functional, Functional]
    ) -> "BoundOutput":
        """Return the same formulas of other functionals, which belong to another context."""
        result = copy.copy(self)
        result.functionals = [functionals[each] for each in self.functionals]
        result.parts = [
            replace(part, functionals=[functionals[each] for each in part.functionals])
            for part in self.parts
        ]
        formulas = self.prepared[len(self.functionals) :]
        result.prepared = [each.prepared for each in result.functionals] + formulas
        result.terminals = self.terminals.union(*(each.terminals for each in result.functionals))
        result.inputs = context.variables.in_order(context.graph.inputs_of(result.terminals))
        return result

    def _in_time(self, sensors: Columns) -> Mask:
        result = np.ones(row_count(sensors), dtype=bool)
        for part in self.parts:
            for bound in part.bounds:
                result &= _within(self._times[part.first_level :], sensor_values(bound, sensors))
        return result

    def accepts(self, sensors: Columns) -> Mask:
        """Say which sensors lie in the mesh and in the time interval. Collective."""
        result = self._in_time(sensors)
        for functional in self.functionals:
            result &= functional.accepts(sensors)
        return result

    def candidates(self) -> Columns | None:
        """Return the output's own sensors, if it has only a finite set of them. Collective."""
        return next((own for f in self.functionals if (own := f.candidates())), None)

    def at(self, sensors: Columns) -> OutputAtSensors:
        """Locate some sensors in space and time, or refuse them. Collective."""
        in_time = self._in_time(sensors)
        if not in_time.all():
            sensor = describe(row(sensors, int(in_time.argmin())))
            times = self._times[max(part.first_level for part in self.parts) :]
            raise InputError(f"The sensor at {sensor} is outside {_interval(times)}.")
        located = {functional: functional.at(sensors) for functional in self.functionals}
        parts = [
            PartAtSensors(
                part.formula,
                [located[functional] for functional in part.functionals],
                weights := part.weights(self._times, sensors),
                np.full(weights.shape, -np.inf) if part.is_maximum else None,
            )
            for part in self.parts
        ]
        return OutputAtSensors(self.formula, parts, self.terminals, row_count(sensors))

    def identity(self) -> object:
        """Return what, besides its UFL, decides the output. Collective."""
        times = ["maximum" if part.is_maximum else (part.start, part.end) for part in self.parts]
        return [functional.identity() for functional in self.functionals], times

    @property
    def has_maximum(self) -> bool:
        in_space = any(isinstance(functional, Maximum) for functional in self.functionals)
        return in_space or any(part.is_maximum for part in self.parts)


class _Parsed(NamedTuple):
    formula: CompiledFormula
    parts: list[OutputPart]
    functionals: list[Functional]


class OutputParser:
    """Writes an output as a UFL formula, with a symbol for each functional and each part.

    ``unstarted`` lists the Functions that have no value at the first of the ``times``.
    """

    def __init__(
        self,
        context: Context,
        preparer: FormPreparer,
        times: Array,
        unstarted: Collection[fem.Function],
    ) -> None:
        self.context, self._preparer, self._locators = context, preparer, Locators()
        self._mesh, self.times, self._unstarted = context.resources.mesh, times, unstarted

    def parse(self, output: object, *, rescales: bool) -> _Parsed:
        """Split an output. With ``rescales``, each `SmoothMax` in it becomes a `PowerNorm`."""
        self._rescales = rescales
        self._functionals: dict[ufl.Constant, Functional] = {}
        self._parts: dict[ufl.Constant, OutputPart] = {}
        formula = self._expression(output, timed=False)
        # A functional that is given no time is taken at the last.
        at_end: dict[Expr, Expr] = {
            symbol: self._part(symbol, None, float(self.times[-1]))
            for symbol in self._functionals_in(formula)
        }
        formula = symbolic.substitute(formula, at_end)
        return _Parsed(
            CompiledFormula(self.context.variables, formula, list(self._parts)),
            list(self._parts.values()),
            list(self._functionals.values()),
        )

    def _functionals_in(self, formula: Expr) -> list[ufl.Constant]:
        terminals = symbolic.reads(formula)
        return [symbol for symbol in self._functionals if symbol in terminals]

    def _functional(self, functional: Functional) -> Expr:
        symbol = ufl.Constant(self._mesh.ufl_domain())
        self._functionals[symbol] = functional
        return symbol

    def _part(
        self, formula: Expr, start: Coordinate | None, end: Coordinate, *, is_maximum: bool = False
    ) -> Expr:
        symbols = self._functionals_in(formula)
        combination = CompiledFormula(self.context.variables, formula, symbols)
        functionals = [self._functionals[symbol] for symbol in symbols]
        late = [f for f in self._unstarted if any(f in each.terminals for each in functionals)]
        part = OutputPart(combination, functionals, start, end, int(bool(late)), is_maximum)
        for bound in (each for each in part.bounds if not isinstance(each, str)):
            if not _within(self.times, np.array(bound)):
                raise InputError(f"The time {bound:g} is outside {_interval(self.times)}.")
            if late and not _within(self.times[1:], np.array(bound)):
                raise InputError(
                    f"The Function '{script.name_of(symbolic.ordered(late)[0])}' has no value "
                    f"before the first step ends. Read it from {self.times[1]:g} on, or give it a "
                    "previous value and an initial one."
                )
        symbol = ufl.Constant(self._mesh.ufl_domain())
        self._parts[symbol] = part
        return symbol

    def _expression(self, output: object, timed: bool) -> Expr:
        """Return an output as a formula. ``timed`` says that it is in AtTime or TimeIntegral."""
        context, preparer = self.context, self._preparer
        if isinstance(output, ufl.Form):
            if output.arguments():
                raise InputError("An output cannot hold a test or a trial function.")
            form, suspected = preparer.prepare(output), preparer.suspected([output])
            return self._functional(Integral(context, form, suspected))
        if isinstance(output, outputs.PointValue):
            coordinates = as_coordinates(self._mesh, output.at, "PointValue")
            expression = preparer.prepare(output.expression)
            suspected = preparer.suspected([output.expression])
            values = PointValues(context, self._locators, expression, coordinates, suspected)
            return self._functional(values)
        if isinstance(output, outputs.RegionMeans):
            tags, names = output.regions, output.names
            total = RegionIntegrals(context, preparer, output.expression, tags, names)
            volumes = RegionIntegrals(context, preparer, 1, tags, names)
            return self._functional(total) / self._functional(volumes)
        if isinstance(output, outputs.Max):
            expression = preparer.prepare(output.expression)
            suspected = preparer.suspected([output.expression])
            return self._functional(Maximum(context, expression, output.measure, suspected))
        if isinstance(output, outputs.SmoothMax) and self._rescales:
            power = output.power(scale := fem.Constant(self._mesh, 1.0))
            suspected = preparer.suspected([power])
            norm = PowerNorm(context, preparer.prepare(power), scale, output.p, suspected)
            volume = self._expression(output.parts[1], timed)
            return self._functional(norm) / volume ** (1 / output.p)
        if isinstance(output, outputs.Formula):
            return _applied(output, [self._expression(part, timed) for part in output.parts])
        if isinstance(output, outputs.AtTime | outputs.TimeIntegral | outputs.TimeMax):
            if timed or len(self.times) == 1:
                raise InputError(
                    "TimeMax, AtTime and TimeIntegral need a Transient, and cannot be nested."
                )
            inner = self._expression(output.output, timed=True)
            if isinstance(output, outputs.TimeMax):
                return self._part(inner, None, float(self.times[-1]), is_maximum=True)
            if isinstance(output, outputs.AtTime):
                return self._part(inner, None, as_coordinate(output.time))
            start = self.times[0] if output.start is None else output.start
            end = self.times[-1] if output.end is None else output.end
            return self._part(inner, as_coordinate(start), as_coordinate(end))
        return _as_scalar(output)


def _applied(formula: outputs.Formula, arguments: list[Expr]) -> Expr:
    try:
        return _as_scalar(formula.function(*arguments))
    except (TypeError, AttributeError, ValueError) as error:
        raise InputError(
            f"A Formula could not be written in UFL ({error}). It needs one argument for each "
            "part, and UFL's functions (ufl.sqrt) in place of NumPy's or math's. For a peak, use "
            "pde.Max over space or pde.TimeMax over time."
        ) from None


def _as_scalar(value: object) -> Expr:
    expression = as_expression(value, "An output that is not a form or a ready-made one")
    if expression.ufl_shape:
        raise InputError(f"An output must be one number, not of shape {expression.ufl_shape}.")
    return expression


def _within(times: Array, given: Array) -> Mask:
    tolerance = TIME_TOLERANCE * (times[-1] - times[0])
    return (given >= times[0] - tolerance) & (given <= times[-1] + tolerance)


def _interval(times: Array) -> str:
    return f"the model's interval, {times[0]:g} to {times[-1]:g}"
