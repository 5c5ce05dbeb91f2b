"""What a model keeps between evaluations, and what it must free."""

import gc
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from typing import ClassVar, Protocol, TypeVar

from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI

from fevaldesign.pde import compat
from fevaldesign.pde.context.meshes import Meshes
from fevaldesign.pde.context.originals import Originals
from fevaldesign.pde.context.parallel import DofLayout
from fevaldesign.pde.context.store import Store
from fevaldesign.pde.context.variables import Variables

BYTES_PER_ENTRY = 8
#: The most factorisations that all the models of a process keep for reuse. Each takes five of the
#: 2,048 communicators that MPICH has, and meshes and each problem's first solver need the rest.
MOST_KEPT_IN_PROCESS = 256


class Destroyable(Protocol):
    """A PETSc object, or something that holds some."""

    def destroy(self) -> object: ...


Owned = TypeVar("Owned", bound=Destroyable)


class MemoryBudget:
    """The most bytes, on one rank, that each cache may take of a model's ``memory``."""

    def __init__(self, memory: float) -> None:
        self.factorisations = memory / 2  # the largest things that are kept
        self.solutions = memory / 4
        self.adjoints = memory / 8
        self.checkpoints = memory / 8
        self.guesses = memory / 16


class Resources:
    """The mesh, caches, counters and PETSc objects of one model, with ``memory`` bytes a rank.

    Attributes:
        mesh: That of the first unknown.
        spaces: Those of the computed Functions.
        solutions: Solutions and tangents, by the inputs that they depend on.
        adjoints: The coefficients of stored adjoints.
        bases: Reduced bases. They share the factorisations' budget, less their operators' terms.
        expressions: Compiled expressions.
    """

    _kept_in_process: ClassVar[int] = 0

    def __init__(self, variables: Variables, memory: float) -> None:
        self.mesh = mesh = variables.computed[0].function_space.mesh
        self.spaces = [function.function_space for function in variables.computed]
        self.meshes, self.originals = Meshes(mesh), Originals(variables)
        for function in variables.computed:
            self.meshes.read_by(function)
        self.comm: MPI.Comm = mesh.comm
        self.budget = MemoryBudget(memory)
        self.counts: Counter[str] = Counter(factorisations=0, solves=0, time_steps=0)
        self.solutions = Store(self.budget.solutions)
        self.adjoints = Store(self.budget.adjoints)
        self.bases = Store(self.budget.factorisations)
        self.expressions: dict[Hashable, fem.Expression] = {}
        self._factor_bytes, self._kept = 0.0, 0
        self._has_collected = False
        self._layouts: dict[Hashable, DofLayout] = {}
        self._cell_spaces: dict[Mesh, fem.FunctionSpace] = {}
        self._destructors: list[Callable[[], object]] = []

    def cell_space(self, mesh: Mesh) -> fem.FunctionSpace:
        """Return the piecewise constant (DG0) space on ``mesh``. Collective on first use."""
        if mesh not in self._cell_spaces:
            self._cell_spaces[mesh] = fem.functionspace(mesh, ("DG", 0))
        return self._cell_spaces[mesh]

    def layout(self, space: fem.FunctionSpace) -> DofLayout:
        """Return the layout of a function space. Collective on first use."""
        key = compat.handle(space)
        if key not in self._layouts:
            self._layouts[key] = DofLayout(space)
        return self._layouts[key]

    def bytes_of(self, functions: Iterable[fem.Function]) -> float:
        """Return the mean memory, on one rank, of a copy of these Functions."""
        entries = sum(self.layout(function.function_space).total for function in functions)
        return BYTES_PER_ENTRY * entries / self.comm.size

    def has_room_for_factors(self, size: float) -> bool:
        """Say whether another factorisation of ``size`` bytes fits in the budgets. Collective."""
        if self._factor_bytes + self.bases.size + size > self.bases.budget:
            return False
        if Resources._kept_in_process >= MOST_KEPT_IN_PROCESS and not self._has_collected:
            self._has_collected = True
            gc.collect()  # a dropped model gives its share back only then
        # The ranks' counts differ if they hold other models besides this one.
        return self.comm.allreduce(Resources._kept_in_process, MPI.MAX) < MOST_KEPT_IN_PROCESS

    def count_factors(self, size: float, count: int) -> None:
        """Charge ``count`` factorisations of ``size`` bytes to the budgets. Negative refunds."""
        self._factor_bytes += count * size
        self._kept += count
        Resources._kept_in_process += count

    def own(self, thing: Owned) -> Owned:
        """Have `close` destroy ``thing``, and return it."""
        self._destructors.append(thing.destroy)
        return thing

    def close(self) -> None:
        """Destroy what the model owns, newest first on every rank. Collective."""
        while self._destructors:
            self._destructors.pop()()
        Resources._kept_in_process -= self._kept
        self._kept = 0
        self.solutions.clear()
        self.adjoints.clear()
        self.bases.clear()
        self._layouts.clear()
        self.expressions.clear()

    #: So that the resources of one model can `own` those of a copy.
    destroy = close
