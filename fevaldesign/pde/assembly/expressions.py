"""The values and derivatives of a scalar UFL expression at points."""

import numpy as np
from dolfinx import fem
from ufl.classes import Expr, Zero

from fevaldesign.columns import Array
from fevaldesign.pde import symbolic
from fevaldesign.pde.assembly.differentiable import AdjointSweep, Arrays, ValueAndDerivatives
from fevaldesign.pde.assembly.limits import divisors, limits_at
from fevaldesign.pde.assembly.points import CellPoints
from fevaldesign.pde.context.variables import Names, Terminal, Variables
from fevaldesign.pde.symbolic.pointwise import Pointwise


class ScalarExpression:
    """A prepared scalar ``expression`` and its derivatives as NumPy programs, for any points."""

    def __init__(self, variables: Variables, expression: Expr) -> None:
        self._variables, self.expression = variables, expression
        self.terminals: frozenset[Terminal] = symbolic.reads(expression)
        #: The computed Functions that it reads.
        self.functions = variables.computed_in(self.terminals)
        self.program = Pointwise([expression])
        #: The program for what may be zero in a denominator, or None.
        denominators = divisors(variables, expression)
        self.divisors = Pointwise(denominators) if denominators else None
        self._for_inputs: dict[Names, Pointwise] = {(): self.program}
        self._for_functions: dict[fem.Function, Pointwise] = {}

    def with_partials(self, names: Names) -> Pointwise:
        """Return the program for the value, then for its partial derivative for each name."""
        if names not in self._for_inputs:
            inputs = [self._variables.inputs.get(name) for name in names]
            partials = [
                symbolic.diff_constant(self.expression, *held)
                if held is not None and held.constant in self.terminals
                else Zero()
                for held in inputs
            ]
            self._for_inputs[names] = Pointwise([self.expression, *partials])
        return self._for_inputs[names]

    def derivative(self, function: fem.Function) -> Pointwise:
        """Return the program for the derivative for a Function, along each basis function."""
        if function not in self._for_functions:
            derivative = symbolic.diff_function(self.expression, function, 0)
            self._for_functions[function] = Pointwise([derivative])
        return self._for_functions[function]


class ExpressionAtPoints:
    """An ``expression`` as a `Differentiable` vector, with an entry for each of ``points``.

    Where the expression is singular, the entry is its limit. Collective.
    """

    def __init__(self, expression: ScalarExpression, points: CellPoints) -> None:
        self._expression, self.terminals = expression, expression.terminals
        program = expression.divisors
        self._limits = limits_at(points, expression.expression, program) if program else None
        self._points = self._limits.points if self._limits else points

    def _evaluate(self, names: Names) -> ValueAndDerivatives:
        result = np.empty((1 + len(names), len(self._points.cells)))
        for row, values in enumerate(self._points.run(self._expression.with_partials(names))):
            result[row] = values
        return result

    def value_and_partials(self, names: Names) -> ValueAndDerivatives:
        """Return ``f`` and ``∂f/∂m`` at fixed Functions, shape (1 + names, points)."""
        sampled = self._evaluate(names)
        if self._limits is None:
            return sampled
        result = self._limits.extrapolate(sampled)
        result[:, self._limits.poles(sampled[0])] = np.nan
        return result

    def _jacobian(self, function: fem.Function) -> Array:
        """Return ``∂f/∂u`` within each point's cell, shape (basis functions, points)."""
        shape = self._points.dofs(function.function_space).shape
        return np.broadcast_to(self._points.run(self._expression.derivative(function))[0], shape)

    def load(self, function: fem.Function, weights: Array) -> Array:
        """Return ``weights @ ∂f/∂u`` for ``u = function``, shape (local degrees of freedom,)."""
        dofs = self._points.dofs(function.function_space)
        weights = self._limits.transposed(weights) if self._limits else weights
        terms = self._jacobian(function) * weights
        load = np.bincount(dofs.ravel(), terms.ravel(), len(function.x.array))
        return load.astype(float, copy=False)

    def value(self) -> Array:
        return self.value_and_partials(())[0]

    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Array:
        result = self._evaluate(names)[1:]
        for function in self._expression.functions:
            if function in tangents:
                in_cells = tangents[function][:, self._points.dofs(function.function_space)]
                result += np.einsum("ip,dip->dp", self._jacobian(function), in_cells)
        return self._limits.extrapolate(result) if self._limits else result

    def evaluate_adj(self, weights: Array, sweep: AdjointSweep) -> None:
        sweep.gradient += self.value_and_partials(sweep.names)[1:] @ weights
        for function in self._expression.functions:
            if sweep.needs(function):
                sweep.add_load(function, self.load(function, weights))
