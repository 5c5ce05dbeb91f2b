"""Turn SIGTERM, SIGUSR1 and Ctrl-C into a request to stop after the current batch."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
#: A launcher may deliver one Ctrl-C twice. One that comes this many seconds after the first signal
#: is from a user who will not wait.
_ECHO_SECONDS = 1
_received: list[tuple[int, float]] = []


def _note(number: int, frame: FrameType | None) -> None:
    now = time.monotonic()
    if number == signal.SIGINT and _received and now - _received[0][1] > _ECHO_SECONDS:
        raise KeyboardInterrupt
    _received.append((number, now))


def received() -> str | None:
    """Return the name of the signal that asked this rank to stop, if one did."""
    return signal.Signals(_received[0][0]).name if _received else None


@contextmanager
def listening() -> Iterator[None]:
    """Note the signals in place of dying from them. Blocks may nest."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = {number: signal.signal(number, _note) for number in _SIGNALS}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if _note not in earlier.values():
            _received.clear()
