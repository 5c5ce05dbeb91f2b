"""Where an evaluation has got to."""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager

from fevaldesign.columns import Columns
from fevaldesign.pde.context.graph import DependencyGraph
from fevaldesign.pde.context.variables import Terminal


class EvaluationState:
    """The present point, time level and batch. Only its own methods change them.

    Attributes:
        point: The value of each input that has been set.
        level: The time level that the Functions of a time loop hold.
        call: How many calls of ``evaluate`` have begun.
        batch: The points of the present call, or None if no factorisation is worth keeping.
        basis: Stands for the reduced bases that now give the solutions. None for full solves.
    """

    def __init__(self, graph: DependencyGraph) -> None:
        self._graph = graph
        self._arrays = {
            name: (constant.value, entry)
            for name, (constant, entry) in graph.variables.inputs.items()
        }
        self.point: dict[str, float] = {}
        self.level = 0
        self.call = 0
        self.batch: Columns | None = None
        self.basis: Hashable = None

    def set_point(self, point: Mapping[str, float]) -> None:
        """Give the inputs in ``point``, and their Constants, new values."""
        for name, value in point.items():
            array, entry = self._arrays[name]
            array[entry] = self.point[name] = value

    def set_level(self, level: int) -> None:
        """Move to a time level."""
        self.level = level

    def begin_call(self) -> None:
        """Count a call of ``evaluate``."""
        self.call += 1

    @contextmanager
    def in_batch(self, points: Columns) -> Iterator[None]:
        """Tell the solvers, for the length of a block, which points are to come."""
        self.batch = points
        try:
            yield
        finally:
            self.batch = None

    @contextmanager
    def in_basis(self, basis: Hashable) -> Iterator[None]:
        """Within a ``with`` block, add ``basis`` to the cache keys of what reads a solution."""
        outer, self.basis = self.basis, basis
        try:
            yield
        finally:
            self.basis = outer

    def key(self, terminals: Collection[Terminal]) -> Callable[[], Hashable]:
        """Return a function whose cache key changes whenever one of ``terminals`` may have."""
        variables = self._graph.variables
        names = variables.in_order(self._graph.inputs_of(terminals))
        clocks = [clock.value for clock in variables.clocks if clock in terminals]
        evolves = any(t in variables.evolving and t not in variables.clocks for t in terminals)
        reads_solution = bool(self._graph.varying(terminals))
        return lambda: (
            *[self.point[name] for name in names],
            *[float(clock) for clock in clocks],
            self.level if evolves else 0,
            self.basis if reads_solution else None,
        )


def always_new() -> Hashable:
    """Return a key that equals no other, for what must never be taken from a cache."""
    return object()
