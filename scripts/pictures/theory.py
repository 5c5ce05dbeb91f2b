"""The pictures of the theory pages, from small models that a reader can check by hand."""

import json
from pathlib import Path

import numpy as np
from scipy import stats

import fevaldesign as fd
from demos import projectile_design
from fevaldesign.columns import Array
from fevaldesign.report.layout import legend_above
from fevaldesign.report.page import COLOURS, STAR, new_figure, picture
from fevaldesign.report.sensor_figures import scan
from fevaldesign.sensitivity.distances import FAIR, POOR, size

BLUE, ORANGE, GREEN, PINK = COLOURS[:4]
COVERAGE_FILE = Path(__file__).parents[2] / "benchmarks/model_error/coverage.json"


def _ellipse(matrix: Array) -> Array:
    """Return the curve whose half-axes are the eigenvectors, times their eigenvalues' roots."""
    angles = np.linspace(0, 2 * np.pi, 200)
    return np.linalg.cholesky(matrix) @ [np.cos(angles), np.sin(angles)]


def _level(dose: Array, rate: Array, t: Array) -> Array:
    return dose * np.exp(-rate * t)


def influence_matrix() -> bytes:
    """The share of a dose that has decayed, at the prediction's time and at two others."""
    rate, scales = stats.lognorm(0.4, scale=0.1), {"time": 10.0, "rate": 0.1}
    model = fd.FunctionModel({"decayed": lambda time, rate: 1 - np.exp(-rate * time)})
    rates, figure = rate.ppf((np.arange(15) + 0.5) / 15), new_figure(9, 2.7)
    panels = figure.subplots(1, 3)
    cases = {"prediction": 10, "a good experiment": 9, "a poor experiment": 4}
    matrices = {}
    for axes, (name, time) in zip(panels, cases.items(), strict=True):
        keys = {"parameters": {"rate": rate}, "prediction": {"time": time}, "scaling": scales}
        result = fd.influence(fd.Study(model=model, qoi="decayed", **keys), progress=False)
        matrix = matrices[name] = result.prediction.matrix
        goal, points = matrices["prediction"], {"time": np.full(len(rates), time), "rate": rates}
        found = model.evaluate("decayed", points, wrt=list(scales)).gradients[:, 0]
        for x, y in found * list(scales.values()):
            (gradient,) = axes.plot([0, x], [0, y], ".-", markevery=[1], color="0.45", lw=0.5)
        gradient.set_label("gradient for one sample of the rate")
        axes.plot(*_ellipse(goal), color=BLUE, label="the prediction's matrix")
        title = f"{name}: time = {time}"
        if name == "prediction":
            axes.plot([], [], color=ORANGE, label="the experiment's matrix")
        else:
            axes.plot(*_ellipse(matrix), color=ORANGE)
            distance = size(matrix - goal, "spectral") / size(goal, "spectral")
            axes.text(0.97, 0.05, f"distance {distance:.2f}", ha="right", transform=axes.transAxes)
        axes.set(title=title, xlim=(-0.8, 1), ylim=(-0.5, 0.7), aspect="equal")
        axes.set_xlabel("scaled derivative: time")
    panels[0].set_ylabel("scaled derivative: rate")
    legend_above(figure)
    return picture(figure, "").png


def sensor_angle() -> bytes:
    """With known parameters, a sensor's distance is the sine of an angle between gradients."""
    study = fd.Study(
        model=fd.FunctionModel(
            {"level": _level, "final": lambda dose, rate: _level(dose, rate, 24)}
        ),
        qoi="final",
        parameters={"rate": 0.1},
        prediction={"dose": 5},
        lab={"dose": 5},
        observables={"level": {"t": [0, 48]}},
        scaling="prediction",
    )
    sensors, distances = scan(fd.design(study, progress=False).maps[0])
    order = np.argsort(sensors["t"])
    times, distances = sensors["t"][order], distances[order]
    figure = new_figure(9, 3.2)
    arrows, curve = figure.subplots(1, 2)
    curve.plot(times, distances, color="0.45")
    point = {"dose": np.array([5.0]), "rate": np.array([0.1])}
    for t, colour in [(2, ORANGE), (6, GREEN), (24, BLUE), (48, PINK)]:
        found = study.model.evaluate("level", point, sensors={"t": np.array([t])}, wrt=list(point))
        gradient = found.gradients[0, 0] * [5, 0.1]
        tip = gradient / np.linalg.norm(gradient)
        look = {"arrowstyle": "-|>", "color": colour, "lw": 3 if t == 24 else 1.5, "shrinkA": 0}
        arrows.annotate("", tip, (0, 0), arrowprops=look)
        name = "the QoI, and t = 24" if t == 24 else f"t = {t}"
        arrows.text(
            *(tip + np.array([0.02, 0 if t < 48 else -0.08])), name, color=colour, va="center"
        )
        curve.plot(t, np.interp(t, times, distances), "o", color=colour, clip_on=False)
    arrows.set(xlim=(0, 1.5), ylim=(-1.15, 0), aspect="equal", title="directions of the gradients")
    arrows.set(xlabel="scaled derivative: dose", ylabel="scaled derivative: rate")
    curve.set(xlabel="time t of the reading", ylabel="sensor distance", ylim=(0, 1))
    curve.set_title("sine of the angle to the QoI's")
    return picture(figure, "").png


def two_searches() -> bytes:
    result, figure = projectile_design(), new_figure(9, 3.1)
    scenarios, sensors = figure.subplots(1, 2)
    best, (sensor,) = result.validation, result.recommended
    (profile,) = (each for each in best.profiles if each.control == "v0")
    scenarios.plot(profile.settings, profile.distances)
    scenarios.plot(best.scenario["v0"], best.distance, **STAR)
    for level, name in [(FAIR, "good below"), (POOR, "poor above")]:
        scenarios.axhline(level, color="0.6", ls=":")
        scenarios.text(profile.settings[0], level + 0.02, f"{name} {level}", color="0.35")
    scenarios.set(title="1. Which scenario?", xlabel="launch speed v0 [m/s]", ylim=(0, 1.1))
    scenarios.set_ylabel("scenario distance")
    for each in result.maps:
        places, distances = scan(each)
        order = np.argsort(places["t"])
        sensors.plot(places["t"][order], distances[order], label=each.observable)
    sensors.plot(sensor.at["t"], sensor.distance, **STAR)
    sensors.set(title="2. Which sensor, in that scenario?", xlabel="time t of the reading [s]")
    sensors.set(ylabel="sensor distance", ylim=(0, 1.1))
    sensors.legend()
    return picture(figure, "").png


def metrics() -> bytes:
    model, readings, tolerance, example = stats.norm(100, 2), [99, 101, 102, 104, 107], 5, 104
    study = fd.Study(
        model=fd.FunctionModel({"y": lambda mean: mean}),
        parameters={"mean": model},
        observables={"y": {}},
        validation={"tolerance": tolerance},
    )
    (judged,) = fd.validate(study, {"value": readings}, progress=False).experiments
    figure, x = new_figure(9, 3.1), np.linspace(93, 110, 1701)
    density, area = figure.subplots(1, 2)
    density.plot(x, model.pdf(x), label="model")
    density.plot(readings, np.zeros(len(readings)), "o", clip_on=False, zorder=3, label="readings")
    density.fill_between(x, model.pdf(x), where=abs(x - example) <= tolerance, alpha=0.2, lw=0)
    agreement = model.cdf(example + tolerance) - model.cdf(example - tolerance)
    density.text(100.8, 0.06, f"{agreement:.2f}", ha="center")
    density.errorbar(example, 0.215, xerr=tolerance, fmt="o", color=ORANGE, capsize=4)
    density.text(example, 0.225, f"{example} ± the tolerance", ha="center", color=ORANGE)
    density.set(xlabel="value", ylabel="density", ylim=(0, 0.25))
    density.set_title(f"reliability: {judged.reliability:.2f}, the mean over the readings")
    steps = np.searchsorted(readings, x, side="right") / len(readings)
    area.plot(x, model.cdf(x), x, steps)
    area.fill_between(x, model.cdf(x), steps, color="0.85")
    area.set(
        title=f"area metric: {judged.area:.2f}", xlabel="value", ylabel="cumulative probability"
    )
    legend_above(figure)
    return picture(figure, "").png


def calibration() -> bytes:
    priors = {"dose": stats.norm(1, 0.2), "rate": stats.norm(0.1, 0.03)}
    study = fd.Study(
        model=fd.FunctionModel({"level": _level}),
        parameters=priors,
        observables={"level": {"t": [0, 30], "noise_sd": 0.04}},
        calibration={"method": "mcmc"},
    )
    rng, times, truth = np.random.default_rng(0), np.array([0.0, 3, 6, 10, 15, 25]), (1.15, 0.13)
    readings = rng.normal(_level(*truth, times), 0.04)
    result = fd.calibrate(study, {"t": times, "value": readings}, progress=False)
    before = {name: prior.rvs(600, random_state=rng) for name, prior in priors.items()}
    chosen = rng.choice(len(result.samples["dose"]), 600)
    after = {name: result.samples[name][chosen] for name in priors}
    figure, t = new_figure(9, 3.2), np.linspace(0, 30, 100)
    curves, plane = figure.subplots(1, 2)
    for name, samples, colour in [("prior", before, "0.7"), ("posterior", after, BLUE)]:
        lines = _level(samples["dose"][:30], samples["rate"][:30], t[:, None])
        curves.plot(t, lines, color=colour, lw=0.6, alpha=0.7)[0].set_label(name)
        plane.plot(samples["dose"], samples["rate"], ".", color=colour, ms=2.5)
    curves.plot(times, readings, "o", color=ORANGE, mec="w", label="readings")
    curves.set(xlabel="t", ylabel="level", title="the model, for samples of the parameters")
    plane.plot(*truth, label="manufactured truth", **STAR)
    plane.set(xlabel="dose", ylabel="rate", title="samples of the parameters")
    curves.legend()
    plane.legend(loc="lower right")
    return picture(figure, "").png


def growth() -> bytes:
    """A sketch, with no run: power laws through the readings of an error of 0.8% a unit of load."""
    figure, load = new_figure(9, 3.1), np.linspace(0.01, 10, 200)
    plans = {"one experiment: any power fits": [6], "a ladder: one power fits": [2, 4, 6]}
    for axes, (title, tested) in zip(figure.subplots(1, 2), plans.items(), strict=True):
        loads = np.array(tested)
        axes.axvspan(1, 6, color="0.94")
        axes.text(3.5, 21.5, "the lab", ha="center", color="0.35")
        for power in [0, 0.5, 1, 2, 3]:
            fits = np.allclose(4.8 * (loads / 6) ** power, 0.8 * loads)
            errors, colour = 4.8 * (load / 6) ** power, BLUE if fits else "0.72"
            axes.plot(load, errors, color=colour)
            axes.text(10.15, errors[-1], f"power {power}", color=colour, va="center", fontsize=8)
        axes.plot(loads, 0.8 * loads, "o", color=ORANGE)
        axes.set(title=title, xlabel="load", ylabel="the model's error [%]")
        axes.set(xlim=(0, 12), ylim=(0, 24))
        axes.set_xticks([0, 2, 4, 6, 8, 10], [0, 2, 4, 6, 8, "10: prediction"])
    return picture(figure, "").png


def coverage() -> bytes:
    """The figures that benchmarks/model_error/extrapolation.py last wrote."""
    found = json.loads(COVERAGE_FILE.read_text())
    levels, figure = 100 * np.array(found.pop("levels")), new_figure(9, 3.9)
    styles = {"predict": (BLUE, "o"), "Gaussian process": (ORANGE, "s"), "Regression": (GREEN, "^")}
    for axes, (kind, methods) in zip(figure.subplots(1, 2), found.items(), strict=True):
        axes.plot([0, 100], [0, 100], color="0.5", ls="--", lw=1, label="as claimed")
        for name, (colour, marker) in styles.items():
            held = 100 * np.array(methods[name])
            axes.plot(levels, held, color=colour, marker=marker, ms=4, label=name)
        axes.set(title=f"{kind} realities", xlim=(0, 100), ylim=(0, 100))
        axes.set(xlabel="the interval's level [%]", ylabel="how often it holds [%]")
    figure.axes[0].legend(loc="upper left")
    return picture(figure, "").png
