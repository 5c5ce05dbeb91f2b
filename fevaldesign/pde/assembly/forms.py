"""A form together with its derivatives, each compiled when it is first needed."""

from collections.abc import Collection, Hashable
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fevaldesign.columns import Array
from fevaldesign.pde import compat, symbolic
from fevaldesign.pde.assembly.differentiable import AdjointSweep, Arrays, Differentiable
from fevaldesign.pde.assembly.matrices import MatrixForm, set_entries
from fevaldesign.pde.context import Context
from fevaldesign.pde.context.state import always_new
from fevaldesign.pde.context.unknowns import Unknowns
from fevaldesign.pde.context.variables import Names, Terminal


class Assembled:
    """A prepared linear form or functional, as a `Differentiable` vector.

    Args:
        form: A linear form, which gives a load, or a functional, which gives one entry.
        space: The space of the test function, or None for a functional.
        unknowns: The unknowns of a residual, which derivatives hold fixed.
        cached: False if the form reads a Function that may hold anything at any moment.
    """

    def __init__(
        self,
        context: Context,
        form: ufl.Form,
        space: fem.FunctionSpace | None = None,
        *,
        unknowns: Collection[fem.Function] = (),
        cached: bool = True,
    ) -> None:
        self.form = form
        self._context, self._space, self._cached = context, space, cached
        self._unknowns = unknowns
        self.terminals: frozenset[Terminal] = symbolic.reads(form)
        self.size = 1 if space is None else context.resources.layout(space).local
        self._inputs = context.variables.named_in(self.terminals)
        self._functions = context.variables.computed_in(self.terminals.difference(unknowns))
        # The unknown changes within a solve, while the point stays the same.
        reusable = cached and self.terminals.isdisjoint(unknowns)
        self._key = context.state.key(self.terminals) if reusable else always_new
        self._assembled_for: Hashable = None
        self._values = np.zeros(0)
        self._partials: dict[str, Assembled] = {}
        self._jacobians: dict[fem.Function, _Row | Matrix | None] = {}

    @cached_property
    def _compiled(self) -> list[fem.Form]:
        return self._context.resources.meshes.compile(self.form)

    def value(self) -> Array:
        """Return the assembled form, shape (`size`,). The caller must not change it."""
        key = self._key()
        if key != self._assembled_for:
            values = np.zeros(self.size)
            for compiled in self._compiled:
                if self._space is None:
                    values[0] += fem.assemble_scalar(compiled)
                else:
                    compat.add_to_vector(values, compiled)
            self._assembled_for, self._values = key, values
        return self._values

    def _partial(self, name: str) -> Array:
        """Return ``∂f/∂m`` for one input."""
        if name not in self._partials:
            form = symbolic.diff_constant(self.form, *self._context.variables.inputs[name])
            self._partials[name] = Assembled(
                self._context, form, self._space, unknowns=self._unknowns, cached=self._cached
            )
        return self._partials[name].value()

    def _jacobian(self, function: fem.Function) -> "_Row | Matrix | None":
        """Return ``∂f/∂u`` for one Function, or None if it is zero."""
        if function not in self._jacobians:
            jacobian: _Row | Matrix | None
            if self._space is None:
                form = symbolic.diff_function(self.form, function, 0)
                jacobian = _Row(Assembled(self._context, form, function.function_space))
            else:
                form = symbolic.diff_function(self.form, function, 1)
                jacobian = None if form.empty() else Matrix(self._context, form, self._cached)
            self._jacobians[function] = jacobian
        return self._jacobians[function]

    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Array:
        result = np.zeros((len(names), self.size))
        for row, name in enumerate(names):
            if name in self._inputs:
                result[row] = self._partial(name)
        for function in self._functions:
            if function in tangents and (jacobian := self._jacobian(function)):
                result += jacobian.times(tangents[function])
        return result

    def evaluate_adj(self, weights: Array, sweep: AdjointSweep) -> None:
        for row, name in enumerate(sweep.names):
            if name in self._inputs:
                sweep.gradient[row] += weights @ self._partial(name)
        for function in self._functions:
            if sweep.needs(function) and (jacobian := self._jacobian(function)):
                sweep.add_load(function, jacobian.transposed_times(weights))


class _Stacked:
    """The rows of a blocked form, as one `Differentiable` vector."""

    def __init__(self, unknowns: Unknowns, rows: list[Assembled]) -> None:
        self._unknowns, self._rows = unknowns, rows
        self.terminals = frozenset[Terminal]().union(*(row.terminals for row in rows))

    def value(self) -> Array:
        return self._unknowns.join([row.value() for row in self._rows])

    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Array:
        return self._unknowns.join([row.evaluate_tlm(names, tangents) for row in self._rows])

    def evaluate_adj(self, weights: Array, sweep: AdjointSweep) -> None:
        for row, share in zip(self._rows, self._unknowns.split(weights).values(), strict=True):
            row.evaluate_adj(share, sweep)


def load_on(
    context: Context, form: ufl.Form, unknowns: Unknowns, *, cached: bool = True
) -> Differentiable:
    """Return a linear ``form`` in the test functions of ``unknowns``, as `Assembled` does."""
    forms = symbolic.rows(form, len(unknowns.functions))
    rows = [
        Assembled(context, row, space, unknowns=unknowns.functions, cached=cached)
        for row, space in zip(forms, unknowns.spaces, strict=True)
    ]
    return _Stacked(unknowns, rows) if unknowns.is_blocked else rows[0]


class _Row:
    """The derivative of a functional for a Function, as a matrix with one row."""

    def __init__(self, load: Assembled) -> None:
        self._load = load

    def times(self, solutions: Array) -> Array:
        return (solutions @ self._load.value())[:, None]

    def transposed_times(self, weights: Array) -> Array:
        return weights[0] * self._load.value()


class Matrix:
    """A bilinear form as a matrix. If ``cached``, it is assembled only when it has changed."""

    def __init__(self, context: Context, form: ufl.Form, cached: bool) -> None:
        self._form = MatrixForm(context, [[form]])
        self._key = context.state.key(symbolic.reads(form)) if cached else always_new
        self._assembled_for: Hashable = None
        test, trial = form.arguments()
        self._rows = context.resources.layout(test.ufl_function_space())
        self._columns = context.resources.layout(trial.ufl_function_space())
        self._matrix = context.own(self._form.create())
        self._right = context.own(self._matrix.createVecRight())
        self._left = context.own(self._matrix.createVecLeft())

    def _current(self) -> PETSc.Mat:
        key = self._key()
        if key != self._assembled_for:
            self._form.assemble_into(self._matrix)
            self._assembled_for = key
        return self._matrix

    def times(self, solutions: Array) -> Array:
        """Return ``A x`` as a load, for each row ``x`` of ``solutions``. Collective."""
        matrix = self._current()
        result = np.zeros((len(solutions), self._rows.local))
        for solution, load in zip(solutions, result, strict=True):
            set_entries(self._right, solution[: self._columns.owned])
            matrix.mult(self._right, self._left)
            load[: self._rows.owned] = self._left.array_r
        return result

    def transposed_times(self, solution: Array) -> Array:
        """Return ``A.T @ solution`` as a load. Collective."""
        set_entries(self._left, solution[: self._rows.owned])
        self._current().multTranspose(self._left, self._right)
        load = np.zeros(self._columns.local)
        load[: self._columns.owned] = self._right.array_r
        return load
