"""Arrays that are shared out among the ranks.

An array over a function space holds a rank's owned entries, then its ghosts. A *solution* has its
ghosts up to date. A *load* is a rank's unassembled share, so the product of a load and a solution
is the sum over ranks of their local dot products.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from dolfinx import fem, la
from mpi4py import MPI
from numpy.typing import ArrayLike

from fevaldesign.columns import Array

Summand = TypeVar("Summand", np.ndarray, float)


class DofLayout:
    """How the arrays of one function space are divided among the ranks.

    Attributes:
        owned: The number of entries that this rank owns.
        local: That number with the ghosts.
        total: The number of entries on all ranks.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        indices, block = space.dofmap.index_map, space.dofmap.index_map_bs
        self.owned: int = indices.size_local * block
        self.local: int = self.owned + indices.num_ghosts * block
        self.total: int = indices.size_global * block
        self._exchange = la.vector(indices, block) if space.mesh.comm.size > 1 else None

    def share(self, solution: Array) -> Array:
        """Update in place the ghosts of ``solution``, shape ([rows,] local). Collective."""
        if self._exchange is not None:
            for row in np.atleast_2d(solution):
                self._exchange.array[:] = row
                self._exchange.scatter_forward()
                row[:] = self._exchange.array
        return solution

    def collect(self, load: Array) -> Array:
        """Assemble a ``load`` of shape ([rows,] local) into a new ([rows,] owned). Collective."""
        result = load[..., : self.owned].copy()
        if self._exchange is not None:
            for row, target in zip(np.atleast_2d(load), np.atleast_2d(result), strict=True):
                self._exchange.array[:] = row
                self._exchange.scatter_reverse(la.InsertMode.add)
                target[:] = self._exchange.array[: self.owned]
        return result


class StackedLayout(DofLayout):
    """The layouts ``parts`` in one array: the owned entries of each, then their ghosts.

    Attributes:
        places: For each space, where its owned entries and its ghosts lie in that array.
    """

    def __init__(self, parts: Sequence[DofLayout]) -> None:
        self._parts = parts
        self.owned = sum(part.owned for part in parts)
        self.local = sum(part.local for part in parts)
        self.total = sum(part.total for part in parts)
        self.places = []
        owned, ghosts = 0, self.owned
        for part in parts:
            count = part.local - part.owned
            self.places.append(np.r_[owned : owned + part.owned, ghosts : ghosts + count])
            owned, ghosts = owned + part.owned, ghosts + count

    def share(self, solution: Array) -> Array:
        for part, places in zip(self._parts, self.places, strict=True):
            solution[..., places] = part.share(solution[..., places])
        return solution

    def collect(self, load: Array) -> Array:
        pairs = zip(self._parts, self.places, strict=True)
        collected = np.concatenate([part.collect(load[..., at]) for part, at in pairs], axis=-1)
        return np.ascontiguousarray(collected)


def total(comm: MPI.Comm, local: Summand) -> Summand:
    """Return the sum over the ranks of a ``local`` array or number. Collective."""
    if comm.size == 1:
        return local
    share = np.array(local, dtype=float, order="C")
    result: Any = np.empty_like(share)
    comm.Allreduce(share, result)
    return result


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Say whether ``condition`` is true on any rank. Collective."""
    return bool(total(comm, float(bool(condition))))


def values_on_any_rank(comm: MPI.Comm, values: ArrayLike) -> list[int]:
    """Return the distinct ``values`` that any rank holds, in order. Collective."""
    return sorted(set().union(*comm.allgather(np.unique(values).tolist())))
