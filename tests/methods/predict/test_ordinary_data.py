"""Data as labs give them: dense, noisy, peaked, mistyped, or blind to a parameter."""

import numpy as np
import pytest
from noise_cases import even_noise, fewest
from scipy import special, stats
from springs import holds, predict, readings, real_stretch, spring, warned, width

import fevaldesign as fd

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FEW = {"tolerance": "5%", "particles": 256}


def study_of(functions, **keys):
    qoi = next(iter(functions))
    return fd.Study(model=fd.FunctionModel(functions), qoi=qoi, **{"model_error": FEW} | keys)


def proportional(noise_sd, load=40):
    return study_of(
        {"stretch": lambda load, stiffness: load / stiffness},
        prediction={"load": load},
        parameters={"stiffness": stats.norm(2, 0.02)},
        observables={"stretch": {"noise_sd": noise_sd} if noise_sd else {}},
    )


@pytest.mark.parametrize(("relative", "noise_sd"), [(False, 3), (False, None), (True, "20%")])
def test_a_dense_noisy_sweep_has_no_bias(relative, noise_sd):
    """The mean logarithm of these readings is 2% to 3% low, which is over ten standard errors."""
    load, results = np.linspace(10, 60, 2000), []
    for seed in range(8):
        values = np.random.default_rng(seed).normal(load / 2, 0.1 * load if relative else 3)
        results.append(predict(proportional(noise_sd), {"load": load, "value": values}))
    standard_error = (
        20 * 0.2 / np.sqrt(2000) if relative else 120 / np.hypot.reduce(load)
    ) / 8**0.5
    assert np.mean([each.qoi.median for each in results]) == pytest.approx(
        20, abs=3 * standard_error
    )
    assert sum(holds(each, 20) for each in results) >= fewest(8, 0.9)
    assert not any(each.outliers for each in results)


def amplitude(w, k, c):
    return 1 / np.hypot(k - w**2, c * w)


@pytest.mark.parametrize("count", [21, 201, 2000])
@pytest.mark.parametrize(
    ("k", "stated"), [(95, stats.norm(100, 5)), (111, stats.norm(100, 5)), (97, 100)]
)
def test_a_resonance_is_not_blurred(count, k, stated):
    """The QoI lies at the model's peak, where it has no slope. The real peak is elsewhere."""
    study = study_of(
        {"amplitude": amplitude},
        prediction={"w": 10},
        parameters={"k": stated, "c": stats.norm(0.5, 0.05)},
        observables={"amplitude": {"noise_sd": "1%"}},
        model_error={"tolerance": "5%"},
    )
    w = np.linspace(5, 15, count)
    values = amplitude(w, k, 0.5) * (1 + 0.01 * even_noise(count))
    result = predict(study, {"w": w, "value": values})
    assert result.qoi.median == pytest.approx(amplitude(10, k, 0.5), rel=0.025)
    assert width(result) < 0.05 * result.qoi.median
    assert result.culprits[0].term == "k" and not result.outliers
    assert result.flaw.factor.median[-1] == pytest.approx(k / 100, abs=0.004)
    assert [each.model for each in result.experiments] == pytest.approx(amplitude(w, 100, 0.5))


def stiffening(load):
    return load / 2 * (1 + 0.12 * (load / 100) ** 2)


@pytest.mark.parametrize(
    ("loads", "row", "column", "factor"),
    [
        (np.linspace(10, 60, 200), 197, "value", 0.1),
        (np.linspace(10, 60, 200), 199, "value", 1.2),
        (np.linspace(10, 60, 200), 0, "value", -1),
        (np.linspace(10, 60, 5), 4, "value", 10),
        (np.linspace(10, 60, 5).repeat(6), 29, "load", 0.1),
        (np.linspace(10, 60, 5).repeat(6), 29, "load", 10),
        (np.linspace(10, 60, 5).repeat(6), 14, "value", 0),
        (np.linspace(10, 60, 5).repeat(2), 8, "value", 1.5),
    ],
)
def test_one_mistyped_row_is_named_and_moves_nothing(tmp_path, loads, row, column, factor):
    data = {"load": loads.copy()}
    data["value"] = stiffening(loads)
    data[column][row] *= factor
    path = tmp_path / "data.csv"
    np.savetxt(
        path, np.transpose(list(data.values())), "%.17g", ",", header="load,value", comments=""
    )
    study = proportional("1%", load=100)
    result = predict(study, path)
    without = predict(study, {name: np.delete(each, row) for name, each in data.items()})
    assert [(each.row, each.value) for each in result.outliers] == [(row + 2, data["value"][row])]
    assert warned(result, f"data.csv: row {row + 2}: the reading")
    assert result.qoi.interval == without.qoi.interval and not without.outliers


def test_the_labs_limits_are_no_evidence():
    functions = {
        "y": lambda load, size, k: 300 + 0.1 * load * size / k,
        "probe": lambda load, size, k, x: 300 + 0.1 * load * size * x / k,
        "other": lambda load, k: load * k,
    }
    load, x = np.repeat([70, 75, 80, 85.0], 6), np.tile([0.5, 0.8], 12)
    values = np.random.default_rng(0).normal(300 + 0.051 * load * x, 0.01)
    data = {"observable": ["probe"] * 24, "load": load, "size": 1, "x": x, "value": values}
    labs = [
        {"observables": {"probe": {"noise_sd": 0.01}}},
        {
            "lab": {"load": [1, 2000], "size": [0.1, 5]},
            "observables": {"probe": {"x": [-3, 9], "noise_sd": 0.01}, "other": {}},
        },
    ]
    keys = {"prediction": {"load": 100, "size": 1}, "parameters": {"k": stats.norm(2, 0.02)}}
    bare, wide = (predict(study_of(functions, **keys, **lab), data) for lab in labs)
    assert np.array_equal(bare.qoi.values, wide.qoi.values) and wide.next


SOUND = fd.ErrorPrior(flaw_chance=0, discrepancy_chance=0, nugget_chance=0, refit_size=0)


@pytest.mark.parametrize(
    ("shape", "g"),
    [
        (lambda g: g, stats.lognorm(1)),
        (lambda g: 1 / g, stats.uniform(0.2, 1.8)),
        (np.cos, stats.norm(0, 0.3)),
        (lambda g: g, np.random.default_rng(0).lognormal(0, 0.8, 4000)),
    ],
    ids=["lognormal", "uniform", "at a maximum", "samples"],
)
@pytest.mark.parametrize("vectorised", [True, False])
def test_a_parameter_that_the_lab_cannot_feel_keeps_its_distribution(shape, g, vectorised):
    functions = {"q": lambda x, k, g: x / k * shape(g), "obs": lambda x, k: x / k}
    study = study_of(
        functions,
        prediction={"x": 100},
        parameters={"k": 2, "g": g},
        observables={"obs": {"noise_sd": "1%"}},
        model_error={"tolerance": "5%", "particles": 4096},
    ).replace(model=fd.FunctionModel(functions, vectorised=vectorised))
    x = np.linspace(10, 60, 5)
    data = {"x": x, "value": x / 2}
    draws = g if isinstance(g, np.ndarray) else g.ppf((np.arange(4000) + 0.5) / 4000)
    exact = np.quantile(50 * shape(draws), [0.05, 0.5, 0.95])
    sound = predict(study, data, prior=SOUND).qoi
    assert [sound.interval[0], sound.median, sound.interval[1]] == pytest.approx(exact, rel=0.06)
    result = predict(study, data)
    assert result.qoi.median == pytest.approx(exact[1], rel=0.06) and result.qoi.interval[0] > 0
    assert warned(result, "'g', which no experiment feels") == (shape is not np.cos)


def test_a_misalignment_that_the_lab_barely_feels_is_not_taken_for_a_half_turn():
    x = np.linspace(1, 6, 12)

    def result_with(feeling):
        study = study_of(
            {"q": lambda x, g: x * np.cos(g), "obs": lambda x, g: x * (1 + feeling * g)},
            prediction={"x": 10},
            parameters={"g": stats.norm(0, 0.03)},
            observables={"obs": {"noise_sd": "1%"}},
            model_error={"tolerance": "5%"},
        )
        return predict(study, {"x": x, "value": x})

    barely, never = result_with(1e-3), result_with(0)
    assert barely.qoi.median == pytest.approx(10, rel=0.005)
    assert barely.qoi.interval == pytest.approx(never.qoi.interval, rel=0.1)


def test_wide_distributions_of_two_summands_show_no_flaw():
    study = study_of(
        {"y": lambda x, a, b: a + b * x},
        prediction={"x": 10},
        parameters=dict.fromkeys("ab", stats.uniform(0.1, 10)),
        observables={"y": {"noise_sd": 0.05}},
    )
    x = np.linspace(1, 6, 12)
    result = predict(study, {"x": x, "value": 3 + 2 * x}, prior=SOUND)
    rows = np.vander(x, 2)
    spread = 0.05 * np.sqrt([10, 1] @ np.linalg.solve(rows.T @ rows, [10, 1]))
    assert result.qoi.interval == pytest.approx(
        stats.norm(23, spread).interval(0.9), abs=0.25 * spread
    )
    assert not result.flaw_seen


@pytest.mark.parametrize("factor", [5, 0.2, 1.5])
@pytest.mark.parametrize("suspect", [True, False])
def test_a_model_that_is_wrong_by_one_factor_throughout(factor, suspect):
    data = readings(truth=lambda load: factor * real_stretch(load, softening=0), noise=0.01)
    result = predict(spring(suspect, lab={}), data)
    assert result.verdict == "inadequate"
    assert result.qoi.interval == pytest.approx([2.5 * factor] * 2, rel=0.15)


def peak(t, centre, height):
    return height * np.exp(-(((t - centre) / 1.5) ** 2))


def test_a_peak_whose_tails_underflow_has_an_answer_and_seldom_a_false_alarm():
    study = study_of(
        {"area": lambda height: 2.659 * height, "peak": peak},
        parameters={"centre": stats.norm(20, 0.2), "height": stats.norm(1, 0.05)},
        observables={"peak": {"t": [0, 60], "noise_sd": 0.01}},
    )
    t, results = np.linspace(0, 60, 121), []
    for seed in range(12):
        values = np.random.default_rng(seed).normal(peak(t, 20.1, 1.02), 0.01)
        results.append(predict(study, {"t": t, "value": values}))
    assert sum(holds(each, 2.659 * 1.02) for each in results) >= fewest(12, 0.9)
    assert sum(warned(each, "residuals") or bool(each.outliers) for each in results) <= 2


def test_a_decay_into_a_constant_noise_is_no_funnel():
    study = study_of(
        {"level": lambda t, rate: np.exp(-rate * t)},
        prediction={"t": 3},
        parameters={"rate": stats.norm(1, 0.05)},
        observables={"level": {"noise_sd": 0.01}},
    )
    t = np.linspace(0.3, 8, 20)
    sweeps = np.random.default_rng(0).normal(np.exp(-t), 0.01, (20, 20))
    results = [predict(study, {"t": t, "value": values}) for values in sweeps]
    assert sum(not warned(each, "funnel") for each in results) >= fewest(20, 0.98)
    assert sum(holds(each, np.exp(-3)) for each in results) >= fewest(20, 0.9)


def test_the_figure_and_the_text_measure_from_one_value(tmp_path):
    """The mean over a wide distribution is not the value at its mean."""
    study = spring(parameters={"stiffness": stats.lognorm(0.3, scale=2)}, lab={})
    result = predict(study, readings())
    qoi, band = result.qoi, result.growth.error
    assert qoi.model == pytest.approx(2.5 * np.exp(0.3**2 / 2), rel=0.01)
    assert result.growth.signal == qoi.model
    ends = qoi.model * (1 + np.array([band.lower[-1], band.median[-1], band.upper[-1]]))
    assert ends == pytest.approx([qoi.interval[0], qoi.median, qoi.interval[1]])


@pytest.mark.parametrize("how", ["NaN", "raises"])
def test_a_run_that_fails_is_reported(how):
    def fragile(load, stiffness):
        if how == "raises" and (stiffness < 1.3).any():
            raise ValueError("the solver diverged")
        return np.where(stiffness < 1.3, np.nan, load / (2 * stiffness))

    result = predict(spring(model=fd.FunctionModel({"stretch": fragile}), lab={}), readings())
    (warning,) = (each for each in result.warnings if "The model failed with 'stiffness'" in each)
    assert ("the solver diverged" if how == "raises" else "NaN") in warning
    assert not warned(predict(spring(suspect=False, lab={}), readings()), "failed with")


def test_many_experiments_with_many_parameters():
    """Reality has 10% more of each of ten terms, which no one parameter's doubt explains."""
    names = [f"k{index}" for index in range(10)]
    source = f"lambda x, {', '.join(names)}: " + " + ".join(
        f"x**{1 + i / 10} / {k}" for i, k in enumerate(names)
    )
    study = study_of(
        {"q": (q := eval(source))},
        prediction={"x": 3},
        parameters=dict.fromkeys(names, stats.norm(2, 0.1)),
        observables={"q": {"noise_sd": "1%"}},
    )
    x = special.expit(np.linspace(-4, 4, 5000)) + 1
    values = 1.1 * q(x, *[2] * 10) * (1 + 0.01 * even_noise(len(x)))
    result = predict(study, {"x": x, "value": values})
    assert len(result.experiments) == 5000
    assert result.qoi.median == pytest.approx(1.1 * q(3, *[2] * 10), rel=0.01)
