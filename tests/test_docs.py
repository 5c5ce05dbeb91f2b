"""The examples in the docs run, and their links lead somewhere."""

import doctest
import importlib
import json
import re
import shutil
import tomllib

import numpy as np
import pytest
from helpers import ROOT, command, python
from studies import decay, design, shipped

import fevaldesign as fd

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


def tables(page):
    return [tomllib.loads(block) for block in blocks(page, "toml")]


def test_python_page_and_the_study_beside_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks("docs/python.md", "python"):
        exec(block, names)
    assert (tmp_path / "results" / "decay" / "report.html").exists()

    (tmp_path / "decay.py").write_text(blocks("docs/python.md", "python")[0].split("study =")[0])
    (tmp_path / "decay.toml").write_text(blocks("docs/study-files.md", "toml")[0])
    found = design(fd.load_study("decay.toml"))
    assert found.validation.distance == pytest.approx(names["result"].validation.distance)


def test_a_stated_step_spans_a_staircase():
    (code,) = blocks("docs/derivatives.md", "python")
    model = eval(code, {"fd": fd, "functions": {"mass": lambda plies: 0.2 * np.round(plies)}})
    slope = model.evaluate("mass", {"plies": np.array([8.0])}, wrt=["plies"]).gradients
    assert slope.item() == pytest.approx(0.2)


def test_the_readme_goes_from_a_model_to_an_interval(tmp_path):
    folder = shutil.copytree(ROOT / "demos" / "spring", tmp_path / "spring")
    assert blocks("README.md", "python") == [(folder / "spring.py").read_text()]
    assert blocks("README.md", "toml") == [(folder / "spring.toml").read_text()]
    for line in blocks("README.md", "sh")[-1].splitlines()[1:]:
        printed = command(*line.split()[1:], cwd=folder).stdout

    (shown,) = blocks("README.md", "text")
    answer, number = re.search(r"Verdict: .*\n", printed)[0], r"\d+\.\d+"
    assert re.sub(number, "", answer) == re.sub(number, "", shown)
    found, stated = (np.array(re.findall(number, text), float) for text in (answer, shown))
    assert found == pytest.approx(stated, rel=0.01)
    assert found[1] < 56 < found[2]  # the readings are load / 2 * (1 + 0.12 (load / 100)^2)

    planned, read = (
        np.loadtxt(folder / name, delimiter=",", skiprows=1, usecols=0)
        for name in ["results/plan/data_sheet.csv", "readings.csv"]
    )
    assert planned == pytest.approx(read)


@pytest.mark.parametrize("page", ["theory-influence.md", "theory-calibration.md"])
def test_the_package_gives_what_the_theory_works_out_by_hand(page):
    (code,) = blocks(f"docs/{page}", "python")
    assert "\nassert " in code
    exec(code, {})


def test_the_options_for_a_real_lab():
    errors, instrument, sensors, campaign, widen = tables("docs/real-labs.md")
    study = shipped("projectile", sampling={"method": "gauss", "samples": 4})
    search = {"evaluations": 30, "tolerance_samples": 2}
    found = design(study, **errors, **instrument, **sensors, search=search)
    assert found.validation.distance_sd > 0 and len(found.sensor_sets) == 3
    assert design(decay(), search=search | widen["search"]).validation.widening

    model = fd.FunctionModel({"docks": lambda c, k: c**2 * k, "far_bank": lambda c, k: c * k**2})
    keys = {"prediction": {"c": 2}, "parameters": {"k": 1}, "lab": {"c": {"values": [1, 3, 5]}}}
    assert len(design(fd.Study(model=model, qoi="docks", **keys), **campaign).plans) == 3


def test_the_lab_s_tables(tmp_path):
    units = {"t": "s", "altitude": "m", "acceleration": "m/s2"}
    study = shipped("projectile", units=units, validation={"tolerance": 20})
    for text, altitude in zip(blocks("docs/lab-data.md", "csv"), [217.6, 131.0], strict=True):
        (tmp_path / "data.csv").write_text(text)
        found = fd.validate(study, tmp_path / "data.csv", progress=False).experiments
        assert [each.data_mean for each in found] == pytest.approx([altitude, -48.1])
        assert found[1].at == {"t": 2}


def test_the_page_on_outside_programs_shows_the_demo_and_that_runs(tmp_path):
    page, demo = "docs/outside-programs.md", ROOT / "demos" / "outside_program"
    for language, name in [
        ("text", "heater.template"),
        ("python", "model.py"),
        ("toml", "study.toml"),
    ]:
        assert (demo / name).read_text().endswith(blocks(page, language)[0])
    python(demo / "predict.py", cwd=tmp_path)
    result = json.loads((tmp_path / "results" / "heater" / "prediction.json").read_text())
    lower, upper = result["qoi"]["interval"]
    assert lower < 120 / 2.3 * (1 - np.exp(-2.3)) < upper < result["qoi"]["model"]


def test_the_example_of_a_suspect():
    names = {}
    for code in blocks("docs/model-error.md", "python"):
        exec(code, names)
    assert all(abs(each.discrepancy) < 0.05 for each in names["result"].experiments)


@pytest.mark.parametrize("page", ["mesh-error.md", "limits.md"])
def test_the_example_in_a_guide(page):
    (code,) = blocks(f"docs/{page}", "python")
    assert "\nassert " in code
    exec(code, {})


def test_a_calibration_gives_a_study_its_parameters(tmp_path):
    (tmp_path / "slab.py").write_text(
        "import fevaldesign as fd\n"
        "model = fd.FunctionModel({'rise': lambda t, k, rhoCp: 1 / k + t / rhoCp})"
    )
    keys = "model = 'slab.py:model'\nobservables.rise.noise_sd = 0.001\n"
    prior = "{ distribution = 'uniform', lower = 1, upper = 9 }"
    (tmp_path / "prior.toml").write_text(f"{keys}parameters = {{ k = {prior}, rhoCp = {prior} }}")
    (tmp_path / "posterior.toml").write_text(keys + blocks("docs/calibration.md", "toml")[0])
    t = np.arange(6.0)
    data = {"t": t, "value": 1 / 2 + t / 4}
    found = fd.calibrate(fd.load_study(tmp_path / "prior.toml"), data, progress=False)
    fd.save(found, tmp_path / "results")
    parameters = fd.load_study(tmp_path / "posterior.toml").parameters
    assert [parameters[name].mean() for name in ("k", "rhoCp")] == pytest.approx([2, 4], rel=1e-3)


def test_the_example_of_a_random_field():
    pde = pytest.importorskip("fevaldesign.pde", exc_type=ImportError)
    import ufl
    from dolfinx import fem, mesh
    from mpi4py import MPI

    domain = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (1000, 600)], (20, 12))
    space = fem.functionspace(domain, ("Lagrange", 1))
    head, v, pumping = fem.Function(space), ufl.TestFunction(space), fem.Constant(domain, 1.0)
    names = {"pde": pde, "ufl": ufl, "domain": domain, "pumping": pumping}
    field, model = blocks("docs/random-fields.md", "python")[0].split("\nmodel")
    exec(field, names)
    flow = names["transmissivity"] * ufl.dot(ufl.grad(head), ufl.grad(v))
    river = pde.Dirichlet(0.0, facets=lambda x: np.isclose(x[0], 0))
    names["problem"] = pde.Problem((flow + pumping * v) * ufl.dx, head, [river])
    names["outputs"] = {"far": pde.PointValue(head, at=(1000.0, 300.0))}
    exec("model" + model, names)
    point = {f"soil[{mode}]": np.zeros(1) for mode in range(1, 61)} | {"pumping": np.ones(1)}
    far = names["model"].evaluate("far", point).values.item()
    assert far == pytest.approx(-(1000**2) / (2 * 150), rel=0.01)


UFL_PRELUDE = """
from fevaldesign import pde
import numpy as np, ufl
from dolfinx import fem, mesh
from mpi4py import MPI
domain = mesh.create_unit_interval(MPI.COMM_SELF, 16)
cell_tags = mesh.meshtags(domain, 1, np.arange(16), np.repeat(np.int32([1, 2]), 8))
V, x = fem.functionspace(domain, ("Lagrange", 2)), ufl.SpatialCoordinate(domain)
u, u_old, T = (fem.Function(V) for _ in range(3))
w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
k, t, dt = (fem.Constant(domain, 1.0) for _ in range(3))
start = source = 1.0
stiffness, mass = k * w.dx(0) * v.dx(0) * ufl.dx, w * v * ufl.dx
bcs = [pde.Dirichlet(0.0, facets=lambda x: np.isclose(x[0], 0))]
temperatures, conductivities = [0, 1], [2, 2]
"""


@pytest.mark.parametrize(
    ("block", "problem", "output", "expected"),
    [
        (1, "pde.Problem((T - kappa * conductivity) * v * ufl.dx, T)", "T * ufl.dx", 4.5),
        (2, "vibration", "first", 0.5),
        (3, "loop", "pde.AtTime(u * ufl.dx, 0.0)", 0.5),
        (4, "pde.Problem(F, T, bcs)", "T * ufl.dx", 1 / 12),
    ],
)
def test_the_fragments_on_ufl_models(block, problem, output, expected):
    pytest.importorskip("dolfinx")
    names = {}
    exec(UFL_PRELUDE + blocks("docs/ufl-models.md", "python")[block], names)
    model = eval(f"pde.UFLModel({problem}, inputs={{'k': k}}, outputs={{'q': {output}}})", names)
    value = model.evaluate("q", {"k": np.array([4.0])}).values.item()
    assert value == pytest.approx(expected, abs=1e-5)


def test_the_forms_of_sensors():
    probe, gauge, cell_mean = (lambda k, x, y, t: k), (lambda k, x, y: k), (lambda k, z1: k)
    model = fd.FunctionModel({"probe": probe, "gauge": gauge, "cell_mean": cell_mean})
    study = fd.Study(model=model, parameters={"k": 1}, **tables("docs/study-files.md")[1])
    assert list(study.observables) == ["probe", "gauge", "cell_mean"]


def test_a_subclass_of_model_from_a_study_file(tmp_path):
    (code,) = [block for block in blocks("docs/python.md", "python") if "class Cantilever" in block]
    imports = "import numpy as np\nimport fevaldesign as fd\n"
    (tmp_path / "beam.py").write_text(imports + code.partition("beam = ")[0])
    keys = "qoi = 'tip'\nparameters.stiffness = 100\nprediction.load = 30"
    (tmp_path / "beam.toml").write_text(f"model = 'beam.py:Cantilever'\n{keys}")
    result = fd.influence(fd.load_study(tmp_path / "beam.toml"), progress=False)
    assert result.prediction.qoi.mean == pytest.approx(30 / 300)


def test_the_command_in_contributing(job):
    method, line = blocks("CONTRIBUTING.md", "python")
    script = f"{method}\nfrom fevaldesign.cli import main, register\n{line}\nmain()"
    done = python("-c", script, "nominal", "study.toml", "--out", "out", cwd=job.folder)
    expected = np.exp(-0.4) * 2.2**2 + np.sin(1.1)
    assert job.result("nominal.json")["value"] == pytest.approx(expected)
    assert f"value: {expected:.5f}"[:-1] in done.stdout
    assert (job.folder / "out" / "report.html").exists()


@pytest.mark.parametrize("module", ["", ".pde", ".cases.projectile", ".cases.river"])
def test_the_api_reference_has_every_public_name(module):
    if module in (".pde", ".cases.river"):
        pytest.importorskip("dolfinx")
    public = importlib.import_module(f"fevaldesign{module}")
    lines = [line for page in ROOT.glob("docs/api*.md") for line in page.read_text().splitlines()]
    for name in public.__all__:
        assert f"::: {public.__name__}.{name}" in lines
        assert getattr(public, name).__doc__, name


def modules_with_examples():
    files = sorted((ROOT / "fevaldesign").rglob("*.py"))
    paths = [file.relative_to(ROOT / "fevaldesign") for file in files if ">>>" in file.read_text()]
    return [".".join(path.with_suffix("").parts).removesuffix(".__init__") for path in paths]


@pytest.mark.parametrize("module", modules_with_examples())
def test_docstrings(module):
    failed, tried = doctest.testmod(importlib.import_module(f"fevaldesign.{module}"))
    assert tried and not failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_files_that_a_page_names_exist(page):
    folders = "benchmarks|demos|docker|fevaldesign|meshes|scripts|slurm|tests"
    named = re.findall(rf"(?<![\w/.-])(?:{folders})/[\w/-]+\.\w+", page.read_text())
    assert [path for path in named if not (ROOT / path).exists()] == []
