"""The contract of every vector that a model differentiates.

Write ``m`` for the inputs that are being differentiated for, which are given by their ``names``,
and ``u`` for the computed Functions. A *tangent* is ``du/dm``, with a row for each name. An
*adjoint load* is ``dJ/du`` for an output ``J``. A name that is not an input's is held by no form,
and so has an effect only through the Functions.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Protocol

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fevaldesign.columns import Array
from fevaldesign.pde.context.variables import Names, Terminal

Indices = NDArray[np.integer]
Mask = NDArray[np.bool_]
#: An array for each of some Functions: their values, their tangents or their adjoint loads.
Arrays = dict[fem.Function, Array]
#: Shape (1 + names, entries). Row 0 is a vector, and row ``1 + i`` its derivative for name ``i``.
ValueAndDerivatives = Array


class AdjointSweep:
    """What has been gathered so far on the way back from one output to the inputs.

    Args:
        names: The inputs to differentiate for.
        varying: The Functions that depend on them.
        partials: By first unknown, what returns a term of ``∂F/∂m`` that a residual does not show.

    Attributes:
        gradient: This rank's share of ``dJ/dm``, shape (names,).
        loads: The adjoint load on each Function whose block has yet to be passed.
    """

    def __init__(
        self,
        names: Names,
        varying: Collection[fem.Function],
        partials: Mapping[fem.Function, Callable[[], Array]] | None = None,
    ) -> None:
        self.names, self._varying, self.partials = names, varying, partials or {}
        self.gradient = np.zeros(len(names))
        self.loads: Arrays = {}

    def needs(self, function: fem.Function) -> bool:
        """Say whether a load on a Function can reach the gradient."""
        return function in self._varying

    def visit(self, function: fem.Function, adjoint: Array | None, reactions: Array) -> None:
        """See a block's adjoint, if it solves, and the weights on the values that it prescribes.

        The block is known by its first Function. This is for a subclass to use.
        """

    def add_load(self, function: fem.Function, load: Array) -> None:
        """Add to the adjoint load on a Function."""
        self.loads[function] = self.loads[function] + load if function in self.loads else load


class Differentiable(Protocol):
    """A rank's share of a vector ``f(m, u)``."""

    terminals: frozenset[Terminal]

    def value(self) -> Array:
        """Return ``f``, shape (entries,)."""

    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Array:
        """Return ``∂f/∂m + ∂f/∂u du/dm``, shape (names, entries). A missing tangent is zero."""

    def evaluate_adj(self, weights: Array, sweep: AdjointSweep) -> None:
        """Add ``weights @ ∂f/∂m`` to the gradient, and ``weights @ ∂f/∂u`` to each ``u``'s load."""


class FixedVector:
    """A vector that depends on nothing."""

    terminals: frozenset[Terminal] = frozenset()

    def __init__(self, values: Array) -> None:
        self._values = values

    def value(self) -> Array:
        return self._values

    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Array:
        return np.zeros((len(names), len(self._values)))

    def evaluate_adj(self, weights: Array, sweep: AdjointSweep) -> None:
        pass


def value_and_derivatives(
    vector: Differentiable, names: Names, tangents: Arrays
) -> ValueAndDerivatives:
    """Return a vector above its derivatives."""
    value = vector.value()[None]
    return np.concatenate([value, vector.evaluate_tlm(names, tangents)]) if names else value
