"""How often does the interval hold when only rigs are tested, and is the budget well spent?

    python benchmarks/model_error/rig_trials.py [--problems 40] [--draws 20] [--first 1000]

It gives the figures in docs/evidence.md. Every answer is under the prior that ships.
"""

import argparse
import itertools
import multiprocessing
import runpy
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from rig_families import BUDGET, FAMILIES, RigProblem

import fevaldesign as fd
from fevaldesign.lab.data_files import read_lab_data
from fevaldesign.methods.design_prediction import plan, random_numbers
from fevaldesign.methods.predict.method import carry
from fevaldesign.model.run import running

DEMO = Path(__file__).resolve().parents[2] / "demos" / "rigs"
PLANS = ["The design", "An equal split", "The cheapest rig alone"]
#: The scenarios of an equal split, as shares of a rig's upper limit, in the order of its runs.
LADDER = [1.0, 0.6, 0.8, 0.2, 0.4]


def planned(study: fd.Study) -> list:
    """Return the experiments of `design_prediction`, without the cost of its forecast."""
    with running(study.model, rigs=study.rig_models, progress=False) as run:
        return plan(study, fd.ErrorPrior(), run, random_numbers(study)).experiments


def interval(study: fd.Study, data: dict) -> tuple[float, float]:
    """Return that of `predict`, without the cost of its back-test and its advice."""
    with running(study.model, rigs=study.rig_models, progress=False) as run:
        return carry(study, read_lab_data(study, data), fd.ErrorPrior(), run)[1].qoi.interval


def equal_split(study: fd.Study) -> list[tuple]:
    """Give each rig the same sum, and any change to the cheapest. Runs go through a ladder."""
    counts = {name: int(BUDGET / len(study.rigs) // rig.cost) for name, rig in study.rigs.items()}
    change = BUDGET - sum(study.rigs[name].cost * count for name, count in counts.items())
    cheapest = next(iter(counts))
    counts[cheapest] += int(change // study.rigs[cheapest].cost)
    experiments = []
    for name, rig in study.rigs.items():
        ((control, axis),), (table,) = rig.lab.items(), rig.observables.values()
        sensors = [{n: value} for n, own in table.axes.items() for value in own.values] or [{}]
        for share in itertools.islice(itertools.cycle(LADDER), counts[name]):
            experiments += [(name, {control: share * axis.upper, **at}, 1) for at in sensors]
    return experiments


def problem(task: tuple[str, int]) -> list[tuple[float, float]]:
    """Return the logarithms of each plan's interval, over the truth."""
    drawn, rng = RigProblem(*task), np.random.default_rng(task[1])
    study, cheapest = drawn.study, next(iter(drawn.study.rigs))
    alone = study.replace(rigs={cheapest: study.rigs[cheapest]})
    design, of_cheapest = (
        [(each.rig, {**each.scenario, **each.at}, each.repeats) for each in planned(own)]
        for own in (study, alone)
    )
    plans = design, equal_split(study), of_cheapest
    return [np.log(np.array(interval(study, drawn.data(p, rng))) / drawn.truth) for p in plans]


def demo(task: tuple[bool, range]) -> list[tuple[float, float]]:
    """Return the same for the demo, or for its coupon alone, with a new material in each draw."""
    sys.path.insert(0, str(DEMO))
    lab, study = runpy.run_path(str(DEMO / "predict.py")), fd.load_study(DEMO / "plate.toml")
    if task[0]:
        study = study.replace(rigs={"coupon": study.rigs["coupon"]}, units={})
    experiments, ends = planned(study), []
    for rng in map(np.random.default_rng, task[1]):
        material = {
            name: float(own.rvs(random_state=rng)) for name, own in study.parameters.items()
        }
        data = lab["run_the_lab"](study, experiments, rng, material)
        ends.append(np.log(np.array(interval(study, data)) / lab["true_peak"](study, material)))
    return ends


def _row(labels: list[str], ends: np.ndarray) -> str:
    lower, upper = ends.T
    misses = np.maximum(lower, 0) + np.maximum(-upper, 0)
    holds, scores = int((misses == 0).sum()), upper - lower + 20 * misses
    cells = [f"{holds} of {len(ends)}", f"{np.median(upper - lower):.3f}", f"{scores.mean():.3f}"]
    return f"| {' | '.join([*labels, *cells])} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, usual in {"problems": 40, "draws": 20, "first": 1000, "workers": 2}.items():
        parser.add_argument(f"--{name}", type=int, default=usual)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        seeds = range(options.first, options.first + options.problems)
        print("| Family | Plan | Holds | Width | Score |\n" + "|---" * 5 + "|")
        for family in FAMILIES if seeds else ():
            ends = np.array(list(pool.map(problem, [(family, seed) for seed in seeds])))
            for index, name in enumerate(PLANS):
                print(_row([family, name], ends[:, index]), flush=True)
        seeds = range(options.first, options.first + options.draws)
        print("\n| The demo | Holds | Width | Score |\n" + "|---" * 4 + "|")
        every = pool.map(demo, [(False, seeds), (True, seeds)]) if seeds else ()
        for label, ends in zip(["Coupon and beam", "The coupon alone"], every, strict=False):
            print(_row([label], np.array(ends)), flush=True)


if __name__ == "__main__":
    main()
