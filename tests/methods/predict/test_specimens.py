"""Readings of one specimen share its values."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from specimens import bars, drawn, normal, predict, read, warned

import fevaldesign as fd
from fevaldesign.model_error.specimens.mixed_model import MixedModel, Rows, VarianceComponents


@given(seed=st.integers(0, 10_000))
def test_the_mixed_model_agrees_with_dense_linear_algebra(seed):
    rng, count = np.random.default_rng(seed), 14
    specimen, observable = np.arange(count) % 4, rng.permutation(count) % 2
    y, fixed, random = rng.normal(size=count), *rng.normal(size=(2, count, 2))
    rows = Rows(y, fixed, random, specimen, observable, rng.uniform(0.5, 2, (count, 2)))
    noise = rng.uniform(0.1, 1, (2, 2, 1)) * np.eye(2)[rng.integers(2, size=(2, 2))]
    components, model = VarianceComponents(rng.uniform(0.1, 2, (2, 2)), noise), MixedModel(rows, 2)
    solution, logs = model.solve(components), []
    for draw, (sizes, levels) in enumerate(zip(*components, strict=True)):
        covariance = random * sizes**2 @ random.T * (specimen[:, None] == specimen)
        covariance += np.diag((levels[observable] ** 2 * rows.variances).sum(axis=1))
        inverse = np.linalg.inv(covariance)
        information = fixed.T @ inverse @ fixed
        estimate = np.linalg.solve(information, fixed.T @ inverse @ y)
        left = y - fixed @ estimate
        volumes = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
        logs.append(-(left @ inverse @ left + volumes) / 2)
        assert solution.fixed[draw] == pytest.approx(estimate)
        blup = np.eye(4)[specimen].T @ (random * sizes**2 * (inverse @ left)[:, None])
        assert model.deviations(components.take([draw])) == pytest.approx(blup)
    assert solution.log_likelihood == pytest.approx(logs)


@pytest.mark.parametrize("repeats", [[3] * 8, [1, 1, 2, 12, 12, 1, 3, 20]])
def test_a_one_way_random_effects_model_with_stated_variances(repeats):
    data = read(drawn(8, sd=0.04), [[5] * n for n in repeats], noise=0.3)
    means = [np.mean(data["value"][np.equal(data["specimen"], f"bar {i}")]) for i in range(8)]
    precisions = 1 / (0.04**2 + (0.3 / 5) ** 2 / np.array(repeats))
    precision = precisions.sum() + 0.5**-2
    mean = (precisions @ means / 5 + 2 * 0.5**-2) / precision
    expected = 10 * stats.norm(mean, precision**-0.5).ppf([0.05, 0.95])
    found = predict(bars(scatter=0.04, noise=0.3), data).qoi.interval
    assert found == pytest.approx(expected, abs=0.04 * np.ptp(expected))


@pytest.mark.parametrize("noise", [0.001, None])
def test_an_inferred_scatter_gives_students_interval(noise):
    compliances = drawn(8)
    result = predict(bars(noise=noise), read(compliances, (2, 5, 5)))
    mean, sd = compliances.mean(), compliances.std(ddof=1)
    expected = 10 * stats.t(7, mean, sd / 8**0.5).ppf([0.05, 0.95])
    assert result.qoi.interval == pytest.approx(expected, abs=0.05 * np.ptp(expected))
    of_scatter = sd * np.sqrt(7 / stats.chi2.ppf([0.95, 0.05], 7))
    assert result.scatter["compliance"].interval == pytest.approx(of_scatter, rel=0.06)


def test_specimens_that_are_each_read_at_a_load_of_their_own():
    for count in (15, 150):
        compliances = drawn(count)
        result = predict(bars(), read(compliances, np.linspace(2, 6, count)[:, None].tolist()))
        assert result.scatter["compliance"].sd == pytest.approx(compliances.std(ddof=1), rel=0.08)


def test_one_specimen_read_often_is_still_one_specimen():
    once, often = (predict(bars(scatter=0.1), read([2.1], [5] * n)).qoi.interval for n in (1, 50))
    assert often == pytest.approx(once, rel=0.003)
    assert np.ptp(often) == pytest.approx(10 * 3.29 * (0.1**-2 + 0.5**-2) ** -0.5, rel=0.08)


def test_the_same_specimens_at_all_loads_show_a_flaw_that_their_scatter_would_hide():
    def softening(load, compliance):
        return load * compliance * (1 + 0.001 * load**2)

    loads, study = [1, 3, 4.5, 6], bars(scatter=0.16, noise="0.2%")
    crossed = predict(study, read(drawn(5), loads, function=softening), prior=None)
    separate = read(drawn(20), np.repeat(loads, 5)[:, None].tolist(), function=softening)
    assert crossed.flaw_seen and not predict(study, separate, prior=None).flaw_seen
    assert crossed.qoi.interval[0] < softening(10, drawn(5).mean()) < crossed.qoi.interval[1]


def test_precise_histories_that_are_far_from_linear_in_the_scatter():
    def decay(load, compliance):
        return 1 + np.exp(-compliance * load / 10)

    compliances = drawn(10, sd=0.4)
    study = bars(function=decay, noise=1e-4, limit={"above": 1.02, "share": 0.99})
    result = predict(study, read(compliances, np.linspace(0.5, 8, 40), 1e-4, decay))
    assert result.scatter["compliance"].sd == pytest.approx(compliances.std(ddof=1), rel=0.1)
    assert not result.flaw_seen and not warned(result, "times as much as the scatter")


@settings(max_examples=4)
@given(
    labels=st.lists(
        st.text("aZ09é=<, ", min_size=1).map("x{}x".format),
        min_size=5,
        max_size=5,
        unique_by=lambda text: " ".join(text.split()),
    )
)
def test_labels_may_be_any_text(labels):
    data, study = read(drawn(5), (2, 5)), bars(scatter=0.1)
    renamed = predict(study, data | {"specimen": np.repeat(labels, 2).tolist()})
    assert renamed.qoi.interval == pytest.approx(predict(study, data).qoi.interval, rel=1e-6)


def test_without_labels_each_row_is_a_specimen():
    data = read(drawn(6))
    result = predict(bars(), {"load": data["load"], "value": data["value"]})
    assert result.qoi.interval == pytest.approx(predict(bars(), data).qoi.interval, rel=1e-6)
    assert warned(result, "each row is taken for a specimen of its own")


def test_a_stated_scatter_that_the_specimens_contradict():
    data = read(drawn(12))
    assert warned(predict(bars(scatter=0.03), data), "times as much as its scatter says")
    assert not warned(predict(bars(scatter=0.16), data), "times as much as")


def test_specimens_that_differ_in_a_way_that_is_not_described():
    data = read(drawn(12), (1, 3, 6))
    data["value"] += np.random.default_rng(1).normal(0, 0.3, 12).repeat(3)
    assert warned(predict(bars(), data), "times as much as the scatter and the noise explain")


def test_an_odd_specimen_is_named_and_kept():
    result = predict(bars(), read([*drawn(19, sd=0.02), 3.0]))
    assert warned(result, "row 20: the reading 14.99") or warned(result, "row 20: the reading 15")
    assert result.outliers == () and result.scatter["compliance"].sd > 0.2


def test_what_cannot_be_inferred_is_refused_or_warned_of():
    with pytest.raises(fd.InputError, match=r"parameters\.compliance: .* 1 specimen.* state the"):
        predict(bars(), read([2.0], (2, 4, 6)))
    assert warned(predict(bars(), read([1.6, 2.4])), "do not bound the scatter")
    assert warned(predict(bars(noise=None), read(drawn(9))), "noise cannot be told from scatter")


def test_a_distribution_of_the_scatter_is_its_prior():
    prior = {"distribution": "lognormal", "log_mean": np.log(0.1), "log_sd": 0.2}
    study = bars(parameters={"compliance": normal(2, 0.5, scatter=prior)})
    found = predict(study, read([2.0])).scatter["compliance"]
    assert found.interval == pytest.approx(0.1 * np.exp([-0.329, 0.329]), rel=0.04)
