import runpy

import numpy as np
import pytest
from helpers import ROOT
from lab_cases import DESIGNED, TENTATIVE, normal, projectile, saved, study_of
from noise_cases import even_noise
from scipy import stats

import fevaldesign as fd
from fevaldesign.cases.projectile import fine_altitude


def validate(study, data):
    return fd.validate(study, data, progress=False)


def launched(scenario, t, repeats):
    value = fine_altitude(t, **scenario) * (1 + 0.05 * even_noise(repeats))
    return {**scenario, "observable": "altitude", "t": t, "value": value}


def shifted(sd=1.0, tolerance=2.0, **options):
    parameters = {"a": normal(0, sd) if sd else 0}
    return study_of(lambda x, a: x + a, parameters, validation={"tolerance": tolerance, **options})


@pytest.mark.parametrize(
    ("scenario", "t", "ends", "verdict"),
    [
        ({"m": 0.05, "l": 0.01, "u0": 1, "v0": 100}, 10.15, (54, 135), "invalidated"),
        (TENTATIVE, 2.0301, (0.03, 2.4), "not invalidated"),
        (DESIGNED, 10.25, (280, 322), "invalidated"),
    ],
)
def test_the_projectile_s_discrepancies_and_verdicts(tmp_path, scenario, t, ends, verdict):
    result = validate(projectile(tmp_path), launched(scenario, t, 4000))
    (experiment,) = result.experiments
    assert experiment.discrepancy[::2] == pytest.approx(ends, rel=0.03, abs=0.01)
    assert (result.verdict, result.sure, experiment.count) == (verdict, True, 4000)
    assert any("unlike the prediction" in note for note in result.warnings) == (
        scenario is TENTATIVE
    )


def test_the_distances_and_the_report(tmp_path):
    study = projectile(tmp_path).replace(lab={})
    result = validate(study, launched(TENTATIVE, 2.0387, 5))
    assert result.experiments[0].distance == pytest.approx(0.997945, abs=1e-5)
    assert result.experiments[0].sensor_distance < 1e-4
    assert not result.sure
    assert "About 29 repeats like these" in saved(result, tmp_path)


def test_a_pass_on_a_poor_sensor_at_a_good_scenario_is_flagged(tmp_path):
    result = validate(projectile(tmp_path), launched(DESIGNED, 0.1, 30))
    assert result.verdict == "not invalidated"
    assert "unlike the prediction" in result.warnings[0]


@pytest.mark.parametrize(("vectorised", "error"), [(True, 1e-3), (False, 0.03)])
def test_the_metrics_of_a_study_match_closed_forms(vectorised, error):
    study = study_of(lambda a: a, {"a": normal(0, 1)}, vectorised, validation={"tolerance": 2})
    readings = 0.5 + stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    (found,) = validate(study, {"value": readings}).experiments
    exact = np.diff(stats.norm(0.5, 2**0.5).cdf([-2, 2]))[0]
    assert (found.reliability, found.area) == pytest.approx((exact, 0.5), abs=error)
    assert found.reliability_interval[0] < exact < found.reliability_interval[1]


def test_given_samples_are_used_as_they_are():
    parameters = {"a": np.array([0.0, 1, 2, 3]), "b": np.array([0.0, -1, -2, 5])}
    study = study_of(lambda a, b: a + b, parameters, validation={"tolerance": 0.1})
    assert validate(study, {"value": [0.0]}).experiments[0].reliability == 0.75


def test_a_spread_past_the_limit_stops_the_validation(tmp_path):
    study = shifted(3, max_qoi_sd=2.9).replace(qoi="y", prediction={"x": 1})
    result = validate(study, {"x": 0, "value": [0.0]})
    assert (result.verdict, result.experiments) == ("too uncertain", ())
    assert (result.qoi.mean, result.qoi.sd) == pytest.approx((1, 3), abs=0.01)
    assert "Verdict: too uncertain" in saved(result, tmp_path)
    wider = study.replace(validation={"tolerance": 9, "max_qoi_sd": 3.1})
    assert validate(wider, {"x": 0, "value": [0.0]}).verdict == "not invalidated"


@pytest.mark.parametrize(
    ("inside", "outside", "verdict", "sure"),
    [
        (28, 0, "not invalidated", False),
        (29, 0, "not invalidated", True),
        (9, 1, "not invalidated", False),
        (8, 2, "invalidated", False),
        (0, 1, "invalidated", False),
        (0, 2, "invalidated", True),
    ],
)
def test_when_the_verdict_is_sure(inside, outside, verdict, sure):
    result = validate(shifted(0), {"x": 0, "value": np.repeat([0.0, 9.0], [inside, outside])})
    assert (result.verdict, result.sure) == (verdict, sure)
    assert any("too few to be sure" in note for note in result.warnings) != sure


@pytest.mark.parametrize(("sd", "reading", "warned"), [(3, 1, True), (3, 20, False), (1, 2, False)])
def test_a_failure_that_spread_alone_explains_is_called_so(sd, reading, warned):
    result = validate(shifted(sd), {"x": 0, "value": [reading] * 3})
    assert result.verdict == "invalidated"
    assert any("Spread alone explains" in note for note in result.warnings) == warned


def test_one_bad_experiment_among_many_may_be_chance(tmp_path):
    x = np.repeat(np.arange(300.0), 2)
    result = validate(shifted(0), {"x": x, "value": x + 9 * (x == 7)})
    assert (result.verdict, result.sure) == ("invalidated", False)
    assert "One of 300 experiments" in saved(result, tmp_path)


def test_experiments_keep_the_order_of_the_data_and_their_own_tolerance(tmp_path):
    model = fd.FunctionModel({"p": lambda x, a: a * x, "q": lambda t, a: a * t})
    study = fd.Study(model=model, parameters={"a": 2}, validation={"tolerance": {"p": 1, "q": 9}})
    data = {
        "observable": ["q", "p", "q", "q"],
        "x": [None, 1, None, None],
        "t": [5, np.nan, -0.0, 5],
        "value": [15, 7, 0, 25],
    }
    result = validate(study, data)
    found = [(e.observable, e.at, e.count, e.reliability) for e in result.experiments]
    assert found == [("q", {"t": 5}, 2, 0.5), ("p", {"x": 1}, 1, 0), ("q", {"t": 0}, 1, 1)]
    assert result.to_dict()["experiments"][1]["area_interval"] == [0, None]
    saved(result, tmp_path)
    with pytest.raises(fd.InputError, match=r"validation\.tolerance: there is none for 'q'"):
        validate(study.replace(validation={"tolerance": {"p": 1}}), data)


def test_a_model_that_fails_on_the_data_is_an_error():
    study = study_of(lambda x, a: np.log(a + x), {"a": normal(1, 1)}, validation={"tolerance": 1})
    with pytest.raises(fd.ComputationError, match="NaN or infinite"):
        validate(study, {"x": 0, "value": [0.0]})


def test_the_thermal_ensemble_runs_through(shared_data, tmp_path):
    slab = runpy.run_path(str(ROOT / "demos/thermal_verdict/slab.py"))
    series = np.loadtxt(next(shared_data.glob("thermal/verif*")), delimiter=",", skiprows=1)
    ours = slab["temperature"](3000, 0.0127, 0.05, 4e5, 0, series[:, 0])
    assert ours == pytest.approx(series[:, 1], rel=1e-6)
    assert slab["true_temperature"](3000, 0.0127, 0, 1000, slope=0) == pytest.approx(ours[-1], 1e-4)

    table = np.loadtxt(next(shared_data.glob("thermal/ensemble*")), delimiter=",", skiprows=1)
    study = fd.Study(
        model=slab["model"],
        qoi="surface",
        parameters={"k": normal(0.06187, 0.00923), "rhoCp": normal(402250, 39511)},
        prediction={"q": 3500, "L": 0.019},
        validation={"tolerance": 30},
    )
    data = {"q": 1000, "L": 0.0254, "depth": 0, "t": table[:, 0].repeat(4)}
    result = validate(study, {**data, "value": table[:, 1:].ravel()})
    assert (result.qoi.values > 900).mean() == pytest.approx(0.225, abs=0.003)
    assert [e.count for e in result.experiments] == [4] * 11
    first, last = result.experiments[0], result.experiments[-1]
    assert (first.reliability, first.area, first.sensor_distance) == (1, 0, None)
    k, heat = np.random.default_rng(0).normal([0.06187, 402250], [0.00923, 39511], (40_000, 2)).T
    model = slab["temperature"](1000, 0.0254, k, heat, 0, 1000)
    plain = (np.abs(table[-1, 1:, None] - model) < 30).mean()
    assert last.reliability == pytest.approx(plain, abs=0.01)
    assert result.verdict == "invalidated"
    saved(result, tmp_path)
