"""How often is the verdict right, and how often does the interval hold?

    python benchmarks/model_error/evidence.py [GROUP ...] [--workers 2] [--first-seed N] [--count N]

It prints the figures of docs/evidence.md. To tune, give a first seed that is not reported.
"""

import argparse
import importlib
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import contenders as c
import numpy as np
from paper_problems import as_problem
from problem import Problem, draw_problem

CONFIDENCE = 0.9
HEADER = (
    "| Method | Forced false passes | Forced false rejections | Sure false passes | Decided "
    "| Interval holds | Median width | Interval score |\n" + "|---" * 8 + "|"
)


class Group(NamedTuple):
    #: As "module.Class". With none, the problems are the paper's.
    families: list[str | None]
    suspect: str | None
    #: The last is also shown family by family.
    methods: list[Callable]
    seeds: range
    flawless: bool = False


FIVE = [f"families.{name}" for name in ("Projectile", "Slab", "Fin", "Reactor", "Beam")]
LATER = [f"later_families.{name}" for name in ("Tank", "Battery")]
FORMS = [f"ufl_families.{name}" for name in ("Membrane", "Wetting")]
MISREAD = ["families.MisreadSlab", "families.MisreadReactor"]
STEEP = ["families.SteepSlab", "families.SteepReactor"]
USUAL = [c.nearest, c.calibration, c.regression]
HUNDRED, SIXTY, FORTY, TWENTY = (range(4000, 4000 + count) for count in (100, 60, 40, 20))
#: Problems with a suspect have seeds of their own.
SIXTY_MORE, FORTY_MORE, TWENTY_MORE = (range(5000, 5000 + count) for count in (60, 40, 20))
GROUPS = {
    "suspect": Group(FIVE, "right", [c.at_random, c.ladder, c.designed], SIXTY_MORE),
    "none": Group(FIVE, None, [*USUAL, c.at_random, c.ladder, c.designed], SIXTY),
    "paper-method": Group(FIVE, None, [c.paper], FORTY),
    "paper": Group([None], None, [*USUAL, c.designed], range(240)),
    "wrong": Group(FIVE, "wrong", [c.designed], FORTY_MORE),
    "flawless": Group(FIVE, None, [c.designed], FORTY, flawless=True),
    "flawless-suspect": Group(FIVE, "right", [c.designed], TWENTY_MORE, flawless=True),
    "yield": Group(["families.Yield"], None, [c.nearest, c.designed], SIXTY),
    "yield-suspect": Group(["families.Yield"], "right", [c.designed], SIXTY_MORE),
    "misread": Group(MISREAD, None, [c.designed], FORTY),
    "misread-suspect": Group(MISREAD, "right", [c.designed], FORTY_MORE),
    "steep-suspect": Group(STEEP, "right", [c.designed], FORTY_MORE),
    "buffer": Group(["later_families.Buffer"], None, [c.designed], HUNDRED),
    "later": Group(LATER, None, [*USUAL, c.designed_with_forecast], FORTY),
    "later-suspect": Group(LATER, "right", [c.designed], FORTY_MORE),
    "ufl": Group(FORMS, None, [*USUAL, c.designed], TWENTY),
    "ufl-suspect": Group(FORMS, "right", [c.designed], TWENTY_MORE),
}
_families = {}


class Trial(NamedTuple):
    family: str
    adequate: bool
    truth: float
    answers: list[c.Answer]


def draw(group: Group, family: str | None, seed: int) -> tuple[str, Problem]:
    if family is None:
        return ("projectile", "thermal")[seed % 2], as_problem(seed)
    module, name = family.split(".")
    if family not in _families:
        _families[family] = getattr(importlib.import_module(module), name)()
    return name, draw_problem(_families[family], seed, group.suspect, group.flawless)


def trial(task: tuple[Group, str | None, int]) -> Trial:
    group, _, seed = task
    name, problem = draw(*task)
    answers = [method(problem, np.random.default_rng([seed, 1])) for method in group.methods]
    return Trial(name, problem.adequate, problem.true_qoi, answers)


def interval_scores(trials: list[Trial], method: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each interval's width and its miss, in the logarithm of the QoI."""
    ratios = [np.array(each.answers[method].interval) / each.truth for each in trials]
    lower, upper = np.log(np.maximum(ratios, 1e-3)).T
    return upper - lower, np.maximum(lower, 0) + np.maximum(-upper, 0)


def _scores(trials: list[Trial], method: int) -> np.ndarray:
    widths, misses = interval_scores(trials, method)
    return widths + 2 / (1 - CONFIDENCE) * misses


def _share(events: np.ndarray) -> str:
    return f"{events.mean():.1%}" if len(events) else ""


def row(label: str, trials: list[Trial], method: int) -> str:
    adequate = np.array([each.adequate for each in trials])
    chances = np.array([each.answers[method].probability for each in trials])
    cells = [
        _share(chances[~adequate] > 0.5),
        _share(chances[adequate] <= 0.5),
        _share(chances[~adequate] >= CONFIDENCE),
        _share(np.maximum(chances, 1 - chances) >= CONFIDENCE),
    ]
    widths, misses = interval_scores(trials, method)
    of_intervals = [
        _share(misses == 0),
        f"{np.median(widths):.3f}",
        f"{_scores(trials, method).mean():.2f}",
    ]
    cells += ["", "", ""] if np.isnan(widths).all() else of_intervals
    return f"| {label} | {' | '.join(cells)} |"


def _forecasts(trials: list[Trial]) -> str:
    answers = [each.answers[-1] for each in trials]
    narrow, wide = np.array([each.widths for each in answers]).T
    widths = np.array([np.ptp(each.interval) for each in answers])
    return (
        f"Forecast chance of a verdict: {np.mean([each.chance for each in answers]):.0%}. The "
        f"width fell below its forecast range in {np.mean(widths < narrow):.0%}, and above it in "
        f"{np.mean(widths > wide):.0%}."
    )


def report(name: str, group: Group, trials: list[Trial]) -> str:
    lines = [f"\n{name}: {len(trials)} problems\n", HEADER]
    lines += [row(c.LABELS[method], trials, index) for index, method in enumerate(group.methods)]
    for family in dict.fromkeys(each.family for each in trials):
        lines.append(row(family, [each for each in trials if each.family == family], -1))
    for index, method in enumerate(group.methods):
        if method in (c.at_random, c.ladder):
            gains = _scores(trials, index) - _scores(trials, -1)
            error = gains.std(ddof=1) / np.sqrt(len(gains))
            lines.append(f"Gain in score over {method.__name__}: {gains.mean():.2f} +- {error:.2f}")
    if group.methods[-1] is c.designed_with_forecast:
        lines.append(_forecasts(trials))
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--first-seed", type=int)
    parser.add_argument("--count", type=int, help="problems of each family")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"there is no group {unknown.pop()}. Choose from: {', '.join(GROUPS)}")
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        for name in options.groups or GROUPS:
            group = GROUPS[name]
            first = group.seeds.start if options.first_seed is None else options.first_seed
            seeds = range(first, first + (options.count or len(group.seeds)))
            tasks = [(group, family, seed) for family in group.families for seed in seeds]
            print(report(name, group, list(pool.map(trial, tasks))), flush=True)


if __name__ == "__main__":
    main()
