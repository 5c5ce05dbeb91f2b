"""Dirichlet conditions, this package's and DOLFINx's, as one differentiable vector."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary
from ufl.classes import Expr

from fevaldesign.errors import InputError
from fevaldesign.pde import compat
from fevaldesign.pde.assembly import nodal
from fevaldesign.pde.assembly.differentiable import FixedVector, Indices
from fevaldesign.pde.context.parallel import anywhere
from fevaldesign.pde.context.preparation import FormPreparer
from fevaldesign.pde.context.resources import Resources
from fevaldesign.pde.context.unknowns import Unknowns
from fevaldesign.pde.problems import Dirichlet
from fevaldesign.pde.suspect import refuse_suspects

Condition = Dirichlet | fem.DirichletBC


class Boundary(NamedTuple):
    """One Dirichlet condition in full, even where a later one overrides it."""

    #: The number of its unknown, and the sub-space and the unrolled entries on which it holds.
    block: int
    space: fem.FunctionSpace
    dofs: Indices
    #: Prepared UFL, or else a condition whose values are fixed.
    value: Expr | fem.DirichletBC


def gather(
    resources: Resources,
    preparer: FormPreparer,
    unknowns: Unknowns,
    conditions: Sequence[Condition],
    clocks: Sequence[fem.Constant],
) -> tuple[nodal.Prescribed, list[Boundary]]:
    """Return the values that ``conditions`` prescribe on ``unknowns``, and each one's `Boundary`.

    Where two share a degree of freedom, the later one holds. ``clocks`` are the Constants, besides
    the inputs, that change between solves of this problem. Collective.
    """
    variables = preparer.variables
    changing = [*(each.constant for each in variables.inputs.values()), *clocks]
    unfixed = [nodal.owned_dofs(space) for space in unknowns.spaces]
    pieces: list[nodal.Piece] = []
    boundaries: list[Boundary] = []
    for number, condition in reversed(list(enumerate(conditions, 1))):
        what = f"Dirichlet condition {number}"
        block, space = _space_of(unknowns.spaces, condition, what)
        whole, free, offset = unknowns.spaces[block], unfixed[block], unknowns.offsets[block]
        all_dofs = dofs = _dofs_of(space, condition)
        if isinstance(condition, Dirichlet) and not anywhere(resources.comm, len(dofs)):
            raise InputError(f"{what} holds on no degree of freedom. Check its facets.")
        wanted = np.zeros_like(free)
        wanted[dofs] = free[dofs]
        free[dofs] = False
        dofs = np.flatnonzero(wanted).astype(np.int32)

        if isinstance(condition, Dirichlet):
            value = nodal.as_value_in(space, condition.value, f"The value of {what}")
        elif matches := [c for c in changing if compat.handle(c) is condition.g]:
            value = matches[0]
        elif hasattr(condition.g, "x") and (
            (source := variables.computed_behind(condition.g)) is not None
        ):
            boundaries.append(Boundary(block, space, all_dofs, preparer.prepare(source)))
            entries = _source_entries(condition, source, len(free))[dofs]
            pieces.append(nodal.Piece(dofs + offset, nodal.CopiedEntries(source, entries)))
            continue
        else:
            refuse_suspects(condition.g, what)
            boundaries.append(Boundary(block, space, all_dofs, condition))
            values = np.zeros(len(free))
            condition.set(values)
            pieces.append(nodal.Piece(dofs + offset, FixedVector(values[dofs])))
            continue
        value = preparer.prepare(value)
        boundaries.append(Boundary(block, space, all_dofs, value))
        interpolated = nodal.interpolate_pieces(resources, variables, whole, space, value, wanted)
        pieces += [piece._replace(dofs=piece.dofs + offset) for piece in interpolated]
    return nodal.Prescribed(pieces), boundaries[::-1]


def _space_of(
    spaces: Sequence[fem.FunctionSpace], condition: Condition, what: str
) -> tuple[int, fem.FunctionSpace]:
    """Return which of the unknowns' spaces a condition is for, and the sub-space where it holds."""
    if isinstance(condition, Dirichlet):
        if condition.space is None and len(spaces) > 1:
            raise InputError(f"{what} is for a blocked problem. Add space=V, to name its unknown.")
        subspace = compat.handle(spaces[0] if condition.space is None else condition.space)
    elif isinstance(condition, fem.DirichletBC):
        subspace = condition.function_space  # DOLFINx gives the C++ space
    else:
        raise InputError(
            f"{what} is a {type(condition).__name__}. Use fevaldesign.pde.Dirichlet or "
            "dolfinx.fem.dirichletbc."
        )
    blocks = [
        index for index, space in enumerate(spaces) if compat.handle(space).contains(subspace)
    ]
    if len(blocks) > 1:
        raise InputError(
            f"{what} is on a space that several unknowns share. Give each its own, with V.clone()."
        )
    if not blocks:
        raise InputError(f"{what} is not on the unknown's space, or on a sub-space of it.")
    space = spaces[blocks[0]]
    for index in subspace.component():
        space = space.sub(index)
    return blocks[0], space


def _dofs_of(space: fem.FunctionSpace, condition: Condition) -> Indices:
    """Return the unrolled degrees of freedom on which a condition holds."""
    if isinstance(condition, fem.DirichletBC):
        return condition.dof_indices()[0]
    if condition.dofs is None:
        mesh, facets = space.mesh, condition.facets
        dim = mesh.topology.dim
        mesh.topology.create_connectivity(dim - 1, dim)
        if callable(facets):
            facets = locate_entities_boundary(mesh, dim - 1, facets)
        blocks = fem.locate_dofs_topological(space, dim - 1, np.asarray(facets))
    else:
        blocks = np.asarray(condition.dofs, dtype=np.int32)
        if blocks.ndim == 2:  # located for a pair of spaces, and so unrolled already
            return blocks[0]
    size = space.dofmap.bs
    return (blocks[:, None] * size + np.arange(size)).ravel()


def _source_entries(condition: fem.DirichletBC, source: fem.Function, size: int) -> Indices:
    """Return the entry of ``source`` that a condition copies to each of ``size`` entries."""
    # DOLFINx does not say which entry goes where, so apply the condition to their indices.
    numbers, kept = np.zeros(size), source.x.array.copy()
    source.x.array[:] = np.arange(len(kept))
    condition.set(numbers)
    source.x.array[:] = kept
    return numbers.astype(np.int32)
