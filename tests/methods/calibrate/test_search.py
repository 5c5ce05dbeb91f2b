import numpy as np
import pytest
from lab_cases import normal, study_of, uniform
from noise_cases import even_noise, notes

import fevaldesign as fd

T = np.linspace(0, 10, 40)


def swing(t, a, w):
    return a * np.sin(w * t)


def fit_swing(prior, seed, vectorised=False):
    gradient = {"y": lambda t, a, w: {"a": np.sin(w * t), "w": a * t * np.cos(w * t)}}
    model = fd.FunctionModel({"y": swing}, gradients=gradient, vectorised=vectorised)
    study = fd.Study(model=model, parameters={"a": normal(2, 0.5), "w": prior}, seed=seed)
    values = swing(T, 2, 3.1) + 0.1 * even_noise(40)
    return fd.calibrate(study, {"t": T, "value": values}, progress=False)


@pytest.mark.parametrize(("mean", "seed"), [(3.9, 0), (2.2, 1), (4.6, 2)])
def test_a_slow_model_finds_an_optimum_that_the_priors_mean_does_not_lead_to(mean, seed):
    result = fit_swing(normal(mean, 0.5), seed)
    assert result.estimate == pytest.approx({"a": 2, "w": 3.1}, abs=0.06)
    assert not notes(result, "next to nothing")


def test_a_fit_that_explains_nothing_says_so_first():
    result = fit_swing(uniform(5, 6), 0, vectorised=True)
    first, *_ = (note for note in result.warnings if "at a bound" not in note)
    assert "explains next to nothing" in first
    assert not notes(result, "correlated")


@pytest.mark.parametrize("seed", range(4))
def test_of_aliases_the_prior_chooses(seed):
    result = fit_swing(normal(3.9, 0.5), seed, vectorised=True)
    assert result.estimate["w"] == pytest.approx(3.1, abs=0.01)


def test_flat_data_that_their_noise_explains_draw_no_warning():
    prior = {"a": normal(1, 1), "b": normal(1, 1)}
    study = study_of(lambda t, a, b: a + b * t, prior, calibration={"noise_sd": 1})
    data = {"t": T, "value": 5 + even_noise(40)}
    assert fd.calibrate(study, data, progress=False).warnings == ()


def test_a_slow_model_that_fits_well_gets_no_further_start():
    tried = set()

    def decay(t, k):
        tried.add(k)
        return np.exp(-k * t)

    gradient = {"y": lambda t, k: {"k": -t * np.exp(-k * t)}}
    model = fd.FunctionModel({"y": decay}, gradients=gradient, vectorised=False)
    data = {"t": T, "value": np.exp(-0.3 * T) + 0.01 * even_noise(40)}
    fd.calibrate(fd.Study(model=model, parameters={"k": normal(0.35, 0.1)}), data, progress=False)
    assert all(0.29 < k <= 0.35 for k in tried)  # a further start would draw from all the prior


def test_a_model_that_is_a_constant_has_nothing_to_explain():
    study = study_of(lambda t, a: a + 0 * t, {"a": normal(1, 1)})
    data = {"t": T, "value": 5 + even_noise(40)}
    assert fd.calibrate(study, data, progress=False).warnings == ()


def test_a_trend_does_not_hide_a_wrong_frequency():
    gradient = {"y": lambda t, a, w: {"a": np.sin(w * t), "w": a * t * np.cos(w * t)}}
    model = fd.FunctionModel(
        {"y": lambda t, a, w: swing(t, a, w) + 5 * t}, gradients=gradient, vectorised=False
    )
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 10, 16)
    study = fd.Study(model=model, parameters={"a": normal(2, 0.5), "w": normal(4.1, 0.5)})
    data = {"t": t, "value": rng.normal(swing(t, 2, 3.1) + 5 * t, 0.1)}
    assert fd.calibrate(study, data, progress=False).estimate["w"] == pytest.approx(3.1, abs=0.02)
