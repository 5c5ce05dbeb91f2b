"""Each reading reaches its own rig, however the lab has laid out its files."""

import tomllib

import numpy as np
import openpyxl
import pytest
from coupons import bar, beam, coupon, model, normal, strain

import fevaldesign as fd
from fevaldesign.lab.data_files import read_lab_data

COUPON, BEAM = "stress,value\n0.5,1\n0.8,2\n", "moment,x,value\n2,1,3\n"
EXPECTED = {("coupon", "strain"): [1, 2], ("beam", "gauge"): [3]}


def read(study, data, **options):
    series = read_lab_data(study, data, **options).series
    return {(s.setups.rig, s.setups.observable): s.values.tolist() for s in series}


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(**texts):
        for name, text in texts.items():
            (tmp_path / f"{name}.csv").write_text(text)
        return [f"{name}.csv" for name in texts]

    return write


def twins():
    """Return two rigs whose files look alike."""
    other = coupon(model=fd.FunctionModel({"hot": strain}, suspects=["modulus"]))
    return bar(rigs={"cold": coupon(), "cold_soaked": other | {"observables": {"hot": {}}}})


@pytest.mark.parametrize(
    "texts",
    [
        {"a": COUPON, "b": BEAM},
        {"b": "x,moment,gauge\n1,2,3\n", "a": COUPON.replace("value", "strain")},
        {"all": "stress,moment,x,observable,value\n0.5,,,strain,1\n,2,1,gauge,3\n0.8,,,strain,2\n"},
        {"a": "stress,value\n0.5,1\n", "b": BEAM, "c": "stress,observable,value\n0.8,strain,2\n"},
    ],
)
def test_a_file_is_known_by_its_columns(files, texts):
    assert read(bar(), files(**texts)) == EXPECTED


def test_tables_in_memory_in_a_list_or_by_rig():
    tables = {"stress": [0.5, 0.8], "value": [1, 2]}, {"moment": 2, "x": 1, "value": [3]}
    assert read(bar(), tables) == read(bar(), {"coupon": tables[0], "beam": tables[1]}) == EXPECTED


def test_files_that_look_alike_are_told_apart_by_name_or_refused(files):
    second = COUPON.replace(",1", ",7")
    expected = {("cold", "strain"): [1, 2], ("cold_soaked", "hot"): [7, 2]}
    assert read(twins(), files(Cold_1=COUPON, cold_soaked2=second)) == expected
    with pytest.raises(fd.InputError, match=r"a.csv: it could be of the rig 'cold' or of the rig"):
        read(twins(), files(a=COUPON, b=second))
    assert read(twins(), ["cold=a.csv", "cold_soaked=b.csv"]) == expected
    assert read(twins(), {"cold": ["a.csv"], "cold_soaked": "b.csv"}) == expected


def test_a_broken_file_is_not_taken_for_another_rigs(files):
    study = bar(rigs={"coupon": coupon(lab={"stress": 0.5}), "beam": beam()})  # needs no column
    with pytest.raises(fd.InputError, match=r"beam.csv: the column 'moment' is missing"):
        read(study, files(beam=BEAM.replace("moment", "torque")))
    with pytest.raises(fd.InputError, match=r"could be of the rig 'coupon' or of the rig 'beam'"):
        read(study, files(b=BEAM))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("stress,observable,value\n0.5,strain,1\n2,gauge,3\n", "the column 'moment' is missing"),
        ("stress,strain,gauge\n0.5,1,3\n", "the column 'moment' is missing"),
        ("stress,observable,value\n0.5,strain,1\n2,gage,3\n", "row 3: 'gage' is not an observable"),
        ("stress,observable,value\n0.5,strian,1\n", "Did you mean 'strain'"),
        ("stress,observable,value\n0.5,strain,1\n2,,3\n", "row 3: 'observable' is empty"),
        ("load,value\n0.5,1\n", "(?s)fits none of the rigs.*rig 'coupon'.*rig 'beam'"),
    ],
)
def test_no_row_is_dropped_unnoticed(files, text, words):
    with pytest.raises(fd.InputError, match=words):
        read(bar(), files(a=text))


def test_a_cure_can_be_pasted_under_its_rig(files):
    paths = files(coupon="Stress applied,Reading\n0.5,1\n0.8,2\n", beam=BEAM)
    with pytest.raises(fd.InputError) as error:
        read(bar(), paths)
    pasted = tomllib.loads(str(error.value).split("\n\n")[-1])["rigs"]["coupon"]
    assert read(bar(rigs={"coupon": coupon(**pasted), "beam": beam()}), paths) == EXPECTED


def test_a_workbook_with_a_sheet_for_each_rig(tmp_path):
    book = openpyxl.Workbook()
    for title, text in {"Tension": COUPON, "Bending": BEAM}.items():
        header, *rows = (line.split(",") for line in text.splitlines())
        sheet = book.create_sheet(title)
        for cells in [header, *(list(map(float, row)) for row in rows)]:
            sheet.append(cells)
    book.save(path := tmp_path / "lab.xlsx")
    rigs = {"coupon": coupon(data={"sheet": "Tension"}), "beam": beam(data={"sheet": "Bending"})}
    assert read(bar(rigs=rigs), path) == EXPECTED


def test_a_rig_without_data_is_named(files):
    assert "rig(s) 'beam' were" in read_lab_data(bar(), files(a=COUPON)).warnings[0]


def test_a_label_on_two_rigs_is_two_specimens():
    study = bar(parameters={"E": normal(1, 0.02, scatter="3%")})
    data = {
        "coupon": {"stress": 1, "specimen": ["A", "B"], "value": [1, 2]},
        "beam": {"moment": 1, "x": 1, "specimen": ["A"], "value": [3]},
    }
    series = read_lab_data(study, data, specimens=True).series
    assert len(set(np.concatenate([each.specimens for each in series]))) == 3


def test_two_rigs_on_one_model_read_their_own_observables(files):
    def lateral(stress, E, modulus):
        return -0.3 * strain(stress, E, modulus)

    shared = model(strain, lateral)
    rigs = {"a": coupon(model=shared), "b": coupon(model=shared, observables={"lateral": {}})}
    found = read(bar(rigs=rigs), files(x="stress,strain,lateral\n1,2,3\n"))
    assert found == {("a", "strain"): [2], ("b", "lateral"): [3]}
