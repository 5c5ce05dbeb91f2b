"""Stopping a run on all ranks at the same place, for a signal or a time limit."""

import math
import time
from typing import Any

from fevaldesign.errors import InputError, Stopped
from fevaldesign.runtime import signals


def raise_if_signalled(comm: Any) -> None:
    """Raise `Stopped` on every rank if a signal has come to any. Collective."""
    for cause in comm.allgather(signals.received()):
        if cause is not None:
            raise Stopped(cause)


class Stop:
    """Whether a run must end.

    Signals and clocks differ between ranks, so no rank acts on its own `local_reason`. The ranks
    exchange their reasons, and all pass the same one to `request`.

    Args:
        max_time: The time limit, in seconds from now.
    """

    def __init__(self, max_time: float | None) -> None:
        if max_time is not None and not max_time >= 0:
            raise InputError(
                f"the time limit is {max_time}. Give a number of seconds, zero or more."
            )
        self._deadline = math.inf if max_time is None else time.time() + max_time
        self._reason: str | None = None
        #: The error with which the run was last stopped, if it was.
        self.raised: Stopped | None = None

    def local_reason(self) -> str | None:
        """Return why this rank wants to stop, if it does."""
        return signals.received() or ("the time limit" if time.time() > self._deadline else None)

    def request(self, reason: str) -> None:
        """Note a reason that all ranks know."""
        self._reason = reason

    def raise_if_requested(self) -> None:
        """Raise `Stopped` if a stop has been requested."""
        if self._reason is not None:
            self.raised = Stopped(self._reason)
            raise self.raised
