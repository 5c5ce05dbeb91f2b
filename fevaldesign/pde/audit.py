"""Guards against a dependence on an input that the forms do not show.

A Function or a Constant filled in Python looks the same whether or not an input went into it, and
no later test can tell: it stays put when the input moves, so values and gradients are wrong
together. So the user has to vouch for each one.
"""

import ast
import inspect
import linecache
import warnings
from collections.abc import Iterator, Sequence
from types import FrameType
from typing import Any

import numpy as np
from dolfinx import fem

from fevaldesign.errors import InputError
from fevaldesign.pde import symbolic
from fevaldesign.pde.context import Context


def _callers() -> Iterator[FrameType]:
    """Yield the frames of the file that is building the model, innermost first."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("fevaldesign.pde"):
        frame = frame.f_back
    file = frame and frame.f_code.co_filename
    while frame and frame.f_code.co_filename == file:
        yield frame
        frame = frame.f_back


def _variables() -> dict[Any, str]:
    """Return the names that the user's script has for its Functions and Constants."""
    names: dict[Any, str] = {}
    for frame in _callers():
        for name, value in {**frame.f_globals, **frame.f_locals}.items():
            if isinstance(value, fem.Function | fem.Constant):
                names.setdefault(value._cpp_object, name)
    return names


def _array(data: Any) -> Any:
    return data.x.array if hasattr(data, "x") else data.value


class FixedData:
    """The Functions and Constants that a model reads, but neither computes nor varies."""

    def __init__(self, context: Context, declared: Sequence[Any]) -> None:
        self._context, variables = context, _variables()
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
        _warn_of_readings(context, variables)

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


def _warn_of_readings(context: Context, variables: dict[Any, str]) -> None:
    """Warn where the script takes the number out of an input, as in ``np.exp(k.value)``."""
    frame = next(_callers(), None)
    if frame is None or context.comm.rank > 0:
        return
    inputs = {variables.get(c._cpp_object): name for name, (c, _) in context.inputs.items()}
    file, first = frame.f_code.co_filename, frame.f_code.co_firstlineno
    try:
        tree = ast.parse("".join(linecache.getlines(file)))
    except SyntaxError:
        return
    for node in _readings(tree):
        local = node.id in frame.f_locals and frame.f_locals is not frame.f_globals
        if node.id in inputs and (first if local else 0) <= node.lineno <= frame.f_lineno:
            warnings.warn_explicit(
                f"This line takes the number out of the input '{inputs[node.id]}'. Whatever is "
                "computed from that number does not follow the input, and is missing from the "
                f"gradient. If it feeds the model, use '{node.id}' itself, with UFL's functions.",
                UserWarning,
                file,
                node.lineno,
            )


def _readings(node: ast.AST) -> Iterator[ast.Name]:
    """Yield each ``k`` of ``k.value``, ``float(k)`` and ``math.f(k)``, unless it is only shown."""
    called = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
    stored = isinstance(getattr(node, "ctx", None), ast.Store)
    if called == "print" or stored or isinstance(node, ast.JoinedStr | ast.Assert):
        return
    if isinstance(node, ast.Attribute) and node.attr == "value":
        yield from [node.value] if isinstance(node.value, ast.Name) else []
    if isinstance(node, ast.Call) and (called == "float" or called.startswith("math.")):
        yield from (argument for argument in node.args if isinstance(argument, ast.Name))
    for child in ast.iter_child_nodes(node):
        yield from _readings(child)
