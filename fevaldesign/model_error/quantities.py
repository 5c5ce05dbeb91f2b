"""All that inference needs to know of some quantities, free of units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error import responses
from fevaldesign.model_error.frame import Frame
from fevaldesign.model_error.linearisation import Linearisation, points_of
from fevaldesign.model_error.responses import Trials
from fevaldesign.model_error.scales import Scale
from fevaldesign.model_error.terms import parameter_units, term_derivatives
from fevaldesign.study import Study
from fevaldesign.study.distributions import Samples, spread

#: The states at which a flaw is evaluated, for a whole set of quantities.
_GRID_POINTS = 32
#: Where a quantity's weights cancel to below this share, its response to a uniform factor says
#: little of its response to a varying one.
_CANCELLED = 0.5
#: The least mismatch of a sensor: gradients that agree do not prove that it reads the QoI.
_LEAST_MISMATCH = 0.25
#: Components of a normalised gradient below this are rounding, and are not compared.
_NEGLIGIBLE = 1e-6
#: The QoI's signal is taken to vary by no more than this logarithm.
_SIGNAL_RANGE = 6.0


@dataclass(frozen=True, eq=False)
class Quantities:
    """Every array has a row for each quantity, and errors are on each one's own `Scale`."""

    #: ``d error / d lam`` at zero, for each term.
    slopes: Array
    #: The error on `responses.LAM`, of shape (rows, terms, entries).
    responses: Array
    #: A root of the errors' covariance under the parameters' stated distributions.
    stated: Array
    controls: Array
    #: The logarithm of the QoI's sensitivity at this scenario over that at the prediction.
    signal: Array
    #: Coordinates that say how the sensor differs from the QoI, which has zeros.
    sensor: Array
    #: Shape (rows, suspects, points): ``density @ lam(grid)`` is the ``lam`` that a row feels.
    density: Array
    #: The states, of shape (suspects, points). This alone has no row for each quantity.
    grid: Array

    def __len__(self) -> int:
        return len(self.slopes)

    def _by_row(self) -> dict[str, Array]:
        return {name: array for name, array in vars(self).items() if name != "grid"}

    def take(self, rows: Any) -> "Quantities":
        return replace(self, **{name: array[rows] for name, array in self._by_row().items()})

    def averaged(self, weights: Array) -> "Quantities":
        """Return weighted means of the rows, one for each row of ``weights``."""
        means = {name: np.tensordot(weights, a, axes=1) for name, a in self._by_row().items()}
        return replace(self, **means)

    def __add__(self, other: "Quantities") -> "Quantities":
        """Join two sets that were made on one grid."""
        assert self.grid is other.grid
        theirs = other._by_row()
        rows = {name: np.concatenate([a, theirs[name]]) for name, a in self._by_row().items()}
        return replace(self, **rows)


def state_grid(linearisations: Sequence[Linearisation]) -> Array:
    """Return states that resolve some quantities: half at their knots' quantiles, half even."""
    grids, half = [], np.linspace(0, 1, _GRID_POINTS // 2)
    for suspect in range(linearisations[0].states.shape[1]):
        knots = np.concatenate(
            [
                found.states[found.weights[:, suspect].any(axis=1), suspect].ravel()
                for found in linearisations
            ]
        )
        if len(knots) == 0:
            knots = np.zeros(1)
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


def parameter_root(study: Study) -> Array:
    """Return a root of the parameters' covariance, with no column of zeros."""
    entries = list(study.parameters.values())
    correlation = np.eye(len(entries))
    for i, first in enumerate(entries):
        for j, second in enumerate(entries[:i]):
            joint = isinstance(first, Samples) and isinstance(second, Samples)
            if joint and first.source == second.source and first.std() * second.std() > 0:
                pair = np.corrcoef(first.values, second.values)[0, 1]
                correlation[i, j] = correlation[j, i] = pair
    eigenvalues, vectors = np.linalg.eigh(correlation)
    spreads = np.array([spread(entry) for entry in entries])
    root = spreads[:, None] * vectors * np.sqrt(np.maximum(eigenvalues, 0))
    return root[:, root.any(axis=0)]


def _mismatch(study: Study, frame: Frame, found: Linearisation) -> Array:
    """Return how unlike the QoI at its own scenario each quantity responds to the inputs, to 1."""
    spans = [axis.upper - axis.lower for axis in frame.controls.values()]
    units = np.concatenate([spans, parameter_units(study)])

    def direction(gradients: Array) -> Array:
        scaled = gradients * units
        return scaled / np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), 1e-300)

    own, qoi = direction(found.gradients), direction(found.qoi_gradients)
    own *= np.where((own * qoi).sum(axis=1, keepdims=True) < 0, -1, 1)
    differences = np.abs(own - qoi) / (np.abs(own) + np.abs(qoi) + _NEGLIGIBLE)
    mismatch = _LEAST_MISMATCH + np.linalg.norm(differences, axis=1)
    return np.minimum(np.nan_to_num(mismatch, nan=1.0), 1.0)


def _signal(study: Study, found: Linearisation, qoi: Linearisation) -> Array:
    """Compare the QoI's sensitivity to the parameters, or else its value, with the prediction's."""

    def strength(each: Linearisation) -> Array:
        by_parameter = each.qoi_gradients[:, len(study.controls) :] * parameter_units(study)
        return np.linalg.norm(by_parameter, axis=1)

    here, there = strength(found), strength(qoi)
    if not there.any():
        here, there = np.abs(found.qoi_values), np.abs(qoi.values)
    with np.errstate(all="ignore"):
        return np.clip(np.nan_to_num(np.log(here / there)), -_SIGNAL_RANGE, _SIGNAL_RANGE)


def quantities_of(
    study: Study,
    found: Linearisation,
    scale: Scale,
    trials: Trials | None,
    *,
    qoi: Linearisation,
    frame: Frame,
    grid: Array,
) -> Quantities:
    """Describe the rows of a linearisation. Without ``trials``, their responses are typical."""
    count, parameters = len(found), len(study.parameters)
    derivatives = term_derivatives(study, found) / scale.amplitude[:, None]
    slopes = np.column_stack([derivatives, np.ones(count)])
    tables = responses.typical_response(slopes)
    if trials is not None:
        for term, (lam, values) in enumerate(zip(*trials, strict=True)):
            tables[:, term] = responses.tabulate(lam, scale.error(values), slopes[:, term])
        tables[~scale.logarithmic, -1] = np.expm1(responses.LOG_FACTORS)

    density = np.zeros((count, *grid.shape))
    for suspect, states in enumerate(grid):
        term = parameters + suspect
        weights = found.weights[:, suspect] / scale.amplitude[:, None]
        gross = np.abs(weights).sum(axis=1)
        cancelled = np.abs(slopes[:, term]) < _CANCELLED * gross
        slopes[cancelled, term] = gross[cancelled]
        tables[cancelled, term] = responses.typical_response(gross[cancelled])
        shares = weights / np.where(gross > 0, slopes[:, term], 1)[:, None]
        density[:, suspect] = _on_grid(found.states[:, suspect], shares, states)

    points = points_of(study, found.setups)
    by_parameter = found.gradients[:, len(study.controls) :] / scale.amplitude[:, None]
    return Quantities(
        slopes=slopes,
        responses=tables,
        stated=by_parameter @ parameter_root(study),
        controls=np.column_stack([np.empty((count, 0)), *(points[c] for c in study.controls)]),
        signal=_signal(study, found, qoi),
        sensor=frame.sensor_positions(found.setups) * _mismatch(study, frame, found)[:, None],
        density=density,
        grid=grid,
    )
