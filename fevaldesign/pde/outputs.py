"""Ready-made outputs. Wherever one is expected, a plain UFL functional will do too."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import ufl
from dolfinx.mesh import MeshTags
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.classes import Expr

from fevaldesign.errors import InputError
from fevaldesign.pde import symbolic

#: The highest quadrature degree that `SmoothMax` chooses. Integrating the power exactly would take
#: ``p`` times the expression's degree, and a great many points.
_SMOOTH_MAX_DEGREE = 6


def _arithmetic(
    function: Callable[[Expr, Expr], Expr], swapped: bool = False
) -> Callable[["Output", "Part"], "Formula"]:
    """Return the method for a binary operator, or with ``swapped`` for its reflection."""

    def method(self: "Output", other: "Part") -> "Formula":
        return Formula(function, other, self) if swapped else Formula(function, self, other)

    return method


class Output:
    """An output. Arithmetic on outputs, numbers and the inputs' Constants gives a `Formula`."""

    __add__, __radd__ = _arithmetic(operator.add), _arithmetic(operator.add, True)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, True)
    __mul__, __rmul__ = _arithmetic(operator.mul), _arithmetic(operator.mul, True)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv), _arithmetic(operator.truediv, True)
    __pow__ = _arithmetic(operator.pow)

    def __neg__(self) -> "Formula":
        return Formula(operator.neg, self)


#: What a `Formula` combines: outputs, functionals, expressions of the inputs, and numbers.
Part = Output | ufl.Form | Expr | float


class Formula(Output):
    """A function of other outputs, such as ``Formula(lambda a, b: a / b, u * dx, u**2 * dx)``.

    Args:
        function: Written with UFL's operators and functions. It may use the inputs' Constants.
        *parts: Forms or outputs, one for each argument.
    """

    def __init__(self, function: Callable[..., Expr | float], *parts: Part) -> None:
        self.function, self.parts = function, parts


def _scalar(expression: Expr, kind: str) -> Expr:
    if getattr(expression, "ufl_shape", None) != ():
        raise InputError(
            f"{kind} takes a scalar UFL expression with no measure. Choose a component, as in "
            "u[0], or a norm."
        )
    return expression


def _on_mesh(measure: ufl.Measure, expression: Expr) -> ufl.Measure:
    """Return a measure that knows its mesh, which ``ufl.dx`` does not."""
    if not isinstance(measure, ufl.Measure):
        raise InputError(f"Expected a UFL measure such as dx(1), not a {type(measure).__name__}.")
    if measure.ufl_domain() is not None:
        return measure
    domains = set(symbolic.domains(expression) or ufl.domain.extract_domains(expression))
    if len(domains) > 1:
        raise InputError("This output reads several meshes. Name its own, as in ufl.dx(submesh).")
    return measure.reconstruct(domain=next(iter(domains), None))


class Mean(Formula):
    """The mean of a scalar ``expression`` over a UFL ``measure``: a region or a boundary."""

    def __init__(self, expression: Expr, measure: ufl.Measure = ufl.dx) -> None:
        measure = _on_mesh(measure, _scalar(expression, "Mean"))
        super().__init__(operator.truediv, expression * measure, 1 * measure)


class Flux(Formula):
    """The integral of a vector's outward normal component over a boundary, such as ``ds(2)``."""

    def __init__(self, vector: Expr, measure: ufl.Measure = ufl.ds) -> None:
        if len(getattr(vector, "ufl_shape", ())) != 1:
            raise InputError("Flux takes a vector, such as -k * ufl.grad(u).")
        measure = _on_mesh(measure, vector)
        if measure.integral_type() != "exterior_facet":
            raise InputError("Flux takes a measure on the boundary, such as ds(2).")
        normal = ufl.FacetNormal(measure.ufl_domain())
        super().__init__(lambda flux: flux, ufl.dot(vector, normal) * measure)


class SmoothMax(Formula):
    """A smooth maximum, by p-norm aggregation: ``mean(max(expression, 0) ** p) ** (1 / p)``.

    It lies below the true maximum, and rises to it with ``p``.

    Args:
        expression: A scalar that is positive somewhere. Use ``abs`` for a magnitude.
        measure: Where to look. Without a quadrature degree of its own it gets one of at most 6.
        p: The power.
        scale: Has no effect on the result. The model rescales by itself to avoid overflow.
    """

    def __init__(
        self, expression: Expr, measure: ufl.Measure = ufl.dx, *, p: float = 8, scale: float = 1.0
    ) -> None:
        if not (p >= 2 and scale > 0):
            raise InputError("SmoothMax needs p of at least 2, and a positive scale.")
        measure = _on_mesh(measure, _scalar(expression, "SmoothMax"))
        exact_degree = p * estimate_total_polynomial_degree(symbolic.expand(expression))
        degree = int(min(exact_degree, _SMOOTH_MAX_DEGREE))
        measure = measure.reconstruct(metadata={"quadrature_degree": degree, **measure.metadata()})
        self.expression, self.measure, self.p = expression, measure, p
        super().__init__(lambda a, b: scale * (a / b) ** (1 / p), self.power(scale), 1 * measure)

    def power(self, scale: Expr | float) -> ufl.Form:
        """Return the integral of the positive part, over a scale, to the power ``p``."""
        value = self.expression
        return ufl.conditional(ufl.gt(value, 0), (value / scale) ** self.p, 0) * self.measure


class Max(Output):
    """The maximum of a scalar expression, wherever in a cell it lies.

    Args:
        expression: Use ``abs`` for a magnitude, and ``-Max(-expression)`` for a minimum.
        measure: Where to look: cells, as in ``dx(1)``, or the boundary, as in ``ds(2)``.
    """

    def __init__(self, expression: Expr, measure: ufl.Measure = ufl.dx) -> None:
        self.expression, self.measure = expression, _on_mesh(measure, _scalar(expression, "Max"))
        if self.measure.integral_type() not in ("cell", "exterior_facet"):
            raise InputError("Max takes a measure on cells or on the boundary: dx or ds.")


@dataclass(frozen=True, eq=False)
class PointValue(Output):
    """The value of a scalar expression at a point.

    Args:
        expression: It may hold gradients, as a strain does.
        at: One entry for each coordinate: a number, or the name of a sensor parameter. The
            default is ``("x", "y", "z")``, as far as the mesh has dimensions.
    """

    expression: Expr
    at: Sequence[float | str] | None = None

    def __post_init__(self) -> None:
        _scalar(self.expression, "PointValue")


@dataclass(frozen=True, eq=False)
class RegionMeans(Output):
    """A list of sensors: the mean of a scalar expression over each tagged region.

    Args:
        expression: What is averaged, by integration over the region's cells.
        regions: ``MeshTags`` on cells, with one value for each region.
        names: The sensor parameters, which are the coordinates of a region's centroid. The
            default is ``("x", "y", "z")``, as far as the mesh has dimensions.
    """

    expression: Expr
    regions: MeshTags
    _: KW_ONLY
    names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        _scalar(self.expression, "RegionMeans")


@dataclass(frozen=True, eq=False)
class AtTime(Output):
    """An output of a transient model at a time, interpolated linearly between time levels.

    Args:
        output: A form or an output.
        time: A number, or the name of a sensor parameter.
    """

    output: Output | ufl.Form
    time: float | str = "t"


@dataclass(frozen=True, eq=False)
class TimeMax(Output):
    """The maximum of an output over the time levels, the initial one included.

    Args:
        output: A form or an output, such as a `PointValue` or a `Max`.
    """

    output: Output | ufl.Form


@dataclass(frozen=True, eq=False)
class TimeIntegral(Output):
    """The integral of an output over time, by the trapezoidal rule.

    Args:
        output: A form or an output.
        start: A number, or the name of a sensor parameter. The default is the initial time.
        end: A number, or the name of a sensor parameter. The default is the last time.
    """

    output: Output | ufl.Form
    start: float | str | None = None
    end: float | str | None = None
