"""Linear outputs by duality: one adjoint solve serves every scenario.

Let the problem be ``A u + r = 0`` with ``u = g`` where it is fixed, and a functional ``c @ u + h``.
With ``z`` and ``w`` from `Solver.solve_adjoint`, which solves ``A.T z = c``, the functional is

    f = w @ g - z @ r + h

Call the inputs in ``A``, ``c`` and ``h`` *slow*, and the others, which are only in ``g`` and ``r``,
*fast*. Split ``g`` and ``r`` into the terms that hold a fast input and the rest. Then

    f = w_fast @ g_fast - z @ r_fast + (w_slow @ g_slow - z @ r_slow + h)
      = coefficients @ data

The *coefficients* depend on a *sample*: the values of the slow inputs. They and their derivatives
are kept, only where the fast terms act. The *data* depend on a *scenario*: the values of the inputs
in the fast terms. Those may include slow ones, and so

    df/dm = d(coefficients)/dm @ data + coefficients @ ∂(data)/∂m
"""

from collections.abc import Hashable
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import compute_incident_entities, exterior_facet_indices

from fevaldesign.columns import Array, Columns, label_rows, row, row_count, split
from fevaldesign.errors import ComputationError
from fevaldesign.pde import symbolic
from fevaldesign.pde.adjoint.blocks import SolveBlock
from fevaldesign.pde.adjoint.reduction import Answer, Reduction, Work
from fevaldesign.pde.adjoint.tape import Tape
from fevaldesign.pde.assembly.differentiable import (
    Arrays,
    Indices,
    ValueAndDerivatives,
    value_and_derivatives,
)
from fevaldesign.pde.assembly.forms import Assembled
from fevaldesign.pde.assembly.nodal import Prescribed
from fevaldesign.pde.assembly.points import cell_dofs
from fevaldesign.pde.context.variables import Names, Terminal
from fevaldesign.pde.functionals.base import AffineForm
from fevaldesign.pde.functionals.bound_output import BoundOutput
from fevaldesign.pde.solvers.lifting import AdjointSolution

#: The grouping of a batch's rows is remembered up to this many rows, since the key is a copy.
MOST_REMEMBERED_ROWS = 10_000


class PointFailure(ComputationError):
    """A failure at one row of a batch."""

    def __init__(self, index: int, cause: Exception) -> None:
        super().__init__(str(cause))
        self.index = index


class _Entries(NamedTuple):
    """Where the terms lie in a vector of coefficients, and in one of data."""

    dirichlet: slice  #: ``w_fast``, and ``g_fast``
    source: slice  #: ``-z``, and ``r_fast``
    constant: int  #: the bracket, and 1
    size: int


class _Groups(NamedTuple):
    """The distinct rows of a table."""

    first: Indices  #: the first row of each group
    labels: Indices  #: the group of each row


def detect(tape: Tape, reduction: Reduction, output: BoundOutput) -> "StoredAdjoint | None":
    """Return a `StoredAdjoint` for ``output``, or None if its forms do not allow one."""
    graph, variables = tape.context.graph, tape.context.variables
    blocks, loop = tape.needed_for(output.terminals)
    varying = [block for block in blocks if graph.depends[block.functions[0]]]
    if loop is not None or len(tape.times) > 1 or output.sensor_names or not varying:
        return None
    if any(block.functions[0] in set(variables.fields.values()) for block in varying):
        return None  # the coefficients' derivatives would cost a solve for each mode
    last = varying[-1]
    functionals = [functional for part in output.parts for functional in part.functionals]
    if not isinstance(last, SolveBlock) or not last.linear:
        return None
    if last.unknowns.is_blocked or len(tape.context.resources.meshes) > 1:
        return None
    if not all(functional.is_affine(last.functions[0]) for functional in functionals):
        return None
    slow = graph.inputs_of(last.operator.terminals).union(
        *(graph.depends[block.functions[0]] for block in varying[:-1]),
        *(variables.named_in(functional.terminals) for functional in functionals),
    )
    fast = graph.depends[last.functions[0]] - slow
    stored = StoredAdjoint(tape, reduction, output, last, variables.in_order(slow), fast)
    return stored if fast and not graph.varying(stored.data_terminals) else None


class StoredAdjoint:
    """Evaluates one output of one linear problem from kept adjoints. Collective."""

    def __init__(
        self,
        tape: Tape,
        reduction: Reduction,
        output: BoundOutput,
        block: SolveBlock,
        slow: Names,
        fast: frozenset[str],
    ) -> None:
        context = self._context = tape.context
        variables = context.variables
        self._tape, self._output, self._block, self.slow = tape, output, block, slow
        self._reduction = reduction
        self._earlier = [b for b in tape.needed_for(output.terminals).blocks if b is not block]
        (self._unknown,), (self._space,) = block.functions, block.unknowns.spaces

        def is_fast(terminals: frozenset[Terminal]) -> bool:
            return not fast.isdisjoint(variables.named_in(terminals))

        pieces = block.prescribed.pieces
        self._fast_values = Prescribed([p for p in pieces if is_fast(p.vector.terminals)])
        self._slow_values = Prescribed([p for p in pieces if not is_fast(p.vector.terminals)])
        self._is_fast_dof = np.isin(block.prescribed.dofs, self._fast_values.dofs)
        fast_terms: list[ufl.Integral] = []
        slow_terms: list[ufl.Integral] = []
        for term in block.source_form.integrals():
            (fast_terms if is_fast(symbolic.reads(term.integrand())) else slow_terms).append(term)
        self._fast_source = Assembled(context, ufl.Form(fast_terms), self._space)
        self._slow_source = Assembled(context, ufl.Form(slow_terms), self._space)
        #: What is read anew for each scenario.
        self.data_terminals = self._fast_values.terminals | self._fast_source.terminals
        self._data_inputs = variables.in_order(variables.named_in(self.data_terminals))
        self._data_blocks = [b for b in self._earlier if self.data_terminals & set(b.functions)]

    @cached_property
    def _support(self) -> Indices:
        """The degrees of freedom that ``r_fast`` reaches."""
        topology = self._context.resources.mesh.topology
        dim, cells = topology.dim, [np.zeros(0, dtype=np.int32)]
        for term in self._fast_source.form.integrals():
            tags, numbers = term.subdomain_data(), term.subdomain_id()
            if numbers != "everywhere" and hasattr(tags, "indices"):
                entities, entity_dim = tags.indices[np.isin(tags.values, numbers)], tags.dim
            elif term.integral_type() == "exterior_facet":
                topology.create_connectivity(dim - 1, dim)
                entities, entity_dim = exterior_facet_indices(topology), dim - 1
            else:
                return np.arange(self._fast_source.size)
            topology.create_connectivity(entity_dim, dim)
            cells.append(compute_incident_entities(topology, entities, entity_dim, dim))
        return np.unique(cell_dofs(self._space, np.concatenate(cells)))

    @cached_property
    def _entries(self) -> _Entries:
        start = len(self._fast_values.dofs)
        end = start + len(self._support)
        return _Entries(slice(0, start), slice(start, end), constant=end, size=end + 1)

    @cached_property
    def _functionals(self) -> list[AffineForm]:
        """``c`` and ``h`` for each part, which in a steady model is one functional."""
        return [part.functionals[0].as_affine(self._unknown) for part in self._output.parts]

    @cached_property
    def _adjoint(self) -> fem.Function:
        """A work Function for ``z``."""
        return fem.Function(self._space)

    @cached_property
    def _transposed_action(self) -> Assembled:
        """``A.T z``, for the ``z`` in the work Function."""
        form = self._block.operator.blocks[0][0]
        test, trial = form.arguments()
        form = symbolic.substitute(form, {test: self._adjoint, trial: test})
        return Assembled(self._context, form, self._space, cached=False)

    def _solve_adjoints(
        self, loads: ValueAndDerivatives, names: Names, tangents: Arrays
    ) -> AdjointSolution:
        """Return ``z`` and ``w``, given ``c``. Rows after the first are derivatives.

        A.T z = c,    A.T dz/dm = dc/dm - (dA/dm).T z
        """
        adjoints, weights = np.zeros_like(loads), np.zeros((len(loads), len(self._is_fast_dof)))
        if self._context.anywhere(loads.any()):
            solver, basis = self._block.linear_solver(), self._block.basis
            adjoints[:1], weights[:1] = solver.solve_adjoint(loads[:1])
            solver.require_regular()
            if names:
                if basis is None:
                    self._adjoint.x.array[:] = adjoints[0]
                    partials = self._transposed_action.evaluate_tlm(names, tangents)
                else:
                    partials = basis.partials(names, adjoints[0], transposed=True)
                adjoints[1:], weights[1:] = solver.solve_adjoint(loads[1:] - partials)
        return AdjointSolution(adjoints, weights)

    def _compute_coefficients(self, names: Names) -> Array:
        """Return the present coefficients, shape (parts * (1 + names), entries).

        Each part has a row of coefficients, then a row for their derivative for each name.
        """
        self._tape.recompute(self._earlier)
        tangents = self._tape.evaluate_tlm(self._earlier, names)
        slow_values = value_and_derivatives(self._slow_values, names, tangents)
        slow_source = value_and_derivatives(self._slow_source, names, tangents)
        entries, is_fast = self._entries, self._is_fast_dof
        result = np.empty((len(self._functionals), 1 + len(names), entries.size))
        for functional, coefficients in zip(self._functionals, result, strict=True):
            loads = value_and_derivatives(functional.load, names, tangents)
            constant = value_and_derivatives(functional.offset, names, tangents)[:, 0].copy()
            adjoints, weights = self._solve_adjoints(loads, names, tangents)
            for left, right in ((weights[:, ~is_fast], slow_values), (-adjoints, slow_source)):
                constant += left @ right[0]  # with the next line, the product rule
                constant[1:] += right[1:] @ left[0]
            coefficients[:, entries.dirichlet] = weights[:, is_fast]
            coefficients[:, entries.source] = -adjoints[:, self._support]
            coefficients[:, entries.constant] = constant
        return result.reshape(-1, entries.size)

    def _work(self, names: Names) -> Work:
        solve = partial(self._compute_coefficients, names)
        return Work((id(self), names), [*self._earlier, self._block], self.slow, solve)

    def _choose_bases(self, names: Names) -> Hashable:
        def by_unit() -> list[Array]:
            entries = self._entries
            parts = np.split(self._compute_coefficients(names), len(self._functionals))
            terms = [part[:, at] for part in parts for at in (entries.dirichlet, entries.source)]
            return terms + [self._context.total(part[:, [entries.constant]]) for part in parts]

        return self._reduction.choose(self._work(names), Answer(None, self.slow, names, by_unit))

    def _coefficients(self, points: Columns, index: int, names: Names, bases: Hashable) -> Array:
        """Return the coefficients of one point's sample, from the store if they are there."""
        store = self._context.resources.adjoints
        key = (id(self), names, bases, *[float(points[name][index]) for name in self.slow])
        coefficients = store.get(key)
        if coefficients is None:
            try:
                with self._reduction.using(self._work(names), bases):
                    self._context.state.set_point(row(points, index))
                    coefficients = self._compute_coefficients(names)
            except ComputationError as error:
                raise PointFailure(index, error) from None
            store.put(key, coefficients, self._mean_bytes(coefficients))
        return coefficients

    def _mean_bytes(self, array: Array) -> float:
        return float(self._context.total(float(array.nbytes))) / self._context.comm.size

    def _all_coefficients(
        self, points: Columns, samples: Indices, names: Names, bases: Hashable
    ) -> Array | None:
        """Return the coefficients at some rows as one array, if there is room for it."""
        if len(samples) == 1:
            return self._coefficients(points, 0, names, bases)[None]
        store = self._context.resources.adjoints
        rows = b"".join([points[name][samples].tobytes() for name in self.slow])
        key = (id(self), names, bases, rows)
        stack = store.get(key)
        if stack is None:
            size = len(samples) * self._mean_bytes(self._coefficients(points, 0, names, bases))
            if 2 * size <= store.budget:  # each sample is also kept on its own
                stack = np.array(
                    [self._coefficients(points, index, names, bases) for index in samples]
                )
                store.put(key, stack, size)
        return stack

    def _data(self, points: Columns, index: int, names: Names) -> Array:
        """Return one point's data beside their partial derivatives, shape (entries, 1 + names)."""
        scenario = {name: float(points[name][index]) for name in self._data_inputs}
        self._context.state.set_point(scenario)
        entries, source = self._entries, self._fast_source
        data = np.zeros((1 + len(names), entries.size))
        data[:, entries.dirichlet] = self._fast_values.value_and_partials(names)
        if source.terminals:
            data[0, entries.source] = source.value()[self._support]
            data[1:, entries.source] = source.evaluate_tlm(names, {})[:, self._support]
        data[0, entries.constant] = 1
        return data.T

    def _products(self, points: Columns, count: int, slow: Names, in_data: Names) -> Array:
        """Return ``coefficients @ data``, shape (points, parts, 1 + slow, 1 + in_data).

        Every point gets a matrix product of its own, so that its neighbours cannot change how its
        sums are rounded.
        """
        bases = self._choose_bases(slow)
        samples = _group_rows(points, self.slow, count)
        scenarios = _group_rows(points, self._data_inputs, count)
        # Room for each sample with derivatives and without.
        expected = max(len(samples.first), row_count(self._reduction.population))
        self._context.resources.adjoints.begin(2 * expected)
        self._tape.recompute(self._data_blocks)
        parts = len(self._output.parts)
        products = np.empty((count, parts * (1 + len(slow)), 1 + len(in_data)))
        stack = self._all_coefficients(points, samples.first, slow, bases)
        if stack is None:
            scenario = -1
            for first, rows in zip(samples.first, split(samples.labels), strict=True):
                coefficients = self._coefficients(points, first, slow, bases)
                for index, label in zip(rows, scenarios.labels[rows], strict=True):
                    if label != scenario:
                        scenario, data = label, self._data(points, index, in_data)
                    products[index] = coefficients @ data
        elif len(scenarios.first) == 1:
            products[:] = (stack @ self._data(points, 0, in_data))[samples.labels]
        else:
            for first, rows in zip(scenarios.first, split(scenarios.labels), strict=True):
                data, chosen = self._data(points, first, in_data), samples.labels[rows]
                uses_all = len(rows) >= len(samples.first)
                products[rows] = (stack @ data)[chosen] if uses_all else stack[chosen] @ data
        return self._context.total(products).reshape(count, parts, 1 + len(slow), 1 + len(in_data))

    def evaluate(self, points: Columns, count: int, names: Names) -> ValueAndDerivatives:
        """Return the output and its gradient at ``count`` ``points``, shape (1 + names, count)."""
        slow = tuple(name for name in names if name in self.slow)
        in_data = tuple(name for name in names if name in self._data_inputs)
        slow_rows = [1 + names.index(name) for name in slow]
        data_rows = [1 + names.index(name) for name in in_data]
        products = self._products(points, count, slow, in_data)
        parts = np.zeros((len(self._output.parts), 1 + len(names), count))
        parts[:, [0, *data_rows]] = products[:, :, 0].transpose(1, 2, 0)
        parts[:, slow_rows] += products[:, :, 1:, 0].transpose(1, 2, 0)
        return self._output.formula.evaluate_tlm(list(parts), points, names, count)


_ONE_ROW = _Groups(np.zeros(1, dtype=int), np.zeros(1, dtype=int))


def _group_rows(points: Columns, names: Names, count: int) -> _Groups:
    """Group the rows of a batch by some of its columns.

    A search sends the same samples in call after call, and labelling them would cost more than
    the products do. So the latest groupings are remembered.
    """
    if count == 1:
        return _ONE_ROW
    group = _groups_of if count <= MOST_REMEMBERED_ROWS else _groups_of.__wrapped__
    return group(b"".join([points[name].tobytes() for name in names]), count)


@lru_cache(maxsize=4)  # the samples and the scenarios, of a QoI and of an observable
def _groups_of(columns: bytes, count: int) -> _Groups:
    table = np.frombuffer(columns).reshape(-1, count)
    if (table == table[:, :1]).all():
        return _Groups(_ONE_ROW.first, np.zeros(count, dtype=int))
    labels = label_rows({str(number): column for number, column in enumerate(table)}, count)
    return _Groups(np.unique(labels, return_index=True)[1], labels)
