"""A model made from UFL forms."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.classes import Expr

from fevaldesign.columns import Array, Columns, as_columns, row, row_count
from fevaldesign.errors import ComputationError, InputError, suggest
from fevaldesign.model.arguments import as_table
from fevaldesign.model.base import Evaluation, Field, Model
from fevaldesign.model.discretisation import Discretisation, checked_refine
from fevaldesign.model.findings import Findings
from fevaldesign.model.peaks import Peak
from fevaldesign.model.random_fields import Expansion
from fevaldesign.model.suspects import FactorTable, StateSensitivity
from fevaldesign.pde import symbolic
from fevaldesign.pde.adjoint import stored_adjoint, sweeps
from fevaldesign.pde.adjoint.blocks import ModeBlock
from fevaldesign.pde.adjoint.calls import at_point, columns_for, failure
from fevaldesign.pde.adjoint.peaks import find_peaks
from fevaldesign.pde.adjoint.reduction import Reduction
from fevaldesign.pde.adjoint.system import prepare_system, variables_of
from fevaldesign.pde.adjoint.tape import Tape
from fevaldesign.pde.checks.constraints import guard_constraints
from fevaldesign.pde.checks.port import PortChecks
from fevaldesign.pde.context import Context, digest, lifetime
from fevaldesign.pde.context.preparation import as_expression
from fevaldesign.pde.context.resources import Resources
from fevaldesign.pde.context.state import EvaluationState
from fevaldesign.pde.context.variables import Names
from fevaldesign.pde.functionals.bound_output import BoundOutput, OutputParser
from fevaldesign.pde.functionals.fields import (
    at_vertices,
    default_fields,
    mapped,
    modes_at_vertices,
    write,
)
from fevaldesign.pde.outputs import Output
from fevaldesign.pde.perturbation.suspects import Suspects
from fevaldesign.pde.problems import AnyProblem, listed
from fevaldesign.pde.random_field import random_fields_in
from fevaldesign.pde.verification.residuals import UFLDiscretisation
from fevaldesign.runtime import mpi
from fevaldesign.runtime.hashing import digest_repr

#: An observable keeps its tangents, however few the sensors, if it has at most this many inputs
#: and those of this many samples fit in memory. Moving a sensor then costs no solve.
FEW_INPUTS, MANY_SAMPLES = 16, 64
_NOT_FINITE = (
    "Look for an overflow, the root of a negative number, or a pole such as 1 / r on the axis, "
    "from which a sensor must keep away"
)


@contextmanager
def _refusing_deep_expressions() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise InputError(
            "An expression is nested too deeply for UFL, as a sum or a chain of conditionals with "
            "hundreds of terms is. Write a table of values as pde.Table(x, y)."
        ) from None


class UFLModel(Model):
    """A model whose outputs are functionals of the solutions of variational problems.

    UFL derives every adjoint, tangent and gradient, and the forms decide what can be reused from
    one point to the next. Building a model and all its methods are collective on its mesh's
    communicator. Each call leaves the user's Constants and Functions as they were.

    Args:
        problems: A `Problem`, an `Eigenproblem` or a `Transient`, or a list of those and of
            interpolations in the order in which they are solved, with any `Transient` last.
        inputs: The controls and parameters by name, each a scalar ``fem.Constant`` or one entry
            of a larger one, such as ``traction[2]``. A `RandomField` gives one for each mode.
        outputs: The QoIs and observables by name, each a UFL functional or a ready-made output.
        fixed: Every other Function and non-zero Constant in the forms. Listing one says that no
            input went into its values.
        meant: What the guards should not warn of: an input's name, if Python uses its value on
            purpose; fixed data that may stay as an input made them; an output's name, if it is to
            be a step behind; an unknown, if the script's solution for it is not the model's.
        geometry: A coordinate map: where each point of the mesh really is, as a UFL vector of
            the coordinates and the inputs. All forms are then read on the mapped domain.
        fields: UFL expressions by name, for figures and ParaView. The default is the unknowns,
            and the modes that an output reads.
        refine: A function of no arguments that builds the same model with its cells and time steps
            halved.
        memory: Megabytes, on each rank, for what is kept between evaluations.
        method: ``"adjoint"`` or ``"tangent"`` forces plain solves of that kind.
        reduced_basis: Whether a reduced basis may serve the many samples of a method.

    Attributes:
        method, reduced_basis: As above. They may be changed at any time.
        counts: How many ``"factorisations"``, linear ``"solves"``, ``"reduced_solves"`` and
            ``"time_steps"`` the model has made, as a ``collections.Counter``. A run of the
            eigensolver counts as one solve.
        suspects: The name of each `Suspect` in the problems and the outputs.
    """

    @_refusing_deep_expressions()
    def __init__(
        self,
        problems: AnyProblem | Sequence[AnyProblem],
        *,
        inputs: Mapping[str, Expr],
        outputs: Mapping[str, ufl.Form | Output | Expr],
        fixed: Sequence[fem.Function | fem.Constant] = (),
        meant: Sequence[str | fem.Function | fem.Constant] = (),
        geometry: Expr | Sequence[Expr | float] | None = None,
        fields: Mapping[str, Expr] | None = None,
        refine: Callable[[], Model] | None = None,
        memory: float = 1024,
        method: Literal["auto", "adjoint", "tangent"] = "auto",
        reduced_basis: bool = True,
    ) -> None:
        for what, table in (("inputs", inputs), ("outputs", outputs)):
            if not (
                isinstance(table, Mapping) and table and all(isinstance(n, str) for n in table)
            ):
                raise InputError(f"'{what}' must be a dict with at least one entry, keyed by name.")
        if not (isinstance(memory, int | float) and memory >= 0):
            raise InputError(f"'memory' is {memory!r}. Give a number of megabytes.")
        if not isinstance(reduced_basis, bool):
            raise InputError(f"'reduced_basis' is {reduced_basis!r}. Give True or False.")
        variables = variables_of(listed(problems), inputs)
        self._random_fields = random_fields_in(inputs)
        constraint_cautions = guard_constraints(variables.computed)
        resources = Resources(variables, 1e6 * memory)  # in bytes
        lifetime.watch(self, resources)
        self.comm, self.counts = resources.comm, resources.counts
        self.method, self._refine = method, checked_refine(refine)
        self.reduced_basis = reduced_basis

        with resources.originals:
            system = prepare_system(resources, variables, listed(problems), geometry)
        context = self._context = Context(system.graph, EvaluationState(system.graph), resources)
        tape = self._tape = Tape(context, system)
        self._reduction = Reduction(tape)
        preparer, unstarted = system.preparer, system.loop.unstarted if system.loop else ()
        parser = OutputParser(context, preparer, tape.times, unstarted)
        self._outputs: dict[str, BoundOutput] = {}
        for name, output in outputs.items():
            try:
                self._outputs[name] = BoundOutput(parser, output)
            except InputError as error:
                raise InputError(f"Output '{name}': {error}") from None

        output_ufl = [item for bound in self._outputs.values() for item in bound.prepared]
        self._prepared = system.prepared + output_ufl
        self._suspects = Suspects(tape, system, self._outputs)
        self.suspects = self._suspects.names
        self._mesh_error = UFLDiscretisation(tape, system, self._outputs)
        self._checks = PortChecks(
            tape, system, self._outputs, self._prepared, self._suspects.prepared, fixed, meant
        )
        self._checks.cautions += constraint_cautions
        self._build: Callable[[], Model] | None = None

        needed = tape.needed_for([t for bound in self._outputs.values() for t in bound.terminals])
        modes = [block for block in needed.blocks if isinstance(block, ModeBlock)]
        if fields is None:
            unread = [b for b in tape.blocks if isinstance(b, ModeBlock) and b not in modes]
            shown = [block for block in tape.solve_blocks if block not in unread]
            fields = default_fields([f for block in shown for f in block.functions])
        self._fields = {
            name: preparer.prepare(as_expression(field, f"The field '{name}'", allow_suspects=True))
            for name, field in fields.items()
        }
        self._position = preparer.position
        self._stored_adjoints: dict[str, stored_adjoint.StoredAdjoint | None] = {}
        self._fingerprint = ""
        self._closed = False
        self._record_mode_shapes(modes)

    def _record_mode_shapes(self, modes: Sequence[ModeBlock]) -> None:
        """Solve for each mode at the script's own inputs, to detect mode crossings by its shape."""
        tape = self._tape
        for block in modes:
            try:
                with tape.context.resources.originals, np.errstate(all="ignore"):
                    tape.context.state.set_point(self._checks.own_inputs)
                    tape.recompute(tape.needed_for(block.functions).blocks)
                    block.set_reference()
            except ComputationError as error:
                self._checks.cautions.append(
                    "A crossing of modes may go unnoticed, since at the script's own inputs "
                    f"{error}. Give the inputs' Constants typical values."
                )

    def _check_open(self) -> None:
        if self._closed:
            raise InputError("The model has been closed. Build a new one.")

    def _check_method(self) -> None:
        if self.method not in ("auto", "adjoint", "tangent"):
            raise InputError(f"'method' is {self.method!r}. Use 'auto', 'adjoint' or 'tangent'.")

    def _bound(self, output: str) -> BoundOutput:
        if output not in self._outputs:
            raise InputError(f"The model has no output '{output}'. {suggest(output, self.outputs)}")
        return self._outputs[output]

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(self._outputs)

    def arguments(self, output: str) -> tuple[str, ...]:
        return self._bound(output).inputs + self._bound(output).sensor_names

    def sensor_parameters(self, output: str) -> tuple[str, ...]:
        return self._bound(output).sensor_names

    def candidates(self, output: str) -> Columns | None:
        return self._bound(output).candidates()

    def accepts(self, output: str, sensors: Columns) -> NDArray[np.bool_]:
        bound = self._bound(output)
        accepted = bound.accepts(columns_for(output, bound.sensor_names, sensors))
        return np.broadcast_to(accepted, row_count(sensors)).copy()

    def _stored_adjoint(self, output: str) -> stored_adjoint.StoredAdjoint | None:
        """Return an output's stored adjoint, if it has one and `method` allows it."""
        self._check_method()
        if output not in self._stored_adjoints:
            self._stored_adjoints[output] = stored_adjoint.detect(
                self._tape, self._reduction, self._bound(output)
            )
        return self._stored_adjoints[output] if self.method == "auto" else None

    def _keeps_tangents(self, bound: BoundOutput) -> bool:
        if not bound.sensor_names or len(bound.inputs) > FEW_INPUTS:
            return False
        resources, depends = self._context.resources, self._context.graph.depends
        blocks, loop = self._tape.needed_for(bound.terminals)
        size = resources.bytes_of(f for block in blocks for f in block.functions if depends[f])
        size += 0 if loop is None else len(loop.times) * loop.state_bytes
        # The whole mesh's size, so that the answer does not depend on the number of ranks.
        size *= resources.comm.size * (1 + len(bound.inputs)) * MANY_SAMPLES
        return self.method != "adjoint" and size <= resources.solutions.budget

    def needs_solve(self, output: str, changed: Collection[str]) -> bool:
        bound, stored = self._bound(output), self._stored_adjoint(output)
        moved = any(name in changed for name in bound.sensor_names)
        if moved and not self._keeps_tangents(bound):
            return True
        return any(name in changed for name in (stored.slow if stored else bound.inputs))

    @contextmanager
    def _sampling(self, population: Columns | None) -> Iterator[None]:
        may_reduce = self.reduced_basis and self.method == "auto"
        self._reduction.population = population if may_reduce else None
        try:
            yield
        finally:
            self._reduction.population = None

    def evaluate(
        self,
        output: str,
        points: Columns,
        sensors: Columns | None = None,
        wrt: Sequence[str] = (),
    ) -> Evaluation:
        self._check_open()
        bound, context = self._bound(output), self._context
        if not all(hasattr(c, "__len__") for c in (*points.values(), *(sensors or {}).values())):
            points, sensors = as_table(points), as_table(sensors)
        count, sensor_count = row_count(points), row_count(sensors)
        points = columns_for(output, bound.inputs, points)
        sensors = columns_for(output, bound.sensor_names, sensors or {})
        values = np.zeros((count, sensor_count))
        gradients = np.zeros((count, sensor_count, len(wrt)))
        if not values.size:
            return Evaluation(values, gradients)
        names = tuple(name for name in bound.inputs if name in wrt)
        if any(name in wrt for name in bound.sensor_names):
            raise InputError(f"'{output}' has no derivative with respect to a sensor parameter.")
        stored = self._stored_adjoint(output)
        self._checks.fixed.check()
        context.state.begin_call()
        # Sensors move while the points stay, so ask for room for every solution and its tangent.
        context.resources.solutions.begin(2 * len(self._tape.functions) * count if sensors else 0)
        with context.resources.originals, np.errstate(all="ignore"), _refusing_deep_expressions():
            if stored is None:
                results = self._solve_each(output, points, count, sensors, names)
            else:
                try:
                    results = stored.evaluate(points, count, names).T[:, :, None]
                except stored_adjoint.PointFailure as error:
                    raise failure(output, row(points, error.index), error) from None
        if not np.isfinite(results).all():
            index = int(np.isfinite(results).all(axis=(1, 2)).argmin())
            what = "gradient" if np.isfinite(results[index, 0]).all() else "value"
            raise failure(output, row(points, index), f"its {what} is not finite. {_NOT_FINITE}")
        values[:] = results[:, 0]
        for column, name in enumerate(wrt):
            if name in names:
                gradients[:, :, column] = results[:, 1 + names.index(name)]
        return Evaluation(values, gradients)

    def _solve_each(
        self, output: str, points: Columns, count: int, sensors: Columns, names: Names
    ) -> Array:
        """Return values above their derivatives, shape (points, 1 + names, sensors)."""
        bound, state = self._outputs[output], self._context.state
        at_sensors = bound.at(sensors)
        work, bases = sweeps.tangent_work(self._tape, bound, names), None
        if self._reduction.population is not None and len(names) <= FEW_INPUTS:
            answer = sweeps.tangent_answer(self._tape, bound, sensors, names)
            bases = self._reduction.choose(work, answer)
        # An adjoint costs a solve for each sensor, and a tangent one for each name.
        few_sensors = at_sensors.sensor_count < len(names) and not self._keeps_tangents(bound)
        few_sensors &= bases is None
        by_adjoint = self.method == "adjoint" or (self.method == "auto" and few_sensors)
        differentiate = sweeps.evaluate_adj if by_adjoint else sweeps.evaluate_tlm
        results = np.zeros((count, 1 + len(names), at_sensors.sensor_count))
        # A sensor map visits each sample once, so no factorisation is kept in case of reuse.
        with self._reduction.using(work, bases), state.in_batch({} if sensors else points):
            for index in self._tape.order_points(points, count):
                point = row(points, index)
                state.set_point(point)
                try:
                    results[index] = differentiate(self._tape, at_sensors, names)
                except ComputationError as error:
                    raise failure(output, point, error) from None
        return results

    def evaluate_scaled(
        self, output: str, points: Columns, *, sensors: Columns, suspect: str, factors: Array
    ) -> Array:
        self._check_call(output)
        return self._suspects.scaled_values(output, points, sensors, suspect, factors)

    def evaluate_flawed(
        self, output: str, points: Columns, *, sensors: Columns, flaws: Mapping[str, FactorTable]
    ) -> Array:
        self._check_call(output)
        return self._suspects.flawed_values(output, points, sensors, flaws)

    def state_sensitivity(
        self, output: str, points: Columns, *, sensors: Columns, suspect: str, knots: int
    ) -> StateSensitivity:
        """Return the sensitivity of point ``i`` at sensor ``i`` to a suspect, at ``knots`` states.

        The knots span the states at the quadrature points of the suspect's integrals, in the
        output and in the problems that it needs, at all times. If there are none, they are zero.
        The states and the weights both have shape (rows, knots).
        """
        self._check_call(output)
        return self._suspects.state_sensitivity(
            output, points, sensors, suspect, knots, self.method
        )

    def _check_call(self, output: str) -> None:
        self._check_open()
        self._check_method()
        self._bound(output)
        self._checks.fixed.check()

    def fingerprint(self) -> str:
        if not self._fingerprint:
            context = self._context
            self._fingerprint = digest_repr(
                digest.of_ufl(context.resources.mesh, context.variables, self._prepared),
                self._tape.identity(),
                [(name, bound.identity()) for name, bound in self._outputs.items()],
                *([self._suspects.digest()] if self.suspects else []),
                *(expansion.digest for expansion in self.random_fields.values()),
            )
        return self._fingerprint

    @property
    def random_fields(self) -> dict[str, Expansion]:
        return {name: field.expansion for name, field in self._random_fields.items()}

    def field_modes(self, name: str) -> Field:
        field = self._random_fields[name]
        with self._solved({}):
            return modes_at_vertices(self._context, name, field, self._position)

    def refined(self) -> Model | None:
        finer = super().refined()
        if isinstance(finer, UFLModel):
            for name, field in finer._random_fields.items():
                field.follow(self._random_fields.get(name, field))
        return finer

    def peaks(self, output: str, point: Mapping[str, float]) -> list[Peak]:
        bound = self._bound(output)
        if not bound.has_maximum:
            return []
        self._check_call(output)
        given = columns_for(output, self.arguments(output), as_columns([point]))
        sensors = {name: given.pop(name) for name in bound.sensor_names}
        self._context.resources.solutions.begin(0)
        with at_point(self._tape, output, row(given, 0)):
            return list(find_peaks(self._tape, bound, bound.at(sensors), self._position))

    def doubts(self) -> dict[str, str]:
        return dict(self._checks.doubts)

    def cautions(self) -> list[str]:
        return list(self._checks.cautions)

    def note_builder(self, build: Callable[[], Model]) -> None:
        self._build = build

    def examine(self, sensors: Mapping[str, Columns]) -> Findings:
        self._check_open()
        own = self._checks.own_inputs

        def evaluate(output: str, at: Columns) -> Array:
            return self.evaluate(output, as_columns([own]), sensors=at).values[0]

        return self._checks.examine(sensors, evaluate, self._build and self._build_again)

    def _build_again(self) -> PortChecks:
        assert self._build is not None
        with mpi.together(self.comm):
            other = self._build()
        if not isinstance(other, UFLModel):
            raise InputError(f"it gave a {type(other).__name__}.")
        if other is not self:
            other.close()
        return other._checks

    def _discretisation(self) -> Discretisation:
        self._check_open()
        return self._mesh_error

    @contextmanager
    def _solved(self, point: Mapping[str, float]) -> Iterator[None]:
        """Give the fields their values for the length of a block.

        An input that the point leaves out has the value of its Constant.
        """
        shown = [*self._fields.values(), *([] if self._position is None else [self._position])]
        terminals = frozenset().union(*map(symbolic.reads, shown))
        values = {
            name: float(point.get(name, constant.value[entry]))
            for name, (constant, entry) in self._context.variables.inputs.items()
        }
        self._context.resources.solutions.begin(0)
        with at_point(self._tape, "fields", values):
            sweeps.solve_to(self._tape, terminals)
            yield

    def fields(self, point: Mapping[str, float]) -> list[Field]:
        with self._solved(point):
            return at_vertices(self._context, self._fields, self._position)

    def sensor_points(
        self, output: str, point: Mapping[str, float], sensor: Mapping[str, float]
    ) -> list[Array]:
        places = [each.place(as_columns([sensor])) for each in self._bound(output).functionals]
        if not (located := [place[0] for place in places if place is not None]):
            return []
        with self._solved(point):
            return mapped(self._context, np.unique(located, axis=0), self._position)

    def write_fields(self, point: Mapping[str, float], stem: Path) -> None:
        if self._fields:
            with self._solved(point):
                write(self._context, self._fields, self._position, Path(stem))

    def close(self) -> None:
        """Free the model's matrices and solvers now, not some time after it is dropped."""
        self._closed = True
        self._suspects.clear()
        self._context.resources.close()
