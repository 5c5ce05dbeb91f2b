"""Turning what a user wrote into what the model assembles and differentiates.

Every form and expression that is evaluated on the mesh passes once through
`FormPreparer.prepare`. The user's own objects are never changed.
"""

from collections.abc import Sequence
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
from fevaldesign.pde.context import suspect_checks
from fevaldesign.pde.context.meshes import Meshes
from fevaldesign.pde.context.variables import Variables
from fevaldesign.pde.suspect import Suspect, Suspected, refuse_suspects, suspects_in, with_factors

#: Added to a quadrature degree under a map that is not affine, whose Jacobian varies in a cell.
CURVED_MAP_DEGREE = 2


@dataclass(frozen=True, eq=False)
class FormPreparer:
    """Prepares forms on the mesh as it is, or on its image under the map ``position``."""

    mesh: Mesh
    meshes: Meshes
    variables: Variables
    #: What the problems solve for, and so what a trial function in a suspect's state may mean.
    unknowns: tuple[fem.Function, ...] = ()
    position: Expr | None = None

    def mapped_by(self, geometry: object) -> "FormPreparer":
        """Return a preparer for the image of the mesh under the coordinate map ``geometry``."""
        position, dim = as_expression(geometry, "'geometry'"), self.mesh.geometry.dim
        if position.ufl_shape != (dim,):
            raise InputError(
                f"'geometry' must be a vector with the mesh's {dim} coordinate(s), "
                "such as ufl.as_vector([width * x[0], x[1]])."
            )
        return replace(self, position=self.prepare(position))

    @overload
    def prepare(self, item: ufl.Form) -> ufl.Form: ...
    @overload
    def prepare(self, item: Expr) -> Expr: ...
    def prepare(self, item: ufl.Form | Expr) -> ufl.Form | Expr:
        """Return ``item`` rewritten so that it can be differentiated consistently.

        1. Derivatives and compound operators are worked out.
        2. ``u.sub(i)`` is spelt as a part of ``u``.
        3. Suspects are replaced by 1.
        4. Each integral's quadrature is fixed, so that its derivatives share it.
        5. Coordinates, gradients, normals and measures are pulled back through the map.
        """
        return self._pin_and_map(with_factors(self._expanded(item), {}))

    def suspected(
        self, terms: Sequence[ufl.Form | Expr], unknowns: Sequence[fem.Function] = ()
    ) -> Suspected | None:
        """Prepare a sum with its suspects left in, or return None if it has none.

        Args:
            terms: Some forms, or one expression. Each gets the quadrature that `prepare` gives it.
            unknowns: The Functions for which the sum is a residual, if it is one.
        """
        if not any(map(suspects_in, terms)):
            return None
        for term in terms:
            suspect_checks.check_derivatives(term)
        prepared = [self._pin_and_map(self._expanded(term)) for term in terms]
        item = prepared[0]
        if forms := [term for term in prepared if isinstance(term, ufl.Form)]:
            item = symbolic.share_tags(symbolic.summed(forms))
        states = {suspect: self._state(suspect, unknowns) for suspect in suspects_in(item)}
        result = Suspected(item, states)
        suspect_checks.check_places(result)
        return result if states else None

    def _state(self, suspect: Suspect, own: Sequence[fem.Function]) -> Expr:
        """Return a suspect's prepared state, with an unknown for each trial function."""
        what, replacements = f"The state of the suspect '{suspect.name}'", {}
        if not self.meshes.knows(suspect.ufl_domain()):
            raise InputError(f"{what} is on another mesh. Write it on the model's own.")
        for trial in ufl.algorithms.extract_arguments(suspect.state):
            space = compat.handle(trial.ufl_function_space())
            fitting = [f for f in self.unknowns if compat.handle(f.function_space) is space]
            fitting = [f for f in fitting if f in set(own)] or fitting
            if len(fitting) != 1:
                raise InputError(
                    f"{what} holds a trial function that could mean {len(fitting)} of the model's "
                    "unknowns. Write it with the Function that you mean."
                )
            replacements[trial] = fitting[0]
        return self.prepare(symbolic.substitute(suspect.state, replacements))

    def _expanded(self, item: ufl.Form | Expr) -> ufl.Form | Expr:
        item = self._with_parts(symbolic.expand(item))
        self.meshes.admit(item)
        if len(self.meshes) > 1 and self.position is not None:
            raise InputError(
                "'geometry' does not work with sub-meshes. Write the map into the forms."
            )
        return _with_own_coordinates(item)

    def _pin_and_map(self, item: ufl.Form | Expr) -> ufl.Form | Expr:
        """Fix the quadrature as if any suspects were 1, and pull back through the map."""
        position = self.position
        if isinstance(item, ufl.Form):
            curved = position is not None and estimate_total_polynomial_degree(position) > 1
            extra = CURVED_MAP_DEGREE if curved else 0
            like = with_factors(item, {}) if suspects_in(item) else None
            item = symbolic.pin_quadrature(symbolic.share_tags(item), extra, like)
        if position is not None:
            item = symbolic.pull_back(item, position, self.mesh)
        return item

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


def _with_own_coordinates(item: ufl.Form | Expr) -> ufl.Form | Expr:
    """Let each integral read the position from its own mesh, which is all that DOLFINx can do."""
    if not isinstance(item, ufl.Form):
        return item
    integrals = []
    for integral in item.integrals():
        own, integrand = ufl.SpatialCoordinate(integral.ufl_domain()), integral.integrand()
        coordinates = {
            n: own for n in symbolic.nodes(integrand) if isinstance(n, ufl.SpatialCoordinate)
        }
        is_foreign = any(node != own for node in coordinates)
        integrals.append(
            integral.reconstruct(symbolic.substitute(integrand, coordinates))
            if is_foreign
            else integral
        )
    return ufl.Form(integrals)


def as_expression(value: object, what: str, *, allow_suspects: bool = False) -> Expr:
    """Return a number, nested sequence or UFL ``value`` as UFL. ``what`` names it in an error.

    A suspect in it is refused, unless ``allow_suspects``.
    """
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
    if not allow_suspects:
        refuse_suspects(expression, what)
    return expression
