"""Functions that would give wrong numbers with no error of their own."""

import json
import math

import numpy as np
import pytest
from helpers import command
from scipy.integrate import solve_ivp
from studies import decay

import fevaldesign as fd
from fevaldesign.runtime.collectives import could_use_mpi

DATA = {"dose": [1, 2, 3], "t": [6, 24, 48], "value": [0.55, 0.18, 0.025]}
COUPLED = {
    "first": lambda dose, rate, t: dose * np.exp(-rate[0] * t),
    "last": lambda dose, rate, t: dose[-1] * np.exp(-rate * t),
    "maximum": lambda dose, rate, t: np.max(dose * np.exp(-rate * t)),
    "normalised": lambda dose, rate, t: dose * np.exp(-rate * 48 * t / t.max()),
    "running sum": lambda dose, rate, t: np.cumsum(dose * np.exp(-rate * t)),
    "sorted": lambda dose, rate, t: np.sort(dose * np.exp(-rate * t)),
}


def study_of(level, **options):
    functions = {"final": lambda dose, rate: dose * np.exp(-24 * rate), "level": level}
    return decay(model=fd.FunctionModel(functions, **options), validation={"tolerance": 0.1})


@pytest.mark.parametrize("slip", COUPLED)
@pytest.mark.parametrize("method", [fd.validate, fd.calibrate])
def test_rows_that_affect_each_other_are_refused(slip, method):
    with pytest.raises(fd.InputError, match=r"'level' lets the rows.*vectorised=False"):
        method(study_of(COUPLED[slip]), DATA, progress=False)


def test_a_slip_in_a_parameter_that_varies_little_is_refused():
    narrow = {"rate": {"distribution": "normal", "mean": 0.1, "sd": 1e-4}}
    with pytest.raises(fd.InputError, match="'level' lets the rows"):
        fd.validate(study_of(COUPLED["first"]).replace(parameters=narrow), DATA, progress=False)


def test_a_gradient_whose_rows_affect_each_other_is_refused():
    def gradient(dose, rate):
        return {"dose": np.exp(-24 * rate[0])}

    study = study_of(COUPLED["first"], gradients={"final": gradient})
    with pytest.raises(fd.InputError, match="the gradient of 'final' lets the rows"):
        fd.influence(study, progress=False)


def test_one_solve_of_all_rows_and_random_noise_are_allowed():
    def shared(dose, rate, t):
        return solve_ivp(lambda _, y: -rate * t * y, (0, 1), dose, rtol=1e-4).y[:, -1]

    rng = np.random.default_rng(0)

    def random(dose, rate, t):
        return dose * np.exp(-rate * t) + rng.normal(0, 0.03, len(t))

    for level in (shared, random):
        study = study_of(level).replace(qoi=None, validation={"tolerance": 0.3, "samples": 256})
        assert fd.validate(study, DATA, progress=False).verdict == "not invalidated"


@pytest.mark.parametrize("vectorised", [False, True])
def test_a_complex_value_is_a_failed_point(vectorised):
    def rise(x, a, start):
        return a * (np.emath.sqrt(x - start) if vectorised else (x - start) ** 0.5)

    x = np.linspace(1, 10, 12)
    study = fd.Study(
        model=fd.FunctionModel({"rise": rise}, vectorised=vectorised),
        parameters={
            "a": {"distribution": "normal", "mean": 1, "sd": 1},
            "start": {"distribution": "normal", "mean": 0, "sd": 0.5},
        },
    )
    values = study.model.evaluate("rise", {"x": [0, 5], "a": 2, "start": 1}).values.ravel()
    np.testing.assert_equal(values, [np.nan, 4])
    result = fd.calibrate(study, {"x": x, "value": 2 * np.sqrt(x - 0.95)}, progress=False)
    assert result.parameters["start"].mean() == pytest.approx(0.95, abs=1e-4)


def test_a_study_with_no_controls():
    parameters = {"w": {"distribution": "normal", "mean": 2, "sd": 0.1}, "h": 3}
    for model in [
        fd.FunctionModel({"area": lambda w, h: w * h}),
        fd.Simulator(lambda w, h: {"area": w * h}),
    ]:
        result = fd.influence(
            fd.Study(model=model, qoi="area", parameters=parameters), progress=False
        )
        assert result.prediction.matrix == pytest.approx(np.array([[9, 6], [6, 4.01]]), rel=1e-6)


def test_only_functions_that_can_reach_mpi_are_tested_for_it():
    from mpi4py import MPI

    comm = MPI.COMM_WORLD

    def imports_it(x):
        from mpi4py import MPI

        return MPI.COMM_WORLD.allreduce(x)

    assert could_use_mpi(imports_it)
    assert could_use_mpi(fd.FunctionModel({"f": lambda x: comm.allreduce(x)}))
    assert not could_use_mpi(fd.FunctionModel({"f": lambda x: np.exp(x) + math.pi}))
    assert not could_use_mpi(lambda x: fd.Series(t=[0], value=solve_ivp(x)))


COLLECTIVE = """
import time
from mpi4py import MPI
import fevaldesign as fd

def blended(q, k):
    return MPI.COMM_WORLD.allreduce(q / k) / MPI.COMM_WORLD.size

def broadcast(q, k):
    return {"mean": float(MPI.COMM_WORLD.bcast(q / k))}

pauses = [1.2]

def slow_at_first(q, k):
    time.sleep(pauses.pop() if pauses else 0)
    return MPI.COMM_SELF.allreduce(q / k)

refused = fd.FunctionModel({"mean": blended}, vectorised=False)
simulator = fd.Simulator(broadcast)
together = fd.FunctionModel({"mean": blended}, vectorised=False, comm=MPI.COMM_WORLD)
apart = fd.FunctionModel({"mean": slow_at_first}, vectorised=False)
"""


def influence_on_two_ranks(folder, model, status):
    (folder / "model.py").write_text(COLLECTIVE)
    (folder / "study.toml").write_text(
        f'model = "model.py:{model}"\nqoi = "mean"\nprediction.q = 3\n'
        'parameters.k = { distribution = "uniform", lower = 0.5, upper = 1.5 }\n'
        'sampling = { method = "gauss", samples = 7 }'
    )
    return command("influence", "study.toml", cwd=folder, ranks=2, timeout=120, status=status)


@pytest.mark.parametrize("model", ["refused", "simulator"])
def test_a_collective_function_is_refused_with_the_cure(tmp_path, model):
    message = influence_on_two_ranks(tmp_path, model, status=2).stderr
    assert message.count("'mean' is collective") == 1
    assert "COMM_SELF" in message and "comm=MPI.COMM_WORLD" in message


@pytest.mark.parametrize("model", ["together", "apart"])
def test_both_cures_give_the_right_mean(tmp_path, model):
    influence_on_two_ranks(tmp_path, model, status=0)
    result = json.loads((tmp_path / "influence.json").read_text())
    assert result["prediction"]["qoi"]["mean"] == pytest.approx(3 * math.log(3), rel=1e-6)
