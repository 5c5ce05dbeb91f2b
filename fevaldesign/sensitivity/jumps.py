"""Detection of jumps in an output, which gradients and a Taylor test's small steps both miss."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array, Columns, as_columns
from fevaldesign.model.effort import effort_for
from fevaldesign.model.run import Run

#: How far to look to either side, as a share of the input's size.
_REACH = 0.1
#: Bisection ends at this share of the input's size, if not before. Floats allow little less.
_NARROWEST = 1e-13
#: The share by which a smooth function's change may miss the trapezoidal rule, at an inflection.
_TRAPEZOID_ERROR = 0.02
#: A jump below this share of the output's size may be a solver's noise.
_LEAST_JUMP = 1e-4
#: A slope with a larger relative error may be a difference across jumps, and is taken as zero.
_LARGEST_SLOPE_ERROR = 0.1
#: Offsets from a whole number, near 0.5. The first two show the slope, and the last two a jump.
_AROUND_THE_HALF = 0.5 + np.array([-3e-6, -1e-6, 1e-6])
#: There, a jump is this many times what the slope gives, and at least this share of the value.
_TIMES_THE_SLOPE, _LEAST_ROUNDING = 100, 1e-3


class _Probe(NamedTuple):
    place: float
    values: Array
    slopes: Array


def _unexplained(left: _Probe, right: _Probe) -> float:
    """Return how far a change exceeds what the slopes at its two ends can account for.

    They explain ``width * (mean slope)``, give or take ``|width * (change of slope)|``.
    """
    width = right.place - left.place
    expected = width * (left.slopes + right.slopes) / 2
    allowed = abs(width) * np.abs(right.slopes - left.slopes) + _TRAPEZOID_ERROR * np.abs(expected)
    return float((np.abs(right.values - left.values - expected) - allowed).max())


def find_jumps(
    run: Run,
    output: str,
    point: Mapping[str, float],
    sensors: Columns,
    name: str,
    size: float,
    spread: float,
) -> tuple[list[float], bool]:
    """Bisect for a jump of ``output`` on either side of ``point``, along ``name``. Collective.

    An interval whose change its slopes cannot explain is halved: a steep but smooth stretch then
    shows its slope, and a jump keeps its height. All ``sensors`` are examined together.

    Args:
        size, spread: The input's size, and its range or zero. A feature may be as narrow as either.

    Returns:
        The input's value at each jump, and whether every derivative that was seen is zero.
    """

    def probe(place: float) -> _Probe:
        points = as_columns([{**point, name: place}])
        outcome = run.evaluate(output, points, sensors=sensors, wrt=[name], on_failure="mark")
        slopes = outcome.gradients[0, :, 0]
        if outcome.gradient_errors is not None:
            errors = outcome.gradient_errors[0, :, 0]
            slopes = np.where(errors > _LARGEST_SLOPE_ERROR * np.abs(slopes), 0, slopes)
        probes.append(_Probe(place, outcome.values[0], slopes))
        return probes[-1]

    probes: list[_Probe] = []
    centre, jumps = probe(point[name]), []
    least = _LEAST_JUMP * max(np.abs(centre.values).max(), size * np.abs(centre.slopes).max())
    narrowest = effort_for(run.model).narrowest_jump * min(size, spread or size)
    halvings = math.ceil(math.log2(_REACH * size / max(narrowest, _NARROWEST * size)))
    for side in (-1, 1):
        near, far = centre, probe(centre.place + side * _REACH * size)
        for _ in range(halvings):
            if not _unexplained(near, far) > least:  # NaN too, where the model fails
                break
            middle = probe((near.place + far.place) / 2)
            near, far = max([(near, middle), (middle, far)], key=lambda ends: _unexplained(*ends))
        else:
            jumps.append(near.place)
    return jumps, not any(each.slopes.any() for each in probes)


def rounded_inputs(
    run: Run, output: str, point: Mapping[str, float], names: Sequence[str]
) -> list[str]:
    """Return those of ``names`` that ``output`` rounds, if whole at ``point``. Collective.

    An output may also depend smoothly on one. Its derivative then misses the rounded part.
    """
    whole = [name for name in names if float(point[name]).is_integer()]
    if not whole:
        return []
    points = [{**point, name: point[name] + shift} for name in whole for shift in _AROUND_THE_HALF]
    values = run.evaluate(output, as_columns(points), on_failure="isolate").values
    values = values.reshape(len(whole), len(_AROUND_THE_HALF))
    before, across = np.abs(np.diff(values)).T
    jumps = across > np.maximum(_TIMES_THE_SLOPE * before, _LEAST_ROUNDING * np.abs(values[:, 1]))
    return [name for name, does in zip(whole, jumps, strict=True) if does]
