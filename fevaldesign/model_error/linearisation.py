"""The model's values and sensitivities for some quantities, at the parameters' means."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fevaldesign.columns import Array, Columns, label_rows, row_count, take
from fevaldesign.lab.data import Setups
from fevaldesign.model.base import Evaluation, Model
from fevaldesign.model.calls import describe_failure
from fevaldesign.model.request import Outcome
from fevaldesign.model.run import Run
from fevaldesign.model.suspects import StateSensitivity
from fevaldesign.study import Study
from fevaldesign.study.distributions import centres

#: Knots over each quantity's range of states. With 13, a fourth power is interpolated to 2%.
_CHEAP_KNOTS, _COSTLY_KNOTS = 21, 13


class WithSuspects(Model):
    """A model whose suspects are reached through `evaluate_pairs`, so that a `Run` can record them.

    The column `factor_name` sets a suspect to a uniform factor. The `sensitivity_names`, put after
    the inputs in ``wrt``, ask for each suspect's states and weights.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.comm, self.costly, self.suspects = model.comm, model.costly, model.suspects
        self.knots = _COSTLY_KNOTS if model.costly else _CHEAP_KNOTS
        self.sensitivity_names = tuple(
            f"{part} {knot} of {suspect}"
            for suspect in model.suspects
            for part in StateSensitivity._fields
            for knot in range(self.knots)
        )

    @staticmethod
    def factor_name(suspect: str) -> str:
        return f"the factor on {suspect}"

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.model.outputs

    def arguments(self, output: str) -> tuple[str, ...]:
        return self.model.arguments(output)

    def evaluate(
        self,
        output: str,
        points: Columns,
        *,
        sensors: Columns | None = None,
        wrt: Sequence[str] = (),
    ) -> Evaluation:
        return self.model.evaluate(output, points, sensors=sensors, wrt=wrt)

    def evaluate_pairs(
        self, output: str, points: Columns, *, sensors: Columns, wrt: Sequence[str] = ()
    ) -> Evaluation:
        for suspect in self.suspects:
            if self.factor_name(suspect) in points:
                inputs = dict(points)
                factors = inputs.pop(self.factor_name(suspect))
                scaled = self.model.evaluate_scaled(
                    output, inputs, sensors=sensors, suspect=suspect, factors=factors
                )
                return Evaluation(scaled[:, None], np.empty((len(scaled), 1, 0)))
        names = [name for name in wrt if name not in self.sensitivity_names]
        found = self.model.evaluate_pairs(output, points, sensors=sensors, wrt=names)
        columns = [found.gradients]
        for suspect in self.suspects if len(names) < len(wrt) else ():
            states, weights = self.model.state_sensitivity(
                output, points, sensors=sensors, suspect=suspect, knots=self.knots
            )
            columns += [states[:, None], weights[:, None]]
        gradients, errors = np.concatenate(columns, axis=-1), getattr(found, "errors", None)
        if errors is not None:  # the suspects' weights have no estimate
            errors = np.pad(errors, [(0, 0), (0, 0), (0, gradients.shape[-1] - len(names))])
        return Evaluation(found.values, gradients, errors)


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Quantities of one output. Every array has a row for each, with NaN where the model fails."""

    setups: Setups
    values: Array
    #: With respect to the study's inputs.
    gradients: Array
    #: The fields of a `StateSensitivity`, each of shape (rows, suspects, knots).
    states: Array
    weights: Array
    #: The QoI's value and gradient at the same scenario, for comparison.
    qoi_values: Array
    qoi_gradients: Array
    #: Why the first row that failed did so.
    failure: str | None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def sound(self) -> np.ndarray:
        """Say where the model gave finite numbers."""
        total = self.values + self.gradients.sum(axis=1) + self.weights.sum(axis=(1, 2))
        return np.isfinite(total)

    def take(self, rows: Any) -> "Linearisation":
        arrays = {name: a[rows] for name, a in vars(self).items() if isinstance(a, np.ndarray)}
        return Linearisation(self.setups.take(rows), **arrays, failure=self.failure)


def points_of(study: Study, setups: Setups) -> dict[str, Array]:
    """Return the inputs of some quantities. A control that they leave out is the prediction's."""
    usual = {**study.prediction, **centres(study.parameters)}
    return {name: np.full(len(setups), value) for name, value in usual.items()} | {
        **setups.scenario
    }


def qoi_at(study: Study, scenarios: Columns) -> Setups:
    """Return the QoI at some scenarios as quantities."""
    assert study.qoi is not None
    return Setups(study.qoi, scenarios, {})


def linearise(study: Study, run: Run, setups: Setups) -> Linearisation:
    """Evaluate some quantities on a run of `WithSuspects`. Collective."""
    model, count, inputs = run.model, len(setups), len(study.inputs)
    assert isinstance(model, WithSuspects) and study.qoi is not None
    points, wrt = points_of(study, setups), study.inputs + model.sensitivity_names
    found = run.evaluate_pairs(
        setups.observable, points, sensors=setups.at, wrt=wrt, on_failure="isolate"
    )
    failure = None
    if not np.isfinite(found.values + found.gradients.sum(axis=2)).all():
        failure = describe_failure(setups.observable, {**points, **setups.at}, found)
    qoi = found if setups.observable == study.qoi else _qoi_beside(study, run, points)
    over_states = found.gradients[:, 0, inputs:].reshape(count, len(model.suspects), 2, model.knots)
    return Linearisation(
        setups,
        values=found.values[:, 0],
        gradients=found.gradients[:, 0, :inputs],
        states=over_states[:, :, 0],
        weights=over_states[:, :, 1],
        qoi_values=qoi.values[:, 0],
        qoi_gradients=qoi.gradients[:, 0, :inputs],
        failure=failure,
    )


def _qoi_beside(study: Study, run: Run, points: Columns) -> Outcome:
    """Return the QoI at each point, from one evaluation for each scenario."""
    assert study.qoi is not None
    inputs = {name: points[name] for name in study.inputs}
    labels = label_rows(inputs, row_count(inputs))
    distinct = take(inputs, np.unique(labels, return_index=True)[1])
    found = run.evaluate_pairs(
        study.qoi, distinct, sensors={}, wrt=study.inputs, on_failure="isolate"
    )
    return Outcome(found.values[labels], found.gradients[labels], {})
