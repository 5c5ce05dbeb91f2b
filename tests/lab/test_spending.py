"""The search that spends a budget, against every design that the budget allows."""

import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fevaldesign.lab.candidates import CandidateRun
from fevaldesign.lab.spending import KnapsackSearch


class Variance:
    """The log variance of the sum of two unknowns, each with a standard normal prior."""

    def __init__(self, gradients):
        self.information = gradients[:, :, None] * gradients[:, None]

    def loss(self, design):
        total = np.eye(2) + sum(count * self.information[i] for i, count in design.items())
        return np.log(np.linalg.inv(total).sum())

    def losses(self, design, among, counts):
        pairs = zip(among.tolist(), counts.tolist(), strict=True)
        return np.array([self.loss(design + Counter({i: count})) for i, count in pairs])


def buyer(gradients, costs, scenarios=5):
    runs = [CandidateRun(f"rig{cost}", {}, cost, np.zeros(1)) for cost in costs]
    return KnapsackSearch(runs, Variance(gradients), scenarios)


def test_it_comes_near_the_best_of_all_designs():
    costs, gaps = np.array([1, 1, 4, 4]), []
    for seed in range(30):
        gradients = np.random.default_rng(seed).normal(size=(4, 2)) * np.sqrt(costs)[:, None]
        every = (
            c for c in itertools.product(*(range(9 // c + 1) for c in costs)) if c @ costs == 9
        )
        loss = Variance(gradients).loss
        best = min(loss(Counter(dict(enumerate(counts)))) for counts in every)
        gaps.append(loss(buyer(gradients, costs).choose(9)) - best)
    assert min(gaps) > -1e-12 and np.mean(gaps) < 0.03


def test_a_dear_run_that_is_worth_the_whole_budget_is_not_passed_over():
    gradients = np.array([[2.0, 0], [4, 4]])  # the first gains more for its money, but only once
    assert buyer(gradients, [1, 10]).choose(10) == {1: 1}


@given(st.integers(0, 1000), st.floats(1, 1e6), st.integers(1, 3))
def test_the_budget_is_kept_and_used(seed, budget, scenarios):
    rng = np.random.default_rng(seed)
    costs = np.repeat([0.1, rng.uniform(1, 50)], 4)
    found = buyer(rng.normal(size=(8, 2)), costs, scenarios)
    design = found.choose(budget)
    assert budget - 0.11 <= found.cost(design) <= budget * (1 + 1e-8)
    assert max(Counter(costs[list(design)]).values()) <= scenarios
    assert sum(found.in_order(design), Counter()) == design
    longer = sum(found.further(design, budget), design)
    assert found.cost(longer) == pytest.approx(2 * budget, abs=0.11)
