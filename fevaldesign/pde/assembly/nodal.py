"""Degrees of freedom whose values are prescribed: Dirichlet data, interpolations and copies."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary

from fevaldesign.columns import Array
from fevaldesign.errors import InputError
from fevaldesign.pde import symbolic
from fevaldesign.pde.assembly.forms import Differentiable, Known, add_load
from fevaldesign.pde.assembly.points import CellPoints, Indices, PointExpression, cell_dofs
from fevaldesign.pde.context import Arrays, Context, Names
from fevaldesign.pde.problems import Dirichlet
from fevaldesign.pde.symbolic import jit

Piece = tuple[Indices, Differentiable]


class Prescribed:
    """Values for some of the degrees of freedom that this rank owns, listed in `dofs`."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.pieces = list(pieces)
        self.dofs = np.concatenate([np.zeros(0, np.int32), *(dofs for dofs, _ in pieces)])
        self.terminals = frozenset().union(*(part.terminals for _, part in pieces))
        ends = np.cumsum([0, *(len(dofs) for dofs, _ in pieces)])
        self._parts = [(slice(*ends[i : i + 2]), part) for i, (_, part) in enumerate(pieces)]

    def value(self) -> Array:
        result = np.empty(len(self.dofs))
        for rows, part in self._parts:
            result[rows] = part.value()
        return result

    def tangent(self, names: Names, tangents: Arrays) -> Array:
        result = np.zeros((len(names), len(self.dofs)))
        for rows, part in self._parts:
            if part.terminals:
                result[:, rows] = part.tangent(names, tangents)
        return result

    def jet(self, names: Names) -> Array:
        """Return the values, then their partial derivative for each name, as rows."""
        result = np.empty((1 + len(names), len(self.dofs)))
        for rows, part in self._parts:
            if isinstance(part, PointExpression):
                result[:, rows] = part.jet(names)
            else:
                result[0, rows], result[1:, rows] = part.value(), part.tangent(names, {})
        return result

    def evaluate_adj(self, weights: Array, names: Names, gradient: Array, loads: Arrays) -> None:
        for rows, part in self._parts:
            if part.terminals:
                part.evaluate_adj(weights[rows], names, gradient, loads)


class _Copied:
    """Some entries of a Function."""

    def __init__(self, function: Any, entries: Indices) -> None:
        self._function, self._entries = function, entries
        self.terminals = frozenset([function])

    def value(self) -> Array:
        return self._function.x.array[self._entries]

    def tangent(self, names: Names, tangents: Arrays) -> Array:
        if self._function in tangents:
            return tangents[self._function][:, self._entries]
        return np.zeros((len(names), len(self._entries)))

    def evaluate_adj(self, weights: Array, names: Names, gradient: Array, loads: Arrays) -> None:
        load = np.zeros(len(self._function.x.array))
        np.add.at(load, self._entries, weights)
        add_load(loads, self._function, load)


class _Moments:
    """An expression interpolated by DOLFINx, for elements whose unknowns are not point values."""

    def __init__(self, context: Context, whole: Any, space: Any, value: Any, dofs: Indices) -> None:
        self._context, self._value, self._dofs, self._path = context, value, dofs, space.component()
        self._work: Any = fem.Function(whole)
        self._points = space.element.interpolation_points
        self._compiled: dict[str | None, Any] = {}
        self.terminals = symbolic.reads(value)
        if any(terminal in context.depends for terminal in self.terminals):
            raise InputError(
                f"An expression of a computed Function cannot be interpolated into "
                f"{space.ufl_element().family_name} elements and differentiated. Use a Lagrange, "
                "DG or quadrature space, or a Problem that projects the expression."
            )

    def _interpolate(self, name: str | None) -> Array:
        if name not in self._compiled:
            value = self._value
            if name is not None:
                entry = self._context.inputs[name]
                slopes = [symbolic.diff_constant(part, *entry) for part in symbolic.entries(value)]
                value = ufl.as_tensor(np.array(slopes).reshape(value.ufl_shape).tolist())
            zero = symbolic.is_zero(value)
            comm = self._context.comm
            self._compiled[name] = None if zero else jit.expression(value, self._points, comm)
        if self._compiled[name] is None:
            return np.zeros(len(self._dofs))
        target = self._work
        for index in self._path:
            target = target.sub(index)
        target.interpolate(self._compiled[name])
        return self._work.x.array[self._dofs]

    def value(self) -> Array:
        return self._interpolate(None)

    def tangent(self, names: Names, tangents: Arrays) -> Array:
        return np.array([self._interpolate(n) for n in names]).reshape(len(names), len(self._dofs))

    def evaluate_adj(self, weights: Array, names: Names, gradient: Array, loads: Arrays) -> None:
        gradient += self.tangent(names, {}) @ weights


def as_expression(value: Any, what: str) -> Any:
    """Return numbers, nested sequences and UFL alike as UFL."""
    try:
        if isinstance(value, np.ndarray):
            value = value.tolist()
        expression = ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    except (ValueError, TypeError):
        expression = None
    if not isinstance(expression, ufl.classes.Expr):
        raise InputError(
            f"{what} must be a number or a UFL expression, not a {type(value).__name__}. Write it "
            "with ufl.SpatialCoordinate and the inputs' Constants, so that it has derivatives."
        )
    return expression


def _split(space: Any, entries: list[Any]) -> Iterator[tuple[Any, Indices, list[Any]]]:
    """Share a value's entries out among the innermost sub-spaces, each with its cells' dofs."""
    element = space.ufl_element()
    if element.is_symmetric:
        first = {sub: at for at, sub in reversed(element.pullback._symmetry.items())}
        entries = [
            entries[np.ravel_multi_index(first[i], space.value_shape)] for i in sorted(first)
        ]
    if space.num_sub_spaces:
        start = 0
        for sub in map(space.sub, range(space.num_sub_spaces)):
            yield from _split(sub, entries[start : start + sub.value_size])
            start += sub.value_size
    elif element.is_quadrature:  # DOLFINx gives its components no sub-spaces
        table = cell_dofs(space, slice(None))
        yield from ((space, table[:, i :: len(entries)], [e]) for i, e in enumerate(entries))
    else:
        yield space, cell_dofs(space, slice(None)), entries


def _pieces(context: Context, whole: Any, space: Any, value: Any, wanted: Any) -> Iterator[Piece]:
    """Prescribe a prepared value on the degrees of freedom of ``space`` that a mask selects."""
    for sub, table, entries in _split(space, symbolic.entries(value)):
        cells, nodes = np.nonzero(wanted[table])
        dofs, first = np.unique(table[cells, nodes], return_index=True)
        cells, nodes = cells[first], nodes[first]
        if all(symbolic.is_zero(entry) for entry in entries):
            yield dofs, Known(np.zeros(len(dofs)))
        elif len(entries) == 1 and sub.element.interpolation_ident:
            points = sub.element.interpolation_points
            part = PointExpression(context, entries[0])
            part.sites = CellPoints(context, cells, points[nodes], points, nodes)
            yield dofs, part
        else:
            shaped = np.array(entries).reshape(sub.value_shape).tolist()
            yield dofs, _Moments(context, whole, sub, as_expression(shaped, "A value"), dofs)


def _fit(context: Context, value: Any, space: Any, what: str) -> Any:
    value = as_expression(value, what)
    if symbolic.is_zero(value):
        value = ufl.classes.Zero(space.value_shape)
    if value.ufl_shape != tuple(space.value_shape):
        raise InputError(
            f"{what} has shape {value.ufl_shape}, but its space holds values of shape "
            f"{tuple(space.value_shape)}."
        )
    return context.prepare(value)


def _owned(space: Any) -> Any:
    indices, block = space.dofmap.index_map, space.dofmap.index_map_bs
    return np.arange((indices.size_local + indices.num_ghosts) * block) < indices.size_local * block


def interpolated(context: Context, function: Any, value: Any) -> Prescribed:
    """Prescribe every degree of freedom of a Function."""
    space = function.function_space
    value = _fit(context, value, space, f"The value for the Function '{function.name}'")
    if isinstance(value, fem.Function) and value.function_space._cpp_object is space._cpp_object:
        dofs = np.arange(context.layout(space).owned, dtype=np.int32)
        return Prescribed([(dofs, _Copied(value, dofs))])
    return everywhere(context, space, value)


def everywhere(context: Context, space: Any, value: Any) -> Prescribed:
    """Prescribe a prepared value on a whole space."""
    return Prescribed(list(_pieces(context, space, space, value, _owned(space))))


def boundary(context: Context, whole: Any, conditions: Sequence[Any]) -> Prescribed:
    """Gather Dirichlet conditions. Where two share a degree of freedom, the later one holds."""
    free = _owned(whole)
    pieces: list[Piece] = []
    for number, condition in reversed(list(enumerate(conditions, 1))):
        what = f"Dirichlet condition {number}"
        space, dofs = _place(whole, condition, what)
        if isinstance(condition, Dirichlet) and not context.anywhere(len(dofs)):
            raise InputError(f"{what} holds on no degree of freedom. Check its facets.")
        wanted = np.zeros_like(free)
        wanted[dofs] = free[dofs]
        free[dofs] = False
        if isinstance(condition, Dirichlet):
            value = _fit(context, condition.value, space, f"The value of {what}")
            pieces += _pieces(context, whole, space, value, wanted)
        else:
            pieces += _plain(context, whole, space, condition, wanted)
    return Prescribed(pieces)


def _place(whole: Any, condition: Any, what: str) -> tuple[Any, Indices]:
    """Return the sub-space and the unrolled degrees of freedom on which a condition holds."""
    if isinstance(condition, Dirichlet):
        held = (whole if condition.space is None else condition.space)._cpp_object
    elif isinstance(condition, fem.DirichletBC):
        held = condition.function_space
    else:
        raise InputError(
            f"{what} is a {type(condition).__name__}. Use fevaldesign.pde.Dirichlet or "
            "dolfinx.fem.dirichletbc."
        )
    if not whole._cpp_object.contains(held):
        raise InputError(f"{what} is not on the unknown's space, or on a sub-space of it.")
    space, mesh = whole, whole.mesh
    for index in held.component():
        space = space.sub(index)
    if isinstance(condition, fem.DirichletBC):
        return space, condition.dof_indices()[0]
    blocks = condition.dofs
    if blocks is None:
        dim, facets = mesh.topology.dim, condition.facets
        mesh.topology.create_connectivity(dim - 1, dim)
        if callable(facets):
            facets = locate_entities_boundary(mesh, dim - 1, facets)
        blocks = fem.locate_dofs_topological(space, dim - 1, facets)
    elif np.ndim(blocks) == 2:
        return space, np.asarray(blocks[0], dtype=np.int32)
    size = space.dofmap.bs
    return space, (np.asarray(blocks, dtype=np.int32)[:, None] * size + np.arange(size)).ravel()


def _plain(context: Context, whole: Any, space: Any, condition: Any, wanted: Any) -> list[Piece]:
    """Take over a DOLFINx condition, whose value may be an input or a computed Function."""
    value, dofs = condition.g, np.flatnonzero(wanted).astype(np.int32)
    for constant in [*(c for c, _ in context.inputs.values()), *context.clocks]:
        if constant._cpp_object is value:
            return list(_pieces(context, whole, space, context.prepare(constant), wanted))
    values = np.zeros(len(wanted))
    source = context.computed_behind(value) if hasattr(value, "x") else None
    if source is None:
        context.boundary_values.append(value)
        condition.set(values)
        return [(dofs, Known(values[dofs]))]
    # DOLFINx does not say which entry goes where, so let it move the entries' numbers.
    kept = source.x.array.copy()
    source.x.array[:] = np.arange(len(kept))
    condition.set(values)
    source.x.array[:] = kept
    return [(dofs, _Copied(context.prepare(source), values[dofs].astype(np.int32)))]
