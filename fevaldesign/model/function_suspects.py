"""The functions that a `FunctionModel` passes for its suspects."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fevaldesign.columns import Array
from fevaldesign.errors import InputError
from fevaldesign.model.suspects import StateSensitivity, hat, knots_between

#: Takes some rows of a batch and their states, of shape (rows, places), and returns the factors.
Flaw = Callable[[NDArray[np.intp], Array], Array]
#: The height of a hat in a central difference, whose relative error is about its square. It is
#: large, to stand above the noise of a function that runs a solver.
_HAT_HEIGHT = 3e-3


def sound_suspect(state: ArrayLike) -> Array | float:
    """The suspect of the model as it stands."""
    return np.ones(np.shape(state))[()]


def flawed_suspect(
    name: str, flaw: Flaw, rows: NDArray[np.intp], vectorised: bool
) -> Callable[[ArrayLike], Array]:
    """Return the suspect for one call of a user's function, which evaluates ``rows``."""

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


def uniform_flaw(factors: Array) -> Flaw:
    """Return the flaw that gives each row one factor, whatever the state."""
    return lambda rows, states: factors[rows, None] * np.ones_like(states)


def sensitivity_by_differences(
    values_with: Callable[[Flaw], Array], count: int, knots: int
) -> StateSensitivity:
    """Find each row's range of states with one call, and each knot's weight with two more."""
    lowest, highest = np.full(count, np.inf), np.full(count, -np.inf)

    def note_range(rows: NDArray[np.intp], states: Array) -> Array:
        finite = np.isfinite(states)
        lowest[rows] = np.minimum(lowest[rows], states.min(axis=1, where=finite, initial=np.inf))
        highest[rows] = np.maximum(highest[rows], states.max(axis=1, where=finite, initial=-np.inf))
        return np.ones_like(states)

    def with_hat(index: int, height: float) -> Array:
        def flaw(rows: NDArray[np.intp], states: Array) -> Array:
            return 1 + height * hat(states, lowest[rows, None], highest[rows, None], knots, index)

        return values_with(flaw)

    values_with(note_range)
    never_called = lowest > highest
    lowest[never_called] = highest[never_called] = 0
    changes = [with_hat(j, _HAT_HEIGHT) - with_hat(j, -_HAT_HEIGHT) for j in range(knots)]
    weights = np.column_stack(changes) / (2 * _HAT_HEIGHT)
    return StateSensitivity(knots_between(lowest, highest, knots), weights)
