"""The p-norm behind `SmoothMax`, for values of any magnitude."""

import ufl
from dolfinx import fem
from ufl.classes import Expr

from fevaldesign.columns import Array, Columns, row_count
from fevaldesign.pde.assembly.differentiable import AdjointSweep, Arrays, Differentiable
from fevaldesign.pde.assembly.forms import Assembled
from fevaldesign.pde.context import Context
from fevaldesign.pde.context.variables import Names
from fevaldesign.pde.functionals.base import Functional
from fevaldesign.pde.functionals.integral import Repeated
from fevaldesign.pde.suspect import Suspected

#: An integral between this and its inverse is far from overflow, and so are its derivatives.
_SAFE = 1e100
#: The scale is sought within so many powers of ten from 1, in at most so many bisections.
_DECADES, _BISECTIONS = 200.0, 24


class PowerNorm(Functional):
    """``scale * I ** (1 / p)``, where ``I`` is ``form``, an integral of ``(f / scale) ** p``.

    The result does not depend on the scale, so derivatives hold it fixed. It is 1 if that keeps
    ``I`` within range, and is otherwise found by bisection.
    """

    prepared: ufl.Form

    def __init__(
        self,
        context: Context,
        form: ufl.Form,
        scale: fem.Constant,
        p: float,
        suspected: Suspected | None = None,
    ) -> None:
        self._context, self.prepared, self.suspected = context, form, suspected
        self._scale, self._p = scale, p
        self._integral = Assembled(context, form, cached=False)
        self.terminals = self._integral.terminals
        #: The derivative of the latest value with respect to ``I``.
        self._slope = 0.0

    def at(self, sensors: Columns) -> Differentiable:
        return Repeated(self, row_count(sensors))

    def restated(
        self, context: Context, prepared: ufl.Form | Expr, *, cached: bool = True
    ) -> Functional:
        assert isinstance(prepared, ufl.Form)
        return PowerNorm(context, prepared, self._scale, self._p)

    def derivative(self, context: Context, prepared: ufl.Form | Expr) -> Functional:
        assert isinstance(prepared, ufl.Form)
        return _Derivative(self, prepared)

    def value(self) -> Array:
        """Return this rank's share. The derivatives are for the scale that it leaves."""
        low, high = -_DECADES, _DECADES
        for _ in range(_BISECTIONS):
            decades = (low + high) / 2
            self._scale.value[...] = 10**decades
            share = self._integral.value()
            (total,) = self._context.total(share)
            if 1 / _SAFE < total < _SAFE:
                break
            low, high = (low, decades) if total <= 1 / _SAFE else (decades, high)
        factor = 10**decades * total ** (1 / self._p - 1) if total else 0.0
        self._slope = factor / self._p
        return factor * share

    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Array:
        return self._slope * self._integral.evaluate_tlm(names, tangents)

    def evaluate_adj(self, weights: Array, sweep: AdjointSweep) -> None:
        self._integral.evaluate_adj(self._slope * weights, sweep)


class _Derivative(PowerNorm):
    """The derivative of a norm's latest value, given that of its integral."""

    def __init__(self, norm: PowerNorm, form: ufl.Form) -> None:
        super().__init__(norm._context, form, norm._scale, norm._p)
        self._norm = norm

    def value(self) -> Array:
        return self._norm._slope * self._integral.value()
