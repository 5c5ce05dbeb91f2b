import os
import signal
import subprocess
import time

import numpy as np
import pytest
import ufl
from helpers import launch, python

from fevaldesign.errors import ComputationError
from fevaldesign.runtime import mpi

dolfinx = pytest.importorskip("dolfinx")
jit = pytest.importorskip("fevaldesign.pde.symbolic.jit")

pytestmark = pytest.mark.usefixtures("cold_cache")

# As in a user's model file: plain DOLFINx, with every rank on its own. FFCx by itself would give
# up at once with this time-out if it found another process's compilation under way.
INTEGRATE = """
import fevaldesign.pde
import dolfinx, ufl
from mpi4py import MPI
mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 3)
form = dolfinx.fem.form(ufl.SpatialCoordinate(mesh)[0] ** 3 * ufl.dx, jit_options={"timeout": 1})
assert abs(dolfinx.fem.assemble_scalar(form) - 1 / 4) < 1e-14
"""


@pytest.fixture
def compiler(tmp_path, monkeypatch):
    """A gcc that logs each compilation, and first sleeps for $DELAY seconds."""
    script, log = tmp_path / "cc", tmp_path / "cc.log"
    script.write_text(
        f'#!/bin/sh\ncase " $* " in *" -c "*) echo x >> "{log}"; sleep "${{DELAY:-0}}";; esac\n'
        'exec gcc "$@"\n'
    )
    script.chmod(0o755)
    log.touch()
    monkeypatch.setenv("CC", str(script))
    return lambda: len(log.read_text().split())


@pytest.fixture
def interval():
    return dolfinx.mesh.create_unit_interval(mpi.world(), 1)


def test_sub_communicators_and_jobs_compile_once_into_a_cold_cache(compiler, monkeypatch):
    monkeypatch.setenv("DELAY", "2")
    with subprocess.Popen(launch("-c", INTEGRATE)) as other_job:
        python("-c", INTEGRATE, ranks=2)
    assert other_job.returncode == 0
    assert compiler() == 1


def test_a_killed_compilation_and_a_truncated_library_are_recovered_from(compiler, cold_cache):
    slow = {**os.environ, "DELAY": "100"}
    with subprocess.Popen(launch("-c", INTEGRATE), env=slow, start_new_session=True) as victim:
        while not compiler() and victim.poll() is None:
            time.sleep(0.02)
        os.killpg(victim.pid, signal.SIGKILL)
    assert list(cold_cache.rglob("*.lock"))
    assert list(cold_cache.rglob("*.c"))
    python("-c", INTEGRATE, timeout=60)
    assert compiler() == 2

    (library,) = cold_cache.glob("forms/libffcx*/*.so")
    library.write_bytes(library.read_bytes()[:5000])
    python("-c", INTEGRATE)
    python("-c", INTEGRATE)
    assert compiler() == 3


def test_points_that_numpy_prints_alike_do_not_share_a_module(interval):
    x = ufl.SpatialCoordinate(interval)[0]
    for point in (0.3, 0.3 + 1e-10):
        compiled = jit.expression(x, np.array([[point]]), interval.comm)
        value = compiled.eval(interval, np.array([0], dtype=np.int32))
        assert value.item() == pytest.approx(point, abs=1e-15)


def test_a_missing_compiler_is_named_and_leaves_no_trace(interval, monkeypatch):
    integral = ufl.SpatialCoordinate(interval)[0] * ufl.dx
    with monkeypatch.context() as broken:
        broken.setenv("CC", "no-such-compiler")
        with pytest.raises(ComputationError, match="needs a C compiler"):
            jit.form(integral, interval.comm)
    assert dolfinx.fem.assemble_scalar(jit.form(integral, interval.comm)) == pytest.approx(0.5)


def test_a_cache_that_cannot_be_written_costs_only_time(interval, cold_cache):
    (cold_cache / "forms").mkdir(parents=True)
    (cold_cache / "forms" / "drafts").touch()
    integral = ufl.SpatialCoordinate(interval)[0] ** 2 * ufl.dx
    assert dolfinx.fem.assemble_scalar(jit.form(integral, interval.comm)) == pytest.approx(1 / 3)
