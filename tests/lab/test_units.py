"""Units in a study, in a table's header and in a data sheet. The factors are the defined ones."""

import csv
import math
from contextlib import suppress

import numpy as np
import pint
import pytest
from helpers import python
from hypothesis import given, settings
from hypothesis import strategies as st
from lab_files import read, workbook

import fevaldesign as fd
from fevaldesign.files.sheets import blank_sheet, holds_readings
from fevaldesign.lab.data import PlannedExperiment
from fevaldesign.study.units import conversion

BARE = fd.Study(model=fd.FunctionModel({"T": lambda t: t, "x": lambda t: t}))
STUDY = BARE.replace(units={"t": "s", "T": "K", "x": "m"})


@pytest.mark.parametrize(
    ("source", "target", "given_", "expected"),
    [
        ("ms", "s", 9, 0.009),
        ("Seconds", "min", 90, 1.5),
        ("10⁻³ s", "s", 7, 0.007),
        ("in", "mm", 3, 76.2),
        ("°C", "K", 20, 293.15),
        ("K", "degC", 293.15, 20),
        ("deg F", "\u2103", 32, 0),
        ("C", "°F", -40, -40),
        ("degC", "delta_degF", 10, 18),
        ("°C/min", "K/s", 30, 0.5),
        ("m s-1", "km/h", 10, 36),
        ("g/cm³", "kg/m3", 2.7, 2700),
        ("W/mK", "mW/(cm K)", 1, 10),
        ("J/kg·K", "kJ/(kg*K)", 4180, 4.18),
        ("W/m2K", "W/(cm^2 K)", 50, 0.005),
        ("kgf/cm^2", "Pa", 1, 98066.5),
        ("Nm", "N.mm", 2, 2000),
        ("%", "-", 35, 0.35),
        ("rpm", "Hz", 3000, 50),
        ("Hz", "rad/s", 1, float(f"{2 * math.pi:.15g}")),
        ("kHz", "1/s", 2, 2000),
        ("Grad", "deg", 3, 3),
        ("cps", "rpm", 2, 120),
        ("cps", "Pa s", 2, 0.002),
        ("g", "m/s2", 2, 19.6133),
        ("g", "kg", 2, 0.002),
        ("W/m²K", "W/(cm^2 K)", 50, 0.005),
        ("W/(mK)", "mW/(cm K)", 1, 10),
        ("kJ/kgK", "J/(kg K)", 4.18, 4180),
        ("kJ/kg°C", "J/(kg K)", 4.18, 4180),
        ("kNm", "N m", 2, 2000),
        ("ms-1", "km/h", 10, 36),
        ("10^-6/K", "1/K", 12, 1.2e-5),
        ("Millimeters", "m", 3, 0.003),
        ("Volts", "mV", 3, 3000),
        ("Min", "s", 2, 120),
        ("Mohm", "ohm", 2, 2e6),
        ("Deg C", "K", 20, 293.15),
        ("Fahrenheit", "degC", 32, 0),
        ("°", "rad", 180, float(f"{math.pi:.15g}")),
    ],
)
def test_a_conversion_gives_the_number_that_one_would_type(source, target, given_, expected):
    assert conversion(source, target)(np.array([given_], float))[0] == expected


@pytest.mark.parametrize(
    ("source", "target", "reason"),
    [
        ("kg", "s", "dimensions"),
        ("Ms", "mS", "dimensions"),
        ("rpm", "1/s", "angle"),
        ("deg", "1", "angle"),
        ("dB", "1", "logarithmic"),
        ("grad", "rad", "degree or grade"),
        ("mN", "N m", "dimensions"),
        ("N/mm", "Pa", "dimensions"),
        ("Min", "m", "dimensions"),
    ],
)
def test_a_conversion_in_doubt_is_refused(source, target, reason):
    with pytest.raises(ValueError, match=reason):
        conversion(source, target)


@pytest.mark.parametrize(
    "text",
    [
        "meterz",
        "9**9**9",
        "m**9**9**9",
        "((((min**9)**9)**9)**9)**9",
        "m,s",
        "m.__class__",
        5,
        "m\n",
    ],
)
def test_what_is_no_unit_is_refused_with_the_study(text):
    with pytest.raises(fd.InputError, match=r"units\.t: .* is not a unit"):
        BARE.replace(units={"t": text})


def test_a_unit_must_be_of_a_name_of_the_model():
    with pytest.raises(fd.InputError, match=r"units\.X: .*Did you mean 'x'"):
        BARE.replace(units={"X": "m"})


@settings(max_examples=200)
@given(
    st.lists(st.sampled_from([*"msK9210-^*/() .%°e", "**", "dB", "degC", "per", "sq"]), max_size=9)
)
def test_no_text_crashes_a_conversion(pieces):
    with suppress(ValueError):
        way = conversion("".join(pieces), "m/s")
        assert way is None or 0 < way.scale < math.inf


WIDE = {"T": [[0.5, 293.15]], "x": [[0.5, 0.03]]}


@pytest.mark.parametrize(
    ("contents", "data"),
    [
        ("t [ms],T (°C),x{cm}\n500,20,3\n", {}),
        ("t [ms] T (deg C) x(cm)\n500 20 3\n", {}),
        ("t [ms],T [°C],x [µm]\n500,20,3e4\n".encode("cp850"), {}),
        ("t [ms],T [°C],x [µm],note\n500,20,3e4,".encode() + b"\xff", {}),
        ("t [ms],T [Â°C],x [Âµm]\n500,20,3e4\n", {}),
        ("t,T [°C],x (cm)\nms,°C,-\n500,20,3\n", {}),
        ("Time,Temp,Gap\nms,°C,cm\n500,20,3\n", {"header": ["t", "T", "x"]}),
        ("t,T,x\nms,degC,[cm]\n500,20,3\n", {}),
        ("t T x\n[ms] [degC] [cm]\n500 20 3\n", {}),
        ("t [ms],T (mean) (°C),x (raw) [cm]\n500,20,3\n", {}),
        ("t (ms),observable,value,unit\n500,T,20,°C\n500,x,3,cm\n", {}),
        ("t (ms),observable,value\n500,T [°C],20\n500,x [cm],3\n", {}),
        ("500,20,3\n", {"header": ["t [ms]", "T [°C]", "x [cm]"]}),
        ("Time [ms],Temp [°C],Gap [cm]\n500,20,3\n", {"header": ["t", "T", "x"]}),
        ("Time [ms],Temp [°C],x [cm]\n500,20,3\n", {"columns": {"t": "Time", "T": "Temp [°C]"}}),
        ("t_ms,T [°C],x(t)\n500,20,3\n", {"columns": {"t": "t_ms [ms]", "x": "x(t) [cm]"}}),
        (
            workbook(A=[["t [ms]", "T [°F]"], [500, 68]], B=[["t", "x [mm]"], [0.5, 30]]),
            {"sheet": ["A", "B"]},
        ),
        ({"t": pint.Quantity([500], "ms"), "T": pint.Quantity([20], "degC"), "x [cm]": 3}, {}),
    ],
)
def test_a_unit_is_converted_wherever_it_stands(tmp_path, contents, data):
    readings, warnings = read(STUDY.replace(data=data), tmp_path, contents)
    assert readings == WIDE
    assert not [warning for warning in warnings if "checked" in warning]


@pytest.mark.parametrize(
    "data",
    [
        {"columns": {"t": "t [ms]", "value": "value [cm]"}},
        {"header": ["t [ms]", "observable", "value [cm]"]},
    ],
)
def test_units_from_the_study_hold_for_a_table_in_the_form_of_a_data_sheet(tmp_path, data):
    readings, _ = read(STUDY.replace(data=data), tmp_path, "t,observable,value\n500,x,3\n")
    assert readings == {"x": [[0.5, 0.03]]}


@pytest.mark.parametrize(
    ("study", "header", "expected", "warning"),
    [
        (STUDY, "t,T [°C],noise_sd [°F]", [1, 293.15, 5], None),
        (STUDY, "t,T [°C],noise_sd", [1, 293.15, 9], None),
        (STUDY, "t,x [mm],noise_sd", [1, 0.02, 0.009], "in that of the readings, 'mm'"),
        (STUDY, "t,x,noise_sd [cm]", [1, 20, 0.09], None),
        (BARE, "t,x [m],noise_sd [mm]", [1, 20, 0.009], "cannot be checked"),
        (BARE, "t [ms],x,noise_sd", [1, 20, 9], r"taken as they are: 't [ms]'"),
        (STUDY, "t [ticks],x,noise_sd", [1, 20, 9], "'ticks' of the column 't [ticks]'"),
        (
            STUDY.replace(data={"columns": {"t": "Time / ms"}}),
            "Time / ms,x,noise_sd",
            [1, 20, 9],
            '"Time / ms [ms]"',
        ),
        (STUDY.replace(data={"columns": {"t": "t_s"}}), "t_s,x,noise_sd", [1, 20, 9], None),
    ],
)
def test_noise_is_a_difference_and_doubts_are_said(tmp_path, study, header, expected, warning):
    readings, warnings = read(study, tmp_path, f"{header}\n1,20,9\n")
    assert next(iter(readings.values())) == [pytest.approx(expected, rel=1e-14)]
    assert [warning in said for said in warnings] == [True] * (warning is not None)


@pytest.mark.parametrize(
    ("study", "contents", "message"),
    [
        (STUDY, "t [kg],x\n1,2\n", r"'t \[kg\]' is in 'kg', which cannot be converted to 's'"),
        (STUDY, "t,observable,value [m]\n1,x,2\n1,T,3\n", "the unit of 'T'"),
        (STUDY, "t,x,noise_sd [s]\n1,2,3\n", "different dimensions"),
        (BARE, "t,x,noise_sd [%]\n1,2,3\n", "is a percentage"),
        (STUDY, "t,x [m],unit\n1,2,m\n1,2,mm\n", "row 3: its reading has two units"),
        (BARE.replace(units={"t": "s"}), "t,x,unit\n1,2,m\n1,2,mm\n", "both in 'm' and in 'mm'"),
        (STUDY, "t,x [KM]\n1,2\n", "not known, and may be km"),
        (STUDY, "t,T [\ufffdC]\n1,2\n", "may be garbled"),
        (STUDY, "t [ms],x\ns,m\n1,2\n", "has a second unit, 's'"),
        (STUDY, "t,x [km]\n1,1e308\n", "row 2: 'x' is too large"),
    ],
)
def test_units_that_do_not_fit_are_refused(tmp_path, study, contents, message):
    with pytest.raises(fd.InputError, match=r"data\.csv.*" + message):
        read(study, tmp_path, contents)


@pytest.mark.parametrize(
    ("observables", "rows"),
    [
        ("x", [["t [s]", "observable", "value [m]"], ["0.5", "x", ""]]),
        (
            "Tx",
            [
                ["t [s]", "observable", "unit", "value"],
                ["0.5", "T", "K", ""],
                ["0.5", "x", "m", ""],
            ],
        ),
    ],
)
def test_a_data_sheet_shows_units_and_reads_back(tmp_path, observables, rows):
    planned = [
        PlannedExperiment(scenario={}, observable=o, at={"t": 0.5}, repeats=1) for o in observables
    ]
    sheet = blank_sheet(STUDY, planned)
    assert list(csv.reader(sheet.splitlines())) == rows
    (tmp_path / "data.csv").write_text(sheet)
    assert not holds_readings(tmp_path / "data.csv")
    readings = {name: [[0.5, 3]] for name in observables}
    assert read(STUDY, tmp_path, sheet.replace(",\n", ",3\n")) == (readings, [])
    assert holds_readings(tmp_path / "data.csv")
    for_other_files = STUDY.replace(data={"columns": {"t": "t [ms]", "x": "Gap"}})
    assert read(for_other_files, tmp_path, sheet.replace(",\n", ",3\n"))[0] == readings


def test_a_study_without_units_does_not_import_pint():
    script = """
import sys, fevaldesign as fd
from fevaldesign.lab.data_files import read_lab_data
read_lab_data(fd.Study(model=fd.FunctionModel({"y": lambda t: t})), {"t [s]": 1, "y [m]": 2})
print("pint" in sys.modules)
"""
    assert python("-c", script).stdout.strip() == "False"


def test_a_table_of_samples_is_converted_too(tmp_path):
    (tmp_path / "samples.csv").write_text("gravity [cm/s2]\n980\n982\n")
    entry = '{ distribution = "samples", file = "samples.csv", column = "gravity" }'

    def loaded(units):
        text = f'model = "projectile"\nparameters.g = {entry}\n[units]\n{units}'
        (tmp_path / "study.toml").write_text(text)
        study = fd.load_study(tmp_path / "study.toml")
        return study.parameters["g"].values.tolist(), " ".join(study.origin.warnings)

    assert loaded('g = "m/s^2"') == ([9.8, 9.82], "")
    values, warning = loaded("")
    assert values == [980, 982]
    assert "'cm/s2' of the samples of 'g' in samples.csv cannot be checked" in warning
    with pytest.raises(fd.InputError, match=r"parameters\.g: .* cannot be converted to 'kg'"):
        loaded('g = "kg"')
