"""Models made from Python functions."""

import functools
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from fevaldesign.columns import Array, Columns, row, row_count, take
from fevaldesign.errors import InputError, suggest
from fevaldesign.model.arguments import as_table, checked_column, signature
from fevaldesign.model.base import Evaluation, Model
from fevaldesign.model.differences import Differencing, differentiate
from fevaldesign.model.discretisation import checked_refine
from fevaldesign.model.function_suspects import (
    Flaw,
    flawed_suspect,
    sensitivity_by_differences,
    tabulated_flaw,
    unit_suspect,
)
from fevaldesign.model.independence import Independence
from fevaldesign.model.suspects import FactorTable, StateSensitivity
from fevaldesign.runtime import mpi
from fevaldesign.runtime.hashing import digest_object


def _checked_suspects(
    suspects: Sequence[str], arguments: Mapping[str, Mapping[str, bool]]
) -> tuple[str, ...]:
    if not isinstance(suspects, list | tuple):
        raise InputError('suspects: it is not a list. Write one, as in suspects=["drag"].')
    known = dict.fromkeys(name for taken in arguments.values() for name in taken)
    for name in suspects:
        if name not in known:
            raise InputError(f"suspects: no function takes {name!r}. {suggest(str(name), known)}")
    return tuple(dict.fromkeys(suspects))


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
        suspects: Arguments that are doubted terms. Each arrives as a function, which takes the
            local state and returns factors of its shape: 1, in the model as it stands. Where the
            functions are vectorised, the state's first axis is that of the other arguments.
        precision: The relative error of the functions' values, such as a solver allows. By
            default, it is estimated from the values.
        steps: For any input, the step of its differences, in its own unit.
        comm: The MPI ranks that make each call together, for functions that are collective.
        refine: A function of no arguments that builds the same model with its cells and time steps
            halved, if the functions have any.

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
        suspects: Sequence[str] = (),
        precision: float | None = None,
        steps: Mapping[str, float] | None = None,
        comm: Any = None,
        refine: Callable[[], Model] | None = None,
    ) -> None:
        if not isinstance(functions, Mapping) or not functions:
            raise InputError('FunctionModel takes functions by name, as in {"level": level}.')
        self.vectorised, self.costly = vectorised, not vectorised
        self._functions, self._gradients = dict(functions), dict(gradients or {})
        self._arguments = {name: signature(name, f) for name, f in self._functions.items()}
        for name in self._gradients:
            if name not in functions:
                raise InputError(f"gradients: '{name}' is no output. {suggest(name, functions)}")
        self.suspects = _checked_suspects(suspects, self._arguments)
        inputs = dict.fromkeys(name for output in functions for name in self.arguments(output))
        self._differencing = Differencing.stated(precision, steps, inputs)
        self.comm, self._refine = comm, checked_refine(refine)
        self._guards: dict[str, Independence] = {}
        # Taken now, since functions may count their calls or fill a cache later.
        stated = self._differencing.fingerprint_parts()
        self._fingerprint = digest_object(
            [self._functions, self._gradients, *self.suspects, *stated]
        )

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(self._functions)

    def arguments(self, output: str) -> tuple[str, ...]:
        return tuple(name for name in self._arguments[output] if name not in self.suspects)

    def optional_arguments(self, output: str) -> tuple[str, ...]:
        return tuple(name for name in self.arguments(output) if self._arguments[output][name])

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
        points, sensors = as_table(points), as_table(sensors)
        n, m = row_count(points), row_count(sensors)
        if m > 1:
            points = {name: np.repeat(column, m) for name, column in points.items()}
        pairs = {name: np.tile(column, n) for name, column in sensors.items()}
        paired = self.evaluate_pairs(output, points, sensors=pairs, wrt=wrt)
        shape = (n, m, len(wrt))
        errors = None if paired.errors is None else paired.errors.reshape(shape)
        return Evaluation(paired.values.reshape(n, m), paired.gradients.reshape(shape), errors)

    def evaluate_pairs(
        self, output: str, points: Columns, *, sensors: Columns, wrt: Sequence[str] = ()
    ) -> Evaluation:
        count, table = self._table(output, points, sensors)
        with np.errstate(all="ignore"):  # NaN is reported, with its inputs, by the caller
            values = np.resize(self._guarded_values(output, table), (count, 1))
            known = self._derivatives(output, table) if wrt else {}
        # An empty name is no column of the table, and so costs no call.
        unknown = [name if name in table and name not in known else "" for name in wrt]
        if any(unknown):
            moved = functools.partial(self._moved_values, output, count)
            gradients, errors = differentiate(moved, table, values, unknown, self._differencing)
        else:
            gradients, errors = np.zeros((count, 1, len(wrt))), None
        for index, name in enumerate(wrt):
            if name in known:
                gradients[:, 0, index] = known[name]
        return Evaluation(values, gradients, errors)

    def evaluate_scaled(
        self, output: str, points: Columns, *, sensors: Columns, suspect: str, factors: Array
    ) -> Array:
        def uniform(rows: np.ndarray, states: Array) -> Array:
            return factors[rows, None] * np.ones_like(states)

        count, table = self._table(output, points, sensors)
        return self._flawed_values(output, table, count, {suspect: uniform})

    def evaluate_flawed(
        self, output: str, points: Columns, *, sensors: Columns, flaws: Mapping[str, FactorTable]
    ) -> Array:
        count, table = self._table(output, points, sensors)
        tabulated = {name: tabulated_flaw(*flaw) for name, flaw in flaws.items()}
        return self._flawed_values(output, table, count, tabulated)

    def state_sensitivity(
        self, output: str, points: Columns, *, sensors: Columns, suspect: str, knots: int
    ) -> StateSensitivity:
        count, table = self._table(output, points, sensors)
        if suspect not in self._arguments[output]:
            return StateSensitivity(*np.zeros((2, count, knots)))

        def values_with(flaw: Flaw) -> Array:
            return self._flawed_values(output, table, count, {suspect: flaw})

        return sensitivity_by_differences(values_with, count, knots, self._differencing.precision)

    def _table(self, output: str, points: Columns, sensors: Columns) -> tuple[int, Columns]:
        """Return the number of rows, and the columns that an output takes."""
        given = {**points, **sensors}
        table = {n: np.asarray(given[n], float) for n in self.arguments(output) if n in given}
        return row_count(given), table

    def _flawed_values(
        self, output: str, table: Columns, count: int, flaws: Mapping[str, Flaw]
    ) -> Array:
        function, suspects = self._functions[output], self._unit_suspects(output)
        batches = [np.arange(count)] if self.vectorised else np.arange(count)[:, None]
        parts = []
        for rows in batches:
            for name in suspects.keys() & flaws.keys():
                suspects[name] = flawed_suspect(name, flaws[name], rows, self.vectorised)
            with np.errstate(all="ignore"):  # NaN is reported by the caller
                results = self._calls(functools.partial(function, **suspects), take(table, rows))
            parts.append(checked_column(output, results[0], len(rows)))
        return np.concatenate(parts)

    def _unit_suspects(self, output: str) -> dict[str, Callable[..., Any]]:
        return {name: unit_suspect for name in self.suspects if name in self._arguments[output]}

    def _calls(self, function: Callable[..., Any], table: Columns) -> list[Any]:
        if self.vectorised:
            # Copies, since a function may change its arguments in place.
            return [self._call(function, {name: column.copy() for name, column in table.items()})]
        return [self._call(function, row(table, index)) for index in range(row_count(table))]

    def _call(self, function: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
        if self.comm is None:
            return function(**arguments)
        with mpi.together(self.comm):
            result = function(**arguments)
        return self.comm.bcast(result)  # so that all ranks go on to choose the same steps

    def _join(self, output: str, results: list[Any], table: Columns) -> Array:
        return checked_column(output, results[0] if self.vectorised else results, row_count(table))

    def _values(self, output: str, table: Columns) -> Array:
        function = functools.partial(self._functions[output], **self._unit_suspects(output))
        return self._join(output, self._calls(function, table), table)[:, None]

    def _guard(
        self, what: str, function: Callable[[Columns], Array], table: Columns, values: Array
    ) -> None:
        if self.vectorised:
            if what not in self._guards:
                self._guards[what] = Independence(what, self._differencing.precision)
            self._guards[what].check(function, table, values)

    def _guarded_values(self, output: str, table: Columns) -> Array:
        values = self._values(output, table)
        self._guard(f"'{output}'", functools.partial(self._values, output), table, values)
        return values

    def _moved_values(self, output: str, count: int, table: Columns) -> Array:
        """Return the values for a difference, whose step may leave the function's domain."""
        if self.vectorised:  # the ``count`` rows that were asked for have passed the guard
            values_of = self._values if row_count(table) == count else self._guarded_values
            return values_of(output, table)
        values = np.full((row_count(table), 1), np.nan)
        for index in range(len(values)):
            with suppress(Exception, SystemExit):
                values[index] = self._values(output, take(table, [index]))
        return values

    def _derivatives(self, output: str, table: Columns) -> dict[str, Array]:
        if output not in self._gradients:
            return {}

        def stacked_at(rows: Columns) -> Array:
            return np.column_stack(list(self._given_derivatives(output, rows).values()))

        known = self._given_derivatives(output, table)
        if known:
            stacked = np.column_stack(list(known.values()))
            self._guard(f"the gradient of '{output}'", stacked_at, table, stacked)
        return known

    def _given_derivatives(self, output: str, table: Columns) -> dict[str, Array]:
        gradient = functools.partial(self._gradients[output], **self._unit_suspects(output))
        results = self._calls(gradient, table)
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
