"""What passes between a model and a user's function: named arguments in, real numbers out."""

import inspect
from typing import Any

import numpy as np

from fevaldesign.columns import Array, Columns
from fevaldesign.errors import InputError


def signature(name: str, function: Any) -> dict[str, bool]:
    """Return the arguments of ``function``, each with whether it has a default.

    ``name`` stands for the function in an error message.
    """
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


def real_or_nan(array: np.ndarray) -> np.ndarray:
    """Return ``array`` with NaN for each complex entry, as for the root of a negative number."""
    return np.where(array.imag == 0, array.real, np.nan) if array.dtype.kind == "c" else array


def checked_column(output: str, result: Any, count: int) -> Array:
    """Return the ``result`` of a user's ``output`` with the shape (count,), or refuse it."""
    array = real_or_nan(np.asarray(result))
    if array.dtype.kind not in "iufb" or array.shape not in [(), (count,)]:
        raise InputError(
            f"'{output}' returned {array.dtype} of shape {array.shape} for {count} point(s). "
            "Return one real number for each point."
        )
    return np.full(count, array, dtype=float)


def as_table(given: Any) -> Columns:
    """Return a table from a mapping of arrays, lists or numbers. Single values are repeated."""
    columns = {name: np.atleast_1d(np.asarray(v, float)) for name, v in (given or {}).items()}
    lengths = {len(column) for column in columns.values()} - {1}
    if len(lengths) > 1 or any(column.ndim > 1 for column in columns.values()):
        shapes = ", ".join(f"'{name}' {column.shape}" for name, column in columns.items())
        raise InputError(f"the columns have the shapes {shapes}. Give them one length.")
    count = max(lengths, default=1)
    return {name: c if len(c) == count else c.repeat(count) for name, c in columns.items()}
