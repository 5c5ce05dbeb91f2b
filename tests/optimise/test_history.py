"""The account of a search's evaluations."""

import numpy as np
import pytest

from fevaldesign.optimise.history import BudgetExhausted, History, Objective
from fevaldesign.optimise.space import Space
from fevaldesign.study.axes import Axis


def history_of_x(budget, costly=False, slack=None):
    """The objective is x itself, and fails at 1."""

    def measure(points):
        return ["failed" if point["x"] == 1 else np.array([point["x"]]) for point in points]

    objective = Objective(measure, lambda features: features, costly=costly)
    return History(Space({"x": Axis(0, 1)}, slack), objective, budget)


def units(*values):
    return np.array(values)[:, None]


@pytest.mark.parametrize("costly", [False, True])
def test_points_within_the_budget_are_evaluated_before_it_is_exhausted(costly):
    history = history_of_x(2, costly)
    with pytest.raises(BudgetExhausted):
        history.evaluate(units(0.5, 0.5, 0.4, 0.3))
    assert history.best_values == [0.5, 0.4]
    assert history(np.array([0.5])).value == 0.5  # a known point is free


def test_a_probe_changes_neither_the_budget_nor_the_best():
    history = history_of_x(1)
    history.evaluate(units(0.5))
    assert [trial.value for trial in history.probe(units(0.2, 0.7))] == [0.2, 0.7]
    assert (history.budget, history.left, history.evaluations) == (1, 0, 3)
    assert (history.best.value, history.ranked()[0].value) == (0.5, 0.2)


def test_known_features_are_recorded_whatever_the_constraints():
    history = history_of_x(1, slack=lambda point: [-1.0])
    history.record(np.array([0.5]), np.array([7.0]))
    assert history.best.value == history.trial_at(np.array([0.5])).value == 7


def test_an_earlier_search_is_included():
    earlier, later = history_of_x(5), history_of_x(5)
    earlier.evaluate(units(0.1, 1.0))
    later.evaluate(units(0.5))
    later.include_earlier(earlier)
    assert [trial.point["x"] for trial in later.trials] == [0.1, 1, 0.5]
    assert (later.evaluations, len(later.failures), later.best.value) == (3, 1, 0.5)
    assert earlier.evaluations == 2
