"""Which inputs each computed Function depends on."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from types import MappingProxyType

from dolfinx import fem

from fevaldesign.pde.context.variables import Names, Terminal, Variables


@dataclass(frozen=True, eq=False)
class DependencyGraph:
    """The dependence of a model's solutions on its inputs. Made by a `GraphBuilder`."""

    variables: Variables
    #: The inputs behind each computed Function, directly or through an earlier one.
    depends: Mapping[Terminal, frozenset[str]]

    def inputs_of(self, terminals: Collection[Terminal]) -> frozenset[str]:
        """Return the inputs that these terminals depend on, directly or through a solve."""
        indirect = (self.depends.get(terminal, ()) for terminal in terminals)
        return self.variables.named_in(terminals).union(*indirect)

    def varying(self, terminals: Collection[Terminal]) -> list[fem.Function]:
        """Return the Functions among these terminals that depend on an input."""
        return [f for f in self.variables.computed_in(terminals) if self.depends[f]]

    def dependent_on(self, names: Names) -> frozenset[fem.Function]:
        """Return the computed Functions that depend on any input in ``names``."""
        return frozenset(f for f in self.variables.computed if self.depends_on(f, names))

    def depends_on(self, function: fem.Function, names: Names) -> bool:
        """Say whether a computed ``function`` depends on any input in ``names``."""
        return not self.depends[function].isdisjoint(names)


class GraphBuilder:
    """Builds the graph of a model's ``variables``, from its problems in the order of solution."""

    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self._depends: dict[Terminal, frozenset[str]] = {}

    @property
    def pending(self) -> frozenset[Terminal]:
        """The Functions that no problem has computed yet."""
        return frozenset(f for f in self._variables.computed if f not in self._depends)

    def add(
        self, functions: Iterable[fem.Function], terminals: Collection[Terminal]
    ) -> frozenset[str]:
        """Record that some Functions are computed from some terminals. Return their inputs."""
        inputs = self.build().inputs_of(terminals)
        for function in functions:
            self._depends[function] = inputs
        return inputs

    def build(self) -> DependencyGraph:
        """Return the graph of what has been added."""
        return DependencyGraph(self._variables, MappingProxyType(dict(self._depends)))
