"""gmsh's .geo and .msh files as arrays, cached by all that they depend on."""

import importlib.util
import io
import json
import math
import re
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fevaldesign.errors import InputError, suggest
from fevaldesign.runtime import cache, mpi

_SCRIPT = Path(__file__).with_name("gmsh_script.py")
#: A longer string is not tried as a file name: most file systems refuse one above 255 bytes.
_LONGEST_NAME = 250
_STRING = r""""[^"]*"|'[^']*'"""
_READS = r"\b(?:Include|Merge|MergeWithBoundingBox|ShapeFromFile|ListFromFile)\b"
#: A computed file name, or a look at the world outside: only gmsh can tell what such a mesh needs.
_UNCACHEABLE = re.compile(
    rf"""{_READS}(?![\s(\[]*["'])|\b(?:GetEnv|FileExists|SystemCall|System|ExternalProcess)\b"""
)


def _sources(path: Path, sources: dict[Path, str], script: bool = True) -> dict[Path, str]:
    """Collect the files that a script names, at any depth, with the code of each script."""
    sources[path] = ""
    if script:
        text = path.read_text(errors="replace")
        code = re.sub(rf"({_STRING})|//[^\n]*|/\*.*?\*/", r"\1", text, flags=re.DOTALL)
        sources[path] = code
        if code.rpartition("\n")[2].count(";") > 1:
            raise InputError(
                f"{path} does not end in a line break, so gmsh would silently skip part of its "
                "last line. Add one."
            )
        for include, quoted in re.findall(rf"(Include[\s(]*)?({_STRING})", code):
            # A macro's file names are relative to its caller.
            for folder in dict.fromkeys(other.parent for other in list(sources)):
                other = folder / quoted[1:-1]
                if (
                    len(quoted) < _LONGEST_NAME
                    and other.is_file()
                    and (other := other.resolve()) not in sources
                ):
                    _sources(other, sources, bool(include) or other.suffix.lower() == ".geo")
    if (options := Path(f"{path}.opt")).is_file():  # gmsh reads this unasked
        _sources(options, sources)
    return sources


def _checked_numbers(path: Path, numbers: Mapping[str, float], code: str) -> dict[str, float]:
    known = set(re.findall(r"[A-Za-z_]\w*", re.sub(_STRING, "", code)))
    checked = {}
    for name, value in sorted(numbers.items()):
        if name not in known and not _UNCACHEABLE.search(code):
            assigned = dict.fromkeys(re.findall(r"(?<![\w.])([A-Za-z_]\w*)\s*=(?!=)", code))
            raise InputError(f"{path} has no number '{name}'. {suggest(name, assigned)}")
        try:
            checked[name] = float(value)
        except (TypeError, ValueError):
            checked[name] = math.nan
        if not math.isfinite(checked[name]):
            raise InputError(f"{path}: '{name}' must be a finite number, not {value!r}.")
    return checked


def _run_gmsh(path: Path, numbers: dict[str, float], code: str) -> cache.Arrays:
    command = [sys.executable, "-P", str(_SCRIPT), str(path.absolute()), json.dumps(numbers)]
    pipe = subprocess.PIPE
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=log) as child,
    ):
        assert child.stdout is not None
        output = child.stdout.read()
        status = child.wait()
        log.seek(0)
        last = (log.read().decode(errors="replace").strip().splitlines() or ["no message"])[-1]
    if "cannot open shared object" in last:
        raise InputError(
            f"gmsh cannot start ({last}). On Debian or Ubuntu, run 'apt-get install libglu1-mesa "
            "libgl1 libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1'."
        )
    if status or not output:
        raise InputError(
            f"{path}: gmsh ended early with status {status} ({last}). Check that the file opens "
            "in gmsh, and that it has no Exit command."
        )
    arrays = dict(np.load(io.BytesIO(output), allow_pickle=False))
    if "error" in arrays:
        raise InputError(f"{path}: {arrays['error']}")
    for (name, value), final in zip(numbers.items(), arrays.pop("numbers"), strict=True):
        optional = rf"DefineConstant[^;]*\b{re.escape(name)}\b|Exists\W+{re.escape(name)}\b"
        if final != value and not re.search(optional, code):
            raise InputError(
                f"{path} overwrites '{name}' with {final:g}, so the {value:g} that was asked for "
                f"has no effect. Declare it as DefineConstant[{name} = {final:g}];"
            )
    return arrays


def read_arrays(path: Path, numbers: Mapping[str, float]) -> cache.Arrays:
    """Return the arrays of `gmsh_script.extract`, for ``path`` and ``numbers``. Not collective."""
    gmsh = importlib.util.find_spec("gmsh")
    if gmsh is None or gmsh.origin is None:
        raise InputError(f"Reading {path} needs gmsh. Run 'pip install gmsh', or use an XDMF mesh.")
    sources = _sources(path.absolute(), {}, script=path.suffix.lower() == ".geo")
    code = "\n".join(sources.values())
    checked = _checked_numbers(path, numbers, code)
    if _UNCACHEABLE.search(code):
        return _run_gmsh(path, checked, code)
    # gmsh's Python module states its version.
    key = [Path(gmsh.origin), _SCRIPT, list(sources), checked]
    return cache.cached_arrays(
        mpi.MPI.COMM_SELF, "meshes", key, lambda: _run_gmsh(path, checked, code)
    )
