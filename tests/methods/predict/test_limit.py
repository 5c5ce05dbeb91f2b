"""The share of specimens that meet a limit, against closed forms and plain Monte Carlo."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from specimens import bars, drawn, normal, predict, read, warned

import fevaldesign as fd
from fevaldesign.files.results import answer


def known(function, limit, **parameters):
    """Return the answer for a population that is stated, and that one rough reading leaves so."""
    model = fd.FunctionModel({"qoi": function, "ruler": lambda load: load})
    study = fd.Study(
        model=model,
        qoi="qoi",
        prediction={"load": 1},
        parameters=parameters,
        observables={"ruler": {"noise_sd": 1}},
        model_error={"limit": limit, "particles": 256},
    )
    return predict(study, {"specimen": ["A"], "load": [1], "value": [1]})


@pytest.mark.parametrize("count", [5, 12, 40])
@pytest.mark.parametrize("side", ["below", "above"])
def test_the_normal_tolerance_limit(count, side):
    """Its factor is a quantile of the noncentral t distribution."""
    compliances, sign = drawn(count), {"below": 1, "above": -1}[side]
    mean, sd = 10 * compliances.mean(), 10 * compliances.std(ddof=1)
    factor = stats.nct(count - 1, stats.norm.ppf(0.99) * count**0.5, scale=count**-0.5)
    limit = {side: mean + sign * factor.ppf(0.7) * sd, "share": 0.99}
    found = predict(bars(limit=limit), read(compliances, (2, 5))).limit
    assert found.probability == pytest.approx(0.7, abs=0.04)
    expected = np.sort(mean + sign * factor.ppf([0.05, 0.95]) * sd)
    assert found.quantile.interval == pytest.approx(expected, abs=0.08 * np.ptp(expected))
    assert found.verdict == "undecided"


@pytest.mark.parametrize(("bound", "verdict"), [(30, "met"), (21, "not met")])
def test_the_verdict(bound, verdict):
    result = predict(bars(limit={"below": bound, "share": 0.99}), read(drawn(20)))
    assert result.limit.verdict == verdict
    assert (result.verdict, result.tolerance, result.probability) == (None, None, None)
    assert answer(result)[0].startswith(f"Limit: {verdict}. The requirement is that stretch stays")


@settings(max_examples=8)
@given(score=st.floats(0.5, 5), sd=st.floats(0.01, 0.15))
def test_a_tail_that_is_far_from_linear(score, sd):
    """The QoI is one over a normal parameter."""
    limit = {"below": 1 / (1 - score * sd), "share": float(stats.norm.cdf(score))}
    found = known(lambda load, k: load / k, limit, k={"value": 1, "scatter": sd}).limit
    assert 1 - found.share.median == pytest.approx(stats.norm.sf(score), rel=0.03)
    assert found.quantile.median == pytest.approx(limit["below"], rel=0.005)


def test_a_qoi_at_its_minimum_has_two_bad_tails():
    limit = {"below": 1 + 0.2**2, "share": 0.99}
    found = known(lambda load, k: load + (k - 3) ** 2, limit, k={"value": 3, "scatter": 0.1}).limit
    assert 1 - found.share.median == pytest.approx(2 * stats.norm.sf(2), rel=0.03)


def test_two_bounds_and_a_lognormal_scatter():
    k = {"value": 2, "scatter": "50%", "scatter_distribution": "lognormal"}
    found = known(lambda load, k: load * k, {"above": 1, "below": 5, "share": 0.8}, k=k).limit
    population = stats.lognorm(np.log(1.25) ** 0.5, scale=2 / 1.25**0.5)
    assert (population.mean(), population.std()) == pytest.approx((2, 1))
    assert found.share.median == pytest.approx(population.cdf(5) - population.cdf(1), abs=0.003)
    assert (found.verdict, found.quantile) == ("met", None)


@pytest.mark.parametrize(
    "function",
    [
        lambda load, a, b: load * (a + 3 * b),
        lambda load, a, b: load / (a * b**2),
        lambda load, a, b: load * np.maximum(a, b),
    ],
)
def test_two_parameters_against_monte_carlo(function):
    values = function(1, *np.random.default_rng(0).normal(1, 0.1, (2, 2_000_000)))
    limit = {"below": np.quantile(values, 0.99), "share": 0.99}
    each = {"value": 1, "scatter": 0.1}
    assert 1 - known(function, limit, a=each, b=each).limit.share.median == pytest.approx(
        0.01, rel=0.1
    )


def test_a_costly_model_is_solved_a_few_times():
    study = bars(
        model=fd.FunctionModel(
            {"stretch": lambda load, compliance: load / compliance}, vectorised=False
        ),
        scatter=0.2,
        limit={"below": 10 / 1.5, "share": 0.99},
    )
    study = study.replace(parameters={"compliance": normal(2, 1e-4, scatter=0.2)})
    found = predict(study, {"specimen": ["A"], "load": [5], "value": [2.5]}).limit
    assert found.solves <= 15
    assert 1 - found.share.median == pytest.approx(stats.norm.sf(2.5), rel=0.05)


def test_specimens_at_which_the_model_fails_miss_the_limit():
    def root(load, k):
        return load * np.sqrt(np.where(k > 0, k, np.nan))

    result = known(root, {"below": 10, "share": 0.99}, k={"value": 1, "scatter": 0.5})
    assert 1 - result.limit.share.median == pytest.approx(stats.norm.sf(2), rel=0.2)
    assert result.limit.verdict == "not met" and warned(result, "The model fails for about")


def test_without_scatter_the_limit_is_judged_for_the_mean_specimen():
    study = bars(noise=0.5, limit={"below": 20.5}, parameters={"compliance": normal(2, 0.05)})
    result = predict(study, {"load": [5], "value": [10]})
    sd = 10 * (0.05**-2 + 0.1**-2) ** -0.5
    assert result.limit.probability == pytest.approx(stats.norm.cdf(0.5 / sd), abs=0.02)
    assert warned(result, "all specimens are taken as alike")


def test_several_predictions_are_each_answered_as_if_alone(tmp_path):
    further = [
        {"name": "<light>", "scenario": {"load": 8}, "limit": {"below": 25, "share": 0.9}},
        {"scenario": {"load": 20}, "tolerance": "1%"},
        {"scenario": {"load": 3}},
    ]
    data = read(drawn(8), (2, 5))
    result = predict(bars(campaign={"predictions": further}), data)
    assert list(result.further) == ["<light>", "stretch 3"]
    alone = predict(bars(prediction={"load": 8}, limit=further[0]["limit"]), data)
    assert result.further["<light>"].to_dict()["limit"] == alone.to_dict()["limit"]
    assert result.qoi.interval == predict(bars(), data).qoi.interval
    assert warned(result, "does not use 1 of campaign.predictions")
    page = fd.save(result, tmp_path).read_text()
    assert "Prediction &lt;light&gt;, at load = 8" in page and "could not be drawn" not in page
    stored = json.loads((tmp_path / "prediction.json").read_text())
    assert stored["further"]["stretch 3"]["tolerance"] == pytest.approx(0.4)


@pytest.mark.parametrize(("factor", "origin"), [(1e-9, 0), (-1, 0), (1, 273.15), (1, -20)])
def test_the_unit_and_the_sign_of_the_qoi_do_not_matter(factor, origin):
    def converted(load, compliance):
        return origin + factor * load * compliance

    compliances, side = drawn(10), "below" if factor > 0 else "above"
    noise, limit = 0.001 * abs(factor), {side: origin + factor * 23.5, "share": 0.99}
    study = bars(function=converted, noise=noise, limit=limit)
    found = predict(study, read(compliances, (2, 6), noise, converted)).limit
    mean, sd = 10 * compliances.mean(), 10 * compliances.std(ddof=1)
    expected = stats.nct.cdf((23.5 - mean) / sd * 10**0.5, 9, stats.norm.ppf(0.99) * 10**0.5)
    assert found.probability == pytest.approx(expected, abs=0.04)


def test_a_lab_at_the_prediction_leaves_the_tolerance_limit_whatever_the_flaw():
    """A flaw and the mean cannot be told apart there, and need not be."""
    compliances = drawn(25)
    found = predict(bars(), read(compliances, (10,)), prior=None).limit.quantile
    factors = stats.nct.ppf([0.05, 0.95], 24, stats.norm.ppf(0.99) * 5) / 5
    expected = 10 * (compliances.mean() + factors * compliances.std(ddof=1))
    assert found.interval == pytest.approx(expected, abs=0.12 * np.ptp(expected))


def test_a_share_far_beyond_the_required_one_is_not_overstated():
    limit = {"below": 1.55, "share": 0.9}
    found = known(lambda load, k: load * k, limit, k={"value": 1, "scatter": 0.1}).limit
    assert 1 - found.share.median == pytest.approx(stats.norm.sf(5.5), rel=0.05)


def test_the_names_of_predictions_that_are_not_answered_do_not_matter():
    study = bars(campaign={"predictions": [{"name": "twin"}, {"name": "twin"}]})
    assert predict(study, read(drawn(5))).further == {}
