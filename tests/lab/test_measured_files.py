"""Public files of measurements go through `calibrate` as they are.

Each is held against a cleaned copy that NumPy has read, and against a closed form or NIST's values.
"""

import tomllib

import numpy as np
import pytest
from lab_cases import NIST, nist, normal, study_of

import fevaldesign as fd

BALLS = ["Baseball", "Golf Ball"]


def dropped(rows):
    return {"x": rows[:, 0], "value": rows[:, 1]}


def plain(x, value, **options):
    """Return what makes a cleaned copy of two columns of a text file."""

    def clean(path):
        return dropped(np.loadtxt(path, usecols=(x, value), encoding="utf-8-sig", **options))

    return clean


def drops(*balls, drop=(1, 2)):
    def clean(path):
        lines = path.with_name("ball_drops.csv").read_text().splitlines()[1:]
        cells = [line.split(",") for line in lines]
        return dropped(
            np.array([c[2:4] for c in cells if c[0] in balls and int(c[1]) in drop], float)
        )

    return clean


def weighed(path):
    cells = [line.split() for line in path.read_text().splitlines()[1:] if "?" not in line]
    rows = np.array([[c[2], c[1]] for c in cells], float)
    return dropped(rows * [0.01, 0.028349523125])  # metres and kilograms


CSV, HEADED = {"delimiter": ","}, {"delimiter": ",", "skiprows": 1}
FALL = 'columns = { x = "Time", value = "Height" }\n'
FILES = [
    ("pipe/ff_princeton.csv", 'header = ["x", "value"]', plain(0, 1, **CSV)),
    ("pipe/ff_oregon_lam.csv", 'header = ["x", "y"]', plain(0, 1, **CSV)),
    ("pipe/nikuradse.csv", 'header = ["value", "", "x"]', plain(2, 0, **CSV)),
    ("wiffle/ball.csv", 'header = ["x", "value"]', plain(0, 1, **CSV)),
    ("rubber/kawabata1981.csv", 'columns = { x = "stretch1", y = "s1" }', plain(0, 2, **HEADED)),
    (
        "rubber/treloar_uniaxial.csv",
        'columns = { x = "stretch", value = "stress_kgf_cm2" }',
        plain(0, 1, **HEADED),
    ),
    ("r_sets/stopping.csv", 'columns = { x = "Speed", value = "Distance" }', plain(0, 1, **HEADED)),
    ("r_sets/stormer.csv", 'columns = { x = "Viscosity", value = "Time" }', plain(0, 2, **HEADED)),
    (
        "uci/yacht_hydrodynamics.data",
        'columns.x = "Froude number"\n'
        'columns.value = "Residuary resistance per unit weight of displacement"',
        plain(5, 6, skiprows=1),
    ),
    (
        "balls/ball_drops.csv",
        FALL + 'where = { ball = "Baseball", "Drop #" = 1 }',
        drops("Baseball", drop=[1]),
    ),
    ("balls/Ball_drops_data.xls", FALL + 'sheet = "Golf Ball"', drops("Golf Ball")),
    ("balls/Ball_drops_data.xls", FALL + f"sheet = {BALLS}", drops(*BALLS)),
    (
        "balls/balls.txt",
        'columns = { x = "circumference", value = "weight" }\nskip_blank = true\n'
        '[units]\nx = "m"\ny = "kg"',
        weighed,
    ),
]


@pytest.mark.parametrize(("name", "lines", "clean"), FILES, ids=[file[0] for file in FILES])
def test_a_measured_table_gives_the_estimate_of_a_cleaned_copy(shared_data, name, lines, clean):
    path = shared_data / "measured" / name
    study = study_of(lambda x, a, b: a + b * np.sqrt(x), {"a": normal(0, 9), "b": normal(1, 9)})
    found = fd.calibrate(study.replace(**tomllib.loads("[data]\n" + lines)), path, progress=False)
    cleaned = clean(path)
    assert found.readings == len(cleaned["x"])
    assert found.estimate == pytest.approx(
        fd.calibrate(study, cleaned, progress=False).estimate, rel=1e-7
    )
    line = np.polyfit(np.sqrt(cleaned["x"]), cleaned["value"], 1)
    assert [found.estimate["b"], found.estimate["a"]] == pytest.approx(line, rel=1e-5)


def test_no_measured_table_is_left_out(shared_data):
    folder = shared_data / "measured"
    present = {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}
    assert present == {file[0] for file in FILES}


@pytest.mark.parametrize("name", NIST)
def test_a_file_of_nist_needs_no_key_at_all(shared_data, name):
    columns, certified = nist(shared_data, name)
    study = study_of(NIST[name], {b: normal(row[1], row[1] / 2) for b, row in certified.items()})
    found = fd.calibrate(study, shared_data / "nist" / f"{name}.dat", progress=False)
    assert found.estimate == pytest.approx({b: row[2] for b, row in certified.items()}, rel=1e-6)
    assert found.data_hash == fd.calibrate(study, columns, progress=False).data_hash
    assert not [warning for warning in found.warnings if ".dat" in warning]
