"""Naming the term that makes a nonlinear problem undefined at a first guess of zero."""

from collections.abc import Collection

import ufl
from ufl import classes
from ufl.classes import Expr

from fevaldesign.pde import script, symbolic


def advice_at_zero(residual: ufl.Form, unknowns: Collection[ufl.Coefficient]) -> str:
    """Return advice on a root or a logarithm of ``unknowns`` in ``residual``, or "" if none.

    It must be called while the model is being built, when the script's names can be seen.
    """
    if not any(_is_singular(node, unknowns) for node in symbolic.nodes(residual)):
        return ""
    holders = []
    for name, expression in script.named_expressions().items():
        nodes = list(symbolic.nodes(expression))
        if any(_is_singular(node, unknowns) for node in nodes):
            holders.append((len(nodes), f"'{name}'"))
    _, holder = min(holders, default=(0, "The residual"))
    return (
        f". {holder} takes a root or a logarithm of the unknown, which has no derivative where its "
        "argument is zero, as in the norm of a zero field. Add a small number inside, as in "
        "ufl.sqrt(... + 1e-20), or start from a first guess at which it is positive"
    )


def _is_singular(node: Expr, unknowns: Collection[ufl.Coefficient]) -> bool:
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        if isinstance(exponent, classes.ScalarValue) and float(exponent) >= 1:
            return False
    elif not isinstance(node, classes.Sqrt | classes.Ln):
        return False
    return not symbolic.reads(node.ufl_operands[0]).isdisjoint(unknowns)
