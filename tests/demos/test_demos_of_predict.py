"""The two demos that go from the design to the interval, and the benchmark that judges it."""

import json
import re

import pytest
from helpers import ROOT, command, python


@pytest.mark.parametrize(
    ("demo", "ranks", "suspect", "true_factor"),
    [
        ("river", 2, "mixing", lambda speed: 1 + 0.5 * speed**2),
        ("thermal", 1, "conductivity", lambda celsius: 1 + 5e-4 * (celsius - 25)),
    ],
)
def test_the_truth_and_its_flaw_are_found(tmp_path, demo, ranks, suspect, true_factor):
    printed = python(ROOT / "demos" / demo / "predict.py", tmp_path, ranks=ranks).stdout
    truth = float(re.search(r"manufactured truth is (\d+\.?\d+)", printed)[1])
    result = json.loads((tmp_path / "prediction/prediction.json").read_text())
    lower, upper = result["qoi"]["interval"]
    # The demo draws its own noise, so the margin is four sd: 1.22 widths of a 90% interval.
    assert abs(truth - (lower + upper) / 2) < 1.22 * (upper - lower)
    assert upper - lower < 0.5 * abs(truth - result["qoi"]["model"])
    assert (result["verdict"], result["flaw"]["term"]) == ("inadequate", suspect)
    band = result["flaw"]["factor"]
    middle = len(band["at"]) // 2
    lower, upper = band["lower"][middle], band["upper"][middle]
    assert 1 < lower < upper < 1.3 * lower
    assert abs(true_factor(band["at"][middle]) - (lower + upper) / 2) < 1.22 * (upper - lower)


def test_a_mesh_that_is_split_over_two_ranks_gives_the_same_interval(tmp_path):
    study = (ROOT / "demos/thermal/conductivity.toml").read_text()
    study = study.replace('"thermal.py', f'"{ROOT}/demos/thermal/thermal.py')
    (tmp_path / "slab.toml").write_text(f"{study}\n[model_options]\ncells = 8\nsteps = 10\n")
    rows = ["q,L,depth,t,value", "1000,0.02,0,1000,272", "2500,0.02,0,1000,610"]
    (tmp_path / "data.csv").write_text("\n".join(rows))
    intervals = []
    for ranks in (1, 2):
        words = ["predict", "slab.toml", "data.csv", "--ranks-per-model", ranks]
        command(*words, ranks=ranks, cwd=tmp_path)
        intervals.append(json.loads((tmp_path / "prediction.json").read_text())["qoi"]["interval"])
    assert intervals[1] == pytest.approx(intervals[0], rel=1e-6)


def test_the_benchmarks_short_cut_gives_the_answer_of_the_public_functions():
    script = """
import contenders, families, numpy, problem
case = problem.draw_problem(families.Reactor(), 1, "right")
for method in (contenders.designed, contenders.designed_with_forecast):
    print(method(case, numpy.random.default_rng(0))[:2])
"""
    short, public = python("-c", script, cwd=ROOT / "benchmarks/model_error").stdout.splitlines()
    assert short == public
