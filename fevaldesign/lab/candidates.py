"""The one pool of candidate experiments, on all rigs, that the designs choose from."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Columns, label_rows, product, row, row_count, split, take
from fevaldesign.lab.data import Setups
from fevaldesign.lab.noise.sweeps import NAMES_OF_TIME
from fevaldesign.lab.scenarios import lab_scenarios, lab_space
from fevaldesign.lab.sensors import SensorScan, sensor_scan
from fevaldesign.model.effort import CHEAP, effort_for
from fevaldesign.optimise.traversal import farthest_points
from fevaldesign.study import Study

#: The placements of a run's sensors that are tried, and the most readings along a range of time.
_PLACEMENTS, _TIMES = 8, 24


class CandidateRun(NamedTuple):
    """One run of a rig, with all its readings."""

    rig: str | None
    scenario: Mapping[str, float]
    cost: float
    #: Its readings, by their index among some experiments.
    rows: np.ndarray


def _spread_rows(columns: Columns, most: int) -> list[int]:
    """Return up to ``most`` distinct rows of a table, by farthest-point sampling."""
    if not columns:
        return [0]
    places = np.column_stack(list(columns.values()))
    spans = np.ptp(places, axis=0)
    return farthest_points((places - places.min(axis=0)) / np.where(spans, spans, 1), most)


class Pool:
    """The candidates of a study. Methods on sensors are collective on their model's ranks.

    Attributes:
        rigs: The study as each rig sees it, by the rig's name.
        rig_of: The name of each observable's rig.
    """

    def __init__(self, study: Study) -> None:
        self.study = study
        self.rigs = {name: study.on_rig(name) for name in study.rig_names}
        self.rig_of = {each: name for name, rig in self.rigs.items() for each in rig.observables}
        self._scans: dict[str, SensorScan] = {}

    def rig_for(self, observable: str) -> Study:
        """Return the study as the rig of ``observable`` sees it."""
        return self.rigs[self.rig_of[observable]]

    def scan(self, observable: str) -> SensorScan:
        """Return all sensors of ``observable``."""
        if observable not in self._scans:
            self._scans[observable] = sensor_scan(self.rig_for(observable), observable)
        return self._scans[observable]

    def usual_scenarios(self, rig: str | None) -> int:
        """Return the default number of scenarios for ``rig``, by the cost of its model."""
        effort = effort_for(self.rigs[rig].model)
        base = effort.run_scenarios if self.study.model_error.budget else effort.scenarios
        return base + effort.scenarios_per_control * len(lab_space(self.rigs[rig]))

    def scenarios(self, rig: str | None, count: int, rng: np.random.Generator) -> Columns:
        """Return the `lab_scenarios` of ``rig``: up to ``count``, the most promising first."""
        return lab_scenarios(self.rigs[rig], count, rng)

    def _usual_sensors(self, observable: str) -> int:
        model = self.rig_for(observable).model
        effort = effort_for(model)
        if not model.sensor_parameters(observable):
            return effort.sensors
        return effort.listed_sensors if model.candidates(observable) else effort.ranged_sensors

    def sensors(self, observable: str, most: int | None = None) -> Columns:
        """Return up to ``most`` well-spread sensors of ``observable``, by default by its cost."""
        columns, most = self.scan(observable).columns, most or self._usual_sensors(observable)
        if row_count(columns) <= most:
            return columns
        return take(columns, np.sort(_spread_rows(columns, most)))

    def _places(self, observable: str, sensors: Columns) -> Columns:
        """Return the sensor parameters that a design chooses: all but time and those in a list."""
        table = self.rig_for(observable).observables[observable]
        ranges = {name for name, axis in table.axes.items() if axis.values is None}
        return {
            name: column
            for name, column in sensors.items()
            if (name in ranges or name not in table.names) and name.lower() not in NAMES_OF_TIME
        }

    def sensors_for_runs(self, observable: str) -> Columns:
        """Return sensors of ``observable`` at a few places, with all that a run reads at each."""
        scan, most = self.scan(observable), min(self._usual_sensors(observable), CHEAP.sensors)
        if not scan.columns:
            return {}
        places = self._places(observable, scan.columns)
        labels = label_rows(places, row_count(scan.columns))
        chosen = _spread_rows(places, min(_PLACEMENTS * self.study.sensors.count, most))
        per_place = max(most // len(chosen), 1)
        if scan.ranges.axes.keys() - places.keys():
            per_place = min(per_place, _TIMES)
        rows = []
        for first in chosen:
            at_place = np.flatnonzero(labels == labels[first])
            rows.append(at_place[np.sort(_spread_rows(take(scan.columns, at_place), per_place))])
        return take(scan.columns, np.concatenate(rows))

    def experiments(self, observable: str, scenarios: Columns, sensors: Columns) -> Setups:
        """Return every pair of ``scenarios`` and ``sensors``, with the sensor varying fastest."""
        table = product(scenarios, sensors)
        at = {name: table.pop(name) for name in sensors}
        return Setups(observable, table, at, rig=self.rig_of[observable])

    def runs(self, experiments: Sequence[Setups]) -> list[CandidateRun]:
        """Gather readings into runs, of which each reads every observable of its rig.

        An observable is read at ``sensors.count`` places, so a scenario has a run for each choice.
        Rows count through all the ``experiments``.
        """
        choices: dict[tuple[str | None, tuple[tuple[str, float], ...]], list[list[np.ndarray]]] = {}
        start = 0
        for setups in experiments:
            for rows in split(label_rows(setups.scenario, len(setups))):
                at = self._places(setups.observable, take(setups.at, rows))
                places = label_rows(at, len(rows))
                placements = [
                    start + rows[group] for group in split(places // self.study.sensors.count)
                ]
                scenario = tuple(row(setups.scenario, rows[0]).items())
                choices.setdefault((setups.rig, scenario), []).append(placements)
            start += len(setups)
        return [
            CandidateRun(
                rig,
                dict(scenario),
                self.rigs[rig].cost or 1.0,
                np.concatenate(
                    [placements[choice % len(placements)] for placements in by_observable]
                ),
            )
            for (rig, scenario), by_observable in choices.items()
            for choice in range(max(map(len, by_observable)))
        ]


def fields_at(experiments: Sequence[Setups], index: int) -> dict:
    """Return `Setups.fields` of the row ``index``, counted through all of ``experiments``."""
    for setups in experiments:
        if index < len(setups):
            return setups.fields(index)
        index -= len(setups)
    raise IndexError(index)
