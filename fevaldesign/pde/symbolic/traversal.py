"""Walking over UFL's expression trees, and rebuilding them."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import TypeGuard, TypeVar

import numpy as np
import ufl
from ufl import classes
from ufl.classes import Expr
from ufl.corealg.traversal import unique_post_traversal

from fevaldesign.pde import compat

#: For functions that return a form when given a form, and an expression when given one.
FormOrExpr = TypeVar("FormOrExpr", ufl.Form, Expr, ufl.Form | Expr)
_Node = TypeVar("_Node", bound=Expr)
_Terminal = TypeVar("_Terminal", bound=ufl.Coefficient | ufl.Constant)


def is_zero(item: ufl.Form | Expr) -> bool:
    """Say whether ``item`` is zero whatever its terminals hold."""
    return item.empty() if isinstance(item, ufl.Form) else isinstance(item, classes.Zero)


def is_function(node: Expr) -> TypeGuard[ufl.Coefficient | ufl.Argument]:
    """Say whether ``node`` is a Function, or a test or trial function."""
    return isinstance(node, classes.FormArgument)


def nodes(item: ufl.Form | Expr) -> Iterator[Expr]:
    """Yield the nodes of ``item`` in post-order, once for each integrand that holds them."""
    if isinstance(item, ufl.Form):
        for integral in item.integrals():
            yield from unique_post_traversal(integral.integrand())
    else:
        yield from unique_post_traversal(item)


def entries(value: Expr) -> list[Expr]:
    """Return the scalar entries of ``value``, in row-major order."""
    return [value[index] if index else value for index in np.ndindex(value.ufl_shape)]


def reads(item: ufl.Form | Expr) -> frozenset[ufl.Coefficient | ufl.Constant]:
    """Return the Functions and Constants in ``item``."""
    return frozenset(n for n in nodes(item) if isinstance(n, ufl.Coefficient | ufl.Constant))


def domains(item: ufl.Form | Expr) -> list[ufl.Mesh]:
    """Return the mesh of each Function, test function and trial function in ``item``."""
    return [node.ufl_function_space().ufl_domain() for node in nodes(item) if is_function(node)]


def ordered(terminals: Collection[_Terminal]) -> list[_Terminal]:
    """Sort ``terminals`` alike on every rank: Constants, then Functions, each by creation."""
    return sorted(terminals, key=lambda t: (isinstance(t, ufl.Coefficient), t.count()))


def under_gradients(node: Expr) -> tuple[Expr, int]:
    """Return ``f`` and the number of gradients, for a ``node`` that is ``grad(...grad(f))``."""
    order = 0
    while isinstance(node, classes.Grad):
        node, order = node.ufl_operands[0], order + 1
    return node, order


def map_integrands(item: FormOrExpr, change: Callable[[Expr], Expr]) -> FormOrExpr:
    """Apply ``change`` to ``item``, or to each integrand of a form. Zero integrals are dropped."""
    if not isinstance(item, ufl.Form):
        return change(item)
    changed = [integral.reconstruct(change(integral.integrand())) for integral in item.integrals()]
    return ufl.Form([integral for integral in changed if not is_zero(integral.integrand())])


def rewrite(item: FormOrExpr, rule: Callable[[Expr, list[Expr]], Expr | None]) -> FormOrExpr:
    """Rebuild a form or an expression from the leaves up.

    Args:
        item: What to rebuild. It is left as it is.
        rule: Given an original node and its rebuilt operands, it returns the node's replacement,
            or None for the same operation on those operands.
    """

    def change(expression: Expr) -> Expr:
        rebuilt: dict[Expr, Expr] = {}
        for node in nodes(expression):
            operands = [rebuilt[operand] for operand in node.ufl_operands]
            result = rule(node, operands)
            if result is None:
                same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
                result = node if same else compat.with_operands(node, operands)
            rebuilt[node] = result
        return rebuilt[expression]

    return map_integrands(item, change)


def substitute(item: FormOrExpr, mapping: Mapping[_Node, Expr]) -> FormOrExpr:
    """Return ``item`` with each node that is a key of ``mapping`` replaced by its value."""
    replacements: dict[Expr, Expr] = dict(mapping.items())
    return rewrite(item, lambda node, _: replacements.get(node))
