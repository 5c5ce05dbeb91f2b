"""What passes between a model and a user's function: named arguments in, real numbers out."""

import inspect
from typing import Any

import numpy as np

from fevaldesign.columns import Array, Columns
from fevaldesign.errors import InputError


def signature(name: str, function: Any) -> dict[str, bool]:
    """Return a function's arguments, each with whether it has a default."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        raise InputError(f"'{name}' is not a Python function. Pass one.") from None
    for argument in arguments:
        if argument.kind in (argument.POSITIONAL_ONLY, argument.VAR_POSITIONAL):
            raise InputError(
                f"'{name}' takes '{argument}' by position, but inputs are matched by name. Wrap "
                "it in a function with named arguments."
            )
    return {a.name: a.default is not a.empty for a in arguments if a.kind != a.VAR_KEYWORD}


def real(array: np.ndarray) -> np.ndarray:
    """Return NaN in place of complex numbers, as NumPy gives for the root of a negative one."""
    return np.where(array.imag == 0, array.real, np.nan) if array.dtype.kind == "c" else array


def one_for_each(output: str, result: Any, count: int) -> Array:
    """Return a function's result as a column, or refuse it."""
    array = real(np.asarray(result))
    if array.dtype.kind not in "iufb" or array.shape not in [(), (count,)]:
        raise InputError(
            f"'{output}' returned {array.dtype} of shape {array.shape} for {count} point(s). "
            "Return one real number for each point."
        )
    return np.full(count, array, dtype=float)


def as_table(given: Any) -> Columns:
    """Return columns of one length from a user's arrays, lists or plain numbers."""
    columns = {name: np.atleast_1d(np.asarray(v, float)) for name, v in (given or {}).items()}
    lengths = {len(column) for column in columns.values()} - {1}
    if len(lengths) > 1 or any(column.ndim > 1 for column in columns.values()):
        shapes = ", ".join(f"'{name}' {column.shape}" for name, column in columns.items())
        raise InputError(f"the columns have the shapes {shapes}. Give them one length.")
    count = max(lengths, default=1)
    return {name: c if len(c) == count else c.repeat(count) for name, c in columns.items()}
