"""Each demo's geometry and answer, and what the reports of two of them show."""

import base64
import contextlib
import functools
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import fevaldesign as fd
from fevaldesign.columns import Array, as_columns
from fevaldesign.methods.design.results import Design
from fevaldesign.methods.predict.results import Prediction
from fevaldesign.report.fields import draw_field, turn_to
from fevaldesign.report.layout import legend_above
from fevaldesign.report.limit import distribution_figure
from fevaldesign.report.page import COLOURS, STAR, new_figure, picture
from fevaldesign.report.predict_figures import draw_flaw, growth_figure
from fevaldesign.report.rig_figures import states_figure
from fevaldesign.report.sensor_figures import draw_map, scan
from fevaldesign.study.distributions import centres

DEMOS = Path(__file__).resolve().parents[2] / "demos"
#: The truth that demos/thermal/predict.py manufactures: the conductivity's rise for each kelvin.
CONDUCTIVITY_SLOPE = 5e-4


@functools.cache
def designed(study: str) -> Design:
    """Return the design of a study, by its path from the folder of demos."""
    return fd.design(fd.load_study(DEMOS / study), progress=False)


@functools.cache
def _thermal_prediction(script: str = "predict.py") -> Prediction:
    sys.path.insert(0, str(DEMOS / "thermal"))  # as when the demo is run
    sys.argv[1:] = []  # the demo would take a picture's name for its folder
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return runpy.run_path(str(DEMOS / "thermal" / script))["result"]


def _settings(point: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {float(f'{value:.3g}'):g}" for name, value in point.items())


def _scenes(result: Design) -> Iterator[tuple[str, dict[str, float], list[Array]]]:
    """Yield a title, the inputs and the sensor's places: of the prediction, then the experiment."""
    means, (sensor,) = centres(result.study.parameters), result.recommended
    predicted, chosen = result.prediction.scenario, result.validation.scenario
    yield f"prediction: {_settings(predicted)}", {**predicted, **means}, []
    point = {**chosen, **means}
    places = result.study.model.sensor_points(sensor.observable, point, sensor.at)
    yield f"experiment: {_settings(chosen)}", point, places


def _field(result: Design, point: Mapping[str, float], name: str) -> fd.Field:
    return next(field for field in result.study.model.fields(point) if field.name == name)


def _sensor_map(axes: Any, result: Design, field: fd.Field | None) -> None:
    (each,), (sensor,) = result.maps, result.recommended
    draw_map(axes, *scan(each), field)
    axes.plot(*(sensor.at[name] for name in each.columns), **STAR)
    axes.set_title(f"best sensor: {_settings(sensor.at)}")


def prediction() -> bytes:
    return growth_figure(_thermal_prediction()).png


def flaw() -> bytes:
    result, figure = _thermal_prediction(), new_figure(9, 3.3)
    axes, states = figure.add_subplot(), result.flaw.factor.at
    draw_flaw(axes, result)
    axes.plot(states, 1 + CONDUCTIVITY_SLOPE * (states - 25), "k--", label="manufactured truth")
    axes.set_xlabel("state of the conductivity: the temperature [C]")
    legend_above(figure)
    return picture(figure, "").png


def limit() -> bytes:
    return distribution_figure(_thermal_prediction("limit.py")).png


def rigs() -> bytes:
    sys.path.insert(0, str(DEMOS / "rigs"))
    sys.argv[1:] = []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        result = runpy.run_path(str(DEMOS / "rigs" / "predict.py"), run_name="__main__")["result"]
    return states_figure(result)[0].png


def groundwater() -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        sys.argv[1:] = ["0", folder]
        runpy.run_path(str(DEMOS / "groundwater" / "survey.py"), run_name="__main__")
        text = Path(folder, "wetland", "report.html").read_text()
    return base64.b64decode(text.partition("Random fields")[2].split("base64,")[1].split('"')[0])


def report() -> bytes:
    """Photograph the top of the river's report."""
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        sys.exit("The picture 'report' needs chromium on the PATH.")
    with tempfile.TemporaryDirectory() as folder:
        page, shot = fd.save(designed("river/between_docks.toml"), folder), Path(folder, "shot.png")
        quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
        flags = [f"--disable-{name}" for name in quiet] + ["--no-sandbox"] * (os.geteuid() == 0)
        flags += ["--headless", "--no-first-run", "--hide-scrollbars", "--window-size=1020,1605"]
        flags += [f"--user-data-dir={folder}/profile", f"--screenshot={shot}"]
        subprocess.run([browser, *flags, page.as_uri()], check=True, capture_output=True)
        return shot.read_bytes()


def _channel(result: Design) -> bytes:
    figure = new_figure(9, 3.9)
    plumes, (flow, sensors) = figure.subplots(2, 2)
    for axes, (title, point, places) in zip(plumes, _scenes(result), strict=True):
        draw_field(axes, _field(result, point, "concentration"), places, "concentration")
        axes.set_title(title)
    velocity = _field(result, point, "flow")
    draw_field(flow, velocity, label="speed")
    flow.set_title("the experiment's flow, past two docks")
    _sensor_map(sensors, result, velocity)
    return picture(figure, "").png


def river() -> bytes:
    return _channel(designed("river/between_docks.toml"))


def navier_stokes() -> bytes:
    return _channel(designed("navier_stokes/navier_stokes.toml"))


def hyperelastic() -> bytes:
    result, figure = designed("hyperelastic/hyperelastic.toml"), new_figure(9, 3.5)
    scenes = list(_scenes(result))
    for number, (title, point, places) in enumerate(scenes, 1):
        axes = figure.add_subplot(1, 2, number, projection="3d", title=title)
        stress = _field(result, point, "von_mises")
        draw_field(axes, stress, places, "von Mises stress [MPa]")
        turn_to(axes, stress, scenes[-1][2])
    return picture(figure, "").png


def thermal() -> bytes:
    result, figure = designed("thermal/thermal.toml"), new_figure(9, 3.2)
    slab, sensors = figure.subplots(1, 2)
    for title, point, _ in _scenes(result):
        field = _field(result, point, "temperature")
        order = np.argsort(field.points[:, 0])
        slab.plot(1000 * field.points[order, 0], field.values[order], label=title)
    slab.set(xlabel="distance from the heated face [mm]", ylabel="temperature [C]")
    slab.set_title("the slab after 1000 s")
    slab.legend()
    _sensor_map(sensors, result, None)
    sensors.set(xlabel="depth, as a share of the thickness", ylabel="t [s]")
    return picture(figure, "").png


def modal() -> bytes:
    result, figure = designed("modal/modal.toml"), new_figure(9, 2.8)
    axes = figure.add_subplot()
    frequencies = result.prediction.qoi.mean, result.validation.qoi.mean
    for colour, frequency, (title, point, _) in zip(
        COLOURS, frequencies, _scenes(result), strict=False
    ):
        mode = _field(result, point, "first_mode")
        edge = np.flatnonzero(mode.points[:, 1] < 1e-9)
        edge = edge[np.argsort(mode.points[edge, 0])]
        along, sway = mode.points[edge, 0], mode.values[edge, 1] / mode.values[edge[-1], 1]
        label = f"{title} ({frequency:.3g} Hz)"
        axes.plot(along, sway * along[-1] / 0.6, color=colour, lw=4, label=label)
        axes.plot(along[-1], along[-1] / 0.6, "o", color=colour, ms=24 * point["mass"] ** (1 / 3))
    axes.axvspan(0, 0.02, color="0.85", label="socket")
    axes.set(xlabel="distance along the strip [m]", ylabel="first mode", yticks=[], xlim=(0, 0.63))
    axes.set_title(f"best sensor: {result.recommended[0].observable}")
    axes.margins(y=0.15)
    axes.legend(loc="upper left", bbox_to_anchor=(0.04, 1))
    return picture(figure, "").png


def projectile_design() -> Design:
    return designed("../fevaldesign/cases/projectile.toml")


def projectile() -> bytes:
    result, figure = projectile_design(), new_figure(9, 3.2)
    axes, times = figure.add_subplot(), np.linspace(0, 21, 421)
    flights = [(title, point) for title, point, _ in _scenes(result)]
    usual = {"m": 2.5, "l": 0.05, "u0": 1, "v0": 20}  # as in demos/projectile/validate.py
    flights.append((f"same Reynolds number: {_settings(usual)}", flights[0][1] | usual))
    for (title, point), line in zip(flights, ["-", "--", "-"], strict=True):
        found = result.study.model.evaluate("altitude", as_columns([point]), sensors={"t": times})
        axes.plot(times, found.values[0], line, label=title)
    (sensor,) = result.recommended
    axes.plot(sensor.at["t"], sensor.mean, label=f"best sensor: {_settings(sensor.at)}", **STAR)
    axes.set(xlabel="t [s]", ylabel="the model's altitude [m]", xlim=(0, 21), ylim=(0, 560))
    axes.legend(loc="lower center")
    return picture(figure, "").png
