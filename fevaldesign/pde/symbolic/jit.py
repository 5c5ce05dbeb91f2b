"""Form compilation that any number of ranks and jobs can do at once, into one cache.

FFCx takes a C file's existence as a lock. Others give up on it after ten seconds, and for ever
if its owner was killed. Importing this module wraps FFCx's two entry points, so that every
compilation in the process, a user's plain ``fem.form`` too, works like this instead: a module
is compiled in a private folder, which is then renamed into the cache with a checksum.
"""

import functools
import os
import shutil
import sys
import sysconfig
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, cast, overload

import cffi
import dolfinx.jit
import ffcx.codegeneration.jit
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl.classes import Expr

from fevaldesign.errors import ComputationError
from fevaldesign.runtime import cache, mpi

_ffcx: Any = ffcx.codegeneration.jit
_ffcx_lookup = _ffcx.get_cached_module
_DOLFINX_FOLDER = dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["cache_dir"][0]
#: Given to FFCx as its cache folder, to learn a module's name without compiling it.
_ASK_NAME = Path(os.devnull)
#: A disk with fewer free bytes than this is taken to be why a compilation failed.
_LOW_SPACE = 2**24

_loaded: dict[Path, Any] = {}


class _Named(Exception):
    """Carries the names of a module and of its objects out of FFCx."""


def _lookup(module: str, objects: list[str], cache_dir: Path, timeout: int) -> Any:
    if cache_dir == _ASK_NAME:
        raise _Named(module, objects)
    return _ffcx_lookup(module, objects, cache_dir, timeout)


def _checksum(entry: Path, module: str) -> str:
    return cache.digest(entry / f"{module}{sysconfig.get_config_var('EXT_SUFFIX')}")


def _intact(entry: Path, module: str) -> bool:
    """Say whether an entry is whole. Loading a truncated library would kill the process."""
    try:
        marks = (entry / f"{module}{suffix}" for suffix in (".c", ".c.cached"))
        stored = (entry / "checksum").read_bytes()
        return all(map(Path.exists, marks)) and stored == _checksum(entry, module).encode()
    except OSError:
        return False


def _load_or_build(entry: Path, objects: list[str], build: Callable[..., Any]) -> Any:
    module = entry.name

    def load() -> Any:
        if _intact(entry, module):
            with suppress(ImportError):  # built on a system with other libraries
                return *_ffcx_lookup(module, objects, entry, 1), (None, None)
        return None

    with cache.found_or_claimed(entry, load) as found:
        if found is not None:
            return found
        with cache.draft(entry) as scratch:
            try:
                built = build(cache_dir=scratch)
            except cffi.VerificationError as error:
                if shutil.disk_usage(scratch).free < _LOW_SPACE:
                    raise OSError(f"no space is left in {entry.parent}") from error
                raise ComputationError(
                    f"A form could not be compiled ({error}). DOLFINx needs a C compiler and "
                    "Python's headers: on Debian, run 'apt-get install gcc python3-dev'. "
                    "'fevaldesign doctor' tests them."
                ) from error
            with suppress(OSError):  # another process was first, or the disk is full
                (scratch / f"{module}.o").unlink(missing_ok=True)
                (scratch / "checksum").write_text(_checksum(scratch, module))
                if entry.exists() and load() is None:
                    shutil.rmtree(entry)
                scratch.rename(entry)
            return built


def _shared(original: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap one of FFCx's entry points."""

    @functools.wraps(original)
    def compile_shared(
        sources: list[Any], options: Any = None, cache_dir: Any = None, *rest: Any, **keywords: Any
    ) -> Any:
        def build(cache_dir: Path | None) -> Any:
            # FFCx names an expression by the repr of its points, which NumPy rounds and abridges.
            with np.printoptions(threshold=sys.maxsize, floatmode="unique", legacy=False):
                return original(list(sources), options or {}, cache_dir, *rest, **keywords)

        if cache_dir is None:
            return build(None)
        try:
            return build(_ASK_NAME)
        except _Named as named:
            module, objects = named.args
        chosen = Path(cache_dir) != _DOLFINX_FOLDER
        entry = (Path(cache_dir, "shared").absolute() if chosen else cache.folder("forms")) / module
        if entry not in _loaded:
            try:
                _loaded[entry] = _load_or_build(entry, objects, build)
            except OSError:
                _loaded[entry] = _elsewhere(entry, objects, build)
        return _loaded[entry]

    return compile_shared


def _elsewhere(entry: Path, objects: list[str], build: Callable[..., Any]) -> Any:
    """Compile in the temporary folder, since the cache could not be written."""
    try:
        return _load_or_build(cache.private_folder() / "forms" / entry.name, objects, build)
    except OSError as error:
        raise ComputationError(
            f"A compiled form could be written neither to {entry.parent} nor to the temporary "
            f"folder ({error}). Make room, or set FEVALDESIGN_CACHE to another folder."
        ) from error


if not hasattr(_ffcx.compile_forms, "__wrapped__"):
    _ffcx.get_cached_module = _lookup
    _ffcx.compile_forms = _shared(_ffcx.compile_forms)
    _ffcx.compile_expressions = _shared(_ffcx.compile_expressions)


@contextmanager
def compiling(comm: MPI.Comm) -> Iterator[None]:
    """Run a block that compiles forms. If it fails on one rank, raise on all. Collective."""
    with mpi.together(comm):
        yield


@overload
def form(ufl_form: ufl.Form, comm: MPI.Comm) -> fem.Form: ...
@overload
def form(ufl_form: Sequence[ufl.Form], comm: MPI.Comm) -> list[fem.Form]: ...
def form(ufl_form: ufl.Form | Sequence[ufl.Form], comm: MPI.Comm) -> fem.Form | list[fem.Form]:
    """Compile a form, or a list of them, as ``dolfinx.fem.form`` does. Collective."""
    with compiling(comm):
        return fem.form(ufl_form, jit_comm=cast(MPI.Intracomm, comm))


def expression(expr: Expr, points: np.ndarray, comm: MPI.Comm) -> fem.Expression:
    """Compile an expression at points of the reference cell. Collective."""
    with compiling(comm):
        return fem.Expression(expr, points, comm=comm)
