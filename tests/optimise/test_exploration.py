"""Where a costly search may stop early, and where it must not."""

import numpy as np
import pytest

from fevaldesign.optimise.driver import minimise
from fevaldesign.optimise.history import Objective
from fevaldesign.optimise.space import Space
from fevaldesign.study.axes import Axis


def search(features, pieces=lambda value: value, names="xy", quick="", seed=0, **options):
    def measure(points):
        return [np.atleast_1d(features(**point)) for point in points]

    objective = Objective(measure, pieces, costly=True, quick=frozenset(quick))
    return minimise(Space(dict.fromkeys(names, Axis(0, 1))), objective, seed=seed, **options)


def bent(x, y):
    return np.array([x + 0.2 * y**2 - 0.35, y - 0.5])


def bowl(features):
    return 1 + np.array([features @ features])


def test_a_plain_objective_is_settled_early():
    found = search(bent, bowl)
    assert found.point == pytest.approx({"x": 0.3, "y": 0.5}, abs=5e-3)
    assert found.history.evaluations <= 25


def test_a_larger_budget_is_spent_on_looking_elsewhere():
    assert search(bent, bowl, evaluations=200).history.evaluations > 40


def test_most_seeds_find_the_deepest_of_four_wells_from_the_shallowest():
    def styblinski_tang(x, y):
        z = 10 * np.array([x, y]) - 5
        return (z**4 - 16 * z**2 + 5 * z).sum() / 2

    found = [search(styblinski_tang, seed=s, starts=[{"x": 0.77, "y": 0.77}]) for s in range(6)]
    assert sum(each.value == pytest.approx(2 * -39.16617, abs=1e-2) for each in found) >= 4
    assert min(each.history.evaluations for each in found) > 40


def test_a_slow_variable_takes_few_settings_and_still_reaches_its_best():
    def features(x, y, z):
        return np.array([*bent(x, y), np.sin(z) - x])

    found = search(features, bowl, names="xyz", quick="xy")
    assert found.point == pytest.approx({"x": 0.3, "y": 0.5, "z": np.arcsin(0.3)}, abs=5e-3)
    trials = found.history.trials
    assert len({trial.point["z"] for trial in trials}) < len(trials) / 3
