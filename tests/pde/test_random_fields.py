"""Random fields: their covariance, and their way through every method."""

import json
import re
import tracemalloc

import numpy as np
import pytest
import ufl
from constructs import rod, rod_of_random_soil
from dolfinx import fem, mesh
from mpi4py import MPI
from scipy import optimize, special
from scipy.spatial.distance import cdist

import fevaldesign as fd
from fevaldesign import pde
from fevaldesign.errors import InputError
from fevaldesign.methods.field_maps import field_maps
from fevaldesign.pde import karhunen_loeve

ALONE, QUIET, NOISE = MPI.COMM_SELF, {"progress": False}, 0.002
PLACES = [0.25, 0.5, 0.75, 1.0]


def matern(r, nu):
    if nu == np.inf:
        return np.exp(-(r**2) / 2)
    s = np.maximum((2 * nu) ** 0.5 * r, 1e-12)
    return 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5, np.inf])
def test_the_covariance_is_the_stated_one_less_what_the_truncation_loses(smoothness):
    domain = mesh.create_rectangle(ALONE, [(0, 0), (2, 1)], (48, 24))
    soil = pde.RandomField(domain, sd=0.5, length=(0.6, 0.3), modes=60, smoothness=smoothness)
    points, basis = soil.function_space.tabulate_dof_coordinates()[::5, :2], soil.basis[::5]
    scaled = points / (0.6, 0.3)
    lost = 0.25 * matern(cdist(scaled, scaled), smoothness) - basis @ basis.T
    assert np.linalg.eigvalsh(lost).min() > -1e-9  # what is lost is a covariance too
    assert np.diag(lost).mean() / 0.25 == pytest.approx(1 - soil.variance_share, abs=0.015)
    assert soil.variance_share > (0.8 if smoothness == 0.5 else 0.96)


def test_the_eigenvalues_are_those_of_the_exponential_kernel():
    """Ghanem and Spanos (1991): on a unit rod they are 2 c / (w^2 + c^2), with c = 1 / length."""
    domain = mesh.create_unit_interval(ALONE, 400)
    soil, c = pde.RandomField(domain, sd=1, length=0.5, modes=5, smoothness=0.5), 2
    roots = [
        optimize.brentq(lambda w, n=n: w - 2 * np.arctan2(c, w) - n * np.pi, 0, 99)
        for n in range(5)
    ]
    eigenvalues, found = 2 * c / (np.square(roots) + c**2), []
    for unit in np.eye(5):
        soil.assign(unit)
        found.append(fem.assemble_scalar(fem.form(soil**2 * ufl.dx)))
    assert found == pytest.approx(eigenvalues, rel=2e-3)
    assert soil.variance_share == pytest.approx(eigenvalues.sum(), rel=1e-3)


def test_the_expansion_of_many_points_takes_little_memory():
    points = np.random.default_rng(0).uniform(0, 5, (50_000, 2))
    tracemalloc.start()
    basis = karhunen_loeve.expand(points, np.ones(len(points)), 1.5, 50).at(points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6 and 0.85 < (basis**2).sum(axis=1).mean() < 1


@pytest.mark.parametrize(
    "bad", [{"sd": 0}, {"length": (1, 2)}, {"length": -1}, {"modes": 2.5}, {"smoothness": 1}]
)
def test_bad_arguments_are_refused(bad):
    with pytest.raises(InputError, match=f"'{next(iter(bad))}'"):
        pde.RandomField(mesh.create_unit_interval(ALONE, 4), **{"sd": 1, "length": 1} | bad)


def test_a_field_that_is_no_input_is_refused():
    domain, u, _, _ = rod(ALONE)
    soil, k = pde.RandomField(domain, sd=1, length=1, modes=2), fem.Constant(domain, 1.0)
    with pytest.raises(InputError, match="'soil' is not an input"):
        pde.UFLModel(pde.Interpolation(u, k * soil), inputs={"k": k}, outputs={"u": pde.Mean(u)})


@pytest.fixture(scope="module")
def study():
    """A small field, so that the readings are nearly linear in it."""
    return fd.Study(
        model=rod_of_random_soil(ALONE, 40, 10, sd=0.05),
        qoi="end",
        prediction={"load": 2},
        lab={"load": {"values": [0.5, 1]}},
        observables={"gauge": {"x": {"values": PLACES}, "noise_sd": NOISE}},
        scaling="log",
        sampling={"samples": 8},
        calibration={"experiments": 3},
        model_error={"particles": 512, "tolerance": "5%"},
    )


def slopes(study, places):
    """Return the closed form of d u(x) / d coefficient at a unit load, for a field of zero."""
    basis = study.model.field_modes("soil")
    order = np.argsort(basis.points[:, 0])
    x, modes = basis.points[order, 0], basis.values[order]
    parts = [(x <= place + 1e-9) for place in places]
    return np.array([-np.trapezoid((modes.T * (1 - x))[:, p], x[p]) for p in parts]), basis


def page(result, folder):
    text = re.sub(r'src="data:[^"]*"', "", fd.save(result, folder).read_text())
    assert "Random fields" in text and "could not" not in text and "soil[" not in text
    assert f"keeps {result.random_fields['soil'].variance_share:.1%} of its variance" in text
    return text


def test_influence_and_design(study, tmp_path):
    result = fd.design(study, **QUIET)
    (gradient,), basis = slopes(study, [1])
    assert result.inputs == ("load", *(f"soil[{n}]" for n in range(1, 11)))
    expected = np.r_[1, gradient / 0.5]
    assert result.prediction.matrix == pytest.approx(np.outer(expected, expected), abs=2e-3)
    assert result.sensors[0].at == {"x": 1}
    assert "soil[" not in "".join(result.warnings)
    assert "Stars mark the sensors" in page(result, tmp_path)
    page(fd.influence(study, **QUIET), tmp_path)
    # The QoI's covariance with the field, over the field's standard deviation.
    x, grid = basis.points[:, 0], np.linspace(0, 1, 2001)
    covariance = -2 * np.trapezoid(matern(abs(x[:, None] - grid) / 0.3, 1.5) * (1 - grid), grid)
    shown = field_maps(study, "soil", [], None).maps["prediction"]
    assert shown.values == pytest.approx(0.05 * covariance, rel=0.02)


def test_calibration_and_its_design_are_the_linear_posterior(study, tmp_path):
    def posterior(places):
        jacobian = slopes(study, places)[0] / NOISE
        return jacobian, np.linalg.inv(np.eye(10) + jacobian.T @ jacobian)

    plan = fd.design_calibration(study, **QUIET)
    assert {each.scenario["load"] for each in plan.experiments} == {1}
    covariance = posterior([each.at["x"] for each in plan.experiments])[1]
    assert plan.covariance == pytest.approx(covariance, abs=0.02)
    assert "readings to calibrate soil." in page(plan, tmp_path)

    x, shifts = np.array(PLACES), np.array([0.002, 0.005, 0.004, 0.005])
    readings = {"load": [1] * 4, "x": x, "gauge": x - x**2 / 2 + shifts}
    fit, (jacobian, covariance) = fd.calibrate(study, readings, **QUIET), posterior(PLACES)
    assert [*fit.estimate.values()] == pytest.approx(
        covariance @ jacobian.T @ shifts / NOISE, abs=0.02
    )
    assert fit.covariance == pytest.approx(covariance, abs=0.02) and not fit.warnings
    assert "estimate stays near 0" in page(fit, tmp_path)

    answer = fd.predict(study, readings, **QUIET)
    lower, upper = answer.qoi.interval
    assert lower < 1.01 < upper and answer.qoi.median == pytest.approx(1.01, abs=0.01)
    assert not any("soil" in each.term for each in [*answer.culprits, *answer.untested])
    page(answer, tmp_path)


MODEL = """
from constructs import rod_of_random_soil
def model(comm, cells=40):
    return rod_of_random_soil(comm, cells, 10, sd=0.05)
"""
STUDY = """
model = "rod.py:model"
qoi = "end"
prediction.load = 1
observables.gauge = { x = [0, 1], noise_sd = 0.002 }
"""


def test_a_study_takes_a_calibrated_field_by_its_name(tmp_path):
    def load(more=""):
        (tmp_path / "study.toml").write_text(STUDY + more)
        return fd.load_study(tmp_path / "study.toml")

    (tmp_path / "rod.py").write_text(MODEL)
    fd.save(fd.calibrate(load(), {"load": [1], "x": [1], "gauge": [0.52]}, **QUIET), tmp_path)
    assert json.loads((tmp_path / "calibration.json").read_text())["method"] == "map"
    entry = 'parameters.soil = { distribution = "samples", file = "calibration.json" }\n'
    qoi = fd.influence(load(entry), **QUIET).prediction.qoi
    assert qoi.mean == pytest.approx(0.52, abs=0.001) and qoi.sd == pytest.approx(0.002, rel=0.3)
    with pytest.raises(
        InputError, match=r"parameters\.soil: the field was calibrated with another"
    ):
        load(entry + "model_options.cells = 30")
    with pytest.raises(InputError, match=r"parameters\.soil: it is a random field"):
        load("parameters.soil = 0")


def test_a_field_with_too_few_modes_draws_a_warning():
    model = rod_of_random_soil(ALONE, 40, 2, length=0.05)
    result = fd.check(fd.Study(model=model, qoi="end", prediction={"load": 1}), **QUIET)
    assert result.passed and any("'soil' keeps only 2" in note for note in result.warnings)


def test_a_gradient_costs_one_adjoint_however_many_the_modes():
    model = rod_of_random_soil(ALONE, 300, 200)
    names = model.arguments("end")
    model.evaluate("end", {name: np.array([0.1, 0.2]) for name in names}, wrt=names)
    assert (model.counts["factorisations"], model.counts["solves"]) == (2, 4)


def test_rigs_cannot_share_a_field_on_different_meshes(study):
    rig = {
        "model": rod_of_random_soil(ALONE, 30, 10),
        "lab": {"load": 1},
        "observables": {"end": {}},
    }
    with pytest.raises(InputError, match="two models have a random field 'soil'"):
        study.replace(rigs={"coupon": rig})


def test_the_mesh_error_by_residuals_takes_a_field(study):
    """Linear elements are exact at the nodes, and miss a parabola by h^2 / 8 between them."""
    model, point = study.model, {name: np.zeros(1) for name in study.modes} | {"load": np.ones(1)}
    errors = model._discretisation().residual_errors("gauge", point, {"x": np.array([1 / 80])})
    assert errors == pytest.approx([1 / 40**2 / 8])
