"""The package as users install it. `make test-install` does the same with real downloads."""

import importlib.metadata
import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from pathlib import Path

import pytest
from helpers import ROOT, python
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
PLAIN = PROJECT["dependencies"]
EXTRAS = PROJECT["optional-dependencies"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir"]


def closure(requirements, found):
    for requirement in map(Requirement, requirements):
        name = canonicalize_name(requirement.name)
        if name not in found and (not requirement.marker or requirement.marker.evaluate()):
            try:
                found[name] = importlib.metadata.distribution(name)
            except importlib.metadata.PackageNotFoundError:
                pytest.skip(f"{name} was not installed by pip")
            closure(found[name].requires or [], found)
    return found


def install(folder, source, requirements):
    """Make an environment that has links to these requirements alone, and install into it."""
    prefix = folder / "env"
    venv.create(prefix, symlinks=True)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": prefix}))
    for package in closure(requirements, {}).values():
        for part in {file if file.parts[0] == ".." else file.parts[0] for file in package.files}:
            link = Path(os.path.normpath(site / part))
            if link.name != "__pycache__" and not link.exists():
                link.parent.mkdir(parents=True, exist_ok=True)
                link.symlink_to(package.locate_file(part))
    python("-m", "pip", "--python", prefix / "bin" / "python", "install", *OFFLINE, source)

    def run(*arguments, status=0):
        line = [prefix / "bin" / "fevaldesign", *arguments]
        env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        done = subprocess.run(
            line, cwd=folder, env=env, capture_output=True, text=True, timeout=600
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run


def build(source, folder):
    python("-m", "pip", "wheel", *OFFLINE, "--wheel-dir", folder, source)
    return next(folder.glob("*.whl"))


def designed(run, folder, name):
    run("example", name)
    run("design", f"{name}.toml", "--out", "out")
    assert (folder / "out" / "report.html").stat().st_size > 10_000
    return json.loads((folder / "out" / "design.json").read_text())["validation"]


def test_the_river_runs_when_installed_from_a_git_url(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    wheel = build(f"git+{ROOT.as_uri()}", tmp_path)
    run = install(tmp_path, wheel, PLAIN + EXTRAS["pde"])
    best = designed(run, tmp_path, "river")
    assert best["scenario"]["z0"] == pytest.approx(0.4461, abs=0.005)
    assert best["distance"] == pytest.approx(0.86294, abs=0.002)


def test_a_wheel_without_the_pde_extra_runs_the_projectile_and_explains_the_river(tmp_path):
    run = install(tmp_path, build(ROOT, tmp_path), PLAIN)
    present = {path.name for path in tmp_path.glob("env/lib/*/site-packages/*")}
    assert not present & {"dolfinx", "gmsh.py", "mpi4py", "ufl"}
    assert list(tmp_path.glob("env/lib/*/site-packages/fevaldesign/meshes/river.geo"))
    assert designed(run, tmp_path, "projectile")["scenario"]["v0"] == pytest.approx(
        100.65, abs=0.05
    )
    run("example", "river")
    assert "fevaldesign[pde]" in run("design", "river.toml", status=2)
    assert re.search(r"DOLFINx +not installed", run("doctor"))


@pytest.mark.parametrize(("name", "extras"), [("run", ["pde"]), ("dev", ["pde", "dev"])])
def test_the_pins_are_hashed_and_meet_the_requirements(name, extras):
    lines = (ROOT / "requirements" / f"{name}.txt").read_text().replace("\\\n", "").splitlines()
    pins = [re.fullmatch(r"(\S+)==(\S+)(\s+--hash=sha256:\w{64})+", line) for line in lines]
    assert all(pins)
    versions = {pin[1]: pin[2] for pin in pins}
    for wanted in map(Requirement, PLAIN + [line for extra in extras for line in EXTRAS[extra]]):
        assert versions[canonicalize_name(wanted.name)] in wanted.specifier, "run 'make pins'"


def set_up(root, *arguments, **env):
    line = [shutil.which("bash"), root / "scripts" / "setup.sh", *arguments]
    inherited = {name: value for name, value in os.environ.items() if name != "PYTHON"}
    return subprocess.run(line, env=inherited | env, capture_output=True, text=True, timeout=60)


@pytest.mark.skipif(sys.version_info < (3, 12), reason="set-up needs a newer Python")
def test_set_up_passes_over_a_python_that_exists_and_fails(tmp_path):
    shim = tmp_path / "python3.12"
    shim.write_text("#!/bin/sh\nexit 127\n")
    shim.chmod(0o755)
    path = os.pathsep.join([str(tmp_path), os.path.dirname(sys.executable), os.environ["PATH"]])
    found = set_up(ROOT, "--find-python", PATH=path).stdout.strip()
    subprocess.run([found, "-c", "import sys; assert sys.version_info >= (3, 12)"], check=True)
    refused = set_up(ROOT, "--find-python", PYTHON=str(shim))
    assert refused.returncode == 1
    assert "Python 3.12 or later" in refused.stderr


def test_set_up_names_a_missing_compiler_before_it_installs_anything(tmp_path):
    for folder in ("scripts", "requirements"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    done = set_up(tmp_path, CC="no-such-compiler")
    assert done.returncode == 1
    assert "apt-get install gcc" in done.stderr
    assert not (tmp_path / ".venv").exists()
