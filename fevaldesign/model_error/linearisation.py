"""The model's values and sensitivities for some quantities, at one value of the parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fevaldesign.columns import Array, Columns, as_columns, label_rows, take
from fevaldesign.errors import ComputationError, describe
from fevaldesign.lab.data import Setups
from fevaldesign.model.calls import describe_failure
from fevaldesign.model.effort import effort_for
from fevaldesign.model.kinds import GRADIENTS, Kind, WithStates
from fevaldesign.model.request import Outcome
from fevaldesign.model.run import Run
from fevaldesign.model_error.articles import Article, article_of
from fevaldesign.model_error.model_terms import ModelTerms
from fevaldesign.study import Study
from fevaldesign.study.names import controls_taken, refuse
from fevaldesign.verification.estimator import Estimates, Estimator


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Quantities of one output. Every array has a row for each, with NaN where the model fails."""

    setups: Setups
    #: Their `ModelTerms.reference` is where the model was evaluated.
    terms: ModelTerms
    article: Article
    #: The controls of their rig, and those of them that the output takes.
    controls: tuple[str, ...]
    taken: tuple[str, ...]
    #: Whether the output is the QoI, on the predicted part.
    is_qoi: bool
    values: Array
    #: Of shape (rows, inputs): with respect to the controls, then the parameters.
    gradients: Array
    #: The fields of a `StateSensitivity`, each of shape (rows, suspects, knots).
    states: Array
    weights: Array
    #: The QoI's value and gradient at the same scenario, as far as it has one, for comparison.
    qoi_values: Array
    qoi_gradients: Array
    #: Why the first row that failed did so.
    failure: str | None
    #: The discretisation errors of the values, once `with_mesh_errors` has added them.
    mesh: Estimates | None = None
    #: Of readings, ``d value / d error`` for each setting under ``[tolerances]``.
    by_setting: Array | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def finite(self) -> np.ndarray:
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
        """Return the experiments ``rows``, which are indices, a mask or a slice."""
        arrays: dict[str, Any] = {
            name: array[rows] for name, array in vars(self).items() if isinstance(array, np.ndarray)
        }
        mesh = None if self.mesh is None else self.mesh.take(rows)
        return replace(self, setups=self.setups.take(rows), mesh=mesh, **arrays)


def felt_states(linearisations: Sequence[Linearisation], suspect: int) -> Array:
    """Return the knots of all rows of ``linearisations`` that feel a ``suspect``, or else [0]."""
    felt = [each.states[each.weights[:, suspect].any(axis=1), suspect] for each in linearisations]
    knots = np.concatenate(felt, axis=None)
    return knots if len(knots) else np.zeros(1)


def points_of(study: Study, setups: Setups, parameters: Mapping[str, float]) -> dict[str, Array]:
    """Return the inputs of ``setups`` at ``parameters``. Other controls are the prediction's."""
    usual = {**study.on_rig(setups.rig).prediction, **parameters}
    columns = {name: np.full(len(setups), value) for name, value in usual.items()}
    return {**columns, **setups.scenario}


def qoi_at(study: Study, scenarios: Columns) -> Setups:
    """Return the QoI at some scenarios as quantities."""
    assert study.qoi is not None
    return Setups(study.qoi, scenarios, {})


def evaluate_setups(
    run: Run, setups: Setups, points: Columns, kind: Kind = GRADIENTS, wrt: Sequence[str] = ()
) -> Outcome:
    """Evaluate each of ``setups`` at its row of ``points``, with NaN for a failure. Collective."""
    return run.on_rig(setups.rig).evaluate_pairs(
        setups.observable, points, sensors=setups.at, wrt=wrt, on_failure="isolate", kind=kind
    )


def linearise(study: Study, run: Run, setups: Setups, terms: ModelTerms) -> Linearisation:
    """Evaluate ``setups`` at ``terms.reference``, with gradients and state weights. Collective."""
    rig, points = study.on_rig(setups.rig), points_of(study, setups, terms.reference)
    kind = WithStates(rig.model.suspects, effort_for(rig.model).knots)
    outcome = evaluate_setups(run, setups, points, kind, rig.inputs)
    assert outcome.extras is not None
    failure = None
    if not np.isfinite(
        outcome.values + outcome.gradients.sum(axis=2) + outcome.extras.sum(axis=2)
    ).all():
        failure = describe_failure(setups.observable, {**points, **setups.at}, outcome)
    article = article_of(study, setups.rig, setups.observable)
    taken = controls_taken(rig, setups.observable)
    is_qoi = article is None and setups.observable == study.qoi
    qoi = outcome
    if not is_qoi:
        shared = {name: points[name] for name in taken if article is None}
        qoi = _qoi_beside(study, run, shared, len(setups), terms, rig.inputs)
    own = kind.sensitivities(outcome.extras)
    states, weights = np.zeros((2, len(setups), len(study.suspects), own.states.shape[2]))
    places = [study.suspects.index(name) for name in rig.model.suspects]
    states[:, places], weights[:, places] = own
    return Linearisation(
        setups,
        terms,
        article=article,
        controls=rig.controls,
        taken=taken,
        is_qoi=is_qoi,
        values=outcome.values[:, 0],
        gradients=outcome.gradients[:, 0],
        states=states,
        weights=weights,
        qoi_values=qoi.values[:, 0],
        qoi_gradients=qoi.gradients[:, 0],
        failure=failure,
    )


def with_mesh_errors(study: Study, estimator: Estimator, rows: Linearisation) -> Linearisation:
    """Add the discretisation errors to ``rows``, if ``estimator`` has a method. Collective."""
    estimator = estimator.on_rig(rows.setups.rig)
    if estimator.method is None:
        return rows
    setups, points = rows.setups, points_of(study, rows.setups, rows.terms.reference)
    return replace(rows, mesh=estimator(setups.observable, points, setups.at, rows.values))


def _qoi_beside(
    study: Study, run: Run, shared: Columns, count: int, terms: ModelTerms, wrt: Sequence[str]
) -> Outcome:
    """Return the QoI beside each of ``count`` rows, from one evaluation for each scenario.

    Args:
        shared: The rows' settings of some of its controls. The others are the prediction's.
        wrt: The rows' inputs. Where nothing is ``shared``, their controls are not the QoI's.
    """
    assert study.qoi is not None
    usual = {**study.prediction, **terms.reference}
    inputs = {name: shared.get(name, np.full(count, usual[name])) for name in study.inputs}
    labels = label_rows(inputs, count)
    distinct = take(inputs, np.unique(labels, return_index=True)[1])
    outcome = run.evaluate_pairs(
        study.qoi, distinct, sensors={}, wrt=study.inputs, on_failure="isolate"
    )
    gradients = np.zeros((count, 1, len(wrt)))
    for index, name in enumerate(wrt):
        if name in study.parameters or (shared and name in study.controls):
            gradients[..., index] = outcome.gradients[labels, :, study.inputs.index(name)]
    return Outcome(outcome.values[labels], gradients, {})


def linearise_qoi(study: Study, run: Run, terms: ModelTerms) -> Linearisation:
    """Linearise the predicted QoI about ``terms``. Refuse one that has no scale. Collective."""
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
