"""Hide the extreme rows of published measurements, and predict them from the rest.

    python benchmarks/model_error/measured.py FOLDER

The folder holds the data sets that docs/evidence.md names. They had no part in tuning the prior.
"""

import argparse
import csv
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import fevaldesign as fd


class Split(NamedTuple):
    """One curve of readings ``y`` against a control ``x``, with the simple law that models it."""

    law: Callable[[np.ndarray], np.ndarray]
    x: np.ndarray
    y: np.ndarray
    #: Which rows the lab has, and the rows that are predicted.
    lab: np.ndarray
    hidden: list[int]
    #: The relative scatter of a hidden reading, which stands in for the truth.
    scatter: float = 0.01


def _fitted(shape: Callable, x: np.ndarray, y: np.ndarray) -> Callable:
    coefficient = np.exp(np.log(y / shape(x)).mean())
    return lambda at: coefficient * shape(at)


def pipes(folder: Path) -> Iterator[Split]:
    """Blasius' law, against rough pipes at 3 and 8 times the lab's Reynolds number."""
    table = np.loadtxt(folder / "pipe/nikuradse.csv", delimiter=",", encoding="utf-8-sig")
    for smoothness in np.unique(table[:, 1]):
        friction, _, reynolds = table[(table[:, 1] == smoothness) & (table[:, 2] > 5000)].T
        for highest in (3e4, 1e5):
            hidden = [np.abs(np.log(reynolds / (highest * times))).argmin() for times in (3, 8)]
            lab = reynolds <= highest
            if lab.sum() >= 4:
                yield Split(lambda re: 0.316 * re**-0.25, reynolds, friction, lab, hidden)


def yachts(folder: Path) -> Iterator[Split]:
    """A fourth power of the Froude number, fitted from 0.2 to 0.3, against 0.35 and 0.4."""
    table = np.loadtxt(folder / "uci/yacht_hydrodynamics.data", skiprows=1)
    for hull in np.split(table, len(table) // 14):
        froude, resistance = hull[:, 5:].T
        lab = (froude > 0.19) & (froude < 0.31)
        law = _fitted(lambda x: x**4, froude[lab], resistance[lab])
        yield Split(law, froude, resistance, lab, [9, 11], scatter=0.03)


def balls(folder: Path) -> Iterator[Split]:
    """Free fall from the sixth frame on, seen from 0.6 to 1.3 s, against the end of the drop."""
    drops = defaultdict(list)
    with (folder / "balls/ball_drops.csv").open(newline="") as file:
        for ball, drop, *numbers in list(csv.reader(file))[1:]:
            drops[ball, drop].append(numbers[:3])
    for _, frames in sorted(drops.items()):
        time, height, velocity = np.array(frames[5:], float).T
        time = time - time[0]

        def law(t, start=-velocity[0]):
            return start * t + 9.81 / 2 * t**2

        yield Split(law, time, height[0] - height, (time > 0.6) & (time < 1.3), [len(time) - 3])


def rubber(folder: Path) -> Iterator[Split]:
    """A neo-Hookean solid, fitted up to a stretch of 2.5, against 2 and 4 rows beyond the lab."""
    path = folder / "rubber/treloar_uniaxial.csv"
    stretch, stress = np.loadtxt(path, delimiter=",", skiprows=2).T
    gentle = (stretch > 1.1) & (stretch < 2.5)
    law = _fitted(lambda s: s - s**-2.0, stretch[gentle], stress[gentle])
    for highest in (2.5, 4.1, 5.4):
        lab = (stretch > 1.1) & (stretch <= highest)
        last = np.flatnonzero(lab)[-1]
        yield Split(law, stretch, stress, lab, [last + 2, last + 4])


def sweep_study(law: Callable, prediction: float) -> fd.Study:
    """Return the study of a law of one control ``x``, whose coefficient is known to 1%."""
    return fd.Study(
        model=fd.FunctionModel({"y": lambda x, c: c * law(x)}),
        qoi="y",
        parameters={"c": {"distribution": "normal", "mean": 1, "sd": 0.01}},
        prediction={"x": prediction},
        model_error={"tolerance": "5%"},
    )


def case(split: Split, row: int) -> dict[str, float]:
    """Return errors and widths in the logarithm, and whether the interval held."""
    x, y, truth = split.x[split.lab], split.y[split.lab], split.y[row]
    study = sweep_study(split.law, float(split.x[row]))
    result = fd.predict(study, {"x": x, "value": y}, progress=False)
    errors = np.log(np.maximum(result.qoi.values / truth, 1e-3))
    errors += np.random.default_rng(0).normal(0, split.scatter, len(errors))
    lower, upper = np.quantile(errors, [0.05, 0.95])
    nearest = np.abs(np.log(x / split.x[row])).argmin()
    return {
        "model": abs(np.log(result.qoi.model / truth)),
        "nearest": abs(np.log(result.qoi.model / truth * y[nearest] / split.law(x[nearest]))),
        "carried": abs(np.log(result.qoi.median / truth)),
        "width": upper - lower,
        "score": upper - lower + 20 * (max(lower, 0) + max(-upper, 0)),
        "holds": lower <= 0 <= upper,
        "holds_bare": result.qoi.interval[0] <= truth <= result.qoi.interval[1],
        "warned": any("Monte Carlo" not in warning for warning in result.warnings),
        "false_pass": result.verdict == "adequate" and abs(truth / result.qoi.model - 1) > 0.05,
    }


def line(name: str, cases: list[dict]) -> str:
    of = {key: np.array([each[key] for each in cases]) for key in cases[0]}
    holds, warned = of["holds"], of["warned"]
    cells = [
        name,
        len(cases),
        *(f"{np.median(of[key]):.3f}" for key in ("model", "nearest", "carried", "width")),
        f"{of['score'].mean():.2f}",
        f"{holds.mean():.0%} ({of['holds_bare'].mean():.0%})",
        f"{(~holds & warned).sum()} of {(~holds).sum()}",
        f"{(holds & warned).sum()} of {holds.sum()}",
        of["false_pass"].sum(),
    ]
    return f"| {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder, everything = parser.parse_args().folder, []
    print(
        "| Data | Cases | Error: model | nearest bias | `predict` | Width | Score | Holds (bare) "
        "| Misses warned | Hits warned | Sure false passes |\n" + "|---" * 11 + "|"
    )
    for splits in (pipes, yachts, balls, rubber):
        cases = [case(split, row) for split in splits(folder) for row in split.hidden]
        everything += cases
        print(line(splits.__name__, cases), flush=True)
    print(line("all", everything))


if __name__ == "__main__":
    main()
