"""Find out, with no risk of a hang, whether a function needs all ranks to call it together.

One rank calls it while the others wait. If it returns, it needs none of them. If it does not, the
others call it too, which frees that rank and shows how long a call takes. The next wait is then
several times as long, so a function that is only slow passes.
"""

import dis
import sys
import time
import types
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from fevaldesign.runtime.hashing import is_user_file, reachable

#: The seconds that each attempt waits, on top of this many times the duration of a call.
_WAITS, _DURATIONS = (1.0, 1.0, 3.0), 3
_LIBRARIES = ("mpi4py", "dolfinx", "petsc4py")


def _package(value: Any) -> str:
    """Return the top-level package that a module is part of, or that defines a value."""
    if isinstance(value, types.ModuleType):
        name = value.__name__
    else:
        is_code = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType)
        name = (value if is_code else type(value)).__module__
    return str(name).partition(".")[0]


def _imports(code: types.CodeType) -> Iterator[str]:
    """Yield the packages that some code imports when it runs."""
    for instruction in dis.get_instructions(code):
        if instruction.opname == "IMPORT_NAME":
            yield instruction.argval.partition(".")[0]


def could_use_mpi(value: Any) -> bool:
    """Say whether a function or other ``value`` can reach MPI, or a package that imports it."""
    reached: set[str] = set()
    for part in reachable(value):
        if isinstance(part, types.CodeType):
            imported = set(_imports(part)) - sys.stdlib_module_names
            if not imported <= sys.modules.keys():
                return True  # nothing is known of it yet
            reached |= imported
        elif isinstance(part, types.ModuleType) or not _is_user_code(part):
            reached.add(_package(part))
    # This package imports MPI, but a user's function gets at it only through a model's parts.
    seen = {"fevaldesign", *sys.stdlib_module_names}
    while new := reached - seen:
        if not new.isdisjoint(_LIBRARIES):
            return True
        seen |= new
        for name, module in list(sys.modules.items()):
            if name.partition(".")[0] in new:
                reached |= set(map(_package, list(getattr(module, "__dict__", {}).values())))
    return False


def _is_user_code(value: Any) -> bool:
    """Say whether `reachable` follows this value's code itself, so that its module is of no use."""
    module = sys.modules.get(_package(value))
    return module is None or is_user_file(getattr(module, "__file__", "interactive"))


def _returned_within(channel: Any, caller: int, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not channel.iprobe(source=caller):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def _seconds_for(call: Callable[[int], object], attempt: int) -> float:
    start = time.monotonic()
    with suppress(Exception, SystemExit):  # the evaluation that follows reports it
        call(attempt)
    return time.monotonic() - start


def caller_of(comm: Any) -> int:
    """Return the rank that calls first. Rank 0 could be a broadcast's root, and not wait."""
    return comm.size - 1


def is_collective(comm: Any, call: Callable[[int], object]) -> bool:
    """Say whether ``call(attempt)`` waits for the other ranks. Collective."""
    caller = caller_of(comm)
    channel, waiting = comm.Dup(), comm.Split(int(comm.rank == caller), comm.rank)
    try:
        duration = 0.0
        for attempt, wait in enumerate(_WAITS):
            seconds, is_blocked = 0.0, False
            if comm.rank == caller:
                _seconds_for(call, attempt)
                channel.send(None, dest=0)
            else:
                if comm.rank == 0:
                    timeout = wait + _DURATIONS * duration
                    is_blocked = not _returned_within(channel, caller, timeout)
                if is_blocked := waiting.bcast(is_blocked):
                    seconds = _seconds_for(call, attempt)
                if comm.rank == 0:
                    channel.recv(source=caller)
            is_blocked, duration = channel.bcast((is_blocked, seconds))
            if not is_blocked:
                return False
        return True
    finally:
        channel.Free()
        waiting.Free()
