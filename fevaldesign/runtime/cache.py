"""The cache folder, which jobs that start together can share.

An entry is built under a private name and then renamed, so nobody ever sees half of one. Locks
only save repeated work: where a file system has none, the results are the same.
"""

import atexit
import fcntl
import functools
import os
import shutil
import stat
import tempfile
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from fevaldesign.errors import InputError
from fevaldesign.runtime import mpi
from fevaldesign.runtime.hashing import digest_data

T = TypeVar("T")
Arrays = dict[str, np.ndarray]

#: Seconds to wait for a living process that builds the same entry, before building it too.
PATIENCE = 600.0
#: Exponential back-off at a locked entry, in seconds, since a short build should be noticed
#: soon and a long one should not load a shared file system.
_FIRST_PAUSE, _LONGEST_PAUSE, _PAUSE_GROWTH = 0.01, 1.0, 1.2


def _writable(path: Path) -> bool:
    """Say whether a folder can be written, or made."""
    nearest = next(p for p in (path, *path.parents) if os.path.lexists(p))
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)


def _xdg(variable: str, default: str) -> Path:
    return Path(os.environ.get(variable) or os.path.expanduser(default)).absolute()


@functools.cache
def private_folder() -> Path:
    """Return a temporary folder that only this user can enter, the same from run to run."""
    path = Path(tempfile.gettempdir(), f"fevaldesign-{os.getuid()}")
    with suppress(OSError):
        path.mkdir(mode=0o700, exist_ok=True)
        status = path.lstat()
        # Compiled code is loaded from here, so a folder that another user made will not do.
        if (
            stat.S_ISDIR(status.st_mode)
            and status.st_uid == os.getuid()
            and not status.st_mode & 0o77
        ):
            return path
    path = Path(tempfile.mkdtemp(prefix="fevaldesign-"))
    atexit.register(shutil.rmtree, path, ignore_errors=True)
    return path


def _has_home() -> bool:
    home = os.path.expanduser("~")
    return os.path.isabs(home) and os.access(home, os.X_OK)


def folder(kind: str = "") -> Path:
    """Return the cache folder, or its part for one kind of entry. It may not exist yet."""
    if chosen := os.environ.get("FEVALDESIGN_CACHE"):
        path = Path(os.path.expanduser(chosen), kind).absolute()
        if not _writable(path):
            raise InputError(
                f"FEVALDESIGN_CACHE is '{chosen}', but {path} is not a folder that you can write. "
                "Name another folder, or unset the variable."
            )
        return path
    path = _xdg("XDG_CACHE_HOME", "~/.cache") / "fevaldesign" / kind
    if (os.environ.get("XDG_CACHE_HOME") or _has_home()) and _writable(path):
        return path
    return private_folder() / kind


def prepare_home() -> None:
    """Let DOLFINx and Matplotlib start without a usable home. Call it before they are imported."""
    with suppress(OSError, InputError):  # reported when the cache is first needed
        if not _has_home():
            os.environ["HOME"] = str(private_folder())
        wanted = _xdg("XDG_CONFIG_HOME", "~/.config"), _xdg("XDG_CACHE_HOME", "~/.cache")
        if not all(_writable(path / "matplotlib") for path in wanted):
            os.environ.setdefault("MPLCONFIGDIR", str(folder("matplotlib")))


@contextmanager
def load_or_lock(entry: Path, load: Callable[[], T | None]) -> Iterator[T | None]:
    """Yield what ``load`` returns. If that is None, the caller is to build ``entry``.

    Readers take no lock. The builder holds an operating-system lock, which dies with it.
    """
    # The package filelock polls at a fixed rate, and where a file system has no flock it warns and
    # falls back on marker files, where no lock at all is wanted. Made to behave as this loop does,
    # it would replace only the calls to open and flock, which is not worth a dependency.
    loaded = load()
    with ExitStack() as held:
        pause, deadline = _FIRST_PAUSE, time.monotonic() + PATIENCE
        while loaded is None and time.monotonic() < deadline:
            try:
                entry.parent.mkdir(parents=True, exist_ok=True)
                lock = held.enter_context(open(f"{entry}.lock", "ab"))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                held.close()
                time.sleep(pause)
                pause = min(_PAUSE_GROWTH * pause, _LONGEST_PAUSE)
                loaded = load()
            except OSError:  # no locks on this file system, or no room
                break
            else:
                loaded = load()
                break
        yield loaded


@contextmanager
def draft(entry: Path) -> Iterator[Path]:
    """Yield a private folder beside an entry, and remove those that were abandoned."""
    drafts = entry.parent / "drafts"
    drafts.mkdir(parents=True, exist_ok=True)
    for old in drafts.iterdir():
        with suppress(OSError):
            if time.time() - old.stat().st_mtime > 86400:  # no build takes a day
                shutil.rmtree(old)
    path = drafts / uuid.uuid4().hex
    path.mkdir()
    try:
        yield path
    finally:
        shutil.rmtree(path, ignore_errors=True)


def _load(entry: Path) -> Arrays | None:
    try:
        with entry.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            return {name: stored[name] for name in stored.files}
    except Exception:  # absent, or damaged: a zip file carries checksums, and fails in many ways
        return None


def _store(entry: Path, arrays: Mapping[str, Any]) -> None:
    try:
        with draft(entry) as scratch:
            np.savez(scratch / entry.name, **arrays)
            os.replace(scratch / entry.name, entry)
    except OSError as error:
        warnings.warn(
            f"The cache in {entry.parent} could not be written ({error.strerror}), so the next run "
            "repeats this work. Make room there, or set FEVALDESIGN_CACHE to another folder.",
            stacklevel=3,
        )


def cached_arrays(
    comm: Any, kind: str, key_parts: Any, compute: Callable[[], Mapping[str, Any]]
) -> Arrays:
    """Return named arrays from the cache's folder ``kind``, or compute and keep them. Collective.

    ``key_parts`` holds all that the arrays depend on, in any form that `digest_data` takes.
    ``compute`` runs on every rank of ``comm``, and must return the same arrays on each.
    """
    with ExitStack() as held:

        def look() -> tuple[Path, Arrays | None]:
            entry = folder(kind) / f"{digest_data(key_parts)}.npz"
            return entry, held.enter_context(load_or_lock(entry, lambda: _load(entry)))

        entry, arrays = mpi.on_root(comm, look)
        if arrays is None:
            with mpi.together(comm):
                arrays = {name: np.asarray(value) for name, value in compute().items()}
                if any(array.dtype.hasobject for array in arrays.values()):
                    raise TypeError("Only arrays of numbers or text can be cached.")
                if comm.rank == 0:
                    _store(entry, arrays)
        return arrays
