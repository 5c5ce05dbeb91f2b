"""What a `Run` needs of a model that keeps the runs of an outside program."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Protocol

from fevaldesign.model.request import Request


class SharedRuns(Protocol):
    """A program's runs, as all ranks of a command see them. Every method is collective."""

    #: The user's function that makes one run.
    function: Callable[..., Any]

    def opened(self, checkpoint: Path | None) -> AbstractContextManager[None]:
        """Keep the runs of a block beside a checkpoint, which must not have been made yet."""

    def exchange(self) -> None:
        """Give every rank the runs that the others have made."""

    def announce(self, title: str, gradients: int, wrt: tuple[str, ...]) -> None:
        """Print how many runs a stage may take, for so many ``gradients`` in the inputs ``wrt``."""

    def forecast(self, request: Request) -> None:
        """Print how many runs ``request`` will take, unless that has been announced."""

    def trial_call(self, request: Request) -> Callable[[int], object]:
        """Return a call for `is_collective`: a new run near the first point of ``request``."""
