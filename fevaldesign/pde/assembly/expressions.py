"""The values and derivatives of a scalar UFL expression at points."""

import numpy as np
from dolfinx import fem
from ufl.classes import Expr, Zero

from fevaldesign.columns import Array
from fevaldesign.pde import symbolic
from fevaldesign.pde.assembly.differentiable import AdjointSweep, Arrays, ValueAndDerivatives
from fevaldesign.pde.assembly.points import CellPoints
from fevaldesign.pde.context.variables import Names, Terminal, Variables
from fevaldesign.pde.symbolic.pointwise import Pointwise


class ScalarExpression:
    """A prepared scalar expression and its derivatives as NumPy programs, for any points."""

    def __init__(self, variables: Variables, expression: Expr) -> None:
        self._variables, self.expression = variables, expression
        self.terminals: frozenset[Terminal] = symbolic.reads(expression)
        #: The computed Functions that it reads.
        self.functions = variables.computed_in(self.terminals)
        self._for_inputs: dict[Names, Pointwise] = {(): Pointwise([expression])}
        self._for_functions: dict[fem.Function, Pointwise] = {}

    def with_partials(self, names: Names) -> Pointwise:
        """Return the program for the value, then for its partial derivative for each name."""
        if names not in self._for_inputs:
            inputs = [self._variables.inputs.get(name) for name in names]
            partials = [
                Zero() if held is None else symbolic.diff_constant(self.expression, *held)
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
    """A scalar expression as a `Differentiable` vector, with an entry for each point."""

    def __init__(self, expression: ScalarExpression, points: CellPoints) -> None:
        self._expression, self._points = expression, points
        self.terminals = expression.terminals

    def _run(self, program: Pointwise) -> list[Array]:
        return program([self._points.read(*source) for source in program.sources])

    def value_and_partials(self, names: Names) -> ValueAndDerivatives:
        """Return ``f`` above ``∂f/∂m``, with every Function held fixed."""
        result = np.empty((1 + len(names), len(self._points.cells)))
        for row, values in enumerate(self._run(self._expression.with_partials(names))):
            result[row] = values
        return result

    def _jacobian(self, function: fem.Function) -> Array:
        """Return ``∂f/∂u`` for the degrees of freedom of each point's cell, in their shape."""
        shape = self._points.dofs(function.function_space).shape
        return np.broadcast_to(self._run(self._expression.derivative(function))[0], shape)

    def load(self, function: fem.Function, weights: Array) -> Array:
        """Return ``weights @ ∂f/∂u`` for one Function."""
        dofs = self._points.dofs(function.function_space)
        terms = self._jacobian(function) * weights
        load = np.bincount(dofs.ravel(), terms.ravel(), len(function.x.array))
        return load.astype(float, copy=False)

    def value(self) -> Array:
        return self.value_and_partials(())[0]

    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Array:
        result = self.value_and_partials(names)[1:]
        for function in self._expression.functions:
            if function in tangents:
                in_cells = tangents[function][:, self._points.dofs(function.function_space)]
                result += np.einsum("ip,dip->dp", self._jacobian(function), in_cells)
        return result

    def evaluate_adj(self, weights: Array, sweep: AdjointSweep) -> None:
        sweep.gradient += self.value_and_partials(sweep.names)[1:] @ weights
        for function in self._expression.functions:
            if sweep.needs(function):
                sweep.add_load(function, self.load(function, weights))
