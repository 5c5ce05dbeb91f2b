"""The first step of a difference, and the search for a better one where it fails.

One stencil settles a smooth, exact function. Otherwise the step is adapted:

- Nothing moved but by rounding: `_widen` the step. A slope is zero only if a long step agrees.
- The two sides disagree: `_narrow` the step, since the feature may be narrower than it.

Either search may show that the function is rounded or noisy, and hands over to `noisy`.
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
    Stencil,
    max_norm,
)

#: The relative step at which an exact function's truncation and rounding errors balance.
FIRST_STEP = EPS ** (1 / 3)
#: A slope is accurate if its two sides differ by less than this share. Its error is then about the
#: square of that, which is what rounding is allowed too.
_MOST_BEND, _MOST_ROUNDING = 1e-4, 1e-8
#: Three values cannot tell curvature from noise. If the gap is all noise, the slope's error is
#: below this many times the gap in 98% of cases.
_GAP_MARGIN = 10
#: The factor by which the first step grows or shrinks, and that by which later ones grow.
_STRIDE, _LEAP = 100, 800
#: Steps that follow an input at nearly zero start from this, the least that moves a sum of size 1.
_LEAST_LEAP = 1e-6 * FIRST_STEP
#: Values that lie on a line to within this share are exact but for a long calculation's rounding.
_LINEARITY = 1e-12
#: The shares within which two stencils show the same curvature, and the same kink.
_SAME_CURVATURE, _SAME_KINK = 0.1, 0.01
#: A long step that moves the function is bisected until it is within this factor of one that does
#: not, since a cubic must be able to follow the function while its noise is measured.
_BRACKET, _LONG_STEP = 8, 0.01
#: At the shortest step, a slope with a smaller relative error is a feature's, and no noise.
_BARELY_RESOLVED = 0.1
#: The test for a staircase shifts the far points by this share of a step that showed no change.
_SHIFT = 1e-3


class SearchedDerivative(NamedTuple):
    """A derivative, with what the search has learnt of the function."""

    derivative: Derivative
    #: The rows in which the first stencil was accurate.
    exact: Mask
    #: The largest slope that the last digit could hide, where a flat function looks printed.
    hidden: Array

    @classmethod
    def of(cls, derivative: Derivative) -> "SearchedDerivative":
        shape = derivative.slope.shape
        return cls(derivative, np.zeros(shape[0], dtype=bool), np.zeros(shape))

    def put(self, rows: Mask, other: "SearchedDerivative") -> None:
        self.derivative.put(rows, other.derivative)
        self.exact[rows], self.hidden[rows] = other.exact, other.hidden


def _is_precise(line: Line, stencil: Stencil) -> Mask:
    rounding = max(EPS, line.precision) * max_norm(line.values) / stencil.step
    return rounding < _MOST_ROUNDING * max_norm(stencil.slope)


def is_accurate(line: Line, stencil: Stencil) -> Mask:
    """Return a mask of the rows where neither curvature nor rounding calls for another step."""
    is_straight = max_norm(stencil.gap) < _MOST_BEND * max_norm(stencil.slope)
    return is_straight & _is_precise(line, stencil)


def _is_linear(line: Line, stencil: Stencil) -> Mask:
    return max_norm(stencil.gap) * stencil.step <= _LINEARITY * max_norm(line.magnitude(stencil))


def _estimate(line: Line, stencil: Stencil) -> Derivative:
    # A product with the input, as in a phase, is rounded at the input's own size.
    of_input = stencil.gain * EPS * np.abs(line.table[line.name][:, None] * stencil.slope)
    error = _GAP_MARGIN * np.abs(stencil.gap) + line.rounding(stencil) + of_input
    return Derivative(stencil.slope.copy(), error)


def _zero_if_unresolved(estimate: Derivative, bound: Array, rows: Mask) -> None:
    """In some ``rows``, set to zero the slopes that are within ``bound`` of it."""
    lost = rows[:, None] & (np.abs(estimate.slope) <= bound)
    estimate.error[lost] += np.abs(estimate.slope[lost])
    estimate.slope[lost] = 0


def _at_shortest_step(line: Line, near: Stencil) -> Derivative:
    """Keep a stencil that twice its step confirms. Otherwise what is left is noise."""
    change = np.abs(line.stencil(2 * near.step).slope - near.slope)
    estimate = Derivative(near.slope, np.abs(near.gap) + _GAP_MARGIN * change + line.rounding(near))
    if (rows := ~(max_norm(estimate.error) < _BARELY_RESOLVED * max_norm(near.slope))).any():
        estimate.put(rows, noisy.from_measured_noise(line.take(rows), near.step[rows]))
    return estimate


def _narrow(line: Line, wide: Stencil) -> Derivative:
    """Shorten the steps until a stencil is accurate, two stencils agree, or only noise is left."""
    near = line.stencil(np.maximum(wide.step / _STRIDE, line.shortest))
    estimate, ratio = _estimate(line, near), (wide.step / near.step)[:, None]
    moving = near.flat_sides == 0
    active = ~is_accurate(line, near)

    # The same curvature at both steps, as at an extremum, leaves little room for noise.
    change, rounding = np.abs(near.slope - wide.slope), line.rounding(near)
    unexplained = np.abs(near.gap - wide.gap / ratio)
    floor = _SAME_CURVATURE * _LINEARITY * max_norm(line.values) / near.step
    smooth = active & moving
    smooth &= max_norm(unexplained) <= _SAME_CURVATURE * max_norm(near.gap) + floor
    smooth &= max_norm(change / ratio**2) <= np.maximum(
        _MOST_ROUNDING * max_norm(near.slope), _STRIDE * max_norm(rounding)
    )
    noise = _GAP_MARGIN * unexplained + rounding
    slope = np.where(change <= noise, wide.slope, near.slope)
    error = noise + np.where(change <= noise, change, 2 * change / ratio**2)
    estimate.put(smooth, Derivative(slope, error).take(smooth))
    _zero_if_unresolved(estimate, estimate.error, smooth)
    active &= ~smooth

    # The same gap at both steps is a kink at the very point. The mean of its two slopes is given.
    same = _SAME_KINK * max_norm(near.gap)
    kink = active & moving & (max_norm(near.gap - wide.gap) <= same) & (max_norm(change) <= same)
    middle = near.slope + near.gap * (AHEAD + BEHIND) / 4
    estimate.put(kink, Derivative(middle, np.abs(near.gap) * (0.5 + _SAME_KINK)).take(kink))
    _zero_if_unresolved(estimate, _SAME_KINK * np.abs(near.gap), kink)
    active &= ~kink

    if (rows := active & ~moving & np.isfinite(max_norm(wide.slope))).any():
        estimate.put(rows, noisy.from_measured_noise(line.take(rows), wide.step[rows]))
    at_the_end = near.step < 2 * line.shortest
    if (rows := active & moving & at_the_end & np.isfinite(max_norm(near.slope))).any():
        estimate.put(rows, _at_shortest_step(line.take(rows), near.take(rows)))
    if (rows := active & moving & ~at_the_end).any():
        estimate.put(rows, _narrow(line.take(rows), near.take(rows)))
    return estimate


def _shortest_moving(line: Line, flat: Array, moving: Array) -> Array:
    """Bisect between a step across which the function is flat and one across which it moves."""
    while (rows := moving > np.maximum(_BRACKET * flat, _LONG_STEP * line.size)).any():
        middle = np.sqrt(flat[rows]) * np.sqrt(moving[rows])
        moves = line.take(rows).stencil(middle).flat_sides == 0
        flat[rows] = np.where(moves, flat[rows], middle)
        moving[rows] = np.where(moves, middle, moving[rows])
    return moving


def _from_plateau(line: Line, near: Stencil, far: Stencil, estimate: Derivative) -> Derivative:
    """Differentiate a function that is flat nearby, but moves on both sides further off.

    If it is flat out there too, it is a staircase. If not, it is a dead zone: ``estimate`` holds.
    """
    stairs = np.ones(len(near.step), dtype=bool)
    if (rows := near.step > 2 * FIRST_STEP * line.size).any():
        reach = np.multiply.outer([AHEAD, BEHIND], far.step[rows]) + _SHIFT * near.step[rows]
        ahead, behind = line.take(rows).values_at(reach)
        slopes = (max_norm(ahead - far.ahead[rows]) > 0) & (max_norm(behind - far.behind[rows]) > 0)
        stairs[rows] = ~slopes
    if stairs.any():
        part = line.take(stairs)
        moving = _shortest_moving(part, near.step[stairs], far.step[stairs])
        estimate.put(stairs, noisy.from_measured_noise(part, moving))
    return estimate


def _widen(
    line: Line, near: Stencil, estimate: Derivative, farthest: Stencil | None = None
) -> tuple[Derivative, Array]:
    """Lengthen the steps until the slope stands out of the rounding, or is seen to be zero.

    Args:
        estimate: The best so far.
        farthest: The stencil at the longest step, if that has been made.

    Returns:
        The derivative, and the slope that could hide in the last digit where it stayed flat.
    """
    is_first = near.step < 2 * FIRST_STEP * line.size
    step = np.where(is_first, _STRIDE * near.step, np.maximum(_LEAP * near.step, _LEAST_LEAP))
    is_last = 2 * step >= line.longest
    if farthest is not None and is_last.all():
        far = farthest
    else:
        far = line.stencil(np.where(is_last, line.longest, step))
    further, change = _estimate(line, far), np.abs(far.slope - estimate.slope)

    agrees = _is_linear(line, near)
    agrees &= max_norm(change) <= max_norm(near.gap) + max_norm(line.rounding(near))
    better = Derivative(further.slope, np.minimum(further.error, estimate.error + change))
    _zero_if_unresolved(better, np.abs(far.gap) + line.rounding(far), ~is_accurate(line, far))
    estimate.put(agrees, better.take(agrees))

    flat, moves = near.flat_sides > 0, (far.flat_sides == 0) & np.isfinite(max_norm(far.slope))
    hidden = np.zeros(line.values.shape)
    if (rows := (near.flat_sides == 2) & ~moves).any():
        gain = np.where((far.flat_sides == 2)[:, None], far.gain, near.gain)[rows]
        hidden[rows] = gain * line.take(rows).printed_unit(far.take(rows))
    if (rows := flat & moves & ~agrees).any():
        best = _from_plateau(line.take(rows), near.take(rows), far.take(rows), estimate.take(rows))
        estimate.put(rows, best)
    # A straight line that the longer stencil contradicts was a few equal stairs.
    if (rows := ~flat & moves & ~agrees & (max_norm(change) > 2 * max_norm(far.gap))).any():
        estimate.put(rows, noisy.from_measured_noise(line.take(rows), near.step[rows]))

    active = agrees & _is_linear(line, far) & ~_is_precise(line, far)
    active |= flat & (far.flat_sides > 0)
    if (rows := active & ~is_last).any():
        farthest = None if farthest is None else farthest.take(rows)
        best, hidden[rows] = _widen(line.take(rows), far.take(rows), estimate.take(rows), farthest)
        estimate.put(rows, best)
    return estimate, hidden


def _from_flat(line: Line, first: Stencil, estimate: Derivative) -> tuple[Derivative, Array]:
    """As `_widen`, but try the longest step first: most flat rows do not depend on the input."""
    farthest, hidden = line.stencil(line.longest), np.zeros(line.values.shape)
    if line.values.any():  # zero shows no digits
        hidden = farthest.gain * line.printed_unit(farthest)
    if (rows := farthest.flat_sides < 2).any():
        best, hidden[rows] = _widen(
            line.take(rows), first.take(rows), estimate.take(rows), farthest.take(rows)
        )
        estimate.put(rows, best)
    return estimate, hidden


def from_stencil(line: Line, first: Stencil) -> SearchedDerivative:
    """Differentiate from a stencil at the `FIRST_STEP`, with no more calls where it is accurate."""
    estimate, accurate = _estimate(line, first), is_accurate(line, first)
    hidden = np.zeros(line.values.shape)
    if accurate.all():
        return SearchedDerivative(estimate, accurate, hidden)
    flat = first.flat_sides > 0
    linear = ~accurate & (flat | _is_linear(line, first))
    if linear.any():
        bound = np.abs(first.gap) + line.rounding(first)
        estimate.error[flat] = bound[flat]
        _zero_if_unresolved(estimate, bound, linear)
    if (rows := first.flat_sides == 2).any():
        best, hidden[rows] = _from_flat(line.take(rows), first.take(rows), estimate.take(rows))
        estimate.put(rows, best)
    if (rows := linear & (first.flat_sides < 2)).any():
        estimate.put(rows, _widen(line.take(rows), first.take(rows), estimate.take(rows))[0])
    if (rows := ~accurate & ~linear & np.isfinite(max_norm(line.values))).any():
        estimate.put(rows, _narrow(line.take(rows), first.take(rows)))
    return SearchedDerivative(estimate, accurate, hidden)


def from_start(line: Line) -> SearchedDerivative:
    """Differentiate from an asymmetric stencil, in which a rounded function cannot seem linear."""
    return from_stencil(line, line.stencil(FIRST_STEP * line.size))
