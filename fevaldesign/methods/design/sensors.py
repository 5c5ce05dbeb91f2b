"""The sensor search: which sensor at the validation scenario behaves like the QoI?"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fevaldesign.columns import Array, Columns, as_columns, row, row_count, take
from fevaldesign.lab.sensors import SensorScan
from fevaldesign.methods.design.sensor_scores import STATUSES, USABLE, Scorer, Scores, joined
from fevaldesign.model.effort import effort_for
from fevaldesign.optimise.driver import minimise
from fevaldesign.optimise.exploration import START_GAP
from fevaldesign.optimise.history import Objective
from fevaldesign.optimise.space import Point
from fevaldesign.records import Record
from fevaldesign.runtime.seeds import Stream
from fevaldesign.sensitivity.distances import pieces, sensor_distance, unit_trace
from fevaldesign.sensitivity.spectrum import LARGE_ERROR, Spectrum
from fevaldesign.sensitivity.target import Target

#: The most separate optima that a range of sensors contributes to the ranking.
_OPTIMA = 3
#: Refined sensors nearer than this, in the unit cube of the ranges, have reached the same optimum.
_OPTIMUM_GAP = 0.05
#: The polish's evaluations, a base and more for each range. The scan has left it little to do.
_POLISH_BASE, _POLISH_PER_RANGE = 40, 80
#: The sensors around each start in one round of a zoom, which share that round's solves.
_ZOOM_POINTS = 64
#: The next round reaches this many spacings of those points, so that it still holds the optimum...
_ZOOM_SPACINGS = 2.5
#: ...but at most this fraction of the last reach, so that it closes in on many ranges too.
_SLOWEST_ZOOM = 0.6


@dataclass(frozen=True, kw_only=True, eq=False)
class Sensor(Record):
    """An observable at one setting of its sensor parameters, with its scores."""

    observable: str
    at: Mapping[str, float]
    #: Expected over the setting errors. A sensor that is noise or failed has the worst possible.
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
        """Return the sensor in row ``index`` of ``columns``."""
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


def _apart(scan: SensorScan, first: Point, second: Point, gap: float) -> bool:
    """Say whether two sensors differ in a listed parameter, or by over ``gap`` in a range."""
    ranges = scan.ranges
    if any(first[name] != second[name] for name in first if name not in ranges.axes):
        return True
    return bool(np.abs(ranges.unit(first) - ranges.unit(second)).max() > gap)


def _distinct(scan: SensorScan, columns: Columns, scores: Scores, gap: float) -> list[int]:
    """Return the best few usable sensors that lie apart."""
    chosen: dict[int, Point] = {}
    for index in np.argsort(scores.distance, kind="stable"):
        point = row(columns, index)
        usable = scores.status[index] == USABLE
        if usable and all(_apart(scan, point, other, gap) for other in chosen.values()):
            chosen[int(index)] = point
        if len(chosen) == _OPTIMA:
            break
    return list(chosen)


def _polish(scorer: Scorer, scan: SensorScan, start: Point) -> Point:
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

    minimum = minimise(
        scan.ranges,
        Objective(measure, lambda measured: measured),
        seed=study.seed,
        starts=[start],
        evaluations=_POLISH_BASE + _POLISH_PER_RANGE * len(scan.ranges),
        local=True,
    )
    if minimum.stopped is not None:
        raise minimum.stopped
    return start | (minimum.point or {})


def _zoom(scorer: Scorer, scan: SensorScan, starts: list[Point]) -> list[Point]:
    """Refine sensors by random search in shrinking boxes. Each round's sensors share solves."""
    ranges, count = scan.ranges, _ZOOM_POINTS
    rng = Stream.SENSOR_SEARCH.of(scorer.study.seed)
    reach, best = scan.pitch, list(starts)
    for _ in range(2 + len(ranges)):  # with more ranges, each round closes in less
        trials = []
        for point in best:
            cloud = ranges.unit(point) + reach * (2 * ranges.sample(count - 1, rng) - 1)
            trials += [point, *(point | ranges.point(unit) for unit in cloud.clip(0, 1))]
        columns = as_columns(trials)
        exists = scorer.study.model.accepts(scorer.observable, columns)
        scores, distances = scorer(take(columns, exists)), np.full(len(trials), np.inf)
        distances[exists] = np.where(scores.status == USABLE, scores.distance, np.inf)
        winners = distances.reshape(-1, count).argmin(axis=1)
        best = [trials[count * index + winner] for index, winner in enumerate(winners)]
        reach *= min(_SLOWEST_ZOOM, _ZOOM_SPACINGS * count ** (-1 / len(ranges)))
    return best


def _refined(scorer: Scorer, scan: SensorScan) -> list[Point]:
    """Refine the best few usable sensors of a scan within its ranges."""
    indices = _distinct(scan, scan.columns, scorer.scan_scores, START_GAP)
    starts = [row(scan.columns, index) for index in indices]
    if starts and not effort_for(scorer.target.sampler.run.model).cheap:
        return _zoom(scorer, scan, starts)
    return [_polish(scorer, scan, start) for start in starts]


def map_sensors(
    target: Target, scenario: Mapping[str, float], matrix: Array, observable: str, scan: SensorScan
) -> SensorMap:
    """Score the ``scan`` of ``observable`` against the QoI's ``matrix`` at a scenario. Collective.

    Listed sensors all enter the ranking. Ranges enter it with their few separate optima, or, if no
    sensor of theirs is usable, with the least bad one.
    """
    columns, count = scan.columns, row_count(scan.columns)
    has_ranges = len(scan.ranges) > 0
    steps = None if has_ranges else len(target.sampler.rule)
    with target.sampler.run.progress.stage(f"Sensor search for {observable}", steps):
        scorer = Scorer(target, scenario, matrix, observable, columns)
        scores = scorer.scan_scores
        if not has_ranges:
            ranked = list(range(count))
        elif optima := _refined(scorer, scan):
            refined = as_columns(optima)
            refined_scores = scorer(refined)
            distinct = _distinct(scan, refined, refined_scores, _OPTIMUM_GAP)
            ranked = [count + index for index in distinct]
            columns = {name: np.append(columns[name], refined[name]) for name in columns}
            scores = joined([scores, refined_scores])
        else:
            ranked = [int(np.lexsort((scores.distance, scores.status))[0])]
    return SensorMap(
        observable=observable,
        columns=columns,
        scores=scores,
        scanned=count,
        ranked=tuple(ranked),
        failure=scorer.failure,
    )


def sampling_warnings(target: Target, at: Spectrum, sensor: Sensor) -> list[str]:
    """Warn if the next Gauss rule moves the distance of ``sensor`` from ``at``. Collective."""
    if target.sampler.rule.method != "gauss":  # a Gauss order is chosen for the QoI alone
        return []
    finer = target.finer_sampler().sensor_matrices(
        sensor.observable, at.scenario, as_columns([sensor.at])
    )
    if not np.isfinite(finer.matrices).all():
        return ["The sampling error of the best sensor could not be estimated."]
    distance = float(sensor_distance(finer.matrices[0], at.matrix, target.study.norm))
    if abs(distance - sensor.nominal_distance) <= LARGE_ERROR:
        return []
    return [
        f"With more samples, the best sensor's distance moves from {sensor.nominal_distance:.2g} "
        f"to {distance:.2g}, so the ranking is uncertain. Raise samples under [sampling]."
    ]


def ranking(maps: list[SensorMap]) -> list[Sensor]:
    """Return the ranked sensors of all ``maps``, ordered by status and then by distance."""
    sensors = [each.sensor(index) for each in maps for index in each.ranked]
    return sorted(sensors, key=lambda sensor: (STATUSES.index(sensor.status), sensor.distance))
