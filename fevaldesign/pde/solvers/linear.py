"""A Jacobian form, and the choice of which of its factorisations to keep."""

from collections import OrderedDict
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from fevaldesign.errors import ComputationError
from fevaldesign.pde import symbolic
from fevaldesign.pde.assembly.differentiable import Indices
from fevaldesign.pde.assembly.matrices import MatrixForm
from fevaldesign.pde.context import Context
from fevaldesign.pde.context.state import always_new
from fevaldesign.pde.context.unknowns import Unknowns
from fevaldesign.pde.context.variables import Terminal
from fevaldesign.pde.solvers import options
from fevaldesign.pde.solvers.affine import AffineDecomposition, decompose
from fevaldesign.pde.solvers.choice import choose
from fevaldesign.pde.solvers.factorisation import LinearSystem, Solver
from fevaldesign.pde.solvers.fields import splits_of

#: For one problem. `Resources` limits those of the whole process, which take communicators.
MOST_FACTORISATIONS = 128
#: How many evicted matrices are remembered, to notice one that recurs. Each is only a key.
MOST_EVICTED = 8 * MOST_FACTORISATIONS


class _KeptSolver(NamedTuple):
    solver: Solver
    call: int = 0  #: the call of ``evaluate`` that it last served
    worth_keeping: bool = False


class Operator:
    """A Jacobian form and its factorisations, keyed by the values that it depends on.

    One solver is reused for each new matrix, which keeps the symbolic factorisation. More are made
    only when matrices are likely to recur, and while they fit in the model's budget.

    Args:
        blocks: The prepared Jacobian.
        unknowns: The Functions for which it is the derivative.
        fixed: The owned degrees of freedom that have Dirichlet conditions.
        given: The user's PETSc options.
        preconditioner: What an iterative solver's preconditioner is built from, if not ``blocks``.
        is_regular: Whether the caller makes sure that the matrix is not singular.
    """

    def __init__(
        self,
        context: Context,
        blocks: symbolic.Blocks,
        unknowns: Unknowns,
        fixed: Indices,
        given: Mapping[str, Any] | None,
        *,
        preconditioner: symbolic.Blocks | None = None,
        is_regular: bool = False,
    ) -> None:
        self.context, self.blocks, self.fixed = context, blocks, fixed
        self._unknowns, self._preconditioner = unknowns, preconditioner
        self.layout, self._is_regular = unknowns.layout, is_regular
        read = [symbolic.reads(form) for row in blocks for form in row]
        self.terminals = frozenset[Terminal]().union(*read)
        self._linear = self.terminals.isdisjoint(unknowns.functions)
        self.given = options.cleaned(given)
        evolving = context.variables.evolving
        in_loop = unknowns.functions[0] in evolving
        changes = not self.terminals.isdisjoint(evolving.difference(context.variables.clocks))
        factors_last = not self._linear or (in_loop and not changes)
        self.choice = choose(unknowns, self.given, is_regular=is_regular, factors_last=factors_last)
        self._inputs = context.graph.inputs_of(self.terminals)
        self._key = context.state.key(self.terminals)
        #: Least recently used first.
        self._solvers: OrderedDict[Hashable, _KeptSolver] = OrderedDict()
        self._evicted: OrderedDict[Hashable, None] = OrderedDict()
        #: The size of a solver, and how many are charged to the budget.
        self._solver_bytes, self._counted = 0.0, 0

    @cached_property
    def terms(self) -> AffineDecomposition | None:
        """The form as a sum of fixed matrices, where that is possible and pays."""
        pays = self._linear and self.layout.total >= options.LARGE_SYSTEM and len(self.blocks) == 1
        return decompose(self.context, self.blocks[0][0]) if pays else None

    @cached_property
    def _system(self) -> LinearSystem:
        context, spaces, preconditioner = self.context, self._unknowns.spaces, None
        # With no iteration, a solver would return the solution for the preconditioner's matrix.
        is_direct = self.choice.is_small or self.choice.options.get("ksp_type") == "preonly"
        if self._preconditioner is not None and not is_direct and not self.choice.fallback:
            preconditioner = MatrixForm(context, self._preconditioner, spaces)
        return LinearSystem(
            form=MatrixForm(context, self.blocks, spaces),
            preconditioner=preconditioner,
            splits=splits_of(self._unknowns, self.choice.options),
            terms=self.terms if self.terms and self.terms.is_summed else None,
            unknowns=self._unknowns,
            fixed=self.fixed,
            choice=self.choice,
            given=tuple(self.given),
            is_regular=self._is_regular,
        )

    def solver(self, keep: bool = False) -> Solver:
        """Return a solver for the present values of the inputs and Functions. Collective.

        ``keep`` says that its factorisation could serve other points.
        """
        state = self.context.state
        key, keep = self._key(), keep and state.batch is not None
        if (entry := self._solvers.pop(key, None)) is not None:
            solver = entry.solver
        else:
            solver = self._new_or_evicted(key, keep)
            if not solver.assemble():
                self._solvers[always_new()] = _KeptSolver(solver)
                raise ComputationError("the matrix is not finite")
        self._solvers[key] = _KeptSolver(solver, state.call, keep)
        return solver

    def borrow(self) -> Solver:
        """Return a solver whose matrix the caller will overwrite. Collective."""
        solver = self._new_or_evicted(None, keep=False)
        self._solvers[always_new()] = _KeptSolver(solver)
        return solver

    def adopt(self, solver: Solver) -> None:
        """Cache the borrowed ``solver`` as that of the present inputs and Functions."""
        self._solvers = OrderedDict({self._key(): _KeptSolver(solver)})

    def release(self) -> None:
        """Free the factorisations. Collective."""
        self.context.resources.count_factors(self._solver_bytes, -self._counted)
        self._counted, self._solver_bytes = 0, 0.0
        while self._solvers:
            _, entry = self._solvers.popitem()
            entry.solver.destroy()

    def _new_or_evicted(self, key: Hashable, keep: bool) -> Solver:
        """Return a new solver, or evict the least recently used; in a cycle, the most recently."""
        may_add = keep and len(self._solvers) < MOST_FACTORISATIONS
        if not self._solvers or (may_add and self._will_recur(key) and self._reserve_memory()):
            return Solver(self.context, self._system)
        # If even the oldest served this call, the matrices come in a cycle too long to hold.
        cycling = next(iter(self._solvers.values())).call == self.context.state.call
        old_key, entry = self._solvers.popitem(last=cycling)
        if entry.worth_keeping:
            self._evicted[old_key] = None
            if len(self._evicted) > MOST_EVICTED:
                self._evicted.popitem(last=False)
        return entry.solver

    def _will_recur(self, key: Hashable) -> bool:
        """Say whether this matrix has recurred, or the batch has more matrices than solvers."""
        batch = self.context.state.batch or {}
        names = [name for name in self._inputs if name in batch]
        distinct = len(set(zip(*(batch[name].tolist() for name in names), strict=True)))
        return key in self._evicted or len(self._solvers) < distinct

    def _reserve_memory(self) -> bool:
        """Charge one more solver to the budget if it fits, and say whether it did."""
        resources = self.context.resources
        if not self._solver_bytes:
            first = next(iter(self._solvers.values())).solver
            if not first.factorised:
                return False
            self._solver_bytes = first.size()
            self._count_one()
        if not resources.has_room_for_factors(self._solver_bytes):
            return False
        self._count_one()
        return True

    def _count_one(self) -> None:
        self.context.resources.count_factors(self._solver_bytes, 1)
        self._counted += 1
