"""`Simulator` in one process, on a heated body whose closed form is known."""

import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st

import fevaldesign as fd
from fevaldesign.model.outside.outputs import layout_in_source
from fevaldesign.model.outside.record import read_record

pytestmark = pytest.mark.usefixtures("cold_cache")

TIMES = 0.5 * np.arange(201)
POINT = {"power": 20, "h": 2, "c": 100}


def exact(power, h, c, t=100):
    return 293.15 + power / h * (1 - np.exp(-h * t / c))


def heated(calls, **options):
    def run(power, h, c):
        calls.append((power, h, c))
        printed = [float(f"{value:g}") for value in exact(power, h, c, TIMES)]
        return {"final": printed[-1], "probe": fd.Series(t=TIMES, value=printed)}

    return fd.Simulator(run, **options)


def study_of(model, **keys):
    defaults = {
        "qoi": "final",
        "scaling": "prediction",
        "parameters": {"c": {"distribution": "normal", "mean": 100, "sd": 5}},
        "prediction": {"power": 20, "h": 2},
        "lab": {"power": [5, 60], "h": [3, 10]},
        "observables": {"probe": {"t": [0, 100]}},
    }
    return fd.Study(model=model, **defaults | keys)


def test_six_digits_give_gradients_within_one_percent_in_seven_runs():
    calls = []
    model = heated(calls)
    final = model.evaluate("final", POINT, wrt=list(POINT))
    slopes = [(1 - math.exp(-2)) / 2, -5 + 15 * math.exp(-2), -0.2 * math.exp(-2)]
    assert final.gradients.ravel() == pytest.approx(slopes, rel=0.01)
    assert (np.abs(final.gradients.ravel() - slopes) <= final.errors.ravel()).all()
    t = np.array([10, 33.3, 100])
    probe = model.evaluate("probe", POINT, sensors={"t": t}, wrt=["power"])
    assert probe.values[0] == pytest.approx(exact(20, 2, 100, t), abs=1e-3)
    assert probe.gradients.ravel() == pytest.approx((1 - np.exp(-t / 50)) / 2, rel=0.01)
    assert len(calls) == 7


def test_single_precision_shows_as_printed_digits_do():
    calls = []
    model = fd.Simulator(
        lambda power, h, c: calls.append(c) or {"final": np.float32(exact(power, h, c))}
    )
    found = model.evaluate("final", POINT, wrt=["c"])
    assert abs(found.gradients.item() + 0.2 * math.exp(-2)) <= found.errors.item() < 3e-4
    assert len(calls) == 3


def test_the_design_takes_few_runs_and_none_twice(capsys):
    calls = []
    result = fd.design(study_of(heated(calls)))
    assert result.validation.scenario == pytest.approx({"power": 47.6, "h": 3}, rel=0.03)
    assert result.validation.distance == pytest.approx(0.313, abs=0.01)
    assert result.sensors[0].at["t"] > 90
    assert len(set(calls)) == len(calls) <= 600
    said = capsys.readouterr().err
    assert said.index("Scenario search: expect up to about") < said.index("Scenario search: done")
    assert f"The simulator was run {len(calls)} times." in said


def test_commands_with_data_agree_with_the_closed_form():
    t = np.linspace(10, 100, 10)
    data = {"power": 40, "h": 3, "t": t, "value": exact(40, 3, 108, t) + 0.01 * np.cos(9 * t)}
    keys = {"model_error": {"tolerance": 0.5}, "validation": {"tolerance": 0.3, "samples": 32}}
    keys |= {"observables": {"probe": {"t": [0, 100], "noise_sd": 0.01}}}
    outside = study_of(heated([]), **keys)
    functions = {"final": lambda power, h, c: exact(power, h, c), "probe": exact}
    inside = study_of(fd.FunctionModel(functions, vectorised=False), **keys)
    fits = [fd.calibrate(s, data, progress=False).parameters["c"] for s in (outside, inside)]
    assert fits[0].mean() == pytest.approx(fits[1].mean(), abs=0.02)
    assert fits[0].std() == pytest.approx(fits[1].std(), rel=0.05)
    last = [fd.validate(s, data, progress=False).experiments[-1] for s in (outside, inside)]
    assert last[0].model_sd == pytest.approx(last[1].model_sd, rel=0.01)
    lower, upper = fd.predict(outside, data, progress=False).qoi.interval
    assert lower < exact(20, 2, 108) < upper
    assert fd.check(outside, progress=False).passed


@given(
    axis=st.lists(st.floats(-5, 5), min_size=1, max_size=8, unique=True),
    at=st.lists(st.floats(-6, 6), min_size=1, max_size=5),
)
def test_a_series_is_interpolated_linearly_and_never_extrapolated(axis, at):
    x, at = np.unique(np.round(axis, 3))[::-1], np.round(at, 2)
    model = fd.Simulator(lambda a: {"f": fd.Series(x=x, value=a * np.sin(x))})
    found = model.evaluate("f", {"a": 2}, sensors={"x": at}).values[0]
    expected = np.interp(at, x[::-1], 2 * np.sin(x[::-1]), left=np.nan, right=np.nan)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_series_in_space_and_time_on_steps_that_vary():
    def run(a):
        x, t = np.linspace(0, 1, 4), np.linspace(0, 2, 5 + round(1e6 * a) % 7)
        return {"field": fd.Series(x=x, t=t, value=a**2 * np.outer(x, 1 + t))}

    found = fd.Simulator(run).evaluate("field", {"a": 3.1}, sensors={"x": 0.4, "t": 1.3}, wrt=["a"])
    assert found.values.item() == pytest.approx(3.1**2 * 0.4 * 2.3)
    assert found.gradients.item() == pytest.approx(6.2 * 0.4 * 2.3, rel=1e-6)


def test_a_reading_beyond_the_series_is_named():
    data = {"power": 40, "h": 3, "t": [50, 120], "value": [303, 306]}
    with pytest.raises(fd.ComputationError, match="covers t from 0 to 100, and so not t = 120"):
        fd.validate(study_of(heated([]), validation={"tolerance": 1}), data, progress=False)


def test_outputs_are_learnt_from_a_run_at_the_prediction_if_the_source_does_not_show_them():
    calls = []

    def run(power, h, c):
        calls.append((power, h, c))
        probe = fd.Series(t=TIMES, value=exact(power, h, c, TIMES))
        return {"final": probe.value[-1], "probe": probe}

    assert layout_in_source(run) is None
    model = study_of(fd.Simulator(run)).model
    assert (model.outputs, model.sensor_parameters("probe")) == (("final", "probe"), ("t",))
    model.evaluate("final", POINT)
    assert calls == [(20, 2, 100)]
    with pytest.raises(fd.InputError, match="Did you mean 'final'"):
        study_of(model, qoi="finale")
    with pytest.raises(fd.ComputationError, match=r"learn its outputs.*ZeroDivision.*outputs="):
        study_of(fd.Simulator(lambda power, h, c: 1 / 0))


@pytest.mark.parametrize(
    ("run", "options", "words"),
    [
        (lambda x: 3.0, {}, "Return a dictionary"),
        (lambda x: {"f": np.ones(3)}, {}, r"shape \(3,\) as 'f'.*fd.Series"),
        (lambda x: {"f": "3"}, {"time_limit": 9}, "Return one number"),
        (lambda x: {"f": fd.Series(value=[1])}, {}, "needs a coordinate"),
        (lambda x: {"f": fd.Series(x=[0], value=[1])}, {}, "'x' is both an input"),
        (lambda x: {"f": fd.Series(t=[0], value=[1])}, {"outputs": ["f"]}, "same kind"),
        (lambda **inputs: {}, {}, "no named argument"),
        (lambda x, y: {"f": 1}, {}, "takes 'y', which is not set"),
        (lambda x: {"f": 1}, {"outputs": {"f": "t"}}, "outputs: list"),
        (lambda x: {"f": 1}, {"time_limit": 0}, "time_limit"),
        (lambda x: {"f": 1}, {"files": ["no such file"]}, "files: there is no"),
        (lambda x: {"f": 1}, {"folder": os.devnull}, "cannot be kept here"),
    ],
)
def test_mistakes_are_explained(run, options, words):
    with pytest.raises(fd.InputError, match=words):
        fd.Simulator(run, **options).evaluate("f", {"x": 1})


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def fragile(x):
    print("starting at", x)
    Path("scratch").write_text(str(x))
    if x == 2:
        os.kill(os.getpid(), signal.SIGKILL)
    if x == 3:
        subprocess.run(["sh", "-c", "trap '' TERM; sleep 600 & echo $! > pid; echo stuck; wait"])
    if x == 4:
        subprocess.run(["sh", "-c", "echo diverged >&2; exit 7"], check=True)
    if x == 5:
        sys.exit("gave up")
    return {"f": 2 * float(Path("scratch").read_text())}


@pytest.mark.parametrize(
    ("x", "cause", "logged"),
    [
        (2, "signal 9", "starting at 2"),
        (3, "time limit of 2 s", "stuck"),
        (4, "status 7", "diverged"),
        (5, "SystemExit", "gave up"),
    ],
)
def test_a_crashed_or_hung_run_fails_alone_and_keeps_its_log(tmp_path, x, cause, logged):
    model = fd.Simulator(fragile, folder=tmp_path / "my runs; $x", time_limit=2)
    with pytest.raises(fd.ComputationError, match=f"run at x = {x} failed.*{cause}") as caught:
        model.evaluate("f", {"x": x})
    log = Path(str(caught.value).partition("Its log is ")[2])
    assert logged in log.read_text()
    assert model.evaluate("f", {"x": [1, 6]}).values.ravel().tolist() == [2, 12]
    assert len(list(tmp_path.glob("*/*/scratch"))) == 3
    if x == 3:
        deadline = time.monotonic() + 10
        while is_alive((log.parent / "pid").read_text().strip()):
            assert time.monotonic() < deadline


def test_a_search_goes_around_failed_runs_and_names_a_log():
    def run(power, h, c):
        if power > 40:
            raise subprocess.CalledProcessError(1, "solver", stderr=b"too hot")
        return {"final": float(f"{exact(power, h, c):g}")}

    result = fd.design(study_of(fd.Simulator(run), observables={}), progress=False)
    assert 35 < result.validation.scenario["power"] <= 40
    (note,) = [note for note in result.warnings if "runs failed" in note]
    assert "too hot" in Path(note.partition("Its log is ")[2].rstrip(".")).read_text()


class Program:
    """An outside program, its template, and a table that only the program reads."""

    def __init__(self, folder):
        self.folder = folder
        self.write(
            "program.sh", 'echo >> "$2/count"; echo $(($1 * $(cat "$2/table") + ${SHIFT:-0}))'
        )
        self.write("template", "{x:.0f}")
        self.write("table", "2")

    def write(self, name, text):
        (self.folder / name).write_text(text)
        time.sleep(0.03)  # or it would pass for an output of the next run

    @property
    def runs(self):
        return len((self.folder / "count").read_text())

    def value(self, **options):
        folder = self.folder

        def run(x):
            deck = (folder / "template").read_text().format(x=x)
            return {
                "f": float(subprocess.check_output(["sh", folder / "program.sh", deck, folder]))
            }

        model = fd.Simulator(run, folder=folder / "runs", **options)
        return model.evaluate("f", {"x": [1, 2, 3]}).values.ravel().tolist()


def test_stored_runs_are_used_again_until_anything_changes(tmp_path, monkeypatch):
    program, listed = Program(tmp_path), {"files": [tmp_path / "table"]}
    assert program.value(**listed) == program.value(**listed) == [2, 4, 6]
    assert program.runs == 3
    monkeypatch.setenv("HARMLESS", "1")
    assert (program.value(**listed), program.runs) == ([2, 4, 6], 4)
    program.write("template", "{x:.0f}0")
    assert program.value(**listed) == [20, 40, 60]
    program.write("table", "3")
    assert program.value(**listed) == [30, 60, 90]
    monkeypatch.setenv("SHIFT", "1")
    assert program.value(**listed) == [31, 61, 91]
    program.write("program.sh", "echo $1")
    assert program.value(**listed) == [10, 20, 30]


def test_a_damaged_record_is_run_again(tmp_path):
    program = Program(tmp_path)
    program.value()
    record = min(tmp_path.glob("runs/*/fevaldesign.json"))
    record.write_text(record.read_text()[:40])
    assert (program.value(), program.runs) == ([2, 4, 6], 4)


def test_a_stored_record_keeps_opening():
    record = read_record(ROOT / "tests" / "formats" / "1" / "simulator-run.json")
    assert (record.point, record.outputs["final"]) == ({"power": 20.0}, 301.797)
    assert record.outputs["probe"].coordinates["t"].tolist() == [0, 100]
    assert record.changed_file() == "solver.py"
