"""The Slurm scripts' own decisions, with stand-ins for Slurm. `make test-slurm` uses a real one."""

import os
import signal
import subprocess
import time

import pytest
from helpers import ROOT


@pytest.fixture
def start(tmp_path):
    """Start a script whose fevaldesign runs some shell code. Both stand-ins log their words."""

    def start(script, *arguments, run, **env):
        for name, body in [
            ("fevaldesign", f'printf "%s|" "$@" > words; {run}'),
            (
                "scontrol",
                f'[ "$1" = show ] && echo "  Command={ROOT}/slurm/{script}" || echo "$@" > asked',
            ),
        ]:
            (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
            (tmp_path / name).chmod(0o755)
        path = f"{tmp_path}:{os.environ['PATH']}"
        env = {"PATH": path, "SLURM_JOB_ID": "7", "LAUNCHER": "env", **env}
        return subprocess.Popen(
            ["bash", ROOT / "slurm" / script, *arguments], cwd=tmp_path, env=env
        )

    return start


@pytest.mark.parametrize(
    ("status", "restarts", "requeued"),
    [(0, 0, False), (1, 0, False), (75, 3, True), (75, 20, False)],
)
def test_only_an_unfinished_run_is_requeued(start, tmp_path, status, restarts, requeued):
    words = ["design", "my study.toml", "--fresh"]
    job = start("job.sbatch", *words, run=f"exit {status}", SLURM_RESTART_COUNT=str(restarts))
    assert job.wait(30) == status
    assert (tmp_path / "asked").exists() == requeued
    assert (tmp_path / "words").read_text().split("|")[:-1] == (words[:2] if restarts else words)


@pytest.mark.parametrize(("sent", "requeued"), [(signal.SIGUSR1, True), (signal.SIGTERM, False)])
def test_the_warning_requeues_and_a_cancellation_does_not(start, tmp_path, sent, requeued):
    run = 'trap "exit 75" USR1 TERM; sleep 0.2; echo $$ > pid; while :; do sleep 0.05; done'
    job = start("job.sbatch", "design", run=run)
    pid = tmp_path / "pid"
    while job.poll() is None and not (pid.exists() and pid.read_text()):
        time.sleep(0.02)
    job.send_signal(sent)
    if sent == signal.SIGTERM:
        os.kill(int(pid.read_text()), sent)
    assert job.wait(30) == 75
    assert (tmp_path / "asked").exists() == requeued


def test_an_array_task_runs_its_study_and_requeues_itself_alone(start, tmp_path):
    array = {"SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "2", "SLURM_ARRAY_TASK_MAX": "2"}
    words = ["design", "a/study.toml", "b c/study.toml", "--", "--max-time", "5"]
    assert start("array.sbatch", *words, run="exit 75", **array).wait(30) == 75
    expected = "design|b c/study.toml|--max-time|5|--out|results/2-study|"
    assert (tmp_path / "words").read_text() == expected
    assert (tmp_path / "asked").read_text() == "requeue 7_2\n"
