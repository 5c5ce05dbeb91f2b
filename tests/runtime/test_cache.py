import os
import resource
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import launch, python
from hypothesis import given
from hypothesis import strategies as st

from fevaldesign.errors import InputError
from fevaldesign.runtime import cache, mpi
from fevaldesign.runtime.hashing import digest_data

pytestmark = pytest.mark.usefixtures("cold_cache")


class Work:
    calls = 0

    def __call__(self):
        self.calls += 1
        return {"x": np.arange(5000.0), "names": np.array(["a", "é"])}

    def fetch(self, key=1):
        arrays = cache.cached_arrays(mpi.world(), "trial", [key], self)
        assert arrays["x"].tolist() == list(range(5000))
        assert arrays["names"].tolist() == ["a", "é"]
        return self.calls


def test_work_is_done_once_for_each_key():
    work = Work()
    assert [work.fetch(key) for key in (1, 1, 2, 1, 2)] == [1, 1, 2, 2, 2]


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:-1],
        lambda data: data[:9000] + b"flip" + data[9004:],
    ],
)
def test_a_damaged_entry_is_replaced(cold_cache, damage):
    work = Work()
    work.fetch()
    (entry,) = cold_cache.glob("trial/*.npz")
    entry.write_bytes(damage(entry.read_bytes()))
    assert [work.fetch(), work.fetch()] == [2, 2]


def test_a_pickle_is_never_loaded(cold_cache):
    work = Work()
    work.fetch()
    (entry,) = cold_cache.glob("trial/*.npz")
    np.savez(entry, x=np.array([{}], dtype=object))
    assert work.fetch() == 2


def test_a_write_that_fails_half_way_costs_only_time(cold_cache):
    work = Work()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.warns(UserWarning, match="FEVALDESIGN_CACHE"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
        try:
            work.fetch()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(cold_cache.rglob("*.npz"))
    assert [work.fetch(), work.fetch()] == [2, 2]


def test_a_failed_computation_leaves_no_entry_and_no_lock():
    with pytest.raises(ZeroDivisionError):
        cache.cached_arrays(mpi.world(), "trial", [1], lambda: 1 / 0)
    assert Work().fetch() == 1


SHARED = """
import time
from fevaldesign.runtime import cache, mpi
comm = mpi.world()

def compute():
    if comm.rank == 0:
        print("computed")
    time.sleep(1)
    return {"ranks": comm.allgather(comm.rank)}

assert cache.cached_arrays(comm, "trial", "key", compute)["ranks"].tolist() == [0, 1]
"""


def test_parallel_jobs_that_start_together_compute_once():
    line = launch("-c", SHARED, ranks=2)
    jobs = [
        subprocess.Popen(line, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True)
        for _ in range(2)
    ]
    assert "".join(job.communicate(timeout=120)[0] for job in jobs) == "computed\n"
    assert [job.returncode for job in jobs] == [0, 0]


keys = st.recursive(
    st.none() | st.integers(-2, 2) | st.sampled_from([0.5, "", "1", "a", "aa", b"a"]),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=4,
)


@given(st.lists(keys, min_size=10, max_size=30))
def test_digests_are_equal_only_for_equal_keys(many):
    assert len({digest_data(key) for key in many}) == len({repr(key) for key in many})


def test_a_digest_sees_all_of_an_array_and_a_file(tmp_path):
    a, b = np.zeros(10_000), np.zeros(10_000)
    b[5000] = 1e-300
    assert len({digest_data(x) for x in (a, b, a.reshape(100, 100), a.astype(int))}) == 4
    assert digest_data({"a": 1, "b": 2}) == digest_data({"b": np.int64(2), "a": 1})
    for name, text in [("one", "x"), ("same", "x"), ("other", "y")]:
        (tmp_path / name).write_text(text)
    one, same, other = (digest_data(tmp_path / name) for name in ("one", "same", "other"))
    assert one == same != other
    with pytest.raises(TypeError):
        digest_data(object())


def test_the_folder_follows_the_environment(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("FEVALDESIGN_CACHE", str(tmp_path / "file"))
    with pytest.raises(InputError, match="FEVALDESIGN_CACHE"):
        cache.folder()
    monkeypatch.delenv("FEVALDESIGN_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.folder("forms") == tmp_path / "fevaldesign" / "forms"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert cache.folder() == cache.private_folder()


def test_a_temporary_folder_that_others_can_write_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    usual = cache.private_folder.__wrapped__()
    assert cache.private_folder.__wrapped__() == usual
    usual.chmod(0o777)
    other = cache.private_folder.__wrapped__()
    assert other != usual
    assert other.stat().st_mode & 0o777 == 0o700


def test_matplotlib_and_the_cache_work_without_a_home(tmp_path, monkeypatch):
    for name in ("FEVALDESIGN_CACHE", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR"):
        monkeypatch.delenv(name, raising=False)
    script = """
import fevaldesign, matplotlib
from fevaldesign.runtime import cache
print(cache.folder(), matplotlib.get_configdir(), sep="\\n")
"""
    done = python("-c", script, env={"HOME": os.devnull, "TMPDIR": str(tmp_path)})
    assert done.stderr == ""
    assert [Path(line).is_relative_to(tmp_path) for line in done.stdout.splitlines()] == [True] * 2
