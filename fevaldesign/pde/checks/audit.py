"""Guards against a dependence on an input that the forms do not show.

A Function or a Constant filled in Python looks the same whether or not an input went into it, and
no later test can tell: it stays put when the input moves, so values and gradients are wrong
together. So the user has to vouch for each one.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from fevaldesign.columns import Array
from fevaldesign.errors import InputError
from fevaldesign.pde import compat, symbolic
from fevaldesign.pde.checks import script
from fevaldesign.pde.context import Context
from fevaldesign.pde.suspect import Suspect


class _Snapshot(NamedTuple):
    """A Function or a Constant, as it was when the model was built."""

    label: str
    is_function: bool
    array: Array  #: a view, which follows later changes
    original: bytes


class FixedData:
    """The Functions and Constants that a model reads, but neither computes nor varies.

    They are handled as C++ objects, since a DOLFINx condition gives its value only as one.

    Args:
        context: The model's context.
        prepared: The UFL of the equations and the outputs.
        conditions: The DOLFINx conditions whose values the model takes to be fixed.
        declared: What the user has vouched for.

    Attributes:
        doubts: For each input whose value the script has used in Python, a sentence on where.
    """

    def __init__(
        self,
        context: Context,
        prepared: Sequence[ufl.Form | Expr],
        conditions: Sequence[fem.DirichletBC],
        declared: Sequence[fem.Function | fem.Constant],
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
        read = symbolic.ordered([t for t in terminals if not isinstance(t, Suspect)])
        handles = [compat.handle(t) for t in read if isinstance(t, fem.Function | fem.Constant)]
        # A number passed to dirichletbc becomes a Constant that the user never sees.
        values = [condition.g for condition in conditions]
        handles += [value for value in values if _is_function(value) or value in names]
        handles = list(dict.fromkeys(handles))
        vouched = [_storage(compat.handle(item)) for item in declared]
        unvouched = [
            handle
            for handle in handles
            if not any(_storage(handle) is storage for storage in vouched)
            and (_is_function(handle) or handle.value.any())
        ]
        if unvouched:
            raise InputError(_refusal(unvouched, names))
        self._snapshots = [_snapshot(handle, names) for handle in handles]
        lines = script.frozen_at(inputs, handles)
        self.doubts = {
            name: f"{lines[constant]} uses the present value of the input '{name}'. What is "
            "computed there does not follow the input, and is missing from the gradient. Write it "
            "in UFL with the input's Constant, or as an Interpolation or a Problem of the model. "
            "If it does not feed the model, move it after the UFLModel."
            for name, (constant, _) in variables.inputs.items()
            if constant in lines
        }

    def check(self) -> None:
        """Refuse to go on if any has changed. Collective."""
        for label, is_function, array, original in self._snapshots:
            changed = array.tobytes() != original
            if self._context.anywhere(changed) if is_function else changed:
                raise InputError(
                    f"{label} has changed since the model was built, which the model can neither "
                    "follow nor differentiate. Make it an input or an Interpolation, or build a "
                    "new model."
                )


def _is_function(handle: object) -> bool:
    return hasattr(handle, "x")


def _storage(handle: object) -> object:
    """Return what holds the values. A Function shares it with its sub-functions."""
    return getattr(handle, "x", handle)


def _snapshot(handle: Any, names: Mapping[object, str]) -> _Snapshot:
    array = handle.x.array if _is_function(handle) else handle.value
    return _Snapshot(_label(handle, names), _is_function(handle), array, array.tobytes())


def _label(handle: Any, names: Mapping[object, str]) -> str:
    if handle in names:
        return f"'{names[handle]}'"
    if _is_function(handle):
        return f"a Function named '{handle.name}'"
    return f"a Constant of value {np.array2string(np.asarray(handle.value), precision=6)}"


def _refusal(handles: Sequence[object], names: Mapping[object, str]) -> str:
    labels = ", ".join(_label(handle, names) for handle in handles)
    listing = ", ".join(names.get(handle, "...") for handle in handles)
    return (
        f"The model reads {labels}, and cannot tell whether an input went into the values. If "
        f"none did, say so with fixed=[{listing}]. If one did, write the value as a UFL expression "
        "of the input, or add the Interpolation or the Problem that computes it; otherwise it "
        "would not follow the input, and the gradient would be wrong."
    )
