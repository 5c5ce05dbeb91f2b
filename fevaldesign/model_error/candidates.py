"""The experiments that a design can choose from."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fevaldesign.columns import (
    Array,
    Columns,
    as_columns,
    label_rows,
    product,
    row_count,
    split,
    take,
)
from fevaldesign.lab.data import PlannedExperiment, PlannedOnSpecimens, Setups
from fevaldesign.lab.noise.model import FAINTEST, Noise
from fevaldesign.lab.noise.neighbours import ASSUMED_NOISE
from fevaldesign.lab.scenarios import cover_lab, lab_space
from fevaldesign.lab.sensors import sensor_scan
from fevaldesign.model.run import Run
from fevaldesign.model_error.linearisation import Linearisation, linearise, with_mesh_errors
from fevaldesign.model_error.model_terms import ModelTerms
from fevaldesign.model_error.pooling import NOISIEST, spread_out
from fevaldesign.model_error.predicted_qoi import PredictedQoi
from fevaldesign.model_error.quantities import Quantities, bias_of
from fevaldesign.model_error.settings import with_setting_errors
from fevaldesign.model_error.specimens import allocation
from fevaldesign.optimise.space import Space
from fevaldesign.study import Study
from fevaldesign.verification.estimator import Estimator

#: The scenarios that are tried where each costs no solve.
CHEAP_SCENARIOS = 48
#: Those where each does: a base, and more for each control that can move.
_COSTLY_BASE, _COSTLY_PER_CONTROL = 6, 4
#: The sensors that are tried at a scenario: where they share its solve, where each is a row of a
#: cheap call, and where each is a slow call.
_SHARED_SENSORS, _CHEAP_SENSORS, _SLOW_SENSORS = 1000, 96, 6
#: About as many experiments are kept for the search, those that differ most.
_KEPT = 800
#: The rungs of a ladder, as shares of the way from the lab's nearest scenario to its far side.
_RUNGS = (0.0, 1.0, 0.25, 0.5)
#: With more controls than this, the corners of the lab are too many to list.
_MOST_FOR_CORNERS = 6
#: The significant digits of a setting.
_DIGITS = 3


@dataclass(frozen=True, eq=False)
class Candidates:
    """Experiments on several observables, one after another."""

    setups: list[Setups]
    #: As readings, with the noise of one each.
    quantities: Quantities

    def __len__(self) -> int:
        return len(self.quantities)

    def fields(self, index: int) -> dict:
        """Return one as the fields of an `Experiment`."""
        for setups in self.setups:
            if index < len(setups):
                return setups.fields(index)
            index -= len(setups)
        raise IndexError(index)

    def planned(
        self, repeats: Mapping[int, int], specimens: int | None, taken: Collection[str] = ()
    ) -> list[PlannedExperiment]:
        """Return a design, given as the repeats by index, for the lab.

        Args:
            specimens, taken: How many the readings are spread over, and labels that are in use.
        """
        if specimens is None:
            return [PlannedExperiment(**self.fields(i), repeats=n) for i, n in repeats.items()]
        labels = allocation.labels_of(list(repeats.values()), specimens, taken)
        return [
            PlannedOnSpecimens(**self.fields(index), repeats=len(own), specimens=own)
            for index, own in zip(repeats, labels, strict=True)
        ]


def costly_scenarios(study: Study) -> int:
    """Return how many scenarios to try where each costs a solve."""
    return _COSTLY_BASE + _COSTLY_PER_CONTROL * len(lab_space(study))


def lab_scenarios(study: Study, count: int, rng: np.random.Generator) -> Columns:
    """Return up to ``count`` allowed scenarios, those likeliest to be of use first.

    They are a ladder away from the prediction, the nearest scenario with one control moved to a
    limit, the corners, and then a cover of the lab.
    """
    space = lab_space(study)
    cover = cover_lab(study, max(count, CHEAP_SCENARIOS), rng)
    rows = [{name: column[i] for name, column in cover.items()} for i in range(row_count(cover))]
    covering = np.array([space.unit(row) for row in rows]).reshape(len(rows), len(space))
    near = space.unit(study.prediction)
    if not space.allows(space.point(near)):
        near = _last_allowed(
            study, covering[np.linalg.norm(covering - near, axis=1).argmin()], near
        )
    is_limit = (near == 0) | (near == 1)
    far = np.where(is_limit, 1 - near, near) if is_limit.any() else (near < 0.5).astype(float)
    units = [near + rung * (far - near) for rung in _RUNGS]
    for index, end in itertools.product(range(len(space)), (0.0, 1.0)):
        units.append(np.where(np.arange(len(space)) == index, end, near))
    if len(space) <= _MOST_FOR_CORNERS:
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=len(space))))
        units += list(corners[np.argsort(np.linalg.norm(corners - near, axis=1), kind="stable")])
    units = space.allowed_among(space.snap(np.array(units)))
    if len(space):
        units += list(covering[spread_out(covering, count)])
    table = as_columns([_settable(study, space, space.point(unit)) for unit in units or covering])
    first = np.unique(label_rows(table, row_count(table)), return_index=True)[1]
    return take(table, first[:count])


def _settable(study: Study, space: Space, scenario: dict[str, float]) -> dict[str, float]:
    """Round the settings that lie inside a range, for the lab's sake, if the constraints allow."""
    rounded = dict(scenario)
    for name, value in scenario.items():
        axis = study.lab[name]
        if math.isclose(value, study.prediction[name]):
            rounded[name] = axis.nearest(study.prediction[name])
        elif axis.values is None and axis.lower < value < axis.upper:
            span = axis.upper - axis.lower
            scale = min(span, abs(value)) if axis.lower * axis.upper >= 0 else span
            rounded[name] = axis.nearest(round(value, _DIGITS - math.ceil(math.log10(scale))))
    return rounded if space.allows(rounded) else scenario


def _last_allowed(study: Study, allowed: Array, refused: Array) -> Array:
    """Return the allowed point nearest to a refused one, on the line between them."""
    space = lab_space(study)
    line = space.snap(refused + np.linspace(0, 1, 201)[:, None] * (allowed - refused))
    return (space.allowed_among(line, most=1) or [allowed])[0]


def _sensors(study: Study, observable: str) -> Columns:
    """Return as many of an observable's sensors as can be afforded."""
    most = _SLOW_SENSORS if study.model.costly else _CHEAP_SENSORS
    if study.model.costly and study.model.sensor_parameters(observable):
        most = _SHARED_SENSORS if study.model.candidates(observable) else 3 * _CHEAP_SENSORS
    return spread_sensors(study, observable, most)


def spread_sensors(study: Study, observable: str, most: int) -> Columns:
    """Return up to ``most`` of an observable's sensors, spread over all of them."""
    columns = sensor_scan(study, observable).columns
    if row_count(columns) <= most:
        return columns
    places = np.column_stack(list(columns.values()))
    places = (places - places.min(axis=0)) / np.where(
        np.ptp(places, axis=0), np.ptp(places, axis=0), 1
    )
    return take(columns, np.sort(spread_out(places, most)))


def _usable(study: Study, found: Linearisation, noise: Noise, kept: int) -> np.ndarray:
    """Return the rows that the instrument can read, and of those the ``kept`` most different."""
    limit = study.observables[found.setups.observable].detection_limit
    derivatives = np.hstack([found.derivatives, found.values[:, None]])
    chosen = []
    for rows in split(label_rows(found.setups.scenario, len(found))):
        rows = rows[found.sound[rows]]
        size = np.abs(found.values[rows])
        faintest = FAINTEST * size.max(initial=0) if noise.relative else 0
        rows = rows[
            (size >= (faintest if limit is None else limit)) & derivatives[rows].any(axis=1)
        ]
        if len(rows) > kept:
            # Sensors differ by what they feel over their noise, most of all state by state.
            felt = np.hstack([derivatives[rows], found.weights[rows].reshape(len(rows), -1)])
            felt /= noise.deviations(found.values[rows])[:, None]
            felt /= np.maximum(np.abs(felt).max(axis=0), 1e-300)
            likeness = np.abs(_cosines(found, rows))
            rows = rows[np.sort(spread_out(felt, kept, int(likeness.argmax())))]
        chosen.append(rows)
    return np.concatenate(chosen)


def _cosines(found: Linearisation, rows: np.ndarray) -> Array:
    """Return the cosine between each gradient and the QoI's, with every input on one footing."""
    qoi = np.nan_to_num(found.qoi_gradients[rows])
    own = found.gradients[rows] / np.where(qoi != 0, qoi, np.inf)
    return own.sum(axis=1) / np.maximum(np.hypot.reduce(own, axis=1, initial=0), 1e-300)


def lab_noises(study: Study, inferred: Mapping[str, Noise]) -> dict[str, Noise]:
    """Return the noise of each of the lab's observables: inferred, or stated, or else assumed."""
    stated = {name: Noise.of(study, name) for name in study.observables}
    return {
        name: inferred.get(name) or noise.with_size(noise.size or ASSUMED_NOISE)
        for name, noise in stated.items()
    }


def survey(
    study: Study,
    run: Run,
    estimator: Estimator,
    terms: ModelTerms,
    scenarios: Columns,
    noises: Mapping[str, Noise],
) -> tuple[list[Linearisation], str | None]:
    """Evaluate the lab's sensors at some scenarios. Collective.

    Returns:
        The usable experiments of each observable that has any, and why the first that failed did.
    """
    kept = max(_KEPT // (row_count(scenarios) * len(noises)), 2)
    usable, failure = [], None
    for observable, noise in noises.items():
        table = product(scenarios, _sensors(study, observable))
        at = {name: table.pop(name) for name in list(table) if name not in scenarios}
        found = linearise(study, run, Setups(observable, table, at), terms)
        failure = failure or found.failure
        rows = _usable(study, found, noise, kept)
        if len(rows):
            found = with_mesh_errors(study, estimator, found.take(rows))
            usable.append(with_setting_errors(study, run, found))
        run.progress.advance()
    return usable, failure


def as_candidates(
    qoi: PredictedQoi, usable: Sequence[Linearisation], noises: Mapping[str, Noise]
) -> Candidates:
    """Describe some experiments. The frame of ``qoi`` must have their sensors."""
    quantities, scales = qoi.describe(usable)
    variances, biases = [], []
    for found, scale in zip(usable, scales, strict=True):
        # A relative noise is not counted on to vanish where a signal passes through zero.
        sizes = np.maximum(np.abs(found.values), np.abs(scale.amplitude))
        deviations = noises[found.setups.observable].deviations(sizes)
        variances.append(
            (deviations / np.maximum(np.abs(scale.amplitude), deviations / NOISIEST)) ** 2
        )
        biases.append(bias_of(qoi.study, found.setups.observable, found.values, scale.amplitude))
    noise = np.pad(np.concatenate(variances)[:, None], [(0, 0), (0, 2)])
    readings = replace(quantities, noise=noise, bias=np.vstack(biases))
    return Candidates([found.setups for found in usable], readings)
