"""BoundOutput and rewriting UFL. Nothing here touches a mesh or compiles."""

from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.corealg.traversal import unique_post_traversal

from fevaldesign.errors import InputError


def each(item: Any, change: Callable[[Any], Any]) -> Any:
    """Change an expression, or each integrand of a form. Integrals that vanish are dropped."""
    if not isinstance(item, ufl.Form):
        return change(item)
    integrals = [part.reconstruct(change(part.integrand())) for part in item.integrals()]
    return ufl.Form([part for part in integrals if not is_zero(part.integrand())])


def is_zero(item: Any) -> bool:
    """Say whether a form or an expression is zero whatever its terminals hold."""
    return item.empty() if isinstance(item, ufl.Form) else isinstance(item, classes.Zero)


def nodes(item: Any) -> Iterator[Any]:
    """Yield the nodes of an expression or of a form's integrands, operands first."""
    is_form = isinstance(item, ufl.Form)
    for expression in [part.integrand() for part in item.integrals()] if is_form else [item]:
        yield from unique_post_traversal(expression)


def entries(value: Any) -> list[Any]:
    """Return the scalar entries of an expression, row by row."""
    return [value[index] if index else value for index in np.ndindex(value.ufl_shape)]


def reads(item: Any) -> frozenset[Any]:
    """Return the Functions and Constants in a form or an expression."""
    return frozenset(n for n in nodes(item) if isinstance(n, ufl.Coefficient | ufl.Constant))


def ordered(terminals: Collection[Any]) -> list[Any]:
    """Sort Constants, then Functions, by age, which gives one order on every rank."""
    return sorted(terminals, key=lambda t: (isinstance(t, ufl.Coefficient), t.count()))


def under_gradients(node: Any) -> tuple[Any, int]:
    """Return what is inside ``grad(grad(...))``, and the number of gradients."""
    order = 0
    while isinstance(node, classes.Grad):
        node, order = node.ufl_operands[0], order + 1
    return node, order


def rewrite(item: Any, rule: Callable[[Any, list[Any]], Any]) -> Any:
    """Rebuild from the leaves up. ``rule(node, new_operands)`` gives a node, or None to keep it."""

    def change(expression: Any) -> Any:
        new: dict[Any, Any] = {}
        for node in nodes(expression):
            operands = [new[operand] for operand in node.ufl_operands]
            result = rule(node, operands)
            if result is None:
                same = all(a is b for a, b in zip(operands, node.ufl_operands, strict=True))
                result = node if same else node._ufl_expr_reconstruct_(*operands)
            new[node] = result
        return new[expression]

    return each(item, change)


def substitute(item: Any, mapping: dict[Any, Any]) -> Any:
    """Replace nodes."""
    return rewrite(item, lambda node, _: mapping.get(node))


def expand(item: Any) -> Any:
    """Work out every derivative and compound operator, leaving gradients of terminals alone."""
    item = each(item, lambda expression: apply_derivatives(apply_algebra_lowering(expression)))
    return rewrite(item, lambda n, new: new[0] if isinstance(n, classes.Variable) else None)


def at_zero(item: Any, function: Any) -> Any:
    """Return an expanded form or expression with one Function set to zero."""
    return rewrite(
        item, lambda n, _: classes.Zero(n.ufl_shape) if under_gradients(n)[0] == function else None
    )


def diff_constant(item: Any, constant: Any, index: tuple[int, ...] = ()) -> Any:
    """Differentiate a form or a scalar for one entry of a Constant."""

    def change(expression: Any) -> Any:
        variable = ufl.variable(constant)
        slope = ufl.diff(substitute(expression, {constant: variable}), variable)
        return expand(slope[index] if index else slope)

    return each(item, change)


def diff_function(item: Any, function: Any, number: int) -> Any:
    """Differentiate for a Function, along a test (``number`` 0) or a trial function (1)."""
    argument = ufl.Argument(function.function_space, number)
    return each(item, lambda expression: expand(ufl.derivative(expression, function, argument)))


def is_affine(item: Any, function: Any) -> bool:
    """Say whether an expanded form or expression is linear in a Function, up to a constant."""
    # A switch on the function has a zero derivative, but is not linear.
    switches = (node for node in nodes(item) if isinstance(node, classes.Condition))
    if any(function in reads(switch) for switch in switches):
        return False
    return function not in reads(diff_function(item, function, 1))


def pin_quadrature(form: Any, extra: int = 0) -> Any:
    """Fix each integral's quadrature at the degree that the form compiler would choose.

    Derivatives inherit it, and so are those of the discrete problem. Left alone, each would get a
    rule of its own.
    """
    degrees: dict[Any, int] = {}
    groups = []
    for part in form.integrals():
        group = (part.integral_type(), part.subdomain_id(), repr(part.metadata()))
        degree = estimate_total_polynomial_degree(part.integrand())
        degree += compute_integrand_scaling_factor(part)[1] + extra
        degrees[group] = max(degree, degrees.get(group, 0))
        groups.append(group)
    return ufl.Form(
        [
            part.reconstruct(metadata=_rule(part, degrees[group]))
            for part, group in zip(form.integrals(), groups, strict=True)
        ]
    )


def _rule(integral: Any, degree: int) -> dict[str, Any]:
    """Return an integral's metadata, with a quadrature element's own points if it holds one."""
    for node in nodes(integral.integrand()):
        if is_function(node) and node.ufl_element().is_quadrature:
            points, weights = node.ufl_element().custom_quadrature()
            own = {"quadrature_points": points, "quadrature_weights": weights}
            return {**integral.metadata(), "quadrature_rule": "custom", **own}
    return {"quadrature_degree": degree, **integral.metadata()}


def share_tags(form: Any) -> Any:
    """Give all integrals of one kind the same mesh tags, as DOLFINx demands of a form."""
    tags: dict[str, Any] = {}
    for part in form.integrals():
        data = part.subdomain_data()
        if data is not None and tags.setdefault(part.integral_type(), data) is not data:
            raise InputError(
                f"One form has {part.integral_type()} integrals over two different sets of mesh "
                "tags. Put all the regions into one MeshTags, and build every measure from it."
            )
    return ufl.Form(
        [
            part.reconstruct(subdomain_data=tags.get(part.integral_type()))
            for part in form.integrals()
        ]
    )


def is_function(node: Any) -> bool:
    """Say whether a node is a Function, or a test or trial function."""
    return isinstance(node, classes.FormArgument)


def pull_back(item: Any, position: Any, domain: Any) -> Any:
    """Read an expanded form or expression on the image of the mesh under ``position``."""
    stretch = ufl.grad(position)
    inverse, volume = ufl.inv(stretch), abs(ufl.det(stretch))
    conormal = ufl.dot(ufl.FacetNormal(domain), inverse)
    length = ufl.sqrt(ufl.dot(conormal, conormal))

    def rule(node: Any, operands: list[Any]) -> Any:
        if isinstance(node, classes.SpatialCoordinate):
            return position
        if isinstance(node, classes.FacetNormal):
            return conormal / length
        if isinstance(node, classes.Grad):
            return ufl.dot(ufl.grad(operands[0]), inverse)
        if is_function(node) and not _is_unmapped(node.ufl_element()):
            raise InputError(
                "'geometry' works with Lagrange and other elements whose values do not change "
                "with the cell's shape. For H(div) or H(curl), write the map into the forms."
            )
        return None

    item = rewrite(item, rule)
    if isinstance(item, ufl.Form):
        area = volume * length
        scales = {"cell": volume, "exterior_facet": area, "interior_facet": area("+")}
        item = ufl.Form(
            [
                part.reconstruct(part.integrand() * scales.get(part.integral_type(), 1))
                for part in item.integrals()
            ]
        )
    return expand(item)


def _is_unmapped(element: Any) -> bool:
    if element.sub_elements:
        return all(_is_unmapped(sub) for sub in element.sub_elements)
    return bool(element.pullback.is_identity)
