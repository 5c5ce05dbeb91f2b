"""``verify``, and the mesh's term elsewhere, on functions and programs that take Euler steps."""

import json
import math

import numpy as np
import pytest
from helpers import command
from noise_cases import even_noise
from scipy.sparse import identity
from scipy.sparse.linalg import splu

import fevaldesign as fd

SOURCE = """
import os
import signal

import numpy as np

import fevaldesign as fd


def program(steps=8):
    def run(time, rate):
        with open(os.path.join(os.path.dirname(__file__), "calls.log"), "a") as log:
            log.write(f"{steps} ")
        return {"left": (1 - rate * time / steps) ** steps}

    return fd.Simulator(run, refine=lambda: program(2 * steps))


def function(steps=8):
    def left(time, rate):
        with open("calls.log", "a") as log:
            log.write(f"{steps} ")
        if os.environ.get("STOP_AT") == str(steps):
            os.kill(os.getpid(), signal.SIGTERM)
        return (1 - rate * time / steps) ** steps

    return fd.FunctionModel({"left": left}, vectorised=False, refine=lambda: function(2 * steps))
"""
STUDY = """
model = "model.py:{}"
qoi = "left"
prediction.time = 1
parameters.rate = 1
"""


def euler(steps, refine=True):
    functions = {"left": lambda time, rate: (1 - rate * time / steps) ** steps}
    return fd.FunctionModel(functions, refine=(lambda: euler(2 * steps)) if refine else None)


def decay(model, **options):
    return fd.Study(
        model=model,
        qoi="left",
        prediction={"time": 2},
        parameters={"rate": 1},
        lab={"time": [0.2, 1]},
        observables={"left": {"noise_sd": "0.2%"}},
        validation={"tolerance": "1%"},
        model_error={"tolerance": "5%", **options},
    )


def exact_readings():
    times = np.repeat([0.2, 0.4, 0.6, 0.8, 1], 4)
    noise = 1 + 0.002 * np.tile(even_noise(4), 5)
    return {"time": times, "value": np.exp(-times) * noise}


def write(folder, kind):
    (folder / "model.py").write_text(SOURCE)
    (folder / "study.toml").write_text(STUDY.format(kind))


def stored(folder):
    return json.loads((folder / "verification.json").read_text())


@pytest.mark.parametrize("kind", ["function", "program"])
def test_the_command_on_one_and_two_ranks(tmp_path, kind):
    write(tmp_path, kind)
    results = []
    for ranks in 1, 2:
        printed = command("verify", "study.toml", cwd=tmp_path, ranks=ranks).stdout
        results.append(stored(tmp_path)["qoi"])
    qoi = results[0]
    assert qoi == results[1] and qoi["method"] == "refinement"
    assert qoi["values"] == pytest.approx([(1 - 1 / n) ** n for n in (8, 16, 32)])
    assert qoi["error"] == pytest.approx(math.exp(-1) - qoi["value"], rel=0.03)
    assert abs(qoi["extrapolated"] - math.exp(-1)) < qoi["uncertainty"]
    assert "observed order of 1.0" in printed
    page = (tmp_path / "report.html").read_text()
    assert "<img" in page and "could not be drawn" not in page


def test_a_stopped_run_does_not_solve_a_finer_mesh_again(tmp_path):
    write(tmp_path, "function")
    command("verify", "study.toml", cwd=tmp_path, env={"STOP_AT": "16"}, status=75)
    command("verify", "study.toml", cwd=tmp_path)
    # The model's own point is solved again, to see that it has not changed.
    assert (tmp_path / "calls.log").read_text().split() == ["8", "16", "8", "32"]
    assert stored(tmp_path)["qoi"]["values"][1] == pytest.approx((15 / 16) ** 16)


def test_experiments_come_from_the_data_or_else_from_the_lab():
    for data, times in [(None, [1, 0.2]), ({"time": [0.3, 0.7], "value": [1, 1]}, [0.3, 0.7])]:
        experiments = fd.verify(decay(euler(20)), data, progress=False).experiments
        assert [each.scenario["time"] for each in experiments] == times
        limits = [each.extrapolated for each in experiments]
        assert limits == pytest.approx(np.exp(-np.array(times)), rel=1e-3)


def test_the_study_can_set_the_number_of_refinements():
    results = [fd.verify(decay(euler(10), refinements=n), progress=False) for n in (1, 2, 5)]
    assert [len(each.meshes) for each in results] == [2, 3, 6]
    bands = [each.qoi.uncertainty for each in results]
    assert bands == sorted(bands, reverse=True)
    assert all(abs(each.qoi.extrapolated - math.exp(-2)) < each.qoi.uncertainty for each in results)


def test_a_model_with_no_finer_version_is_refused_with_the_cure():
    with pytest.raises(fd.InputError, match=r"model: there is nothing to verify.*give it 'refine'"):
        fd.verify(decay(euler(10, refine=False)), progress=False)
    with pytest.raises(fd.InputError, match="refine: it is a FunctionModel"):
        fd.FunctionModel({"y": lambda x: x}, refine=euler(2))


def test_a_refinement_that_repeats_its_mesh_is_no_sign_of_convergence():
    def stuck(steps):
        functions = {"left": lambda time, rate: (1 - rate * time / steps) ** steps}
        return fd.FunctionModel(functions, refine=lambda: stuck(20))

    result = fd.verify(decay(stuck(10)), progress=False)
    assert result.qoi.convergence == "unknown"
    assert abs(result.qoi.extrapolated - math.exp(-2)) < result.qoi.uncertainty
    assert result.warnings[0].startswith("Refinement 2 gives exactly the same values of 'left'")


def test_a_finer_model_may_differ_only_in_what_no_fingerprint_can_read():
    def opaque(steps):
        factors = splu(identity(steps, format="csc"))

        def left(time, rate):
            return (1 - rate * time / factors.shape[0]) ** factors.shape[0]

        return fd.FunctionModel({"left": left}, refine=lambda: opaque(2 * steps))

    result = fd.verify(decay(opaque(20)), progress=False)
    assert result.qoi.extrapolated == pytest.approx(math.exp(-2), rel=1e-3)
    assert not result.warnings


def too_large():
    raise MemoryError("Unable to allocate 80 GiB")


@pytest.mark.parametrize(
    ("refine", "reason"),
    [
        (too_large, "80 GiB"),
        (lambda: 3, "gave int, not a model"),
        (lambda: fd.FunctionModel({"other": lambda time: time}), "no output 'left'"),
        (lambda: fd.FunctionModel({"left": lambda time: np.nan * time}), "NaN"),
    ],
)
def test_a_refinement_that_fails_is_left_out_and_the_rest_stands(refine, reason):
    middle, model = euler(20), euler(10)
    middle._refine, model._refine = refine, lambda: middle
    result = fd.verify(decay(model), progress=False)
    assert result.qoi.values == pytest.approx([0.8**10, 0.9**20])
    assert abs(result.qoi.extrapolated - math.exp(-2)) < result.qoi.uncertainty
    assert result.warnings[0].startswith("Refinement 2 of the mesh was left out")
    assert reason in result.warnings[0]


def test_a_divergent_quantity_gets_no_converged_value(tmp_path):
    def corner(n):
        stress = {"left": lambda time, rate: rate * time * n ** (1 / 3)}
        return fd.FunctionModel(stress, refine=lambda: corner(2 * n))

    result = fd.verify(decay(corner(8)), progress=False)
    assert (result.qoi.convergence, result.qoi.error) == ("divergent", None)
    assert result.qoi.order == pytest.approx(-1 / 3, abs=0.01)
    assert "could not be drawn" not in fd.save(result, tmp_path).read_text()
    predicted = fd.predict(decay(corner(8)), {"time": [0.5, 1], "value": [1, 2]}, progress=False)
    assert any("left (time = 2) diverges" in warning for warning in predicted.warnings)


def test_predict_does_not_take_the_time_step_for_a_flaw():
    result = fd.predict(decay(euler(10), refinements=4), exact_readings(), progress=False)
    assert result.qoi.median == pytest.approx(math.exp(-2), rel=0.01)
    assert (result.verdict, result.culprits[0].kind) == ("inadequate", "mesh")
    assert result.mesh.refine_first and result.mesh.probability_if_converged > 0.7
    assert not result.flaw_seen
    discrete = fd.predict(decay(euler(10), mesh=False), exact_readings(), progress=False)
    assert discrete.flaw_seen and discrete.mesh.reason == "The study sets mesh = false."


def test_mesh_false_gives_the_answer_of_a_model_with_no_finer_version():
    off, without = (
        fd.predict(study, exact_readings(), progress=False)
        for study in (decay(euler(10), mesh=False), decay(euler(10, refine=False)))
    )
    assert off.qoi.interval == without.qoi.interval
    assert without.mesh.error is None and "no finer version" in without.mesh.reason


def test_a_fine_mesh_is_not_named():
    result = fd.predict(decay(euler(10_000)), exact_readings(), progress=False)
    assert not result.mesh.refine_first and result.culprits[0].kind != "mesh"


def test_the_mesh_s_doubt_has_its_closed_form_where_nothing_else_is_in_doubt():
    """Two meshes give the correction d * 4 / 3, and a standard deviation of d * 3 / 2."""

    def shifted(d):
        functions = {"y": lambda x: x * (1 + d), "z": lambda x: x}
        return fd.FunctionModel(functions, refine=None if d else lambda: shifted(0.002))

    study = fd.Study(
        model=shifted(0),
        qoi="y",
        prediction={"x": 2},
        observables={"z": {"noise_sd": 0.01}},
        model_error={"tolerance": "5%", "particles": 8192},
    )
    sound = fd.ErrorPrior(flaw_chance=0, discrepancy_chance=0, nugget_chance=0)
    values = fd.predict(study, {"x": [1], "value": [1]}, prior=sound, progress=False).qoi.values
    assert (values.mean() - 2, values.std()) == pytest.approx((0.004 * 4 / 3, 0.006), rel=0.03)


def test_a_design_avoids_the_sensor_whose_mesh_error_is_in_doubt():
    def gauges(n, rough):
        def gauge(load, stiffness, x):
            return load / stiffness * (1 + (x == rough) * (-1) ** int(math.log2(n)) / n)

        functions = {"tip": lambda load, stiffness: load / stiffness, "gauge": gauge}
        return fd.FunctionModel(functions, refine=lambda: gauges(2 * n, rough))

    for rough in 0, 1:
        study = fd.Study(
            model=gauges(4, rough),
            qoi="tip",
            prediction={"load": 10},
            parameters={"stiffness": 2},
            lab={"load": [1, 6]},
            observables={"gauge": {"x": {"values": [0, 1]}, "noise_sd": "0.5%"}},
        )
        design = fd.design_prediction(study, progress=False)
        assert sum(each.repeats for each in design.experiments if each.at["x"] == rough) <= 4


def test_validate_gives_the_comparison_of_asme_vv_20():
    rate = {"distribution": "normal", "mean": 1, "sd": 0.01}
    study = decay(euler(10)).replace(parameters={"rate": rate})
    readings = np.exp(-1) + np.array([-0.003, 0.001, 0.002])
    result = fd.validate(study, {"time": 1, "value": readings}, progress=False)
    comparison, error = result.experiments[0].comparison, np.exp(-1) - 0.9**10
    assert (comparison.error, comparison.mesh_error) == pytest.approx((-error, error), rel=0.02)
    assert comparison.input == pytest.approx(0.01 * 0.9**9, rel=0.01)
    assert comparison.experimental == pytest.approx(readings.std(ddof=1) / 3**0.5)
    assert error / 2 < comparison.numerical < error
    parts = comparison.numerical, comparison.input, comparison.experimental
    assert comparison.validation == pytest.approx(np.linalg.norm(parts))
    assert any("judges this mesh" in warning for warning in result.warnings)
    off = fd.validate(decay(euler(10), mesh=False), {"time": 1, "value": [0.4]}, progress=False)
    assert off.experiments[0].comparison.numerical is None
    assert off.experiments[0].comparison.experimental == pytest.approx(0.002 * 0.4)
