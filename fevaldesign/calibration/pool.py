"""Experiments that the lab could do for a calibration, and their gradients."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fevaldesign.calibration.candidates import cover, lab_sensors, line, product, sensor_axes
from fevaldesign.calibration.priors import Prior
from fevaldesign.lab_data import Setups, predict
from fevaldesign.model.base import Array, Columns, as_columns, row_count, take
from fevaldesign.runtime.run import Run
from fevaldesign.search.space import Point, Space
from fevaldesign.sensitivity.rules import Rule
from fevaldesign.study import Study
from fevaldesign.study.axes import Axis
from fevaldesign.study.names import refuse

_MOST_SENSORS = 5000


class Choice(NamedTuple):
    """One experiment. Its settings are the controls, then the sensor parameters."""

    observable: str
    settings: tuple[tuple[str, float], ...]


def _choices(observable: str, table: Columns) -> list[Choice]:
    rows = np.column_stack([np.empty((row_count(table), 0)), *table.values()]).tolist()
    return [Choice(observable, tuple(zip(table, row, strict=True))) for row in rows]


class Pool:
    """Evaluates each experiment once. One at which the model fails has no gradient."""

    def __init__(
        self, study: Study, run: Run, prior: Prior, rule: Rule, noise: Mapping[str, float]
    ) -> None:
        self.study, self.run, self.prior, self.rule, self.noise = study, run, prior, rule, noise
        self.cheap = study.model.vectorised
        self.scenarios = Space({name: study.lab[name] for name in study.controls}, self.slack)
        self._gradients: dict[Choice, Array | None] = {}
        #: Why the first experiment that failed did so.
        self.failure: str | None = None

    def slack(self, scenario: Point) -> list[float]:
        return [room for rule in self.study.constraints for room in rule.slack(scenario)]

    def axes(self, choice: Choice) -> dict[str, Axis]:
        """Return what each setting may move to. A sensor from a list stays where it is."""
        free = {**self.study.lab, **sensor_axes(self.study, choice.observable)}
        return {name: free.get(name) or Axis.of(value) for name, value in choice.settings}

    def _evaluate(self, choices: list[Choice]) -> None:
        study, observable = self.study, choices[0].observable
        at = as_columns([dict(choice.settings) for choice in choices])
        scenario = {name: at.pop(name) for name in study.controls}
        self._gradients |= dict.fromkeys(choices)
        rows = np.flatnonzero(study.model.accepts(observable, at)) if at else range(len(choices))
        if not len(rows):
            return
        setups = Setups(observable, scenario, at).take(np.array(rows))
        found = predict(self.run, setups, self.rule.columns, wrt=self.prior.names, strict=False)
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

    def sound(self, choices: Iterable[Choice]) -> list[Choice]:
        """Evaluate what is new, and return the distinct ones that have a gradient. Collective."""
        distinct = list(dict.fromkeys(choices))
        for observable in self.noise:
            new = [c for c in distinct if c.observable == observable and c not in self._gradients]
            if new:
                self._evaluate(new)
        return [choice for choice in distinct if self._gradients[choice] is not None]

    def gradients(self, choices: Sequence[Choice]) -> Array:
        """Return those of sound experiments, in the shape (experiments, samples, parameters)."""
        return np.array([self._gradients[choice] for choice in choices])

    def _allowed(self, count: int, rng: np.random.Generator) -> Columns:
        space = self.scenarios
        units = [unit for unit in cover(space, count, rng) if space.allows(space.point(unit))]
        if len(units) < count / 4 and space.count > count:
            more = space.snap(space.scatter(max(100 * count, 20_000), rng))
            units += [unit for unit in more if space.allows(space.point(unit))][:count]
        if not units:
            raise refuse(self.study, "constraints", "no lab scenario meets them. Loosen them.")
        return space.columns(np.array(units))

    def _sensors(self, observable: str, count: int, rng: np.random.Generator) -> Columns:
        sensors = lab_sensors(self.study, observable, count, rng)
        if row_count(sensors) == 0:
            message = "the model has no sensor there. Check the ranges and their units."
            raise refuse(self.study, f"observables.{observable}", message)
        return take(sensors, np.sort(rng.permutation(row_count(sensors))[:_MOST_SENSORS]))

    def spread(self, rng: np.random.Generator) -> list[Choice]:
        """Return experiments all over the lab and the sensors."""
        choices, controls = [], len(self.scenarios)
        most = min(4096, max(512, 50_000 // len(self.rule)))
        # Observables share their scenarios where these cost solves.
        shared = None if self.cheap else self._allowed(4 + 6 * controls, rng)
        for observable in self.noise:
            own = len(Space(sensor_axes(self.study, observable)))
            share = most ** (own / max(own + controls, 1)) if self.cheap else 64
            sensors = self._sensors(observable, min(max(math.ceil(share), 12), 400**own), rng)
            count = min(max(most // row_count(sensors), 4 + 6 * controls), 400**controls)
            scenarios = self._allowed(count, rng) if shared is None else shared
            choices += _choices(observable, product(scenarios, sensors))
        return choices

    def around(self, choice: Choice, rng: np.random.Generator) -> list[Choice]:
        """Return experiments that differ from one in their sensor, or, if cheap, in one setting."""
        settings, choices = dict(choice.settings), []
        scenario = as_columns([{name: settings[name] for name in self.study.controls}])
        for observable in self.noise:
            choices += _choices(observable, product(scenario, self._sensors(observable, 32, rng)))
        for name, axis in self.axes(choice).items() if self.cheap else ():
            if not axis.fixed:
                values = Space({name: axis}).columns(line(48)[:, None])
                choices += _choices(choice.observable, product(as_columns([settings]), values))
        return [c for c in choices if self.scenarios.allows(dict(c.settings))]
