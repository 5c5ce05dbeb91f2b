"""Does the designed experiment give the right verdict more often than simpler choices do?

    python benchmarks/model_error/paper_method.py [--problems 240] [--workers 2]

Each problem has a model, a prediction, a lab that cannot stage it, and a finer model that stands in
for reality. Every method picks one experiment, `validate` judges the model on manufactured
readings, and the verdict is compared with the truth at the prediction.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from paper_problems import FAMILIES, THRESHOLD, PaperProblem, draw_paper_problem, model_values
from problem import NOISE, READINGS, TOLERANCE, Point, Problem
from scipy import stats

import fevaldesign as fd

METHODS = {
    "none": 'Designed, scaling "none"',
    "prediction": 'Designed, scaling "prediction"',
    "log": 'Designed, scaling "log"',
    "table": "Designed, table of scales",
    "nearest": "Nearest lab scenario",
    "number": "Same dimensionless number",
    "random": "Random scenario",
}


def choose(
    problem: Problem | PaperProblem, method: str, rng: np.random.Generator
) -> tuple[Point, Point, float]:
    """Return a method's scenario and sensor, and, if it is designed, its scenario distance."""
    study = problem.study
    if method in ("nearest", "number", "random"):
        lab = {name: rng.uniform(axis.lower, axis.upper, 5000) for name, axis in study.lab.items()}
        mismatch = np.abs(np.log(problem.number(lab) / problem.number(study.prediction)))
        index = mismatch.argmin() if method == "number" else 0
        scenario = {name: float(column[index]) for name, column in lab.items()}
        if method == "nearest":
            scenario = {n: axis.nearest(study.prediction[n]) for n, axis in study.lab.items()}
        return scenario, problem.plain_sensor(scenario), np.nan
    # The table scales each input by how far it can vary: the lab's range, or its own spread.
    table = {name: axis.upper - axis.lower or 1 for name, axis in study.lab.items()}
    table |= {name: entry.std() for name, entry in study.parameters.items()}
    options = {"sampling": {"method": "gauss", "samples": 9}, "search": {"evaluations": 500}}
    scaled = study.replace(scaling=table if method == "table" else method, **options)
    result = fd.design(scaled, progress=False)
    return dict(result.validation.scenario), dict(result.sensors[0].at), result.validation.distance


def passes(
    problem: Problem | PaperProblem, scenario: Point, at: Point, rng: np.random.Generator
) -> bool:
    study, (observable,) = problem.study, problem.study.observables
    readings = problem.true_reading(scenario, at) * rng.normal(1, NOISE, READINGS)
    tolerance = TOLERANCE * abs(model_values(study, observable, scenario | at).mean())
    rules = {"tolerance": tolerance, "threshold": THRESHOLD, "samples": 512}
    data = {**scenario, **at, "value": readings}
    verdict = fd.validate(study.replace(validation=rules, qoi=None), data, progress=False).verdict
    return verdict == "not invalidated"


def trial(seed: int) -> dict:
    """Draw one problem, by turns of each family and of each truth, and try every method on it."""
    family, problem, rng = draw_paper_problem(seed)
    truth = seed // 2 % 2 == 0
    outcome = {"family": family, "adequate": truth, "passed": {}, "distance": {}}
    for method in METHODS:
        scenario, at, outcome["distance"][method] = choose(problem, method, rng)
        outcome["passed"][method] = passes(problem, scenario, at, np.random.default_rng([seed, 1]))
    return outcome


def rate(events: list[bool]) -> str:
    """Spell a rate with its 95% Wilson interval."""
    if not events:
        return "no cases"
    low, high = stats.binomtest(sum(events), len(events)).proportion_ci(method="wilson")
    return f"{np.mean(events):.0%} ({100 * low:.0f} to {100 * high:.0f})"


def wrong(trials: list[dict], method: str) -> list[bool]:
    return [t["passed"][method] != t["adequate"] for t in trials]


def against_nearest(trials: list[dict], method: str) -> str:
    """Count the problems that only one of the two gets right, with an exact sign test."""
    gain = np.array(wrong(trials, "nearest"), int) - wrong(trials, method)
    wins, losses = int((gain > 0).sum()), int((gain < 0).sum())
    if wins + losses == 0:
        return ""
    return f"{wins} better, {losses} worse (p = {stats.binomtest(wins, wins + losses).pvalue:.2g})"


def tables(trials: list[dict]) -> str:
    lines = []
    for family in [*FAMILIES, "both"]:
        own = [t for t in trials if family in (t["family"], "both")]
        bad, good = ([t for t in own if t["adequate"] == truth] for truth in (False, True))
        lines += [
            f"\n{family.capitalize()}: {len(bad)} inadequate and {len(good)} adequate models\n",
            "| Experiment | False passes | False rejections | Against the nearest scenario |",
            "|---|---|---|---|",
        ]
        for method, label in METHODS.items():
            rates = rate(wrong(bad, method)), rate(wrong(good, method))
            lines.append(f"| {label} | {' | '.join(rates)} | {against_nearest(own, method)} |")
    lines += [
        "\nWrong verdicts by the design's own scenario distance\n",
        "| Scaling | Good, up to 0.2 | Fair, up to 0.5 | Poor |",
        "|---|---|---|---|",
    ]
    for method in list(METHODS)[:4]:
        grades = np.digitize([t["distance"][method] for t in trials], [0.2, 0.5], right=True)
        groups = [np.array(wrong(trials, method))[grades == grade].tolist() for grade in range(3)]
        lines.append(f"| {method} | {' | '.join(f'{rate(g)} of {len(g)}' for g in groups)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", type=int, default=240)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn")) as pool:
        print(tables(list(pool.map(trial, range(arguments.problems)))))
