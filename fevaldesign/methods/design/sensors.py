"""The sensor search: which reading at the validation scenario behaves like the QoI?"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fevaldesign.columns import Array, Columns, as_columns, row, row_count, take
from fevaldesign.lab.sensors import SensorScan
from fevaldesign.methods.design.sensor_scores import STATUSES, USABLE, Scorer, Scores, joined
from fevaldesign.optimise.driver import minimise
from fevaldesign.optimise.history import Objective
from fevaldesign.optimise.space import Point
from fevaldesign.records import Record
from fevaldesign.sensitivity.distances import pieces, sensor_distance, unit_trace
from fevaldesign.sensitivity.spectrum import LARGE_ERROR, Spectrum
from fevaldesign.sensitivity.target import Target

#: The most separate optima that a range of sensors contributes to the ranking.
_OPTIMA = 3


@dataclass(frozen=True, kw_only=True, eq=False)
class Sensor(Record):
    """A reading that the lab could take."""

    observable: str
    at: Mapping[str, float]
    #: Expected over the tolerances. A sensor that is noise or failed has the worst possible.
    distance: float
    distance_sd: float
    nominal_distance: float
    #: "usable", "undetectable" (below the detection limit), "noise" or "failed".
    status: str
    #: The reading that the model expects.
    mean: float
    sd: float


@dataclass(frozen=True, kw_only=True, eq=False)
class SensorMap(Record):
    """The scored sensors of one observable. The first ``scanned`` are its `SensorScan`."""

    observable: str
    columns: Columns
    scores: Scores
    scanned: int
    ranked: tuple[int, ...]  #: those that enter the ranking
    failure: str | None

    def sensor(self, index: int) -> Sensor:
        scores = self.scores
        return Sensor(
            observable=self.observable,
            at=row(self.columns, index),
            distance=float(scores.distance[index]),
            distance_sd=float(scores.distance_sd[index]),
            nominal_distance=float(scores.nominal[index]),
            status=STATUSES[scores.status[index]],
            mean=float(scores.mean[index]),
            sd=float(scores.sd[index]),
        )


def _apart(sites: SensorScan, first: Point, second: Point, gap: float) -> bool:
    ranges = sites.ranges
    if any(first[name] != second[name] for name in first if name not in ranges.axes):
        return True
    return bool(np.abs(ranges.unit(first) - ranges.unit(second)).max() > gap)


def _distinct(sites: SensorScan, columns: Columns, scores: Scores, gap: float) -> list[int]:
    """Return the best few usable sensors that lie apart."""
    chosen: dict[int, Point] = {}
    for index in np.argsort(scores.distance, kind="stable"):
        point = row(columns, index)
        usable = scores.status[index] == USABLE
        if usable and all(_apart(sites, point, other, gap) for other in chosen.values()):
            chosen[int(index)] = point
        if len(chosen) == _OPTIMA:
            break
    return list(chosen)


def _polish(scorer: Scorer, sites: SensorScan, start: Point) -> Point:
    """Refine a sensor with the search driver, where another sensor costs no solve."""
    study, goal = scorer.study, unit_trace(scorer.matrix)

    def measure(points: list[Point]) -> list[Array | str]:
        sensor = as_columns([start | points[0]])
        if not study.model.accepts(scorer.observable, sensor)[0]:
            return ["outside"]
        scores = scorer(sensor)
        if scores.status[0] != USABLE:
            return ["unusable"]
        exact = len(scorer.errors) == 1
        return [pieces(scores.matrices[0] - goal, study.norm) if exact else scores.distance]

    found = minimise(
        sites.ranges,
        Objective(measure, lambda measured: measured),
        seed=study.seed,
        starts=[start],
        evaluations=40 + 80 * len(sites.ranges),
        local=True,
    )
    if found.stopped is not None:
        raise found.stopped
    return start | (found.point or {})


def _zoom(scorer: Scorer, sites: SensorScan, starts: list[Point]) -> list[Point]:
    """Refine sensors in a few large batches, where each batch may cost a solve for each sample."""
    ranges, count = sites.ranges, 64
    rng, reach, best = np.random.default_rng([scorer.study.seed, 6]), sites.pitch, list(starts)
    for _ in range(2 + len(ranges)):
        trials = []
        for point in best:
            cloud = ranges.unit(point) + reach * (2 * ranges.scatter(count - 1, rng) - 1)
            trials += [point, *(point | ranges.point(unit) for unit in cloud.clip(0, 1))]
        columns = as_columns(trials)
        exists = scorer.study.model.accepts(scorer.observable, columns)
        scores, distances = scorer(take(columns, exists)), np.full(len(trials), np.inf)
        distances[exists] = np.where(scores.status == USABLE, scores.distance, np.inf)
        winners = distances.reshape(-1, count).argmin(axis=1)
        best = [trials[count * index + winner] for index, winner in enumerate(winners)]
        reach *= min(0.6, 2.5 * count ** (-1 / len(ranges)))
    return best


def map_sensors(
    target: Target, scenario: Mapping[str, float], matrix: Array, observable: str, sites: SensorScan
) -> SensorMap:
    """Score an observable's sensors against the QoI's ``matrix`` at a scenario. Collective."""
    scorer, run = Scorer(target, scenario, matrix, observable), target.sampler.run
    columns, count = sites.columns, row_count(sites.columns)
    ranked = list(range(count))
    with run.progress.stage(
        f"Sensor search for {observable}", None if len(sites.ranges) else len(target.sampler.rule)
    ):
        scores = scorer(columns)
        if len(sites.ranges):
            best = [row(columns, index) for index in _distinct(sites, columns, scores, 0.15)]
            ranked = [int(np.lexsort((scores.distance, scores.status))[0])]
            if best:
                if not run.model.costly:
                    best = [_polish(scorer, sites, start) for start in best]
                else:
                    best = _zoom(scorer, sites, best)
                refined = as_columns(best)
                final = scorer(refined)
                ranked = [count + index for index in _distinct(sites, refined, final, 0.05)]
                columns = {name: np.append(columns[name], refined[name]) for name in columns}
                scores = joined([scores, final])
    return SensorMap(
        observable=observable,
        columns=columns,
        scores=scores,
        scanned=count,
        ranked=tuple(ranked),
        failure=scorer.failure,
    )


def sampling_warnings(target: Target, at: Spectrum, sensor: Sensor) -> list[str]:
    """Warn if the next Gauss rule moves a sensor's distance: the rule was chosen for the QoI."""
    if target.sampler.rule.method != "gauss":
        return []
    found = target.finer_sampler().sensor_matrices(
        sensor.observable, at.scenario, as_columns([sensor.at])
    )
    if not np.isfinite(found.matrices).all():
        return ["The sampling error of the best sensor could not be estimated."]
    distance = float(sensor_distance(found.matrices[0], at.matrix, target.study.norm))
    if abs(distance - sensor.nominal_distance) <= LARGE_ERROR:
        return []
    return [
        f"With more samples, the best sensor's distance moves from {sensor.nominal_distance:.2g} "
        f"to {distance:.2g}, so the ranking is unsure. Raise samples under [sampling]."
    ]


def ranking(maps: list[SensorMap]) -> list[Sensor]:
    """Return the sensors of all observables: the usable ones first, each kind best first."""
    sensors = [each.sensor(index) for each in maps for index in each.ranked]
    return sorted(sensors, key=lambda sensor: (STATUSES.index(sensor.status), sensor.distance))
