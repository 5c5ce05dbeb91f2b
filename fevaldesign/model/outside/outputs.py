"""What a simulator's function returns, and how the names of its outputs are learnt."""

import ast
import inspect
import textwrap
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from fevaldesign.errors import InputError
from fevaldesign.model.arguments import real_or_nan
from fevaldesign.model.outside.series import Series

#: The result of one run.
Outputs = dict[str, float | Series]
#: Each output's name, with those of its coordinates.
Layout = dict[str, tuple[str, ...]]

EXAMPLE = 'outputs={"final": [], "probe": ["t"]}'


def checked_outputs(result: Any) -> Outputs:
    """Return a function's result as floats and series, or refuse it."""
    if not isinstance(result, Mapping) or not result:
        raise InputError(
            f"the simulator returned {result!r:.60}. Return a dictionary of outputs by name, as in "
            '{"final": 301.2, "probe": fd.Series(t=times, value=values)}.'
        )
    outputs: Outputs = {}
    for name, value in result.items():
        if isinstance(value, Series):
            outputs[str(name)] = value
            continue
        number = real_or_nan(np.asarray(np.nan if value is None else value))
        if number.dtype.kind not in "iufb" or number.size != 1:
            raise InputError(
                f"the simulator returned {number.dtype} of shape {number.shape} as '{name}'. "
                "Return one number, or a series with its coordinate: fd.Series(t=..., value=...)."
            )
        outputs[str(name)] = float(number.item())
    return outputs


def layout_of(outputs: Outputs) -> Layout:
    """Return the names of each output's coordinates."""
    return {
        name: tuple(value.coordinates) if isinstance(value, Series) else ()
        for name, value in outputs.items()
    }


def stated_layout(outputs: Any) -> Layout:
    """Check the user's ``outputs``: a list of names, or a dictionary with their coordinates."""
    if isinstance(outputs, list | tuple):
        outputs = dict.fromkeys(map(str, outputs), ())
    is_valid = isinstance(outputs, Mapping) and all(
        isinstance(names, list | tuple) and all(isinstance(each, str) for each in [name, *names])
        for name, names in outputs.items()
    )
    if not (is_valid and outputs):
        raise InputError(f"outputs: list each one's coordinates by its name, as in {EXAMPLE}.")
    return {name: tuple(names) for name, names in outputs.items()}


def _returns(node: ast.AST) -> Iterator[ast.expr | None]:
    """Yield what a function returns, but not what the functions inside it do."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Return):
            yield child.value
        elif not isinstance(child, ast.FunctionDef | ast.ClassDef):
            yield from _returns(child)


def _coordinates(node: ast.expr) -> tuple[str, ...] | None:
    """Return the coordinates of an expression that is plainly a series or a number, or None."""
    match node:
        case ast.Call(func=ast.Name(id="Series") | ast.Attribute(attr="Series"), keywords=keywords):
            names = [keyword.arg for keyword in keywords if keyword.arg != "value"]
            return None if None in names else tuple(map(str, names))
        case ast.Constant() | ast.BinOp() | ast.UnaryOp():
            return ()
        case ast.Call(func=ast.Name(id="float" | "max" | "min" | "sum" | "round" | "abs")):
            return ()
        case ast.Call(func=ast.Attribute(attr="max" | "min" | "mean" | "sum" | "item")):
            return ()
        case ast.Subscript(slice=ast.UnaryOp() | ast.Tuple()):  # the last value, or one of a table
            return ()
    return None


def _written_layout(node: ast.expr | None) -> Layout | None:
    if not isinstance(node, ast.Dict):
        return None
    layout = {}
    for key, value in zip(node.keys, node.values, strict=True):
        coordinates = _coordinates(value)
        if coordinates is None or not isinstance(key, ast.Constant):
            return None
        layout[str(key.value)] = coordinates
    return layout


def layout_in_source(function: Callable[..., Any]) -> Layout | None:
    """Read the outputs off a function's ``return {...}``, which saves a run. None if in doubt."""
    if not inspect.isfunction(function) or hasattr(function, "__wrapped__"):
        return None
    try:
        definition = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    except (OSError, SyntaxError, IndexError):
        return None
    if not isinstance(definition, ast.FunctionDef) or definition.name != function.__name__:
        return None
    layouts = list(map(_written_layout, _returns(definition)))
    return layouts[0] if layouts and layouts.count(layouts[0]) == len(layouts) else None
