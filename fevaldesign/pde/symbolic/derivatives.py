"""Derivatives of forms and expressions, for Constants and for Functions."""

import ufl
from dolfinx import fem
from ufl import classes
from ufl.classes import Expr

from fevaldesign.pde import compat
from fevaldesign.pde.symbolic.traversal import (
    FormOrExpr,
    each,
    nodes,
    reads,
    rewrite,
    substitute,
    under_gradients,
)


def expand(item: FormOrExpr) -> FormOrExpr:
    """Work out every derivative and compound operator, leaving gradients of terminals alone.

    This is what "expanded" means throughout the package. No ``ufl.variable`` is left either.
    """

    def unwrap_variable(node: Expr, operands: list[Expr]) -> Expr | None:
        return operands[0] if isinstance(node, classes.Variable) else None

    return rewrite(each(item, compat.lower_and_differentiate), unwrap_variable)


def at_zero(item: FormOrExpr, function: ufl.Coefficient | ufl.Argument) -> FormOrExpr:
    """Return an expanded form or expression with one Function, and its gradients, set to zero."""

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

    return each(item, differentiate)


def diff_function(item: FormOrExpr, function: fem.Function, number: int) -> FormOrExpr:
    """Return the Gateaux derivative ``d/de item(function + e v)`` at ``e = 0``, expanded.

    The direction ``v`` is the test function of the Function's space if ``number`` is 0, and its
    trial function if ``number`` is 1.
    """
    direction = ufl.Argument(function.function_space, number)
    return each(item, lambda expression: expand(ufl.derivative(expression, function, direction)))


def is_affine(item: ufl.Form | Expr, *functions: fem.Function) -> bool:
    """Say whether an expanded form or expression is linear in Functions, up to a constant."""
    # A switch on a function has a zero derivative, but is not linear.
    switches = (node for node in nodes(item) if isinstance(node, classes.Condition))
    if not all(reads(switch).isdisjoint(functions) for switch in switches):
        return False
    return all(reads(diff_function(item, f, 1)).isdisjoint(functions) for f in functions)
