"""Forms on a deformed domain, written as forms on the mesh, which does not move."""

import ufl
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.classes import Expr

from fevaldesign.errors import InputError
from fevaldesign.pde.symbolic.derivatives import expand
from fevaldesign.pde.symbolic.traversal import FormOrExpr, is_function, rewrite


def pull_back(item: FormOrExpr, position: Expr, domain: Mesh | ufl.Mesh) -> FormOrExpr:
    """Pull an expanded ``item`` back to the mesh ``domain``, from its image under ``position``.

    On the mesh, let ``X`` be the coordinate, ``N`` the normal and ``Grad`` the gradient. With the
    deformation gradient ``F = Grad position`` and ``J = |det F|``, the replacements are::

        x       ->  position(X)
        grad f  ->  (Grad f) F^-1
        n       ->  F^-T N / |F^-T N|
        dx      ->  J dX
        ds, dS  ->  J |F^-T N| ds, dS      (Nanson's formula)

    On a curve or a surface in a larger space, ``F`` is taken along the mesh, ``F^-1`` is its
    pseudo-inverse and ``J`` the ratio of lengths or areas. Tangents and the cell's normal turn too.

    The result is expanded. Since the map is now part of the form, a derivative for a Constant in
    ``position`` is a shape derivative.

    Raises:
        InputError: If an element needs a Piola map.
    """
    tangents = ufl.dot(ufl.grad(position), classes.Jacobian(domain))
    is_manifold = tangents.ufl_shape[0] > tangents.ufl_shape[1]
    if is_manifold:
        jacobian, metric = classes.Jacobian(domain), tangents.T * tangents
        to_reference = ufl.inv(metric) * tangents.T
        inverse, volume_ratio = (
            jacobian * to_reference,
            ufl.sqrt(ufl.det(metric) / ufl.det(jacobian.T * jacobian)),
        )
    else:
        deformation = ufl.grad(position)
        inverse, volume_ratio = ufl.inv(deformation), abs(ufl.det(deformation))
    normal = ufl.dot(ufl.FacetNormal(domain), inverse)
    normal_length = ufl.sqrt(ufl.dot(normal, normal))

    def rule(node: Expr, operands: list[Expr]) -> Expr | None:
        if isinstance(node, classes.SpatialCoordinate):
            return position
        if isinstance(node, classes.FacetNormal):
            return normal / normal_length
        if is_manifold and isinstance(node, classes.Jacobian):
            return tangents
        if is_manifold and isinstance(node, classes.JacobianInverse):
            return to_reference
        if is_manifold and isinstance(node, classes.JacobianDeterminant):
            return volume_ratio * node
        if is_manifold and isinstance(node, classes.CellNormal):
            return _cell_normal(tangents)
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


def _cell_normal(tangents: Expr) -> Expr:
    """Return the unit normal of a plane curve or of a surface in space, oriented as in UFL."""
    if tangents.ufl_shape == (2, 1):
        normal = ufl.as_vector([-tangents[1, 0], tangents[0, 0]])
    else:
        normal = ufl.cross(tangents[:, 0], tangents[:, 1])
    return normal / ufl.sqrt(ufl.dot(normal, normal))


def _has_identity_map(element: ufl.AbstractFiniteElement) -> bool:
    if element.sub_elements:
        return all(_has_identity_map(sub) for sub in element.sub_elements)
    return bool(element.pullback.is_identity)
