"""Outputs with no solve for a new scenario.

Let the problem be ``A u + r = 0`` with ``u = g`` where it is fixed, and the output ``c @ u + h``.
With the adjoint ``A.T z = c`` and the weights ``w = c - A.T z`` on the fixed entries, the output is
``w @ g - z @ r + h``. Call the inputs in ``A``, ``c`` and ``h`` *slow*. For each set of their
values, ``w`` and ``z`` and their derivatives are kept, only where the other inputs act.
"""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import compute_incident_entities, exterior_facet_indices

from fevaldesign.columns import Array, Columns, row
from fevaldesign.errors import ComputationError
from fevaldesign.pde import symbolic
from fevaldesign.pde.adjoint import blocks as steps
from fevaldesign.pde.adjoint.tape import Tape
from fevaldesign.pde.assembly.forms import Assembled
from fevaldesign.pde.assembly.nodal import Prescribed
from fevaldesign.pde.assembly.points import Indices, cell_dofs
from fevaldesign.pde.context import Names
from fevaldesign.pde.functionals.bound_output import BoundOutput


class PointFailure(ComputationError):
    """A failure at one row of a batch."""

    def __init__(self, index: int, cause: Exception) -> None:
        super().__init__(str(cause))
        self.index = index


def detect(chain: Tape, reading: BoundOutput) -> "StoredAdjoint | None":
    """Return the way to evaluate an output with no solve, if the forms allow it."""
    context = chain.context
    needed, loop = chain.before(reading.terminals)
    varying = [step for step in needed if context.depends[step.function]]
    if loop is not None or len(chain.times) > 1 or reading.sensor_names or not varying:
        return None
    last = varying[-1]
    functionals: list[Any] = [f for part in reading.parts for f in part.functionals]
    if not isinstance(last, steps.Solve) or not last.linear:
        return None
    if not all(functional.is_affine(last.function) for functional in functionals):
        return None
    slow = context.inputs_of(last.operator.terminals).union(
        *(context.depends[step.function] for step in varying[:-1]),
        *(context.named_in(functional.terminals) for functional in functionals),
    )
    fast = context.depends[last.function] - slow
    stored = StoredAdjoint(chain, reading, last, context.in_order(slow), fast)
    return stored if fast and not context.varying(stored.terminals) else None


class StoredAdjoint:
    """Evaluates one output of one linear problem from kept adjoints. Collective."""

    def __init__(
        self,
        chain: Tape,
        reading: BoundOutput,
        step: steps.Solve,
        slow: Names,
        fast: frozenset[str],
    ) -> None:
        context = self._context = chain.context
        self._chain, self._reading, self._step, self.slow = chain, reading, step, slow
        self._earlier = [s for s in chain.before(reading.terminals)[0] if s is not step]
        self._space = step.function.function_space

        def is_fast(terminals: Any) -> bool:
            return not fast.isdisjoint(context.named_in(terminals))

        pieces, integrals = step.prescribed.pieces, step.source.form.integrals()
        quick = [is_fast(part.terminals) for _, part in pieces]
        self._quick = np.repeat(np.array(quick, dtype=bool), [len(dofs) for dofs, _ in pieces])
        self._fast_values, self._slow_values = (
            Prescribed([p for p, q in zip(pieces, quick, strict=True) if q == kind])
            for kind in (True, False)
        )
        self._fast_source, self._slow_source = (
            Assembled(
                context,
                ufl.Form([i for i in integrals if is_fast(symbolic.reads(i.integrand())) == kind]),
                self._space,
            )
            for kind in (True, False)
        )
        #: What is evaluated anew for each scenario.
        self.terminals = self._fast_values.terminals | self._fast_source.terminals
        self._named = context.in_order(context.named_in(self.terminals))
        self._constants = [s for s in self._earlier if s.function in self.terminals]
        self._plans: dict[Names, tuple[Names, Names, Array]] = {}

    @cached_property
    def _support(self) -> Any:
        """The degrees of freedom that the scenario's sources reach."""
        mesh, cells = self._context.mesh, [np.zeros(0, dtype=np.int32)]
        topology, dim = mesh.topology, mesh.topology.dim
        for part in self._fast_source.form.integrals():
            tags, numbers = part.subdomain_data(), part.subdomain_id()
            if numbers != "everywhere" and hasattr(tags, "indices"):
                entities, at = tags.indices[np.isin(tags.values, numbers)], tags.dim
            elif part.integral_type() == "exterior_facet":
                topology.create_connectivity(dim - 1, dim)
                entities, at = exterior_facet_indices(topology), dim - 1
            else:
                return np.arange(self._fast_source.size)
            topology.create_connectivity(at, dim)
            cells.append(compute_incident_entities(topology, entities, at, dim))
        return np.unique(cell_dofs(self._space, np.concatenate(cells)))

    @cached_property
    def _splits(self) -> list[Any]:
        parts: list[Any] = self._reading.parts
        return [part.functionals[0].split(self._step.function) for part in parts]

    @cached_property
    def _transposed(self) -> tuple[Any, Assembled]:
        """A work Function ``z``, and the form of ``A.T z``."""
        adjoint, form = fem.Function(self._space), self._step.operator.form
        self._context.scratch.add(adjoint)
        test, trial = form.arguments()
        form = symbolic.substitute(form, {test: adjoint, trial: test})
        return adjoint, Assembled(self._context, form, self._space)

    def _weights(self, names: Names) -> Array:
        """Return ``[w, -z, rest]`` for each functional, then for its derivative for each name."""
        self._chain.solve(self._earlier)
        tangents = self._chain.tangents(self._earlier, names)

        def jet(vector: Any) -> Array:
            return np.concatenate([vector.value()[None], vector.tangent(names, tangents)])

        values, source = jet(self._slow_values), jet(self._slow_source)
        result = []
        for load, number in self._splits:
            loads, rest = jet(load), jet(number)[:, 0]
            adjoints, weights = np.zeros_like(loads), np.zeros((len(loads), len(self._quick)))
            if self._context.anywhere(loads.any()):
                solver = self._step.solver()
                adjoints[:1], weights[:1] = solver.solve_adjoint(loads[:1])
                solver.require_regular()
                if names:
                    work, form = self._transposed
                    work.x.array[:] = adjoints[0]
                    sides = loads[1:] - form.tangent(names, tangents)
                    adjoints[1:], weights[1:] = solver.solve_adjoint(sides)
            for left, right in ((weights[:, ~self._quick], values), (-adjoints, source)):
                rest += left @ right[0]
                rest[1:] += right[1:] @ left[0]
            result.append(np.c_[weights[:, self._quick], -adjoints[:, self._support], rest])
        return np.ascontiguousarray(np.concatenate(result))

    def _kept(self, points: Columns, index: int, names: Names) -> Array:
        context = self._context
        key = (id(self), names, *[float(points[name][index]) for name in self.slow])
        weights = context.adjoints.get(key)
        if weights is None:
            context.set(row(points, index))
            try:
                weights = self._weights(names)
            except ComputationError as error:
                raise PointFailure(index, error) from None
            context.adjoints.put(key, weights, self._size(weights))
        return weights

    def _data(self, points: Columns, index: int, names: Names) -> Array:
        """Return ``[g, r, 1]`` at one scenario, then its derivative for each name."""
        self._context.set({name: float(points[name][index]) for name in self._named})
        count = len(self._fast_values.dofs)
        data = np.zeros((1 + len(names), count + len(self._support) + 1))
        data[:, :count] = self._fast_values.jet(names)
        if self._fast_source.terminals:
            data[0, count:-1] = self._fast_source.value()[self._support]
            data[1:, count:-1] = self._fast_source.tangent(names, {})[:, self._support]
        data[0, -1] = 1
        return data

    def _plan(self, names: Names) -> tuple[Names, Names, Any]:
        """Return the names in the weights and in the data, and the rows that each has in a jet."""
        if names not in self._plans:
            slow, named = (tuple(n for n in names if n in s) for s in (self.slow, self._named))
            rows: Any = [[1 + names.index(name) for name in some] for some in (slow, named)]
            self._plans[names] = (slow, named, rows)
        return self._plans[names]

    def evaluate(self, points: Columns, count: int, names: Names) -> Array:
        """Return the output at each point, then its derivative for each name, as rows."""
        context, (slow, named, (slow_rows, named_rows)) = self._context, self._plan(names)
        samples, sample_of = _distinct([points[name] for name in self.slow], count)
        scenarios, scenario_of = _distinct([points[name] for name in self._named], count)
        context.adjoints.begin(2 * len(samples))
        self._chain.solve(self._constants)
        parts = len(self._reading.parts)
        products = np.empty((count, parts * (1 + len(slow)), 1 + len(named)))
        # Every point gets a matrix product of its own, so that its neighbours cannot change how
        # its sums are rounded.
        stack = self._stacked(points, samples, slow)
        if stack is None:
            scenario = -1
            for sample, rows in zip(samples, _rows_of_each(sample_of), strict=True):
                weights = self._kept(points, sample, slow)
                for index in rows:
                    if scenario != scenario_of[index]:
                        scenario, data = scenario_of[index], self._data(points, index, named).T
                    products[index] = weights @ data
        elif len(scenarios) == 1:
            products[:] = (stack @ self._data(points, 0, named).T)[sample_of]
        else:
            for first, rows in zip(scenarios, _rows_of_each(scenario_of), strict=True):
                data, chosen = self._data(points, first, named).T, sample_of[rows]
                whole = len(rows) >= len(samples)
                products[rows] = (stack @ data)[chosen] if whole else stack[chosen] @ data
        products = context.total(products).reshape(count, parts, 1 + len(slow), 1 + len(named))
        jets = np.zeros((parts, 1 + len(names), count))
        jets[:, [0, *named_rows]] = products[:, :, 0].transpose(1, 2, 0)
        jets[:, slow_rows] += products[:, :, 1:, 0].transpose(1, 2, 0)
        return self._reading.formula.chain(list(jets), points, names, count)

    def _size(self, weights: Array) -> float:
        return float(self._context.total(float(weights.nbytes))) / self._context.comm.size

    def _stacked(self, points: Columns, samples: Indices, names: Names) -> Array | None:
        """Return the weights of all the samples as one array, if there is room for it."""
        if len(samples) == 1:
            return self._kept(points, 0, names)[None]
        store = self._context.adjoints
        key = (id(self), names, b"".join([points[name][samples].tobytes() for name in self.slow]))
        stack = store.get(key)
        if stack is None:
            size = len(samples) * self._size(self._kept(points, 0, names))
            if 2 * size <= store.budget:
                stack = np.array([self._kept(points, index, names) for index in samples])
                store.put(key, stack, size)
        return stack


_FIRST = np.zeros(1, dtype=int)


def _distinct(columns: list[Array], count: int) -> tuple[Indices, Indices]:
    """Return the first row of each distinct kind, and the kind of each row."""
    if count == 1:
        return _FIRST, _FIRST
    find = _distinct_rows if count <= 10_000 else _distinct_rows.__wrapped__
    return find(b"".join([column.tobytes() for column in columns]), count)


@lru_cache(maxsize=4)
def _distinct_rows(columns: bytes, count: int) -> tuple[Indices, Indices]:
    table = np.frombuffer(columns, dtype=np.int64).reshape(-1, count)
    if (table == table[:, :1]).all():
        return _FIRST, np.zeros(count, dtype=int)
    order = np.lexsort(table)
    starts = np.append(True, np.diff(table[:, order]).any(axis=0))
    first = np.empty(count, dtype=int)
    first[order] = order[starts][np.cumsum(starts) - 1]
    rows, kinds = np.unique(first, return_inverse=True)
    return rows, kinds


def _rows_of_each(kinds: Indices) -> list[Indices]:
    return np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
