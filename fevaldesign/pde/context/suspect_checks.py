"""Refusing a suspect in a place where its effect could not be worked out."""

import numpy as np
import ufl
from ufl import classes
from ufl.classes import Expr

from fevaldesign.errors import InputError
from fevaldesign.pde import symbolic
from fevaldesign.pde.suspect import Suspect, Suspected, suspects_in

_SPATIAL_DERIVATIVES = (
    classes.Grad,
    classes.Div,
    classes.Curl,
    classes.NablaGrad,
    classes.NablaDiv,
)


def check_derivatives(item: ufl.Form | Expr) -> None:
    """Refuse a suspect under a gradient in ``item``, where UFL would omit its state's slope."""
    for node in symbolic.nodes(item):
        if isinstance(node, _SPATIAL_DERIVATIVES) and (inside := suspects_in(node)):
            raise InputError(
                f"The suspect '{inside[0].name}' is inside a spatial derivative, such as div or "
                "grad. Integrate that term by parts, or multiply by the suspect outside."
            )


def check_places(suspected: Suspected) -> None:
    """Refuse a suspect in an integral of the wrong kind, or where its state has no value."""
    if not isinstance(suspected.item, ufl.Form):
        for suspect, state in suspected.states.items():
            _check_state(suspect, state, None)
        return
    for integral in suspected.item.integrals():
        for suspect in suspects_in(integral.integrand()):
            if integral.integral_type() not in ("cell", "exterior_facet"):
                raise InputError(
                    f"The suspect '{suspect.name}' is in an integral of the type "
                    f"'{integral.integral_type()}'. Keep it to the terms with dx and ds."
                )
            _check_state(suspect, suspected.states[suspect], integral)


def _check_state(suspect: Suspect, state: Expr, integral: ufl.Integral | None) -> None:
    what = f"The state of the suspect '{suspect.name}'"
    on_facets = integral is not None and integral.integral_type() == "exterior_facet"
    for node in symbolic.nodes(state):
        if isinstance(node, classes.Restricted):
            raise InputError(f"{what} takes a side of a facet. Leave out ('+'), avg and jump.")
        if isinstance(node, classes.GeometricFacetQuantity) and not on_facets:
            raise InputError(
                f"{what} holds a {type(node).__name__}, which has no value inside a cell. Use it "
                "only in a term with ds."
            )
        if symbolic.is_function(node) and node.ufl_element().is_quadrature:
            own, _ = node.ufl_element().custom_quadrature()
            points = np.zeros(0) if integral is None else symbolic.quadrature_points(integral)
            if points.shape != own.shape or not np.allclose(points, own):
                raise InputError(
                    f"{what} holds a Function in a quadrature space, which has no value at the "
                    "points of its term. Use it in an integral with that space's rule."
                )
