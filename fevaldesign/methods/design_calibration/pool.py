"""Experiments that the lab could do for a calibration, and their gradients."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array, Columns, as_columns, product, row_count, take
from fevaldesign.lab.data import Setups, evaluate_experiments
from fevaldesign.lab.sensors import sensor_scan
from fevaldesign.methods.calibrate.priors import Prior
from fevaldesign.model.run import Run
from fevaldesign.optimise.space import Point, Space
from fevaldesign.sensitivity.rules import Rule
from fevaldesign.study import Study
from fevaldesign.study.axes import Axis
from fevaldesign.study.names import refuse

_MOST_SENSORS = 5000


class Candidate(NamedTuple):
    """One experiment. Its settings are the controls, then the sensor parameters."""

    observable: str
    settings: tuple[tuple[str, float], ...]


def _choices(observable: str, table: Columns) -> list[Candidate]:
    rows = np.column_stack([np.empty((row_count(table), 0)), *table.values()]).tolist()
    return [Candidate(observable, tuple(zip(table, row, strict=True))) for row in rows]


def _line(count: int) -> Array:
    """Return about ``count`` points of [0, 1]: even ones, and some that close in on zero."""
    even = np.linspace(0, 1, 2 * (count * 3 // 8) + 3)
    return np.union1d(even, np.geomspace(1e-6, even[1], count // 4, endpoint=False))


def _cover(space: Space, count: int, rng: np.random.Generator) -> Array:
    """Return the coordinates of about ``count`` points, with the corners where they fit."""
    if space.count <= count:
        return space.everything()
    if len(space) == 1:
        return np.unique(space.snap(_line(count)[:, None]), axis=0)
    side = math.floor((count / 2) ** (1 / len(space)) + 1e-9)
    side -= side > 3 and side % 2 == 0  # an odd grid holds the centre
    grid = list(itertools.product(np.linspace(0, 1, side), repeat=len(space))) if side > 1 else []
    units = np.vstack([*grid, space.scatter(count - len(grid), rng)])
    return np.unique(space.snap(units), axis=0)


class Pool:
    """Evaluates each experiment once. One at which the model fails has no gradient."""

    def __init__(
        self, study: Study, run: Run, prior: Prior, rule: Rule, noise: Mapping[str, float]
    ) -> None:
        self.study, self.run, self.prior, self.rule, self.noise = study, run, prior, rule, noise
        self.cheap = not study.model.costly
        self.scenarios = Space({name: study.lab[name] for name in study.controls}, self.slack)
        self._sites = {name: sensor_scan(study, name) for name in noise}
        self._gradients: dict[Candidate, Array | None] = {}
        #: Why the first experiment that failed did so.
        self.failure: str | None = None

    def slack(self, scenario: Point) -> list[float]:
        return [room for rule in self.study.constraints for room in rule.slack(scenario)]

    def axes(self, choice: Candidate) -> dict[str, Axis]:
        """Return what each setting may move to. A sensor from a list stays where it is."""
        free = {**self.study.lab, **self._sites[choice.observable].ranges.axes}
        return {name: free.get(name) or Axis.of(value) for name, value in choice.settings}

    def _evaluate(self, choices: list[Candidate]) -> None:
        study, observable = self.study, choices[0].observable
        at = as_columns([dict(choice.settings) for choice in choices])
        scenario = {name: at.pop(name) for name in study.controls}
        self._gradients |= dict.fromkeys(choices)
        rows = np.flatnonzero(study.model.accepts(observable, at)) if at else range(len(choices))
        if not len(rows):
            return
        setups = Setups(observable, scenario, at).take(np.array(rows))
        found = evaluate_experiments(
            self.run, setups, self.rule.columns, wrt=self.prior.names, strict=False
        )
        gradients = found.gradients / self.noise[observable]
        sound = (np.abs(gradients) < 1e100).all(axis=(0, 2)) & np.isfinite(found.values).all(axis=0)
        if limit := getattr(study.observables.get(observable), "detection_limit", None):
            gradients[np.abs(found.values) < limit] = 0
        for index in np.flatnonzero(sound):
            self._gradients[choices[rows[index]]] = gradients[:, index]
        if not sound.all() and self.failure is None:
            where = ", ".join(f"{n} = {v:.6g}" for n, v in choices[rows[sound.argmin()]].settings)
            text = f"'{observable}' or its gradient is NaN or infinite at {where}"
            self.failure = next(iter(found.errors.values()), text)
        self.run.progress.advance(len(choices))

    def sound(self, choices: Iterable[Candidate]) -> list[Candidate]:
        """Evaluate what is new, and return the distinct ones that have a gradient. Collective."""
        distinct = list(dict.fromkeys(choices))
        for observable in self.noise:
            new = [c for c in distinct if c.observable == observable and c not in self._gradients]
            if new:
                self._evaluate(new)
        return [choice for choice in distinct if self._gradients[choice] is not None]

    def gradients(self, choices: Sequence[Candidate]) -> Array:
        """Return those of sound experiments, in the shape (experiments, samples, parameters)."""
        return np.array([self._gradients[choice] for choice in choices])

    def _allowed(self, count: int, rng: np.random.Generator) -> Columns:
        space = self.scenarios
        units = [unit for unit in _cover(space, count, rng) if space.allows(space.point(unit))]
        if len(units) < count / 4 and space.count > count:
            more = space.snap(space.scatter(max(100 * count, 20_000), rng))
            units += [unit for unit in more if space.allows(space.point(unit))][:count]
        if not units:
            raise refuse(self.study, "constraints", "no lab scenario meets them. Loosen them.")
        return space.columns(np.array(units))

    def _sensors(self, observable: str, count: int) -> Columns:
        """Return about ``count`` of an observable's sensors, with the first and the last."""
        columns = self._sites[observable].columns
        return take(columns, np.unique(np.linspace(0, row_count(columns) - 1, count).astype(int)))

    def _affordable(self, observable: str) -> int:
        """Return how many sensors to try at one scenario."""
        if self.cheap or self.study.model.sensor_parameters(observable):
            return _MOST_SENSORS
        return 13 if len(self._sites[observable].ranges) else 100  # each is a slow call

    def _lines(self, choice: Candidate) -> list[Candidate]:
        """Return the experiments that differ from one in a single setting."""
        choices, settings = [], as_columns([dict(choice.settings)])
        for name, axis in self.axes(choice).items():
            values = Space({name: axis}).columns(_line(48)[:, None]) if not axis.fixed else {}
            choices += _choices(choice.observable, product(settings, values))
        return [c for c in choices if self.scenarios.allows(dict(c.settings))]

    def spread(self, rng: np.random.Generator) -> list[Candidate]:
        """Return experiments all over the lab and the sensors."""
        choices, controls = [], len(self.scenarios)
        most = min(4096, max(512, 50_000 // len(self.rule)))
        # Observables share their scenarios where these cost solves.
        shared = None if self.cheap else self._allowed(4 + 6 * controls, rng)
        for observable, sites in self._sites.items():
            own = len(sites.columns)
            share = math.ceil(most ** (own / max(own + controls, 1))) if self.cheap else 257
            sensors = self._sensors(observable, min(max(share, 17), self._affordable(observable)))
            count = min(max(most // row_count(sensors), 4 + 6 * controls), 400**controls)
            scenarios = self._allowed(count, rng) if shared is None else shared
            found = _choices(observable, product(scenarios, sensors))
            choices += [*found, *(self._lines(found[len(found) // 2]) if self.cheap else ())]
        return choices

    def around(self, choice: Candidate) -> list[Candidate]:
        """Return experiments that differ from one in their sensor, or, if cheap, in one setting."""
        settings, choices = dict(choice.settings), self._lines(choice) if self.cheap else []
        scenario = as_columns([{name: settings[name] for name in self.study.controls}])
        for observable in self._sites:
            count = min(self._affordable(observable), max(64, 20_000 // len(self.rule)))
            choices += _choices(observable, product(scenario, self._sensors(observable, count)))
        return choices
