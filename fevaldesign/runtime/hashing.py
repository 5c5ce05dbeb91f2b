"""The three SHA-256 digests of values, and what each is for.

- `digest_data` names cache entries and mesh files. A collision would load the wrong entry, so it
  labels each part with its type and length, and refuses a type that it does not know. It reads a
  `Path` for its contents, and ignores the order of a mapping.
- `digest_object` identifies studies, lab data and models made of functions. It has to take whatever
  a user's function can reach, so it refuses nothing, and follows code, closures and attributes. It
  reads a `Path` for its name, and keeps the order of a mapping, as that of a study's inputs counts.
- `digest_repr` joins text and plain numbers, such as UFL signatures and other digests, into the
  fingerprint of a PDE model. It is not for arrays, whose ``repr`` drops digits and entries.

Results, checkpoints and caches that users have stored hold these digests or are found by them. So
none can replace another, and the bytes that each feeds to the hash must not change.
"""

import functools
import hashlib
import logging
import os
import sysconfig
import types
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

#: A global that is true in a module whose source is part of the study's digest.
SOURCE_DIGESTED = "__fevaldesign_model_file__"
#: How deep `digest_object` follows references, well within Python's limit on recursion.
_MAX_DEPTH = 40
_PLAIN = (type(None), int, float, complex, str, bytes, np.generic)


def digest_repr(*parts: Any) -> str:
    """Hash the representations of some values."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def digest_data(*parts: Any) -> str:
    """Hash text, numbers, bytes, arrays, the contents of a `Path`, and collections of these."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.generic):
            part = part.item()
        if isinstance(part, Path):
            with part.open("rb") as file:
                label, body = "file", hashlib.file_digest(file, "sha256").digest()
        elif isinstance(part, bytes):
            label, body = "bytes", part
        elif isinstance(part, np.ndarray) and not part.dtype.hasobject:
            label, body = f"{part.dtype.str}{part.shape}", part.tobytes()
        elif isinstance(part, Mapping):
            label, body = (
                "map",
                digest_data(*sorted(digest_data(*item) for item in part.items())).encode(),
            )
        elif isinstance(part, list | tuple):
            label, body = "list", digest_data(*part).encode()
        elif part is None or isinstance(part, str | int | float):
            label, body = "value", repr(part).encode()
        else:
            raise TypeError(f"A {type(part).__name__} cannot be part of a cache key.")
        total.update(f"{label}:{len(body)}:".encode())
        total.update(body)
    return total.hexdigest()


def is_user_file(file: str | None) -> bool:
    """Say whether a source file lies outside Python's own library and its installed packages."""
    if not file or "site-packages" in file or "dist-packages" in file:
        return False
    return not file.startswith((sysconfig.get_path("stdlib"), "<frozen"))


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _parts(value: Any) -> list[Any]:
    """Return what a value is made of: for a user's function, all that it can read."""
    if value is os.environ or isinstance(value, logging.Logger):
        return []
    match value:
        case Mapping():
            return list(value.items())
        case list() | tuple():
            return list(value)
        case set() | frozenset():
            return sorted(map(digest_object, value))
        case np.ndarray():
            return value.ravel().tolist()
        case types.CodeType():
            return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
        case types.FunctionType():
            cells = [_contents(cell) for cell in value.__closure__ or ()]
            if not is_user_file(value.__code__.co_filename):
                return [value.__qualname__, getattr(value, "__wrapped__", None)]
            read = {name: value.__globals__.get(name) for name in _names(value.__code__)}
            if value.__globals__.get(SOURCE_DIGESTED):
                # Its plain constants are in its source. Others, such as a rank, vary by run.
                read = {
                    n: v for n, v in read.items() if not isinstance(v, int | float | str | Path)
                }
            return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, read]
        case types.MethodType():
            return [value.__func__, value.__self__]
        case Path():
            return [str(value)]
        case functools.partial():
            return [value.func, value.args, value.keywords]
        case types.ModuleType():
            file = getattr(value, "__file__", None)
            return [Path(file).read_bytes() if file and is_user_file(file) else value.__name__]
        case type():
            methods = [entry for entry in vars(value).values() if type(entry) is types.FunctionType]
            own = [entry for entry in methods if is_user_file(entry.__code__.co_filename)]
            return [value.__qualname__, own]
    return [type(value), getattr(value, "__dict__", None)]


def reachable(value: Any) -> Iterator[Any]:
    """Yield the code and objects that `digest_object` visits from ``value``, but no plain data."""
    seen: dict[int, Any] = {}
    waiting = [value]
    while waiting:
        item = waiting.pop()
        is_array = isinstance(item, np.ndarray) and item.dtype != object
        if is_array or isinstance(item, _PLAIN) or id(item) in seen:
            continue
        seen[id(item)] = item
        yield item
        with suppress(Exception):
            waiting += _parts(item)


def digest_object(value: Any) -> str:
    """Return a SHA-256 digest that is the same in every process for the same data and code."""
    hasher = hashlib.sha256()
    ancestors: list[Any] = []
    seen: dict[int, Any] = {}  # holds the objects too, so that no id is used again

    def feed(item: Any) -> None:
        if item is None or isinstance(item, bool | int | float | complex | str | np.generic):
            hasher.update(repr(item).encode() + b";")
        elif isinstance(item, bytes):
            hasher.update(item + b";")
        elif isinstance(item, np.ndarray) and item.dtype != object:
            hasher.update(f"{item.dtype}{item.shape}".encode() + item.tobytes())
        elif len(ancestors) < _MAX_DEPTH and id(item) not in seen:
            # Only code and objects can form cycles or be costly to visit twice.
            if not isinstance(item, list | tuple | dict | np.ndarray):
                seen[id(item)] = item
            if not any(item is other for other in ancestors):
                ancestors.append(item)
                hasher.update(b"(")
                with suppress(Exception):  # as for a closed file
                    for part in _parts(item):
                        feed(part)
                hasher.update(b")")
                ancestors.pop()

    feed(value)
    return hasher.hexdigest()
