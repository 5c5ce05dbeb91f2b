"""A UFL functional."""

import ufl
from dolfinx import fem

from fevaldesign.columns import Array, Columns, row_count
from fevaldesign.pde import symbolic
from fevaldesign.pde.assembly.differentiable import AdjointSweep, Arrays, Differentiable
from fevaldesign.pde.assembly.forms import Assembled
from fevaldesign.pde.context import Context
from fevaldesign.pde.context.variables import Names
from fevaldesign.pde.functionals.base import AffineForm, Functional


class Integral(Functional):
    """A prepared form with no arguments. It has the same value at every sensor."""

    prepared: ufl.Form

    def __init__(self, context: Context, form: ufl.Form) -> None:
        self._context, self.prepared = context, form
        self._assembled = Assembled(context, form)
        self.terminals = self._assembled.terminals

    def at(self, sensors: Columns) -> Differentiable:
        return _Repeated(self._assembled, row_count(sensors))

    def is_affine(self, unknown: fem.Function) -> bool:
        return symbolic.is_affine(self.prepared, unknown)

    def as_affine(self, unknown: fem.Function) -> AffineForm:
        derivative = symbolic.diff_function(self.prepared, unknown, 0)
        return AffineForm(
            load=Assembled(self._context, derivative, unknown.function_space),
            offset=Assembled(self._context, symbolic.at_zero(self.prepared, unknown)),
        )


class _Repeated:
    """One number, ``count`` times over."""

    def __init__(self, number: Assembled, count: int) -> None:
        self._number, self._count = number, count
        self.terminals = number.terminals

    def value(self) -> Array:
        return self._number.value().repeat(self._count)

    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Array:
        return self._number.evaluate_tlm(names, tangents).repeat(self._count, axis=1)

    def evaluate_adj(self, weights: Array, sweep: AdjointSweep) -> None:
        self._number.evaluate_adj(weights.sum(keepdims=True), sweep)
