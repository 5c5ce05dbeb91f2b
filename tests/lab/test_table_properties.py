"""Tables written in every accepted form read back, and damaged ones are refused in good order."""

import csv
import io
import zipfile
from contextlib import suppress
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lab_files import read, workbook

import fevaldesign as fd
from fevaldesign.lab.tables import cells

STUDY = fd.Study(
    model=fd.FunctionModel({"heat": lambda t, k: k * t, "gap": lambda t, k: k + t}),
    parameters={"k": 1},
    units={"t": "s", "heat": "K", "gap": "m"},
)
#: By name and unit, what the model's number is multiplied by, and what is then added.
UNITS = {
    "t": {"": (1, 0), "s": (1, 0), "ms": (1000, 0)},
    "heat": {
        "": (1, 0),
        "°C": (1, Fraction("-273.15")),
        "°F": (Fraction("1.8"), Fraction("-459.67")),
    },
    "gap": {"": (1, 0), "µm": (10**6, 0), "in": (1 / Fraction("0.0254"), 0)},
}
TITLES = {
    "t": "Time",
    "heat": "Probe, upper",
    "gap": "Gap",
    "value": "Reading",
    "observable": "Kind",
}
PREAMBLE = [["Rig log"], ["Serial", "no.", "of", "the", "rig", "is", "A7", "!"], ["Rate:", "2048"]]
NUMBERS = st.integers(-(10**7), 10**7).map(lambda count: Fraction(count, 1000))


class Written(NamedTuple):
    data: dict[str, Any]
    contents: Any
    expected: dict[str, list[list[float]]]


def in_unit(value, name, unit):
    scale, offset = UNITS[name][unit]
    return "" if value is None else float(value * scale + offset)


@st.composite
def columns_of(draw, readings):
    """Return columns by name, their units, and the keys of [data] that they need."""
    units = {name: draw(st.sampled_from(list(choices))) for name, choices in UNITS.items()}
    if draw(st.booleans()):  # wide
        columns = {n: [in_unit(row[n], n, units[n]) for row in readings] for n in UNITS}
        return columns, units
    pairs = [(row, name) for row in readings for name in ("heat", "gap")]
    columns = {
        "t": [in_unit(row["t"], "t", units["t"]) for row, _ in pairs],
        "observable": [name for _, name in pairs],
        "value": [in_unit(row[name], name, units[name]) for row, name in pairs],
        "unit": [units[name] for _, name in pairs],
    }
    return columns, {"t": units["t"]}


def as_text(draw, rows, spaces):
    delimiter = draw(st.sampled_from(",;\t|" + " " * spaces))
    mark, form = draw(st.sampled_from(".,")), draw(st.sampled_from([".12f", ".16e", ".16E"]))
    spelt = [
        [format(c, form).replace(".", mark) if isinstance(c, float) else c for c in row]
        for row in rows
    ]
    text, end = io.StringIO(), draw(st.sampled_from(["\n", "\r\n", "\r", "\n\n"]))
    if delimiter == " ":
        text.writelines("  ".join(row) + end for row in spelt)
    else:
        quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
        csv.writer(text, delimiter=delimiter, lineterminator=end, quoting=quoting).writerows(spelt)
    return text.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))


@st.composite
def tables(draw, media=("text", "text", "text", "workbook", "memory")):
    """Return a table in a random one of the forms that are accepted."""
    data = {"skip_blank": draw(st.booleans())}
    reading = NUMBERS | st.none() if data["skip_blank"] else NUMBERS
    readings = [draw(st.fixed_dictionaries(dict.fromkeys(UNITS, NUMBERS)))]
    row = st.fixed_dictionaries({"t": NUMBERS, "heat": reading, "gap": reading})
    readings += draw(st.lists(row, min_size=1, max_size=4))
    expected = {
        name: [[float(row["t"]), float(row[name])] for row in readings if row[name] is not None]
        for name in ("heat", "gap")
    }
    columns, units = draw(columns_of(readings))
    if draw(st.booleans()):  # with a row of another batch
        count = len(columns["t"])
        columns = {name: [*column, column[0]] for name, column in columns.items()}
        columns["batch"], data["where"] = ["ours"] * count + ["theirs"], {"batch": "ours"}
    medium = draw(st.sampled_from(media))
    naming = draw(st.sampled_from(["own", "mapped", *["none"] * (medium != "memory")]))
    names = draw(st.permutations(list(columns)))
    titles = {n: TITLES.get(n, n) if naming == "mapped" else n for n in names}
    data["columns"] = {
        name: title for name, title in titles.items() if title != name or name == "unit"
    }
    brackets = draw(st.sampled_from([" [{}]", " ({})", "({})"]))
    header = [titles[n] + (brackets.format(units[n]) if units.get(n) else "") for n in names]
    if medium == "memory":
        return Written(
            data, {cell: columns[n] for cell, n in zip(header, names, strict=True)}, expected
        )
    top = PREAMBLE * draw(st.integers(0, 2)) + [[]]
    if naming == "none":
        data["header"] = header
    else:
        top.append(header)
    rows = [list(row) for row in zip(*(columns[name] for name in names), strict=True)]
    if medium == "text":
        spaces = naming != "mapped" and not any("" in row for row in rows)
        return Written(data, as_text(draw, top + rows, spaces), expected)
    cut = draw(st.integers(1, len(rows) - 1))
    data["sheet"] = ["A", "B"]
    sheets = {"B": top + rows[cut:], "Other": top + rows, "A": top + rows[:cut]}
    return Written(data, workbook(**sheets), expected)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


@settings(max_examples=200)
@given(tables())
def test_a_table_in_any_accepted_form_reads_back(folder, table):
    readings, _ = read(STUDY.replace(data=table.data), folder, table.contents)
    assert readings.keys() == table.expected.keys()
    for name, rows in table.expected.items():
        np.testing.assert_allclose(readings[name], rows, rtol=1e-12, atol=1e-9)


JUNK = [
    b"",
    b",",
    b";",
    b'"',
    b"\n",
    b"\0",
    b" ",
    b"#",
    b"[",
    b")",
    b"\xff",
    b"e999",
    b"-",
    b"9" * 9,
]
DAMAGE = st.lists(
    st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 5, 40, 10**6]), st.sampled_from(JUNK)),
    min_size=1,
    max_size=3,
)


def damaged(contents, damage):
    for share, lost, junk in damage:
        place = int(share * len(contents))
        contents = contents[:place] + junk + contents[place + lost :]
    return contents


def damaged_inside(book, damage):
    """Damage a workbook's first sheet, and leave its archive sound."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(book)) as old, zipfile.ZipFile(buffer, "w") as new:
        for name in old.namelist():
            part = old.read(name)
            new.writestr(name, damaged(part, damage) if name.endswith("sheet1.xml") else part)
    return buffer.getvalue()


@settings(max_examples=300)
@given(
    tables(media=["text"] * 5 + ["workbook"]),
    DAMAGE,
    st.sampled_from(["", "", "header", "columns", "sheet"]),
)
def test_a_damaged_table_gives_an_input_error_and_nothing_else(folder, table, damage, forgotten):
    data = {key: entry for key, entry in table.data.items() if key != forgotten}
    inside = "sheet" in table.data and len(damage) > 1
    contents = (damaged_inside if inside else damaged)(table.contents, damage)
    try:
        readings, _ = read(STUDY.replace(data=data), folder, contents)
    except fd.InputError as error:
        assert "data.csv" in str(error)
        assert str(error).replace("\n", "").isprintable()
    else:
        assert all(np.isfinite(rows).all() for rows in readings.values())


CELL = st.sampled_from(
    [None, "", "x", "1,5", "heat", True, 1, 2.5, np.nan, np.inf, 10**400, 1j, b"1"]
)
NAMES = st.sampled_from(
    ["t", "heat", "gap [", "value", "observable", "unit", "noise_sd", "k", "", 0, "0"]
)


@settings(max_examples=150)
@given(
    st.dictionaries(
        NAMES, CELL | st.lists(CELL | st.lists(CELL, max_size=2), max_size=2), max_size=4
    )
)
def test_damaged_columns_in_memory_give_an_input_error_and_nothing_else(folder, columns):
    with suppress(fd.InputError):
        readings, _ = read(STUDY, folder, {"t": 1, "gap": 2} | columns)
        assert all(np.isfinite(rows).all() for rows in readings.values())


@settings(max_examples=300)
@given(
    st.lists(
        st.from_regex(r"[+-]?[019]{0,4}([.,][019]{0,4})?(e-?9{0,3})?", fullmatch=True),
        min_size=1,
        max_size=3,
    )
)
def test_a_block_of_numbers_reads_as_its_cells_do_one_by_one(texts):
    column = cells.Column()
    column.extend(texts)
    slow = cells._one_by_one(texts)
    np.testing.assert_equal(column.numerals.values, slow.values)
    assert column.numerals[1:] == slow[1:]


def test_a_fault_is_found_in_any_block_of_a_long_table(folder):
    rows = [f"{index},{index}.5" for index in range(2 * cells.BLOCK + 5)]
    readings, _ = read(STUDY, folder, "\n".join(["t,gap", *rows]))
    assert readings["gap"] == [[index, index + 0.5] for index in range(len(rows))]
    rows[cells.BLOCK + 1] = "1,oops"
    with pytest.raises(fd.InputError, match=f"row {cells.BLOCK + 3}: 'gap' is 'oops'"):
        read(STUDY, folder, "\n".join(["t,gap", *rows]))
