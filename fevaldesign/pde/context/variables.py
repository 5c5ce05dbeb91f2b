"""The Constants and Functions whose values a model changes."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr, Indexed

from fevaldesign.errors import InputError
from fevaldesign.pde import compat, script
from fevaldesign.pde.suspect import refuse_suspects

#: Names of inputs.
Names = tuple[str, ...]
#: What a form reads.
Terminal = ufl.Coefficient | ufl.Constant


class Input(NamedTuple):
    """Where the value of an input is held: ``constant.value[entry]``."""

    constant: fem.Constant
    entry: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Variables:
    """The roles of a model's terminals, which are known before any form is read."""

    inputs: Mapping[str, Input]
    #: The Functions that the problems compute, in order.
    computed: tuple[fem.Function, ...]
    #: The Constants that a time loop sets: the time, and the length of the step.
    clocks: tuple[fem.Constant, ...]
    #: The Functions and Constants that change from one time level to the next.
    evolving: frozenset[Terminal]
    #: The random fields by name. They are among the computed Functions, and their modes are inputs.
    fields: Mapping[str, fem.Function]

    def named_in(self, terminals: Collection[Terminal]) -> frozenset[str]:
        """Return the inputs that are among these terminals."""
        return frozenset(name for name, held in self.inputs.items() if held.constant in terminals)

    def computed_in(self, terminals: Collection[Terminal]) -> list[fem.Function]:
        """Return the computed Functions among these terminals, oldest first on every rank."""
        return sorted((f for f in self.computed if f in terminals), key=lambda f: f.count())

    def in_order(self, names: Collection[str]) -> Names:
        """Sort names as the model lists its inputs."""
        return tuple(name for name in self.inputs if name in names)

    def computed_behind(self, function: fem.Function) -> fem.Function | None:
        """Return the computed Function that holds the same array as this one, or None."""
        vector = compat.vector_handle(function)
        return next((f for f in self.computed if compat.vector_handle(f) is vector), None)


def as_input(name: str, value: Expr) -> Input:
    """Check the ``value`` given as input ``name``: a scalar Constant, or a larger one's entry."""
    refuse_suspects(value, f"The input '{name}'")
    entry: tuple[int, ...] = ()
    constant = value
    if isinstance(value, Indexed) and not value.ufl_free_indices:
        constant, indices = value.ufl_operands
        entry = tuple(int(index) for index in indices)
    if isinstance(constant, fem.Function):
        field = script.name_of(constant)
        raise InputError(
            f"The input '{name}' is the Function '{field}', but an input is one number. Make it a "
            f"fem.Constant. For the value in one tagged region, write {field} = "
            f"pde.by_region(mesh, cell_tags, {{tag: {name}}}, elsewhere=...). For an uncertain "
            f"field, write {field} = pde.RandomField(mesh, sd=..., length=...), and remove its "
            "entry from the study."
        )
    if not isinstance(constant, fem.Constant):
        raise InputError(
            f"The input '{name}' is a {type(value).__name__}. Make it a fem.Constant, and use "
            "that Constant in the forms."
        )
    if len(entry) != len(constant.ufl_shape):
        raise InputError(
            f"The input '{name}' is a Constant of shape {constant.ufl_shape}, but an input is one "
            f"number. Name an entry, as in inputs={{'{name}': constant[0]}}."
        )
    if constant.dtype != np.float64:
        raise InputError(f"The input '{name}' holds {constant.dtype}. Models work in float64.")
    return Input(constant, entry)
