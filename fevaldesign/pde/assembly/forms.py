"""A form together with its derivatives, each compiled when it is first needed."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc

from fevaldesign.columns import Array
from fevaldesign.pde import symbolic
from fevaldesign.pde.context import Arrays, Context, Names
from fevaldesign.pde.symbolic import jit


class Differentiable(Protocol):
    """A rank's share of a vector that depends on the inputs and on computed Functions."""

    terminals: frozenset[Any]

    def value(self) -> Array:
        """Return the vector."""

    def tangent(self, names: Names, tangents: Arrays) -> Array:
        """Return its derivative for each name, as rows, given those of the Functions."""

    def evaluate_adj(self, weights: Array, names: Names, gradient: Array, loads: Arrays) -> None:
        """Add the derivatives of ``weights @ value()`` to a gradient and to Functions' loads."""


def add_load(loads: Arrays, function: Any, load: Array) -> None:
    """Add to the adjoint load on a Function."""
    loads[function] = loads[function] + load if function in loads else load


class Known:
    """A vector that depends on nothing."""

    terminals: frozenset[Any] = frozenset()

    def __init__(self, values: Array) -> None:
        self._values = values

    def value(self) -> Array:
        return self._values

    def tangent(self, names: Names, tangents: Arrays) -> Array:
        return np.zeros((len(names), len(self._values)))

    def evaluate_adj(self, weights: Array, names: Names, gradient: Array, loads: Arrays) -> None:
        pass


class Assembled:
    """A prepared linear form, as a load on ``space``, or a functional, as a vector of one entry.

    ``held`` is a Function that derivatives leave alone: the unknown of a residual.
    """

    def __init__(self, context: Context, form: Any, space: Any = None, held: Any = None) -> None:
        self.context, self.form, self._space, self._held = context, form, space, held
        self.terminals = symbolic.reads(form)
        self.size = 1 if space is None else context.layout(space).local
        self._partials: dict[str, Assembled] = {}
        self._couplings: dict[Any, Any] = {}
        self._last: tuple[Hashable, Array] | None = None

    @cached_property
    def _compiled(self) -> Any:
        return None if self.form.empty() else jit.form(self.form, self.context.comm)

    @cached_property
    def _key(self) -> Callable[[], Hashable]:
        # The unknown changes within a solve, and so under one key.
        return object if self._held in self.terminals else self.context.key(self.terminals)

    @cached_property
    def _named(self) -> frozenset[str]:
        return self.context.named_in(self.terminals)

    @cached_property
    def _sources(self) -> list[Any]:
        return self.context.varying(self.terminals - {self._held})

    def value(self) -> Array:
        """Return the assembled form, which the caller must not change."""
        key = self._key()
        if self._last is None or self._last[0] != key:
            values = np.zeros(self.size)
            if self._compiled is not None:
                if self._space is None:
                    values[0] = fem.assemble_scalar(self._compiled)
                else:
                    fem.assemble_vector(values, self._compiled)
            self._last = (key, values)
        return self._last[1]

    def _partial(self, name: str) -> Array:
        if name not in self._partials:
            slope = symbolic.diff_constant(self.form, *self.context.inputs[name])
            self._partials[name] = Assembled(self.context, slope, self._space, self._held)
        return self._partials[name].value()

    def _coupling(self, function: Any) -> Any:
        if function not in self._couplings:
            slope = symbolic.diff_function(self.form, function, 0 if self._space is None else 1)
            coupling: Any = None
            if self._space is None:
                coupling = _Row(Assembled(self.context, slope, function.function_space))
            elif not slope.empty():
                coupling = Matrix(self.context, slope)
            self._couplings[function] = coupling
        return self._couplings[function]

    def tangent(self, names: Names, tangents: Arrays) -> Array:
        result = np.zeros((len(names), self.size))
        for row, name in enumerate(names):
            if name in self._named:
                result[row] = self._partial(name)
        for function in self._sources:
            if function in tangents and (coupling := self._coupling(function)):
                result += coupling.times(tangents[function])
        return result

    def evaluate_adj(self, weights: Array, names: Names, gradient: Array, loads: Arrays) -> None:
        for row, name in enumerate(names):
            if name in self._named:
                gradient[row] += weights @ self._partial(name)
        for function in self._sources:
            wanted = not self.context.depends[function].isdisjoint(names)
            if wanted and (coupling := self._coupling(function)):
                add_load(loads, function, coupling.transposed_times(weights))


class _Row:
    """The derivative of a functional for a Function."""

    def __init__(self, load: Assembled) -> None:
        self._load = load

    def times(self, solutions: Array) -> Array:
        return (solutions @ self._load.value())[:, None]

    def transposed_times(self, weights: Array) -> Array:
        return weights[0] * self._load.value()


class Matrix:
    """A bilinear form as a matrix, assembled again only when something that it reads changes."""

    def __init__(self, context: Context, form: Any) -> None:
        self._form = jit.form(form, context.comm)
        self._key = context.key(symbolic.reads(form))
        self._assembled_for: Hashable = None
        self._rows, self._columns = (
            context.layout(a.ufl_function_space()) for a in form.arguments()
        )
        self._matrix = context.own(petsc.create_matrix(self._form))
        self._right, self._left = (context.own(v) for v in self._matrix.createVecs())

    def _current(self) -> Any:
        key = self._key()
        if key != self._assembled_for:
            assemble_into(self._matrix, self._form)
            self._assembled_for = key
        return self._matrix

    def times(self, solutions: Array) -> Array:
        """Return the load that each row of ``solutions`` makes. Collective."""
        matrix = self._current()
        result = np.zeros((len(solutions), self._rows.local))
        for solution, load in zip(solutions, result, strict=True):
            self._right.setArray(solution[: self._columns.owned])
            matrix.mult(self._right, self._left)
            load[: self._rows.owned] = self._left.array_r
        return result

    def transposed_times(self, solution: Array) -> Array:
        """Return the load that a solution makes through the transpose. Collective."""
        self._left.setArray(solution[: self._rows.owned])
        self._current().multTranspose(self._left, self._right)
        load = np.zeros(self._columns.local)
        load[: self._columns.owned] = self._right.array_r
        return load


def assemble_into(matrix: Any, form: Any) -> None:
    """Fill a PETSc matrix from a compiled form, with no boundary conditions. Collective."""
    matrix.zeroEntries()
    petsc.assemble_matrix(matrix, form)
    matrix.assemble()
