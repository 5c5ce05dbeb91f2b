"""Derivatives of forms and expressions, for Constants and for Functions."""

from collections.abc import Sequence

import ufl
from dolfinx import fem
from ufl import classes
from ufl.classes import Expr

from fevaldesign.pde import compat
from fevaldesign.pde.symbolic.traversal import (
    FormOrExpr,
    map_integrands,
    nodes,
    reads,
    rewrite,
    substitute,
    under_gradients,
)


def expand(item: FormOrExpr) -> FormOrExpr:
    """Apply the derivatives and lower the compound operators in ``item``.

    This is what "expanded" means throughout the package. Gradients remain only of terminals, and
    no ``ufl.variable`` is left.
    """

    def rule(node: Expr, operands: list[Expr]) -> Expr | None:
        if isinstance(node, classes.Power) and operands[1] == ufl.as_ufl(2):
            return _squared_sech(operands[0])
        return operands[0] if isinstance(node, classes.Variable) else None

    return rewrite(map_integrands(item, compat.lower_and_differentiate), rule)


def _squared_sech(base: Expr) -> Expr | None:
    """Return ``1 - tanh(y)**2`` for UFL's way to write ``sech(y)``, which overflows to NaN."""
    if not isinstance(base, classes.Division):
        return None
    factors: Sequence[Expr] = base.ufl_operands[0].ufl_operands
    for y in (factor.ufl_operands[0] for factor in factors if isinstance(factor, classes.Cosh)):
        if base == 2.0 * ufl.cosh(y) / (ufl.cosh(2.0 * y) + 1.0):
            return 1 - ufl.tanh(y) ** 2
    return None


def at_zero(item: FormOrExpr, function: ufl.Coefficient | ufl.Argument) -> FormOrExpr:
    """Return an expanded ``item`` with ``function``, and its gradients, set to zero."""

    def rule(node: Expr, operands: list[Expr]) -> Expr | None:
        inside, _ = under_gradients(node)
        return classes.Zero(node.ufl_shape) if inside == function else None

    return rewrite(item, rule)


def diff_constant(
    item: FormOrExpr, constant: ufl.Constant, index: tuple[int, ...] = ()
) -> FormOrExpr:
    """Return ``d item / d constant[index]``, expanded, for a form or a scalar expression."""

    def differentiate(expression: Expr) -> Expr:
        variable = ufl.variable(constant)
        derivative = ufl.diff(substitute(expression, {constant: variable}), variable)
        return expand(derivative[index] if index else derivative)

    return map_integrands(item, differentiate)


def diff_function(item: FormOrExpr, function: fem.Function, number: int) -> FormOrExpr:
    """Return the Gateaux derivative ``d/de item(function + e v)`` at ``e = 0``, expanded.

    The direction ``v`` is the test function of the Function's space if ``number`` is 0, and its
    trial function if ``number`` is 1.
    """
    direction = ufl.Argument(function.function_space, number)
    return map_integrands(
        item, lambda expression: expand(ufl.derivative(expression, function, direction))
    )


def is_affine(item: ufl.Form | Expr, *functions: fem.Function) -> bool:
    """Say whether an expanded ``item`` is affine in all of ``functions`` together."""
    # A condition on a Function has a zero derivative, but is not affine.
    conditions = (node for node in nodes(item) if isinstance(node, classes.Condition))
    if not all(reads(condition).isdisjoint(functions) for condition in conditions):
        return False
    return all(reads(diff_function(item, f, 1)).isdisjoint(functions) for f in functions)
