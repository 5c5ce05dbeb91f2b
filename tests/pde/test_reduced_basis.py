"""A reduced basis gives the numbers of full solves, from a few factorisations."""

from fevaldesign import pde

# isort: split
import json
import sys
from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import command, python
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from pde_zoo import constants, left, right, scalar, sides
from studies import design, influence
from ufl import avg, dot, dx, grad, jump

import fevaldesign as fd
from fevaldesign.columns import take
from fevaldesign.errors import ComputationError, InputError
from fevaldesign.sensitivity import rules

SELF = MPI.COMM_SELF
MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg"}
POINTS = {"x": np.array([0.2, 0.5, 0.9]), "y": np.array([0.3, 0.8, 0.5])}


def by_layer(x, values):
    """Return one of the values in each of as many equal layers."""
    result = values[-1]
    for number in reversed(range(len(values) - 1)):
        result = ufl.conditional(x < (number + 1) / len(values), values[number], result)
    return result


def wall(comm=SELF, layers=4, petsc_options=None, **options):
    """Layers in series, with a flux into one face. Its temperature is ``q mean(1 / k)``."""
    domain, u, v, x = scalar(comm, 40)
    inputs = constants(domain, q=1, **{f"k{i}": 1 + i for i in range(layers)})
    q, *k = inputs.values()
    ds = sides(domain)
    residual = by_layer(x[0], k) * dot(grad(u), grad(v)) * dx - q * v * ds(2)
    problem = pde.Problem(residual, u, [pde.Dirichlet(0, facets=left)], petsc_options=petsc_options)
    outputs = {"face": u * ds(2), "squared": u**2 * ds(2), "probe": pde.PointValue(u)}
    return pde.UFLModel(problem, inputs=inputs, outputs=outputs, **options)


def wall_study(model, samples=64, **keys):
    names = [name for name in model.arguments("face") if name != "q"]
    parameters = {
        name: {"distribution": "lognormal", "mean": 1 + i, "sd": 0.2 * (1 + i)}
        for i, name in enumerate(names)
    }
    sampling = {"method": "sobol", "samples": samples}
    usual = {"qoi": "face", "prediction": {"q": 3}, "parameters": parameters, "sampling": sampling}
    return fd.Study(model=model, **usual | keys)


def series_matrix(study, power):
    """Return the influence matrix of ``(q mean(1 / k))**power``, with no scaling."""
    rule = rules.random(study.parameters, "sobol", study.sampling.samples, study.seed)
    k = np.column_stack(list(rule.columns.values()))
    resistance = (1 / k).mean(axis=1, keepdims=True)
    gradients = np.hstack([resistance, -3 / k**2 / k.shape[1]])
    gradients *= power * (3 * resistance) ** (power - 1)
    return gradients.T @ gradients / len(k)


def assert_series(model, qoi):
    study = wall_study(model, 256, qoi=qoi)
    study = study.replace(scaling=dict.fromkeys(study.inputs, 1))
    found = fd.influence(study, progress=False).prediction.matrix
    expected = series_matrix(study, 1 if qoi == "face" else 2)
    assert np.abs(found - expected).max() < 1e-7 * np.abs(expected).max()
    assert model.counts["factorisations"] == 2


@pytest.mark.parametrize("qoi", ["face", "squared"])
@pytest.mark.parametrize("keys", [{}, {"layers": 8}, {"petsc_options": MULTIGRID}])
def test_layers_in_series(qoi, keys):
    assert_series(wall(**keys), qoi)


def samples(model, output, seed=0, spread=0.1, count=64):
    random = np.random.default_rng(seed)
    names = [name for name in model.arguments(output) if name not in POINTS]
    return {name: np.exp(random.normal(0, spread, count)) for name in names}


def evaluated(model, output, points, population):
    sensors = POINTS if model.sensor_parameters(output) else None
    with model._sampling(population):
        values, gradients = model.evaluate(output, points, sensors=sensors, wrt=list(points))
    return np.concatenate([values[..., None], gradients], axis=-1)


def assert_as_in_full(model, output, population, *, is_reduced=True):
    before = model.counts["factorisations"]
    found = evaluated(model, output, population, population)
    assert not is_reduced or model.counts["factorisations"] - before < 16
    few = slice(None, None, 8)
    expected = evaluated(model, output, take(population, few), None)
    assert np.abs(found[few] - expected).max() < 1e-6 * np.abs(expected).max()


@cache
def coupled():
    """A fixed flow carries heat, which drives a second problem. Inputs are in every place."""
    domain, u, v, x = scalar(SELF, 44)
    potential, w = fem.Function(u.function_space), fem.Function(u.function_space)
    inputs = constants(domain, k=1, edge=1)
    k, edge = inputs.values()
    ends = [pde.Dirichlet(0, facets=left), pde.Dirichlet(1 + x[1], facets=right)]
    heat = k * dot(grad(u), grad(v)) + (3 * dot(grad(potential), grad(u)) - k * x[1]) * v
    problems = [
        pde.Problem(dot(grad(potential), grad(v)) * dx, potential, ends),
        pde.Problem(heat * dx, u, [pde.Dirichlet(edge * ufl.sin(3 * x[1]), facets=left)]),
        pde.Problem((dot(grad(w), grad(v)) / k + (w - u) * v) * dx, w),
    ]
    outputs = {
        "linear": k * u * dx,
        "ratio": pde.Mean(u, dx) / pde.Mean(u * x[0], dx),
        "second": w * x[0] * dx,
        "cubed": w**3 * dx,
        "probe": pde.PointValue(u + w),
    }
    return pde.UFLModel(problems, inputs=inputs, outputs=outputs)


@settings(max_examples=10)
@given(st.sampled_from(["linear", "ratio", "second", "cubed", "probe"]), st.integers(0, 1000))
def test_any_output_of_coupled_problems(output, seed):
    assert_as_in_full(coupled(), output, samples(coupled(), output, seed))


def test_interior_facets_and_a_tensor_of_inputs():
    domain = mesh.create_unit_square(SELF, 24, 24)
    space = fem.functionspace(domain, ("DG", 1))
    u, v = fem.Function(space), ufl.TestFunction(space)
    tensor, contact = fem.Constant(domain, np.eye(2)), fem.Constant(domain, 1.0)
    residual = (dot(tensor * grad(u), grad(v)) - v) * dx + u * v * sides(domain)(1)
    residual += 30 * avg(contact) * jump(u) * jump(v) * ufl.dS
    inputs = {"along": tensor[0, 0], "across": tensor[1, 1], "contact": contact}
    model = pde.UFLModel(pde.Problem(residual, u), inputs=inputs, outputs={"h": u**2 * dx})
    assert_as_in_full(model, "h", samples(model, "h", spread=0.03))


def test_a_penalty_does_not_hide_the_other_equations():
    domain, u, v, x = scalar(SELF, 40)
    inputs = constants(domain, k=1, h=1)
    residual = (by_layer(x[1], list(inputs.values())) * dot(grad(u), grad(v)) - x[0] * v) * dx
    residual += 1e9 * (u - 1) * v * sides(domain)(1)
    model = pde.UFLModel(pde.Problem(residual, u), inputs=inputs, outputs={"h": u**2 * dx})
    assert_as_in_full(model, "h", samples(model, "h"), is_reduced=False)


@pytest.mark.parametrize("output", ["tip", "squared"])
def test_an_output_that_reads_a_faint_part_of_the_field(output):
    """The tip of this fin has 1e-13 of its base's temperature."""
    domain, u, v, _ = scalar(SELF, 40)
    inputs = constants(domain, loss=1, base=1)
    residual = (dot(grad(u), grad(v)) + 900 * inputs["loss"] * u * v) * dx
    problem = pde.Problem(residual, u, [pde.Dirichlet(inputs["base"], facets=left)])
    outputs = {"tip": u * sides(domain)(2), "squared": u**2 * sides(domain)(2)}
    model = pde.UFLModel(problem, inputs=inputs, outputs=outputs)
    population = samples(model, output)
    found, expected = (evaluated(model, output, population, each) for each in (population, None))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_sample_far_from_the_others_is_solved_in_full_or_fails_as_it_would():
    model = coupled()
    population = samples(model, "probe")
    evaluated(model, "probe", population, population)
    far, before = {"k": np.array([0.01]), "edge": np.ones(1)}, model.counts["factorisations"]
    found = evaluated(model, "probe", far, population)
    assert model.counts["factorisations"] == before + 2
    np.testing.assert_allclose(found, evaluated(model, "probe", far, None), rtol=1e-7)
    with pytest.raises(ComputationError, match="k = 0"):
        evaluated(model, "probe", far | {"k": np.zeros(1)}, population)


@pytest.mark.parametrize("is_trained_on", [False, True])
def test_a_singular_sample_is_refused(is_trained_on):
    """With no film, nothing carries the heat away."""
    domain, u, v, x = scalar(SELF, 40)
    inputs = constants(domain, k=1, film=1)
    residual = (inputs["k"] * dot(grad(u), grad(v)) - x[1] * v) * dx
    residual += inputs["film"] * u * v * ufl.ds
    model = pde.UFLModel(pde.Problem(residual, u), inputs=inputs, outputs={"h": u * dx})
    population = samples(model, "h")
    population["film"][0] *= not is_trained_on
    assert_as_in_full(model, "h", take(population, slice(1, None)))
    with pytest.raises(ComputationError, match="singular"):
        evaluated(model, "h", {"k": np.ones(1), "film": np.zeros(1)}, population)


@pytest.mark.parametrize("output", ["face", "probe"])
@pytest.mark.parametrize("petsc_options", [None, MULTIGRID])
def test_a_result_does_not_depend_on_earlier_calls(output, petsc_options):
    fresh, used = (wall(petsc_options=petsc_options) for _ in range(2))
    population, other = (samples(fresh, output, seed) for seed in (1, 2))
    last = take(population, slice(-2, None))
    for earlier in (None, other):
        evaluated(used, output, last, earlier)
    found = evaluated(used, output, population, population)[-2:]
    assert (found == evaluated(fresh, output, last, population)).all()


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"reduced_basis": False}, 64),
        ({"method": "adjoint"}, 64),
        ({"memory": 0}, 64),
        ({"layers": 2}, 31),
        ({"layers": 5}, 64),
    ],
)
def test_it_is_not_used_if_it_is_turned_off_has_no_room_or_would_not_pay(options, count):
    model = wall(**options)
    influence(wall_study(model, count))
    assert model.counts["reduced_solves"] == 0 and model.counts["factorisations"] >= count
    with pytest.raises(InputError, match="True or False"):
        wall(reduced_basis="no")


def test_its_memory_is_bounded():
    model = wall(memory=2)
    resources = model._context.resources
    for seed in range(12):
        assert_as_in_full(model, "squared", samples(model, "squared", seed))
        assert 0 < resources.bases.size + model._tape.blocks[0].operator.terms.size <= 1e6


def test_a_search_trains_one_basis_for_all_scenarios():
    keys = {"qoi": "squared", "lab": {"q": [1, 2]}, "observables": {"probe": {"x": 0.9, "y": 0.5}}}
    study = wall_study(wall(), **keys)
    assert design(study).validation.scenario == {"q": 2}
    assert study.model.counts["factorisations"] <= 6


def readings(truth, noise):
    x = np.array([0.25, 0.5, 0.75, 1.0])
    values = np.cumsum(1 / np.array(truth)) / 4
    return {"q": np.ones(4), "x": x, "y": np.full(4, 0.5), "probe": values, "noise_sd": [noise] * 4}


def test_a_chain_is_that_of_the_closed_form():
    def series(q, x, y, k0, k1, k2, k3):
        return q * sum(np.clip(x - i / 4, 0, 0.25) / k for i, k in enumerate([k0, k1, k2, k3]))

    keys = {"qoi": None, "prediction": {}, "observables": {"probe": {"x": [0, 1], "y": [0, 1]}}}
    keys |= {"lab": {"q": [1, 2]}, "calibration": {"method": "mcmc", "steps": 60}}
    study, data = wall_study(wall(), **keys), readings([1.1, 1.9, 3.3, 4.2], 0.002)
    found = fd.calibrate(study, data, progress=False)
    closed = study.replace(model=fd.FunctionModel({"probe": series}, vectorised=False))
    for name, expected in fd.calibrate(closed, data, progress=False).posterior.items():
        assert found.posterior[name].mean == pytest.approx(expected.mean, rel=1e-4)
    assert study.model.counts["factorisations"] < 60 < study.model.counts["reduced_solves"] / 10


def test_the_tails_of_a_limit_and_a_validation():
    def results(model):
        study = wall_study(
            model,
            parameters={f"k{i}": {"value": 1 + i, "scatter": "5%"} for i in range(1, 4)}
            | {"k0": {"distribution": "normal", "mean": 1, "sd": 0.05}},
            lab={"q": [1, 2]},
            observables={"probe": {"x": [0, 1], "y": [0, 1]}},
            model_error={"limit": {"below": 1.7, "share": 0.9}, "mesh": False},
            validation={"tolerance": 0.2},
        )
        data = readings([1, 2, 3, 4], 0.002)
        limit = fd.predict(study, data, progress=False).limit
        before = model.counts["reduced_solves"]
        fd.validate(study, data, progress=False)
        return limit.share.median, before, model.counts["reduced_solves"] - before

    (share, *reduced), (expected, *_) = results(wall()), results(wall(reduced_basis=False))
    assert share == pytest.approx(expected, rel=1e-6) and min(reduced) >= 64


RIVER = """
model = "river"
model_options = { size = 0.1, inlet_size = 0.02, reduced_basis = true }
qoi = "between_docks"
parameters.k = { distribution = "normal", mean = -4, sd = 0.2 }
prediction = { z0 = 0.75, L = 0.6, c = 2 }
lab = { z0 = [0.1, 1.9], L = [0.2, 0.3], c = 1 }
sampling = { method = "sobol", samples = 48 }
[observables.cell_mean]
"""


def test_the_rivers_design_in_full_on_two_ranks_and_after_a_kill(tmp_path):
    def designed(text, **options):
        (tmp_path / "study.toml").write_text(text)
        study = fd.load_study(tmp_path / "study.toml")
        return fd.design(study, progress=False, **options), study.model.counts["factorisations"]

    def saved(result):
        fd.save(result, tmp_path / "saved")
        return json.loads((tmp_path / "saved" / "design.json").read_text()) | {"provenance": 0}

    full, _ = designed(RIVER.replace("true", "false"))
    ours, factorisations = designed(RIVER, checkpoint=tmp_path / "records")
    assert factorisations <= 5
    assert ours.prediction.matrix == pytest.approx(full.prediction.matrix, abs=1e-8)
    assert ours.validation.scenario == pytest.approx(full.validation.scenario, abs=1e-5)
    assert [sensor.at for sensor in ours.sensors[:5]] == [sensor.at for sensor in full.sensors[:5]]

    (records,) = (tmp_path / "records").iterdir()
    records.write_bytes(records.read_bytes()[:-500_000])  # within the sensor map
    assert saved(designed(RIVER, checkpoint=tmp_path / "records")[0]) == saved(ours)
    command("design", "study.toml", cwd=tmp_path, ranks=2)
    assert json.loads((tmp_path / "design.json").read_text()) | {"provenance": 0} == saved(ours)


def test_a_mesh_that_is_split_over_two_ranks():
    done = python("-m", "mpi4py", __file__, ranks=2, env={"PYTHONPATH": ":".join(sys.path)})
    assert done.stdout.count("done") == 2


if __name__ == "__main__":
    assert_series(wall(MPI.COMM_WORLD, layers=8), "face")
    assert_series(wall(MPI.COMM_WORLD, petsc_options=MULTIGRID), "squared")
    print("done")
