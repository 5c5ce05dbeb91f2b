"""Experiments that the lab could do for a calibration, and their gradients."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array, Columns, as_columns, product, row_count, take
from fevaldesign.lab.candidates import Pool
from fevaldesign.lab.data import Experiment, Setups, evaluate_experiments
from fevaldesign.lab.noise.model import Noise
from fevaldesign.lab.scenarios import cover_lab, cover_line, lab_space
from fevaldesign.methods.calibrate.fitting import LARGEST_VALUE
from fevaldesign.methods.calibrate.priors import Prior
from fevaldesign.methods.design_calibration.readings import CandidateReadings, drift_in_lab
from fevaldesign.model.effort import effort_for
from fevaldesign.model.run import Run
from fevaldesign.optimise.space import Space
from fevaldesign.sensitivity.rules import Rule
from fevaldesign.study import Study
from fevaldesign.study.axes import Axis

#: The most sensors at one scenario, where they share its solves.
_MOST_SENSORS = 5000
#: A spread tries at least this many sensors, and for a costly model the whole scan of one range.
_FEWEST_SENSORS, _COSTLY_SENSORS = 17, 257
#: The evaluations, experiments times parameter samples, for one observable's spread...
_SPREAD_EVALUATIONS = 50_000
#: ...within these numbers of experiments: enough to cover the lab, few enough to exchange among.
_FEWEST_SPREAD, _MOST_SPREAD = 512, 4096
#: More settings of one control than this are no better starts for the polish.
_MOST_PER_CONTROL = 400
#: The evaluations for the sensors around one experiment, and the fewest sensors.
_AROUND_EVALUATIONS, _FEWEST_AROUND = 20_000, 64
#: The points along each setting of an experiment, where the model is cheap.
_LINE_POINTS = 48


class Candidate(NamedTuple):
    """One experiment. Its settings are the controls, then the sensor parameters."""

    observable: str
    settings: tuple[tuple[str, float], ...]


def as_candidates(observable: str, table: Columns) -> list[Candidate]:
    """Return an experiment on ``observable`` for each row of a ``table`` of settings."""
    rows = np.column_stack([np.empty((row_count(table), 0)), *table.values()]).tolist()
    return [Candidate(observable, tuple(zip(table, row, strict=True))) for row in rows]


class GradientPool(Pool):
    """The pool with its gradients, each evaluated once. Where the model fails there is none.

    A gradient is by the parameters of ``prior``, at each sample of ``rule``, over the ``noise`` of
    its observable. An experiment that has one is *evaluable*.
    """

    def __init__(
        self, study: Study, run: Run, prior: Prior, rule: Rule, noise: Mapping[str, Noise]
    ) -> None:
        super().__init__(study)
        self.run, self.prior, self.rule, self.noise = run, prior, rule, noise
        self.effort = effort_for(*(rig.model for rig in self.rigs.values()))
        self._spaces = {name: lab_space(self.rig_for(name)) for name in noise}
        self._gradients: dict[Candidate, Array | None] = {}
        #: The size of each evaluable experiment's reading, on average over the samples.
        self.sizes: dict[Candidate, float] = {}
        #: By observable, the noise with the detection limit that the lab calls for.
        self.noise_in_lab: dict[str, Noise] = {}
        drifts = {n: drift_in_lab(self.rig_for(n), n) for n in noise if noise[n].correlated}
        self.drifts = {name: drift for name, drift in drifts.items() if drift is not None}
        #: Why the first experiment that failed did so.
        self.failure: str | None = None

    def slack(self, candidate: Candidate) -> list[float]:
        """Return the slack of ``candidate`` in each constraint, negative if it is broken."""
        return list(self._spaces[candidate.observable].slack(dict(candidate.settings)))

    def experiment(self, candidate: Candidate) -> Experiment:
        observable, at = candidate.observable, dict(candidate.settings)
        scenario = {name: at.pop(name) for name in self.rig_for(observable).controls}
        return Experiment(
            scenario=scenario, observable=observable, at=at, rig=self.rig_of[observable]
        )

    def axes(self, candidate: Candidate) -> dict[str, Axis]:
        """Return where each setting of ``candidate`` may move. A listed sensor stays put."""
        free = self.rig_for(candidate.observable).lab | self.scan(candidate.observable).ranges.axes
        return {name: free.get(name) or Axis.of(value) for name, value in candidate.settings}

    def _evaluate(self, candidates: list[Candidate]) -> None:
        observable = candidates[0].observable
        study = self.rig_for(observable)
        at = as_columns([dict(candidate.settings) for candidate in candidates])
        scenario = {name: at.pop(name) for name in study.controls}
        self._gradients |= dict.fromkeys(candidates)
        rows = np.flatnonzero(study.model.accepts(observable, at)) if at else range(len(candidates))
        if not len(rows):
            return
        setups = Setups(observable, scenario, at, rig=self.rig_of[observable]).take(np.array(rows))
        outcome = evaluate_experiments(
            self.run, setups, self.rule.columns, wrt=self.prior.names, strict=False
        )
        limit = getattr(study.observables.get(observable), "detection_limit", None)
        # The first experiments are spread over the whole lab, and so show whether it reaches zero.
        if observable not in self.noise_in_lab:
            self.noise_in_lab[observable] = self.noise[observable].in_lab(outcome.values, limit)
        with np.errstate(over="ignore", invalid="ignore"):
            noises = self.noise_in_lab[observable].deviations(outcome.values)
            gradients = outcome.gradients / noises[..., None]
            sizes = self.rule.weights @ np.abs(outcome.values)
        is_finite = (np.abs(gradients) < LARGEST_VALUE).all(axis=(0, 2))
        is_finite &= np.isfinite(outcome.values).all(axis=0)
        if limit:
            gradients[np.abs(outcome.values) < limit] = 0
        for index in np.flatnonzero(is_finite):
            self._gradients[candidates[rows[index]]] = gradients[:, index]
            self.sizes[candidates[rows[index]]] = float(sizes[index])
        if not is_finite.all() and self.failure is None:
            failed = candidates[rows[is_finite.argmin()]]
            where = ", ".join(f"{name} = {value:.6g}" for name, value in failed.settings)
            text = f"'{observable}' or its gradient is complex, NaN or infinite at {where}"
            self.failure = next(iter(outcome.errors.values()), text)
        self.run.progress.advance(len(candidates))

    def evaluable(self, candidates: Iterable[Candidate]) -> list[Candidate]:
        """Evaluate new ``candidates``, and return the distinct evaluable ones. Collective."""
        distinct = list(dict.fromkeys(candidates))
        for observable in self.noise:
            new = [c for c in distinct if c.observable == observable and c not in self._gradients]
            if new:
                self._evaluate(new)
        return [candidate for candidate in distinct if self._gradients[candidate] is not None]

    def evaluated(self) -> list[Candidate]:
        """Return all evaluable experiments so far that the lab allows."""
        evaluable = [each for each, gradient in self._gradients.items() if gradient is not None]
        return [each for each in evaluable if self.allows(each)]

    def allows(self, candidate: Candidate) -> bool:
        return all(room >= 0 for room in self.slack(candidate))

    def gradients(self, candidates: Sequence[Candidate]) -> Array:
        """Return those of evaluable ``candidates``, as (experiments, samples, parameters)."""
        return np.array([self._gradients[candidate] for candidate in candidates])

    def decorrelated(self, design: Sequence[Candidate]) -> Array:
        """Return the `gradients` of ``design``, whitened by the correlation of their noise."""
        readings = CandidateReadings(self.gradients(design), design, self.drifts)
        return readings.decorrelated(list(range(len(design))))

    def _sensors(self, observable: str, count: int) -> Columns:
        """Return about ``count`` of an observable's sensors, with the first and the last."""
        columns = self.scan(observable).columns
        return take(columns, np.unique(np.linspace(0, row_count(columns) - 1, count).astype(int)))

    def _affordable(self, observable: str) -> int:
        """Return how many sensors to try at one scenario."""
        model = self.rig_for(observable).model
        if model.sensor_parameters(observable):
            return _MOST_SENSORS
        if len(self.scan(observable).ranges):
            return effort_for(model).calibration_ranged_sensors
        return effort_for(model).calibration_listed_sensors

    def _lines(self, candidate: Candidate) -> list[Candidate]:
        """Return the experiments that differ from one in a single setting."""
        candidates, settings = [], as_columns([dict(candidate.settings)])
        line = cover_line(_LINE_POINTS)[:, None]
        for name, axis in self.axes(candidate).items():
            values = {} if axis.fixed else Space({name: axis}).columns(line)
            candidates += as_candidates(candidate.observable, product(settings, values))
        return [c for c in candidates if self.allows(c)]

    def spread(self, rig: Study, rng: np.random.Generator) -> list[Candidate]:
        """Return experiments that cover the scenarios and sensors of ``rig``."""
        controls, cheap = len(lab_space(rig)), effort_for(rig.model).cheap
        total = min(_MOST_SPREAD, max(_FEWEST_SPREAD, _SPREAD_EVALUATIONS // len(self.rule)))
        fewest_scenarios = 4 + 6 * controls  # all that a costly model gets
        # Observables share their scenarios where these cost solves.
        shared = None if cheap else cover_lab(rig, fewest_scenarios, rng)
        candidates = []
        for observable in rig.observables:
            wanted = _COSTLY_SENSORS
            if cheap:  # as many points along each sensor parameter as along each control
                parameters = len(self.scan(observable).columns)
                wanted = math.ceil(total ** (parameters / max(parameters + controls, 1)))
            wanted = min(max(wanted, _FEWEST_SENSORS), self._affordable(observable))
            sensors = self._sensors(observable, wanted)
            scenarios = shared
            if scenarios is None:
                count = max(total // row_count(sensors), fewest_scenarios)
                scenarios = cover_lab(rig, min(count, _MOST_PER_CONTROL**controls), rng)
            grid = as_candidates(observable, product(scenarios, sensors))
            candidates += grid
            if cheap:
                candidates += self._lines(grid[len(grid) // 2])
        return candidates

    def finer(self, candidates: Sequence[Candidate]) -> list[Candidate]:
        """Return fine lines through each observable's most sensitive one of ``candidates``."""
        sizes = np.abs(self.gradients(candidates)).max(axis=1)
        shares = (sizes / np.where(sizes.any(axis=0), sizes.max(axis=0), 1)).sum(axis=1)
        best = {candidates[index].observable: candidates[index] for index in np.argsort(shares)}
        return [each for candidate in best.values() for each in self._lines(candidate)]

    def around(self, candidate: Candidate) -> list[Candidate]:
        """Return those that differ from ``candidate`` in sensor or, if cheap, in one setting."""
        rig = self.rig_for(candidate.observable)
        candidates = self._lines(candidate) if effort_for(rig.model).cheap else []
        settings = dict(candidate.settings)
        scenario = as_columns([{name: settings[name] for name in rig.controls}])
        wanted = max(_FEWEST_AROUND, _AROUND_EVALUATIONS // len(self.rule))
        for observable in rig.observables:
            sensors = self._sensors(observable, min(wanted, self._affordable(observable)))
            candidates += as_candidates(observable, product(scenario, sensors))
        return candidates
