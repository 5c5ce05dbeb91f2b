"""An output folder that one run holds at a time, and whose files change all at once or not."""

import fcntl
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from fevaldesign.errors import InputError
from fevaldesign.runtime import mpi

_LOCK, _STAGE = ".fevaldesign.lock", ".fevaldesign.stage"
#: Seconds to wait for the ranks of a killed run to die and let go of the folder.
_LOCK_TIMEOUT = 3.0


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Hold an operating-system lock, which dies with its process and so is never stale."""
    path, deadline = folder / _LOCK, time.monotonic() + _LOCK_TIMEOUT
    while True:
        with path.open("ab", buffering=0) as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise InputError(
                        f"{folder}: another run is writing to this folder. Wait for it, or choose "
                        "another --out."
                    ) from None
                time.sleep(0.05)
                continue
            except OSError:  # a file system without locks
                pass
            if not path.exists() or path.stat().st_ino != os.fstat(file.fileno()).st_ino:
                continue  # the last holder removed the file that we locked
            try:
                file.write(b"\n")  # finds a full disk
                yield
            finally:
                shutil.rmtree(folder / _STAGE, ignore_errors=True)
                with suppress(OSError):
                    path.unlink()
            return


@contextmanager
def claimed(folder: Path, comm: Any) -> Iterator[None]:
    """Make a folder, prove that it can be written, and keep other runs out of it. Collective."""

    def claim() -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            held.enter_context(_locked(folder))
        except OSError as error:
            raise InputError(
                f"{folder}: the output folder cannot be written ({error.strerror}). Make room, or "
                "choose another --out."
            ) from None

    with ExitStack() as held:
        mpi.on_root(comm, claim)
        yield


def new_stage(folder: Path) -> Path:
    """Return an empty folder inside a claimed one, in which to prepare its files."""
    stage = folder / _STAGE
    shutil.rmtree(stage, ignore_errors=True)
    stage.mkdir()
    return stage


def publish(stage: Path, last: str) -> None:
    """Sync each file of ``stage`` to disk, then rename each into place, ending with ``last``."""
    files = [path for path in stage.rglob("*") if path.is_file()]
    files.sort(key=lambda path: path.name == last)
    targets = [stage.parent / path.relative_to(stage) for path in files]
    for path, target in zip(files, targets, strict=True):
        with path.open("rb") as file:
            os.fsync(file.fileno())
        target.parent.mkdir(exist_ok=True)
    for path, target in zip(files, targets, strict=True):
        path.replace(target)
