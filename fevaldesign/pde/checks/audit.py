"""Guards against a dependence on an input that the forms do not show.

A Function or a Constant filled in Python looks the same whether or not an input went into it, and
no later test can tell: it stays put when the input moves, so values and gradients are wrong
together. So the user has to vouch for each one.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from fevaldesign.errors import InputError
from fevaldesign.pde import symbolic
from fevaldesign.pde.checks import script
from fevaldesign.pde.context import Context


def _array(data: Any) -> Any:
    return data.x.array if hasattr(data, "x") else data.value


class FixedData:
    """The Functions and Constants that a model reads, but neither computes nor varies."""

    def __init__(self, context: Context, declared: Sequence[Any]) -> None:
        self._context, variables = context, script.variables()
        inputs = {constant for constant, _ in context.inputs.values()}
        for item in declared:
            if not isinstance(item, fem.Function | fem.Constant):
                raise InputError(
                    f"'fixed' lists Functions and Constants, not a {type(item).__name__}."
                )
            if item in inputs or item in context.depends or item in context.clocks:
                name = variables.get(item._cpp_object, str(item))
                raise InputError(f"'{name}' is listed as fixed, but the model changes it.")
        read = frozenset().union(*map(symbolic.reads, context.written))
        read -= {*inputs, *context.depends, *context.clocks}
        data = [t._cpp_object for t in symbolic.ordered(read) if hasattr(t, "_cpp_object")]
        # A number passed to dirichletbc becomes a Constant that the user never sees.
        data += [v for v in context.boundary_values if hasattr(v, "x") or v in variables]
        vouched = [getattr(item._cpp_object, "x", item._cpp_object) for item in declared]
        unknown = [
            item
            for item in dict.fromkeys(data)
            if not any(getattr(item, "x", item) is known for known in vouched)
            and (hasattr(item, "x") or item.value.any())
        ]
        if unknown:
            raise InputError(_refusal(unknown, variables))
        self._kept = [
            (_label(item, variables), hasattr(item, "x"), _array(item), _array(item).tobytes())
            for item in dict.fromkeys(data)
        ]
        places = script.frozen_at(inputs, data)
        #: For each input whose value the script has used in Python, a sentence that says where.
        self.doubts = {
            name: f"{places[constant]} uses the present value of the input '{name}'. What is "
            "computed there does not follow the input, and is missing from the gradient. Write it "
            "in UFL with the input's Constant, or as an Interpolation or a Problem of the model. "
            "If it does not feed the model, move it after the UFLModel."
            for name, (constant, _) in context.inputs.items()
            if constant in places
        }

    def check(self) -> None:
        """Refuse to go on if any has changed. Collective."""
        for label, is_function, array, original in self._kept:
            changed = array.tobytes() != original
            if self._context.anywhere(changed) if is_function else changed:
                raise InputError(
                    f"{label} has changed since the model was built, which the model can neither "
                    "follow nor differentiate. Make it an input or an Interpolation, or build a "
                    "new model."
                )


def _label(item: Any, variables: dict[Any, str]) -> str:
    if item in variables:
        return f"'{variables[item]}'"
    if hasattr(item, "x"):
        return f"a Function named '{item.name}'"
    return f"a Constant of value {np.array2string(np.asarray(item.value), precision=6)}"


def _refusal(unknown: list[Any], variables: dict[Any, str]) -> str:
    labels = ", ".join(_label(item, variables) for item in unknown)
    names = ", ".join(variables.get(item, "...") for item in unknown)
    return (
        f"The model reads {labels}, and cannot tell whether an input went into the values. If "
        f"none did, say so with fixed=[{names}]. If one did, write the value as a UFL expression "
        "of the input, or add the Interpolation or the Problem that computes it; otherwise it "
        "would not follow the input, and the gradient would be wrong."
    )
