import itertools
import json

import numpy as np
import pytest
from helpers import command
from lab_cases import normal, saved
from noise_cases import WIDE, correlations, line_model, notes, numbers

import fevaldesign as fd

GRID = np.array([0, 0.2, 0.5, 1, 2, 3.5, 5.0])


def design(data=None, span=None, parameters=WIDE, instrument=None, **options):
    study = fd.Study(
        model=line_model(),
        parameters=parameters,
        lab={"dose": 1},
        observables={"y": {"t": span or {"values": GRID}, **(instrument or {})}},
        calibration=options,
    )
    return fd.design_calibration(study, data, progress=False)


def times(result):
    return sorted(e.at["t"] for e in result.experiments)


def information(t, covariance):
    rows = np.column_stack([np.ones(len(t)), t])
    return rows.T @ np.linalg.solve(covariance, rows)


def d_value(matrix):
    return np.linalg.det(matrix) ** -0.5


@pytest.mark.parametrize(("top", "half"), [(1e4, 0.5), (150, 1), (1e9, 3)])
def test_a_slow_model_finds_a_dose_far_finer_than_its_range(top, half):
    model = fd.FunctionModel(
        {"y": lambda dose, a, b, half: a + b * dose / (half + dose)}, vectorised=False
    )
    study = fd.Study(
        model=model, parameters=WIDE | {"half": normal(half, 0.1)}, lab={"dose": [0, top]}
    )
    result = fd.design_calibration(study, progress=False)
    doses = [e.scenario["dose"] for e in result.experiments]
    assert doses[1] == pytest.approx(top * half / (top + 2 * half), rel=0.01)
    assert doses[0] < 1e-4 * half and doses[2] > min(0.99 * top, 1e5 * half)


def test_a_coarse_pool_is_refined_before_a_lab_is_called_unidentifiable():
    model = fd.FunctionModel({"y": lambda t, a, k: a * np.exp(-k * t)}, vectorised=False)
    study = fd.Study(
        model=model, parameters={"a": normal(1, 1), "k": normal(400, 1)}, lab={"t": [0, 1e5]}
    )
    result = fd.design_calibration(study, progress=False)
    assert [e.scenario["t"] for e in result.experiments] == pytest.approx([0, 1 / 400], abs=3e-5)


def test_relative_noise_matches_brute_force(tmp_path):
    def value(t):
        return d_value(information(np.array(t), np.diag((0.05 * (1 + np.array(t))) ** 2)))

    best = min(value(t) for t in itertools.combinations_with_replacement(GRID, 3) if np.ptp(t))
    result = design(noise_sd="5%", experiments=3)
    assert result.value == pytest.approx(best, rel=1e-6)
    assert result.noise_sd == {"y": "5%"}
    per_unit = design(noise="relative", experiments=3)
    assert 0.05 * numbers(per_unit.standard_error) == pytest.approx(numbers(result.standard_error))
    assert "times the relative noise" in saved(per_unit, tmp_path)


def test_relative_noise_at_a_zero_is_warned_of_or_kept_to_the_detection_limit():
    assert notes(design(span=[-3, 3], noise_sd="5%"), "Set detection_limit")
    result = design(span=[-3, 3], noise_sd="5%", instrument={"detection_limit": 0.5})
    assert np.abs(1 + np.array(times(result))).min() == pytest.approx(0.5, abs=1e-3)
    assert not result.warnings


def test_correlated_noise_matches_brute_force():
    every = map(np.array, itertools.combinations(GRID, 4))
    best = min(d_value(information(t, 0.25 * correlations(t, 1.5))) for t in every)
    result = design(noise="correlated", noise_sd=0.5, correlation_length=1.5, experiments=4)
    assert result.value == pytest.approx(best, rel=1e-5)
    assert not result.warnings


def test_correlated_noise_spreads_the_readings_and_says_what_it_assumed():
    result = design(span=[0, 5], noise="correlated", noise_sd=1, experiments=5)
    t = np.array(times(result))
    assert np.diff(t).min() > 0.5
    exact = np.linalg.inv(information(t, correlations(t, 0.5)))
    assert result.covariance == pytest.approx(exact, rel=1e-4)
    assert notes(result, "over a length of 0.5 in t")


@pytest.mark.parametrize("readings", [{}, {"value": [1.1, 0.9, 1.0]}])
def test_a_design_adds_to_what_is_done(readings):
    result = design({"t": [0, 0, 0], "dose": 1} | readings, noise_sd=0.5, experiments=1)
    assert (times(result), result.readings_done) == ([5], 3)
    exact = np.linalg.inv(information(np.array([0, 0, 0, 5]), 0.25 * np.eye(4)))
    assert result.covariance == pytest.approx(exact)


def test_what_is_done_counts_by_its_own_noise_and_its_drift():
    t, sd = np.array([0, 0.1, 4.9, 5]), np.array([0.01, 0.01, 1, 2])
    data = {"t": t, "dose": 1, "value": t, "noise_sd": sd}
    result = design(data, noise="correlated", correlation_length=1, noise_sd=0.5, experiments=1)
    done = information(t, correlations(t, 1.0) * np.outer(sd, sd))
    exact = np.linalg.inv(done + information(np.array([5.0]), [[0.25]]))
    assert result.covariance == pytest.approx(exact, rel=1e-5)
    assert notes(design(data), "the median of the column noise_sd")


def test_what_is_done_may_fix_what_the_lab_cannot():
    result = design({"t": [3], "dose": 1}, span={"values": [0]}, experiments=1)
    assert np.isfinite(result.covariance).all()
    with pytest.raises(fd.InputError, match="unidentifiable anywhere"):
        design({"t": [0], "dose": 1}, span={"values": [0]}, experiments=1)


def test_the_command_takes_data_on_two_ranks(tmp_path):
    model = "import fevaldesign as fd\nmodel = fd.FunctionModel({'y': lambda t, a, b: a + b * t})"
    prior = '{ distribution = "normal", mean = 1, sd = 1 }'
    keys = f"parameters.a = {prior}\nparameters.b = {prior}\nlab.t.values = [0, 1, 2]"
    (tmp_path / "line.py").write_text(model)
    (tmp_path / "study.toml").write_text(f'model = "line.py:model"\n{keys}')
    (tmp_path / "done.csv").write_text("t,value,sigma\n2,3.1,1\n2,2.9,1\n")
    done = command("design-calibration", "study.toml", "done.csv", cwd=tmp_path, ranks=2)
    result = json.loads((tmp_path / "calibration_design.json").read_text())
    assert [e["scenario"]["t"] for e in result["experiments"]] == [0, 0]
    assert "beside the 2 that are done" in done.stdout
    assert any("sigma" in note for note in result["warnings"])
