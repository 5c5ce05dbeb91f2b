"""A UFL functional."""

import ufl
from dolfinx import fem
from ufl.classes import Expr

from fevaldesign.columns import Array, Columns, row_count
from fevaldesign.pde import symbolic
from fevaldesign.pde.assembly.differentiable import AdjointSweep, Arrays, Differentiable
from fevaldesign.pde.assembly.forms import Assembled
from fevaldesign.pde.context import Context
from fevaldesign.pde.context.variables import Names
from fevaldesign.pde.functionals.base import AffineForm, Functional
from fevaldesign.pde.suspect import Suspected


class Integral(Functional):
    """A prepared ``form`` with no arguments. It has the same value at every sensor."""

    prepared: ufl.Form

    def __init__(
        self,
        context: Context,
        form: ufl.Form,
        suspected: Suspected | None = None,
        *,
        cached: bool = True,
    ) -> None:
        """Take a prepared ``form``. ``cached`` is as in `Assembled`."""
        self._context, self.prepared, self.suspected = context, form, suspected
        self._assembled = Assembled(context, form, cached=cached)
        self.terminals = self._assembled.terminals

    def at(self, sensors: Columns) -> Differentiable:
        return Repeated(self._assembled, row_count(sensors))

    def restated(
        self, context: Context, prepared: ufl.Form | Expr, *, cached: bool = True
    ) -> Functional:
        assert isinstance(prepared, ufl.Form)
        return Integral(context, prepared, cached=cached)

    def is_affine(self, unknown: fem.Function) -> bool:
        return symbolic.is_affine(self.prepared, unknown)

    def as_affine(self, unknown: fem.Function) -> AffineForm:
        derivative = symbolic.diff_function(self.prepared, unknown, 0)
        return AffineForm(
            load=Assembled(self._context, derivative, unknown.function_space),
            offset=Assembled(self._context, symbolic.at_zero(self.prepared, unknown)),
        )


class Repeated:
    """A `Differentiable` ``number``, repeated to shape (count,)."""

    def __init__(self, number: Differentiable, count: int) -> None:
        self._number, self._count = number, count
        self.terminals = number.terminals

    def value(self) -> Array:
        return self._number.value().repeat(self._count)

    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Array:
        return self._number.evaluate_tlm(names, tangents).repeat(self._count, axis=1)

    def evaluate_adj(self, weights: Array, sweep: AdjointSweep) -> None:
        self._number.evaluate_adj(weights.sum(keepdims=True), sweep)
