"""Form compilation that any number of ranks and jobs can do at once, into one cache.

FFCx takes a C file's existence as a lock. Others give up on it after ten seconds, and for ever
if its owner was killed. After `use_shared_cache`, which importing ``fevaldesign.pde`` calls, every
compilation in the process, a user's plain ``fem.form`` too, works like this instead: a module
is compiled in a private folder, which is then renamed into the cache with a checksum.
"""

import functools
import os
import shutil
import sys
import sysconfig
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import cffi
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl.classes import Expr

from fevaldesign.errors import ComputationError
from fevaldesign.pde import compat
from fevaldesign.pde.compat import Compiled, Compiler, SubMesh
from fevaldesign.runtime import cache, mpi
from fevaldesign.runtime.hashing import digest_data

#: Given to FFCx as its cache folder, to learn a module's name without compiling it.
_ASK_NAME = Path(os.devnull)
#: A disk with fewer free bytes than this is taken to be why a compilation failed.
_LOW_SPACE = 2**24

#: Compiles one module into the folder that it is given.
_Build = Callable[[Path], Compiled]

_loaded: dict[Path, Compiled] = {}


class _NameReport(Exception):
    """Carries the names of a module and of its objects out of FFCx."""


def _report_name(module: str, objects: list[str], cache_dir: Path) -> None:
    if cache_dir == _ASK_NAME:
        raise _NameReport(module, objects)


def _checksum(entry: Path, module: str) -> str:
    return digest_data(entry / f"{module}{sysconfig.get_config_var('EXT_SUFFIX')}")


def _is_intact(entry: Path, module: str) -> bool:
    """Say whether an entry is whole. Loading a truncated library would kill the process."""
    try:
        markers = (entry / f"{module}{suffix}" for suffix in (".c", ".c.cached"))
        stored = (entry / "checksum").read_bytes()
        return all(map(Path.exists, markers)) and stored == _checksum(entry, module).encode()
    except OSError:
        return False


def _load_or_build(entry: Path, objects: list[str], build: _Build) -> Compiled:
    """Load a cache entry. If it is missing or damaged, one process builds it while others wait."""
    module = entry.name

    def load() -> Compiled | None:
        if _is_intact(entry, module):
            with suppress(ImportError):  # built on a system with other libraries
                return compat.load_compiled(module, objects, entry)
        return None

    with cache.load_or_lock(entry, load) as loaded:
        if loaded is not None:
            return loaded
        with cache.draft(entry) as scratch:
            try:
                built = build(scratch)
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


def _shared(original: Compiler) -> Compiler:
    """Wrap one of FFCx's entry points."""

    @functools.wraps(original)
    def compile_shared(
        sources: Sequence[object],
        options: dict[str, object] | None = None,
        cache_dir: Path | None = None,
        *rest: object,
        **keywords: object,
    ) -> Compiled:
        def build(cache_dir: Path | None) -> Compiled:
            # FFCx names an expression by the repr of its points, which NumPy rounds and abridges.
            with np.printoptions(threshold=sys.maxsize, floatmode="unique", legacy=False):
                return original(list(sources), options or {}, cache_dir, *rest, **keywords)

        if cache_dir is None:
            return build(None)
        try:
            return build(_ASK_NAME)
        except _NameReport as report:
            module, objects = report.args
        entry = _cache_folder(Path(cache_dir)) / module
        if entry not in _loaded:
            try:
                _loaded[entry] = _load_or_build(entry, objects, build)
            except OSError:
                _loaded[entry] = _build_in_temporary(entry, objects, build)
        return _loaded[entry]

    return compile_shared


def _cache_folder(requested: Path) -> Path:
    """Return the package's cache of forms, or a folder inside one that the user has chosen."""
    if requested == compat.DOLFINX_CACHE:
        return cache.folder("forms")
    return (requested / "shared").absolute()


def _build_in_temporary(entry: Path, objects: list[str], build: _Build) -> Compiled:
    """Compile in the temporary folder, since the cache could not be written."""
    try:
        return _load_or_build(cache.private_folder() / "forms" / entry.name, objects, build)
    except OSError as error:
        raise ComputationError(
            f"A compiled form could be written neither to {entry.parent} nor to the temporary "
            f"folder ({error}). Make room, or set FEVALDESIGN_CACHE to another folder."
        ) from error


def use_shared_cache() -> None:
    """Send every compilation in this process through the shared cache. It may be called again."""
    compat.patch_ffcx(_shared, before_lookup=_report_name)


def form(ufl_form: ufl.Form, comm: MPI.Comm, sub_meshes: Sequence[SubMesh] = ()) -> fem.Form:
    """Compile ``ufl_form``, which may hold Functions on ``sub_meshes``. Collective."""
    with mpi.together(comm):
        return compat.compile_form(ufl_form, comm, sub_meshes)


def expression(
    expr: Expr, points: np.ndarray, comm: MPI.Comm, sub_meshes: Sequence[SubMesh] = ()
) -> fem.Expression:
    """Compile ``expr`` at reference ``points``, shape (points, dimension). Collective."""
    with mpi.together(comm):
        return compat.compile_expression(expr, points, comm, sub_meshes)
