"""How often does the interval hold on real model errors, cross-validated by set?

    python benchmarks/model_error/extrapolation.py FOLDER [--workers 2]

Each split is answered by `predict` under the prior that `fit_prior.py` fitted without its set. The
usual methods need scikit-learn. It prints the tables of docs/evidence.md, and writes coverage.json
beside this file, from which `make pictures` draws the coverage at every level.
"""

import argparse
import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from fit_prior import FOLD_FILE
from problem import TOLERANCE
from real_errors import module_in, real_cases

import fevaldesign as fd

COVERAGE_FILE = Path(__file__).with_name("coverage.json")
LEVELS = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99]
METHODS = ("Regression", "Gaussian process", "predict")
#: A pass is judged only where the truth's own scatter is below this.
SURE_TRUTH = 0.02


class Answer(NamedTuple):
    #: The `judged` of the folder's splits.py.
    judged: dict[str, float]
    #: The share of the draws that lie below the truth, and within the tolerance of the model.
    below: float
    adequate: float
    is_inadequate: bool
    warned: bool


def answers(folder: Path, index: int) -> list[Answer]:
    """Return each method's answer to one split."""
    (_, fold, split), splits = real_cases(folder)[index], module_in(folder, "splits")
    prior = fd.ErrorPrior(**json.loads(FOLD_FILE.read_text())[fold])
    ours = fd.predict(splits.study_of(split), split.lab, prior=prior, progress=False)
    peers, model = module_in(folder, "peers"), ours.qoi.model
    is_inadequate = abs(split.truth / model - 1) > TOLERANCE and split.scatter < SURE_TRUTH
    warned = any("Monte Carlo" not in warning for warning in ours.warnings)
    found = []
    for draws in peers.regression(split), peers.gaussian_process(split), ours.qoi.values:
        errors = splits.log_errors(split, draws)
        adequate = np.mean(np.abs(draws / model - 1) <= TOLERANCE)
        found.append(
            Answer(splits.judged(errors), np.mean(errors < 0), adequate, is_inadequate, warned)
        )
    return found


def line(method: str, found: list[Answer]) -> str:
    of = {key: np.array([each.judged[key] for each in found]) for key in found[0].judged}
    passes = [each.adequate >= 0.9 for each in found if each.is_inadequate]
    cells = [
        method,
        *(f"{of[key].mean():.1%}" for key in ("holds", "holds_half")),
        *(f"{np.median(of[key]):.4f}" for key in ("error", "width")),
        f"{of['score'].mean():.2f}",
        f"{np.mean([abs(each.adequate - 0.5) >= 0.4 for each in found]):.0%}",
        f"{sum(passes)} of {len(passes)}",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    cases = real_cases(folder := options.folder.resolve())
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        every = list(pool.map(partial(answers, folder), range(len(cases))))
    coverage: dict = {"levels": LEVELS}
    for kind in dict.fromkeys(case.kind for case in cases):
        own = [
            (c.split.name, found) for c, found in zip(cases, every, strict=True) if c.kind == kind
        ]
        print(
            f"\n| {kind}, {len(own)} splits | 90% holds | 50% holds | Error | Width | Score ",
            end="",
        )
        print("| Decided | Sure false passes |\n" + "|---" * 8 + "|")
        coverage[kind] = {}
        for place, method in enumerate(METHODS):
            found = [each[place] for _, each in own]
            print(line(method, found))
            needed = np.abs(2 * np.array([each.below for each in found]) - 1)
            coverage[kind][method] = [round(np.mean(needed <= level), 3) for level in LEVELS]
        for holds, word in (0, "misses"), (1, "hits"):
            warned = [each.warned for each in found if each.judged["holds"] == holds]
            print(f"{sum(warned)} of {len(warned)} {word} came with a warning.")
        worst = sorted(own, key=lambda pair: -pair[1][-1].judged["score"])[:4]
        print(
            "The worst scores:",
            {name: round(float(each[-1].judged["score"]), 1) for name, each in worst},
        )
    COVERAGE_FILE.write_text(json.dumps(coverage) + "\n")


if __name__ == "__main__":
    main()
