"""What every method needs from a model: named outputs and their gradients, for a batch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fevaldesign.columns import Array, Columns, label_rows, row_count, split, take
from fevaldesign.errors import InputError
from fevaldesign.model.discretisation import Discretisation
from fevaldesign.model.findings import Findings
from fevaldesign.model.peaks import Peak
from fevaldesign.model.random_fields import Expansion
from fevaldesign.model.suspects import FactorTable, StateSensitivity


class _ValuesAndGradients(NamedTuple):
    values: Array  #: shape (n, m)
    gradients: Array  #: shape (n, m, d)


class Evaluation(_ValuesAndGradients):
    """An output at ``n`` points and ``m`` sensors, and its gradients in ``d`` inputs.

    It unpacks as the pair ``values, gradients``.

    Attributes:
        values: Of shape (n, m).
        gradients: Of shape (n, m, d).
    """

    #: The estimated absolute error of each entry of the gradients, or None if they are exact.
    errors: Array | None = None

    def __new__(cls, values: Array, gradients: Array, errors: Array | None = None) -> "Evaluation":
        evaluation = super().__new__(cls, values, gradients)
        evaluation.errors = errors
        return evaluation


@dataclass(frozen=True)
class Field:
    """A solution sampled at mesh vertices, for figures.

    ``cells`` are segments in 1D and triangles in 2D. In 3D they are the surface's triangles.
    """

    name: str
    points: Array  #: shape (vertices, dimension)
    cells: NDArray[np.integer]
    values: Array  #: shape (vertices,) or (vertices, components)


class Model(ABC):
    """Maps named scalar inputs to named outputs and their gradients. Knows nothing of design.

    This is the one point of extension: every command works on any subclass. A subclass gives
    `outputs`, `arguments` and `evaluate`, and says whether it is `costly`. The rest is optional.

    Where `comm` is set, every method is collective on it, returns the same on each of its
    ranks, and raises on all of them or on none.
    """

    #: The MPI communicator that one evaluation spans, or None if it runs on a single rank.
    comm: Any = None
    #: Whether each point is worth saving, as a solve is. False means that a call costs about the
    #: same for one point as for thousands.
    costly: bool = True

    #: The names of the terms that the user doubts. A model that has some also gives
    #: `evaluate_scaled` and `state_sensitivity`, and should give `evaluate_flawed`.
    suspects: tuple[str, ...] = ()
    #: What `refined` calls, in the models that take the argument ``refine``.
    _refine: Callable[[], "Model"] | None = None

    @property
    @abstractmethod
    def outputs(self) -> tuple[str, ...]:
        """The names of the QoIs and observables."""

    @abstractmethod
    def arguments(self, output: str) -> tuple[str, ...]:
        """Return the names that an output takes: inputs and sensor parameters alike."""

    @abstractmethod
    def evaluate(
        self,
        output: str,
        points: Columns,
        *,
        sensors: Columns | None = None,
        wrt: Sequence[str] = (),
    ) -> Evaluation:
        """Evaluate an output at every pair of a point and a sensor.

        ``points`` holds the inputs, and may hold some that this output does not take.
        ``sensors`` holds the sensor parameters. ``wrt`` names the inputs with respect to which
        it is differentiated, in order; with none, no derivative is computed. A point's result does
        not depend on which other points share the call.

        Returns:
            Values of shape (points, sensors), and gradients of shape (points, sensors, len(wrt)).
            Without sensors, that axis has length one. The derivative with respect to an input
            that the output does not take is zero.

        Raises:
            InputError: The run ends with its message. Any other exception, like a NaN, marks a
                failed point, which a search goes around.
        """

    def evaluate_pairs(
        self, output: str, points: Columns, *, sensors: Columns, wrt: Sequence[str] = ()
    ) -> Evaluation:
        """Evaluate row ``i`` of ``points`` at row ``i`` of ``sensors``, as a data sheet asks.

        The arguments are those of `evaluate`. The values have the shape (rows, 1), and the
        gradients (rows, 1, len(wrt)). Rows with the same point share one evaluation.
        """
        count = max(row_count(points), row_count(sensors))
        values, gradients = np.empty((count, 1)), np.empty((count, 1, len(wrt)))
        errors = None
        for rows in split(label_rows(points, count)):
            result = self.evaluate(
                output, take(points, rows[:1]), sensors=take(sensors, rows), wrt=wrt
            )
            values[rows, 0], gradients[rows, 0] = result.values[0], result.gradients[0]
            if result.errors is not None:
                errors = np.zeros(gradients.shape) if errors is None else errors
                errors[rows, 0] = result.errors[0]
        return Evaluation(values, gradients, errors)

    def evaluate_scaled(
        self, output: str, points: Columns, *, sensors: Columns, suspect: str, factors: Array
    ) -> Array:
        """Evaluate pairs as `evaluate_pairs` does, with ``suspect`` at ``factors[i]`` in row ``i``.

        ``factors`` and the result have the shape (rows,).
        """
        raise InputError(f"the model has the suspect '{suspect}', so it needs evaluate_scaled.")

    def evaluate_flawed(
        self, output: str, points: Columns, *, sensors: Columns, flaws: Mapping[str, FactorTable]
    ) -> Array:
        """Evaluate pairs as `evaluate_pairs` does, with factors that depend on the states.

        ``flaws`` has a pair of arrays ``states, factors`` for some of the suspects. The factor is
        linear between those states, and constant beyond them. The result has the shape (rows,).
        """
        raise NotImplementedError("the model has no evaluate_flawed")

    def state_sensitivity(
        self, output: str, points: Columns, *, sensors: Columns, suspect: str, knots: int
    ) -> StateSensitivity:
        """Return the sensitivity of point ``i`` at sensor ``i`` to ``suspect``, at each knot.

        The result is a pair of arrays of shape (rows, knots): the states and the weights. A weight
        is the derivative with respect to ``e`` when the suspect is ``1 + e * hat(state)``, where
        the hat is 1 at that knot and 0 at the others. They are zero for an output that the suspect
        does not reach.
        """
        raise InputError(f"the model has the suspect '{suspect}', so it needs state_sensitivity.")

    def _shared_runs(self, comm: Any, progress: Any) -> Any:
        """Return the `SharedRuns` of one command, if the model is an outside program."""
        return None

    def _sampling(self, population: Columns | None) -> AbstractContextManager[None]:
        """Return a context in which the points are like those of a `Schedule.population`."""
        return nullcontext()

    def learn_outputs(self, point: Mapping[str, float]) -> None:  # noqa: B027
        """Take a study's typical ``point``, for a model that must run to know its outputs."""

    def optional_arguments(self, output: str) -> tuple[str, ...]:
        """Return the arguments of ``output`` that have a default, which a study may leave out."""
        return ()

    def sensor_parameters(self, output: str) -> tuple[str, ...]:
        """Return the arguments of ``output`` that can only be sensor parameters, never inputs."""
        return ()

    def candidates(self, output: str) -> Columns | None:
        """Return an output's own sensors, if it has only a finite set of them."""
        return None

    def accepts(self, output: str, sensors: Columns) -> NDArray[np.bool_]:
        """Return a mask of shape (sensors,) of those that exist, to clip a grid to the domain."""
        return np.ones(row_count(sensors), dtype=bool)

    def needs_solve(self, output: str, changed: Collection[str]) -> bool:
        """Say whether new values of the ``changed`` arguments cost ``output`` a new solve."""
        return self.costly

    @property
    def random_fields(self) -> Mapping[str, Expansion]:
        """The uncertain fields by name. Their coefficients are among the arguments."""
        return {}

    def field_modes(self, name: str) -> Field:
        """Return the modes of the random field ``name``, as the components of one field."""
        raise InputError(f"the model has the random field '{name}', so it needs field_modes.")

    def peaks(self, output: str, point: Mapping[str, float]) -> list[Peak]:
        """Return where each maximum in ``output`` occurs, at a ``point`` with all its arguments."""
        return []

    def doubts(self) -> Mapping[str, str]:
        """Return, by input or output, a reason to think that its numbers are wrong.

        Not collective. Every result carries these as warnings, and they fail a check.
        """
        return {}

    def cautions(self) -> Sequence[str]:
        """Return warnings that every result carries, but that fail no check. Not collective."""
        return ()

    def note_builder(self, build: Callable[[], "Model"]) -> None:  # noqa: B027
        """Take the function by which a study file builds this model, for `examine` to call."""

    def examine(self, sensors: Mapping[str, Columns]) -> Findings:
        """Compare the model with the script that made it, at some sensors of each output."""
        return Findings()

    def fingerprint(self) -> str:
        """Return a digest of the equations and the mesh, the same for any number of ranks."""
        return ""

    def refined(self) -> "Model | None":
        """Return the same model with its cells and time steps halved, if it offers that."""
        return None if self._refine is None else self._refine()

    def _discretisation(self) -> Discretisation | None:
        """Return the mesh of a finite element model."""
        return None

    def fields(self, point: Mapping[str, float]) -> list[Field]:
        """Return the solution's fields at a point, whole on every rank. Needs a `comm`."""
        return []

    def sensor_points(
        self, output: str, point: Mapping[str, float], sensor: Mapping[str, float]
    ) -> list[Array]:
        """Return the places where ``sensor`` reads, each in the coordinates of `fields`."""
        return []

    def write_fields(self, point: Mapping[str, float], stem: Path) -> None:  # noqa: B027
        """Write the fields at a point for ParaView, into files whose paths start with ``stem``."""
