"""Forms on a deformed domain, written as forms on the mesh, which does not move."""

import ufl
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.classes import Expr

from fevaldesign.errors import InputError
from fevaldesign.pde.symbolic.derivatives import expand
from fevaldesign.pde.symbolic.traversal import FormOrExpr, is_function, rewrite


def pull_back(item: FormOrExpr, position: Expr, domain: Mesh | ufl.Mesh) -> FormOrExpr:
    """Read an expanded form or expression on the image of the mesh under ``position``.

    On the mesh, let ``X`` be the coordinate, ``N`` the normal and ``Grad`` the gradient. With the
    deformation gradient ``F = Grad position`` and ``J = |det F|``, the replacements are::

        x       ->  position(X)
        grad f  ->  (Grad f) F^-1
        n       ->  F^-T N / |F^-T N|
        dx      ->  J dX
        ds, dS  ->  J |F^-T N| ds, dS      (Nanson's formula)

    The result is expanded. Since the map is now part of the form, a derivative for a Constant in
    ``position`` is a shape derivative.

    Raises:
        InputError: If an element needs a Piola map.
    """
    deformation = ufl.grad(position)
    inverse, volume_ratio = ufl.inv(deformation), abs(ufl.det(deformation))
    normal = ufl.dot(ufl.FacetNormal(domain), inverse)
    normal_length = ufl.sqrt(ufl.dot(normal, normal))

    def rule(node: Expr, operands: list[Expr]) -> Expr | None:
        if isinstance(node, classes.SpatialCoordinate):
            return position
        if isinstance(node, classes.FacetNormal):
            return normal / normal_length
        if isinstance(node, classes.Grad):
            return ufl.dot(ufl.grad(operands[0]), inverse)
        if is_function(node) and not _has_identity_map(node.ufl_element()):
            raise InputError(
                "'geometry' works with Lagrange and other elements whose values do not change "
                "with the cell's shape. For H(div) or H(curl), write the map into the forms."
            )
        return None

    item = rewrite(item, rule)
    if isinstance(item, ufl.Form):
        area_ratio = volume_ratio * normal_length
        ratios = {
            "cell": volume_ratio,
            "exterior_facet": area_ratio,
            "interior_facet": area_ratio("+"),
        }
        item = ufl.Form(
            [
                integral.reconstruct(integral.integrand() * ratios.get(integral.integral_type(), 1))
                for integral in item.integrals()
            ]
        )
    return expand(item)


def _has_identity_map(element: ufl.AbstractFiniteElement) -> bool:
    if element.sub_elements:
        return all(_has_identity_map(sub) for sub in element.sub_elements)
    return bool(element.pullback.is_identity)
