"""`calibrate` where specimens differ."""

import numpy as np
import pytest
from scipy import optimize, stats
from specimens import bars, drawn, normal, read, warned

import fevaldesign as fd


def calibrate(study, data):
    return fd.calibrate(study, data, progress=False)


def test_the_analysis_of_variance_of_a_one_way_model():
    data = read(drawn(15), (5,) * 4, noise=0.3)
    table = data["value"].reshape(15, 4) / 5
    between, within = table.mean(axis=1).var(ddof=1), table.var(axis=1, ddof=1).mean()
    result = calibrate(bars(noise=None), data)
    assert result.estimate["compliance"] == pytest.approx(table.mean(), rel=1e-6)
    assert result.standard_error["compliance"] == pytest.approx((between / 15) ** 0.5, rel=0.05)
    assert result.scatter["compliance"].sd == pytest.approx((between - within / 4) ** 0.5, rel=0.05)
    assert result.noise_sd["stretch"] == pytest.approx(5 * within**0.5, rel=0.03)
    students = stats.t(14, table.mean(), (between / 15) ** 0.5).ppf([0.05, 0.95])
    found = np.quantile(result.samples["compliance"], [0.05, 0.95])
    assert found == pytest.approx(students, abs=0.04 * np.ptp(students))


@pytest.mark.parametrize("family", ["normal", "lognormal"])
@pytest.mark.parametrize("method", ["least_squares", "map", "mcmc"])
def test_specimens_that_share_a_rate_agree_with_scipy(family, method):
    t, index = np.tile(np.arange(6.0), 3), np.arange(3).repeat(6)
    levels = np.array([4, 9, 6])[index] * np.exp(-0.4 * t) + np.random.default_rng(0).normal(
        0, 0.05, 18
    )
    start = normal(5, 3, scatter="infer", scatter_distribution=family)
    study = fd.Study(
        model=fd.FunctionModel({"level": lambda t, k, start: start * np.exp(-k * t)}),
        parameters={"k": normal(0.3, 0.2), "start": start},
        calibration={"method": method},
    )
    result = calibrate(
        study, {"specimen": np.array(["A", "B", "c 3"])[index], "t": t, "level": levels}
    )
    best = optimize.least_squares(
        lambda x: x[1:][index] * np.exp(-x[0] * t) - levels, [0.3, 5, 5, 5]
    ).x
    assert result.estimate["k"] == pytest.approx(best[0], rel=1e-3)
    assert [each["start"] for each in result.specimens.values()] == pytest.approx(
        best[1:], rel=2e-3
    )
    assert warned(result, "No chain was run") == (method == "mcmc")
    assert not warned(result, "has not converged")


def test_predict_infers_the_same_scatter():
    data, study = read(drawn(12), (2, 5)), bars()
    found = fd.predict(study, data, progress=False).scatter["compliance"]
    assert calibrate(study, data).scatter["compliance"].sd == pytest.approx(found.sd, rel=0.04)


def test_the_scatter_and_its_doubt_come_with_the_samples(tmp_path):
    result = calibrate(bars(), read(drawn(12)))
    assert "The specimens" in fd.save(result, tmp_path).read_text()
    (tmp_path / "m.py").write_text(
        "import fevaldesign as fd\n"
        "model = fd.FunctionModel({'stretch': lambda load, compliance: load * compliance})"
    )
    (tmp_path / "study.toml").write_text(
        'model = "m.py:model"\n'
        'parameters.compliance = { distribution = "samples", file = "calibration.json" }'
    )
    found = result.scatter["compliance"]
    for study in fd.load_study(tmp_path / "study.toml"), bars(parameters=result.parameters):
        prior = study.scatter["compliance"].prior
        assert prior.ppf([0.5, 0.975]) == pytest.approx([found.sd, found.interval[1]])


def test_a_model_that_takes_the_specimen_as_a_number_is_told_the_cure():
    model = fd.FunctionModel({"level": lambda specimen, k: k + specimen})
    study = fd.Study(model=model, parameters={"k": normal(1, 1)})
    with pytest.raises(fd.InputError, match='scatter = "infer"'):
        calibrate(study, {"specimen": ["A", "B"], "value": [1, 2]})
    assert calibrate(study, {"specimen": [1, 2], "value": [3, 4.1]}).estimate["k"] == pytest.approx(
        2.05
    )
