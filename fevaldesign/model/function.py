"""Models made from Python functions."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fevaldesign.columns import Array, Columns, row, row_count
from fevaldesign.errors import InputError, suggest
from fevaldesign.model.base import Evaluation, Model
from fevaldesign.model.differences import differentiate
from fevaldesign.runtime.hashing import digest_object


def _signature(name: str, function: Any) -> dict[str, bool]:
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


def _column(output: str, result: Any, count: int) -> Array:
    array = np.asarray(result)
    if array.dtype.kind not in "iufb" or array.shape not in [(), (count,)]:
        raise InputError(
            f"'{output}' returned {array.dtype} of shape {array.shape} for {count} point(s). "
            "Return one real number for each point."
        )
    return np.full(count, array, dtype=float)


class FunctionModel(Model):
    """A model whose outputs are Python functions.

    Args:
        functions: A function for each output. Arguments are matched by name, and arrive as
            one-dimensional arrays of one length. Those that are neither controls nor parameters
            are sensor parameters.
        gradients: For any output, a function of the same arguments that returns the derivatives
            by input name. Finite differences supply those that are left out.
        vectorised: Set this to False for functions that take plain numbers, or that are slow.
            They are then called point by point, and the searches spend fewer evaluations.

    >>> model = FunctionModel({"area": lambda width, height: width * height})
    >>> point = {"width": np.array([3.0]), "height": np.array([2.0])}
    >>> model.evaluate("area", point, wrt=["width"]).gradients.round(8)
    array([[[2.]]])
    """

    def __init__(
        self,
        functions: Mapping[str, Callable[..., Any]],
        *,
        gradients: Mapping[str, Callable[..., Mapping[str, Any]]] | None = None,
        vectorised: bool = True,
    ) -> None:
        if not isinstance(functions, Mapping) or not functions:
            raise InputError('FunctionModel takes functions by name, as in {"level": level}.')
        self.vectorised, self.costly = vectorised, not vectorised
        self._functions, self._gradients = dict(functions), dict(gradients or {})
        self._arguments = {name: _signature(name, f) for name, f in self._functions.items()}
        for name in self._gradients:
            if name not in functions:
                raise InputError(f"gradients: '{name}' is no output. {suggest(name, functions)}")
        # Taken now, since functions may count their calls or fill a cache later.
        self._fingerprint = digest_object([self._functions, self._gradients])

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(self._functions)

    def arguments(self, output: str) -> tuple[str, ...]:
        return tuple(self._arguments[output])

    def optional_arguments(self, output: str) -> tuple[str, ...]:
        return tuple(name for name, optional in self._arguments[output].items() if optional)

    def fingerprint(self) -> str:
        return self._fingerprint

    def evaluate(
        self,
        output: str,
        points: Columns,
        *,
        sensors: Columns | None = None,
        wrt: Sequence[str] = (),
    ) -> Evaluation:
        n, m = row_count(points), row_count(sensors)
        if m > 1:
            points = {name: np.repeat(column, m) for name, column in points.items()}
        pairs = {name: np.tile(column, n) for name, column in (sensors or {}).items()}
        values, gradients = self.evaluate_pairs(output, points, sensors=pairs, wrt=wrt)
        return Evaluation(values.reshape(n, m), gradients.reshape(n, m, len(wrt)))

    def evaluate_pairs(
        self, output: str, points: Columns, *, sensors: Columns, wrt: Sequence[str] = ()
    ) -> Evaluation:
        given = {**points, **sensors}
        count = row_count(given)
        table = {n: np.asarray(given[n], float) for n in self._arguments[output] if n in given}
        value_of = functools.partial(self._values, output)
        gradients = np.zeros((count, len(wrt)))
        with np.errstate(all="ignore"):  # NaN is reported, with its inputs, by the caller
            values = np.resize(value_of(table), count)
            known = self._derivatives(output, table) if wrt else {}
            for index, name in enumerate(wrt):
                if name in known:
                    gradients[:, index] = known[name]
                elif name in table:
                    gradients[:, index] = differentiate(value_of, table, values, name)
        return Evaluation(values[:, None], gradients[:, None])

    def _calls(self, function: Callable[..., Any], table: Columns) -> list[Any]:
        if self.vectorised:
            # Copies, since a function may change its arguments in place.
            return [function(**{name: column.copy() for name, column in table.items()})]
        return [function(**row(table, index)) for index in range(row_count(table))]

    def _join(self, output: str, results: list[Any], table: Columns) -> Array:
        return _column(output, results[0] if self.vectorised else results, row_count(table))

    def _values(self, output: str, table: Columns) -> Array:
        return self._join(output, self._calls(self._functions[output], table), table)

    def _derivatives(self, output: str, table: Columns) -> dict[str, Array]:
        if output not in self._gradients:
            return {}
        results = self._calls(self._gradients[output], table)
        if not isinstance(results[0], Mapping):
            raise InputError(
                f"the gradient of '{output}' returned a {type(results[0]).__name__}. Return a "
                "dictionary of derivatives by input name."
            )
        for name in results[0]:
            if name not in self._arguments[output]:
                raise InputError(
                    f"the gradient of '{output}' names '{name}', which '{output}' does not take. "
                    + suggest(name, self._arguments[output])
                )
        return {name: self._join(output, [r[name] for r in results], table) for name in results[0]}
