"""An append-only record of model evaluations, from which a run resumes.

The methods are deterministic, so a resumed run asks for the same evaluations in the same order
and finds them here. The file is one line of JSON, then records. A record is a 16-byte key, the
payload's length and the CRC-32 of key and payload (little-endian, 64 and 32 bits), then the
payload. A record with no payload withdraws the earlier ones of its key.
"""

import json
import os
import shutil
import struct
import time
import zlib
from pathlib import Path

from fevaldesign.errors import InputError

FORMAT = 1
KEY_BYTES = 16
_HEAD = struct.Struct(f"<{KEY_BYTES}sQI")
#: The least time between two syncs, each of which can cost more than a cheap evaluation.
_SYNC_SECONDS = 5.0


def checkpoint_path(folder: Path, method: str, identity: str) -> Path:
    """Return the file of ``method`` in ``folder``, named after the study's digest ``identity``."""
    return folder / f"{method}-{identity[:16]}.checkpoint"


def runs_path(checkpoint: Path) -> Path:
    """Return the folder beside a checkpoint in which every rank keeps a simulator's runs."""
    return checkpoint.with_name(f"{checkpoint.name}.runs")


def remove_checkpoint(checkpoint: Path) -> None:
    """Delete a checkpoint, with the simulator's runs beside it."""
    checkpoint.unlink(missing_ok=True)
    shutil.rmtree(runs_path(checkpoint), ignore_errors=True)


class Checkpoint:
    """The checkpoint at ``path`` of the study ``identity``, open on rank 0 to read and append."""

    def __init__(self, path: Path, identity: str) -> None:
        self.path = path
        self._index: dict[bytes, tuple[int, int]] = {}
        self._synced = time.monotonic()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        end = self._scan(identity)
        #: Whether the file ended in something unreadable, which has been cut off.
        self.damaged = end < path.stat().st_size
        self._file = path.open("r+b", buffering=0)
        self._file.truncate(end)
        self._file.seek(end)
        if end == 0:
            self._write(json.dumps({"format": FORMAT, "identity": identity}).encode() + b"\n")

    def __len__(self) -> int:
        """Return the number of records that earlier runs left."""
        return len(self._index)

    def _scan(self, identity: str) -> int:
        """Index the intact records, and return the offset at which they end."""
        size = self.path.stat().st_size
        with self.path.open("rb") as file:
            line = file.readline(1000)  # more than a header takes; another file is not read whole
            try:
                header = json.loads(line)
                newer, ours = header["format"] > FORMAT, header["identity"] == identity
            except (ValueError, KeyError, TypeError):
                return 0
            if newer:
                raise InputError(
                    f"{self.path}: this checkpoint has format {header['format']}, from a newer "
                    "fevaldesign. Upgrade, or start again with --fresh."
                )
            if not ours or not line.endswith(b"\n"):
                return 0
            end = file.tell()
            while len(head := file.read(_HEAD.size)) == _HEAD.size:
                key, length, crc = _HEAD.unpack(head)
                if length > size - file.tell() or zlib.crc32(key + file.read(length)) != crc:
                    break
                self._index[key] = (end + _HEAD.size, length)
                if not length:
                    del self._index[key]
                end = file.tell()
        return end

    def _write(self, data: bytes) -> None:
        view = memoryview(data)
        while view:
            view = view[self._file.write(view) :]

    def get(self, key: bytes) -> bytes | None:
        """Return what an earlier run recorded under a key."""
        if key not in self._index:
            return None
        offset, length = self._index[key]
        return os.pread(self._file.fileno(), length, offset)

    def put(self, key: bytes, payload: bytes) -> None:
        """Append a record. It survives a killed process at once, and a dead node within seconds."""
        self._write(_HEAD.pack(key, len(payload), zlib.crc32(key + payload)) + payload)
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def close(self) -> None:
        self._file.close()
