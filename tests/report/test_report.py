"""The report, in a real browser."""

import os
import runpy
import shutil

import numpy as np
import pytest
import specimens
from helpers import ROOT
from studies import design

import fevaldesign as fd


@pytest.fixture
def browser(tmp_path):
    webdriver = pytest.importorskip("selenium.webdriver")
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("chromium and chromedriver are not on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync", "dev-shm-usage"]
    flags = ["--headless", "--no-first-run", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += [f"--disable-{name}" for name in quiet] + ["--no-sandbox"] * (os.geteuid() == 0)
    for flag in flags:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def test_demo_report_opens_with_the_answer(browser, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    report = runpy.run_path(str(ROOT / "demos" / "projectile" / "design.py"))["report"]
    assert (
        "100.65 m/s, at a distance of 0.13496.\nRead the altitude after 10.26 s"
        in capsys.readouterr().out
    )
    alone = shutil.copy(report, tmp_path / "alone.html")
    browser.set_window_size(500, 800)
    browser.get(alone.as_uri())
    answer = browser.find_element("css selector", "h1 + #answer").text
    assert answer.startswith("To test the prediction of apex, run the lab at m = 1, l = 0.1")
    assert "u0 makes no difference" in answer
    widths = browser.execute_script("return [...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 4
    assert min(widths) > 500
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")
    defined = [term.text for term in browser.find_elements("css selector", "dt")]
    assert {"QoI", "Influence matrix", "Sensor distance"} <= set(defined)
    assert not {"Suspect", "Rig"} & set(defined)
    assert browser.get_log("browser") == []


def test_the_record_of_a_limit_fits_a_printed_page(browser, tmp_path):
    result = specimens.predict(specimens.bars(), specimens.read(specimens.drawn(6), (2, 5)))
    browser.get(fd.save(result, tmp_path / "out").as_uri())
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    browser.set_window_size(670, 900)  # A4 within its margins
    assert browser.find_element("css selector", "h1 + #answer").text.startswith("Limit: ")
    assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")
    assert browser.execute_script("return document.images.length") == 3


@pytest.mark.filterwarnings("error")
def test_users_text_stays_text_and_every_figure_draws(tmp_path):
    name = "<script>$\\frac{$</script>"
    functions = {
        name: lambda x, y, k: np.where(x < 1.2, np.nan, x**2 * k * y),
        name + "1": lambda x, k, a: x * k + a * (a > 0.2) * k,
        "plane": lambda x, k, a, b: x * k * a + b * k,
        "cloud": lambda x, k, a, b, c: x * k * a + b * k + c,
    }
    study = fd.Study(
        model=fd.FunctionModel(functions),
        qoi=name,
        parameters={"k": {"distribution": "uniform", "lower": 1, "upper": 2}},
        prediction={"x": 3, "y": 1},
        lab={"x": [1, 2], "y": {"values": [1, 2]}},
        observables={
            name + "1": {"a": {"values": [0, 0.5, 1]}, "detection_limit": 3.5},
            "plane": {"a": [0, 1], "b": [0, 1]},
            "cloud": {"candidates": [{"a": n, "b": n % 2, "c": -n} for n in range(4)]},
        },
        sensors={"count": 2},
        search={"widen": 0.5, "evaluations": 100},
    )
    page = fd.save(design(study), tmp_path).read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;$\\frac{$" in page
    assert page.count("<img") == 5
    assert "What to buy" in page
    page = fd.save(fd.influence(study, progress=False), tmp_path).read_text()
    assert page.count("<img") == 2
