"""The commands on lab data: chained as a user does it, on several ranks, and stopped midway."""

import importlib.util
import os
import re
import signal

import numpy as np
import pytest
from helpers import ROOT, command, python
from lab_cases import normal, numbers, study_of

import fevaldesign as fd

MODEL = """
import numpy as np
import fevaldesign as fd

def final(dose, rate, gain): return gain * dose * np.exp(-24 * rate)
def level(dose, rate, gain, t): return gain * dose * np.exp(-t * rate)

model = fd.FunctionModel({"final": final, "level": level})
"""
STUDY = """
model = "drug.py:model"
qoi = "final"
[parameters]
rate = { distribution = "uniform", lower = 0.01, upper = 0.2 }
gain = { distribution = "normal", mean = 1, sd = 0.3 }
[prediction]
dose = 12
[lab]
dose = [1, 10]
[observables.level]
t = [0, 30]
[sampling]
samples = 16
[validation]
tolerance = 0.5
[calibration]
method = "mcmc"
steps = 40
walkers = 8
noise_sd = 0.05
experiments = 4
"""
EVERYTHING = """
import json, sys
import fevaldesign as fd

study = fd.load_study("drug.toml")
results = [fd.design_calibration(study.replace(search={"evaluations": 30}))]
results += [method(study, "data.csv") for method in (fd.calibrate, fd.validate, fd.rank)]
try:
    fd.validate(study, "absent.csv")
except fd.InputError:
    if fd.runtime.mpi.world().rank == fd.runtime.mpi.world().size - 1:
        print(json.dumps([{**result.to_dict(), "provenance": None} for result in results]))
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "drug.py").write_text(MODEL)
    (tmp_path / "drug.toml").write_text(STUDY)
    return tmp_path


def fill(sheet):
    header, *lines = sheet.read_text().splitlines()
    assert header == "dose,t,observable,value"
    for index, line in enumerate(lines):
        dose, t = map(float, line.split(",")[:2])
        lines[index] += f"{1.2 * dose * np.exp(-0.05 * t) + 0.01 * (-1) ** index}"
    sheet.write_text("\n".join([header, *lines]))


def test_calibration_design_and_validation_chain_through_their_files(folder):
    command("design-calibration", "drug.toml", "--out", "plan", cwd=folder)
    fill(folder / "plan/data_sheet.csv")
    done = command("calibrate", "drug.toml", "plan/data_sheet.csv", "--out", "fit", cwd=folder)
    assert "Warning: The chain has not converged" in done.stdout
    posterior = numbers(folder / "fit/calibration.json")["posterior"]
    assert posterior["rate"]["mean"] == pytest.approx(0.05, rel=0.02)

    samples = '{ distribution = "samples", file = "fit/calibration.json" }'
    (folder / "after.toml").write_text(re.sub(r"\{ distribution.*", samples, STUDY))
    fd.save(fd.design(fd.load_study(folder / "after.toml"), progress=False), folder / "test")
    arguments = ["validate", "after.toml", "test/data_sheet.csv", "--out", "test"]
    assert "row 2: 'value' is empty" in command(*arguments, cwd=folder, status=2).stderr
    fill(folder / "test/data_sheet.csv")
    assert "Verdict: the model is not invalidated" in command(*arguments, cwd=folder).stdout
    result, design = (numbers(folder / f"test/{name}.json") for name in ["validation", "design"])
    assert result["qoi"]["mean"] == pytest.approx(1.2 * 12 * np.exp(-1.2), rel=0.02)
    assert result["experiments"][0]["distance"] == pytest.approx(design["validation"]["distance"])


@pytest.mark.skipif(not importlib.util.find_spec("mpi4py"), reason="MPI is not installed")
def test_two_ranks_give_the_results_of_one(folder):
    (folder / "data.csv").write_text("dose,t,value\n10,0,12.1\n10,20,4.4\n5,9,3.8\n5,9,3.9\n")
    one, two = (python("-c", EVERYTHING, ranks=ranks, cwd=folder).stdout for ranks in (1, 2))
    assert '"posterior"' in one
    assert one == two


class Counted:
    """A decay that sends its own process a signal at one of its calls."""

    calls, signal_at = 0, None

    @staticmethod
    def decay(t, rate):
        Counted.calls += 1
        if Counted.calls == Counted.signal_at:
            os.kill(os.getpid(), signal.SIGUSR1)
        return np.exp(-rate * t)


@pytest.mark.parametrize(
    ("method", "share"), [("least_squares", 0.5), ("mcmc", 0.02), ("mcmc", 0.7), (None, 0.8)]
)
def test_a_stopped_run_keeps_its_best_and_resumes_to_the_same_result(tmp_path, method, share):
    keys = {
        "calibration": {"method": method or "map", "steps": 30},
        "observables": {"y": {"t": [0, 5]}},
    }
    study = study_of(Counted.decay, {"rate": normal(1, 0.5)}, vectorised=False, **keys)

    def run(signal_at=None, values=(0.5, 0.26, 0.1), **options):
        Counted.calls, Counted.signal_at = 0, signal_at
        if method is None:
            return fd.design_calibration(study, progress=False, **options)
        return fd.calibrate(study, {"t": [1, 2, 3], "value": values}, progress=False, **options)

    whole, calls = run().to_dict(), Counted.calls
    stopped = run(int(share * calls), checkpoint=tmp_path)
    assert not stopped.finished
    assert "best so far" in stopped.warnings[0]
    assert "could not be drawn" not in fd.save(stopped, tmp_path / "out").read_text()
    assert run(checkpoint=tmp_path).to_dict() == whole
    assert Counted.calls < (1.25 - share) * calls
    if method is not None:  # other readings at the same settings take nothing stale from it
        other = (0.6, 0.3, 0.2)
        assert run(values=other, checkpoint=tmp_path).to_dict() == run(values=other).to_dict()


def test_the_projectile_demo(tmp_path):
    out = python(ROOT / "demos/projectile/validate.py", tmp_path).stdout
    assert re.search(r"reynolds_matched: not invalidated\n.*\n.*unlike the prediction", out)
    assert "designed: invalidated\n  distance 0.135" in out
    assert "prediction: invalidated" in out
    assert "Re = 6.7e+05" in out


def test_the_thermal_demo(tmp_path):
    out = python(ROOT / "demos/thermal_verdict/run.py", tmp_path).stdout
    verdicts = re.findall(r": (too uncertain|not invalidated|invalidated)\n", out)
    assert verdicts == ["too uncertain", "not invalidated", "invalidated"]
    estimate = numbers(tmp_path / "calibration/calibration.json")["estimate"]
    assert 0.05 < estimate["k"] < 0.05 + 2.5e-5 * 275  # its range on the gentle rig
    assert estimate["rhoCp"] == pytest.approx(4e5, rel=0.02)
    predicted, truth = map(float, re.search(r"predicts (\d+).*\n.* is (\d+) C", out).groups())
    assert predicted - truth > 15
