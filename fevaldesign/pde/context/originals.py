"""Restoring the user's Constants and Functions after a call."""

from collections.abc import Iterable

import numpy as np
from dolfinx import fem

from fevaldesign.columns import Array
from fevaldesign.pde.context.variables import Variables


class Originals:
    """A context manager, around each call of a model, that undoes its writes to ``variables``.

    The forms read the user's own objects, so a model computes in those. A Function is copied only
    when it is about to change, since the fastest evaluations touch none.
    """

    def __init__(self, variables: Variables) -> None:
        entries = [*variables.inputs.values(), *((clock, ()) for clock in variables.clocks)]
        self._entries = [(constant.value, entry) for constant, entry in entries]
        self._numbers: list[np.floating] = []
        self._arrays: dict[int, tuple[fem.Function, Array]] = {}

    def keep(self, functions: Iterable[fem.Function]) -> None:
        """Copy some Functions before they are written to, unless this call has done so."""
        for function in functions:
            if id(function) not in self._arrays:
                self._arrays[id(function)] = function, function.x.array.copy()

    def __enter__(self) -> None:
        self._numbers = [array[entry] for array, entry in self._entries]

    def __exit__(self, *exception: object) -> None:
        for (array, entry), number in zip(self._entries, self._numbers, strict=True):
            array[entry] = number
        while self._arrays:
            _, (function, values) = self._arrays.popitem()
            function.x.array[:] = values
