"""The scenario search on a rig that cannot compute the QoI. It minimises the sensor distance."""

from collections.abc import Sequence

import numpy as np

from fevaldesign.columns import Array, as_columns, row, row_count
from fevaldesign.lab.candidates import Pool
from fevaldesign.lab.scenarios import lab_space
from fevaldesign.lab.tolerances import setting_errors
from fevaldesign.methods.design.sensor_scores import USABLE, Scorer
from fevaldesign.model.effort import effort_for
from fevaldesign.optimise.driver import minimise
from fevaldesign.optimise.history import Objective
from fevaldesign.optimise.space import Point
from fevaldesign.runtime.seeds import Stream
from fevaldesign.sensitivity.distances import worst_sensor_distance
from fevaldesign.sensitivity.target import Target

#: The sensors of each observable that judge a scenario. All are scored at the one that is chosen.
_SENSORS = 12
#: Distances that differ by less than this are equal. The larger settings then win.
_EQUAL = 1e-4


def search_rig(pool: Pool, rig: str, targets: Sequence[Target]) -> tuple[Point, int]:
    """Return the scenario with the least worst sensor distance, and how many were tried.

    Collective. ``targets`` are the predictions, restricted to the parameters that ``rig`` shares.
    """
    study, progress = pool.rigs[rig], targets[0].sampler.run.progress
    sensors = {name: pool.sensors(name, _SENSORS) for name in study.observables}
    effort = effort_for(study.model)
    errors = setting_errors(study, study.controls, effort)

    def distance(target: Target, scenario: Point) -> float:
        scores = [
            Scorer(target, scenario, target.matrix, *pair).scan_scores for pair in sensors.items()
        ]
        usable = np.concatenate([each.distance[each.status == USABLE] for each in scores])
        return float(usable.min(initial=2 * worst_sensor_distance(study.norm)))

    def features(point: Point) -> Array:
        reached = errors.apply(as_columns([point]))
        scenarios = [row(reached, index) for index in range(1, len(errors))] or [point]
        progress.advance()
        return np.array([[distance(t, each) for each in scenarios] for t in targets]).mean(axis=1)

    table = pool.scenarios(rig, pool.usual_scenarios(rig), Stream.RIG_SCENARIOS.of(study.seed))
    points, space = [row(table, index) for index in range(row_count(table))], lab_space(study)
    with progress.stage(f"Scenario search on the rig {rig}"):
        values = np.array([features(point).max() for point in points])
        start = points[int(np.argmax(values <= values.min() + _EQUAL))]
        if np.ptp(values) < _EQUAL or not space.continuous.any():
            return start, len(points)
        most = len(space) * effort.rig_polish
        polished = minimise(
            space,
            Objective(lambda some: list(map(features, some)), np.asarray, costly=not effort.cheap),
            seed=study.seed,
            starts=[start],
            evaluations=study.search.evaluations or most,
            local=True,
        )
    tried = len(points) + polished.history.evaluations
    if polished.point is not None and polished.value < values.min() - _EQUAL:
        return polished.point, tried
    return start, tried
