"""Lab data in memory, and the model's values for the same experiments."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fevaldesign.columns import Array, Columns, row, row_count, split, take
from fevaldesign.errors import describe
from fevaldesign.model.effort import Effort, effort_for
from fevaldesign.model.request import Outcome
from fevaldesign.model.run import Run
from fevaldesign.model.schedule import Schedule
from fevaldesign.records import Record
from fevaldesign.runtime.hashing import digest_object
from fevaldesign.sensitivity.sampler import CHUNK
from fevaldesign.study import Study, labels


@dataclass(frozen=True, kw_only=True, eq=False)
class Experiment(Record):
    """A scenario, an observable, and the sensor parameters that it is read at."""

    scenario: Mapping[str, float]
    observable: str
    at: Mapping[str, float]
    #: None for the top-level lab.
    rig: str | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class PlannedExperiment(Experiment):
    """An experiment that the lab is asked for, and how many readings to take of it."""

    repeats: int


@dataclass(frozen=True, kw_only=True, eq=False)
class PlannedOnSpecimens(PlannedExperiment):
    """A planned experiment in a study whose specimens differ."""

    #: For each repeat, the label of the specimen to read.
    specimens: tuple[str, ...]


def name_of(experiment: Experiment, study: Study | None = None) -> str:
    """Spell an experiment as ``altitude at t = 2 (m = 1, l = 0.1)``.

    With the study, the settings have their units and the digits that its lab needs.
    """
    spelt = describe if study is None else partial(labels.settings, study.on_rig(experiment.rig))
    rig = "" if experiment.rig is None else f" on the rig {experiment.rig}"
    at = f" at {spelt(experiment.at)}" if experiment.at else ""
    scenario = f" ({spelt(experiment.scenario)})" if experiment.scenario else ""
    return f"{experiment.observable}{at}{rig}{scenario}".strip()


@dataclass(frozen=True, eq=False)
class Setups:
    """Experiments on one observable, as a table with a row for each."""

    observable: str
    scenario: Columns
    at: Columns
    #: The number of rows if there is no setting, as when several specimens are simply weighed.
    without_settings: int = 1
    #: None for the prediction's own model, under the top-level keys.
    rig: str | None = None

    def __len__(self) -> int:
        return row_count(self.settings) if self.settings else self.without_settings

    @property
    def settings(self) -> dict[str, Array]:
        """The columns of the controls, then those of the sensor parameters."""
        return {**self.scenario, **self.at}

    def held(self, axis: str) -> dict[str, Array]:
        """Return the settings other than ``axis``, which a sweep along it holds fixed."""
        return {name: column for name, column in self.settings.items() if name != axis}

    def take(self, rows: Any) -> "Setups":
        """Return some ``rows``, given as indices, a mask or a slice."""
        if not self.settings:
            return replace(self, without_settings=np.arange(len(self))[rows].size)
        return replace(self, scenario=take(self.scenario, rows), at=take(self.at, rows))

    def fields(self, index: int) -> dict[str, Any]:
        """Return the row ``index`` as the fields of an `Experiment`."""
        scenario, at = row(self.scenario, index), row(self.at, index)
        return {"scenario": scenario, "observable": self.observable, "at": at, "rig": self.rig}

    def paired_with(self, parameters: Columns) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return points and sensors: all experiments for each row of ``parameters`` in turn."""
        again = self.take(np.tile(np.arange(len(self)), row_count(parameters)))
        samples = {name: column.repeat(len(self)) for name, column in parameters.items()}
        return {**again.scenario, **samples}, dict(again.at)


@dataclass(frozen=True, eq=False)
class ObservedSeries:
    """The readings of one observable."""

    setups: Setups
    values: Array
    #: For each reading, its row of ``setups``.
    experiment: np.ndarray
    #: For each reading, the number of its row in the file or in its sheet, for messages.
    rows: np.ndarray
    #: For each reading, its row's place among all that were read. The readings are in this order.
    order: np.ndarray
    #: For each reading, its own noise in the model's unit, if the table gives it for all of them.
    noise_sd: Array | None = None
    #: For each reading, its specimen's label, if some parameter scatters. The repeats of an
    #: experiment are then those of one specimen, and ``setups`` has a row for each specimen.
    specimens: np.ndarray | None = None
    #: For each reading, if any is only a bound: -1 if it lies below its value, 1 if above, else 0.
    censored: np.ndarray | None = None

    @property
    def specimen_of_experiments(self) -> np.ndarray:
        assert self.specimens is not None
        return self.specimens[np.unique(self.experiment, return_index=True)[1]]

    @property
    def counts(self) -> np.ndarray:
        """The number of readings of each experiment."""
        return np.bincount(self.experiment)

    def without(self, readings: Any) -> tuple["ObservedSeries", np.ndarray]:
        """Drop ``readings``, by index or mask. Return the rest, and its rows of ``setups``."""
        kept = np.ones(len(self.values), bool)
        kept[readings] = False
        experiments, experiment = np.unique(self.experiment[kept], return_inverse=True)
        rest = [a if a is None else a[kept] for a in (self.noise_sd, self.specimens, self.censored)]
        if rest[-1] is not None and not rest[-1].any():
            rest[-1] = None
        arrays = self.values[kept], experiment, self.rows[kept], self.order[kept]
        return ObservedSeries(self.setups.take(experiments), *arrays, *rest), experiments

    def by_experiment(self, column: np.ndarray) -> list[np.ndarray]:
        """Split a column with an entry for each reading into the repeats of each experiment."""
        return [column[rows] for rows in split(self.experiment)]


@dataclass(frozen=True, eq=False)
class LabData:
    source: str
    series: list[ObservedSeries]
    warnings: list[str] = field(default_factory=list)
    #: How the file was read, for the report.
    notes: list[str] = field(default_factory=list)
    #: By a row's place in `ObservedSeries.order`, the text in a column named "name".
    names: dict[int, str] = field(default_factory=dict)
    #: For each sheet that was read, the place of its first row, and its name in messages.
    tables: list[tuple[int, str]] = field(default_factory=list)
    #: By the path of each file that was read, the SHA-256 of its bytes.
    files: dict[str, str] = field(default_factory=dict)

    def place(self, series: ObservedSeries, reading: int) -> str:
        """Return the file, sheet and row of the index ``reading`` of ``series``, for a message."""
        sources = [source for start, source in self.tables if start <= series.order[reading]]
        return f"{sources[-1] if sources else self.source}: row {series.rows[reading]}"

    @cached_property
    def digest(self) -> str:
        """A hash of the numbers as they were read, so the same however the file was saved."""
        return digest_object(
            [
                (s.setups.observable, s.setups.settings, s.experiment, s.values)
                + (() if s.noise_sd is None else (s.noise_sd,))
                + (() if s.specimens is None else (s.specimens.tolist(),))
                + (() if s.censored is None else (s.censored,))
                for s in self.series
            ]
        )


def blocks(count: int, size: int) -> Iterator[np.ndarray]:
    """Split ``count`` rows, each of ``size`` numbers, into blocks that bound the memory."""
    step = max(1, CHUNK // size)
    return (np.arange(start, min(start + step, count)) for start in range(0, count, step))


def evaluate_experiments(
    run: Run,
    setups: Setups,
    parameters: Columns,
    *,
    wrt: Sequence[str] = (),
    strict: bool = True,
    reducible: bool = False,
) -> Outcome:
    """Evaluate each of ``setups`` for each row of ``parameters``. Collective.

    The values have the shape (samples, experiments), and the gradients (samples, experiments, wrt).
    Unless ``strict``, just those pairs at which the model raises hold NaN. If ``reducible``, they
    may come from a reduced basis. A search for settings should not allow that, since each of its
    steps would train another.
    """
    run = run.on_rig(setups.rig)
    most = effort_for(run.model).experiments_at_once
    if len(setups) > most:
        batches = [setups.take(slice(i, i + most)) for i in range(0, len(setups), most)]
        some = [evaluate_experiments(run, b, parameters, wrt=wrt, strict=strict) for b in batches]
        return Outcome(
            np.concatenate([part.values for part in some], axis=1),
            np.concatenate([part.gradients for part in some], axis=1),
            next((part.errors for part in some if part.errors), {}),
        )
    count, parts = row_count(parameters), []
    numbers_per_sample = len(setups) * (1 + len(wrt) + len(setups.settings) + len(parameters))
    for samples in blocks(count, numbers_per_sample):
        points, sensors = setups.paired_with(take(parameters, samples))
        # A sample stays on one group, for the model's caches, unless that leaves groups idle.
        owners = samples.repeat(len(setups)) if count >= run.groups else None
        parts.append(
            run.evaluate_pairs(
                setups.observable,
                points,
                sensors=sensors,
                wrt=wrt,
                on_failure="raise" if strict else "isolate",
                schedule=Schedule(owners=owners, population=points if reducible else None),
            )
        )
    shape = (count, len(setups))
    return Outcome(
        np.concatenate([part.values for part in parts]).reshape(shape),
        np.concatenate([part.gradients for part in parts]).reshape(*shape, len(wrt)),
        next((part.errors for part in parts if part.errors), {}),
    )


def observable_names(study: Study) -> list[str]:
    """Return the study's observables. Without that table, they are the outputs but the QoI."""
    others = [name for name in study.model.outputs if name != study.qoi]
    return list(study.observables) or others or list(study.model.outputs)


def effort_on(study: Study, experiments: Iterable[Setups]) -> Effort:
    """Return the effort for the models of some experiments, which may be on several rigs."""
    return effort_for(*(study.on_rig(setups.rig).model for setups in experiments))
