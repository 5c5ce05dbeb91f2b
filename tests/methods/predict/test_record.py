"""The report as a record, from the command line and from several files."""

import datetime
import hashlib
import html
import json
import re

import pytest
from helpers import command
from specimens import bars, drawn, predict, read

import fevaldesign as fd

MODEL = """
import fevaldesign as fd
model = fd.FunctionModel({"stretch": lambda load, compliance: load * compliance})
"""
STUDY = """
model = "model.py:model"
qoi = "stretch"
prediction.load = 10
tolerances.load = 0.01
observables.stretch = { noise_sd = 0.01, bias_sd = "0.5%" }
model_error = { tolerance = "5%", limit = { below = 24, share = 0.99 }, particles = 512 }

[parameters.compliance]
distribution = "normal"
mean = 2
sd = 0.5
scatter = "infer"
source = "Handbook <3rd edition>"
"""


def write(path, data, rows):
    lines = [f"{data['specimen'][i]},{data['load'][i]},{data['value'][i]}" for i in rows]
    path.write_text("\n".join(["specimen,load,value", *lines]))
    return path


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "study.toml").write_text(STUDY)
    data = read(drawn(6), (3, 6))
    write(tmp_path / "low.csv", data, range(0, 12, 2))
    write(tmp_path / "high.csv", data, range(1, 12, 2))
    return tmp_path


def test_the_report_holds_the_record_and_ranks_agree(folder):
    results = []
    for ranks in (1, 2):
        before = datetime.datetime.now(datetime.UTC).date()
        command("predict", "study.toml", "low.csv", "high.csv", ranks=ranks, cwd=folder)
        results.append(json.loads((folder / "prediction.json").read_text()) | {"provenance": 0})
    assert results[0] == results[1]
    assert len({each["specimen"] for each in results[0]["experiments"]}) == 6

    page = (folder / "report.html").read_text()
    text = html.unescape(re.sub(r"<[^>]*>", " ", page.partition("</h1>")[2]))
    assert text.split(None, 1)[0] == "Limit:" and page.index("Limit:") < page.index("<img")
    assert "stretch stays below 24 in at least 99% of the specimens" in text
    assert str(before) in text or str(before + datetime.timedelta(1)) in text
    for name in ("low.csv", "high.csv"):
        assert hashlib.sha256((folder / name).read_bytes()).hexdigest() in text
    assert "Handbook &lt;3rd edition&gt;" in page and "12 readings of 6 specimens" in text
    assert all(warning in text for warning in results[0]["warnings"])
    assert all(words in text for words in ["The error budget", "What the interval assumes", "Mesh"])


def test_a_file_that_is_given_twice_is_refused(folder):
    with pytest.raises(fd.InputError, match="count twice"):
        predict(bars(), [folder / "low.csv", folder / "low.csv"])


def test_a_blank_label_is_refused_by_its_row(folder):
    (folder / "blank.csv").write_text("specimen,load,value\nA,3,6\n,6,12\nB,3,6.2\n")
    with pytest.raises(fd.InputError, match=r"blank\.csv: row 3: 'specimen' is empty"):
        predict(bars(), folder / "blank.csv")


def test_the_labels_may_stand_in_a_column_of_another_name(folder):
    renamed = folder / "renamed.csv"
    renamed.write_text((folder / "low.csv").read_text().replace("specimen", "Coupon ID"))
    result = predict(bars(data={"columns": {"specimen": "Coupon ID"}}), renamed)
    assert result.data_hash == predict(bars(), folder / "low.csv").data_hash


def test_a_label_that_starts_with_a_hash_is_no_comment(folder):
    (folder / "tags.csv").write_text(
        "specimen,load,value\n# Monday\n#1,3,6\n#2,3,6.3\n1.10,3,6.2\n"
    )
    result = predict(bars(), folder / "tags.csv")
    assert [each.specimen for each in result.experiments] == ["#1", "#2", "1.10"]
