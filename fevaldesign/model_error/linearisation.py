"""The model's values and sensitivities for some quantities, at one value of the parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fevaldesign.columns import Array, Columns, as_columns, label_rows, row_count, take
from fevaldesign.errors import ComputationError, describe
from fevaldesign.lab.data import Setups
from fevaldesign.model.calls import describe_failure
from fevaldesign.model.kinds import WithStates
from fevaldesign.model.request import Outcome
from fevaldesign.model.run import Run
from fevaldesign.model_error.model_terms import ModelTerms
from fevaldesign.study import Study
from fevaldesign.study.names import refuse
from fevaldesign.verification.estimator import Estimates, Estimator

#: Knots over each quantity's range of states. With 13, a fourth power is interpolated to 2%.
_CHEAP_KNOTS, _COSTLY_KNOTS = 21, 13


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Quantities of one output. Every array has a row for each, with NaN where the model fails."""

    setups: Setups
    #: Their `ModelTerms.reference` is where the model was evaluated.
    terms: ModelTerms
    values: Array
    #: With respect to the study's inputs: the controls, then the parameters.
    gradients: Array
    #: The fields of a `StateSensitivity`, each of shape (rows, suspects, knots).
    states: Array
    weights: Array
    #: The QoI's value and gradient at the same scenario, for comparison.
    qoi_values: Array
    qoi_gradients: Array
    #: Why the first row that failed did so.
    failure: str | None
    #: The discretisation errors of the values, once `with_mesh_errors` has found some.
    mesh: Estimates | None = None
    #: Of readings, ``d value / d error`` for each setting under ``[tolerances]``.
    by_setting: Array | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def sound(self) -> np.ndarray:
        """Say where the model gave finite numbers."""
        total = self.values + self.gradients.sum(axis=1) + self.weights.sum(axis=(1, 2))
        return np.isfinite(total)

    def by_parameter(self, gradients: Array) -> Array:
        """Return the parameters' columns of some gradients."""
        return gradients[:, gradients.shape[1] - len(self.terms.units) :]

    @property
    def derivatives(self) -> Array:
        """``d value / d lam`` for each parameter and suspect, of shape (rows, terms - 1)."""
        by_parameter = self.by_parameter(self.gradients) * self.terms.units
        return np.hstack([by_parameter, self.weights.sum(axis=2)])

    def take(self, rows: Any) -> "Linearisation":
        arrays: dict[str, Any] = {
            name: array[rows] for name, array in vars(self).items() if isinstance(array, np.ndarray)
        }
        mesh = None if self.mesh is None else self.mesh.take(rows)
        return replace(self, setups=self.setups.take(rows), mesh=mesh, **arrays)


def points_of(study: Study, setups: Setups, parameters: Mapping[str, float]) -> dict[str, Array]:
    """Return the inputs of some quantities. A control that they leave out is the prediction's."""
    usual = {**study.prediction, **parameters}
    return {name: np.full(len(setups), value) for name, value in usual.items()} | {
        **setups.scenario
    }


def qoi_at(study: Study, scenarios: Columns) -> Setups:
    """Return the QoI at some scenarios as quantities."""
    assert study.qoi is not None
    return Setups(study.qoi, scenarios, {})


def linearise(study: Study, run: Run, setups: Setups, terms: ModelTerms) -> Linearisation:
    """Evaluate some quantities with their gradients and sensitivities over states. Collective."""
    model, points = run.model, points_of(study, setups, terms.reference)
    kind = WithStates(model.suspects, _COSTLY_KNOTS if model.costly else _CHEAP_KNOTS)
    found = run.evaluate_pairs(
        setups.observable,
        points,
        sensors=setups.at,
        wrt=study.inputs,
        on_failure="isolate",
        kind=kind,
    )
    assert found.extras is not None
    failure = None
    if not np.isfinite(found.values + found.gradients.sum(axis=2) + found.extras.sum(axis=2)).all():
        failure = describe_failure(setups.observable, {**points, **setups.at}, found)
    qoi = found if setups.observable == study.qoi else _qoi_beside(study, run, points)
    states, weights = kind.sensitivities(found.extras)
    return Linearisation(
        setups,
        terms,
        values=found.values[:, 0],
        gradients=found.gradients[:, 0],
        states=states,
        weights=weights,
        qoi_values=qoi.values[:, 0],
        qoi_gradients=qoi.gradients[:, 0],
        failure=failure,
    )


def with_mesh_errors(study: Study, estimator: Estimator, rows: Linearisation) -> Linearisation:
    """Add the discretisation errors of some rows, if there is a way to find them. Collective."""
    if estimator.method is None:
        return rows
    setups, points = rows.setups, points_of(study, rows.setups, rows.terms.reference)
    return replace(rows, mesh=estimator(setups.observable, points, setups.at, rows.values))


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


def linearise_qoi(study: Study, run: Run, terms: ModelTerms) -> Linearisation:
    """Evaluate the QoI at the prediction, or refuse one that gives nothing to go on. Collective."""
    qoi = linearise(study, run, qoi_at(study, as_columns([study.prediction])), terms)
    if qoi.failure is not None:
        raise ComputationError(f"{study.origin.name}: prediction: {qoi.failure}.")
    if not (qoi.values.any() or qoi.gradients.any() or qoi.weights.any()):
        raise refuse(
            study,
            "qoi",
            f"'{study.qoi}' and its gradient are zero at the prediction "
            f"({describe(study.prediction)}), so its error has no scale. Choose another QoI.",
        )
    return qoi
