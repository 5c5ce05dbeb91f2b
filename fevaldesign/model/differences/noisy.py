"""Derivatives of a function that is rounded or noisy.

With the noise ``q`` and the step ``h``, a slope is off by about ``q / h + c h^2``. The first term
comes from the function's digits, from the user, or from a measurement in the manner of Moré and
Wild ("Estimating computational noise", 2011). The second comes from doubling the step.
"""

from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model.differences.digits import shown_digits
from fevaldesign.model.differences.line import (
    AHEAD,
    BEHIND,
    Derivative,
    Line,
    Mask,
    Stencil,
    max_norm,
)

#: Where noise is sampled, in steps from the point. No two distances are alike.
_NOISE_OFFSETS = np.array([BEHIND, -0.6713, -0.4142, -0.1797, 0.2718, 0.5772, 0.9069, AHEAD])
_CUBICS = np.vander([0, *_NOISE_OFFSETS], 4)
#: Maps the samples to the residuals of a least-squares cubic, with so many degrees of freedom.
_RESIDUALS = np.eye(len(_CUBICS)) - _CUBICS @ np.linalg.pinv(_CUBICS)
_FREEDOM = len(_CUBICS) - 4
#: Maps the samples beside the point to their cubic's value at it.
_AT_ZERO = np.linalg.pinv(_CUBICS[1:])[-1]
#: Rounding has a standard deviation of 0.29 units. More is allowed, as the samples are few.
_UNIT_PER_DEVIATION = 5.0

#: Noise puts up to this many times as much into a stencil's gap as into its slope.
_GAP_NOISE = 3.0
#: Doubling the step shows three times the truncation error. This share of it leaves a margin.
_TRUNCATION_SHARE = 0.6
#: Doubling the step doubles the gap, within this share, unless the step spans a whole feature.
_DOUBLING_TOLERANCE = 0.4
#: This share of what breaks that doubling is added too. It shows noise that was underrated.
_IRREGULAR_SHARE = 0.3
#: A step is kept once its relative error is below this: with known noise, and with measured noise.
_FRUGAL_ENOUGH, _ENOUGH = 0.01, 1e-5
#: The most doublings from one step to the next, few enough not to leap over a feature.
_MOST_DOUBLINGS = 4
#: The first step as a share of the input, which the cube root of the noise is clipped to.
_FIRST_STEPS = (1e-5, 0.1)
#: A value that shows fewer digits than this may just end in zeros.
_USUAL_DIGITS = 6

#: With known noise, one stencil is enough if the slope needs a third of the input to change.
_GENTLE_BEND = 3.0
#: Its error then allows for a third derivative on the scale of a fifth of the input, or for this
#: share of the slope, which covers inputs that are printed too.
_UNSEEN_TRUNCATION, _UNSEEN_SHARE = 4.0, 0.004


class _Attempt(NamedTuple):
    """A derivative at one step, with the two parts of each row's error."""

    stencil: Stencil
    derivative: Derivative
    noise: Array
    #: The part of the truncation error that exceeds the noise.
    truncation: Array
    #: Whether the values show their rounding.
    printed: Mask


def _measure_noise(line: Line, step: Array) -> tuple[Array, Array]:
    """Return the unit of rounding that would explain the scatter within a step of each point.

    The slope across that step comes with it.
    """
    moved = line.values_at(np.multiply.outer(_NOISE_OFFSETS, step))
    failed = np.isnan(moved).all(axis=2)
    if (rows := failed.any(axis=0)).any():  # at the edge of the domain, keep to its inside
        inwards = np.where(failed[-1, rows], -step[rows], step[rows])
        moved[:, rows] = line.take(rows).values_at(np.multiply.outer(_NOISE_OFFSETS + 1, inwards))
    changes = np.array([line.values, *moved]) - line.values
    changes[0, rows] = np.tensordot(_AT_ZERO, changes[1:, rows], axes=1)
    residuals = np.tensordot(_RESIDUALS, changes, axes=1)
    unit = _UNIT_PER_DEVIATION * np.hypot.reduce(residuals, axis=0) / np.sqrt(_FREEDOM)
    # Equal values mark a staircase, which a cubic may follow well if it has only a few stairs.
    rises = np.diff(np.sort(changes, axis=0), axis=0)
    stair = np.where(rises > 0, rises, np.inf).min(axis=0)
    unit = np.where((rises == 0).any(axis=0) & np.isfinite(stair), np.fmax(unit, stair), unit)
    # Few entries of a rounded series move within one stencil, so the largest is used for all.
    slope = (changes[-1] - changes[1]) / ((AHEAD - BEHIND) * step[:, None])
    return np.nan_to_num(max_norm(unit)), np.where(rows[:, None], np.nan, slope)


def truncation_from_gap(line: Line, stencil: Stencil, noise: Array) -> tuple[Array, Array]:
    """Return the truncation error (rows, width), and its part above the ``noise`` (rows,).

    Where the slope changes by the share ``b`` within a step, it is off by ``b^2 / 6`` for an
    exponential and by ``b^2 / 3`` for a logarithm. Here it is taken to be off by ``b^2 / 2``.
    """
    bend = np.maximum(max_norm(stencil.gap) - _GAP_NOISE * noise, 0)
    share = np.fmin(np.where(bend > 0, bend / (2 * max_norm(stencil.slope)), 0), 1)
    unseen = np.maximum(_UNSEEN_TRUNCATION * (stencil.step / line.size) ** 2, _UNSEEN_SHARE)
    gap = np.abs(stencil.gap)
    by_entry = gap * share[:, None] + np.minimum(2 * gap, unseen[:, None] * np.abs(stencil.slope))
    return by_entry, bend * share


def _truncation_from_doubling(line: Line, stencil: Stencil, noise: Array) -> tuple[Array, Array]:
    """Return what `truncation_from_gap` does, from a second stencil at twice the step."""
    double = line.stencil(2 * stencil.step)
    by_entry = _TRUNCATION_SHARE * np.abs(double.slope - stencil.slope)
    allowed = _DOUBLING_TOLERANCE * max_norm(double.gap) + 2 * _GAP_NOISE * noise
    irregular = np.abs(double.gap - 2 * stencil.gap)
    regular = max_norm(irregular) <= allowed
    by_entry = np.where(regular[:, None], by_entry, np.fmax(by_entry, np.abs(stencil.gap)))
    by_entry = np.where(np.isnan(by_entry), np.abs(stencil.gap), by_entry)
    seen = np.maximum(max_norm(by_entry) - noise, 0)
    return by_entry + _IRREGULAR_SHARE * np.nan_to_num(irregular), seen


def _attempt(line: Line, step: Array, measured: Array | None) -> _Attempt:
    stencil = line.stencil(step)
    unit = line.printed_unit(stencil)
    printed = (max_norm(unit) > 0) | (line.precision > 0)
    if measured is not None:
        unit = np.maximum(unit, measured[:, None])
    from_noise = stencil.gain * unit + line.rounding(stencil)
    noise = max_norm(from_noise)
    from_step, truncation = truncation_from_gap(line, stencil, noise)
    doubtful = np.isfinite(noise)
    if measured is None:
        gentle = _GENTLE_BEND * step / line.size * max_norm(stencil.slope) + _GAP_NOISE * noise
        doubtful &= printed & (max_norm(stencil.gap) > gentle)
    if doubtful.any():
        from_step[doubtful], truncation[doubtful] = _truncation_from_doubling(
            line.take(doubtful), stencil.take(doubtful), noise[doubtful]
        )
    derivative = Derivative(stencil.slope.copy(), from_noise + from_step)
    return _Attempt(stencil, derivative, noise, truncation, printed)


def _doublings(attempt: _Attempt, share: float) -> Array:
    """Return how often each step should be doubled, or, if negative, halved."""
    stencil = attempt.stencil
    enough = share * max_norm(stencil.slope)
    to_balance = np.log2(attempt.noise / (2 * attempt.truncation)) / 3
    to_enough = np.ceil(np.log2(attempt.noise / enough) + 0.5).clip(1, _MOST_DOUBLINGS)
    doublings = np.fmin(np.round(to_balance), to_enough)
    # A single halving or doubling gains too little near the balance.
    doublings[np.abs(to_balance) < 1] = 0
    doublings[attempt.noise + attempt.truncation <= enough] = 0
    return np.where(np.isnan(max_norm(stencil.slope)), -_MOST_DOUBLINGS, np.nan_to_num(doublings))


def _balance(
    line: Line, step: Array, shortest: Array, measured: Array | None
) -> tuple[Derivative, Mask]:
    """Lengthen each step while noise dominates its error, then shorten it while truncation does.

    Returns:
        The derivative at the last step, and the rows that were consistent with the assumed noise.
    """
    estimate = Derivative.unknown(line.values.shape)
    consistent, active = np.ones((2, len(step)), dtype=bool)
    shortened = np.zeros(len(step), dtype=bool)
    step = step.copy()
    while active.any():
        part, earlier = line.take(active), estimate.take(active)
        attempt = _attempt(part, step[active], None if measured is None else measured[active])
        estimate.put(active, attempt.derivative)
        doublings = _doublings(attempt, _FRUGAL_ENOUGH if measured is None else _ENOUGH)
        doublings[shortened[active] & (doublings > 0)] = 0
        wanted = np.clip(step[active] * 2**doublings, shortest[active], part.longest)
        moves = np.abs(np.log2(wanted / step[active])) > 0.5
        if measured is None:
            # Noise that the digits do not show grows as the step shrinks, or ends in a plateau.
            grew = max_norm(attempt.derivative.error) > 2 * max_norm(earlier.error)
            stalled = attempt.stencil.flat_sides > 0
            stalled &= max_norm(earlier.slope) > 2 * _GAP_NOISE * attempt.noise
            stuck = (doublings < 0) & ~moves
            consistent[active] = attempt.printed & ~stuck & ~(shortened[active] & (grew | stalled))
        shortened[active] |= doublings < 0
        step[active] = wanted
        active[active] = moves & consistent[active]
    return estimate, consistent


def _first_step(line: Line, relative_noise: Array) -> Array:
    """Return a step from a grid of doublings, so that outputs and later steps share calls."""
    share = np.clip(np.nan_to_num(2 * np.cbrt(relative_noise), nan=1.0), *_FIRST_STEPS)
    return line.size * 2 ** (np.floor(np.log2(share)) + 0.5)


def from_known_noise(line: Line) -> tuple[Derivative, Mask]:
    """Return what `_balance` does, with the noise that the digits or the user give."""
    digits = np.fmax(max_norm(shown_digits(line.values)), _USUAL_DIGITS)
    step = _first_step(line, np.maximum(5 * 10**-digits, 2 * line.precision))
    return _balance(line, step, line.shortest, None)


def from_measured_noise(line: Line, moving: Array) -> Derivative:
    """Differentiate with the noise measured across the steps ``moving``, which change the value."""
    unit, near_slope = _measure_noise(line, moving)
    step = _first_step(line, np.maximum(unit / max_norm(line.values), 2 * line.precision))
    shortest = np.minimum(moving, line.longest)
    estimate, _ = _balance(line, np.maximum(step, shortest), shortest, unit)
    # That first step may have leapt over a narrow feature. Then the way up is slower, but safe.
    allowed = max_norm(estimate.error) + _GAP_NOISE * unit / moving
    if (rows := max_norm(estimate.slope - near_slope) > allowed).any():
        estimate.put(rows, _balance(line.take(rows), shortest[rows], shortest[rows], unit[rows])[0])
    return estimate
