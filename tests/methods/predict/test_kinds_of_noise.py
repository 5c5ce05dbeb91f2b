import numpy as np
import pytest
from lab_cases import saved
from noise_cases import correlations, drifting, even_drift, even_noise, notes

import fevaldesign as fd
from fevaldesign.lab.data_files import read_lab_data
from fevaldesign.model.run import running
from fevaldesign.model_error.observations import observe

T = np.linspace(1, 10, 120)


def study_of(**calibration):
    return fd.Study(
        model=fd.FunctionModel(
            {"y": lambda load, t, k: load * t / k, "q": lambda load, k: load / k}
        ),
        qoi="q",
        prediction={"load": 2},
        parameters={"k": 2},
        model_error={"tolerance": "5%", "particles": 256},
        calibration=calibration,
    )


def predict(data, **calibration):
    return fd.predict(study_of(**calibration), {"load": 2} | data, progress=False)


def test_rows_that_all_state_one_noise_equal_the_study_stating_it():
    data = {"t": T[::30], "value": T[::30] * [1.01, 1.03, 1.02, 1.02]}
    stated, by_row = predict(data, noise_sd=0.05), predict(data | {"noise_sd": 0.05})
    assert by_row.qoi.interval == pytest.approx(stated.qoi.interval, rel=1e-6)
    assert by_row.noise_sd == pytest.approx({"y": 0.05})


def test_a_reading_with_a_large_noise_hardly_counts():
    t, sd = np.array([2, 2, 5, 5, 9, 9]), np.tile([0.005, 50], 3)
    result = predict({"t": t, "value": t * 1.02 + (sd > 1) * 20, "noise_sd": sd})
    assert [e.data_mean for e in result.experiments] == pytest.approx(1.02 * t[::2], abs=1e-5)
    assert result.qoi.median == pytest.approx(1.02, abs=0.01)


def test_relative_noise_is_taken_even_where_the_repeats_cannot_tell():
    t = np.repeat([4.0, 4.1, 4.2], 3)
    result = predict({"t": t, "value": t + 0.04 * np.tile(even_noise(3), 3)}, noise="relative")
    assert float(result.noise_sd["y"].removesuffix("%")) == pytest.approx(1, rel=0.5)


def test_the_pools_have_the_covariance_of_the_dense_matrix():
    study = study_of(noise="correlated", correlation_length=2, noise_sd="1%")
    values = T * (1 + 0.01 * drifting(np.random.default_rng(0), T, 2.0))
    data = read_lab_data(study, {"load": 2, "t": T, "value": values})
    with running(study.model, progress=False) as run:
        observations = observe(study, run, data)
    few = observations.pooled(slice(None, None, 10))
    assert few.correlations[0] == pytest.approx(correlations(T[::10], 2.0))
    pools = observations.pooled()
    sizes = (
        1 / pools.quantities.noise[:, 2]
    )  # on a logarithmic scale, the number of each one's members
    covariance = pools.correlations[0] / np.sqrt(np.outer(sizes, sizes))
    assert sizes @ covariance @ sizes == pytest.approx(correlations(T, 2.0).sum())


def test_a_drift_widens_the_interval_and_is_warned_of_if_it_is_ignored():
    data = {"t": T, "value": T * (1 + 0.03 * even_drift(T, 1.0))}
    ignored, allowed = (
        predict(data, noise_sd="3%"),
        predict(data, noise_sd="3%", noise="correlated"),
    )
    assert notes(ignored, 'noise = "correlated"')
    assert not notes(allowed, "runs") and allowed.explained
    assert allowed.qoi.interval[0] < 1 < allowed.qoi.interval[1]
    white = predict({"t": T, "value": T * (1 + 0.03 * even_noise(120))}, noise_sd="3%")
    assert not notes(white, "residuals")
    assert np.ptp(allowed.qoi.interval) > 1.3 * np.ptp(white.qoi.interval)


@pytest.mark.parametrize("relative", [False, True])
def test_an_unstated_drift_is_inferred_with_its_kind_and_size(relative):
    study, noise = study_of(noise="correlated"), even_drift(T, 0.2)
    values = 1.03 * T + 0.02 * noise * (T if relative else 1)
    data = read_lab_data(study, {"load": 2, "t": T, "value": values})
    with running(study.model, progress=False) as run:
        observations = observe(study, run, data)
    typical = observations.levels[0].typical()
    assert (typical.fraction if relative else typical) == pytest.approx(0.02, rel=0.35)
    assert 0.1 < np.median([drift.length for drift in observations.drifts[0].draws]) < 0.5


def test_exact_data_in_a_study_with_no_controls(tmp_path):
    model = fd.FunctionModel({"y": lambda t, k: t / k, "q": lambda k: 10 / k})
    study = study_of(noise="correlated").replace(model=model, prediction={})
    result = fd.predict(study, {"t": T, "value": T / 2}, progress=False)
    lower, upper = result.qoi.interval
    assert lower < 5 < upper and 1e-4 < upper - lower < 1
    saved(result, tmp_path)
