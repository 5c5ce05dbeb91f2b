"""How many scenarios does a search evaluate before it is within 1% of the best distance?

    python benchmarks/search_effort.py [--seeds 5]

The package's search is counted beside NOMAD with its default settings, on the two demos where each
evaluation costs solves. NOMAD starts both from the lab's centre and from the package's own start,
the lab's nearest scenario to the prediction. Counts do not depend on the machine.
"""

import argparse
from pathlib import Path

import numpy as np
import PyNomad

import fevaldesign as fd
from fevaldesign.methods.design.scenario import search_scenario
from fevaldesign.model.run import running
from fevaldesign.optimise.history import History
from fevaldesign.sensitivity.target import make_target

DEMOS = Path(__file__).parents[1] / "demos"
MOST = 300


def default_nomad(history: History, start: np.ndarray, goal: float, seed: int) -> float:
    """Return NOMAD's evaluations up to the first that reaches the goal."""
    values = []

    def blackbox(point) -> int:
        unit = np.array([point.get_coord(i) for i in range(len(start))])
        values.append(history.probe([unit])[0].value)
        point.setBBO(repr(values[-1]).encode())
        return int(np.isfinite(values[-1]))

    def until_reached(point) -> int:
        return blackbox(point) if min(values, default=np.inf) > goal else 0

    options = ["BB_OUTPUT_TYPE OBJ", "DISPLAY_DEGREE 0", f"MAX_BB_EVAL {MOST}", f"SEED {seed + 1}"]
    PyNomad.setSeed(0)
    PyNomad.optimize(until_reached, start.tolist(), [0.0] * len(start), [1.0] * len(start), options)
    return len(values) if min(values) <= goal else np.inf


def spell(counts: list[float]) -> str:
    return f"{np.median(counts):g} ({min(counts):g} to {max(counts):g})"


def measure(name: str, seeds: int) -> str:
    study = fd.load_study(DEMOS / name / f"{name}.toml")
    with running(study.model, progress=False) as run:
        ours = [
            search_scenario([make_target(study.replace(seed=seed), run)]).minimum
            for seed in range(seeds)
        ]
        goal, history = 1.01 * min(found.value for found in ours), ours[0].history
        curves = [np.array(found.history.best_values) for found in ours]
        starts = np.full(len(history.space), 0.5), history.space.unit(study.prediction)
        theirs = [
            [default_nomad(history, start, goal, s) for s in range(seeds)] for start in starts
        ]
    counts = [(curve <= goal).argmax() + 1 if curve[-1] <= goal else np.inf for curve in curves]
    ratios = " and ".join(f"{np.median(counts) / np.median(each):.2f}" for each in theirs)
    whole = spell([len(curve) for curve in curves])
    return f"| {name} | {spell(counts)} | {' | '.join(map(spell, theirs))} | {ratios} | {whole} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    print("| Demo | fevaldesign | NOMAD, centre | NOMAD, nearest | Ratios | Whole search |")
    print("|---|---|---|---|---|---|")
    for demo in ["thermal", "hyperelastic"]:
        print(measure(demo, arguments.seeds), flush=True)
