"""Derivatives of a function that is rounded or noisy.

With the noise ``q`` and the step ``h``, a slope is off by about ``q / h + c h^2``. The first term
comes from the function's digits, from the user, or from a measurement in the manner of Moré and
Wild ("Estimating computational noise", 2011). The second comes from a probe at twice the step.
"""

from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model.differences.digits import MOST_DIGITS, shown_digits
from fevaldesign.model.differences.line import (
    AHEAD,
    BEHIND,
    Derivative,
    Line,
    Mask,
    Probe,
    largest,
)

#: Where noise is sampled, in steps from the point. No two distances are alike.
_NOISE_PLACES = np.array([BEHIND, -0.6713, -0.4142, -0.1797, 0.2718, 0.5772, 0.9069, AHEAD])
_CUBICS = np.vander([0, *_NOISE_PLACES], 4)
#: Takes the samples to what a cubic leaves of them, which has this many degrees of freedom.
_RESIDUALS = np.eye(len(_CUBICS)) - _CUBICS @ np.linalg.pinv(_CUBICS)
_FREEDOM = len(_CUBICS) - 4
#: Takes the samples beside the point to their cubic's value at it.
_AT_ZERO = np.linalg.pinv(_CUBICS[1:])[-1]
#: Rounding to a unit has 0.29 of it as its deviation. More is allowed, as the samples are few.
_UNIT_PER_DEVIATION = 5.0

#: Noise puts up to this many times as much into a probe's gap as into its slope.
_GAP_NOISE = 3.0
#: Doubling the step shows three times the truncation error. This share of it leaves a margin.
_TRUNCATION_SHARE = 0.6
#: Doubling the step doubles the gap, within this share, unless the step spans a whole feature.
_DOUBLING_SLACK = 0.4
#: This share of what breaks that doubling is added too. It shows noise that was underrated.
_IRREGULAR_SHARE = 0.3
#: A step is kept once its relative error is below this: where calls are dear, and where not.
_FRUGAL_ENOUGH, _ENOUGH = 0.01, 1e-5
#: The most doublings from one step to the next, few enough not to leap over a feature.
_MOST_DOUBLINGS = 4
#: The first step as a share of the input, which the cube root of the noise is clipped to.
_FIRST_STEPS = (1e-5, 0.1)
#: A value that shows fewer digits than this may just end in zeros.
_USUAL_DIGITS = 6

#: A frugal search takes one probe for enough if the slope needs a third of the input to change...
_GENTLE_BEND = 3.0
#: ...and then allows for an unseen third derivative on the scale of a fifth of the input...
_UNSEEN_TRUNCATION = 4.0
#: ...or for this share of the slope, which covers inputs that are printed too.
_UNSEEN_SHARE = 0.004


class _Attempt(NamedTuple):
    """A derivative at one step, with the two parts of each row's error."""

    probe: Probe
    derivative: Derivative
    noise: Array
    #: As far as it stands out of the noise.
    truncation: Array
    #: Whether the values show their rounding.
    printed: Mask


def _measure_noise(line: Line, step: Array) -> tuple[Array, Array]:
    """Return the unit of rounding that would explain the scatter within a step of each point.

    The slope across that step comes with it.
    """
    moved = line.values_at(np.multiply.outer(_NOISE_PLACES, step))
    failed = np.isnan(moved).all(axis=2)
    if (rows := failed.any(axis=0)).any():  # at the edge of the domain, keep to its inside
        inwards = np.where(failed[-1, rows], -step[rows], step[rows])
        moved[:, rows] = line.take(rows).values_at(np.multiply.outer(_NOISE_PLACES + 1, inwards))
    changes = np.array([line.values, *moved]) - line.values
    changes[0, rows] = np.tensordot(_AT_ZERO, changes[1:, rows], axes=1)
    residuals = np.tensordot(_RESIDUALS, changes, axes=1)
    unit = _UNIT_PER_DEVIATION * np.hypot.reduce(residuals, axis=0) / np.sqrt(_FREEDOM)
    # Equal values mark a staircase, which a cubic may follow well if it has only a few stairs.
    rises = np.diff(np.sort(changes, axis=0), axis=0)
    stair = np.where(rises > 0, rises, np.inf).min(axis=0)
    unit = np.where((rises == 0).any(axis=0) & np.isfinite(stair), np.fmax(unit, stair), unit)
    # Few entries of a rounded series move within one probe, so the largest speaks for all.
    slope = (changes[-1] - changes[1]) / ((AHEAD - BEHIND) * step[:, None])
    return np.nan_to_num(largest(unit)), np.where(rows[:, None], np.nan, slope)


def one_probe_truncation(line: Line, probe: Probe, noise: Array) -> tuple[Array, Array]:
    """Return the truncation error by entry, and what of it is seen by row, from the gap alone.

    Where the slope changes by the share ``b`` within a step, it is off by ``b^2 / 6`` for an
    exponential and by ``b^2 / 3`` for a logarithm. Here it is taken to be off by ``b^2 / 2``.
    """
    bend = np.maximum(largest(probe.gap) - _GAP_NOISE * noise, 0)
    share = np.fmin(np.where(bend > 0, bend / (2 * largest(probe.slope)), 0), 1)
    unseen = np.maximum(_UNSEEN_TRUNCATION * (probe.step / line.size) ** 2, _UNSEEN_SHARE)
    gap = np.abs(probe.gap)
    by_entry = gap * share[:, None] + np.minimum(2 * gap, unseen[:, None] * np.abs(probe.slope))
    return by_entry, bend * share


def _two_probe_truncation(line: Line, probe: Probe, noise: Array) -> tuple[Array, Array]:
    """Return what `one_probe_truncation` does, from a second probe at twice the step."""
    double = line.probe(2 * probe.step)
    by_entry = _TRUNCATION_SHARE * np.abs(double.slope - probe.slope)
    slack = _DOUBLING_SLACK * largest(double.gap) + 2 * _GAP_NOISE * noise
    irregular = np.abs(double.gap - 2 * probe.gap)
    regular = largest(irregular) <= slack
    by_entry = np.where(regular[:, None], by_entry, np.fmax(by_entry, np.abs(probe.gap)))
    by_entry = np.where(np.isnan(by_entry), np.abs(probe.gap), by_entry)
    seen = np.maximum(largest(by_entry) - noise, 0)
    return by_entry + _IRREGULAR_SHARE * np.nan_to_num(irregular), seen


def _attempt(line: Line, step: Array, measured: Array | None) -> _Attempt:
    probe = line.probe(step)
    unit = line.printed_unit(probe)
    printed = (largest(unit) > 0) | (line.precision > 0)
    if measured is not None:
        unit = np.maximum(unit, measured[:, None])
    from_noise = probe.gain * unit + line.rounding(probe)
    noise = largest(from_noise)
    from_step, truncation = one_probe_truncation(line, probe, noise)
    doubtful = np.isfinite(noise)
    if measured is None:
        gentle = _GENTLE_BEND * step / line.size * largest(probe.slope) + _GAP_NOISE * noise
        doubtful &= printed & (largest(probe.gap) > gentle)
    if doubtful.any():
        from_step[doubtful], truncation[doubtful] = _two_probe_truncation(
            line.take(doubtful), probe.take(doubtful), noise[doubtful]
        )
    derivative = Derivative(probe.slope.copy(), from_noise + from_step)
    return _Attempt(probe, derivative, noise, truncation, printed)


def _doublings(attempt: _Attempt, share: float) -> Array:
    """Return how often each step should be doubled, or, if negative, halved."""
    probe = attempt.probe
    enough = share * largest(probe.slope)
    to_balance = np.log2(attempt.noise / (2 * attempt.truncation)) / 3
    to_enough = np.ceil(np.log2(attempt.noise / enough) + 0.5).clip(1, _MOST_DOUBLINGS)
    doublings = np.fmin(np.round(to_balance), to_enough)
    # A single halving or doubling gains too little near the balance.
    doublings[np.abs(to_balance) < 1] = 0
    doublings[attempt.noise + attempt.truncation <= enough] = 0
    return np.where(np.isnan(largest(probe.slope)), -_MOST_DOUBLINGS, np.nan_to_num(doublings))


def _balance(
    line: Line, step: Array, shortest: Array, measured: Array | None
) -> tuple[Derivative, Mask]:
    """Lengthen each step while noise rules its error, then shorten it while truncation does.

    Returns:
        The derivative at the last step, and where the function behaved as its noise had promised.
    """
    found = Derivative(*np.full((2, *line.values.shape), np.nan))
    as_promised, going = np.ones((2, len(step)), dtype=bool)
    shortened = np.zeros(len(step), dtype=bool)
    step = step.copy()
    while going.any():
        part, earlier = line.take(going), found.take(going)
        attempt = _attempt(part, step[going], None if measured is None else measured[going])
        found.put(going, attempt.derivative)
        doublings = _doublings(attempt, _FRUGAL_ENOUGH if measured is None else _ENOUGH)
        doublings[shortened[going] & (doublings > 0)] = 0
        wanted = np.clip(step[going] * 2**doublings, shortest[going], part.longest)
        moves = np.abs(np.log2(wanted / step[going])) > 0.5
        if measured is None:
            # Noise that the digits do not show grows as the step shrinks, or ends in a plateau.
            grew = largest(attempt.derivative.error) > 2 * largest(earlier.error)
            stalled = attempt.probe.flat_sides > 0
            stalled &= largest(earlier.slope) > 2 * _GAP_NOISE * attempt.noise
            stuck = (doublings < 0) & ~moves
            as_promised[going] = attempt.printed & ~stuck & ~(shortened[going] & (grew | stalled))
        shortened[going] |= doublings < 0
        step[going] = wanted
        going[going] = moves & as_promised[going]
    return found, as_promised


def _first_step(line: Line, relative_noise: Array) -> Array:
    """Return a step from a ladder of doublings, so that outputs and later steps share calls."""
    share = np.clip(np.nan_to_num(2 * np.cbrt(relative_noise), nan=1.0), *_FIRST_STEPS)
    return line.size * 2 ** (np.floor(np.log2(share)) + 0.5)


def looks_printed(line: Line) -> Mask:
    """Say which rows look as if they had been printed."""
    return largest(shown_digits(line.values)) <= MOST_DIGITS


def from_known_noise(line: Line) -> tuple[Derivative, Mask]:
    """Differentiate with the noise that digits or the user give. Say also where that was right."""
    digits = np.fmax(largest(shown_digits(line.values)), _USUAL_DIGITS)
    step = _first_step(line, np.maximum(5 * 10**-digits, 2 * line.precision))
    return _balance(line, step, line.shortest, None)


def from_measured_noise(line: Line, moving: Array) -> Derivative:
    """Differentiate with the noise within the shortest step that moves the function."""
    unit, near_slope = _measure_noise(line, moving)
    step = _first_step(line, np.maximum(unit / largest(line.values), 2 * line.precision))
    shortest = np.minimum(moving, line.longest)
    found, _ = _balance(line, np.maximum(step, shortest), shortest, unit)
    # That first step may have leapt over a narrow feature. Then the way up is slower, but safe.
    allowed = largest(found.error) + _GAP_NOISE * unit / moving
    if (rows := largest(found.slope - near_slope) > allowed).any():
        found.put(rows, _balance(line.take(rows), shortest[rows], shortest[rows], unit[rows])[0])
    return found
