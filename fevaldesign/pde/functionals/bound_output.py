"""An output taken apart: a formula of parts, each a weighted sum over time of a formula of
functionals. In a steady model every part is one functional."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from fevaldesign.columns import Array, Columns, row, row_count
from fevaldesign.errors import InputError, describe
from fevaldesign.pde import outputs, symbolic
from fevaldesign.pde.assembly.nodal import as_expression
from fevaldesign.pde.context import Context, Names
from fevaldesign.pde.functionals.kinds import (
    Functional,
    Integral,
    Mask,
    Points,
    Regions,
    place,
    spread,
)
from fevaldesign.pde.symbolic.pointwise import Pointwise


class Combination:
    """A scalar UFL formula of some symbols and of the inputs, with its partial derivatives."""

    def __init__(self, context: Context, formula: Any, symbols: Sequence[Any]) -> None:
        self.formula = formula = symbolic.expand(formula)
        self.terminals = symbolic.reads(formula) - set(symbols)
        self._names = context.in_order(context.named_in(self.terminals))
        entries = [(s, ()) for s in symbols] + [context.inputs[name] for name in self._names]
        self._program = Pointwise(
            [formula, *(symbolic.diff_constant(formula, *e) for e in entries)]
        )
        if not all(isinstance(source, ufl.Constant) for source, _ in self._program.sources):
            raise InputError(
                "An output must be one number, but this one varies over the mesh. Multiply it by a "
                "measure, or use Mean or PointValue."
            )
        self._slots = [entries.index(s) if s in entries else s for s in self._program.sources]
        self._count = len(symbols)

    def __call__(
        self, values: Sequence[Array], point: Mapping[str, Any]
    ) -> tuple[Any, list[Any], dict[str, Any]]:
        """Return the value, its derivative for each symbol, and that for each input in it."""
        known = [*values, *(np.asarray(point[name]) for name in self._names)]
        sources = [known[s] if isinstance(s, int) else s[0].value[s[1]] for s in self._slots]
        value, *slopes = self._program(sources)
        count = self._count
        return value, slopes[:count], dict(zip(self._names, slopes[count:], strict=True))

    def chain(
        self, jets: Sequence[Array], point: Mapping[str, Any], names: Names, count: int
    ) -> Array:
        """Return the value, then its derivative for each name, given the same of the symbols."""
        value, slopes, direct = self([jet[0] for jet in jets], point)
        result = np.zeros((1 + len(names), count))
        result[0] = value
        if names:
            for slope, jet in zip(slopes, jets, strict=True):
                result[1:] += slope * jet[1:]
            for name, slope in direct.items():
                if name in names:
                    result[1 + names.index(name)] += slope
        return result


@dataclass
class Part:
    """A formula of functionals, at one time (``end`` alone) or integrated from ``start``."""

    formula: Combination
    functionals: list[Functional]
    start: float | str | None
    end: float | str

    @property
    def bounds(self) -> list[float | str]:
        """The times that are given."""
        return [self.end] if self.start is None else [self.start, self.end]

    def weights(self, times: Array, sensors: Columns) -> Array:
        """Return the weight of each time level, for each sensor."""
        if len(times) == 1:
            return np.ones((1, row_count(sensors)))
        lengths = np.diff(times)[:, None]
        result = np.zeros((len(times), row_count(sensors)))
        for sign, bound in zip((1, -1), reversed(self.bounds), strict=False):
            # How much of each step lies before the bound.
            passed = np.clip((spread(bound, sensors) - times[:-1, None]) / lengths, 0, 1)
            if self.start is None:
                result[0] = 1
                result[1:] += passed
                result[:-1] -= passed
            else:
                result[1:] += sign * lengths * passed**2 / 2
                result[:-1] += sign * lengths * (passed - passed**2 / 2)
        return result


class BoundOutput:
    """One output of a model, ready to evaluate."""

    def __init__(self, context: Context, output: Any, times: Array) -> None:
        self._context, self.times = context, times
        self._functionals: dict[Any, Functional] = {}
        self._parts: dict[Any, Part] = {}
        formula = self._build(output, timed=False)
        loose = [symbol for symbol in self._functionals if symbol in symbolic.reads(formula)]
        at_end = {symbol: self._part(symbol, None, float(times[-1])) for symbol in loose}
        formula = symbolic.substitute(formula, at_end)
        self.formula = Combination(context, formula, list(self._parts))
        self.parts, self.functionals = list(self._parts.values()), list(self._functionals.values())
        formulas = [self.formula, *(part.formula for part in self.parts)]
        context.written += [combination.formula for combination in formulas]
        self.terminals = frozenset().union(*(x.terminals for x in formulas + self.functionals))
        names = [name for functional in self.functionals for name in functional.sensor_names]
        names += [bound for part in self.parts for bound in part.bounds if isinstance(bound, str)]
        self.sensor_names: Names = tuple(dict.fromkeys(names))
        self.inputs: Names = context.in_order(context.inputs_of(self.terminals))
        if self.formula.terminals & context.evolving:
            raise InputError("A formula that holds the time must be inside AtTime or TimeIntegral.")
        for name in self.sensor_names:
            if name in context.inputs:
                raise InputError(
                    f"'{name}' names both an input and a sensor parameter. Rename one."
                )

    def _symbol(self) -> Any:
        return ufl.Constant(self._context.mesh.ufl_domain())

    def _functional(self, functional: Functional) -> Any:
        symbol = self._symbol()
        self._functionals[symbol] = functional
        return symbol

    def _part(self, formula: Any, start: float | str | None, end: float | str) -> Any:
        symbols = [symbol for symbol in self._functionals if symbol in symbolic.reads(formula)]
        combination = Combination(self._context, formula, symbols)
        part = Part(combination, [self._functionals[s] for s in symbols], start, end)
        for bound in part.bounds:
            if not isinstance(bound, str) and not self._within(np.array(bound)):
                raise InputError(f"The time {bound:g} is outside {self._interval()}.")
        symbol = self._symbol()
        self._parts[symbol] = part
        return symbol

    def _build(self, output: Any, timed: bool) -> Any:
        """Return an output as a UFL formula of symbols for functionals and parts."""
        context = self._context
        if isinstance(output, ufl.Form):
            if output.arguments():
                raise InputError("An output cannot hold a test or a trial function.")
            return self._functional(Integral(context, context.prepare(output)))
        if isinstance(output, outputs.PointValue):
            return self._functional(Points(context, output.expression, output.at))
        if isinstance(output, outputs.RegionMeans):
            total, volume = (
                self._functional(Regions(context, integrand, output.regions, output.names))
                for integrand in (output.expression, 1)
            )
            return total / volume
        if isinstance(output, outputs.Formula):
            return self._formula(output, [self._build(part, timed) for part in output.parts])
        if isinstance(output, outputs.AtTime | outputs.TimeIntegral):
            if timed or len(self.times) == 1:
                raise InputError("AtTime and TimeIntegral need a Transient, and cannot be nested.")
            inner = self._build(output.output, timed=True)
            if isinstance(output, outputs.AtTime):
                return self._part(inner, None, place(output.time))
            start = self.times[0] if output.start is None else output.start
            end = self.times[-1] if output.end is None else output.end
            return self._part(inner, place(start), place(end))
        return self._number(output)

    def _formula(self, output: outputs.Formula, parts: list[Any]) -> Any:
        try:
            return self._number(output.function(*parts))
        except (TypeError, AttributeError) as error:
            raise InputError(
                f"A Formula could not be written in UFL ({error}). It needs one argument for each "
                "part, and UFL's functions (ufl.sqrt) in place of NumPy's or math's."
            ) from None

    def _number(self, value: Any) -> Any:
        expression = as_expression(value, "An output that is not a form or a ready-made one")
        if expression.ufl_shape:
            raise InputError(f"An output must be one number, not of shape {expression.ufl_shape}.")
        return expression

    def _within(self, times: Array) -> Mask:
        slack = 1e-9 * (self.times[-1] - self.times[0])
        return (times >= self.times[0] - slack) & (times <= self.times[-1] + slack)

    def _interval(self) -> str:
        return f"the model's interval, {self.times[0]:g} to {self.times[-1]:g}"

    def _in_time(self, sensors: Columns) -> Mask:
        result = np.ones(row_count(sensors), dtype=bool)
        for part in self.parts:
            for bound in part.bounds:
                result &= self._within(spread(bound, sensors))
        return result

    def accepts(self, sensors: Columns) -> Mask:
        """Say which sensors lie in the mesh and in the time interval. Collective."""
        result = self._in_time(sensors)
        for functional in self.functionals:
            result &= functional.accepts(sensors)
        return result

    def select_sensors(self, sensors: Columns) -> list[Array]:
        """Choose the sensors, and return each part's weights over time. Collective."""
        timely = self._in_time(sensors)
        if not timely.all():
            sensor = describe(row(sensors, int(timely.argmin())))
            raise InputError(f"The sensor at {sensor} is outside {self._interval()}.")
        for functional in self.functionals:
            functional.select_sensors(sensors)
        return [part.weights(self.times, sensors) for part in self.parts]

    def identity(self) -> Any:
        """Return what, besides its UFL, decides the output. Collective."""
        return [f.identity() for f in self.functionals], [(p.start, p.end) for p in self.parts]
