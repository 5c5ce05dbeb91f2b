"""Digests of data and of user code, which tell whether a checkpoint still applies."""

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


def is_users(file: str | None) -> bool:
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
            return sorted(map(digest, value))
        case np.ndarray():
            return value.ravel().tolist()
        case types.CodeType():
            return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
        case types.FunctionType():
            cells = [_contents(cell) for cell in value.__closure__ or ()]
            if not is_users(value.__code__.co_filename):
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
            return [Path(file).read_bytes() if file and is_users(file) else value.__name__]
        case type():
            methods = [entry for entry in vars(value).values() if type(entry) is types.FunctionType]
            own = [entry for entry in methods if is_users(entry.__code__.co_filename)]
            return [value.__qualname__, own]
    return [type(value), getattr(value, "__dict__", None)]


def digest(value: Any) -> str:
    """Return a SHA-256 digest that is the same in every process for the same data and code."""
    hasher = hashlib.sha256()
    open_: list[Any] = []

    def feed(item: Any) -> None:
        if item is None or isinstance(item, bool | int | float | complex | str | np.generic):
            hasher.update(repr(item).encode() + b";")
        elif isinstance(item, bytes):
            hasher.update(item + b";")
        elif isinstance(item, np.ndarray) and item.dtype != object:
            hasher.update(f"{item.dtype}{item.shape}".encode() + item.tobytes())
        elif len(open_) < 40 and id(item) not in seen:
            # Only code and objects can form cycles or be costly to visit twice.
            if not isinstance(item, list | tuple | dict | np.ndarray):
                seen[id(item)] = item
            if not any(item is other for other in open_):
                open_.append(item)
                hasher.update(b"(")
                with suppress(Exception):  # a closed file, say, keeps its contents to itself
                    for part in _parts(item):
                        feed(part)
                hasher.update(b")")
                open_.pop()

    seen: dict[int, Any] = {}
    feed(value)
    return hasher.hexdigest()
