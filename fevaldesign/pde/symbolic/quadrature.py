"""The measures of a form's integrals: their quadrature rules and their mesh tags."""

from collections.abc import Hashable

import basix
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_arguments

from fevaldesign.columns import Array
from fevaldesign.pde import compat
from fevaldesign.pde.symbolic.traversal import is_function, nodes


def pin_quadrature(form: ufl.Form, extra: int = 0, like: ufl.Form | None = None) -> ufl.Form:
    """Return ``form`` with each quadrature degree fixed as the form compiler would choose it.

    Derivatives inherit it, and so are those of the discrete problem. Left alone, each would get a
    rule of its own. Integrals with the same measure are compiled as one, so they share::

        degree = max(degree of the integrand + degree of det J) + extra

    An integral that states its own degree keeps it. A measure that the form ``like`` has too takes
    its degree from there.
    """
    degrees = _degrees(form, extra) | ({} if like is None else _degrees(like, extra))
    pinned = []
    for integral in form.integrals():
        metadata = _with_rule(integral, degrees[_measure_key(integral)])
        pinned.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(pinned)


def _degrees(form: ufl.Form, extra: int) -> dict[Hashable, int]:
    degrees: dict[Hashable, int] = {}
    for integral in form.integrals():
        degree = estimate_total_polynomial_degree(integral.integrand())
        degree += compat.scaling_degree(integral) + extra
        measure = _measure_key(integral)
        degrees[measure] = max(degree, degrees.get(measure, 0))
    return degrees


def _measure_key(integral: ufl.Integral) -> Hashable:
    kind = integral.ufl_domain(), integral.integral_type()
    return kind, integral.subdomain_id(), repr(integral.metadata())


def _with_rule(integral: ufl.Integral, degree: int) -> dict[str, object]:
    """Return an integral's metadata, with a quadrature element's own points if it holds one."""
    for node in nodes(integral.integrand()):
        if is_function(node) and node.ufl_element().is_quadrature:
            points, weights = node.ufl_element().custom_quadrature()
            own = {"quadrature_points": points, "quadrature_weights": weights}
            return {**integral.metadata(), "quadrature_rule": "custom", **own}
    return {"quadrature_degree": degree, **integral.metadata()}


def quadrature_points(integral: ufl.Integral) -> Array:
    """Return a pinned ``integral``'s points on the reference cell or facet, one in each row."""
    metadata, cell = integral.metadata(), integral.ufl_domain().ufl_cell()
    rule = metadata.get("quadrature_rule", "default")
    if rule == "custom":
        return np.asarray(metadata["quadrature_points"])
    is_cell = integral.integral_type() == "cell"
    shape = compat.cell_name(cell) if is_cell else compat.facet_name(cell)
    if rule == "vertex" and shape != "vertex":
        return np.asarray(basix.geometry(basix.CellType[shape]))
    elements = [argument.ufl_element() for argument in extract_arguments(integral.integrand())]
    return compat.rule_points(shape, metadata["quadrature_degree"], rule, elements)


def share_tags(form: ufl.Form) -> ufl.Form:
    """Give ``form``'s untagged integrals the mesh tags of their kind, to compile them as one."""

    def kind(integral: ufl.Integral) -> Hashable:
        return integral.ufl_domain(), integral.integral_type()

    tagged = [each for each in form.integrals() if each.subdomain_data() is not None]
    tags = {kind(each): each.subdomain_data() for each in reversed(tagged)}
    return ufl.Form(
        [
            each.reconstruct(subdomain_data=tags.get(kind(each)))
            if each.subdomain_data() is None
            else each
            for each in form.integrals()
        ]
    )
