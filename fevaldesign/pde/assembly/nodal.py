"""Degrees of freedom whose values are prescribed, by an interpolation or a copy."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr, Zero

from fevaldesign.columns import Array
from fevaldesign.errors import InputError
from fevaldesign.pde import compat, symbolic
from fevaldesign.pde.assembly.differentiable import (
    AdjointSweep,
    Arrays,
    Differentiable,
    FixedVector,
    Indices,
    Mask,
    ValueAndDerivatives,
)
from fevaldesign.pde.assembly.expressions import ExpressionAtPoints, ScalarExpression
from fevaldesign.pde.assembly.points import CellPoints, cell_dofs
from fevaldesign.pde.context.preparation import as_expression
from fevaldesign.pde.context.resources import Resources
from fevaldesign.pde.context.variables import Names, Terminal, Variables


class Piece(NamedTuple):
    """Some degrees of freedom, and a vector with an entry for each."""

    dofs: Indices
    vector: Differentiable


class Prescribed:
    """``pieces`` joined into one `Differentiable` vector, for the owned entries in `dofs`."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.pieces = list(pieces)
        self.dofs = np.concatenate([np.zeros(0, np.int32), *(piece.dofs for piece in pieces)])
        self.terminals = frozenset[Terminal]().union(*(piece.vector.terminals for piece in pieces))
        ends = np.cumsum([0, *(len(piece.dofs) for piece in pieces)])
        self._vectors = [(slice(*ends[i : i + 2]), piece.vector) for i, piece in enumerate(pieces)]

    def value(self) -> Array:
        result = np.empty(len(self.dofs))
        for entries, vector in self._vectors:
            result[entries] = vector.value()
        return result

    def value_and_partials(self, names: Names) -> ValueAndDerivatives:
        """Return ``f`` and ``∂f/∂m`` at fixed Functions, shape (1 + names, dofs)."""
        result = np.empty((1 + len(names), len(self.dofs)))
        for entries, vector in self._vectors:
            if isinstance(vector, ExpressionAtPoints):
                result[:, entries] = vector.value_and_partials(names)
            else:
                result[0, entries] = vector.value()
                result[1:, entries] = vector.evaluate_tlm(names, {})
        return result

    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Array:
        result = np.zeros((len(names), len(self.dofs)))
        for entries, vector in self._vectors:
            if vector.terminals:
                result[:, entries] = vector.evaluate_tlm(names, tangents)
        return result

    def evaluate_adj(self, weights: Array, sweep: AdjointSweep) -> None:
        for entries, vector in self._vectors:
            if vector.terminals:
                vector.evaluate_adj(weights[entries], sweep)


class CopiedEntries:
    """``function.x.array[entries]``, as a `Differentiable` vector."""

    def __init__(self, function: fem.Function, entries: Indices) -> None:
        self._function, self._entries = function, entries
        self.terminals = frozenset[Terminal]([function])

    def value(self) -> Array:
        return self._function.x.array[self._entries]

    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Array:
        if self._function in tangents:
            return tangents[self._function][:, self._entries]
        return np.zeros((len(names), len(self._entries)))

    def evaluate_adj(self, weights: Array, sweep: AdjointSweep) -> None:
        load = np.zeros(len(self._function.x.array))
        np.add.at(load, self._entries, weights)
        sweep.add_load(self._function, load)


class _Moments:
    """An expression interpolated by DOLFINx, for elements whose unknowns are not point values."""

    def __init__(
        self,
        resources: Resources,
        variables: Variables,
        whole: fem.FunctionSpace,
        space: fem.FunctionSpace,
        value: Expr,
        dofs: Indices,
    ) -> None:
        self._variables, self._value, self._dofs = variables, value, dofs
        self._meshes, self._mesh, self._component = resources.meshes, whole.mesh, space.component()
        self._work: fem.Function = fem.Function(whole)
        self._points = compat.interpolation_points(space)
        self._compiled: dict[str | None, fem.Expression | None] = {}
        self.terminals: frozenset[Terminal] = symbolic.reads(value)
        if variables.computed_in(self.terminals):
            raise InputError(
                f"An expression of a computed Function cannot be interpolated into "
                f"{space.ufl_element().family_name} elements and differentiated. Use a Lagrange, "
                "DG or quadrature space, or a Problem that projects the expression."
            )

    def _compile(self, name: str | None) -> fem.Expression | None:
        value = self._value
        if name is not None:
            if (held := self._variables.inputs.get(name)) is None:
                return None
            partials = [symbolic.diff_constant(entry, *held) for entry in symbolic.entries(value)]
            value = ufl.as_tensor(np.array(partials).reshape(value.ufl_shape).tolist())
        if symbolic.is_zero(value):
            return None
        return self._meshes.compile_at(value, self._points, self._mesh)

    def _interpolate(self, name: str | None) -> Array:
        """Interpolate the partial derivative for an input, or with None the value itself."""
        if name not in self._compiled:
            self._compiled[name] = self._compile(name)
        compiled = self._compiled[name]
        if compiled is None:
            return np.zeros(len(self._dofs))
        target = self._work
        for index in self._component:
            target = target.sub(index)
        target.interpolate(compiled)
        return self._work.x.array[self._dofs]

    def value(self) -> Array:
        return self._interpolate(None)

    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Array:
        partials = [self._interpolate(name) for name in names]
        return np.array(partials).reshape(len(names), len(self._dofs))

    def evaluate_adj(self, weights: Array, sweep: AdjointSweep) -> None:
        sweep.gradient += self.evaluate_tlm(sweep.names, {}) @ weights


class _Leaf(NamedTuple):
    """An innermost sub-space, with its share of a value."""

    space: fem.FunctionSpace
    dofs: Indices  #: shape (cells, degrees of freedom in a cell)
    entries: list[Expr]


def _leaves(space: fem.FunctionSpace, entries: list[Expr]) -> Iterator[_Leaf]:
    """Share a value's scalar entries out among the innermost sub-spaces."""
    element = space.ufl_element()
    if element.is_symmetric:
        first = {sub: index for index, sub in reversed(compat.symmetry(element).items())}
        entries = [
            entries[np.ravel_multi_index(first[sub], space.value_shape)] for sub in sorted(first)
        ]
    if space.num_sub_spaces:
        start = 0
        for sub in map(space.sub, range(space.num_sub_spaces)):
            yield from _leaves(sub, entries[start : start + sub.value_size])
            start += sub.value_size
    elif element.is_quadrature:  # DOLFINx gives its components no sub-spaces
        dofs = cell_dofs(space, slice(None))
        for number, entry in enumerate(entries):
            yield _Leaf(space, dofs[:, number :: len(entries)], [entry])
    else:
        yield _Leaf(space, cell_dofs(space, slice(None)), entries)


def interpolate_pieces(
    resources: Resources,
    variables: Variables,
    whole: fem.FunctionSpace,
    space: fem.FunctionSpace,
    value: Expr,
    wanted: Mask,
) -> Iterator[Piece]:
    """Interpolate a prepared ``value`` into ``space``, which is ``whole`` or a sub-space of it.

    ``wanted`` selects among the local degrees of freedom of ``whole``, which the pieces index.
    """
    mesh = resources.meshes.home_of(value, space.mesh)
    for leaf in _leaves(space, symbolic.entries(value)):
        cells, numbers = np.nonzero(wanted[leaf.dofs])
        dofs, first = np.unique(leaf.dofs[cells, numbers], return_index=True)
        if all(symbolic.is_zero(entry) for entry in leaf.entries):
            yield Piece(dofs, FixedVector(np.zeros(len(dofs))))
        elif len(leaf.entries) == 1 and leaf.space.element.interpolation_ident:
            nodes = compat.interpolation_points(leaf.space)
            points = CellPoints.at_nodes(resources, mesh, cells[first], nodes, numbers[first])
            expression = ScalarExpression(variables, leaf.entries[0])
            yield Piece(dofs, ExpressionAtPoints(expression, points))
        else:
            nested = np.array(leaf.entries).reshape(leaf.space.value_shape).tolist()
            shaped = as_expression(nested, "A value")
            yield Piece(dofs, _Moments(resources, variables, whole, leaf.space, shaped, dofs))


def as_value_in(space: fem.FunctionSpace, value: object, what: str) -> Expr:
    """Return ``value`` as UFL of ``space``'s shape, which any zero fits. Errors name ``what``."""
    expression = as_expression(value, what)
    if symbolic.is_zero(expression):
        expression = Zero(space.value_shape)
    if expression.ufl_shape != tuple(space.value_shape):
        raise InputError(
            f"{what} has shape {expression.ufl_shape}, but its space holds values of shape "
            f"{tuple(space.value_shape)}."
        )
    return expression


def owned_dofs(space: fem.FunctionSpace) -> Mask:
    """Say which of ``space``'s entries this rank owns, shape (local degrees of freedom,)."""
    indices, block = space.dofmap.index_map, space.dofmap.index_map_bs
    return np.arange((indices.size_local + indices.num_ghosts) * block) < indices.size_local * block


def interpolate(
    resources: Resources, variables: Variables, space: fem.FunctionSpace, value: Expr
) -> Prescribed:
    """Prescribe a prepared ``value`` on all of ``space``. A Function of that space is copied."""
    owned = owned_dofs(space)
    if isinstance(value, fem.Function) and (
        compat.handle(value.function_space) is compat.handle(space)
    ):
        dofs = np.flatnonzero(owned).astype(np.int32)
        return Prescribed([Piece(dofs, CopiedEntries(value, dofs))])
    return Prescribed(list(interpolate_pieces(resources, variables, space, space, value, owned)))
