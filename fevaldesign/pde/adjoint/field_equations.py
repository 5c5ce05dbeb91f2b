"""A random field as the first equation of a tape: ``u = basis @ coefficients``.

No form holds the coefficients. So one adjoint load on the field gives the derivatives for all its
modes, by one product with the basis.
"""

from collections.abc import Sequence

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.pde.adjoint.equations import Equation
from fevaldesign.pde.assembly import nodal
from fevaldesign.pde.assembly.differentiable import AdjointSweep, Arrays
from fevaldesign.pde.context.variables import Names, Terminal
from fevaldesign.pde.random_field import RandomField


class _SumOfModes:
    """A field's values at the degrees of freedom that this rank owns, as a `Differentiable`."""

    def __init__(self, field: RandomField, names: Sequence[str], owned: int) -> None:
        self._field, self._owned = field, owned
        self._numbers = {name: number for number, name in enumerate(names)}
        self.terminals = frozenset[Terminal]([field.coefficients])

    def _rows_and_modes(self, names: Names) -> tuple[list[int], list[int]]:
        """Return the places of this field's coefficients among some names, and their modes."""
        rows = [row for row, name in enumerate(names) if name in self._numbers]
        return rows, [self._numbers[names[row]] for row in rows]

    def value(self) -> Array:
        return self._field.basis[: self._owned] @ self._field.coefficients.value

    def evaluate_tlm(self, names: Names, tangents: Arrays) -> Array:
        rows, modes = self._rows_and_modes(names)
        result = np.zeros((len(names), self._owned))
        result[rows] = self._field.basis[: self._owned, modes].T
        return result

    def evaluate_adj(self, weights: Array, sweep: AdjointSweep) -> None:
        rows, modes = self._rows_and_modes(sweep.names)
        sweep.gradient[rows] += (weights @ self._field.basis[: self._owned])[modes]


def prepare_field(name: str, field: RandomField) -> Equation:
    """Return the equation of the random field that is the input ``name``."""
    dofs = np.flatnonzero(nodal.owned_dofs(field.function_space)).astype(np.int32)
    vector = _SumOfModes(field, field.expansion.names(name), len(dofs))
    prescribed = nodal.Prescribed([nodal.Piece(dofs, vector)])
    return Equation((field,), prescribed, vector.terminals, [field.coefficients[0]])
