"""The rounding that shows in numbers which were printed and read again."""

import numpy as np

from fevaldesign.columns import Array

#: Digits beyond these are ignored, so that a change of unit, as from K to C, hides nothing.
_DIGITS_READ = 13
#: A number with more digits than this counts as exact. One in a hundred has so few by chance.
MOST_DIGITS = 11


def _exponents(values: Array) -> Array:
    """Return the power of ten of each leading digit. It is NaN for zero, which has none."""
    exponents = np.floor(np.log10(np.abs(values)))
    return np.where(np.abs(exponents) < 280, exponents, np.nan)  # beyond that, powers overflow


def _significant_digits(values: Array) -> Array:
    """Return how many digits each number shows, up to 13, or NaN if it is zero or not finite.

    >>> _significant_digits(np.array([301.797, 301.797 - 273.15, 300, 1 / 3])).tolist()
    [6.0, 5.0, 1.0, 13.0]
    """
    exponents = _exponents(values)
    whole = np.nan_to_num(np.round(values * 10 ** (_DIGITS_READ - 1 - exponents))).astype(np.int64)
    zeros = np.zeros(values.shape)
    for count in (8, 4, 2, 1):
        ends_in_zeros = whole % 10**count == 0
        whole = np.where(ends_in_zeros, whole // 10**count, whole)
        zeros += count * ends_in_zeros
    return np.where(np.isnan(exponents), np.nan, np.maximum(_DIGITS_READ - zeros, 1))


def shown_digits(values: Array) -> Array:
    """Return the significant digits of each of ``values``, whose last axis may hold a series.

    Its small entries may result from cancellation, and carry the large ones' rounding error.
    """
    digits = _significant_digits(values)
    is_single = (digits > MOST_DIGITS) & (values.astype(np.float32) == values)
    digits[is_single] = 7  # those of single precision
    if values.shape[-1] == 1:
        return digits
    unit = 10 ** (np.fmax.reduce(_exponents(values), axis=-1, keepdims=True) - MOST_DIGITS)
    return np.fmin(digits, _significant_digits(np.round(values / unit) * unit))


def last_place(samples: Array, fewest: Array | float = 1) -> Array:
    """Return the unit of the last printed digit, or zero where the numbers are not rounded.

    The numbers of one row are taken to share a format, with either a fixed number of digits or a
    fixed number of decimals. Each format is fitted to the row, and the coarser one is right.

    Args:
        samples: Values of the shape (samples, rows, width).
        fewest: The digits that a row has at least, should its numbers end in zeros by chance.

    Returns:
        An array of the shape (rows, width).
    """
    exponents = _exponents(samples)
    digits = np.maximum(shown_digits(samples), np.reshape(fewest, (-1, 1)))
    most = np.fmax.reduce(digits, axis=(0, 2))[:, None]
    by_decimals = np.fmin.reduce(exponents - digits + 1, axis=(0, 2))[:, None]
    by_digits = np.fmax.reduce(exponents, axis=0) - most + 1
    return np.where(most <= MOST_DIGITS, 10 ** np.fmax(by_decimals, by_digits), 0.0)
