"""Which files a call depends on: the programs that it starts, and the files that it reads.

Python reports both to audit hooks. What an outside program reads by itself is not seen.
"""

import functools
import os
import shlex
import shutil
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from fevaldesign.runtime.hashing import digest_data, is_user_file

#: A file's time of change may lag behind the clock by a tick of the kernel.
_TICK_NANOSECONDS = 20_000_000
_NOT_FILES = ("/proc/", "/sys/", "/dev/")
_Stamp = tuple[int, int, int]


def _stamp(path: str) -> _Stamp | None:
    """Return what changes when a file is written, or None if it is no regular file."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    is_file = stat.S_ISREG(status.st_mode)
    return (status.st_mtime_ns, status.st_size, status.st_ctime_ns) if is_file else None


@functools.lru_cache(maxsize=1024)
def _digest_at(path: str, stamp: _Stamp) -> str:
    return digest_data(Path(path))


def file_digest(path: str) -> str:
    """Return the digest of the contents at ``path``, or "" if they cannot be read."""
    with suppress(OSError):
        if (stamp := _stamp(path)) is not None:
            return _digest_at(path, stamp)
    return ""


def _words(command: Any) -> list[str]:
    """Return the words of a command, with those of any line that it gives to a shell."""
    parts = [command] if isinstance(command, str | bytes | os.PathLike) else command
    words = list(map(os.fsdecode, parts))
    for line in list(words):
        with suppress(ValueError):
            words += shlex.split(line)
    return words


class UsedFiles:
    """The files that one call has touched."""

    def __init__(self) -> None:
        self._start = time.time_ns() - _TICK_NANOSECONDS
        self._stamps: dict[str, _Stamp | None] = {}
        self._written: set[str] = set()

    def note(self, event: str, arguments: tuple[Any, ...]) -> None:
        """Take an audit ``event`` with its ``arguments``, as `sys.addaudithook` passes them."""
        if event == "open" and not isinstance(arguments[0], int):
            path = os.path.abspath(os.fsdecode(arguments[0]))
            if arguments[2] & (os.O_WRONLY | os.O_RDWR):
                self._written.add(path)
            elif is_user_file(path) and not path.endswith(".pyc"):
                stamp = _stamp(path)  # a new file is the run's own output
                self._stamps.setdefault(path, stamp if stamp and stamp[2] < self._start else None)
        elif event == "subprocess.Popen":
            self._note_command(_words(arguments[1]), arguments[2] or "")
        elif event == "os.system":
            self._note_command(_words(arguments[0]), "")

    def _note_command(self, words: list[str], folder: Any) -> None:
        for word in words:
            for place in (os.path.join(os.fsdecode(folder), word), shutil.which(word)):
                if place:
                    self._stamps.setdefault(os.path.abspath(place), _stamp(place))

    def digests(self) -> dict[str, str]:
        """Return the digest of each file that was there before the call, and that it left alone."""
        return {
            path: file_digest(path)
            for path, stamp in self._stamps.items()
            if stamp and stamp == _stamp(path)
            if path not in self._written and not path.startswith(_NOT_FILES)
        }


_watched: ContextVar[UsedFiles | None] = ContextVar("used files", default=None)


def _hook(event: str, arguments: tuple[Any, ...]) -> None:
    if event in ("open", "subprocess.Popen", "os.system") and (used := _watched.get()):
        with suppress(Exception):  # the call itself is to report a bad argument
            used.note(event, arguments)


@functools.cache
def _install_hook() -> None:
    """Install it once, and only when it is needed, since it cannot be removed."""
    sys.addaudithook(_hook)


@contextmanager
def watching() -> Iterator[UsedFiles]:
    """Note the files that this block uses."""
    _install_hook()
    used = UsedFiles()
    token = _watched.set(used)
    try:
        yield used
    finally:
        _watched.reset(token)
