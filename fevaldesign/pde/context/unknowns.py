"""The Functions that one problem computes, seen as one array."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from fevaldesign.columns import Array
from fevaldesign.pde.context.parallel import DofLayout, StackedLayout
from fevaldesign.pde.context.resources import Resources


class Unknowns:
    """The ``functions`` of one problem: a single one, or several for a blocked problem.

    Their array holds the owned entries of each in turn, and then the ghosts of each. That is the
    order of DOLFINx's blocked matrices.
    """

    def __init__(self, resources: Resources, functions: Sequence[fem.Function]) -> None:
        self.functions = tuple(functions)
        self.spaces = [function.function_space for function in functions]
        self.is_blocked = len(functions) > 1
        layouts = [resources.layout(space) for space in self.spaces]
        self.layout: DofLayout = layouts[0]
        self._places: Sequence[np.ndarray | slice] = [slice(None)]
        if self.is_blocked:
            self.layout = stacked = StackedLayout(layouts)
            self._places = stacked.places
        #: Where the owned entries of each Function begin, and where the last ones end.
        self.offsets: list[int] = np.cumsum([0, *(layout.owned for layout in layouts)]).tolist()

    def values(self) -> Array:
        """Return a copy of what the Functions hold, shape (layout.local,)."""
        return self.join([function.x.array.copy() for function in self.functions])

    def assign(self, values: Array) -> None:
        """Put ``values``, shape (layout.local,), into the Functions."""
        for function, places in zip(self.functions, self._places, strict=True):
            function.x.array[:] = values[places]

    def split(self, array: Array) -> dict[fem.Function, Array]:
        """Return each Function's entries of an ``array`` of shape (..., layout.local)."""
        pairs = zip(self.functions, self._places, strict=True)
        return {function: array[..., places] for function, places in pairs}

    def join(self, shares: Sequence[Array]) -> Array:
        """Undo `split`, given the ``shares`` in order. A single one is returned as it is."""
        if not self.is_blocked:
            return shares[0]
        result = np.empty((*shares[0].shape[:-1], self.layout.local))
        for share, places in zip(shares, self._places, strict=True):
            result[..., places] = share
        return result
