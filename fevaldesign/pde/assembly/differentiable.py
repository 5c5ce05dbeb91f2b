"""The contract of every vector that a model differentiates.

Write ``m`` for the inputs that are being differentiated for, which are given by their ``names``,
and ``u`` for the computed Functions. A *tangent* is ``du/dm``, of shape (names, local
degrees of freedom). An *adjoint load* is ``dJ/du`` for an output ``J``. A name that is not an
input's is held by no form, and so has an effect only through the Functions.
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
    """The accumulators of one reverse-mode sweep, from an output back to the inputs.

    Args:
        names: The inputs to differentiate for.
        varying: The Functions that depend on them.
        partials: For a block's first Function, a callable that returns a term of ``∂F/∂m`` which
            the residual's UFL lacks, shape (names, local degrees of freedom).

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
        """Say whether a load on ``function`` can reach the gradient."""
        return function in self._varying

    def visit(self, function: fem.Function, adjoint: Array | None, reactions: Array) -> None:
        """Let a subclass observe the block whose first Function is ``function``.

        ``adjoint`` has shape (local degrees of freedom,), or is None if the block does not solve.
        ``reactions`` is ``dJ/dg`` for its prescribed values, shape (fixed degrees of freedom,).
        """

    def add_load(self, function: fem.Function, load: Array) -> None:
        """Add ``load``, shape (local degrees of freedom,), to the adjoint load on ``function``."""
        self.loads[function] = self.loads[function] + load if function in self.loads else load


class Differentiable(Protocol):
    """A rank's share of a vector ``f(m, u)``."""

    terminals: frozenset[Terminal]

    def value(self) -> Array:
        """Return ``f``, shape (entries,)."""

    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Array:
        """Return ``∂f/∂m + ∂f/∂u du/dm``, shape (names, entries). Missing ``tangents`` are zero."""

    def evaluate_adj(self, weights: Array, sweep: AdjointSweep) -> None:
        """Add ``weights @ ∂f/∂m`` to the ``sweep``'s gradient, and ``weights @ ∂f/∂u`` to loads."""


class FixedVector:
    """A `Differentiable` vector of constant ``values``, shape (entries,)."""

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
    """Return ``vector``'s value stacked on its `evaluate_tlm` for ``names`` and ``tangents``."""
    value = vector.value()[None]
    return np.concatenate([value, vector.evaluate_tlm(names, tangents)]) if names else value
