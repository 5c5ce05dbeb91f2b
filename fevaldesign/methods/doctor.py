"""What is installed, and whether it works together."""

import importlib
import importlib.metadata
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from fevaldesign.errors import ComputationError, Error, explain
from fevaldesign.runtime import cache, launcher, mpi
from fevaldesign.runtime.stop import raise_if_signalled

#: Seconds after which a trial run is taken to hang.
_TIMEOUT = 120

_PACKAGES = ["numpy", "scipy", "PyNomadBBO", "emcee", "matplotlib", "pydantic"]


class _Finding(NamedTuple):
    topic: str
    text: str
    failed: bool = False


def _examine(topic: str, test: Callable[[], str]) -> _Finding:
    try:
        return _Finding(topic, test())
    except Exception as error:
        return _Finding(topic, explain(error), failed=True)


def _output(*command: str) -> str:
    """Run a program outside this process's MPI job, and return what it prints."""
    inherited = ("PMI_", "PMIX_", "OMPI_COMM_", "SLURM_STEP_")
    env = {name: value for name, value in os.environ.items() if not name.startswith(inherited)}
    pipe = subprocess.PIPE
    with subprocess.Popen(
        command, env=env, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, text=True
    ) as child:
        try:
            out, err = child.communicate(timeout=_TIMEOUT)
        except subprocess.TimeoutExpired:
            child.terminate()  # a launcher passes this on to its ranks
            raise ComputationError(
                f"{command[0]} did not end in {_TIMEOUT} s. On a host without InfiniBand, try "
                "UCX_TLS=self,sm,tcp."
            ) from None
    if child.returncode:
        lines = [line.strip() for line in (err or out).splitlines() if any(map(str.isalpha, line))]
        ours = [line.removeprefix("error: ") for line in lines if line.startswith("error: ")]
        cause = (ours or lines or ["no message"])[-1]
        raise ComputationError(f"{command[0]} ended with status {child.returncode}: {cause}")
    return out.strip()


def _packages() -> str:
    return ", ".join(f"{name} {importlib.metadata.version(name)}" for name in _PACKAGES)


def _cache() -> str:
    with cache.draft(cache.folder("forms") / "_") as scratch:
        (scratch / "trial").write_text("trial")
        return f"{cache.folder()} ({shutil.disk_usage(scratch).free / 1e9:.1f} GB free)"


def _library() -> str:
    if mpi.MPI is None:
        if importlib.util.find_spec("mpi4py"):
            importlib.import_module("mpi4py.MPI")  # raises the reason why it cannot be loaded
        return "not installed; runs use one process"
    name = " ".join(mpi.MPI.Get_library_version().splitlines()[0].split()).rstrip("\0")
    return f"{name}, through mpi4py {importlib.metadata.version('mpi4py')}"


def _dolfinx() -> str:
    importlib.import_module("fevaldesign.pde")  # refuses a release that is not supported
    dolfinx = importlib.import_module("dolfinx")
    petsc = importlib.import_module("petsc4py.PETSc")
    return f"{dolfinx.__version__}, with PETSc {'.'.join(map(str, petsc.Sys.getVersion()))}"


def _scalar() -> str:
    name = importlib.import_module("dolfinx").default_scalar_type.__name__
    if name != "float64":
        raise Error(f"{name}, but float64 is needed. Install DOLFINx with a real PETSc.")
    return name


def _gmsh() -> str:
    if not importlib.util.find_spec("gmsh"):
        return "not installed; only XDMF meshes can be read"
    try:
        return _output(sys.executable, "-c", "import gmsh; print(gmsh.__version__)")
    except ComputationError as error:
        raise Error(f"{error}. docs/install.md lists the system libraries it needs.") from None


def _compiler() -> str:
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    if not shutil.which(command[0]):
        raise Error(f"'{command[0]}' is not found. Install it (apt-get install gcc), or set CC.")
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        raise Error("Python's C headers are missing. Install them (apt-get install python3-dev).")
    return _output(*command, "--version").partition("\n")[0]


def _trial(pde: bool) -> str:
    """Do a little work on all the ranks that were started. Collective."""
    mpi.check_launcher()
    comm = mpi.world()
    ranks = f"{len(comm.allgather(comm.rank))} rank{'s' * (comm.size > 1)}"
    if not pde:
        return f"{ranks} exchanged a message" if comm.size > 1 else ranks
    error = importlib.import_module("fevaldesign.pde.checks.trial_solve").largest_error(comm)
    if not error < 1e-10:
        raise ComputationError(f"a Poisson problem on {ranks} came out wrong by {error:.1e}.")
    return f"solved a Poisson problem on {ranks}, with error {error:.1e}"


def _launch(mpirun: str, pde: bool) -> str:
    printed = _output(mpirun, "-n", "2", sys.executable, "-m", __name__, *["pde"] * pde)
    if "2 ranks" not in printed:
        raise Error(f"{mpirun} does not match the MPI library: each process is rank 0 of 1.")
    return printed.splitlines()[-1]


def _parallel(pde: bool) -> Iterator[_Finding]:
    """Try the launcher that started this process, or else the one that belongs with it."""
    topic = "Trial run"
    if mpi.world().size > 1 or launcher.size() > 1:
        yield _Finding("Launcher", f"started {max(mpi.world().size, launcher.size())} processes")
        yield _examine(topic, lambda: _trial(pde))
    elif mpi.MPI is not None:
        on_path = shutil.which("mpirun")
        mpirun = shutil.which("mpirun", path=os.path.dirname(sys.executable)) or on_path
        if mpirun is None:
            yield _Finding("Launcher", "no mpirun is found; try 'srun -n 2 fevaldesign doctor'")
            yield _examine(topic, lambda: _trial(pde))
            return
        yield _Finding("Launcher", mpirun)
        if on_path and not os.path.samefile(mpirun, on_path):
            other = _examine("", lambda: _launch(on_path, False))
            verdict = "does NOT work with this MPI library" if other.failed else "works too"
            yield _Finding("", f"the mpirun on PATH, {on_path}, {verdict}")
        yield _examine(topic, lambda: _launch(mpirun, pde))


def _findings() -> Iterator[_Finding]:
    comm = mpi.world()

    def once(topic: str, test: Callable[[], str]) -> _Finding:
        return mpi.on_root(comm, lambda: _examine(topic, test))

    def everywhere(topic: str, test: Callable[[], str]) -> _Finding:
        return max(comm.allgather(_examine(topic, test)), key=lambda finding: finding.failed)

    yield once("fevaldesign", lambda: importlib.metadata.version("fevaldesign"))
    yield _Finding("Python", f"{platform.python_version()}, {platform.machine()}, {sys.executable}")
    yield once("Packages", _packages)
    yield once("Cache", _cache)
    yield once("MPI", _library)
    pde = importlib.util.find_spec("dolfinx") is not None
    if pde:
        dolfinx = everywhere("DOLFINx", _dolfinx)
        yield dolfinx
        pde = not dolfinx.failed
    else:
        yield _Finding("DOLFINx", "not installed; PDE models need the extra 'fevaldesign[pde]'")
    if pde:
        yield once("Scalar type", _scalar)
        yield once("Compiler", _compiler)
        yield once("gmsh", _gmsh)
    yield from _parallel(pde)


def doctor() -> int:
    """Print a report on the installation. Return 0 if all that is installed works, else 1."""
    problems = 0
    is_root = mpi.world().rank == 0
    for topic, text, failed in _findings():
        raise_if_signalled(mpi.world())
        problems += failed
        if is_root:
            print(f"{topic:<12} {'PROBLEM: ' * failed}{text}", flush=True)
    if is_root:
        print(f"\n{problems} problem(s) found." if problems else "\nNo problems found.", flush=True)
    return int(problems > 0)


if __name__ == "__main__":  # the trial run, as `_launch` starts it
    _finding = _examine("", lambda: _trial("pde" in sys.argv))
    if _finding.failed:
        sys.exit(f"error: {_finding.text}")
    if mpi.world().rank == 0:
        print(_finding.text)
