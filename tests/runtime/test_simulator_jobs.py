"""An outside program from the command line: on several ranks, killed, stopped and changed."""

import json
import os
import signal
import subprocess
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import pytest
from helpers import command, launch

#: Prints six digits. It refuses to run if it has been made to look like a rank of the job.
SOLVER = """
[ -z "$PMI_FD$PMI_RANK$PMI_SIZE" ] || exit 9
echo "$1 $2 $3 $4" >> "$5/runs.log"
if [ -e "$5/pause" ] && [ "$(wc -l < "$5/runs.log")" -ge 60 ]; then
    echo $$ >> "$5/pids"; exec sleep 600
fi
awk -v p="$1" -v h="$2" -v c="$3" 'BEGIN {
    for (t = 0; t <= 100; t += 5) printf "%g %g\\n", t, 293.15 + p / h * (1 - exp(-h * t / c)) }'
"""
MODEL = """
import os, pathlib, subprocess
import numpy as np
import fevaldesign as fd

HERE = pathlib.Path(__file__).parent

def run(power, h, c):
    inputs = [repr(power), repr(h), repr(c), os.environ.get("PMI_RANK", "0")]
    table = subprocess.check_output(["sh", HERE / "solver.sh", *inputs, HERE], text=True)
    t, values = np.loadtxt(table.splitlines()).T
    return {"final": values[-1], "probe": fd.Series(t=t, value=values)}

model = fd.Simulator(run)
"""
STUDY = """
model = "model.py:model"
qoi = "final"
scaling = "prediction"
parameters.c = { distribution = "normal", mean = 100, sd = 5 }
prediction = { power = 20, h = 2 }
lab = { power = [5, 60], h = 3 }
observables.probe = { t = [0, 100] }
"""
DESIGN = ["design", "study.toml", "--out", "out"]


class Job:
    def __init__(self, folder, *edits):
        self.folder, model = folder, MODEL
        for old, new in edits:
            assert old in model
            model = model.replace(old, new)
        for name, text in {"solver.sh": SOLVER, "model.py": model, "study.toml": STUDY}.items():
            (folder / name).write_text(text)

    def lines(self, name):
        path = self.folder / name
        return path.read_text().splitlines() if path.exists() else []

    def repeats(self):
        counts = Counter(line.rpartition(" ")[0] for line in self.lines("runs.log"))
        return counts.total() - len(counts)

    def result(self):
        return json.loads((self.folder / "out" / "design.json").read_text()) | {"provenance": 0}

    @contextmanager
    def hanging(self):
        """Start a design, and yield its process and its program's once that hangs."""
        (self.folder / "pause").touch()
        process = subprocess.Popen(
            launch("-m", "fevaldesign", *DESIGN), cwd=self.folder, env=os.environ
        )
        try:
            deadline = time.time() + 120
            while not self.lines("pids"):
                assert process.poll() is None and time.time() < deadline
                time.sleep(0.01)
            (self.folder / "pause").unlink()
            yield process, int(self.lines("pids")[0])
        finally:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    job = Job(tmp_path_factory.mktemp("unbroken"))
    command(*DESIGN, cwd=job.folder)
    assert job.result()["validation"]["scenario"]["power"] == pytest.approx(47.6, rel=0.03)
    assert job.repeats() == 0
    assert not list(job.folder.glob("out/*checkpoint*"))
    return job


def test_ranks_share_the_runs_even_the_one_that_shows_the_outputs(tmp_path, unbroken):
    job = Job(tmp_path, ("return {", "outputs = {"), ("\nmodel =", "    return outputs\nmodel ="))
    command(*DESIGN, cwd=tmp_path, ranks=2)
    assert job.result() == unbroken.result()
    assert job.repeats() == 0
    by_rank = Counter(line[-1] for line in job.lines("runs.log"))
    assert min(by_rank["0"], by_rank["1"]) > 0.3 * by_rank.total()


def test_the_guard_against_collective_functions_repeats_no_run(tmp_path):
    edits = [("import numpy", "from mpi4py import MPI\nimport numpy")]
    job = Job(tmp_path, *edits, ('os.environ.get("PMI_RANK", "0")', "str(MPI.COMM_WORLD.rank)"))
    command("influence", "study.toml", cwd=tmp_path, ranks=2)
    # Five gradients of seven runs, and three runs for each control that is a whole number.
    assert (len(job.lines("runs.log")), job.repeats()) == (41, 0)


def test_a_kill_ends_the_program_too_and_loses_only_its_run(tmp_path, unbroken):
    job = Job(tmp_path, ("Simulator(run", "Simulator(run, time_limit=500"))
    with job.hanging() as (process, program):
        process.kill()
    status, deadline = Path(f"/proc/{program}/stat"), time.time() + 10
    while status.exists() and ") Z " not in status.read_text():
        assert time.time() < deadline
    command(*DESIGN, cwd=tmp_path, ranks=2)
    assert job.result() == unbroken.result()
    assert job.repeats() == 1


def test_a_run_that_a_stop_has_killed_is_no_failed_point_and_a_changed_program_is_seen(
    tmp_path, unbroken
):
    job = Job(tmp_path)
    with job.hanging() as (process, program):
        process.terminate()
        os.kill(program, signal.SIGTERM)  # as a scheduler signals every process of a job
        assert process.wait(120) == 75
    (tmp_path / "solver.sh").write_text(SOLVER.replace("293.15", "273.15"))
    message = command(*DESIGN, cwd=tmp_path, status=2).stderr
    assert "solver.sh has changed" in message and "--fresh" in message
    (tmp_path / "solver.sh").write_text(SOLVER)
    command(*DESIGN, cwd=tmp_path)
    assert job.result() == unbroken.result()
    assert job.repeats() == 1
