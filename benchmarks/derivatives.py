"""How good finite differences are, and what they cost. docs/evidence.md holds the figures.

python benchmarks/derivatives.py coverage
python benchmarks/derivatives.py outside
python benchmarks/derivatives.py exact --beside FOLDER_WITH_ANOTHER_VERSION
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

import fevaldesign as fd

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from rough_functions import FLAWS, random_case, rounded

#: Neither the constants of the method nor the tests were chosen on these.
SEED, CASES = 777, 1000
TIMES = 0.5 * np.arange(201)


def coverage():
    """Print how often a slope lies within its stated error, and how large both are."""
    kinds = {
        "function": lambda f: fd.FunctionModel({"f": lambda x, y: y * f(x)}, vectorised=False),
        "simulator": lambda f: fd.Simulator(lambda x, y: {"f": f(x)}, outputs=["f"]),
    }
    print("model      flaw           covered  median miss  median stated  95% miss")
    for kind, build in kinds.items():
        for flaw in FLAWS:
            rng, rows = np.random.default_rng(SEED), []
            for _ in range(CASES):
                case = random_case(rng, flaw)
                wrt = ["x", "y"] if kind == "function" else ["x"]
                found = build(case.function).evaluate("f", {"x": case.x, "y": 1}, wrt=wrt)
                miss = found.gradients[0, 0, 0] - case.slope
                rows.append([miss / case.slope, found.errors[0, 0, 0] / case.slope])
            miss, stated = np.abs(rows).T
            print(
                f"{kind:10} {flaw:14} {np.mean(miss <= stated):7.1%} {np.median(miss):12.0e} "
                f"{np.median(stated):14.0e} {np.quantile(miss, 0.95):9.0e}"
            )


def heated(power, h, c, t=100):
    return 293.15 + power / h * (1 - np.exp(-h * t / c))


def heated_study(model, power=20, h=2, seed=0):
    return fd.Study(
        model=model,
        qoi="final",
        scaling="prediction",
        parameters={"c": stats.norm(100, 5)},
        prediction={"power": power, "h": h},
        lab={"power": [5, 60], "h": [3, 10]},
        observables={"probe": {"t": [0, 100]}},
        seed=seed,
    )


def printed_design(digits, **keys):
    """Return the design of a simulator with so many digits, and its runs."""
    calls = []

    def run(power, h, c):
        calls.append(power)
        values = [rounded(value, digits) for value in heated(power, h, c, TIMES)]
        return {"final": values[-1], "probe": fd.Series(t=TIMES, value=values)}

    return fd.design(heated_study(fd.Simulator(run), **keys), progress=False), len(calls)


def outside():
    """Print the designs of a simulator that prints its outputs, beside the closed form's."""
    exact = fd.FunctionModel({"final": lambda power, h, c: heated(power, h, c), "probe": heated})
    cases = [(6, {"seed": seed}) for seed in range(10)]
    cases += [(digits, {}) for digits in (5, 8, 17)]
    cases += [(6, {"power": p, "h": h}) for p, h in [(10, 1.5), (90, 4), (35, 2.5), (80, 12)]]
    for digits, keys in cases:
        found, runs = printed_design(digits, **keys)
        right = fd.design(heated_study(exact, **keys), progress=False).validation
        got = found.validation
        print(
            f"{digits:2} digits {keys}: {runs} runs, power {got.scenario['power']:.2f} "
            f"({right.scenario['power']:.2f}), h {got.scenario['h']:.2f} "
            f"({right.scenario['h']:.2f}), distance {got.distance:.3f} ({right.distance:.3f})"
        )


def _exact_jobs(level):
    """Return commands on a function ``level(x, a, k, t)``, by name."""
    outputs = {"final": lambda x, a, k: level(x, a, k, 4.0), "level": level}
    t = np.linspace(0, 5, 12)
    data = {"x": 2, "t": t, "value": level(2.0, 2.1, 0.52, t) + 0.01 * np.cos(9 * t)}

    def job(method, vectorised, *tables):
        study = fd.Study(
            model=fd.FunctionModel(outputs, vectorised=vectorised),
            qoi="final",
            parameters={"a": stats.norm(2, 0.1), "k": stats.norm(0.5, 0.03)},
            prediction={"x": 4},
            lab={"x": [1, 3]},
            observables={"level": {"t": {"values": [0, 1, 2, 3, 5]}, "noise_sd": 0.01}},
            model_error={"tolerance": "5%"},
        )
        method(study, *tables, progress=False)

    methods = [(fd.influence,), (fd.design,), (fd.calibrate, data), (fd.predict, data)]
    return {
        f"{method.__name__}, {'vectorised' if v else 'plain'}": (job, method, v, *tables)
        for method, *tables in methods
        for v in (True, False)
    }


EXACT = {
    "decay": lambda x, a, k, t: a * x * np.exp(-k * t),
    "heating": lambda x, a, k, t: 293.15 + x / a * (1 - np.exp(-a * k * t)),
    "wave": lambda x, a, k, t: a * np.sin(k * x + t) + x,
    "clamp": lambda x, a, k, t: a * np.minimum(x, 2.5) + k * t**2,
}


def _count(name, function):
    """Return the calls and the rows of each job, and the worst relative error of some gradients."""
    counts, sizes = {}, []

    def level(x, a, k, t):
        sizes.append(np.size(a))
        return function(x, a, k, t)

    for title, (job, *arguments) in _exact_jobs(level).items():
        sizes.clear()
        job(*arguments)
        counts[f"{name}: {title}"] = [len(sizes), sum(sizes)]
    sizes.clear()
    columns = np.random.default_rng(SEED).uniform(0.2, 3, (4, 2000))
    points = dict(zip("xakt", columns, strict=True))
    found = fd.FunctionModel({"f": level}).evaluate("f", points, wrt=list(points)).gradients[:, 0]
    right = [function(**points | {n: c + 1e-30j}).imag / 1e-30 for n, c in points.items()]
    miss = np.linalg.norm(found.T - right, axis=0) / np.linalg.norm(right, axis=0)
    return counts | {f"{name}: gradients": [len(sizes), sum(sizes), miss.max()]}


def count_exact():
    return {job: counts for entry in EXACT.items() for job, counts in _count(*entry).items()}


def exact(beside):
    """Print the calls and rows of exact functions, as ratios to another version's."""
    with tempfile.TemporaryDirectory() as elsewhere:
        script = [sys.executable, Path(__file__).resolve(), "count"]
        environment = {**os.environ, "PYTHONPATH": str(beside.resolve())}
        before = json.loads(subprocess.check_output(script, cwd=elsewhere, env=environment))
    for name, (calls, rows, *miss) in count_exact().items():
        old_calls, old_rows, *old_miss = before[name]
        accuracy = f", worst miss {miss[0]:.1e} (was {old_miss[0]:.1e})" if miss else ""
        print(f"{name:32} calls {calls / old_calls:.2f}, rows {rows / old_rows:.2f}{accuracy}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["coverage", "outside", "exact", "count"])
    parser.add_argument("--beside", type=Path, default=Path(__file__).parents[1])
    options = parser.parse_args()
    if options.what == "count":
        print(json.dumps(count_exact()))
    elif options.what == "exact":
        exact(options.beside)
    else:
        {"coverage": coverage, "outside": outside}[options.what]()
