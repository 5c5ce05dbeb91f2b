"""Both commands as a user runs them: chained, on two ranks, killed, and with bad input."""

import importlib.util
import json
import re

import numpy as np
import pytest
from helpers import command
from scipy import stats
from springs import predict, readings, real_stretch, spring

import fevaldesign as fd

MODEL = """
import os

import numpy as np

import fevaldesign as fd


def stretch(load, stiffness, material):
    with open("calls.log", "a") as log:
        log.write(".")
    if os.path.getsize("calls.log") == int(os.environ.get("KILL_AT", 0)):
        os.kill(os.getpid(), 9)
    stress = load * (1 - (np.arange(12) + 0.5) / 12)
    return np.mean(stress / (stiffness * material(stress)))


model = fd.FunctionModel({"stretch": stretch}, suspects=["material"], vectorised=False)
"""
STUDY = """
model = "spring.py:model"
qoi = "stretch"
prediction.load = 10
parameters.stiffness = { distribution = "normal", mean = 2, sd = 0.01 }
lab.load = [1, 6]
observables.stretch.noise_sd = "0.5%"

[model_error]
tolerance = "5%"
experiments = 4
repeats = 3
"""
RUNS = {
    "prediction_design.json": ["design-prediction", "spring.toml"],
    "prediction.json": ["predict", "spring.toml", "data.csv"],
}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "spring.py").write_text(MODEL)
    (tmp_path / "spring.toml").write_text(STUDY)
    rows = np.column_stack(list(readings().values()))
    np.savetxt(tmp_path / "data.csv", rows, delimiter=",", header="load,value", comments="")
    return tmp_path


def numbers(path, parse_float=float):
    return {**json.loads(path.read_text(), parse_float=parse_float), "provenance": None}


def to_rounding(text):
    return pytest.approx(float(text), rel=1e-12, abs=1e-14)


def test_from_the_design_through_its_sheet_to_the_interval(folder):
    done = command("design-prediction", "spring.toml", "--out", "out", cwd=folder)
    assert "Expect an interval" in done.stdout
    planned = numbers(folder / "out/prediction_design.json")["experiments"]
    assert [each["repeats"] for each in planned] == [3] * 4
    assert {"scenario", "observable", "at"} <= set(planned[0])

    sheet = folder / "out/data_sheet.csv"
    header, *lines = sheet.read_text().splitlines()
    assert len(lines) == 12
    lines = [f"{line}{real_stretch(float(line.split(',')[0]))[0]}" for line in lines]
    sheet.write_text(filled := "\n".join([header, *lines]))
    done = command("predict", "spring.toml", sheet, "--out", "out", cwd=folder)
    assert "Verdict: inadequate" in done.stdout
    result = numbers(folder / "out/prediction.json")
    assert result["qoi"]["interval"][0] < real_stretch(10) < result["qoi"]["interval"][1]
    assert set(result["next"][0]) == set(planned[0])
    assert sheet.read_text() == filled

    page = (folder / "out/report.html").read_text()
    assert page.index('id="answer"') < page.index("<img")
    assert "What the interval assumes" in page and "could not be drawn" not in page


@pytest.mark.skipif(not importlib.util.find_spec("mpi4py"), reason="MPI is not installed")
@pytest.mark.parametrize("name", RUNS)
def test_two_ranks_and_a_killed_run_give_the_same_result(folder, name):
    def run(out, **options):
        (folder / "calls.log").write_text("")
        command(*RUNS[name], "--out", out, cwd=folder, **options)
        return (folder / "calls.log").stat().st_size

    calls = run("whole")
    run("two", ranks=2)
    run("killed", env={"KILL_AT": str(int(0.8 * calls))}, status=-9)
    assert run("killed") < 0.6 * calls
    whole, two, killed = (numbers(folder / out / name) for out in ("whole", "two", "killed"))
    if np.lib.NumpyVersion(np.__version__) < "2.0.0":  # two ranks then differ in the last bits
        two = numbers(folder / "two" / name, to_rounding)
    assert whole == two
    assert whole == killed


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('tolerance = "5%"', "", "model_error.tolerance: it is missing"),
        ('"5%"', '"five%"', "model_error.tolerance"),
        ('"5%"', '"-5%"', "model_error.tolerance"),
        ('"5%"', "0", "model_error.tolerance"),
        ('"5%"', "nan", "model_error.tolerance"),
        ('"0.5%"', '"0%"', "observables.stretch.noise_sd"),
        ("repeats = 3", "confidence = 90", "model_error.confidence"),
        ("repeats = 3", "repeats = 0", "model_error.repeats"),
        ("repeats = 3", "repeat = 3", "repeats"),
        ('qoi = "stretch"', "", "qoi"),
        ("prediction.load = 10", "prediction.load = 0", "predicts stretch = 0"),
    ],
)
def test_a_bad_study_is_named_with_its_key(folder, monkeypatch, old, new, words):
    monkeypatch.chdir(folder)
    (folder / "spring.toml").write_text(STUDY.replace(old, new))
    with pytest.raises(fd.InputError, match=f"(?s)spring.toml.*{re.escape(words)}"):
        predict(fd.load_study("spring.toml"), "data.csv")


def test_a_row_where_the_model_fails_is_named():
    model = fd.FunctionModel({"stretch": lambda load, stiffness: np.sqrt(load) / stiffness})
    with pytest.raises(fd.ComputationError, match=r"row \d.*load = -1"):
        predict(spring(model=model), {"load": [1, -1, 4], "value": [0.5, 0.5, 1]})


def test_a_model_that_fails_under_large_flaws_still_gets_an_answer():
    def fragile(load, stiffness):
        return np.where(np.abs(stiffness - 2) < 0.7, load / (2 * stiffness), np.nan)

    result = predict(spring(model=fd.FunctionModel({"stretch": fragile})), readings())
    expected = predict(spring(suspect=False), readings())
    assert result.qoi.median == pytest.approx(expected.qoi.median, rel=0.02)


def test_names_stay_text_in_the_report(tmp_path):
    name = "<b>$x_^$"
    model = fd.FunctionModel({name: lambda load, stiffness: load / (2 * stiffness)})
    study = spring(model=model, qoi=name, observables={name: {"noise_sd": "1%"}})
    for result in [predict(study, readings()), fd.design_prediction(study, progress=False)]:
        page = fd.save(result, tmp_path).read_text()
        assert "<b>" not in page and "&lt;b&gt;" in page and "could not be drawn" not in page


def test_design_and_validate_point_here(tmp_path):
    study = spring(validation={"tolerance": 0.5}, search={"evaluations": 10})
    for result in [
        fd.design(study, progress=False),
        fd.validate(study, readings(), progress=False),
    ]:
        assert "fevaldesign design-prediction" in fd.save(result, tmp_path).read_text()


def test_a_noise_in_percent_serves_design_and_calibrate():
    study = spring(validation={"tolerance": 0.05}, search={"evaluations": 10})
    in_units = study.replace(observables={"stretch": {"noise_sd": 0.005 * 1.5}})
    repeats = [fd.design(each, progress=False).repeats for each in (study, in_units)]
    assert repeats[0] == repeats[1] is not None
    uncertain = study.replace(parameters={"stiffness": stats.norm(2, 0.1)})
    assert fd.calibrate(uncertain, readings(), progress=False).noise_sd == {"stretch": "0.5%"}


def test_a_models_doubts_reach_both_results():
    class Doubtful(fd.FunctionModel):
        def doubts(self):
            return {"load": "'load' may also act through a table."}

    study = spring(model=Doubtful({"stretch": lambda load, stiffness: load / (2 * stiffness)}))
    for result in [predict(study, readings()), fd.design_prediction(study, progress=False)]:
        assert any("through a table" in warning for warning in result.warnings)


def test_a_time_limit_stops_the_run_and_the_next_one_finishes_it(tmp_path):
    with pytest.raises(fd.Stopped):
        predict(spring(), readings(), checkpoint=tmp_path, max_time=1e-9)
    resumed = predict(spring(), readings(), checkpoint=tmp_path)
    assert resumed.qoi.interval == predict(spring(), readings()).qoi.interval
