"""Runs the code of docs/add-your-own-model.md, and holds its numbers against a Fourier series."""

import json
import re
import shlex
import textwrap

import numpy as np
import pytest
from helpers import ROOT, command, python
from older_dolfinx import respelt

import fevaldesign as fd

PAGE = (ROOT / "docs/add-your-own-model.md").read_text()


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)


SCRIPT, ADDED = blocks("python")
(STUDY,), (READINGS,), (VERDICT,) = map(blocks, ["toml", "csv", "text"])
SOLVE, CHECK, VERIFY, DESIGN, PLAN, PREDICT, BY_SAMPLES, BY_MESH = "".join(
    blocks("sh")
).splitlines()
COARSE = "[model_options]\nn = 3"
#: The script as a function, as the page's last section describes it.
BUILDER = "def model(comm, n=20):\n" + textwrap.indent(
    (SCRIPT.partition("direct = ")[0] + ADDED)
    .replace("MPI.COMM_WORLD", "comm")
    .replace("(40, 20)", "(2 * n, n)")
    .replace("model = ", "return ")
    .replace("fixed=", "refine=lambda: model(comm, 2 * n), fixed="),
    "    ",
)


def prepare(folder, source, study=STUDY):
    (folder / "plate.py").write_text(respelt(source))
    (folder / "plate.toml").write_text(study)
    return folder


def run(line, folder, **options):
    """Run one of the page's command lines."""
    words, ranks = shlex.split(line), 1
    if words[:2] == ["mpirun", "-n"]:
        ranks, words = int(words[2]), words[3:]
    program = {"python": python, "fevaldesign": command}[words[0]]
    return program(*words[1:], ranks=ranks, cwd=folder, **options)


def design(line, folder):
    run(line, folder)
    words = shlex.split(line)
    return json.loads((folder / words[words.index("--out") + 1] / "design.json").read_text())


def answer(result):
    """Return a design's numbers, named as in the page's table."""
    validation, sensor = result["validation"], result["sensors"][0]
    found = {"Scenario distance": validation["distance"], "Sensor distance": sensor["distance"]}
    return found | validation["scenario"] | sensor["at"]


A, B = (m.ravel() for m in np.meshgrid((np.arange(28) + 0.5) / 0.2, np.arange(0, 16, 2) / 0.1))
A, B = np.pi * A, np.pi * B
#: The integral of the chip's Gaussian times each mode, sin(A x) cos(B y).
CHIP = np.sin(0.15 * A) * np.cos(0.05 * B) * np.exp(-(A**2 + B**2) * 5e-5)


def amplitudes(power, h, k):
    stiffness = 0.002 * np.multiply.outer(k, A**2 + B**2) + 2 * np.asarray(h)[..., None]
    return np.asarray(power)[..., None] * CHIP / stiffness / np.where(B == 0, 0.01, 0.005)


def chip_rise(power, h, k):
    return amplitudes(power, h, k) @ CHIP


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return design(DESIGN, prepare(tmp_path_factory.mktemp("plate"), SCRIPT + ADDED))


def test_the_script_works_alone(tmp_path):
    printed = run(SOLVE, prepare(tmp_path, SCRIPT)).stdout.strip()
    assert printed == f"The chip warms by {chip_rise(20.0, 8.0, 170.0):.2f} K"
    assert printed in PAGE


def test_fifteen_added_lines_pass_the_check(tmp_path):
    assert len(ADDED.splitlines()) <= 15
    assert "pass the Taylor test" in run(CHECK, prepare(tmp_path, SCRIPT + ADDED)).stdout


def test_the_design_is_the_one_on_the_page(serial):
    table = dict(re.findall(r"^\| `?([\w ]+)`? \| ([\d.]+) \|$", PAGE, re.MULTILINE))
    assert answer(serial) == pytest.approx({k: float(v) for k, v in table.items()}, rel=0.01)


def test_the_design_is_that_of_the_series(serial, tmp_path):
    study = fd.load_study(prepare(tmp_path, BUILDER) / "plate.toml")
    study = study.replace(
        model=fd.FunctionModel({"chip_rise": chip_rise}), observables={}, units={}
    )
    exact = fd.design(study, progress=False).validation
    assert serial["validation"]["scenario"] == pytest.approx(exact.scenario, rel=1e-3)
    assert serial["validation"]["distance"] == pytest.approx(exact.distance, rel=1e-3)


def test_verify_finds_the_series_value(tmp_path):
    run(VERIFY, prepare(tmp_path, SCRIPT + ADDED))
    qoi = json.loads((tmp_path / "verified" / "verification.json").read_text())["qoi"]
    assert qoi["extrapolated"] == pytest.approx(chip_rise(20.0, 8.0, 170.0), abs=1e-4)
    assert f"at {qoi['error']:.4f} K" in " ".join(PAGE.split())


def test_the_planned_readings_give_the_verdict_on_the_page(tmp_path):
    run(PLAN, prepare(tmp_path, SCRIPT + ADDED))
    (tmp_path / "readings.csv").write_text(READINGS)
    planned, read = (
        np.loadtxt(tmp_path / name, delimiter=",", skiprows=1, usecols=range(4))
        for name in ["plan/data_sheet.csv", "readings.csv"]
    )
    assert planned == pytest.approx(read)

    printed, number = re.search(r"Verdict: .*\n", run(PREDICT, tmp_path).stdout)[0], r"\d+\.\d+"
    assert re.sub(number, "", printed) == re.sub(number, "", VERDICT)
    answer, stated = (np.array(re.findall(number, text), float) for text in (printed, VERDICT))
    assert answer == pytest.approx(stated, abs=0.05)
    assert (tmp_path / "answer" / "report.html").exists()

    # The readings lie evenly about those of this nonlinear plate, so no luck is in them.
    reality = ADDED.replace('pde.Suspect("conductivity", T)', "(1 - 0.002 * T)")
    reality = reality.replace("a == L", "ufl.action(a, T) - L")
    model = fd.load_study(prepare(tmp_path, SCRIPT + reality) / "plate.toml").model
    truth = model.evaluate("chip_rise", {"power": 20, "h": 8, "k": 170}).values.item()
    assert answer[1] < truth < answer[2] and f"{truth:.2f} K" in " ".join(PAGE.split())


@pytest.mark.parametrize("ranks_per_model", [1, 2])
def test_two_ranks_give_the_serial_design(serial, tmp_path, ranks_per_model):
    result = design({1: BY_SAMPLES, 2: BY_MESH}[ranks_per_model], prepare(tmp_path, BUILDER))
    split = result["provenance"]["ranks"], result["provenance"]["ranks_per_model"]
    assert split == (2, ranks_per_model)
    assert answer(result) == pytest.approx(answer(serial), rel=1e-6)


def test_check_warns_of_a_coarse_mesh_only(tmp_path):
    fine = run(CHECK, prepare(tmp_path, BUILDER)).stdout
    assert "finer mesh" in fine and "Warning" not in fine
    coarse = run(CHECK, prepare(tmp_path, BUILDER, STUDY + COARSE)).stdout
    assert float(re.search(r"Warning: .*'chip_rise' moves by ([\d.]+)%", coarse)[1]) > 1


def test_check_names_an_input_whose_only_use_is_hidden(tmp_path):
    source = BUILDER.replace("2 * h * u * v", "2 * float(h) * u * v")
    refused = run(CHECK, prepare(tmp_path, source), status=2)
    assert "No output depends on the input 'h'" in refused.stderr


def test_check_names_an_input_that_is_partly_hidden(tmp_path):
    source = BUILDER.replace("2 * h * u * v", "(h + float(h)) * u * v")
    done = run(CHECK, prepare(tmp_path, source), status=1)
    assert set(re.findall(r"FAILED d \w+ / d (\w+)", done.stdout)) == {"h"}
    line = source[: source.rindex("float(h)")].count("\n") + 1  # the first form is not used
    assert f"plate.py, line {line}" in done.stderr
