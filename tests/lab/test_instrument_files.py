"""Files as instruments and libraries write them. Each holds 20 and 30 °C at 0 and 2 minutes."""

import csv
import datetime
import io
import re
import tomllib
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lab_files import read, workbook

import fevaldesign as fd
from fevaldesign.files.samples import sample_columns
from fevaldesign.lab.data_files import read_lab_data

BARE = fd.Study(model=fd.FunctionModel({"T": lambda t: t}))
STUDY = BARE.replace(units={"t": "s", "T": "K"})
STRAIN = BARE.replace(units={"t": "s", "T": "1"})
RIGHT = {"T": [[0, 293.15], [120, 303.15]]}
NAMED = {"columns": {"t": "Time", "value": "Soil"}}
LVM = [
    ["LabVIEW Measurement", ""],
    ["Separator", "Tab"],
    ["Date", "2024/05/02"],
    ["***End_of_Header***", ""],
    ["", ""],
    ["Channels", "2", "", "", ""],
    ["Y_Unit_Label", "Volts", "", "Deg C", ""],
    ["X_Dimension", "Time", "", "Time", ""],
    ["X0", "0.0E+0", "", "0.0E+0", ""],
    ["***End_of_Header***", "", "", "", ""],
    ["X_Value", "Dev1/ai0", "X_Value", "Soil", "Comment"],
    ["5.0", "1.0", "0.0", "20.0"],
    ["6.0", "1.0", "120.0", "30.0"],
]
TOA5 = [
    ["TOA5", "Site", "CR1000", "1", "OS1", "CPU:soil", "1", "Ten"],
    ["Time", "RECORD", "Air_Min", "Soil"],
    ["TS", "RN", "Deg F", "Deg C"],
    ["", "", "Min", "Min"],
    ["2024-05-02 23:58:00", "0", "NAN", "20"],
    ["2024-05-02 24:00:00", "1", "70", "30"],
]
CALORIMETER = [
    ["Size", "7.5", "mg"],
    ["Drift", "0.0021", "-0.75"],
    ["Hold", "0.25"],
    ["StartOfData"],
    ["Limits", "0.0", "0.0"],
    ["1", "0", "20"],
    ["2", "2", "30"],
]
BODY = [["0", "20"], ["2", "30"]]
NUMBERED = [["1", *BODY[0]], ["2", *BODY[1]]]
#: The rows of each file that is read as it is, and its [data].
FILES = {
    "lvm": (LVM, {"columns": {"t": "X_Value", "value": "Soil"}}),
    "toa5": (TOA5, NAMED),
    "toa5 by place": (TOA5, {"columns": {"t": 1, "value": 4}}),
    "preamble": (CALORIMETER, {"header": ["", "t [min]", "T [degC]"], "skip_blank": True}),
    "units above": ([["min", "°C"], ["Time", "Soil"], *BODY], NAMED),
    "units far above": ([["min", "C"], ["Test 7"], [], ["Time", "Soil"], *BODY], NAMED),
    "labelled above": ([["Units:", "min", "C"], ["No", "Time", "Soil"], *NUMBERED], NAMED),
    "labelled below": ([["No", "Time", "Soil"], ["Einheit", "min", "C"], *NUMBERED], NAMED),
    "described": ([["Time", "Soil"], ["Elapsed", "Probe"], ["min", "C"], *BODY], NAMED),
    "by place": ([["Time", "Soil"], ["min", "C"], *BODY], {"columns": {"t": 1, "value": 2}}),
    "durations": ([["Time", "Soil [C]"], ["0:00:00", "20"], ["0:02:00", "30"]], NAMED),
    "a length in the preamble": (
        [["Warm-up [h]", "3"], [], ["Time", "Soil [C]"], ["0", "20"], ["120", "30"]],
        NAMED,
    ),
}
#: Those that are refused, with lines that cure them.
CURED = {
    "repeated names": (
        [["Time", "Soil", "", "Time", "Soil"], ["[min]", "[C]", "", "[s]", "[K]"]]
        + [[*row, "", "7", "8"] for row in BODY],
        NAMED,
    ),
    "units in a comment": ([["# Units: min and degC"], ["Time", "Soil"], *BODY], NAMED),
    "units in prose": ([["Times are in min"], ["Time", "Soil [C]"], *BODY], NAMED),
    "a key and its value": ([["Time unit", "min"], ["Time", "Soil [C]"], *BODY], NAMED),
    "signals": (
        [["Sig1", "Time (min)"], ["Sig2", "Soil (C)"], ["Start"], *BODY],
        {"header": ["t", "T"]},
    ),
    "a unit for each name": ([["t", "min"], ["T", "degC"], ["t", "T"], *BODY], {}),
    "capitals": ([["Time [min]", "Soil [DEGC]"], *BODY], NAMED),
}


def saved(rows, delimiter=",", end="\n", quoting=csv.QUOTE_MINIMAL):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=end, quoting=quoting).writerows(rows)
    return text.getvalue()


def read_with_cures(study, folder, contents):
    """Return the readings, after pasting each table [data] that a refusal prints."""
    for _ in range(3):
        try:
            return read(study, folder, contents)[0]
        except fd.InputError as refusal:
            if not (lines := str(refusal).partition("\n\n")[2]):
                raise
            study = study.replace(**tomllib.loads(lines))
    raise AssertionError("the cures go round in a circle")


@pytest.mark.parametrize("name", FILES)
def test_an_instrument_s_file_is_read_as_it_is(tmp_path, name):
    rows, data = FILES[name]
    assert read(STUDY.replace(data=data), tmp_path, saved(rows, "\t"))[0] == RIGHT


@pytest.mark.parametrize("name", CURED)
def test_a_cure_gives_the_right_value_when_pasted(tmp_path, name):
    rows, data = CURED[name]
    assert read_with_cures(STUDY.replace(data=data), tmp_path, saved(rows)) == RIGHT


@settings(max_examples=300)
@given(
    st.sampled_from([*FILES.values(), *CURED.values()]),
    st.sampled_from([*",;\t| ", "xlsx"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    st.booleans(),
)
def test_a_file_saved_again_is_never_misread(tmp_path_factory, file, mark, end, encoding, padded):
    rows, data = file
    if padded:  # as a spreadsheet saves it
        rows = [[*row, *[""] * (max(map(len, rows)) - len(row))] for row in rows]
    if mark == ";":
        rows = [[re.sub(r"(?<=\d)\.(?=\d)", ",", cell) for cell in row] for row in rows]
    if mark == " ":
        contents = end.join(map(" ".join, rows)).encode(encoding)
    else:
        contents = workbook(rows) if mark == "xlsx" else saved(rows, mark, end).encode(encoding)
    try:
        readings = read_with_cures(STUDY.replace(data=data), tmp_path_factory.mktemp("f"), contents)
    except fd.InputError:
        assert mark == " " or "header" in data
    else:
        assert readings == RIGHT


def formatted(rows, merged=None, **formats):
    """Return a workbook with some cells merged, and a number format for some columns."""
    book, buffer = openpyxl.load_workbook(io.BytesIO(workbook(rows))), io.BytesIO()
    sheet = book.worksheets[-1]
    for letter, text in formats.items():
        for cell in sheet[letter][1:]:
            cell.number_format = text
    if merged:
        sheet.merge_cells(merged)
    book.save(buffer)
    return buffer.getvalue()


def test_a_merged_unit_is_that_of_every_cell_it_covers(tmp_path):
    down = [["t [min]", "value", "unit"], [0, 20, "°C"], [2, 30, None]]
    assert read(STUDY, tmp_path, formatted(down, "C2:C3"))[0] == RIGHT
    two = fd.Study(model=fd.FunctionModel({"a": lambda t: t, "b": lambda t: t}))
    across = formatted([["t", "a", "b"], ["s", "mm", None], [1, 2, 3]], "B2:C2")
    readings = read(two.replace(units={"t": "s", "a": "m", "b": "m"}), tmp_path, across)[0]
    assert readings == {"a": [[1, 0.002]], "b": [[1, 0.003]]}


def test_one_observable_is_not_read_in_two_units(tmp_path):
    with pytest.raises(fd.InputError, match=r"have no unit\. Give the unit in every row"):
        read(STUDY, tmp_path, "t,value,unit\n0,20,°C\n120,30,\n")
    runs = STUDY.replace(data={"columns": {"value": ["A", "B"]}})
    for contents in ["t,A,B\ns,°C,\n0,20,30\n", "t,A,B [°C]\n0,20,30\n"]:
        assert read_with_cures(runs, tmp_path, contents) == {"T": [[0, 293.15], [0, 303.15]]}


@pytest.mark.parametrize(
    ("header", "stored", "number_format", "unit", "expected"),
    [
        ("T [%]", 0.0101, "0.00%", "1", 0.0101),
        ("T", 0.0101, "0.00%", "1", 0.0101),
        ("T", 0.0101, "0%", "%", 1.01),
        ("T [%]", 1.01, '0.00"%"', "1", 0.0101),
        ("T", 5, '0.0" mm"', "m", 0.005),
        ("T", 0.0101, "0.00%", None, 0.0101),
        ("T [%]", 0.0101, "0.00%", None, 1.01),
    ],
)
def test_a_cell_is_read_as_it_shows(tmp_path, header, stored, number_format, unit, expected):
    study = BARE.replace(units={"T": unit} if unit else {})
    contents = formatted([["t", header], [1, stored]], B=number_format)
    assert read(study, tmp_path, contents)[0] == {"T": [[1, expected]]}


def test_percentages_in_samples_are_read_as_they_show(tmp_path):
    (tmp_path / "s.xlsx").write_bytes(formatted([["k [%]"], [0.01], [0.02]], A="0%"))
    assert sample_columns(tmp_path / "s.xlsx", ["k"])["k"].in_unit("1").tolist() == [0.01, 0.02]


def test_a_noise_that_shows_as_a_percentage_is_refused(tmp_path):
    with pytest.raises(fd.InputError, match="is a percentage"):
        read(STRAIN, tmp_path, formatted([["t", "T", "noise_sd"], [1, 2, 0.05]], C="0.00%"))


def with_saved_values(contents, values):
    """Return a workbook whose formulas have saved values, as XlsxWriter gives them."""
    source, buffer, values = zipfile.ZipFile(io.BytesIO(contents)), io.BytesIO(), iter(values)
    with zipfile.ZipFile(buffer, "w") as target:
        for name in source.namelist():
            blank = rb"</f><v ?(/>|></v>)"
            part = re.sub(blank, lambda _: b"</f><v>%d</v>" % next(values), source.read(name))
            target.writestr(name, part)
    return buffer.getvalue()


def test_a_formula_that_was_never_computed_is_no_zero(tmp_path):
    contents = workbook([["t", "T"], [0, "=2*A2"], [3, "=2*A3"]])
    with pytest.raises(fd.InputError, match="row 2: 'T' is a formula that was never computed"):
        read(BARE.replace(data={"skip_blank": True}), tmp_path, with_saved_values(contents, [0, 0]))
    assert read(BARE, tmp_path, with_saved_values(contents, [0, 6]))[0] == {"T": [[0, 0], [3, 6]]}


NOON = datetime.datetime(2024, 5, 2, 12)
LATER = datetime.timedelta(minutes=2)


@pytest.mark.parametrize(
    "times",
    [
        [NOON, NOON + LATER],
        [0 * LATER, LATER],
        [datetime.time(0), datetime.time(0, 2)],
        ["02.05.2024 9:59:00", "02.05.2024 10:01:00"],
        ["2024-03-31T01:59:00+01:00", "2024-03-31T03:01:00+02:00"],
        ["0 days 00:00:00", "0 days 00:02:00"],
        np.array([0, 120 * 10**9], "timedelta64[ns]"),
        np.array([NOON, NOON + LATER], "datetime64[ns]"),
    ],
)
def test_timestamps_and_durations_are_elapsed_time(tmp_path, times):
    assert read(STUDY, tmp_path, {"t": times, "T [C]": [20, 30]}) == (RIGHT, [])
    if isinstance(times, list):
        contents = workbook([["t", "T [C]"], *zip(times, [20, 30], strict=True)])
        assert read(STUDY, tmp_path, contents) == (RIGHT, [])


@pytest.mark.parametrize(
    ("study", "contents", "message"),
    [
        (BARE, "t,T\n2024-05-02 08:00,1\n", r'under \[units\], as in t = "s"'),
        (STUDY, "t,T\n05/02/2024 08:00,1\n", "Write a timestamp as"),
        (STUDY, "t,T\n02:30,1\n", "a duration as 0:10:00"),
        (STUDY, "t,T\n2024-05-02,1\n0:10:00,2\n", "row 3: .* no time like those above"),
        (STUDY, workbook([["t", "T"], [NOON, 1], [2.5, 2]]), "row 2: 't' is a date or a time"),
        (STUDY, "t,T\n<1,2\n", "row 2: 't' is '<1', which is not a finite number"),
        (STUDY, "t,T\n1,<LOD\n", "with that limit, as in <0.3"),
        (STUDY, "ms,K\nt,T\ns,K\n1,2\n", "has two units, 'ms', 's'"),
        (STUDY, "V,K\nt,T\n1,2\n", "is in 'V', which cannot be converted"),
        (STUDY.replace(data={"columns": {"t": "t [...]"}}), "t,T\n1,2\n", "a unit for the dots"),
        (
            STUDY.replace(data={"header": ["t", "T"], "skip_blank": True}),
            "1,2\n3,4\nStartOfData\n0,20\n2,30\n",
            "row 3: 'StartOfData' stands among the numbers",
        ),
    ],
)
def test_what_is_in_doubt_is_refused(tmp_path, study, contents, message):
    with pytest.raises(fd.InputError, match=message):
        read(study, tmp_path, contents)


def test_a_time_whose_origin_is_in_doubt_gets_a_warning(tmp_path):
    assert "times of day" in read(STUDY, tmp_path, "t,T\n08:00:00,1\n08:10:00,2\n")[1][0]
    second_run = STUDY.replace(data={"where": {"run": 2}})
    readings, warnings = read(second_run, tmp_path, "run,t,T\n1,2024-05-02,1\n2,2024-05-03,2\n")
    assert readings == {"T": [[86400, 2]]} and "earliest timestamp" in warnings[0]


def test_a_bound_is_read_as_censored_in_the_model_s_unit():
    (series,) = read_lab_data(STUDY, {"t": 1, "T [C]": ["< 20", "25", "≥30"]}).series
    assert series.values.tolist() == [293.15, 298.15, 303.15]
    assert series.censored.tolist() == [-1, 0, 1]


def test_the_notes_say_what_was_read(tmp_path):
    (tmp_path / "a.dat").write_text(saved(TOA5))
    notes = "\n".join(read_lab_data(STUDY.replace(data=NAMED), tmp_path / "a.dat").notes)
    assert re.search(
        r"Read 2 row\(s\) of .*, 5 to 6: 'Time' as t in s, 'Soil' as value in Deg C", notes
    )
    assert "since 2024-05-02 23:58:00" in notes and "to K: times 1, plus 273.15" in notes


def test_a_study_that_overrules_the_file_s_unit_is_warned(tmp_path):
    study = STUDY.replace(data={"columns": {"t": "Time", "value": "Soil [K]"}})
    assert "unit 'Deg C', but data.columns overrules" in read(study, tmp_path, saved(TOA5))[1][-1]
