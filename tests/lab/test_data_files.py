import codecs
import csv
import datetime
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lab_files import workbook

import fevaldesign as fd
from fevaldesign.files.samples import sample_columns
from fevaldesign.files.sheets import blank_sheet, holds_readings
from fevaldesign.lab.data import PlannedExperiment
from fevaldesign.lab.data_files import read_lab_data
from fevaldesign.lab.tables import grids

MODEL = fd.FunctionModel({"höhe": lambda L, l, θ, k: k * L + l + θ})  # noqa: E741
STUDY = fd.Study(model=MODEL, parameters={"k": 1}, lab={"L": [0, 9], "l": [0, 9]})
PLAIN = fd.Study(model=fd.FunctionModel({"y": lambda t: t}))
CLEAN = "L,l,θ,observable,value\n1.5,2,0.25,höhe,1234.5\n1.5,2,0.25,höhe,-3.125\n3,4,1e-3,höhe,7\n"
EXPECTED = [[1.5, 2, 0.25, 1234.5], [1.5, 2, 0.25, -3.125], [3, 4, 0.001, 7]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
NAMELESS = CLEAN.replace("observable,", "").replace("höhe,", "")


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "data.csv"

    def write(contents):
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return path

    return write


def rows(path, study=STUDY):
    (series,) = read_lab_data(study, path).series
    settings = [column[series.experiment] for column in series.setups.settings.values()]
    return np.column_stack([*settings, series.values]).tolist()


CELLS = [["L", "l", "θ", "value"], *EXPECTED]
VARIANTS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "decimal commas and thousands": EUROPEAN.replace("1234", "1.234"),
    "thousands by a narrow space": EUROPEAN.replace("1234", "1\u202f234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "excel's separator line": "sep=;\n" + EUROPEAN,
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without its mark": CLEAN.encode("utf-16-be"),
    "greek code page": NAMELESS.encode("cp1253"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "title": "Drop tests, week 3\nvalue\n,,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n , ,,\n"),
    "padding": CLEAN.replace(",", " ,\u00a0"),
    "letter case": CLEAN.replace("θ,observable,value", "Θ,Observable,VALUE").replace("hö", "Hö"),
    "units": CLEAN.replace("L,l,θ", "L [m],l (mm),θ(W/(m K))"),
    "extra columns": "".join(f'#{i},{row},"a, b"\n' for i, row in enumerate(CLEAN.splitlines())),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "typographic minus": CLEAN.replace("-3.", "\u22123."),
    "full-width digits": CLEAN.replace("1234.5", "\uff11\uff12\uff13\uff14\uff0e\uff15"),
    "numpy's header": "# " + CLEAN,
    "joined files": CLEAN.replace("3,4", CLEAN.splitlines()[0] + "\n3,4"),
    "no observable": NAMELESS,
    "workbook": workbook([["Notes"]], [["Title"], [], *CELLS]),
    "workbook of text": workbook(list(csv.reader(EUROPEAN.splitlines(), delimiter=";"))),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_gives_the_clean_file_s_rows(file, name):
    assert rows(file(VARIANTS[name])) == EXPECTED
    data = read_lab_data(STUDY, file(VARIANTS[name]))
    assert ["cannot be checked" in warning for warning in data.warnings] == [True] * (
        name == "units"
    )
    assert data.digest == read_lab_data(STUDY, file(CLEAN)).digest


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (CLEAN.replace("-3.125", ""), "row 3: 'value' is empty"),
        (CLEAN.replace("3,4", ",4"), "row 4: 'L' is empty"),
        (CLEAN.replace(",7", ",NaN"), "row 4: 'value' is 'NaN'"),
        (CLEAN.replace(",7", ",1e999"), "row 4: .* not a finite number"),
        (CLEAN.replace(",7", ",7 m"), "row 4: 'value' is '7 m'"),
        (CLEAN.replace("3,4", "#N/A,4"), "row 4: 'L' is '#N/A'"),
        ("L,l,θ,value,note\n1,2,3,4,\n1,2,3,4,5,\n", "row 3: it has more cells"),
        ("L,l,θ,value\nNaN,NaN,NaN,NaN\n1,2,3,4\n", "row 2: 'L' is 'NaN'"),
        (CLEAN.replace("-3.125", "-3,125"), "row 3: it has more cells"),
        (CLEAN.replace("-3.125", '"3,125"'), "row 3: .* could be 3.125 or 3125"),
        (EUROPEAN.replace("-3,125", "3.125"), "row 3: .* could be 3.125 or 3125"),
        (CLEAN.replace("höhe,1234", '"höhe,1234'), "row 2: a quotation mark runs on"),
        (CLEAN.replace("höhe,7", "hohe,7"), "row 4: 'hohe' is not an output.*Did you mean 'höhe'"),
        (CLEAN.replace("L,l", "L,L"), "columns 1 and 2 of the header are both named 'L'"),
        (CLEAN.replace("θ", "theta"), "the column 'θ' is missing.*'theta'"),
        (CLEAN.replace("value", "reading"), "the column 'value' is missing"),
        (CLEAN + "Mean,,,,412.8\n", "row 5: 'Mean' marks it as a summary"),
        ("run,L,l,θ,value\na,1,2,3,4\nTotal,1,2,3,4\n", "row 3: 'Total' marks it as a summary"),
        ("1,2,3,4,5\n" + CLEAN, "row 1: these numbers stand above the header"),
        (CLEAN.splitlines()[0], "there is no row below the header"),
        ("1,2,3\n", "there is no header"),
        ("\n\n", "the file is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(1, 200)), "not a text file"),
        (b"\xd0\xcf\x11\xe0", r"old \.xls"),
        (workbook(CELLS)[:900], "damaged"),
        (workbook(CELLS, CELLS), "both look like the table"),
        (workbook([*CELLS, [1, 2, 3, datetime.date(2024, 5, 1)]]), "row 5: 'value' is a date"),
        (workbook([*CELLS, [1, 2, 3, "=1+1"]]), "row 5: 'value' is empty"),
    ],
    ids=lambda entry: entry if isinstance(entry, str) and "\n" not in entry else "",
)
def test_a_bad_file_is_refused_with_its_row_and_cause(file, contents, message):
    with pytest.raises(fd.InputError, match=r"data\.csv.*" + message):
        rows(file(contents))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("t;value\n1;1,234\n", [1.234]),
        ("t,value\n1,1.234\n", [1.234]),
        ("t\tvalue\n0,5\t1,234\n", [1.234]),
        ('t,value\n1,"1,234"\n2,"1,234,567"\n', [1234, 1234567]),
        ("t;value\n1;1.234\n2;1.234,5\n", [1234, 1234.5]),
        ("t;value\n1;1.234\n", None),
        ("t\tvalue\n1\t1,234\n", None),
        ("t;value\n0.5;214,055\n", None),
    ],
)
def test_three_digits_after_a_mark_are_read_only_where_the_file_settles_them(file, text, values):
    if values is None:
        with pytest.raises(fd.InputError, match=r"row 2: .* ambiguous"):
            rows(file(text), PLAIN)
    else:
        assert [row[1] for row in rows(file(text), PLAIN)] == values


def test_whatever_is_left_out_or_filled_in_is_warned_of(file):
    text = "L,θ,k,value\n[m],[K],,[m]\n1,2,9,3\n# 4,5,9,6\n"
    study = STUDY.replace(lab={"L": [0, 9], "l": 7})
    assert rows(file(text), study) == [[1, 7, 2, 3]]
    warnings = " ".join(read_lab_data(study, file(text)).warnings)
    for part in ["row 2 was taken as units", "row(s) 4 start with #", "l = 7 is used", "'k' of"]:
        assert part in warnings


def test_a_column_for_an_argument_with_a_default_is_used(file):
    study = fd.Study(model=fd.FunctionModel({"y": lambda t, gain=1.0: gain * t}))
    assert rows(file("t,T,gain,value\n1,300,2,3\n"), study) == [[1, 2, 3]]


def test_limits_and_missing_files(file, monkeypatch, tmp_path):
    with pytest.raises(fd.InputError, match=r"absent\.csv: it cannot be read"):
        rows(tmp_path / "absent.csv")
    with pytest.raises(fd.InputError, match="1,000,000 rows"):
        rows(file("t,value\n" + "1,2\n" * 1_002_000), PLAIN)
    with pytest.raises(fd.InputError, match="the columns have the shapes"):
        rows({"t": [1, 2], "value": [1, 2, 3]}, PLAIN)
    monkeypatch.setattr(grids, "MAX_BYTES", 10_000)
    with pytest.raises(fd.InputError, match="larger than the limit"):
        rows(file(workbook(CELLS * 200)))


@given(st.lists(st.floats(-1e300, 1e300), min_size=4, max_size=4), st.sampled_from([",", ";"]))
def test_a_filled_sheet_reads_back_to_the_last_bit(file, numbers, delimiter):
    scenario, at = {"L": numbers[0], "l": numbers[1]}, {"θ": numbers[2]}
    sheet = blank_sheet(
        STUDY, [PlannedExperiment(scenario=scenario, observable="höhe", at=at, repeats=2)]
    )
    assert not holds_readings(file(sheet))
    filled = sheet.replace(",\n", f",{numbers[3]!r}\n")
    if delimiter == ";":
        filled = filled.replace(",", ";").replace(".", ",")
    assert holds_readings(file(filled))
    assert rows(file(filled)) == [numbers] * 2


@given(st.text('t,;"\n 1.5-#value\t', max_size=40))
def test_no_text_crashes_the_reader(file, text):
    try:
        assert np.isfinite(rows(file("t,value\n" + text), PLAIN)).all()
    except fd.InputError as error:
        assert "data.csv" in str(error)


def test_names_stay_text_in_a_spreadsheet(file):
    name = '=SUM(1,"2")'
    study = fd.Study(model=fd.FunctionModel({name: lambda t: t, "other": lambda t: t}))
    sheet = blank_sheet(
        study, [PlannedExperiment(scenario={}, observable=name, at={"t": -1.0}, repeats=1)]
    )
    assert list(csv.reader(sheet.splitlines()))[1] == ["-1.0", "'" + name, ""]
    (series,) = read_lab_data(study, file(sheet.replace(",\n", ",2\n"))).series
    assert series.setups.observable == name


def test_a_sheet_in_doubt_counts_as_filled_in(file, tmp_path):
    assert not holds_readings(tmp_path / "absent.csv")
    for text in ["t,observable,value,note\n1,y,,cracked\n", "t,observable,value\n1,y,,3\n", "?"]:
        assert holds_readings(file(text))


def test_samples_from_a_table(file):
    text = "Samples\nlabel;K [W];b\nfirst;0,5;1\nsecond;0,25;\n"
    assert sample_columns(file(text), ["k"])["k"].values.tolist() == [0.5, 0.25]
    assert sample_columns(file("k\n0,5\n1,25\n"), ["k"])["k"].values.tolist() == [0.5, 1.25]
    with pytest.raises(fd.InputError, match="row 4: 'b' is empty"):
        sample_columns(file(text), ["k", "b"])
    with pytest.raises(fd.InputError, match="no samples of 'rate'"):
        sample_columns(file(text), ["rate"])


@pytest.mark.parametrize(
    ("result", "message"),
    [
        ({"format": 1, "finished": False}, "was stopped"),
        ({"format": 1, "finished": True, "samples": None}, "gives no distribution"),
        ({"format": 1, "finished": True, "samples": {"k": [1, None]}}, "damaged"),
        ({"format": 1, "finished": True}, "not a calibration.json"),
        ({"format": 2}, "newer"),
    ],
)
def test_a_result_that_gives_no_samples_is_refused(tmp_path, result, message):
    (tmp_path / "calibration.json").write_text(json.dumps(result))
    with pytest.raises(fd.InputError, match=message):
        sample_columns(tmp_path / "calibration.json", ["k"])
