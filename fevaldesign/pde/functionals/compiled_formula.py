"""A scalar formula of other values and of the inputs, and the chain rule through it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from fevaldesign.columns import Array
from fevaldesign.errors import InputError
from fevaldesign.pde import symbolic
from fevaldesign.pde.assembly.differentiable import ValueAndDerivatives
from fevaldesign.pde.context.variables import Names, Terminal, Variables
from fevaldesign.pde.symbolic.pointwise import Pointwise

#: The inputs, at one point or at many.
InputValues = Mapping[str, float | Array]


class FormulaPartials(NamedTuple):
    """A formula ``φ(s, m)`` and its partial derivatives. Each broadcasts against the ``s``."""

    value: Array
    by_symbol: list[Array]  #: ``∂φ/∂s`` for each symbol
    by_input: dict[str, Array]  #: ``∂φ/∂m`` for each input that the formula holds


class CompiledFormula:
    """A scalar UFL ``formula``, ``φ(s, m)``, of the ``symbols`` ``s`` and the inputs ``m``."""

    def __init__(
        self, variables: Variables, formula: Expr, symbols: Sequence[ufl.Constant]
    ) -> None:
        self.expression = formula = symbolic.expand(formula)
        self.terminals: frozenset[Terminal] = symbolic.reads(formula) - set(symbols)
        self._names = variables.in_order(variables.named_in(self.terminals))
        self._symbol_count = len(symbols)
        arguments: list[tuple[ufl.Constant, tuple[int, ...]]] = [(s, ()) for s in symbols]
        arguments += [variables.inputs[name] for name in self._names]
        partials = [symbolic.diff_constant(formula, *argument) for argument in arguments]
        self._program = Pointwise([formula, *partials])
        if not all(isinstance(source, ufl.Constant) for source, _ in self._program.sources):
            raise InputError(
                "An output must be one number, but this one varies over the mesh. Multiply it by a "
                "measure, or use Mean or PointValue."
            )
        # What the program reads: the number of an argument, or an entry of another Constant.
        sources = cast(list[tuple[fem.Constant, tuple[int, ...]]], self._program.sources)
        self._sources = [arguments.index(s) if s in arguments else s for s in sources]

    def linearise(self, values: Sequence[Array], point: InputValues) -> FormulaPartials:
        """Return ``φ`` and its partial derivatives, at the symbols' ``values`` and a ``point``."""
        arguments = [*values, *(np.asarray(point[name]) for name in self._names)]
        sources = [arguments[s] if isinstance(s, int) else s[0].value[s[1]] for s in self._sources]
        value, *partials = self._program(sources)
        by_input = dict(zip(self._names, partials[self._symbol_count :], strict=True))
        return FormulaPartials(value, partials[: self._symbol_count], by_input)

    def evaluate_tlm(
        self, symbols: Sequence[ValueAndDerivatives], point: InputValues, names: Names, count: int
    ) -> ValueAndDerivatives:
        """Return ``φ`` above ``dφ/dm = Σ ∂φ/∂s ds/dm + ∂φ/∂m``, shape (1 + names, count).

        Args:
            symbols: Each ``s`` above its ``ds/dm``, in the same shape.
            point: The inputs, each a number or ``count`` of them.
            names: The inputs to differentiate for.
            count: The number of sensors, or of points.
        """
        value, by_symbol, by_input = self.linearise([symbol[0] for symbol in symbols], point)
        result = np.zeros((1 + len(names), count))
        result[0] = value
        if names:
            for partial, symbol in zip(by_symbol, symbols, strict=True):
                result[1:] += partial * symbol[1:]
            for name, partial in by_input.items():
                if name in names:
                    result[1 + names.index(name)] += partial
        return result
