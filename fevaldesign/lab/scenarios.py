"""The scenarios that the lab can stage, as a space to search and as a table that covers it."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from fevaldesign.columns import Array, Columns
from fevaldesign.optimise.space import Point, Space, oversampled
from fevaldesign.study import Study
from fevaldesign.study.axes import Axis
from fevaldesign.study.names import refuse

#: How near to its lower end a line is covered, as a fraction of its length.
_NEAREST_TO_ZERO = 1e-6
#: If the constraints leave less than this share of a cover, allowed points are sought at random.
_LEAST_SHARE = 0.25


def lab_space(study: Study, axes: Mapping[str, Axis] | None = None) -> Space:
    """Return the lab's scenarios, in the order of the controls, with some axes replaced."""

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
        return space.everything()
    if len(space) == 1:
        return np.unique(space.snap(cover_line(count)[:, None]), axis=0)
    side = math.floor((count / 2) ** (1 / len(space)) + 1e-9)  # a whole root may be rounded down
    if side > 3 and side % 2 == 0:  # an odd grid holds the centre
        side -= 1
    grid = list(itertools.product(np.linspace(0, 1, side), repeat=len(space))) if side > 1 else []
    units = np.vstack([*grid, space.scatter(count - len(grid), rng)])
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
        scattered = space.snap(space.scatter(oversampled(count), rng))
        units += space.allowed_among(scattered, most=count)
    if not units:
        raise refuse(study, "constraints", "no lab scenario meets them. Loosen them.")
    return space.columns(np.array(units))
