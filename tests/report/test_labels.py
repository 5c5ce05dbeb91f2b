"""Units, and the digits that a lab needs, in the words, tables and axes of reports."""

import html
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lab_cases import normal, saved

import fevaldesign as fd
from fevaldesign.errors import spell
from fevaldesign.files.results import answer
from fevaldesign.report import page
from fevaldesign.study import labels

CENTRE = 5e9


def response(f, centre, width):
    return 1 / (1 + ((f - centre) / width) ** 2)


def slopes(f, centre, width):
    z = (f - centre) / width
    slope = 2 * z / width / (1 + z * z) ** 2
    return {"f": -slope, "centre": slope, "width": slope * z}


RESONANCE = fd.Study(
    model=fd.FunctionModel(
        {"gain": response, "reading": response}, gradients={"gain": slopes, "reading": slopes}
    ),
    qoi="gain",
    parameters={"centre": normal(CENTRE, 500), "width": normal(5000, 500)},
    prediction={"f": CENTRE + 5000},
    lab={"f": [CENTRE - 20000, CENTRE + 2000]},
    observables={"reading": {}},
    units={"f": "Hz", "gain": "V", "reading": "mV"},
)


@given(st.floats(-1e12, 1e12), st.floats(1e-9, 1), st.floats(0, 1))
def test_a_printed_setting_is_within_a_ten_thousandth_of_the_range(lower, share, place):
    span = max(abs(lower), 1e-6) * share
    study, value = RESONANCE.replace(lab={"f": [lower, lower + span]}), lower + place * span
    assert abs(float(labels.setting(study, "f", value)) - value) <= 1e-4 * span


@pytest.mark.parametrize("typed", ["0.1", "5e+09", "5000002500", "32768.03", "1712345678.25"])
def test_a_typed_number_is_printed_as_it_was_typed(typed):
    assert spell(float(typed)) == typed


def test_a_design_on_a_large_offset_shows_its_digits_and_units(tmp_path):
    result = fd.design(RESONANCE, progress=False)
    chosen = result.validation.scenario["f"]
    assert f"run the lab at f = {chosen:.0f} Hz." in answer(result)[0]
    assert re.search(r"to read [\d.]+ mV", answer(result)[1])
    text = html.unescape(saved(result, tmp_path))
    for cell in ["f [Hz]", "4999980000 to 5000002000", f"{chosen:.0f}", "f = 5000005000 Hz"]:
        assert f"<td>{cell}</td>" in text
    header, first, *_ = (tmp_path / "data_sheet.csv").read_text().splitlines()
    assert (header, first) == ("f [Hz],observable,value [mV]", f"{chosen!r},reading,")


@pytest.mark.parametrize("ends", [(CENTRE - 20000, CENTRE + 2000), (32767.9, 32768.1), (0, 24)])
def test_ticks_say_where_they_stand(ends):
    with page.drawing():
        figure = page.new_figure()
        axes = figure.add_subplot()
        axes.plot(ends, ends)
        page.picture(figure, "")
    for axis in (axes.xaxis, axes.yaxis):
        read = [float(text.get_text().replace("\u2212", "-")) for text in axis.get_ticklabels()]
        np.testing.assert_allclose(read, axis.get_ticklocs(), rtol=1e-14)


def test_a_study_with_no_controls_is_accepted_only_if_its_qoi_takes_none():
    model = fd.FunctionModel({"area": lambda w, h: w * h})
    keys = {"model": model, "qoi": "area", "units": {"area": "m^2"}}
    study = fd.Study(**keys, parameters={"w": normal(2, 0.1), "h": normal(3, 0.1)})
    result = fd.influence(study, progress=False)
    np.testing.assert_allclose(
        result.prediction.matrix, [[9.01, 6], [6, 4.01]], rtol=1e-4
    )  # by Sobol points
    assert re.match(r"The model predicts area = [\d.]+ m\^2, with", answer(result)[0])
    with pytest.raises(fd.InputError, match=r"prediction: it is missing.*Set h there"):
        fd.influence(fd.Study(**keys, parameters={"w": 2}), progress=False)
