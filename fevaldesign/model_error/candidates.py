"""The pool's experiments as quantities, for a design to choose from."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fevaldesign.columns import Array, Columns, label_rows, row_count, split
from fevaldesign.lab.candidates import Pool, fields_at
from fevaldesign.lab.data import PlannedExperiment, PlannedOnSpecimens, Setups
from fevaldesign.lab.noise.model import FAINTEST, Noise
from fevaldesign.lab.noise.neighbours import ASSUMED_NOISE
from fevaldesign.lab.spending import PlannedRun, Spending
from fevaldesign.model.run import Run
from fevaldesign.model_error.linearisation import Linearisation, linearise, with_mesh_errors
from fevaldesign.model_error.model_terms import ModelTerms
from fevaldesign.model_error.pooling import NOISIEST
from fevaldesign.model_error.predicted_qoi import PredictedQoi
from fevaldesign.model_error.quantities import Quantities, bias_of
from fevaldesign.model_error.settings import with_setting_errors
from fevaldesign.model_error.specimens import allocation
from fevaldesign.optimise.traversal import farthest_points
from fevaldesign.study import Study
from fevaldesign.verification.estimator import Estimator

#: About as many experiments are kept for the search, those that differ most.
_KEPT = 800


class Step(NamedTuple):
    """What one step adds to a design, and the whole design after it."""

    experiments: list[PlannedExperiment]
    #: The repeats of each quantity by its index, and their `allocation.assignment` if any.
    repeats: dict[int, int]
    specimens: Array | None
    #: Under a budget, the runs that it adds, and what all steps so far cost.
    runs: Sequence[PlannedRun] = ()
    spending: Spending | None = None


@dataclass(frozen=True, eq=False)
class Candidates:
    """Experiments on several observables, one after another."""

    setups: list[Setups]
    #: As readings, with the noise of one each.
    quantities: Quantities

    def __len__(self) -> int:
        return len(self.quantities)

    def planned(self, index: int, repeats: int, labels: Sequence[str] = ()) -> PlannedExperiment:
        """Return candidate ``index`` with its ``repeats``, of specimens with ``labels`` if any."""
        fields: dict[str, Any] = {**fields_at(self.setups, index), "repeats": repeats}
        if labels:
            return PlannedOnSpecimens(**fields, specimens=tuple(labels))
        return PlannedExperiment(**fields)

    def steps(
        self, repeats: Mapping[int, int], specimens: int | None, taken: Collection[str] = ()
    ) -> list[Step]:
        """Return a design, given as the ``repeats`` by index, one experiment at a time.

        Args:
            specimens: How many the readings of an article are spread over. None if all are alike.
            taken: The specimens' labels that are in use.
        """
        pairs, counts = list(repeats.items()), list(repeats.values())
        articles, steps = self.quantities.article[list(repeats)], []
        labels = allocation.labels_of(counts, specimens or 0, taken, articles)
        for done, (pair, own) in enumerate(zip(pairs, labels, strict=True), 1):
            assigned = None
            if specimens is not None:
                assigned = allocation.assignment(counts[:done], specimens, articles[:done])
            steps.append(Step([self.planned(*pair, own)], dict(pairs[:done]), assigned))
        return steps


def _usable(study: Study, offered: Linearisation, noise: Noise, kept: int) -> np.ndarray:
    """Return the rows that the instrument can read, and of those the ``kept`` most different."""
    limit = study.all_observables[offered.setups.observable].detection_limit
    derivatives = np.hstack([offered.derivatives, offered.values[:, None]])
    chosen = []
    for rows in split(label_rows(offered.setups.scenario, len(offered))):
        rows = rows[offered.finite[rows]]
        size = np.abs(offered.values[rows])
        faintest = FAINTEST * size.max(initial=0) if noise.relative else 0
        is_readable = size >= (faintest if limit is None else limit)
        rows = rows[is_readable & derivatives[rows].any(axis=1)]
        if len(rows) > kept:
            # Sensors differ by what they feel over their noise, most of all state by state.
            felt = np.hstack([derivatives[rows], offered.weights[rows].reshape(len(rows), -1)])
            felt /= noise.deviations(offered.values[rows])[:, None]
            felt /= np.maximum(np.abs(felt).max(axis=0), 1e-300)
            likeness = np.abs(_cosines(offered, rows))
            rows = rows[np.sort(farthest_points(felt, kept, int(likeness.argmax())))]
        chosen.append(rows)
    return np.concatenate(chosen)


def _cosines(offered: Linearisation, rows: np.ndarray) -> Array:
    """Return a multiple of each gradient's cosine with the QoI's, both over the QoI's entries."""
    qoi = np.nan_to_num(offered.qoi_gradients[rows])
    own = offered.gradients[rows] / np.where(qoi != 0, qoi, np.inf)
    return own.sum(axis=1) / np.maximum(np.hypot.reduce(own, axis=1, initial=0), 1e-300)


def lab_noises(study: Study, inferred: Mapping[str, Noise]) -> dict[str, Noise]:
    """Return the noise of each of the lab's observables: inferred, or stated, or else assumed."""
    stated = {name: Noise.of(study, name) for name in study.all_observables}
    return {
        name: inferred.get(name) or noise.with_size(noise.size or ASSUMED_NOISE)
        for name, noise in stated.items()
    }


def survey(
    pool: Pool,
    run: Run,
    estimator: Estimator,
    terms: ModelTerms,
    scenarios: Mapping[str | None, Columns],
    noises: Mapping[str, Noise],
) -> tuple[list[Linearisation], str | None]:
    """Linearise the sensors of ``pool`` about ``terms``, at each rig's ``scenarios``. Collective.

    Under a budget they are all that a run reads. Otherwise they are single ones to choose from.
    ``noises`` has an entry for each observable, and ``estimator`` adds the discretisation errors.

    Returns:
        The usable experiments of each observable that has any, and why the first that failed did.
    """
    study, usable, failure = pool.study, [], None
    for observable, noise in noises.items():
        if (own := scenarios.get(pool.rig_of[observable])) is None:
            continue
        if study.model_error.budget is None:
            sensors, kept = pool.sensors(observable), _KEPT // (row_count(own) * len(noises))
        else:
            sensors = pool.sensors_for_runs(observable)
            kept = row_count(sensors)
        offered = linearise(study, run, pool.experiments(observable, own, sensors), terms)
        failure = failure or offered.failure
        rows = _usable(study, offered, noise, max(kept, 2))
        if len(rows):
            offered = with_mesh_errors(study, estimator, offered.take(rows))
            usable.append(with_setting_errors(study, run, offered))
        run.progress.advance()
    return usable, failure


def as_candidates(
    qoi: PredictedQoi, usable: Sequence[Linearisation], noises: Mapping[str, Noise]
) -> Candidates:
    """Normalise ``usable`` with their ``noises``. The frame of ``qoi`` must have their sensors."""
    quantities, scales = qoi.describe(usable)
    variances, biases = [], []
    for rows, scale in zip(usable, scales, strict=True):
        # A relative noise is not counted on to vanish where a signal passes through zero.
        sizes = np.maximum(np.abs(rows.values), np.abs(scale.amplitude))
        deviations = noises[rows.setups.observable].deviations(sizes)
        amplitudes = np.maximum(np.abs(scale.amplitude), deviations / NOISIEST)
        variances.append((deviations / amplitudes) ** 2)
        biases.append(bias_of(qoi.study, rows.setups.observable, rows.values, scale.amplitude))
    noise = np.pad(np.concatenate(variances)[:, None], [(0, 0), (0, 2)])
    readings = replace(quantities, noise=noise, bias=np.vstack(biases))
    return Candidates([rows.setups for rows in usable], readings)
