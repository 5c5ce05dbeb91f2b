"""The functions that a `FunctionModel` passes for its suspects."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fevaldesign.columns import Array
from fevaldesign.errors import InputError
from fevaldesign.model.differences.digits import last_place
from fevaldesign.model.suspects import StateSensitivity, hat, knots_between

#: Takes some rows of a batch and their states, of shape (rows, places), and returns the factors.
Flaw = Callable[[NDArray[np.intp], Array], Array]
#: The height of a hat in a central difference, whose relative error is about its square. It is
#: large, to stand above the noise of a function that runs a solver.
_HAT_HEIGHT = 3e-3
#: With noise, it is this many times the noise's cube root, as each hat has only part of the effect.
_HAT_PER_ROOT, _HIGHEST_HAT = 3, 0.2


def unit_suspect(state: ArrayLike) -> Array | float:
    """Return factors of 1 in the shape of ``state``: the model as it stands."""
    return np.ones(np.shape(state))[()]


def flawed_suspect(
    name: str, flaw: Flaw, rows: NDArray[np.intp], vectorised: bool
) -> Callable[[ArrayLike], Array]:
    """Return the suspect ``name`` under ``flaw``, for a call that evaluates ``rows`` of a batch.

    If the call is ``vectorised``, the first axis of a state must be that of the rows.
    """

    def suspect(state: ArrayLike) -> Array:
        states = np.asarray(state, dtype=float)
        if vectorised and states.ndim == 0:
            states = np.full(len(rows), states)
        if vectorised and len(states) != len(rows):
            raise InputError(
                f"the suspect '{name}' was given a state of shape {states.shape} for {len(rows)} "
                "point(s). Make the first axis that of the points, or pass vectorised=False."
            )
        return flaw(rows, states.reshape(len(rows), -1)).reshape(states.shape)[()]

    return suspect


def tabulated_flaw(knots: Array, factors: Array) -> Flaw:
    """Return the flaw that interpolates ``factors`` between ``knots``, alike in all rows."""
    return lambda rows, states: np.interp(states, knots, factors)


def _heights(noise: Array) -> Array:
    """Return the height that balances a relative ``noise`` against truncation, or the default."""
    balanced = np.minimum(_HAT_PER_ROOT * np.cbrt(np.nan_to_num(noise)), _HIGHEST_HAT)
    return np.maximum(balanced, _HAT_HEIGHT)


def sensitivity_by_differences(
    values_with: Callable[[Flaw], Array], count: int, knots: int, precision: float
) -> StateSensitivity:
    """Return the weights of ``count`` rows at ``knots`` states, by central differences.

    One call finds each row's range of states, and two more each knot's weight. The hats are raised
    where the values are rounded, or have a stated relative ``precision``.

    Args:
        values_with: Returns the output under a flaw, of shape (count,).
    """
    lowest, highest = np.full(count, np.inf), np.full(count, -np.inf)

    def note_range(rows: NDArray[np.intp], states: Array) -> Array:
        finite = np.isfinite(states)
        lowest[rows] = np.minimum(lowest[rows], states.min(axis=1, where=finite, initial=np.inf))
        highest[rows] = np.maximum(highest[rows], states.max(axis=1, where=finite, initial=-np.inf))
        return np.ones_like(states)

    def with_hat(index: int, heights: Array) -> Array:
        def flaw(rows: NDArray[np.intp], states: Array) -> Array:
            shape = hat(states, lowest[rows, None], highest[rows, None], knots, index)
            return 1 + heights[rows, None] * shape

        return values_with(flaw)

    def at_hats(heights: Array) -> Array:
        return np.array([[with_hat(j, sign * heights) for j in range(knots)] for sign in (1, -1)])

    values = values_with(note_range)
    never_called = lowest > highest
    lowest[never_called] = highest[never_called] = 0
    heights = _heights(np.full(count, precision))
    moved = at_hats(heights)
    with np.errstate(all="ignore"):
        unit = last_place(moved.reshape(-1, count, 1))[:, 0]
        needed = _heights(np.where((moved != values).any(axis=(0, 1)), unit / np.abs(values), 0))
    if (needed > heights).any():
        heights = np.maximum(heights, needed)
        moved = at_hats(heights)
    weights = (moved[0] - moved[1]).T / (2 * heights[:, None])
    return StateSensitivity(knots_between(lowest, highest, knots), weights)
