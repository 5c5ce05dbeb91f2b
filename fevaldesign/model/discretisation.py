"""What solution verification needs to know of a model that has a mesh."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from fevaldesign.columns import Array, Columns
from fevaldesign.errors import InputError

#: The peak memory of a solve in bytes: for each unknown, and for ``unknowns ** (4 / 3)``, which is
#: how the factors of a nested dissection grow in three dimensions. They lie above what
#: benchmarks/mesh_error/memory.py measures.
_BYTES_PER_UNKNOWN, _BYTES_OF_FILL = 4000.0, 400.0
#: The overhead of one time step, as the number of unknowns that take as long to solve for.
_STEP_OVERHEAD = 200


@dataclass(frozen=True)
class Resolution:
    """The size of a discrete problem, over all its ranks."""

    cells: int
    unknowns: int
    dimension: int
    #: The number of time steps, or 0 for a steady problem.
    steps: int = 0
    #: Whether a direct solver is known to be used.
    is_factorised: bool = False

    def halved(self) -> "Resolution":
        """Return the size to expect if every cell and time step is halved."""
        growth = 2**self.dimension
        cells, unknowns = growth * self.cells, growth * self.unknowns
        return Resolution(cells, unknowns, self.dimension, 2 * self.steps)

    @property
    def work(self) -> int:
        """The cost of a solve, as the unknowns of a steady problem that takes as long."""
        return (self.unknowns + _STEP_OVERHEAD) * max(self.steps, 1)

    @property
    def bytes_to_solve(self) -> float:
        """The peak memory to expect, over all ranks."""
        fill = self.unknowns ** (4 / 3) if self.is_factorised and self.dimension == 3 else 0
        return _BYTES_PER_UNKNOWN * self.unknowns + _BYTES_OF_FILL * fill


class Discretisation(Protocol):
    """A finite element model's mesh, and its dual-weighted residuals. All is collective."""

    @property
    def resolution(self) -> Resolution:
        """The size of the model's own problem."""

    def enriched_resolution(self) -> Resolution:
        """Return the size of the problem one degree higher, which the residuals need.

        Raises:
            InputError: The model has no such problem. The message says why.
        """

    def residual_errors(self, output: str, points: Columns, sensors: Columns) -> Array:
        """Return exact minus discrete ``output`` for point ``i`` at sensor ``i``, shape (rows,)."""

    def write_shares(self, output: str, point: Mapping[str, float], stem: Path) -> Any:
        """Write each cell's error indicator to ``stem`` for ParaView, and return a `Field`."""


def checked_refine(refine: Any) -> Callable[[], Any] | None:
    """Return a model's argument ``refine``, if it is a function or None."""
    if refine is not None and not callable(refine):
        raise InputError(
            f"refine: it is a {type(refine).__name__}. Give a function that builds the finer "
            "model, as in refine=lambda: model(2 * cells)."
        )
    return refine
