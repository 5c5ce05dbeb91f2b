"""A model made from UFL forms."""

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from fevaldesign.columns import Array, Columns, row, row_count
from fevaldesign.errors import ComputationError, InputError, describe, suggest
from fevaldesign.model.base import Evaluation, Field, Model
from fevaldesign.pde import symbolic
from fevaldesign.pde.adjoint import stored_adjoint
from fevaldesign.pde.adjoint.blocks import Solve
from fevaldesign.pde.adjoint.tape import Tape, computed_by
from fevaldesign.pde.assembly.nodal import as_expression
from fevaldesign.pde.checks.audit import FixedData
from fevaldesign.pde.checks.jumps import moving_jumps
from fevaldesign.pde.context import Context, Names, digest, lifetime
from fevaldesign.pde.functionals import fields as drawing
from fevaldesign.pde.functionals.bound_output import BoundOutput
from fevaldesign.pde.problems import Interpolation, Problem, Transient, listed

#: An observable keeps its tangents, however few the sensors, if it has at most this many inputs
#: and those of this many samples fit in memory.
FEW_INPUTS, MANY_SAMPLES = 16, 64


class UFLModel(Model):
    """A model whose outputs are functionals of the solutions of variational problems.

    UFL derives every adjoint, tangent and gradient, and the forms decide what can be reused from
    one point to the next. Building a model and all its methods are collective on its mesh's
    communicator. The model overwrites the inputs' Constants and the Functions that it computes.

    Args:
        problems: A `Problem` or a `Transient`, or a list of problems and interpolations in the
            order in which they are solved, with any `Transient` last.
        inputs: The controls and parameters by name, each a scalar ``fem.Constant`` or one entry
            of a larger one, such as ``traction[2]``.
        outputs: The QoIs and observables by name, each a UFL functional or a ready-made output.
        fixed: Every other Function and non-zero Constant in the forms. Listing one says that no
            input went into its values.
        geometry: A coordinate map: where each point of the mesh really is, as a UFL vector of
            the coordinates and the inputs. All forms are then read on the mapped domain.
        fields: UFL expressions by name, for figures and ParaView. The default is the unknowns.
        refine: A function of no arguments that builds the same model on a finer mesh.
        memory: Megabytes, on each rank, for what is kept between evaluations.
        method: ``"adjoint"`` or ``"tangent"`` forces plain solves of that kind.

    Attributes:
        method: As above. It may be changed at any time.
        counts: How many ``"factorisations"``, linear ``"solves"`` and ``"time_steps"`` the model
            has made, as a ``collections.Counter``.
    """

    def __init__(
        self,
        problems: Problem | Transient | Sequence[Problem | Interpolation | Transient],
        *,
        inputs: Mapping[str, Any],
        outputs: Mapping[str, Any],
        fixed: Sequence[Any] = (),
        geometry: Any = None,
        fields: Mapping[str, Any] | None = None,
        refine: Callable[[], Model] | None = None,
        memory: float = 1024,
        method: Literal["auto", "adjoint", "tangent"] = "auto",
    ) -> None:
        for what, table in (("inputs", inputs), ("outputs", outputs)):
            if not (
                isinstance(table, Mapping) and table and all(isinstance(n, str) for n in table)
            ):
                raise InputError(f"'{what}' must be a dict with at least one entry, keyed by name.")
        if not (isinstance(memory, int | float) and memory >= 0):
            raise InputError(f"'memory' is {memory!r}. Give a number of megabytes.")
        mesh = computed_by(listed(problems))[0].function_space.mesh
        context = self._context = Context(mesh, inputs, 1e6 * memory)
        lifetime.watch(self, context)
        self.comm, self.counts, self.method, self._refine = (
            mesh.comm,
            context.counts,
            method,
            refine,
        )
        self._chain = Tape(context, listed(problems), geometry)
        self._readings: dict[str, BoundOutput] = {}
        for name, output in outputs.items():
            try:
                self._readings[name] = BoundOutput(context, output, self._chain.times)
            except InputError as error:
                raise InputError(f"Output '{name}': {error}") from None
        self._fixed = FixedData(context, listed(fixed))
        self._check_inputs()
        self._doubts = moving_jumps(context, self._chain.times) | self._fixed.doubts
        self._written = list(context.written)
        if fields is None:
            everything = self._chain.steps + (self._chain.loop.steps if self._chain.loop else [])
            fields = drawing.default_fields(
                [s.function for s in everything if isinstance(s, Solve)]
            )
        self._fields = {
            name: context.prepare(as_expression(field, f"The field '{name}'"))
            for name, field in fields.items()
        }
        self._shortcuts: dict[str, stored_adjoint.StoredAdjoint | None] = {}
        self._fingerprint = ""
        self._closed = False

    def _check_inputs(self) -> None:
        seen: dict[Any, str] = {}
        for name, entry in self._context.inputs.items():
            if seen.setdefault(entry, name) != name:
                raise InputError(f"The inputs '{seen[entry]}' and '{name}' are the same Constant.")
            if not any(name in reading.inputs for reading in self._readings.values()):
                raise InputError(
                    f"No output depends on the input '{name}'. Use its Constant itself in the "
                    "forms or in a Dirichlet condition: a number or a Function that Python "
                    "computed from it does not follow it."
                )

    def _reading(self, output: str) -> BoundOutput:
        if output not in self._readings:
            raise InputError(f"The model has no output '{output}'. {suggest(output, self.outputs)}")
        return self._readings[output]

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(self._readings)

    def arguments(self, output: str) -> tuple[str, ...]:
        return self._reading(output).inputs + self._reading(output).sensor_names

    def sensor_parameters(self, output: str) -> tuple[str, ...]:
        return self._reading(output).sensor_names

    def candidates(self, output: str) -> Columns | None:
        return next((c for f in self._reading(output).functionals if (c := f.candidates)), None)

    def accepts(self, output: str, sensors: Columns) -> NDArray[np.bool_]:
        reading = self._reading(output)
        accepted = reading.accepts(_columns(output, reading.sensor_names, sensors))
        return np.broadcast_to(accepted, row_count(sensors)).copy()

    def _shortcut(self, output: str) -> stored_adjoint.StoredAdjoint | None:
        if self.method not in ("auto", "adjoint", "tangent"):
            raise InputError(f"'method' is {self.method!r}. Use 'auto', 'adjoint' or 'tangent'.")
        if output not in self._shortcuts:
            self._shortcuts[output] = stored_adjoint.detect(self._chain, self._reading(output))
        return self._shortcuts[output] if self.method == "auto" else None

    def _keeps_tangents(self, reading: BoundOutput) -> bool:
        if not reading.sensor_names or len(reading.inputs) > FEW_INPUTS:
            return False
        steps, loop = self._chain.before(reading.terminals)
        size = self._context.bytes_of(
            s.function for s in steps if self._context.depends[s.function]
        )
        size += 0 if loop is None else len(loop.times) * loop.state_bytes
        # The whole mesh's size, so that the answer does not depend on the number of ranks.
        size *= self.comm.size * (1 + len(reading.inputs)) * MANY_SAMPLES
        return self.method != "adjoint" and size <= self._context.solutions.budget

    def needs_solve(self, output: str, changed: Collection[str]) -> bool:
        reading, shortcut = self._reading(output), self._shortcut(output)
        moved = any(name in changed for name in reading.sensor_names)
        if moved and not self._keeps_tangents(reading):
            return True
        return any(name in changed for name in (shortcut.slow if shortcut else reading.inputs))

    def evaluate(
        self,
        output: str,
        points: Columns,
        *,
        sensors: Columns | None = None,
        wrt: Sequence[str] = (),
    ) -> Evaluation:
        if self._closed:
            raise InputError("The model has been closed. Build a new one.")
        reading, context = self._reading(output), self._context
        count, width = row_count(points), row_count(sensors)
        points = _columns(output, reading.inputs, points)
        sensors = _columns(output, reading.sensor_names, sensors or {})
        values, gradients = np.zeros((count, width)), np.zeros((count, width, len(wrt)))
        if not values.size:
            return Evaluation(values, gradients)
        names = tuple(name for name in reading.inputs if name in wrt)
        if any(name in wrt for name in reading.sensor_names):
            raise InputError(f"'{output}' cannot be differentiated for a sensor parameter.")
        shortcut = self._shortcut(output)
        self._fixed.check()
        context.call += 1
        context.solutions.begin(2 * len(self._chain.functions) * count * bool(sensors))
        with np.errstate(all="ignore"):
            if shortcut is None:
                jets = self._solve_each(output, points, count, sensors, names)
            else:
                context.batch = None
                try:
                    jets = shortcut.evaluate(points, count, names).T[:, :, None]
                except stored_adjoint.PointFailure as error:
                    raise _failure(output, row(points, error.index), error) from None
        if not np.isfinite(jets).all():
            index = int(np.isfinite(jets).all(axis=(1, 2)).argmin())
            what = "gradient" if np.isfinite(jets[index, 0]).all() else "value"
            raise _failure(output, row(points, index), f"its {what} is not finite")
        values[:] = jets[:, 0]
        for column, name in enumerate(wrt):
            if name in names:
                gradients[:, :, column] = jets[:, 1 + names.index(name)]
        return Evaluation(values, gradients)

    def _solve_each(
        self, output: str, points: Columns, count: int, sensors: Columns, names: Names
    ) -> Array:
        """Return values and derivatives, by (point, 1 + name, sensor)."""
        reading, context, chain = self._readings[output], self._context, self._chain
        weights, width = reading.select_sensors(sensors), row_count(sensors)
        few_outputs = width < len(names) and not self._keeps_tangents(reading)
        adjoint = self.method == "adjoint" or (self.method == "auto" and few_outputs)
        # A sensor map visits each sample once, so its factorisations are not kept on spec.
        context.batch = {} if sensors else points
        jets = np.zeros((count, 1 + len(names), width))
        for index in _operators_together(chain, points, count):
            context.set(point := row(points, index))
            try:
                if not (adjoint and names and reading.parts):
                    parts = chain.forward(reading, weights, names) if reading.parts else []
                    jets[index] = reading.formula.chain(parts, point, names, width)
                    continue
                parts = chain.forward(reading, weights, ())
                jets[index, 0], slopes, direct = reading.formula([p[0] for p in parts], point)
                for sensor in range(width):
                    chosen = np.arange(width) == sensor
                    seeds = [
                        np.where(chosen, s * w, 0) for s, w in zip(slopes, weights, strict=True)
                    ]
                    jets[index, 1:, sensor] = chain.backward(reading, seeds, names)
                for number, name in enumerate(names, 1):
                    jets[index, number] += direct.get(name, 0.0)
            except ComputationError as error:
                raise _failure(output, point, error) from None
        return jets

    def fingerprint(self) -> str:
        if not self._fingerprint:
            self._fingerprint = digest.of_text(
                digest.of_ufl(self._context, self._written),
                self._chain.identity(),
                [(name, reading.identity()) for name, reading in self._readings.items()],
            )
        return self._fingerprint

    def doubts(self) -> dict[str, str]:
        return dict(self._doubts)

    def refined(self) -> Model | None:
        return None if self._refine is None else self._refine()

    def _solve_fields(self, point: Mapping[str, float]) -> None:
        context, chain = self._context, self._chain
        terminals = frozenset().union(*map(symbolic.reads, self._fields.values()))
        # An input that the point leaves out keeps the value that its Constant has.
        present = {name: float(c.value[index]) for name, (c, index) in context.inputs.items()}
        context.set({name: float(point.get(name, value)) for name, value in present.items()})
        context.batch = None
        context.solutions.begin(0)
        steps, loop = chain.before(terminals)
        try:
            chain.solve(steps)
            for _ in chain.march(loop, chain.times == chain.times[-1], (), {}):
                pass
        except ComputationError as error:
            raise _failure("fields", context.point, error) from None

    def fields(self, point: Mapping[str, float]) -> list[Field]:
        self._solve_fields(point)
        return drawing.at_vertices(self._context, self._fields)

    def write_fields(self, point: Mapping[str, float], stem: Path) -> None:
        if self._fields:
            self._solve_fields(point)
            drawing.write(self._context, self._fields, Path(stem))

    def close(self) -> None:
        """Free the model's matrices and solvers now, not some time after it is dropped."""
        self._closed = True
        self._context.close()


def _columns(output: str, names: Names, table: Columns) -> dict[str, Array]:
    for name in names:
        if name not in table:
            raise InputError(f"The output '{output}' needs a value for '{name}'.")
    return {name: np.asarray(table[name], dtype=float) for name in names}


def _operators_together(chain: Tape, points: Columns, count: int) -> list[int]:
    """Order a batch so that points with the same linear operator follow one another."""
    steps = chain.steps + (chain.loop.steps if chain.loop else [])
    read = [t for s in steps if isinstance(s, Solve) and s.linear for t in s.operator.terminals]
    names = chain.context.in_order(chain.context.inputs_of(read) & set(points))
    first: dict[Any, int] = {}
    keys = [first.setdefault(tuple(points[n][i] for n in names), i) for i in range(count)]
    return sorted(range(count), key=keys.__getitem__)


def _failure(output: str, point: Mapping[str, float], cause: Any) -> ComputationError:
    return ComputationError(f"The model failed for '{output}' at {describe(point)}: {cause}.")
