"""What all results share: immutability, provenance, and their form as plain data."""

import dataclasses
import functools
import math
import platform
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any, ClassVar

import numpy as np

from fevaldesign.model.base import Field
from fevaldesign.study.study import Study, fingerprint

FORMAT = 1


def for_figures(default: Any = None) -> Any:
    """Declare a field that the report draws and the JSON file leaves out."""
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


def _stored(record: Any) -> Iterator[tuple[str, Any]]:
    for entry in dataclasses.fields(record):
        if entry.metadata.get("stored", True):
            yield entry.name, getattr(record, entry.name)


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
        return {name: plain(entry) for name, entry in _stored(value)}
    return value


@dataclass(frozen=True, kw_only=True, eq=False)
class Provenance(Record):
    versions: Mapping[str, str]
    seed: int
    ranks: int
    ranks_per_model: int
    study_hash: str


@functools.cache
def _libraries() -> dict[str, str]:
    names = ["fevaldesign", "numpy", "scipy", "PyNomadBBO", "emcee"]
    return {"python": platform.python_version()} | {n: metadata.version(n) for n in names}


def provenance(study: Study, ranks: int, study_hash: str | None = None) -> Provenance:
    """Record what a result was made with. Collective on the model's ranks."""
    loaded = [name for name in ["mpi4py", "dolfinx", "ufl", "petsc4py"] if name in sys.modules]
    return Provenance(
        versions=_libraries() | {name: sys.modules[name].__version__ for name in loaded},
        seed=study.seed,
        ranks=ranks,
        ranks_per_model=getattr(study.model.comm, "size", 1),
        study_hash=study_hash or fingerprint(study),
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class Result(Record):
    """What a method returns. Its attributes are the fields of its JSON file."""

    #: The name of that file, without ".json".
    _stem: ClassVar[str]

    provenance: Provenance
    #: False if a signal or the time limit stopped the method, and this is its best so far.
    finished: bool = True
    #: Reasons, in words, to treat the result with care.
    warnings: tuple[str, ...] = ()
    study: Study = for_figures()
    #: The model's fields at each of `_scenarios`. Saving fills this in.
    _fields: Mapping[str, Sequence[Field]] = for_figures()

    def __post_init__(self) -> None:
        notes = dict.fromkeys([*self.study.model.doubts().values(), *self.warnings])
        object.__setattr__(self, "warnings", tuple(notes))
        super().__post_init__()

    def _scenarios(self) -> dict[str, Mapping[str, float]]:
        """Return the scenarios whose fields are worth showing, by a name fit for a file."""
        return {}

    def to_dict(self) -> dict[str, Any]:
        """Return the contents of the JSON file."""
        return {"format": FORMAT, **plain(self)}
