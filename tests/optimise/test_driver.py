"""The search driver, and each way in which PyNomad is known to fail."""

import os
import signal

import numpy as np
import pytest
from helpers import python
from hypothesis import given, settings
from hypothesis import strategies as st

import fevaldesign as fd
from fevaldesign.optimise.driver import minimise
from fevaldesign.optimise.history import Objective
from fevaldesign.optimise.nomad import run_nomad
from fevaldesign.optimise.space import Space
from fevaldesign.study.axes import Axis

SQUARE = {"x": Axis(0, 1), "y": Axis(0, 1)}


def search(function, axes=SQUARE, *, slack=None, costly=False, seed=0, **options):
    def measure(points):
        values = [function(**point) for point in points]
        return [value if isinstance(value, str) else np.array([value]) for value in values]

    objective = Objective(measure, lambda value: value, costly=costly)
    return minimise(Space(axes, slack), objective, seed=seed, **options)


def nomad_path(function=lambda u: ((u - 0.3) ** 2).sum(), start=(0.9, 0.9), seed=1):
    path = []

    def objective(unit):
        path.append(unit.tolist())
        return function(unit)

    options = {"evaluations": 60, "frame": 0.1, "precision": 1e-6, "seed": seed}
    run_nomad(objective, np.array(start), levels=[0, 0], **options)
    return path


def test_nomad_descends_and_repeats_its_seed():
    first = nomad_path()
    assert np.abs(np.array(first) - 0.3).max(axis=1).min() < 0.02
    assert nomad_path() == first
    assert nomad_path(seed=2) != first
    assert nomad_path(seed=2**62) != first


def test_start_outside_the_bounds():
    assert nomad_path(start=(1 + 1e-12, -1e-12))[0] == [1, 0]


def test_failure_at_the_start():
    assert len(nomad_path(lambda unit: np.nan)) >= 1


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_exceptions_come_back(error):
    calls = []

    def objective(unit):
        calls.append(unit)
        if len(calls) == 7:
            raise error
        return unit.sum()

    with pytest.raises(error):
        nomad_path(objective)
    assert len(calls) == 7
    assert len(nomad_path()) == 60


def test_nested_search_is_refused():
    with pytest.raises(fd.InputError, match="inside another"):
        nomad_path(lambda unit: len(nomad_path()))


def test_ctrl_c_during_and_after_a_search():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            nomad_path(lambda unit: os.kill(os.getpid(), signal.SIGINT) or 1.0)
        assert len(nomad_path()) == 60
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, before)


def test_ctrl_c_at_any_moment_is_never_lost():
    script = """
import os, random, signal, subprocess, time, numpy as np
from fevaldesign.optimise.nomad import run_nomad
signal.signal(signal.SIGINT, signal.default_int_handler)
random.seed(0)
options = {"evaluations": 8, "frame": 0.1, "precision": 1e-6, "seed": 1}
for trial in range(15):
    try:
        line = f"sleep {random.uniform(0.1, 0.12)}; kill -INT {os.getpid()}"
        sender = subprocess.Popen(["sh", "-c", line])
        end = time.time() + 20
        while time.time() < end:
            run_nomad(np.sum, np.ones(2), levels=[0, 0], **options)
        raise SystemExit(f"lost in trial {trial}")
    except KeyboardInterrupt:
        sender.wait()
print("all caught")
"""
    assert python("-c", script).stdout.endswith("all caught\n")


@pytest.mark.parametrize("costly", [False, True])
@pytest.mark.parametrize("level", [0.0, 3.0])
def test_flat_objective(costly, level):
    assert search(lambda x, y: level, costly=costly).value == level


@settings(max_examples=8)
@given(size=st.integers(-20, 20), width=st.integers(-12, 12), centre=st.floats(0.05, 0.95))
def test_units_of_objective_and_variables_do_not_matter(size, width, centre):
    unit = 10.0**width
    found = search(lambda x: 10.0**size * (1 + abs(x / unit - centre)), {"x": Axis(0, unit)})
    assert found.point["x"] / unit == pytest.approx(centre, abs=1e-6)


def test_shekel_is_solved_for_most_seeds():
    centres = np.array([[4, 4, 4, 4], [1, 1, 1, 1], [8, 8, 8, 8], [6, 6, 6, 6], [3, 7, 3, 7]])

    def shekel(**point):
        squares = ((centres - list(point.values())) ** 2).sum(axis=1)
        return -(1 / (squares + np.array([0.1, 0.2, 0.2, 0.4, 0.4]))).sum()

    values = [search(shekel, dict.fromkeys("abcd", Axis(0, 10)), seed=s).value for s in range(10)]
    assert sum(value == pytest.approx(-10.1532, abs=1e-3) for value in values) >= 8


@pytest.mark.parametrize("costly", [False, True])
def test_constraint_is_met_exactly(costly):
    found = search(
        lambda x, y: -x - 2 * y, slack=lambda p: [1 - p["x"] ** 2 - p["y"] ** 2], costly=costly
    )
    assert found.point["x"] ** 2 + found.point["y"] ** 2 <= 1
    assert found.value == pytest.approx(-np.sqrt(5), abs=1e-5)


@pytest.mark.parametrize("costly", [False, True])
def test_mixed_discrete_fixed_and_continuous(costly):
    axes = {"n": Axis.of(1, 2, 3, 5, 8, 13), "c": Axis.of(7), "x": Axis(0, 1)}
    found = search(
        lambda n, c, x: c + 30 * (x - n / 13) ** 2 + 0.1 * (n - 5.4) ** 2, axes, costly=costly
    )
    assert found.point == {"n": 5, "c": 7, "x": pytest.approx(5 / 13, abs=1e-3)}


def test_large_finite_space():
    axes = dict.fromkeys("xy", Axis.of(*range(200)))
    assert search(lambda x, y: (x - 41) ** 2 + abs(y - 170), axes).point == {"x": 41, "y": 170}


def test_optimum_at_the_edge_of_a_failing_region():
    found = search(lambda x, y: "failed" if x > 0.6 else (y - 0.5) ** 2 - x)
    assert found.value == pytest.approx(-0.6, abs=1e-3)
    assert found.history.failures


@pytest.mark.parametrize("costly", [False, True])
@pytest.mark.parametrize("budget", [1, 5, 30])
def test_budget_is_kept(costly, budget):
    calls = []
    found = search(
        lambda x, y: calls.append(x) or np.hypot(x - 0.3, y - 0.6),
        evaluations=budget,
        costly=costly,
    )
    assert 1 <= len(calls) <= budget
    assert found.point is not None
