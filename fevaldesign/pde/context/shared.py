"""The one argument through which blocks, solvers and functionals reach what they share."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

from fevaldesign.pde.context import parallel
from fevaldesign.pde.context.graph import DependencyGraph
from fevaldesign.pde.context.resources import Owned, Resources
from fevaldesign.pde.context.state import EvaluationState
from fevaldesign.pde.context.variables import Variables


@dataclass(frozen=True, eq=False)
class Context:
    """A model's graph, state and resources, with shorthands. It holds nothing of its own."""

    graph: DependencyGraph
    state: EvaluationState
    resources: Resources

    @property
    def variables(self) -> Variables:
        return self.graph.variables

    @property
    def comm(self) -> Any:
        """The ``MPI.Comm``. petsc4py takes one, but its stubs say that it does not."""
        return self.resources.comm

    @property
    def counts(self) -> Counter[str]:
        return self.resources.counts

    def own(self, thing: Owned) -> Owned:
        """Have ``thing`` destroyed with the model, and return it."""
        return self.resources.own(thing)

    def total(self, local: parallel.Summand) -> parallel.Summand:
        """Return the sum over the ranks of a ``local`` array or number. Collective."""
        return parallel.total(self.resources.comm, local)

    def anywhere(self, condition: object) -> bool:
        """Say whether ``condition`` is true on any rank. Collective."""
        return parallel.anywhere(self.resources.comm, condition)
