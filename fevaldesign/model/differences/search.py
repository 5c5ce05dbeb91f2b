"""The first step of a difference, and the search for a better one where it fails.

One probe settles a smooth, exact function. Otherwise what spoilt it decides the way:

- Nothing moved but by rounding: `_widen` the step. A slope is zero only if a long step agrees.
- The two sides disagree: `_narrow` the step, since the feature may be narrower than it.

Either way may show that the function is rounded or noisy, and hands over to `noisy`.
"""

from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model.differences import noisy
from fevaldesign.model.differences.line import (
    AHEAD,
    BEHIND,
    EPS,
    Derivative,
    Line,
    Mask,
    Probe,
    largest,
)

#: The relative step at which an exact function's truncation and rounding errors balance.
FIRST_STEP = EPS ** (1 / 3)
#: A slope is good if its two sides differ by less than this share. It is then right to about the
#: square of that, which is what rounding is allowed too.
_MOST_BEND, _MOST_ROUNDING = 1e-4, 1e-8
#: Three values cannot tell curvature from noise. If the gap is all noise, the slope's error is
#: below this many times the gap in 98% of cases.
_GAP_MARGIN = 10
#: How much longer or shorter the next step is, and how much longer those after it are.
_STRIDE, _LEAP = 100, 800
#: Steps that follow an input at nearly zero start from this, the least that moves a sum of size 1.
_LEAST_LEAP = 1e-6 * FIRST_STEP
#: Values that lie on a curve to within this share are exact but for a long calculation's rounding.
_QUIET = 1e-12
#: The shares within which two probes show the same curvature, and the same kink.
_SAME_CURVATURE, _SAME_KINK = 0.1, 0.01
#: A long step that moves the function is bisected until it is within this factor of one that does
#: not, since a cubic must be able to follow the function while its noise is measured.
_BRACKET, _LONG_STEP = 8, 0.01
#: At the shortest step, a slope with a smaller relative error is a feature's, and no noise.
_BARELY_RESOLVED = 0.1
#: A stair is still flat across this share of a step that it was flat across.
_NUDGE = 1e-3


class SearchedDerivative(NamedTuple):
    """A derivative, with what the search has learnt of the function."""

    derivative: Derivative
    #: Where the first probe was good.
    exact: Mask
    #: The slope that could hide in the last digit, where a flat function looks printed.
    hidden: Array

    @classmethod
    def of(cls, derivative: Derivative) -> "SearchedDerivative":
        shape = derivative.slope.shape
        return cls(derivative, np.zeros(shape[0], dtype=bool), np.zeros(shape))

    def put(self, rows: Mask, other: "SearchedDerivative") -> None:
        self.derivative.put(rows, other.derivative)
        self.exact[rows], self.hidden[rows] = other.exact, other.hidden


def _is_precise(line: Line, probe: Probe) -> Mask:
    rounding = max(EPS, line.precision) * largest(line.values) / probe.step
    return rounding < _MOST_ROUNDING * largest(probe.slope)


def is_good(line: Line, probe: Probe) -> Mask:
    """Say where neither curvature nor rounding calls for another step."""
    return (largest(probe.gap) < _MOST_BEND * largest(probe.slope)) & _is_precise(line, probe)


def _is_quiet(line: Line, probe: Probe) -> Mask:
    return largest(probe.gap) * probe.step <= _QUIET * largest(line.magnitude(probe))


def _estimate(line: Line, probe: Probe) -> Derivative:
    # A product with the input, as in a phase, is rounded at the input's own size.
    of_input = probe.gain * EPS * np.abs(line.table[line.name][:, None] * probe.slope)
    error = _GAP_MARGIN * np.abs(probe.gap) + line.rounding(probe) + of_input
    return Derivative(probe.slope.copy(), error)


def _zero_if_lost(found: Derivative, doubt: Array, rows: Mask) -> None:
    """Set to zero those slopes of an exact function that cannot be told from it."""
    lost = rows[:, None] & (np.abs(found.slope) <= doubt)
    found.error[lost] += np.abs(found.slope[lost])
    found.slope[lost] = 0


def _at_shortest_step(line: Line, near: Probe) -> Derivative:
    """Keep a probe that twice its step confirms. Otherwise what is left is noise."""
    change = np.abs(line.probe(2 * near.step).slope - near.slope)
    found = Derivative(near.slope, np.abs(near.gap) + _GAP_MARGIN * change + line.rounding(near))
    if (rows := ~(largest(found.error) < _BARELY_RESOLVED * largest(near.slope))).any():
        found.put(rows, noisy.from_measured_noise(line.take(rows), near.step[rows]))
    return found


def _narrow(line: Line, wide: Probe) -> Derivative:
    """Shorten the steps until a probe is good, two probes agree, or only noise is left."""
    near = line.probe(np.maximum(wide.step / _STRIDE, line.shortest))
    found, ratio = _estimate(line, near), (wide.step / near.step)[:, None]
    moving = near.flat_sides == 0
    going = ~is_good(line, near)

    # The same curvature at both steps, as at an extremum, leaves little room for noise.
    change, rounding = np.abs(near.slope - wide.slope), line.rounding(near)
    unexplained = np.abs(near.gap - wide.gap / ratio)
    quiet = _SAME_CURVATURE * _QUIET * largest(line.values) / near.step
    smooth = going & moving & (largest(unexplained) <= _SAME_CURVATURE * largest(near.gap) + quiet)
    smooth &= largest(change / ratio**2) <= np.maximum(
        _MOST_ROUNDING * largest(near.slope), _STRIDE * largest(rounding)
    )
    noise = _GAP_MARGIN * unexplained + rounding
    slope = np.where(change <= noise, wide.slope, near.slope)
    error = noise + np.where(change <= noise, change, 2 * change / ratio**2)
    found.put(smooth, Derivative(slope, error).take(smooth))
    _zero_if_lost(found, found.error, smooth)
    going &= ~smooth

    # The same gap at both steps is a kink at the very point. The mean of its two slopes is given.
    same = _SAME_KINK * largest(near.gap)
    kink = going & moving & (largest(near.gap - wide.gap) <= same) & (largest(change) <= same)
    middle = near.slope + near.gap * (AHEAD + BEHIND) / 4
    found.put(kink, Derivative(middle, np.abs(near.gap) * (0.5 + _SAME_KINK)).take(kink))
    _zero_if_lost(found, _SAME_KINK * np.abs(near.gap), kink)
    going &= ~kink

    if (rows := going & ~moving & np.isfinite(largest(wide.slope))).any():
        found.put(rows, noisy.from_measured_noise(line.take(rows), wide.step[rows]))
    at_the_end = near.step < 2 * line.shortest
    if (rows := going & moving & at_the_end & np.isfinite(largest(near.slope))).any():
        found.put(rows, _at_shortest_step(line.take(rows), near.take(rows)))
    if (rows := going & moving & ~at_the_end).any():
        found.put(rows, _narrow(line.take(rows), near.take(rows)))
    return found


def _shortest_moving(line: Line, flat: Array, moving: Array) -> Array:
    """Bisect between a step across which the function is flat and one across which it moves."""
    while (rows := moving > np.maximum(_BRACKET * flat, _LONG_STEP * line.size)).any():
        middle = np.sqrt(flat[rows]) * np.sqrt(moving[rows])
        moves = line.take(rows).probe(middle).flat_sides == 0
        flat[rows] = np.where(moves, flat[rows], middle)
        moving[rows] = np.where(moves, middle, moving[rows])
    return moving


def _from_plateau(line: Line, near: Probe, far: Probe, found: Derivative) -> Derivative:
    """Differentiate a function that is flat nearby, but moves on both sides further off.

    If it is flat out there too, it is a staircase. If not, it is a dead zone, and ``found`` holds.
    """
    stairs = np.ones(len(near.step), dtype=bool)
    if (rows := near.step > 2 * FIRST_STEP * line.size).any():
        reach = np.multiply.outer([AHEAD, BEHIND], far.step[rows]) + _NUDGE * near.step[rows]
        ahead, behind = line.take(rows).values_at(reach)
        slopes = (largest(ahead - far.ahead[rows]) > 0) & (largest(behind - far.behind[rows]) > 0)
        stairs[rows] = ~slopes
    if stairs.any():
        part = line.take(stairs)
        moving = _shortest_moving(part, near.step[stairs], far.step[stairs])
        found.put(stairs, noisy.from_measured_noise(part, moving))
    return found


def _widen(
    line: Line, near: Probe, found: Derivative, farthest: Probe | None = None
) -> tuple[Derivative, Array]:
    """Lengthen the steps until the slope stands out of the rounding, or is seen to be zero.

    Args:
        found: The best estimate so far.
        farthest: The probe at the longest step, if that has been made.

    Returns:
        The derivative, and the slope that could hide in the last digit where it stayed flat.
    """
    is_first = near.step < 2 * FIRST_STEP * line.size
    step = np.where(is_first, _STRIDE * near.step, np.maximum(_LEAP * near.step, _LEAST_LEAP))
    is_last = 2 * step >= line.longest
    if farthest is not None and is_last.all():
        far = farthest
    else:
        far = line.probe(np.where(is_last, line.longest, step))
    further, change = _estimate(line, far), np.abs(far.slope - found.slope)

    agrees = _is_quiet(line, near) & (
        largest(change) <= largest(near.gap) + largest(line.rounding(near))
    )
    better = Derivative(further.slope, np.minimum(further.error, found.error + change))
    _zero_if_lost(better, np.abs(far.gap) + line.rounding(far), ~is_good(line, far))
    found.put(agrees, better.take(agrees))

    flat, moves = near.flat_sides > 0, (far.flat_sides == 0) & np.isfinite(largest(far.slope))
    hidden = np.zeros(line.values.shape)
    if (rows := (near.flat_sides == 2) & ~moves).any():
        gain = np.where((far.flat_sides == 2)[:, None], far.gain, near.gain)[rows]
        hidden[rows] = gain * line.take(rows).printed_unit(far.take(rows))
    if (rows := flat & moves & ~agrees).any():
        part = line.take(rows)
        found.put(rows, _from_plateau(part, near.take(rows), far.take(rows), found.take(rows)))
    # A straight line that the longer probe contradicts was a few equal stairs.
    if (rows := ~flat & moves & ~agrees & (largest(change) > 2 * largest(far.gap))).any():
        found.put(rows, noisy.from_measured_noise(line.take(rows), near.step[rows]))

    going = (agrees & _is_quiet(line, far) & ~_is_precise(line, far)) | (
        flat & (far.flat_sides > 0)
    )
    if (rows := going & ~is_last).any():
        farthest = None if farthest is None else farthest.take(rows)
        best, hidden[rows] = _widen(line.take(rows), far.take(rows), found.take(rows), farthest)
        found.put(rows, best)
    return found, hidden


def _from_flat(line: Line, first: Probe, found: Derivative) -> tuple[Derivative, Array]:
    """As `_widen`, but try the longest step first: most flat rows do not depend on the input."""
    farthest, hidden = line.probe(line.longest), np.zeros(line.values.shape)
    if line.values.any():  # zero shows no digits
        hidden = farthest.gain * line.printed_unit(farthest)
    if (rows := farthest.flat_sides < 2).any():
        best, hidden[rows] = _widen(
            line.take(rows), first.take(rows), found.take(rows), farthest.take(rows)
        )
        found.put(rows, best)
    return found, hidden


def from_probe(line: Line, first: Probe) -> SearchedDerivative:
    """Differentiate from a probe at the `FIRST_STEP`, with no further call where that is good."""
    found, good = _estimate(line, first), is_good(line, first)
    hidden = np.zeros(line.values.shape)
    if good.all():
        return SearchedDerivative(found, good, hidden)
    flat = first.flat_sides > 0
    quiet = ~good & (flat | _is_quiet(line, first))
    if quiet.any():
        doubt = np.abs(first.gap) + line.rounding(first)
        found.error[flat] = doubt[flat]
        _zero_if_lost(found, doubt, quiet)
    if (rows := first.flat_sides == 2).any():
        best, hidden[rows] = _from_flat(line.take(rows), first.take(rows), found.take(rows))
        found.put(rows, best)
    if (rows := quiet & (first.flat_sides < 2)).any():
        found.put(rows, _widen(line.take(rows), first.take(rows), found.take(rows))[0])
    if (rows := ~good & ~quiet & np.isfinite(largest(line.values))).any():
        found.put(rows, _narrow(line.take(rows), first.take(rows)))
    return SearchedDerivative(found, good, hidden)


def from_start(line: Line) -> SearchedDerivative:
    """Differentiate from a lopsided probe, which no rounded function passes."""
    return from_probe(line, line.probe(FIRST_STEP * line.size))
