"""What `predict` says of a flaw that is known."""

import numpy as np
import pytest
from noise_cases import even_noise, fewest
from springs import (
    ALONG,
    holds,
    predict,
    readings,
    real_stretch,
    spring,
    stretch,
    warned,
    width,
)

import fevaldesign as fd


def sound(load):
    return real_stretch(load, softening=0)


@pytest.fixture(scope="module")
def softening():
    return predict(spring(), readings())


def test_a_flaw_that_the_lab_would_pass_is_carried_to_the_prediction():
    data = readings([1, 2, 3, 4, 4.5])
    assert np.abs(data["value"] / sound(data["load"]) - 1).max() < 0.05
    result = predict(spring(), data)
    assert result.qoi.model == pytest.approx(2.5, rel=1e-3)
    assert holds(result, real_stretch(10))
    assert result.verdict == "inadequate"


def test_the_culprit_and_its_flaw_are_found(softening):
    assert softening.flaw_seen
    assert sum(each.probability for each in softening.culprits) == pytest.approx(1)
    assert (softening.flaw.term, softening.flaw.along) == ("material", "state")
    band = softening.flaw.factor
    true_factor = 1 / (1 + 0.004 * band.at**2)
    assert ((band.lower <= true_factor) & (true_factor <= band.upper)).all()


def test_the_band_follows_the_error_and_ends_in_the_interval(softening):
    band = softening.growth.error
    loads = 10**band.at
    errors = real_stretch(loads) / sound(loads) - 1
    assert ((band.lower <= errors) & (errors <= band.upper)).all()
    assert 2.5 * (1 + band.upper[-1]) == pytest.approx(softening.qoi.interval[1], rel=1e-3)


def test_the_share_of_the_sensitivity_beyond_the_lab(softening):
    stress = 10 * (1 - ALONG)
    reach = softening.beyond.suspects["material"]
    assert reach.share == pytest.approx(stress[stress > 5.75].sum() / stress.sum(), abs=0.06)
    assert softening.beyond.controls["load"].share == pytest.approx(4 / 9)
    assert warned(softening, "states that no experiment reached")


@pytest.mark.parametrize("suspect", [True, False])
def test_a_sound_model_passes(suspect):
    result = predict(spring(suspect), readings([2, 4, 6, 7, 8], sound))
    assert result.verdict == "adequate"
    assert holds(result, 2.5)
    assert not result.flaw_seen
    assert result.explained and result.back_test.passed


@pytest.mark.parametrize("suspect", [True, False])
@pytest.mark.parametrize("noise", [{"noise_sd": 1e-9}, {"noise_sd": "0.01%"}, {}])
def test_exact_agreement_is_not_taken_for_a_hidden_threshold(suspect, noise):
    study = spring(suspect, observables={"stretch": noise})
    exact = predict(study, readings(truth=sound, noise=0))
    off = 1 + 0.005 / 6**0.5 * even_noise(5).repeat(6)  # the means scatter by their standard error
    noisy = predict(spring(suspect), readings(truth=lambda load: off * sound(load)))
    assert holds(exact, 2.5)
    assert exact.probability > noisy.probability - 0.06


def test_the_wrong_parameter_is_told_from_the_right_one():
    model = fd.FunctionModel({"y": lambda x, bend, slope: slope * x + bend * np.sin(x)})
    x = np.linspace(0.5, 6, 8)
    keys = {"prediction": {"x": 8}, "parameters": {"slope": 1, "bend": 0.5}, "lab": {}}
    study = spring(model=model, qoi="y", observables={"y": {"noise_sd": 0.002}}, **keys)
    result = predict(study, {"x": x, "value": x + 0.8 * np.sin(x)})
    assert result.culprits[0].term == "bend"
    assert result.flaw.factor.median[-1] == pytest.approx(1.6, rel=0.02)
    assert holds(result, 8 + 0.8 * np.sin(8))


def test_two_observables_inform_a_qoi_that_neither_is():
    functions = {
        "energy": lambda load, stiffness, material: load * stretch(load, stiffness, material),
        "stretch": stretch,
        "strain": lambda load, stiffness, material: load / (stiffness * material(load)),
    }
    study = spring(
        model=fd.FunctionModel(functions, suspects=["material"]),
        qoi="energy",
        observables={"stretch": {"noise_sd": "0.5%"}, "strain": {"noise_sd": 0.005}},
    )
    loads = np.array([2.0, 4, 6])
    values = [*real_stretch(loads), *(loads / 2 * (1 + 0.004 * loads**2))]
    data = {"load": [*loads, *loads], "observable": ["stretch"] * 3 + ["strain"] * 3}
    result = predict(study, data | {"value": values})
    assert holds(result, 10 * real_stretch(10))
    assert result.verdict == "inadequate"
    assert [each.data_mean for each in result.experiments] == pytest.approx(values)


def test_the_interval_holds_about_as_often_as_it_says():
    rng, held = np.random.default_rng(5), []
    study = spring(lab={}, model_error={"tolerance": "5%", "particles": 256})
    for seed in range(30):
        size, power = rng.uniform(-0.2, 0.4), rng.uniform(0.5, 2.5)

        def truth(load, size=size, power=power):
            return stretch(load, np.full(len(load), 2), lambda s: 1 + size * (s / 10) ** power)

        held.append(holds(predict(study, readings(truth=truth, seed=seed)), truth(np.array([10]))))
    assert sum(held) >= fewest(30, 0.9)


def test_more_confidence_widens_the_interval(softening):
    sure = predict(spring(model_error={"tolerance": "5%", "confidence": 0.99}), readings())
    assert width(sure) > 1.5 * width(softening)


def test_one_experiment_leaves_a_wide_interval_and_says_so(softening):
    result = predict(spring(), readings([3]))
    assert result.back_test is None and warned(result, "too few experiments")
    assert width(result) > 1.5 * width(softening)


def test_thousands_of_experiments_are_pooled():
    result = predict(spring(), readings(np.linspace(1, 6, 3000), repeats=1))
    assert len(result.experiments) == 3000
    assert result.qoi.median == pytest.approx(real_stretch(10)[0], rel=0.02)


class TestWarnings:
    def test_a_flaw_that_changes_its_course_fails_the_back_test(self):
        def truth(load):
            return sound(load) * (1 + 0.3 * np.maximum(load - 4.5, 0))

        result = predict(spring(), readings([1, 2, 3, 4, 5, 6], truth))
        assert not result.back_test.passed and warned(result, "back-test failed")
        assert {each.scenario["load"] for each in result.back_test.hidden} == {5, 6}

    def test_data_that_jump_about_are_not_explained(self):
        def truth(load):
            return sound(load) * (1 + 0.1 * np.cos(np.pi * 2 * load))

        result = predict(spring(), readings(np.arange(1, 6, 0.5), truth))
        assert not result.explained and warned(result, "No hypothesis explains")
        assert result.verdict != "adequate"

    @pytest.mark.parametrize("factor", [1000, 0.001, 0, -1])
    def test_data_in_another_unit_or_of_the_other_sign(self, factor):
        result = predict(spring(lab={}), readings(truth=lambda load: factor * sound(load)))
        assert warned(result, "Check the units and the sign")

    def test_repeats_overrule_a_noise_that_is_too_small(self):
        result = predict(spring(), readings(noise=0.03))
        assert warned(result, "more than the stated noise")
        assert float(result.noise_sd["stretch"].rstrip("%")) == pytest.approx(3, rel=0.3)

    def test_too_few_particles(self, softening):
        result = predict(spring(model_error={"tolerance": "20%", "particles": 64}), readings())
        assert warned(result, "Monte Carlo")
        assert not warned(softening, "Monte Carlo")

    def test_the_monte_carlo_error_is_the_scatter_between_seeds(self):
        keys = {"lab": {}, "model_error": {"tolerance": "20%", "particles": 512}}
        results = [predict(spring(seed=seed, **keys), readings()) for seed in range(12)]
        stated = np.sqrt(np.mean([each.monte_carlo.probability**2 for each in results]))
        assert 0.5 < np.std([each.probability for each in results]) / stated < 2


class TestAdvice:
    def test_the_next_experiments_gain_what_was_forecast(self):
        first = readings([1, 2, 3])
        before = predict(spring(), first)
        assert before.next[0].scenario == {"load": 6}
        more = readings([each.scenario["load"] for each in before.next])
        after = predict(spring(), {name: np.r_[first[name], more[name]] for name in first})
        assert 1 / 3 < width(after) / before.outlook.forecasts[-1].width < 3
        assert width(after) < 0.7 * width(before)

    def test_a_lab_that_cannot_decide_is_told_which_limit_to_widen(self, tmp_path):
        study = spring(lab={"load": [0.1, 0.3]}, observables={"stretch": {"noise_sd": 0.02}})
        data = readings([0.1, 0.2, 0.3], sound)
        result = predict(study, data)
        assert result.verdict == "undecided" and not result.outlook.lab_can_decide
        (wider,) = result.outlook.widen
        assert (wider.control, wider.bound, wider.limit) == ("load", "upper", 0.3)
        assert wider.forecast.chance_to_decide > 0.8
        assert "Widen the upper limit of load" in fd.save(result, tmp_path).read_text()

    def test_with_no_lab_there_is_no_advice(self):
        result = predict(spring(lab={}), readings())
        assert (result.next, result.outlook) == ((), None)
