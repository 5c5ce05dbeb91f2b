"""How much more memory a rank may take."""

import math
import resource
import socket
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

#: Where each version of Linux's cgroups keeps the limit and the use of a job's memory, and
#: the name of the part of that use which is only a cache of files.
_CONTROL_GROUPS = {
    "": ("/sys/fs/cgroup", "memory.max", "memory.current", "file"),
    "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "cache"),
}


def _entry(path: Path, name: str) -> float:
    """Return a number from one of Linux's tables of names and numbers."""
    rows = (line.split() for line in path.read_text().splitlines())
    return next((float(row[1]) for row in rows if row[0].rstrip(":") == name), 0.0)


def _shared_allowances() -> Iterator[float]:
    """Yield what is left on the node, and under each limit of a container or a batch job."""
    with suppress(OSError):
        yield 1024 * _entry(Path("/proc/meminfo"), "MemAvailable") or math.inf
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller in _CONTROL_GROUPS:
                root, limit, used, cache = _CONTROL_GROUPS[controller]
                for place in (Path(group), *Path(group).parents):
                    folder = Path(f"{root}{place}")
                    with suppress(OSError, ValueError):  # no limit is spelt "max"
                        left = int((folder / limit).read_text()) - int((folder / used).read_text())
                        yield left + _entry(folder / "memory.stat", cache)


def _own_allowance() -> float:
    """Return what is left under ``ulimit -v``."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit != resource.RLIM_INFINITY:
        with suppress(OSError):
            return limit - 1024 * _entry(Path("/proc/self/status"), "VmSize")
    return math.inf


def free_bytes(comm: Any) -> float:
    """Return what every rank can still take at once, or infinity if that is unknown. Collective."""
    neighbours = comm.allgather(socket.gethostname()).count(socket.gethostname())
    shared = min(_shared_allowances(), default=math.inf) / neighbours
    return min(comm.allgather(max(min(shared, _own_allowance()), 0.0)))
