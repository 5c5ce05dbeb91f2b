"""How often does a costly search find the least of several minima?

    python benchmarks/many_minima.py [--first 100] [--seeds 20]

Standard test functions are searched as if each value cost solves. To compare with another copy of
the package, put that on PYTHONPATH. Counts do not depend on the machine.
"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.optimise.driver import minimise
from fevaldesign.optimise.history import Objective
from fevaldesign.optimise.space import Space
from fevaldesign.study.axes import Axis


class Problem(NamedTuple):
    function: Callable[[Array], float]
    lower: list[float]
    upper: list[float]
    least: float
    #: Whether only the last variable is said to cost solves.
    has_quick: bool = False


def camel(x: Array) -> float:
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def styblinski_tang(x: Array) -> float:
    return (x**4 - 16 * x**2 + 5 * x).sum() / 2


def hartmann(x: Array) -> float:
    widths = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    centres = np.array(
        [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
    )
    return -np.exp(-(widths * (x - centres / 1e4) ** 2).sum(axis=1)) @ [1, 1.2, 3, 3.2]


def shekel(x: Array) -> float:
    centres = np.array([[4, 4, 4, 4], [1, 1, 1, 1], [8, 8, 8, 8], [6, 6, 6, 6], [3, 7, 3, 7]])
    return -(1 / (((centres - x) ** 2).sum(axis=1) + np.array([0.1, 0.2, 0.2, 0.4, 0.4]))).sum()


def waves(x: Array) -> float:
    return 1 + ((x - 0.7) ** 2 + 0.15 * (1 - np.cos(18 * (x - 0.7)))).sum()


def hidden_well(x: Array) -> float:
    """A plain bowl, in whose side lies a deeper well. It punishes a search that stops early."""
    well = np.exp(-((x - [0.75, 0.7]) ** 2).sum() / 0.15**2)
    return (1 + ((x - 0.3) ** 2).sum()) * (1 - well) + 0.5 * well


PROBLEMS = {
    "Six-hump camel": Problem(camel, [-2, -1], [3, 2], -1.0316),
    "Styblinski-Tang": Problem(styblinski_tang, [-5, -5], [5, 5], -78.332),
    "Waves": Problem(waves, [0, 0], [1, 1], 1),
    "Hidden well": Problem(hidden_well, [0, 0], [1, 1], 0.5),
    "Hartmann": Problem(hartmann, [0] * 3, [1] * 3, -3.8628),
    "Hartmann, one slow variable": Problem(hartmann, [0] * 3, [1] * 3, -3.8628, has_quick=True),
    "Shekel": Problem(shekel, [0] * 4, [9] * 4, -10.1532),
}


def row(name: str, problem: Problem, seeds: range) -> str:
    """Return how many searches end within 1% of the least value, and their mean evaluations."""
    axes = {f"x{i}": Axis(*ends) for i, ends in enumerate(zip(*problem[1:3], strict=True))}

    def measure(points: list[dict[str, float]]) -> list[Array]:
        return [np.array([problem.function(np.array([*point.values()]))]) for point in points]

    objective = Objective(measure, lambda value: value, costly=True)
    if problem.has_quick and hasattr(objective, "quick"):
        objective = replace(objective, quick=frozenset(list(axes)[:-1]))
    found = []
    for seed in seeds:
        start = np.random.default_rng(seed).uniform(problem.lower, problem.upper)
        starts = [dict(zip(axes, start, strict=True))]
        found.append(minimise(Space(axes), objective, seed=seed, starts=starts))
    solved = sum(each.value < problem.least + 0.01 * abs(problem.least) for each in found)
    evaluations = np.mean([each.history.evaluations for each in found])
    return f"| {name} | {solved} of {len(seeds)} | {evaluations:.0f} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.seeds)
    print("| Function | Solved | Evaluations |\n|---|---|---|")
    for name, problem in PROBLEMS.items():
        print(row(name, problem, seeds), flush=True)
