import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lab_cases import normal, saved, study_of
from noise_cases import notes
from scipy import optimize, stats

import fevaldesign as fd

X = np.linspace(1, 2, 100)


def judge(errors, x=X, a=1, **options):
    study = study_of(lambda x, a: a * x, {"a": a}, validation={"tolerance": 0.1} | options)
    return fd.validate(study, {"x": x, "value": x + errors}, progress=False)


def missing(*rows):
    return np.isin(np.arange(100), rows) * 1.0


def test_one_miss_fails_a_sweep_by_default_and_the_pooled_rule_is_suggested(tmp_path):
    each, pooled = judge(missing(7, 60)), judge(missing(7, 60), rule="pooled")
    assert (each.verdict, each.rule, each.pooled.reliability) == ("invalidated", "each", 0.98)
    assert notes(each, 'rule = "pooled"')
    assert "Pooled over all 100 readings" in saved(each, tmp_path)
    assert (pooled.verdict, pooled.sure) == ("not invalidated", True)
    assert not notes(pooled, "pooled")

    def mid_p(chance, level):
        return stats.binom.sf(98, 100, chance) + stats.binom.pmf(98, 100, chance) / 2 - level

    exact = [optimize.brentq(mid_p, 0, 1, args=(level,)) for level in (0.025, 0.975)]
    assert pooled.pooled.reliability_interval == pytest.approx(exact, abs=1e-8)


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_a_sweep_pools_to_what_its_errors_give_as_repeats(seed):
    errors = np.random.default_rng(seed).normal(0, 0.06, 100)
    sweep, repeats = judge(errors, rule="pooled"), judge(errors, x=np.ones(100))
    (alone,) = repeats.experiments
    assert sweep.pooled.reliability == pytest.approx(np.mean(np.abs(errors) < 0.1))
    assert sweep.pooled.reliability_interval == pytest.approx(alone.reliability_interval)
    assert (sweep.verdict, sweep.sure) == (repeats.verdict, repeats.sure)


def test_uncertain_parameters_pool_to_the_closed_form():
    result = judge(0 * X, a=normal(1, 0.04), rule="pooled", samples=1024)
    exact = np.mean(2 * stats.norm.cdf(0.1 / (0.04 * X)) - 1)
    assert result.pooled.reliability == pytest.approx(exact, abs=0.003)


def test_a_pooled_pass_names_what_it_hides():
    assert notes(judge(missing(96, 97, 98, 99), rule="pooled"), "lie together along x")
    x = np.append(X[:92], [3.0] * 8)
    assert notes(judge(missing(*range(92, 100)), x=x, rule="pooled"), "fail beyond chance")
    model = fd.FunctionModel({"p": lambda x, a: a * x, "q": lambda x, a: a * x})
    study = fd.Study(
        model=model, parameters={"a": 1}, validation={"tolerance": 0.1, "rule": "pooled"}
    )
    data = {"x": X, "observable": ["p"] * 97 + ["q"] * 3, "value": X + missing(97, 98, 99)}
    assert notes(fd.validate(study, data, progress=False), "'q' alone has a reliability of 0")


def test_a_wide_table_keeps_every_experiment():
    model = fd.FunctionModel({"p": lambda x, a: a * x, "q": lambda x, a: a * x})
    study = fd.Study(
        model=model, parameters={"a": 1}, validation={"tolerance": {"p": 1, "q": "1%"}}
    )
    result = fd.validate(study, {"x": [1, 2], "p": [1, 2], "q": [1, 2.1]}, progress=False)
    found = [(e.observable, e.tolerance, e.reliability) for e in result.experiments]
    assert found == [("p", 1, 1), ("q", 0.01, 1), ("p", 1, 1), ("q", 0.02, 0)]


def test_a_tolerance_in_percent_follows_the_model_down_to_zero(tmp_path):
    x = np.array([-10.0, 0, 1, 100])
    result = judge(np.array([0.4, 0.01, 0.06, 4.9]), x=x, tolerance="5%")
    assert [e.tolerance for e in result.experiments] == pytest.approx(0.05 * np.abs(x))
    assert [e.reliability for e in result.experiments] == [1, 0, 0, 1]
    assert notes(result, "the model is near zero")
    saved(result, tmp_path)
