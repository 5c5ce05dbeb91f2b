"""The immutable parts that results are made of, and their form as plain data."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np


def for_figures(default: Any = None) -> Any:
    """Declare a field, with a ``default``, that the report draws and the JSON file leaves out."""
    return field(default=default, repr=False, compare=False, metadata={"stored": False})


class Frozen(dict[str, Any]):
    """A dictionary that cannot be changed."""

    def _refuse(self, *arguments: Any, **keywords: Any) -> Any:
        raise TypeError("a result cannot be changed. Copy it with dict().")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return Frozen, (dict(self),)


def _freeze(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    elif isinstance(value, dict):
        value = Frozen({name: _freeze(entry) for name, entry in value.items()})
    elif isinstance(value, list):
        value = tuple(map(_freeze, value))
    return value


@dataclass(frozen=True, kw_only=True, eq=False)
class Record:
    """Part of a result. Its lists become tuples, and its arrays and dictionaries read-only."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, _freeze(value))


def plain(value: Any) -> Any:
    """Return a value as JSON's types. A number that is not finite becomes None."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {name: plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if dataclasses.is_dataclass(value):
        stored = [each for each in dataclasses.fields(value) if each.metadata.get("stored", True)]
        return {each.name: plain(getattr(value, each.name)) for each in stored}
    return value
