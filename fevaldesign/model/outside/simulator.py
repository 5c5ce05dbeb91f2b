"""A model that is one run of a program for each point."""

import atexit
import os
import shutil
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fevaldesign.columns import Array, Columns, as_columns, label_rows, row, row_count, split, take
from fevaldesign.errors import ComputationError, InputError, describe, explain, suggest
from fevaldesign.model.arguments import as_table, signature
from fevaldesign.model.base import Evaluation, Model
from fevaldesign.model.differences import Differencing, differentiate
from fevaldesign.model.differences.settings import is_positive
from fevaldesign.model.discretisation import checked_refine
from fevaldesign.model.outside import outputs as layouts
from fevaldesign.model.outside.command import CommandRuns
from fevaldesign.model.outside.runner import Runner
from fevaldesign.model.outside.runs import Runs, surroundings_of
from fevaldesign.model.outside.series import Series, flattened, interpolation, on_grid_of, span
from fevaldesign.runtime import cache, mpi
from fevaldesign.runtime.collectives import could_use_mpi
from fevaldesign.runtime.hashing import SOURCE_DIGESTED, digest_data, digest_object

Place = str | os.PathLike[str]


def _listed_files(files: Any) -> list[Path]:
    """Return the user's ``files``, with each folder replaced by all the files in it."""
    paths = []
    for entry in [files] if isinstance(files, str | os.PathLike) else files:
        path = Path(entry)
        if not path.exists():
            raise InputError(f"files: there is no {path.absolute()}. Correct the path.")
        paths += sorted(path.rglob("*")) if path.is_dir() else [path]
    return [path for path in paths if path.is_file() and "__pycache__" not in path.parts]


def _model_file(function: Callable[..., Any]) -> list[Path]:
    """Return the study's model file, whose constants a function's own digest leaves out."""
    while (inner := getattr(function, "func", None)) is not None:
        function = inner
    names = getattr(function, "__globals__", {})
    return [Path(names["__file__"])] if names.get(SOURCE_DIGESTED) else []


def checked_time_limit(seconds: float | None) -> float | None:
    """Return ``seconds``, if it is positive or None."""
    if seconds is not None and not is_positive(seconds):
        raise InputError(f"time_limit: it is {seconds!r}. Give a number of seconds.")
    return seconds


class Simulator(Model):
    """A model whose function runs once for each point, and returns all its outputs.

    Args:
        run: Takes the inputs by name, as plain numbers. It returns a dictionary, in which each
            output is a number or a `Series`. If it raises, that point has failed.
        outputs: Each output's coordinates, as in ``{"final": [], "probe": ["t"]}``. By default,
            they are read from the function's ``return``, or else learnt from a first run.
        folder: Holds a working folder for each run, with its log and its outputs. Later commands
            use them again.
        time_limit: The seconds after which a run is killed, and has failed. With this or a
            ``folder``, each run has a process of its own.
        files: Files or folders that the program reads by itself. If they change, no earlier run
            is used. Those that ``run`` reads or starts need not be listed.
        precision: The relative error of the outputs. By default, their digits show it.
        steps: For any input, the step of its differences, in its own unit.
        refine: A function of no arguments that builds the same model with its cells and time steps
            halved.

    >>> def run(power, loss):
    ...     t = np.linspace(0, 10, 101)
    ...     rise = power / loss * (1 - np.exp(-loss * t))
    ...     return {"final": rise[-1], "probe": Series(t=t, value=rise)}
    >>> model = Simulator(run)
    >>> model.evaluate("probe", {"power": 4, "loss": 2}, sensors={"t": [0, 1]}).values.round(3)
    array([[0.   , 1.729]])
    """

    def __init__(
        self,
        run: Callable[..., Mapping[str, Any]],
        *,
        outputs: Mapping[str, Sequence[str]] | Sequence[str] | None = None,
        folder: Place | None = None,
        time_limit: float | None = None,
        files: Iterable[Place] = (),
        precision: float | None = None,
        steps: Mapping[str, float] | None = None,
        refine: Callable[[], Model] | None = None,
    ) -> None:
        self._refine = checked_refine(refine)
        self._has_default = signature(getattr(run, "__name__", "run"), run)
        self._inputs = tuple(self._has_default)
        if not self._inputs:
            raise InputError("the simulator takes no named argument. Give it one for each input.")
        checked_time_limit(time_limit)
        if folder is not None and not isinstance(folder, str | os.PathLike):
            raise InputError(f'folder: it is {folder!r}. Give a path, as in folder="runs".')
        self._differencing = Differencing.stated(precision, steps, self._inputs, frugal=True)
        self._layout: layouts.Layout | None = None
        stated = None if outputs is None else layouts.stated_layout(outputs)
        if layout := stated or layouts.layout_in_source(run):
            self._adopt(layout)
        # Taken now, since the function may count its calls or fill a cache later.
        self._identity = digest_object([run, digest_data(_listed_files(files), _model_file(run))])
        runner = Runner(run, None if folder is None else Path(folder).absolute(), time_limit)
        self._runs = Runs(runner, self._identity, self._surroundings(run), precision or 0.0)

    def _surroundings(self, run: Callable[..., Any]) -> str:
        return surroundings_of(run)

    def _adopt(self, layout: layouts.Layout) -> None:
        for output, coordinates in layout.items():
            for name in set(coordinates) & set(self._inputs):
                raise InputError(
                    f"'{name}' is both an input of the simulator and the coordinate of its series "
                    f"'{output}'. Rename one of them."
                )
        self._layout = layout

    def learn_outputs(self, point: Mapping[str, float]) -> None:
        if self._layout is not None:
            return
        needed = [name for name, has_default in self._has_default.items() if not has_default]
        trial = dict.fromkeys(needed, 1.0)  # for inputs to which the study gives no value
        trial |= {name: float(point[name]) for name in self._inputs if name in point}
        try:
            self._adopt(layouts.layout_of(self._trial_run(trial)))
        except InputError:
            raise
        except Exception as error:
            raise ComputationError(
                f"the simulator is run once to learn its outputs, but {explain(error)}. Fix that, "
                f"or name them, as in Simulator(run, {layouts.EXAMPLE})."
            ) from error

    def _trial_run(self, point: Mapping[str, float]) -> layouts.Outputs:
        """Make a run before any command has begun, which the ranks of one node share."""
        if mpi.world().size > 1:
            if could_use_mpi(self._runs.runner.function):
                return self._runs.runner.call_unrecorded(point)
            self._runs.store = cache.private_folder() / f"trial-{os.getppid()}"
            atexit.register(shutil.rmtree, self._runs.store, ignore_errors=True)
        try:
            return self._outputs_at(point)
        finally:
            self._runs.store = None

    def _known_layout(self) -> layouts.Layout:
        self.learn_outputs({})
        assert self._layout is not None
        return self._layout

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(self._known_layout())

    def arguments(self, output: str) -> tuple[str, ...]:
        return self._inputs + self.sensor_parameters(output)

    def optional_arguments(self, output: str) -> tuple[str, ...]:
        return tuple(name for name in self._inputs if self._has_default[name])

    def sensor_parameters(self, output: str) -> tuple[str, ...]:
        return self._known_layout()[output]

    def needs_solve(self, output: str, changed: Collection[str]) -> bool:
        return any(name in self._inputs for name in changed)

    def fingerprint(self) -> str:
        return digest_object([self._identity, *self._differencing.fingerprint_parts()])

    def cautions(self) -> Sequence[str]:
        failures = self._runs.failures
        if not failures:
            return ()
        return [f"{len(failures)} of the simulator's runs failed. For example, {min(failures)}."]

    def _shared_runs(self, comm: Any, progress: Any) -> CommandRuns:
        return CommandRuns(self._runs, self._inputs, self._runs_for, comm, progress)

    def _runs_for(self, wrt: Sequence[str]) -> int:
        """Return how many runs a point usually takes, with the derivatives that are asked for."""
        return 1 + 2 * sum(name in self._inputs for name in wrt)

    def _outputs_at(self, point: Mapping[str, float]) -> layouts.Outputs:
        record = self._runs.get(point)
        if record.failure:
            raise ComputationError(record.failure)
        return record.outputs

    def _output_at(self, output: str, point: Mapping[str, float]) -> float | Series:
        outputs = self._outputs_at(point)
        given, expected = layouts.layout_of(outputs).get(output), self.sensor_parameters(output)
        if given == expected:
            return outputs[output]
        if given is None or (not given and np.isnan(flattened(outputs[output])).all()):
            raise ComputationError(f"the run at {describe(point)} gave no '{output}'")
        raise InputError(
            f"the simulator gave '{output}' with the coordinates {list(given)}, where "
            f"{list(expected)} were expected. Return the same kind from every run, and name it, as "
            f"in Simulator(run, {layouts.EXAMPLE})."
        )

    def _derivatives(
        self, output: str, point: Mapping[str, float], wrt: Sequence[str], read: NDArray[np.intp]
    ) -> tuple[Array, Array | None]:
        """Return the gradient of a flattened output, of shape (entries, inputs), and its error.

        Args:
            read: The entries that are needed. Differences give the others at no cost.
        """
        centre = self._output_at(output, point)

        def moved(table: Columns) -> Array:
            values = np.full((row_count(table), flattened(centre).size), np.nan)
            for index in range(len(values)):
                with suppress(ComputationError):
                    values[index] = on_grid_of(self._output_at(output, row(table, index)), centre)
            return values

        table, values = as_columns([point]), flattened(centre)[None]
        slopes, errors = differentiate(moved, table, values, wrt, self._differencing)
        return slopes[0], errors[0]

    def _points(self, points: Columns) -> list[dict[str, float]]:
        for name in self._inputs:
            if name not in points and not self._has_default[name]:
                raise InputError(
                    f"the simulator takes '{name}', which is not set. Add it to [prediction], "
                    "[parameters] or the data."
                )
        taken = {name: points[name] for name in self._inputs if name in points}
        return [row(taken, index) for index in range(row_count(points))]

    def evaluate(
        self,
        output: str,
        points: Columns,
        *,
        sensors: Columns | None = None,
        wrt: Sequence[str] = (),
    ) -> Evaluation:
        rows, sensors = self._points(as_table(points)), as_table(sensors)
        self.learn_outputs(rows[0] if rows else {})
        if output not in self.outputs:
            raise InputError(f"'{output}' is no output. {suggest(output, self.outputs)}")
        for name in set(self.sensor_parameters(output)) - set(sensors):
            raise InputError(f"'{output}' is a series, so its sensors need a value of '{name}'.")
        values = np.empty((len(rows), row_count(sensors)))
        gradients, errors = np.zeros((2, *values.shape, len(wrt)))
        for index, point in enumerate(rows):
            result = self._output_at(output, point)
            interpolant = interpolation(result, sensors)
            values[index] = interpolant.of(flattened(result))
            if wrt and np.isfinite(values[index]).any():
                read = np.unique(interpolant.entries[interpolant.weights > 0])
                slopes, error = self._derivatives(output, point, wrt, read)
                gradients[index] = interpolant.of(slopes)
                errors[index] = 0 if error is None else interpolant.of(error)
        return Evaluation(values, gradients, errors if errors.any() else None)

    def evaluate_pairs(
        self, output: str, points: Columns, *, sensors: Columns, wrt: Sequence[str] = ()
    ) -> Evaluation:
        """As in `Model`. A reading beyond its series is an error that says so."""
        evaluation = super().evaluate_pairs(output, points, sensors=sensors, wrt=wrt)
        for rows in split(label_rows(points, len(evaluation.values))):
            if np.isnan(evaluation.values[rows]).any():
                (point,), own = self._points(take(points, rows[:1])), take(sensors, rows)
                series = self._output_at(output, point)
                beyond = np.isnan(interpolation(series, own).weights).any(axis=1)
                if isinstance(series, Series) and beyond.any():
                    raise ComputationError(
                        f"the run at {describe(point)} covers {span(series)}, and so not "
                        f"{describe(row(own, int(beyond.argmax())))}. Let it run further"
                    )
        return evaluation
