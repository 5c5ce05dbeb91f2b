"""The size of an input, which steps, scales and tolerances are measured in."""

import numpy as np
from numpy.typing import ArrayLike

from fevaldesign.columns import Array
from fevaldesign.study import Study
from fevaldesign.study.distributions import spread

#: For scales: a mean below this share of the standard deviation is zero but for rounding.
NEGLIGIBLE_FOR_SCALES = 1e-9
#: For fits: a parameter below this share of its prior's standard deviation is passing through
#: zero, and steps of its own size would stall.
NEGLIGIBLE_FOR_FITS = 1e-6
#: For finite differences: a small fraction of a value below this share of its range would move
#: the output by little more than a solver's noise.
NEGLIGIBLE_FOR_DIFFERENCES = 1e-4


def input_sizes(
    values: ArrayLike, spreads: Array, *, negligible: Array | float, stand_in: float | None = None
) -> Array:
    """Return a size for each of ``values``, of shape (inputs,), in the input's own unit.

    For a value ``x`` with the spread ``s``::

        size = |x|   if |x| > negligible * s
               s     otherwise, or 1 if s is zero too

    Args:
        spreads: How far each input varies, such as a range or a standard deviation.
        negligible: The share of its spread up to which a value counts as zero, for all inputs or
            for each.
        stand_in: The size of a value that counts as zero, if it is not to be the spread.

    >>> input_sizes([-3, 1e-12, 0], np.array([1, 2, 0]), negligible=1e-9).tolist()
    [3.0, 2.0, 1.0]
    """
    magnitudes = np.abs(np.asarray(values, dtype=float))
    otherwise = np.where(spreads == 0, 1.0, spreads) if stand_in is None else stand_in
    return np.where(magnitudes > negligible * spreads, magnitudes, otherwise)


def input_spreads(study: Study) -> Array:
    """Return each control's range in the lab, or zero, and each parameter's standard deviation."""
    spreads = {name: axis.upper - axis.lower for name, axis in study.staged_lab.items()}
    spreads |= {name: spread(parameter) for name, parameter in study.parameters.items()}
    return np.array([spreads.get(name, 0.0) for name in study.inputs])
