"""The keys of [data], wide tables, and the refusals that print the lines to add."""

import re
import tomllib

import numpy as np
import pytest
from lab_files import read, workbook

import fevaldesign as fd
from fevaldesign.files.sheets import blank_sheet
from fevaldesign.lab.data import PlannedExperiment
from fevaldesign.lab.data_files import read_lab_data
from fevaldesign.lab.tables import body, grids
from fevaldesign.study.study import keys_digest

ONE = fd.Study(model=fd.FunctionModel({"height": lambda t, g: g * t}), parameters={"g": 1})
TWO = fd.Study(
    model=fd.FunctionModel({"height": lambda t, g: g * t, "speed": lambda t, g: g + 0 * t}),
    parameters={"g": 1},
)
HEIGHTS = {"height": [[1, 10], [2, 20]]}
BOTH = {"height": [[1, 10], [2, 20]], "speed": [[1, 5], [2, 6]]}
BALLS = "ball,Drop #,t,value\nA,1,1,10\nB,1,1,77\nA,1.0,2,20\nA,2,3,30\n"
DROPS = workbook(
    Notes=[["By the north stairs"]],
    First=[["t", "value"], [1, 10]],
    Second=[["Title"], ["value", "t"], [20, 2]],
)


@pytest.mark.parametrize(
    ("study", "contents", "data", "expected"),
    [
        (ONE, "t,height\n1,10\n2,20\n", {}, HEIGHTS),
        (TWO, "t,Height,speed\n1,10,5\n2,20,6\n", {}, BOTH),
        (TWO, "t,height\n1,10\n2,20\n", {}, HEIGHTS),
        (TWO, "t,height,speed\n1,10,5\n2,20,6\n", {"columns": {"speed": ""}}, HEIGHTS),
        (TWO, "t,h,value\n1,10,5\n2,20,6\n", {"columns": {"height": "h", "speed": "value"}}, BOTH),
        (ONE, "Time,H,t\n1,10,7\n2,20,8\n", {"columns": {"t": "time", "value": "H"}}, HEIGHTS),
        (ONE, "value,t\n1,10\n2,20\n", {"columns": {"t": "value", "value": "t"}}, HEIGHTS),
        (ONE, "t,20,50\n1,10,0\n2,20,0\n", {"columns": {"value": "20"}}, HEIGHTS),
        (
            ONE,
            "t,a,b\n1,10,11\n2,20,21\n",
            {"columns": {"value": ["a", "b"]}},
            {"height": [[1, 10], [1, 11], [2, 20], [2, 21]]},
        ),
        (ONE, "10;x;1\n20;y;2\n", {"header": ["value", "", "t"]}, HEIGHTS),
        (ONE, "1,0 10,0\n2,0 20,0\n", {"header": ["t", "height"]}, HEIGHTS),
        (ONE, workbook(Only=[[1, 10], [2, 20]]), {"header": ["t", "value"]}, HEIGHTS),
        (ONE, BALLS, {"where": {"ball": "A", "Drop #": 1}}, HEIGHTS),
        (ONE, BALLS, {"where": {"ball": ["A"], "t": {"upper": 2}}}, HEIGHTS),
        (ONE, "ok,t,value\nTRUE,1,10\nfalse,?,x\ntrue,2,20\n", {"where": {"ok": True}}, HEIGHTS),
        (ONE, "n,t,value\n#1,1,10\n#1,2,20\nMean,2,9\n", {"where": {"n": "#1"}}, HEIGHTS),
        (ONE, "n,t,value\nraw,1,9\nmean,1,10\nmean,2,20\n", {"where": {"n": "mean"}}, HEIGHTS),
        (
            TWO,
            workbook(
                Means=[["height", "speed"], [15, 5]],
                Data=[["t", "observable", "value"], [1, "height", 10], [2, "height", 20]],
            ),
            {},
            HEIGHTS,
        ),
        (ONE, DROPS, {"sheet": "first"}, {"height": [[1, 10]]}),
        (ONE, DROPS, {"sheet": ["First", "Second"]}, HEIGHTS),
        (ONE, "height = g * t\n14 rows\n\nData: height t\n10E0 1\n20E0 2\n", {}, HEIGHTS),
        (ONE, "Logged,t,height,g\nvalue,t\n10,1\n20,2\n", {}, HEIGHTS),
        (ONE, "# t value\n1 10\n2 20\n", {}, HEIGHTS),
        (ONE, "Sheet\ncolumn,unit\nt,s\nheight,m\n\nid,t,height\n1,1,10\n2,2,20\n", {}, HEIGHTS),
    ],
)
def test_a_form_gives_its_readings(tmp_path, study, contents, data, expected):
    readings, warnings = read(study.replace(data=data), tmp_path, contents)
    assert readings == expected
    assert not warnings


@pytest.mark.parametrize(
    ("study", "contents", "data", "warning"),
    [
        (ONE, "t,value\n1,10\n3,\n,NA\n2,20\n", {"skip_blank": True}, "2 blank .* row.s. 3, 4"),
        (TWO, "t,height,speed\n1,10,\n2,20,\n", {"skip_blank": True}, "2 blank .* 'speed'"),
        (ONE, "t,height,value\n1,0,10\n2,0,20\n", {}, "'height' .* is not used"),
        (ONE, "Rig 3\n\n1,10\n2,20\n", {"header": ["t", "value"]}, "row.s. 1 stand above"),
        (ONE, "Log\nt,5\n3,4\n\nt,value\n1,10\n2,20\n", {}, "row.s. 3 look like data"),
        (ONE, "t,value,unit\n1,10,A\n2,20,B\n", {}, "'unit' .* may hold units"),
        (ONE, "gain,offset\n3,4\nt,value\n1,10\n2,20\n", {}, "row.s. 2 look like data"),
        (ONE, "b,t,value\nA,1,10\na,3,9\nA,2,20\n", {"where": {"b": "A"}}, "3, .* letter case"),
        (ONE, "b,t,value\nA,1,10\n,3,9\nA,2,20\n", {"where": {"b": "A"}}, "3, which are blank"),
        (ONE, "t,value\n1,10\n1.5,9\n2,20\n", {"where": {"t": [1, 2]}}, "For a range"),
        (ONE, "t,observable,value\n1,,10\n2,,20\n", {"header": ["value", "t"]}, "is a data sheet"),
    ],
)
def test_what_is_left_out_is_warned_of(tmp_path, study, contents, data, warning):
    readings, (said,) = read(study.replace(data=data), tmp_path, contents)
    assert readings == HEIGHTS
    assert re.search(warning, said)


@pytest.mark.parametrize(
    ("study", "contents", "found", "expected"),
    [
        (ONE, "Time,Height above ground\n1,10\n2,20\n", "'Time', 'Height above", HEIGHTS),
        (ONE, 'id,"a ""b""",\x1b[2J\n7,1,10\n8,2,20\n', r"'id', 'a \"b\"', '\\x1b", HEIGHTS),
        (ONE, "Rig\nt,s\nh,m\n\nrun,t,h,sd\n1,1,10,2\n2,2,20,2\n", "'run', 't', 'h'", HEIGHTS),
        (ONE, "3 rows\n\nData: y x\n10 1\n20 2\n", "'y', 'x'", {"height": [[10, 1], [20, 2]]}),
        (TWO, "t,Max height,speed_1\n1,10,5\n2,20,6\n", "'t', 'Max height'", BOTH),
        (TWO, "t,what,x\n1,height,10\n2,height,20\n1,speed,5\n2,speed,6\n", "'what'", BOTH),
        (ONE, "1,10\n2,20\n", "2 column", HEIGHTS),
        (ONE.replace(data={"sheet": ["Frist", "Secnd"]}), DROPS, "'Notes'", HEIGHTS),
        (ONE.replace(data={"where": {"bal": "A", "Drop #": 1}}), BALLS, "'ball'", HEIGHTS),
        (ONE.replace(data={"where": {"ball": "a", "Drop #": 1}}), BALLS, "'A', 'B'", HEIGHTS),
        (ONE, "t,value\n1,10\n3,\n2,20\n", "row 3: 'value' is empty", HEIGHTS),
        (ONE, "t,value,value\n1,10,0\n2,20,0\n", "both named 'value'", HEIGHTS),
        (ONE, "t,height (mean),height (max)\n1,10,0\n2,20,0\n", "both named", HEIGHTS),
        (ONE, DROPS, "'First', 'Second'", {"height": [[1, 10]]}),
        (
            ONE,
            workbook(A=[["s", "h"], [1, 10]], B=[["s", "h"], [2, 0]]),
            "'s', 'h'",
            {"height": [[1, 10]]},
        ),
    ],
)
def test_a_refusal_prints_lines_that_work(tmp_path, study, contents, found, expected):
    with pytest.raises(fd.InputError, match=found) as refusal:
        read(study, tmp_path, contents)
    assert "\x1b" not in str(refusal.value)
    lines = tomllib.loads(str(refusal.value).partition("\n\n")[2])
    assert read(study.replace(**lines), tmp_path, contents)[0] == expected


@pytest.mark.parametrize(
    ("contents", "data", "message"),
    [
        ("t,value\n1,2\n", {"columns": {"value": "Height"}}, "'Height' is missing.*'t', 'value'"),
        ("T [s],value\n1,2\n", {"columns": {"t": "T [ms]"}}, r"'T \[ms\]' is missing"),
        ("t,h (m),h (ft)\n1,2,3\n", {"columns": {"value": "h"}}, "could be 'h .m.', 'h .ft.'"),
        ("t,h\n1,2\n", {"columns": {"value": ["h", "H"]}}, "from 'h' twice"),
        ("t,observable,height\n1,speed,2\n", {}, "'value' is missing"),
        ("1,2,3\n", {"header": ["t", "value"]}, "names 2 column.*has 3 column"),
        ("1,x\n2,3\n", {"header": ["t", "value"]}, "row 1: 'value' is 'x'"),
        ("1\n2,3\n", {"header": ["t", "value"]}, "row 1: 'value' is empty"),
        ("value,t\n2,3\n", {"header": ["t", "value"]}, "row 1: the file calls a column 'value'"),
        (BALLS, {"where": {"bal": "A"}}, "'bal', which is missing.*'ball'"),
        (BALLS, {"where": {"ball": ["A", "C"]}}, "asks for \"C\".*holds 'A', 'B'"),
        (BALLS, {"where": {"ball": "B", "t": 2}}, "no row meets all"),
        (BALLS + "ball,Drop #,value,t\nA,1,9,3\n", {"where": {"ball": "A"}}, "row 6: .* second"),
        ("t,value\n,3\n", {"skip_blank": True}, "row 2: 't' is empty"),
        ("t,value\n1,broken\n", {"skip_blank": True}, "row 2: 'value' is 'broken'"),
        ("t,value\n1,\n", {"skip_blank": True}, "every reading is blank"),
        (DROPS, {"sheet": "Secnd"}, "the sheets are 'Notes', 'First', 'Second'"),
        (DROPS, {"sheet": ["First", "first"]}, "each once"),
        (DROPS, {"sheet": "Notes"}, "no header"),
        (BALLS, {"sheet": "First"}, "has no sheets"),
        ("t,value,noise_sd\n1,2,0\n", {}, "row 2: 'noise_sd' is not positive"),
        ("t,value,noise_sd\n1,2,1\n1,2,\n", {}, "row 3: 'noise_sd' is empty"),
        (
            workbook(A=[["t", "value", "noise_sd"], [1, 2, 3]], B=[["t", "value"], [1, 2]]),
            {"sheet": ["A", "B"]},
            "only some readings of 'height' have a 'noise_sd'",
        ),
    ],
)
def test_a_file_that_does_not_fit_is_refused(tmp_path, contents, data, message):
    with pytest.raises(fd.InputError, match=r"data\.csv.*" + message):
        read(ONE.replace(data=data), tmp_path, contents)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"colums": {}}, "data.colums: unknown key. Did you mean 'columns'"),
        ({"columns": {"Time": "t"}}, 'data.columns.Time: .* Write t = "Time"'),
        ({"columns": {"hight": "H"}}, "data.columns.hight: .*Did you mean 'height'"),
        ({"columns": {"g": "G"}}, r"data.columns.g: it is under \[parameters\]"),
        ({"columns": {"t": ["a", "b"]}}, "data.columns.t: only readings"),
        ({"columns": {"t": 0}}, "data.columns.t: 0 is not text"),
        ({"columns": {"t": {"height": "a"}}}, "data.columns: only noise_sd takes a table"),
        ({"columns": {"value": "a", "height": "b"}}, "data.columns: it gives 'height'"),
        ({"header": "t, value"}, "data.header: .* is not a list"),
        ({"where": {"t": []}}, "data.where.t: the list is empty"),
        ({"where": {"t": {"lower": 2, "upper": 1}}}, "data.where.t: this is no range"),
        ({"sheet": 1}, "data.sheet: 1 is not text"),
        ({"skip_blank": "yes"}, "data.skip_blank"),
    ],
)
def test_a_bad_key_is_refused_with_the_study(data, message):
    with pytest.raises(fd.InputError, match=message):
        ONE.replace(data=data)


def test_every_key_counts_in_the_digest_unless_it_is_left_out():
    tables = [{}, {"skip_blank": True}, {"sheet": "A"}, {"header": ["t"]}, {"columns": {"t": "T"}}]
    tables += [
        {"where": {"t": entry}} for entry in [[1, 2], {"lower": 1, "upper": 2}, {"lower": 1}]
    ]
    digests = [keys_digest(ONE.replace(data=data).replace()) for data in tables]
    assert len(set(digests)) == len(tables)
    assert digests[0] == keys_digest(ONE) == keys_digest(ONE.replace(units={}))


def test_columns_in_memory_are_read_as_a_file_is(tmp_path):
    data = {"columns": {"value": "H"}, "where": {"ball": "A"}, "skip_blank": True}
    heights = np.ma.array([10, 7, np.nan, 3, 20], mask=[0, 0, 0, 1, 0])
    columns = {"ball": ["A", "B", "A", "A", "A"], "t": np.array([1, 1, 3, 4, 2]), "H": heights}
    assert read(ONE.replace(data=data), tmp_path, columns)[0] == HEIGHTS
    numbered = {0: [10, 20], 1: [1, 2]}
    assert read(ONE.replace(data={"header": ["value", "t"]}), tmp_path, numbered)[0] == HEIGHTS
    with pytest.raises(fd.InputError, match="row 1: 't' is '1000 nanoseconds'"):
        read(ONE, tmp_path, {"t": np.array([1000], "m8[ns]"), "value": 1})


def test_each_reading_keeps_its_noise_and_its_place(tmp_path):
    sheets = {
        "A": [["t", "height", "speed", "dh", "dv"], [2, 20, 6, 0.2, 0.6], [1, 10, "", 0.1, ""]],
        "B": [["dv", "dh", "speed", "height", "t"], [0.7, 0.3, 7, 30, 3]],
    }
    (tmp_path / "data.xlsx").write_bytes(workbook(**sheets))
    noise = {"noise_sd": {"height": "dh", "speed": "dv"}}
    study = TWO.replace(data={"sheet": ["A", "B"], "skip_blank": True, "columns": noise})
    data = read_lab_data(study, tmp_path / "data.xlsx")
    height, speed = data.series
    assert (height.order.tolist(), height.noise_sd.tolist()) == ([0, 1, 2], [0.2, 0.1, 0.3])
    assert (speed.order.tolist(), speed.noise_sd.tolist()) == ([0, 2], [0.6, 0.7])
    assert data.place(speed, 1).endswith("data.xlsx, sheet 'B': row 2")


@pytest.mark.parametrize(
    ("column", "warned"),
    [
        *[(name, True) for name in ["sigma", "Uncertainty (m)", "weight", "yerr", "StdDev", "±"]],
        *[(name, True) for name in ["height_sd", "u(height)", "Δheight", "\u03c3", "Std. error"]],
        *[(name, False) for name in ["weight [kg]", "serial", "Terrain", "depth", "notes"]],
    ],
)
def test_an_unused_uncertainty_is_warned_of(tmp_path, column, warned):
    text = f"t,height,{column}\n1,10,0.1\n2,20,0.2\n"
    readings, warnings = read(ONE, tmp_path, text)
    assert readings == HEIGHTS
    assert [f'noise_sd = "{column}"' in warning for warning in warnings] == [True] * warned


def test_a_table_of_experiments_may_be_wide_or_have_readings():
    wide = {"t": [1, 2], "height": [10, None], "speed": [5, 6]}
    height, speed = read_lab_data(TWO, wide, values=False).series
    assert (height.setups.at["t"].tolist(), speed.setups.at["t"].tolist()) == ([1], [1, 2])
    for columns, expected in [({"t": [1]}, [np.nan]), ({"t": [1], "height": [3]}, [3])]:
        np.testing.assert_equal(read_lab_data(ONE, columns, values=None).series[0].values, expected)
    with pytest.raises(fd.InputError, match="'value' is empty"):
        read_lab_data(ONE, {"t": [1], "value": [None]}, values=None)


def test_a_study_for_the_lab_s_files_reads_its_own_data_sheet(tmp_path):
    data = {"columns": {"t": "Time", "height": "H"}, "where": {"ball": "A"}, "sheet": "Drop"}
    study = TWO.replace(data=data)
    planned = [PlannedExperiment(scenario={}, observable="speed", at={"t": 2}, repeats=1)]
    filled = blank_sheet(study, planned).replace(",\n", ",6\n")
    assert read(study, tmp_path, filled)[0] == {"speed": [[2, 6]]}


def test_the_limits_are_exact(tmp_path, monkeypatch):
    table = "t,value\n1,10\n2,20\n"
    assert read(ONE, tmp_path, "note\n\n" * 1000 + table)[0] == HEIGHTS
    with pytest.raises(fd.InputError, match="at most 1,000 rows"):
        read(ONE, tmp_path, "note\n" * 1001 + table)
    for module, name, limit in [
        (body, "MAX_ROWS", 2),
        (grids, "MAX_LINES", 3),
        (grids, "MAX_BYTES", len(table)),
    ]:
        monkeypatch.setattr(module, name, limit)
        assert read(ONE, tmp_path, table)[0] == HEIGHTS
        monkeypatch.setattr(module, name, limit - 1)
        with pytest.raises(fd.InputError, match="the limit"):
            read(ONE, tmp_path, table)
        monkeypatch.undo()


def test_names_of_experiments_stay_with_their_rows_across_sheets(tmp_path):
    sheets = {title: [["name", "t"], [f"run {title}", t]] for t, title in enumerate("AB", 1)}
    (tmp_path / "past.xlsx").write_bytes(workbook(**sheets))
    study = ONE.replace(data={"sheet": ["B", "A"]})
    data = read_lab_data(study, tmp_path / "past.xlsx", values=False)
    (series,) = data.series
    assert series.setups.at["t"].tolist() == [2, 1]
    assert [data.names[place] for place in series.order] == ["run B", "run A"]
