"""Guards against a dependence on an input that the forms do not show.

A Function or a Constant filled in Python looks the same whether or not an input went into it, and
no later test can tell: it stays put when the input moves, so values and gradients are wrong
together. So the user has to declare each one in ``fixed``.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from fevaldesign.columns import Array
from fevaldesign.errors import InputError
from fevaldesign.pde import compat, script, symbolic
from fevaldesign.pde.adjoint.loop_equations import LoopEquations
from fevaldesign.pde.context import Context
from fevaldesign.pde.materials import Indicator
from fevaldesign.pde.random_field import RandomField
from fevaldesign.pde.suspect import Suspect


class FixedItem(NamedTuple):
    """A Function or a Constant, as it was when the model was built."""

    label: str
    is_function: bool
    array: Array  #: a view, which follows later changes
    original: bytes
    #: The storage that the script filled: for a copy of an initial state, that of the original.
    source: Hashable
    #: Whether a time loop reads it only at its start.
    is_start: bool


class FixedData:
    """The Functions and Constants that a model reads, but neither computes nor varies.

    They are handled as C++ objects, since a DOLFINx condition gives its value only as one.

    Args:
        prepared: The UFL of the equations and the outputs.
        conditions: The DOLFINx conditions whose values the model takes to be fixed.
        declared: What the user has listed in ``fixed``.

    Attributes:
        handles: The C++ object of each.
        items: Each as it was when the model was built.
        zeros: A label for each undeclared Constant that is zero, by its C++ object.
    """

    def __init__(
        self,
        context: Context,
        prepared: Sequence[ufl.Form | Expr],
        conditions: Sequence[fem.DirichletBC],
        declared: Sequence[fem.Function | fem.Constant],
        loop: LoopEquations | None,
    ) -> None:
        self._context, variables, names = context, context.variables, script.variables()
        inputs = {held.constant for held in variables.inputs.values()}
        changing = {*inputs, *variables.computed, *variables.clocks}
        for item in declared:
            if not isinstance(item, fem.Function | fem.Constant):
                raise InputError(
                    f"'fixed' lists Functions and Constants, not a {type(item).__name__}."
                )
            if item in changing:
                name = names.get(compat.handle(item), str(item))
                raise InputError(f"'{name}' is listed as fixed, but the model changes it.")
        terminals = frozenset().union(*map(symbolic.reads, prepared)) - changing
        read = [t for t in symbolic.ordered(terminals) if not isinstance(t, Suspect)]
        self._read = [t for t in read if isinstance(t, fem.Function | fem.Constant)]
        for field in self._read:
            if isinstance(field, RandomField) and field not in set(declared):
                name = script.name_of(field)
                raise InputError(
                    f"The RandomField '{name}' is not an input, so it would not vary. Add "
                    f"'{name}': {name} to inputs=. To keep it as it is, pass fixed=[{name}]."
                )
        # A number passed to dirichletbc becomes a Constant that the user never sees.
        values = [condition.g for condition in conditions]
        values = [value for value in values if _is_function(value) or value in names]
        clocks = [compat.handle(clock) for clock in variables.clocks]
        handles = [*map(compat.handle, self._read), *(v for v in values if v not in clocks)]
        self.handles: list[Any] = list(dict.fromkeys(handles))

        copies = loop.starts if loop else {}
        internal = [*copies, *(t for t in self._read if isinstance(t, Indicator))]
        exempt = [compat.storage(compat.handle(item)) for item in [*declared, *internal]]
        others = [h for h in self.handles if not any(compat.storage(h) is v for v in exempt)]
        if undeclared := [h for h in others if _is_function(h) or h.value.any()]:
            raise InputError(_refusal(undeclared, names, in_loop=loop is not None))
        self.zeros = {handle: _label(handle, names) for handle in others}

        sources = {compat.handle(copy): compat.handle(source) for copy, source in copies.items()}
        starts = _read_only_at_start(loop) if loop else set()
        self.items = [_item(h, sources.get(h, h), names, h in starts) for h in self.handles]

    def holding_by_cell(self, value: float) -> str | None:
        """Name a piecewise constant Function that equals ``value`` in some cell. Collective."""
        for data in self._read:
            if isinstance(data, fem.Function) and not isinstance(data, Indicator):
                by_cell = data.ufl_element().embedded_superdegree == 0
                if by_cell and self._context.anywhere((data.x.array == value).any()):
                    return script.name_of(data)
        return None

    def check(self) -> None:
        """Raise an InputError if any has changed since the model was built. Collective."""
        for label, is_function, array, original, _, _ in self.items:
            changed = array.tobytes() != original
            if self._context.anywhere(changed) if is_function else changed:
                raise InputError(
                    f"{label} has changed since the model was built, which the model can neither "
                    "follow nor differentiate. Make it an input or an Interpolation, or build a "
                    "new model."
                )


def _is_function(handle: object) -> bool:
    return hasattr(handle, "x")


def _read_only_at_start(loop: LoopEquations) -> set[Hashable]:
    in_steps = frozenset().union(*(equation.terminals for equation in loop.step))
    return {compat.handle(t) for t in loop.terminals - in_steps if isinstance(t, fem.Function)}


def _item(handle: Any, source: Any, names: Mapping[object, str], is_start: bool) -> FixedItem:
    array = handle.x.array if _is_function(handle) else handle.value
    label, storage = _label(source, names), compat.storage(source)
    return FixedItem(label, _is_function(handle), array, array.tobytes(), storage, is_start)


def _label(handle: Any, names: Mapping[object, str]) -> str:
    if handle in names:
        return f"'{names[handle]}'"
    if _is_function(handle):
        return f"a Function named '{handle.name}'"
    return f"a Constant of value {np.array2string(np.asarray(handle.value), precision=6)}"


def _refusal(handles: Sequence[object], names: Mapping[object, str], in_loop: bool) -> str:
    labels = ", ".join(_label(handle, names) for handle in handles)
    listing = ", ".join(names.get(handle, "...") for handle in handles)
    of_time = (
        " The same goes for the time: what the script's loop set at each step would stay at its "
        "last value. Write that as a UFL expression of the time, as in pde.Dirichlet(10 * t, ...), "
        "and pass time=t to the Transient."
    )
    return (
        f"The model reads {labels}, and cannot tell whether an input went into the values. If "
        f"none did, say so with fixed=[{listing}]. If one did, write the value as a UFL expression "
        "of the input, or add the Interpolation or the Problem that computes it; otherwise it "
        f"would not follow the input, and the gradient would be wrong.{of_time if in_loop else ''}"
    )
