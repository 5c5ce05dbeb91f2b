"""Fit the prior of `predict` to real model errors and to the benchmark's families.

    python benchmarks/model_error/fit_prior.py FOLDER [--rounds 4] [--workers 2] [--suspects]

It rewrites fevaldesign/model_error/prior.json, and fold_priors.json beside this file, which has one
prior for each fold of the real sets, fitted without that fold. With --suspects, only the numbers
of suspects are fitted, which leaves the answer for every model without one as it is.

Each round samples every problem's posterior under the present prior. `reweighting` then finds a
better prior by weighing those particles again, with no further inference. The rounds' results are
averaged, against their Monte Carlo error. The first round starts from the prior that ships, so
after a large change run the script twice.
"""

import argparse
import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import NamedTuple

import contenders
import numpy as np
from evidence import FIVE, MISREAD, STEEP, Group, draw
from real_errors import FOLDS, module_in, real_cases
from reweighting import Aim, Sample, averaged, fitted, sample_of

import fevaldesign as fd
from fevaldesign.lab.data_files import read_lab_data
from fevaldesign.model.run import running
from fevaldesign.model_error.inference import likelihood_of, with_flaws_solved
from fevaldesign.model_error.observations import observe
from fevaldesign.model_error.posterior import Posterior
from fevaldesign.model_error.prior import SHIPPED_FILE

FOLD_FILE = Path(__file__).with_name("fold_priors.json")
PARTICLES = 2048
#: The families' seeds here are below 1,000. Those that docs/evidence.md reports are above.
TUNING = {
    "suspect": Group(FIVE, "right", [], range(40)),
    "none": Group(FIVE, None, [], range(40)),
    "wrong": Group(FIVE, "wrong", [], range(24)),
    "flawless": Group(FIVE, None, [], range(40, 64), flawless=True),
    "flawless-suspect": Group(FIVE, "right", [], range(40, 52), flawless=True),
    "buffer": Group(["later_families.Buffer"], None, [], range(60)),
    "yield": Group(["families.Yield"], "right", [], range(40)),
    "misread": Group(MISREAD, None, [], range(16)),
    "misread-suspect": Group(MISREAD, "right", [], range(16, 32)),
    "steep-suspect": Group(STEEP, "right", [], range(50)),
}
#: These act only in a model that has a suspect, and no real set has one.
OF_SUSPECTS = [
    "suspect_chance",
    "beside_suspect_chance",
    "threshold_chance",
    "state_exponent",
    "state_spread",
]
#: A real split counts twice as much as a made-up problem, but for two groups that pull against each
#: other, and for right suspects, which are taken to be the rule. A prior does worse on new problems
#: than on its own, so each aim is above what is wanted.
AIMS = {
    "computed": Aim(1.0, holds=0.9),
    "measured": Aim(1.0, holds=0.91),
    "suspect": Aim(1.0, holds=0.9),
    "steep-suspect": Aim(1.0, holds=0.9),
    "none": Aim(0.5, holds=0.9),
    "wrong": Aim(0.5, holds=0.87),
    "buffer": Aim(1.0, holds=0.87),
    "flawless": Aim(1.0, passes=0.72),
    "flawless-suspect": Aim(0.5, passes=0.72),
}
OTHERS = Aim(0.5)


class Task(NamedTuple):
    """A real split by its index, or else a family's problem with its readings."""

    group: str
    index: int
    family: str | None = None
    readings: dict | None = None


def with_readings(task: Task) -> Task:
    problem = draw(TUNING[task.group], task.family, task.index)[1]
    rng = np.random.default_rng([task.index, 1])
    return task._replace(readings=contenders.designed_data(problem, rng))


def sampled(folder: Path, prior: fd.ErrorPrior, seed: int, task: Task) -> Sample:
    if task.family is None:
        _, fold, split = real_cases(folder)[task.index]
        study, readings = module_in(folder, "splits").study_of(split), split.lab
        truth, scatter = split.truth, split.scatter
    else:
        problem = draw(TUNING[task.group], task.family, task.index)[1]
        study, readings, truth, scatter, fold = (
            problem.study,
            task.readings,
            problem.true_qoi,
            0,
            -1,
        )
    rng = np.random.default_rng([seed, task.index])
    with running(study.model, progress=False) as run:
        observations = observe(study, run, read_lab_data(study, readings))
        observations = with_flaws_solved(observations, prior, run, rng).observations
        posterior = Posterior.sampled(likelihood_of(observations, prior), PARTICLES, rng)
    qoi = observations.qoi
    values = qoi.scale.value(posterior.errors(qoi.quantities).swapaxes(1, 2))[..., 0]
    model = observations.qoi_at_means.values[0]
    return sample_of(task.group, fold, posterior.conditional, values, model, truth, scatter)


def numbers(prior: fd.ErrorPrior) -> dict[str, float]:
    return {name: float(f"{value:.3g}") for name, value in asdict(prior).items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rounds", type=int, default=4)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--suspects", action="store_true")
    options = parser.parse_args()
    folder, prior = options.folder.resolve(), fd.ErrorPrior()
    tasks = [Task(case.kind, index) for index, case in enumerate(real_cases(folder))]
    made_up = [
        Task(n, s, f) for n, group in TUNING.items() for f in group.families for s in group.seeds
    ]
    if options.suspects:
        tasks, made_up = [], [task for task in made_up if TUNING[task.group].suspect]
    earlier = json.loads(FOLD_FILE.read_text())
    aims = {task.group: AIMS.get(task.group, OTHERS) for task in tasks + made_up}
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        tasks += pool.map(with_readings, made_up, chunksize=8)
        rounds = []
        for seed in range(options.rounds):
            samples = list(pool.map(partial(sampled, folder, prior, seed), tasks, chunksize=4))
            if options.suspects:
                best = fitted(samples, prior, aims, OF_SUSPECTS)
                moved = {name: getattr(best, name) for name in OF_SUSPECTS}
                rounds.append([best, *(fd.ErrorPrior(**each | moved) for each in earlier)])
            else:
                parts = [[each for each in samples if each.fold != fold] for fold in range(FOLDS)]
                rounds.append([fitted(part, prior, aims) for part in [samples, *parts]])
            prior, *folds = map(averaged, zip(*rounds, strict=True))
            print(f"Round {seed + 1}: {numbers(rounds[-1][0])}", flush=True)
            SHIPPED_FILE.write_text(json.dumps(numbers(prior), indent=2) + "\n")
            FOLD_FILE.write_text(json.dumps(list(map(numbers, folds)), indent=2) + "\n")


if __name__ == "__main__":
    main()
