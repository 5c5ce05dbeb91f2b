"""The scenarios that the lab can stage, as a space to search and as a table that covers it."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from fevaldesign.columns import Array, Columns, as_columns, label_rows, row_count, take
from fevaldesign.optimise.space import Point, Space, oversampled
from fevaldesign.optimise.traversal import farthest_points
from fevaldesign.study import Study
from fevaldesign.study.axes import Axis
from fevaldesign.study.names import controls_taken, refuse

#: How near to its lower end a line is covered, as a fraction of its length.
_NEAREST_TO_ZERO = 1e-6
#: If the constraints leave less than this share of a cover, allowed points are sought at random.
_LEAST_SHARE = 0.25
#: The rungs of a ladder, as shares of the way from the lab's nearest scenario to its far side.
_RUNGS = (0.0, 1.0, 0.25, 0.5)
#: A ladder goes on with a cover of at least this many scenarios.
_LEAST_COVER = 48
#: With more controls than this, the corners of the lab are too many to list.
_MOST_FOR_CORNERS = 6


def lab_space(study: Study, axes: Mapping[str, Axis] | None = None) -> Space:
    """Return the lab's scenarios, in the order of the controls. ``axes`` replace the study's."""

    def slack(point: Point) -> list[float]:
        scenario = {**study.prediction, **point}
        return [room for constraint in study.constraints for room in constraint.slack(scenario)]

    lab = {**study.lab, **(axes or {})}
    return Space({name: lab[name] for name in study.controls if name in lab}, slack)


def cover_line(count: int) -> Array:
    """Return about ``count`` points of [0, 1], in order, with both ends and the middle.

    Three quarters are evenly spaced. The rest close in on zero, where a fast transient may hide.
    """
    even = np.linspace(0, 1, 2 * (count * 3 // 8) + 3)
    return np.union1d(even, np.geomspace(_NEAREST_TO_ZERO, even[1], count // 4, endpoint=False))


def _cover_cube(space: Space, count: int, rng: np.random.Generator) -> Array:
    """Return the coordinates of about ``count`` points, constraints aside.

    Up to half are a grid, which holds the corners, and the rest are scattered.
    """
    if space.count <= count:
        return space.all_points()
    if len(space) == 1:
        return np.unique(space.snap(cover_line(count)[:, None]), axis=0)
    side = math.floor((count / 2) ** (1 / len(space)) + 1e-9)  # a whole root may be rounded down
    if side > 3 and side % 2 == 0:  # an odd grid holds the centre
        side -= 1
    grid = list(itertools.product(np.linspace(0, 1, side), repeat=len(space))) if side > 1 else []
    units = np.vstack([*grid, space.sample(count - len(grid), rng)])
    return np.unique(space.snap(units), axis=0)


def cover_lab(study: Study, count: int, rng: np.random.Generator) -> Columns:
    """Return about ``count`` scenarios all over the lab that meet its constraints.

    The table has a column for each control of the lab. A lab of at most ``count`` scenarios is
    returned in full.

    Raises:
        InputError: No scenario was found to meet the constraints.
    """
    space = lab_space(study)
    units = space.allowed_among(_cover_cube(space, count, rng))
    if len(units) < _LEAST_SHARE * count and space.count > count:
        scattered = space.snap(space.sample(oversampled(count), rng))
        units += space.allowed_among(scattered, most=count)
    if not units:
        raise refuse(study, "constraints", "no lab scenario meets them. Loosen them.")
    return space.columns(np.array(units))


def target_scenario(study: Study) -> dict[str, float]:
    """Return the prediction, with a control that the QoI does not take at its largest setting."""
    taken = controls_taken(study, study.qoi) if study.qoi and study.prediction else ()
    largest = {name: axis.largest for name, axis in study.lab.items() if name not in taken}
    return study.prediction | largest


def lab_scenarios(study: Study, count: int, rng: np.random.Generator) -> Columns:
    """Return up to ``count`` allowed scenarios, the most promising first.

    They are a ladder away from `target_scenario`, the nearest scenario with one control moved to a
    limit, the corners, and then a cover of the lab in farthest-point order.
    """
    space, goal = lab_space(study), target_scenario(study)
    cover = cover_lab(study, max(count, _LEAST_COVER), rng)
    rows = [{name: column[i] for name, column in cover.items()} for i in range(row_count(cover))]
    covering = np.array([space.unit(row) for row in rows]).reshape(len(rows), len(space))
    near = space.unit(goal)
    if not space.allows(space.point(near)):  # move towards an allowed scenario until it is allowed
        allowed = covering[np.linalg.norm(covering - near, axis=1).argmin()]
        line = space.snap(near + np.linspace(0, 1, 201)[:, None] * (allowed - near))
        near = (space.allowed_among(line, most=1) or [allowed])[0]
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
        units += list(covering[farthest_points(covering, count)])
    table = as_columns(
        [_rounded_settings(study, space, space.point(unit)) for unit in units or covering]
    )
    first = np.unique(label_rows(table, row_count(table)), return_index=True)[1]
    return take(table, first[:count])


def _rounded_settings(study: Study, space: Space, scenario: dict[str, float]) -> dict[str, float]:
    """Round the settings inside a range to three significant digits, if the constraints allow."""
    rounded, goal = dict(scenario), target_scenario(study)
    for name, value in scenario.items():
        axis = study.lab[name]
        if math.isclose(value, goal[name]):
            rounded[name] = axis.nearest(goal[name])
        elif axis.values is None and axis.lower < value < axis.upper:
            span = axis.upper - axis.lower
            scale = min(span, abs(value)) if axis.lower * axis.upper >= 0 else span
            rounded[name] = axis.nearest(round(value, 3 - math.ceil(math.log10(scale))))
    return rounded if space.allows(rounded) else scenario
