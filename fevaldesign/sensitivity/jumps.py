"""Find jumps, which no gradient sees and which the small steps of a Taylor test pass between."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array, Columns, as_columns
from fevaldesign.model.run import Run

#: How far to look to either side, as a share of the input's size.
_REACH = 0.1
#: A change that is still unexplained across this share of the input's size or range is a jump...
_NARROWEST = 1e-5
#: ...or across this share of its size, where evaluations are cheap. Floats allow little less.
_NARROWEST_OF_ALL = 1e-13
#: The share by which a smooth function's change may miss the trapezoidal rule, at an inflection.
_TRAPEZOID_ERROR = 0.02
#: A jump below this share of the output's size may be a solver's noise.
_LEAST_JUMP = 1e-4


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
    """Look for a jump on either side of a point, along one input. Collective.

    Returns where they are, and whether the derivative was zero wherever it was evaluated. An
    interval whose change its slopes cannot explain is halved: a steep but smooth stretch then shows
    its slope, and a jump keeps its height.

    Args:
        spread: The input's range in the study, or zero. A feature may be that narrow.
    """

    def probe(place: float) -> _Probe:
        points = as_columns([{**point, name: place}])
        found = run.evaluate(output, points, sensors=sensors, wrt=[name], on_failure="mark")
        probes.append(_Probe(place, found.values[0], found.gradients[0, :, 0]))
        return probes[-1]

    probes: list[_Probe] = []
    centre, jumps = probe(point[name]), []
    least = _LEAST_JUMP * max(np.abs(centre.values).max(), size * np.abs(centre.slopes).max())
    narrowest = _NARROWEST * min(size, spread or size) if run.model.costly else 0.0
    halvings = math.ceil(math.log2(_REACH * size / max(narrowest, _NARROWEST_OF_ALL * size)))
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
