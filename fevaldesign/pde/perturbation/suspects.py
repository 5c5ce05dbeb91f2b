"""The suspects of one model, and its answers about them for rows of points and sensors."""

from collections.abc import Mapping

import numpy as np

from fevaldesign.columns import Array, Columns, label_rows, row, row_count, split, take
from fevaldesign.errors import ComputationError, InputError, suggest
from fevaldesign.model.suspects import FactorTable, StateSensitivity
from fevaldesign.pde.adjoint import sweeps
from fevaldesign.pde.adjoint.calls import at_point, columns_for
from fevaldesign.pde.adjoint.system import System
from fevaldesign.pde.adjoint.tape import Tape
from fevaldesign.pde.assembly.differentiable import Indices
from fevaldesign.pde.context import digest
from fevaldesign.pde.functionals.bound_output import BoundOutput
from fevaldesign.pde.perturbation.factors import Factor
from fevaldesign.pde.perturbation.scaled import ScaledModel
from fevaldesign.pde.perturbation.sensitivity import OutputSensitivity
from fevaldesign.runtime.hashing import digest_repr


class Suspects:
    """The suspects in a model's problems and outputs. Every method is collective.

    Attributes:
        names: Their names.
        prepared: The UFL that holds them, with their states.
    """

    def __init__(self, tape: Tape, system: System, outputs: Mapping[str, BoundOutput]) -> None:
        self._tape, self._system, self._outputs = tape, system, outputs
        suspected = [equation.suspected for equation in system.equations]
        stated = suspected + [each for bound in outputs.values() for each in bound.suspected]
        suspected += [f.suspected for bound in outputs.values() for f in bound.functionals]
        #: For each equation and each functional, its UFL with the suspects left in, or None.
        self._suspected = suspected
        self.prepared = [item for each in stated if each for item in each.prepared]
        names = [suspect.name for each in suspected if each for suspect in each.states]
        self.names = tuple(dict.fromkeys(names))
        self._first_guesses = {f: f.x.array.copy() for f in tape.functions if self.names}
        #: By the number of knots in their factors.
        self._scaled: dict[int, ScaledModel] = {}
        self._sensitivities: dict[tuple[str, str], OutputSensitivity] = {}

    def _require(self, suspect: str) -> None:
        if suspect not in self.names:
            hint = suggest(suspect, self.names) if self.names else "Mark one with Suspect."
            raise InputError(f"The model has no suspect '{suspect}'. {hint}")

    def scaled_values(
        self, output: str, points: Columns, sensors: Columns, suspect: str, factors: Array
    ) -> Array:
        """Do as `Model.evaluate_scaled`. ``factors`` and the result have shape (rows,)."""
        count = _pair_count(points, sensors) if points or sensors else len(factors)
        if np.shape(factors) != (count,):
            raise InputError(f"'factors' needs one number for each of the {count} rows.")
        uniform = np.zeros(1), np.asarray(factors, float)[:, None]
        return self._values_with({suspect: uniform}, output, points, sensors, count)

    def flawed_values(
        self, output: str, points: Columns, sensors: Columns, flaws: Mapping[str, FactorTable]
    ) -> Array:
        """Do as `Model.evaluate_flawed`. The result has shape (rows,)."""
        count, tables = _pair_count(points, sensors), {}
        for name, (states, factors) in flaws.items():
            if np.shape(states) != np.shape(factors) or not (np.diff(states) > 0).all():
                raise InputError(
                    f"The flaw of '{name}' needs rising states, and a factor for each."
                )
            tables[name] = np.asarray(states, float), np.tile(factors, (count, 1))
        return self._values_with(tables, output, points, sensors, count)

    def _with_knots(self, knots: int) -> ScaledModel:
        if knots not in self._scaled:
            resources = self._tape.context.resources
            factors = {name: Factor(resources.mesh, name, knots) for name in self.names}
            with resources.originals:
                self._scaled[knots] = ScaledModel(
                    self._tape, self._system, factors, self._first_guesses
                )
        return self._scaled[knots]

    def _values_with(
        self,
        tables: Mapping[str, tuple[Array, Array]],
        output: str,
        points: Columns,
        sensors: Columns,
        count: int,
    ) -> Array:
        """Evaluate pairs. ``tables`` has some suspects' states, and each row's factors there."""
        for suspect in tables:
            self._require(suspect)
        scaled = self._with_knots(max((len(states) for states, _ in tables.values()), default=1))
        tape, bound = scaled.tape, scaled.output(self._outputs[output])
        scales: dict[str, Array] = {}
        for name, factor in scaled.factors.items():
            scales |= factor.values(*tables.get(name, (np.zeros(1), np.ones((count, 1)))))
        points = columns_for(output, bound.inputs, {**points, **scales})
        sensors = columns_for(output, bound.sensor_names, sensors)
        values, of_tables = np.zeros(count), scales if len(scales) > len(self.names) else ()
        for rows in _begin_pairs(tape, points, count):
            with at_point(tape, output, row(points, rows[0]), unnamed=of_tables):
                values[rows] = sweeps.evaluate_tlm(tape, bound.at(take(sensors, rows)), ())[0]
                if not np.isfinite(values[rows]).all():
                    raise ComputationError("its value is not finite")
        return values

    def state_sensitivity(
        self, output: str, points: Columns, sensors: Columns, suspect: str, knots: int, method: str
    ) -> StateSensitivity:
        """Do as `Model.state_sensitivity`, by the model's ``method``."""
        self._require(suspect)
        if not (isinstance(knots, int | np.integer) and knots >= 1):
            raise InputError(f"'knots' is {knots!r}. Give a whole number, at least 1.")
        bound, count = self._outputs[output], _pair_count(points, sensors)
        if (output, suspect) not in self._sensitivities:
            self._sensitivities[output, suspect] = OutputSensitivity(self._tape, bound, suspect)
        sensitivity = self._sensitivities[output, suspect]
        points = columns_for(output, sensitivity.inputs, points)
        sensors = columns_for(output, bound.sensor_names, sensors)
        states, weights = np.zeros((2, count, knots))
        for rows in _begin_pairs(self._tape, points, count):
            labels = label_rows(take(sensors, rows), len(rows))
            distinct = rows[np.unique(labels, return_index=True)[1]]
            few_sensors = sensitivity.prefers_adjoint(len(distinct), knots)
            by_adjoint = method == "adjoint" or (method == "auto" and few_sensors)
            with at_point(self._tape, output, row(points, rows[0])):
                at = take(sensors, distinct)
                states[rows], by_sensor = sensitivity.evaluate(at, knots, by_adjoint=by_adjoint)
                if not np.isfinite(by_sensor).all():
                    raise ComputationError(f"its sensitivity to '{suspect}' is not finite")
            weights[rows] = by_sensor[labels]
        return StateSensitivity(states, weights)

    def digest(self) -> str:
        """Digest the suspects' names, their states and where they stand."""
        context = self._tape.context
        return digest_repr(
            digest.of_ufl(context.resources.mesh, context.variables, self.prepared),
            [each and [suspect.name for suspect in each.states] for each in self._suspected],
        )

    def clear(self) -> None:
        """Drop what has been made for earlier calls."""
        self._sensitivities.clear()
        self._scaled.clear()


def _begin_pairs(tape: Tape, points: Columns, count: int) -> list[Indices]:
    """Begin a call, and return the rows of each distinct point, in the order to solve them."""
    tape.context.state.begin_call()
    tape.context.resources.solutions.begin(0)
    if not count:
        return []
    groups = split(label_rows(points, count))
    order = tape.order_points(take(points, [rows[0] for rows in groups]), len(groups))
    return [groups[index] for index in order]


def _pair_count(points: Columns, sensors: Columns) -> int:
    """Return the length of two tables whose rows are paired. Either may have no columns."""
    if points and sensors and row_count(points) != row_count(sensors):
        raise InputError("'points' and 'sensors' are paired, so they need the same number of rows.")
    return row_count(points or sensors)
