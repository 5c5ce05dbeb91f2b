"""Turning what a user wrote into what the model assembles and differentiates.

Every form and expression that is evaluated on the mesh passes once through
`FormPreparer.prepare`. The user's own objects are never changed.
"""

from dataclasses import dataclass, replace
from typing import overload

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.classes import Expr

from fevaldesign.errors import InputError
from fevaldesign.pde import compat, symbolic
from fevaldesign.pde.context.variables import Variables

#: Added to a quadrature degree under a map that is not affine, whose Jacobian varies in a cell.
CURVED_MAP_DEGREE = 2


@dataclass(frozen=True, eq=False)
class FormPreparer:
    """Prepares forms on the mesh as it is, or on its image under the map ``position``."""

    mesh: Mesh
    variables: Variables
    position: Expr | None = None

    def mapped_by(self, geometry: object) -> "FormPreparer":
        """Return a preparer for the image of the mesh under a user's coordinate map."""
        position, dim = as_expression(geometry, "'geometry'"), self.mesh.topology.dim
        if not position.ufl_shape == (self.mesh.geometry.dim,) == (dim,):
            raise InputError(
                f"'geometry' must be a vector with the mesh's {dim} dimension(s), "
                "such as ufl.as_vector([width * x[0], x[1]])."
            )
        return replace(self, position=self.prepare(position))

    @overload
    def prepare(self, item: ufl.Form) -> ufl.Form: ...
    @overload
    def prepare(self, item: Expr) -> Expr: ...
    def prepare(self, item: ufl.Form | Expr) -> ufl.Form | Expr:
        """Return a form or an expression that can be differentiated consistently.

        1. Derivatives and compound operators are worked out.
        2. ``u.sub(i)`` is spelt as a part of ``u``.
        3. Each integral's quadrature is fixed, so that its derivatives share it.
        4. Coordinates, gradients, normals and measures are pulled back through the map.
        """
        self._check_mesh(item)
        item = self._with_parts(symbolic.expand(item))
        position = self.position
        if isinstance(item, ufl.Form):
            curved = position is not None and estimate_total_polynomial_degree(position) > 1
            extra = CURVED_MAP_DEGREE if curved else 0
            item = symbolic.pin_quadrature(symbolic.share_tags(item), extra)
        if position is not None:
            item = symbolic.pull_back(item, position, self.mesh)
        return item

    def _check_mesh(self, item: ufl.Form | Expr) -> None:
        integrals = item.integrals() if isinstance(item, ufl.Form) else ()
        domains = [integral.ufl_domain() for integral in integrals]
        for node in symbolic.nodes(item):
            if symbolic.is_function(node):
                domains.append(node.ufl_function_space().ufl_domain())
        if not all(compat.is_on(domain, self.mesh) for domain in domains):
            raise InputError("All the forms and Functions of a model must be on one mesh.")

    def _with_parts(self, item: ufl.Form | Expr) -> ufl.Form | Expr:
        """Spell ``u.sub(i)``, which UFL takes for an unrelated Function, as a part of ``u``."""
        parts: dict[Expr, Expr] = {}
        for function in symbolic.reads(item):
            if not isinstance(function, fem.Function):
                continue
            whole = self.variables.computed_behind(function)
            if whole is not None and whole is not function:
                part: Expr = whole
                for index in function.function_space.component():
                    part = ufl.split(part)[index]
                parts[function] = part
        return symbolic.expand(symbolic.substitute(item, parts)) if parts else item


def as_expression(value: object, what: str) -> Expr:
    """Return numbers, nested sequences and UFL alike as UFL. ``what`` names it in an error."""
    try:
        if isinstance(value, np.ndarray):
            value = value.tolist()
        expression = ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    except (ValueError, TypeError):
        expression = None
    if not isinstance(expression, Expr):
        raise InputError(
            f"{what} must be a number or a UFL expression, not a {type(value).__name__}. Write it "
            "with ufl.SpatialCoordinate and the inputs' Constants, so that it has derivatives."
        )
    return expression
