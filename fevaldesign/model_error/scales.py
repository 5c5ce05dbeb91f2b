"""The scale on which a quantity's error is measured, so that no unit matters.

The error of a true value ``y`` from the model's ``y0`` is ``log(y / y0)`` where zero is a natural
origin, as for a length or a concentration. Otherwise it is ``(y - y0) / amplitude``.
"""

from dataclasses import dataclass

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.model_error.frame import Frame
from fevaldesign.model_error.linearisation import Linearisation

#: A value above this many times all that the inputs move it by is mostly an offset, as a
#: temperature in kelvin is. Its amplitude is capped there.
_OFFSET_RATIO = 3.0
#: A value that can change sign, as a Celsius temperature can, is near zero only by chance. Its
#: amplitude is at least this share of its sensitivity to the terms.
_SIGNED_SHARE = 0.5
#: The same where no responses were computed. It is lower, since a steep decay looks alike.
_UNTESTED_SHARE = 0.1
#: Errors are cut off at this logarithm, to keep a value that underflows finite.
_LARGEST_LOG = 30.0
_LARGEST = np.exp(_LARGEST_LOG)


@dataclass(frozen=True, eq=False)
class Scale:
    """The scales of some quantities. Methods take arrays whose last axis is theirs."""

    model: Array
    #: ``d y / d error`` at the model's value. It has the sign of that value.
    amplitude: Array
    logarithmic: np.ndarray

    def error(self, values: Array) -> Array:
        """Return the errors of true ``values`` from the model's."""
        with np.errstate(all="ignore"):
            linear = np.clip((values - self.model) / self.amplitude, -_LARGEST, _LARGEST)
            logarithm = np.clip(np.log(np.maximum(1 + linear, 0)), -_LARGEST_LOG, _LARGEST_LOG)
        return np.where(self.logarithmic, logarithm, linear)

    def value(self, errors: Array) -> Array:
        """Return the true values that have these ``errors``: the inverse of `error`."""
        relative = np.where(self.logarithmic, np.expm1(np.minimum(errors, _LARGEST_LOG)), errors)
        return self.model + self.amplitude * relative

    def derivative(self, values: Array) -> Array:
        """Return ``|d y / d error|`` at some values."""
        return np.abs(np.where(self.logarithmic, values, self.amplitude))


def scale_of(
    rows: Linearisation, frame: Frame, keeps_sign: np.ndarray | None = None, excess: float = 1.0
) -> Scale:
    """Choose the scale of each of ``rows``, whose controls span ``frame``.

    Args:
        keeps_sign: Whether each keeps its sign under every flaw that was tried, and in the data.
        excess: What the cap on amplitudes is multiplied by, from `excess_of`.
    """
    size = np.abs(rows.values)
    cap = _OFFSET_RATIO * excess * _movement(rows, frame)
    is_offset = (cap > 0) & (size > cap)
    share = _UNTESTED_SHARE if keeps_sign is None else _SIGNED_SHARE
    floor = share * np.hypot.reduce(rows.derivatives, axis=1, initial=0)
    logarithmic = ~is_offset & (size > 0) & (False if keeps_sign is None else keeps_sign)
    amplitude = np.select([is_offset, logarithmic], [cap, size], np.maximum(size, floor))
    # A quantity that is zero, and that no term moves, takes the amplitude of its fellows.
    amplitude[amplitude == 0] = amplitude.max() or cap.max() or 1.0
    return Scale(rows.values, np.where(rows.values < 0, -amplitude, amplitude), logarithmic)


def _movement(rows: Linearisation, frame: Frame) -> Array:
    """Return how far each quantity moves when every term doubles and every control is swept."""
    by_controls = rows.gradients[:, : len(rows.controls)] * frame.spans_of(rows)
    return np.hypot.reduce(np.hstack([by_controls, rows.derivatives]), axis=1, initial=0)


def excess_of(rows: Linearisation, frame: Frame, means: Array) -> float:
    """Return the median distance of ``means`` from ``rows``, over how far the inputs move those.

    It is at least 1. More shows that what looked like an offset can be wrong too.
    """
    movement = _movement(rows, frame)
    moves = movement > 0
    with np.errstate(over="ignore"):
        ratios = np.abs(means - rows.values)[moves] / movement[moves]
    return max(1.0, float(np.median(ratios))) if moves.any() else 1.0
