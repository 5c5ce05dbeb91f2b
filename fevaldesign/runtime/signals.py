"""Turn SIGTERM, SIGUSR1 and Ctrl-C into a request to stop at the next safe place."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from fevaldesign.errors import Stopped

_FROM_SCHEDULERS = (signal.SIGTERM, signal.SIGUSR1)
_SIGNALS = (signal.SIGINT, *_FROM_SCHEDULERS)
#: A launcher may deliver one Ctrl-C twice. One that comes this many seconds after the first signal
#: is from a user who will not wait.
_ECHO_SECONDS = 1
_received: list[tuple[int, float]] = []


class _Interruption:
    """Raises `Stopped` in the main thread, once, some seconds after the first signal."""

    def __init__(self, delay: float) -> None:
        self._delay, self._is_waiting, self._is_over = delay, False, False
        # Only a signal wakes the main thread from a sleep, or from waiting for a program.
        self._reminder = threading.Timer(
            delay, signal.pthread_kill, (threading.main_thread().ident, signal.SIGUSR1)
        )

    def raise_if_due(self) -> None:
        cause = received()
        if cause is None or self._is_over:
            return
        if time.monotonic() - _received[0][1] >= self._delay:
            self.end()
            raise Stopped(cause)
        if not self._is_waiting:
            self._is_waiting = True
            self._reminder.start()

    def end(self) -> None:
        self._is_over = True
        self._reminder.cancel()


_interruptions: list[_Interruption] = []


def _handler(number: int, frame: FrameType | None) -> None:
    now = time.monotonic()
    if number == signal.SIGINT and _received and now - _received[0][1] > _ECHO_SECONDS:
        raise KeyboardInterrupt
    _received.append((number, now))
    if _interruptions:
        _interruptions[0].raise_if_due()


def received() -> str | None:
    """Return the name of the signal that asked this rank to stop, if one did."""
    return signal.Signals(_received[0][0]).name if _received else None


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def listening() -> Iterator[None]:
    """Record the signals for `received`, instead of exiting at them. Blocks may nest."""
    if not _on_main_thread():
        yield
        return
    earlier = {number: signal.signal(number, _handler) for number in _SIGNALS}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if _handler not in earlier.values():
            _received.clear()


@contextmanager
def listening_until_exit() -> Iterator[None]:
    """Note SIGTERM and SIGUSR1 in a program's last block, and ignore them while it exits."""
    for number in _FROM_SCHEDULERS:
        signal.signal(number, _handler)
    try:
        yield
    finally:
        for number in _FROM_SCHEDULERS:
            signal.signal(number, signal.SIG_IGN)


@contextmanager
def interruptible(delay: float = 0) -> Iterator[None]:
    """Let a noted signal raise `Stopped` anywhere in a block that has nothing to save.

    Args:
        delay: The seconds after the signal in which the block may still end by itself.
    """
    if not _on_main_thread():
        yield
        return
    interruption = _Interruption(delay)
    try:
        _interruptions.append(interruption)
        interruption.raise_if_due()
        yield
    finally:
        interruption.end()
        _interruptions.remove(interruption)
