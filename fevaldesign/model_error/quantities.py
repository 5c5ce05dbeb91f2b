"""All that inference needs to know of some quantities, free of units."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error import responses
from fevaldesign.model_error.frame import Frame
from fevaldesign.model_error.linearisation import Linearisation, felt_states
from fevaldesign.model_error.model_terms import log_factor
from fevaldesign.model_error.pooling import NOISIEST
from fevaldesign.model_error.responses import Trials
from fevaldesign.model_error.scales import Scale
from fevaldesign.study import Study
from fevaldesign.study.values import Relative
from fevaldesign.verification.estimator import COVERAGE_FACTOR

#: The states at which a flaw is evaluated, for a whole set of quantities.
_GRID_POINTS = 32
#: Where a quantity's weights cancel to below this share, its response to a uniform factor says
#: little of its response to a varying one.
_CANCELLED = 0.5
#: The least mismatch of a sensor: gradients that agree do not prove that it reads the QoI.
_LEAST_MISMATCH = 0.25
#: The QoI's signal is taken to vary by no more than this logarithm.
_SIGNAL_RANGE = 6.0
#: On a logarithmic scale, the mesh's correction stops at this factor. The rest is uncertainty.
_MOST_CORRECTION = 10.0


@dataclass(frozen=True, eq=False)
class Quantities:
    """Errors are on each quantity's own `Scale`. Arrays have a row for each, bar the last three."""

    #: ``d error / d lam`` at zero, for each of the `ModelTerms`.
    slopes: Array
    #: The error at each ``lam``, of shape (rows, terms - 1, trials).
    trials: Array
    #: 1 for a logarithmic scale, and 0 for a linear one.
    logarithmic: Array
    #: By its index in the `Frame`, and its settings of all the controls there.
    article: np.ndarray
    controls: Array
    #: The logarithm of the QoI's sensitivity at this scenario over that at the prediction.
    signal: Array
    #: Coordinates that say how the sensor differs from the QoI, which has zeros.
    sensor: Array
    #: How unlike the QoI's its gradient is, from 0 for the QoI itself to 1.
    mismatch: Array
    #: Shape (rows, suspects, points): ``density @ lam(grid)`` is the ``lam`` that a row feels.
    density: Array
    #: Of a reading, the variance of its noise in three parts: known, for a unit of absolute noise,
    #: and for a unit of relative noise. They are zero for a true value.
    noise: Array
    #: The correction for the mesh, then its standard deviation with that one's sign, and without.
    mesh: Array
    #: Of a reading, the effect of one standard deviation of each observable's bias, and
    #: ``d error / d setting error`` for each tolerance. They are zero for a true value.
    bias: Array
    by_setting: Array
    #: The nominal value of each setting that has a tolerance, or zero if the row lacks it.
    nominal: Array
    #: Of a reading in the data, the index of its observable and of its pool. Otherwise -1.
    observable: np.ndarray
    pool: np.ndarray
    #: The states, of shape (suspects, points).
    grid: Array
    #: The trials' ``lam``, of shape (terms - 1, trials).
    lam: Array
    #: The terms that have no trials, and whose errors are in proportion to ``lam``.
    linear: Sequence[int]

    def __len__(self) -> int:
        return len(self.slopes)

    @cached_property
    def responses(self) -> Array:
        """The errors on `responses.LAM`, of shape (rows, terms, entries)."""
        tables = np.empty((*self.slopes.shape, len(responses.LAM)))
        for term, lam in enumerate(self.lam):
            slopes = self.slopes[:, term]
            if term in self.linear:
                tables[:, term] = np.outer(slopes, responses.LAM)
            else:
                tables[:, term] = responses.tabulate(lam, self.trials[:, term], slopes)
        logs = responses.LOG_FACTORS
        tables[:, -1] = np.where(self.logarithmic[:, None] > 0.5, logs, np.expm1(logs))
        return tables

    def respond(self, terms: np.ndarray | int, lam: Array) -> tuple[Array, Array]:
        """Return the errors when some terms are wrong by ``lam``, and ``d error / d lam``.

        The arguments broadcast with each other, and along their last axis with the rows.
        """
        which = np.arange(len(self)) * self.slopes.shape[1] + terms
        return responses.look_up(self.responses, which, lam)

    def _by_row(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)[:-3]}

    def take(self, rows: Any) -> "Quantities":
        """Return the quantities ``rows``, which are indices, a mask or a slice."""
        return replace(self, **{name: array[rows] for name, array in self._by_row().items()})

    def pooled(self, weights: Any, members: np.ndarray) -> "Quantities":
        """Return weighted means of the rows.

        Args:
            weights: A sparse array of shape (pools, rows), whose rows sum to 1.
            members: One row of each pool.
        """
        means = {
            name: (weights @ array.reshape(len(self), -1)).reshape(len(members), *array.shape[1:])
            for name, array in self._by_row().items()
        }
        means["noise"] = weights.power(2) @ self.noise
        means["observable"], means["pool"] = self.observable[members], np.arange(len(members))
        means["article"] = self.article[members]
        return replace(self, **means)

    def __add__(self, other: "Quantities") -> "Quantities":
        """Join two sets that were made on one grid."""
        assert self.grid is other.grid
        theirs = other._by_row()
        rows: dict[str, Any] = {
            name: np.concatenate([array, theirs[name]]) for name, array in self._by_row().items()
        }
        return replace(self, **rows)


def state_grid(linearisations: Sequence[Linearisation]) -> Array:
    """Return states for ``linearisations``, of shape (suspects, points).

    Half of them are quantiles of the knots, and half are evenly spaced.
    """
    grids, half = [], np.linspace(0, 1, _GRID_POINTS // 2)
    for suspect in range(linearisations[0].states.shape[1]):
        knots = felt_states(linearisations, suspect)
        even = knots.min() + np.ptp(knots) * (half * (len(half) - 1) + 1) / (len(half) + 1)
        grids.append(np.sort(np.concatenate([np.quantile(knots, half), even])))
    return np.array(grids).reshape(-1, _GRID_POINTS)


def _on_grid(states: Array, weights: Array, grid: Array) -> Array:
    """Share each knot's weight between the two grid points beside it."""
    above = np.clip(np.searchsorted(grid, states), 1, len(grid) - 1)
    width = grid[above] - grid[above - 1]
    share = np.clip((states - grid[above - 1]) / np.where(width > 0, width, np.inf), 0, 1)
    result = np.zeros((len(states), len(grid)))
    rows = np.arange(len(states))[:, None]
    np.add.at(result, (rows, above), weights * share)
    np.add.at(result, (rows, above - 1), weights * (1 - share))
    return result


def _mismatch(frame: Frame, rows: Linearisation) -> Array:
    """Return how unlike the QoI at its own scenario each quantity responds to the inputs, to 1."""
    if rows.article is not None:
        return np.ones(len(rows))
    units = np.concatenate([frame.spans_of(rows), rows.terms.units])

    def direction(gradients: Array) -> Array:
        scaled = gradients * units
        lengths = np.hypot.reduce(scaled, axis=1, keepdims=True, initial=0)
        return scaled / np.maximum(lengths, 1e-300)

    own, qoi = direction(rows.gradients), direction(rows.qoi_gradients)
    own *= np.where((own * qoi).sum(axis=1, keepdims=True) < 0, -1, 1)
    differences = np.abs(own - qoi) / (np.abs(own) + np.abs(qoi) + 1e-6)  # less is rounding
    mismatch = _LEAST_MISMATCH + np.linalg.norm(differences, axis=1)
    return np.minimum(np.nan_to_num(mismatch, nan=1.0), 1.0)


def _signal(rows: Linearisation, qoi: Linearisation) -> Array:
    """Compare the QoI's sensitivity to the parameters, or else its value, with the prediction's."""

    def strength(each: Linearisation) -> Array:
        by_parameter = each.by_parameter(each.qoi_gradients) * each.terms.units
        return np.linalg.norm(by_parameter, axis=1)

    here, there = strength(rows), strength(qoi)
    if not there.any():
        here, there = np.abs(rows.qoi_values), np.abs(qoi.values)
    with np.errstate(all="ignore"):
        return np.clip(np.nan_to_num(np.log(here / there)), -_SIGNAL_RANGE, _SIGNAL_RANGE)


def _mesh_errors(rows: Linearisation, scale: Scale) -> Array:
    """Return `Quantities.mesh`. A row that has no estimate gets zeros."""
    if rows.mesh is None:
        return np.zeros((len(rows), 3))
    converged = rows.values + np.nan_to_num(rows.mesh.errors)
    ends = np.sort(np.outer([1 / _MOST_CORRECTION, _MOST_CORRECTION], rows.values), axis=0)
    reached = np.where(scale.logarithmic, converged.clip(*ends), converged)
    uncertainties = np.nan_to_num(rows.mesh.uncertainties) / COVERAGE_FACTOR + np.abs(
        converged - reached
    )
    corrections = scale.error(reached)
    deviations = uncertainties / np.maximum(scale.derivative(reached), uncertainties / NOISIEST)
    return np.column_stack([corrections, np.copysign(deviations, corrections), deviations])


def bias_of(study: Study, observable: str, values: Array, derivatives: Array) -> Array:
    """Return `Quantities.bias` for ``values`` of ``observable``, of shape (rows, biases).

    ``derivatives`` are ``d value / d error``.
    """
    biased = study.biases
    effects = np.zeros((len(values), len(biased)))
    if (sd := biased.get(observable)) is not None:
        changes = sd.fraction * values if isinstance(sd, Relative) else sd
        effects[:, list(biased).index(observable)] = changes / derivatives
    return effects.clip(-NOISIEST, NOISIEST)


@dataclass(frozen=True, eq=False)
class Normalisation:
    """What all quantities are described against, so that they can be joined and compared."""

    study: Study
    #: The QoI at the prediction.
    qoi: Linearisation
    frame: Frame
    #: As in `Quantities`.
    grid: Array
    lam: Array

    def describe(self, rows: Linearisation, scale: Scale, trials: Trials | None) -> Quantities:
        """Return the true values of ``rows`` as `Quantities`, with errors on their ``scale``.

        Without ``trials``, each response is the `log_factor` of its tangent.
        """
        count, first_suspect = len(rows), len(self.study.parameters)
        slopes = np.column_stack([rows.derivatives / scale.amplitude[:, None], np.ones(count)])
        if trials is None:
            errors = log_factor(slopes[:, :-1, None] * self.lam)
        else:
            errors = np.empty_like(trials.values)
            for term in range(len(self.lam)):
                errors[:, term] = scale.error(trials.values[:, term].T).T

        density = np.zeros((count, *self.grid.shape))
        for suspect, states in enumerate(self.grid):
            term = first_suspect + suspect
            weights = rows.weights[:, suspect] / scale.amplitude[:, None]
            gross = np.abs(weights).sum(axis=1)
            cancelled = np.abs(slopes[:, term]) < _CANCELLED * gross
            slopes[cancelled, term] = gross[cancelled]
            errors[cancelled, term] = log_factor(gross[cancelled, None] * self.lam[term])
            shares = weights / np.where(gross > 0, slopes[:, term], 1)[:, None]
            density[:, suspect] = _on_grid(rows.states[:, suspect], shares, states)

        nominal = np.zeros((count, len(self.study.all_tolerances)))
        for index, (rig, name) in enumerate(self.study.all_tolerances):
            nominal[:, index] = rows.setups.settings.get(name, 0) if rig == rows.setups.rig else 0
        by_setting = np.zeros(nominal.shape) if rows.by_setting is None else rows.by_setting
        return Quantities(
            slopes=slopes,
            trials=errors,
            logarithmic=scale.logarithmic.astype(float),
            article=np.full(count, self.frame.articles.index(rows.article)),
            controls=self.frame.controls_of(rows),
            signal=_signal(rows, self.qoi),
            sensor=self.sensor_coordinates(rows),
            mismatch=_mismatch(self.frame, rows) * (not rows.is_qoi),
            density=density,
            noise=np.zeros((count, 3)),
            mesh=_mesh_errors(rows, scale),
            bias=np.zeros((count, len(self.study.biases))),
            by_setting=by_setting / scale.amplitude[:, None],
            nominal=nominal,
            observable=np.full(count, -1),
            pool=np.full(count, -1),
            grid=self.grid,
            lam=self.lam,
            linear=rows.terms.indices("mode"),
        )

    def sensor_coordinates(self, rows: Linearisation) -> Array:
        """Return `Quantities.sensor` of ``rows``, of shape (rows, columns)."""
        return self.frame.sensor_positions(rows.setups) * _mismatch(self.frame, rows)[:, None]

    def positions(self, quantities: Quantities) -> Array:
        """Return ``quantities`` as (rows, coordinates), with the QoI at the origin."""
        return np.hstack([self.frame.coordinates(quantities.controls)[1], quantities.sensor])

    def are_same(self, quantities: Quantities, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Say whether rows ``i[k]`` and ``j[k]`` of ``quantities`` are one quantity."""
        positions = self.positions(quantities)
        return (np.abs(positions[i] - positions[j]) < 1e-6).all(axis=1)
