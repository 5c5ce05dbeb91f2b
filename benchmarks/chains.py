"""How many solves does MCMC take on a costly model, and is its posterior right?

    python benchmarks/chains.py thermal [--seeds 100 103] [--scenarios 1] [--ensemble]
    python benchmarks/chains.py shapes [--seeds 100 120] [--ensemble]

"thermal" calibrates the thermal demo's UFL model, beside quadrature of the series model's
posterior. "shapes" takes cheap functions that are declared costly, with posteriors from easy to
hostile, beside quadrature too. "--ensemble" runs the ensemble sampler in place of the default.
Counts do not depend on the machine.
"""

import argparse
import re
import runpy
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from scipy import stats

import fevaldesign as fd
from fevaldesign.methods.calibrate import chains

DEMOS = Path(__file__).parents[1] / "demos"
#: The flux and the thickness of the thermal challenge's four experiments.
SCENARIOS = [(1000, 0.0127), (2000, 0.0254), (1000, 0.0254), (2000, 0.0127)]
#: Warnings that the chain may have missed a part of the posterior.
DOUBT = re.compile("never went|optimum")


class Case(NamedTuple):
    function: Callable[..., Any]
    priors: dict[str, Any]
    data: dict[str, np.ndarray]
    noise: float | None
    #: For each parameter, the nodes of the quadrature.
    grid: list[np.ndarray]


class Trials(NamedTuple):
    """The chains of some seeds. Those that came with a warning have no scores and no ratios."""

    solves: list[int]
    least_effective: list[float]
    #: How many were made by independent proposals.
    independent: int
    #: The means' errors over their Monte Carlo errors.
    scores: list[np.ndarray]
    #: The standard deviations over the true ones.
    ratios: list[np.ndarray]


class Counted(fd.Model):
    """Counts a model's solves: the distinct points of each call. One solve serves every ``x``."""

    costly = True

    def __init__(self, model: fd.Model) -> None:
        self.model, self.comm, self.solves = model, model.comm, 0

    @property
    def outputs(self):
        return self.model.outputs

    def arguments(self, output):
        return self.model.arguments(output)

    def sensor_parameters(self, output):
        return self.model.sensor_parameters(output)

    def _count(self, points) -> None:
        columns = [column for name, column in points.items() if name != "x"]
        self.solves += len(set(zip(*columns, strict=True)))

    def evaluate(self, output, points, *, sensors=None, wrt=()):
        self._count(points)
        return self.model.evaluate(output, points, sensors=sensors, wrt=wrt)

    def evaluate_pairs(self, output, points, *, sensors, wrt=()):
        self._count(points)
        return self.model.evaluate_pairs(output, points, sensors=sensors, wrt=wrt)


def quadrature(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior's means and standard deviations."""
    nodes = np.array([axis.ravel() for axis in np.meshgrid(*case.grid, indexing="ij")])
    named, squares = dict(zip(case.priors, nodes, strict=True)), 0.0
    for row, value in enumerate(case.data["value"]):
        settings = {name: column[row] for name, column in case.data.items() if name != "value"}
        squares += (case.function(**settings, **named) - value) ** 2
    count = len(case.data["value"])
    logs = -(squares / case.noise**2 if case.noise else count * np.log(squares)) / 2
    logs += sum(prior.logpdf(named[name]) for name, prior in case.priors.items())
    weights = np.exp(logs - logs.max())
    mean = np.average(nodes, axis=1, weights=weights)
    return mean, np.sqrt(np.average((nodes.T - mean) ** 2, axis=0, weights=weights))


def measure(case: Case, model: fd.Model, seeds: range, **keys: Any) -> Trials:
    mean, sd = quadrature(case)
    options = {"method": "mcmc"} | ({"noise_sd": case.noise} if case.noise else {})
    solves, least, independent, scores, ratios = [], [], 0, [], []
    for seed in seeds:
        counted = Counted(model)
        study = fd.Study(
            model=counted, parameters=case.priors, seed=seed, calibration=options, **keys
        )
        result = fd.calibrate(study, case.data, progress=False)
        found = list(result.posterior.values())
        solves.append(counted.solves)
        least.append(min(each.effective_samples for each in found))
        independent += result.chain.sampler == "independence"
        if result.chain.converged and not any(map(DOUBT.search, result.warnings)):
            scores.append(([m.mean for m in found] - mean) / [m.monte_carlo_error for m in found])
            ratios.append([m.sd for m in found] / sd)
    return Trials(solves, least, independent, scores, ratios)


def table_row(name: str, trials: Trials) -> str:
    solves, least, independent, scores, ratios = trials
    cells = [
        name,
        f"{np.median(solves):,.0f} ({min(solves):,} to {max(solves):,})",
        f"{min(least):.0f}",
        f"{independent} of {len(solves)}",
        f"{len(solves) - len(scores)}",
        f"{np.sqrt(np.mean(np.square(scores))):.2f}, {np.abs(scores).max():.1f}" if scores else "",
        f"{np.min(ratios):.2f} to {np.max(ratios):.2f}" if scores else "",
    ]
    return f"| {' | '.join(cells)} |"


def thermal(seeds: range, scenarios: int) -> Trials:
    series = runpy.run_path(str(DEMOS / "thermal_verdict" / "slab.py"))["temperature"]
    demo = fd.load_study(DEMOS / "thermal" / "thermal.toml")
    rows = [(*each, 0.0, t) for each in SCENARIOS[:scenarios] for t in range(100, 1001, 100)]
    data = dict(zip(["q", "L", "depth", "t"], np.array(rows, float).T, strict=True))
    exact = series(**data, k=0.055, rhoCp=4.1e5)
    data["value"] = np.random.default_rng(0).normal(exact, 2)
    grid = [np.linspace(0.03, 0.09, 400), np.linspace(3.4e5, 4.8e5, 400)]
    case = Case(series, dict(demo.parameters), data, 2.0, grid)
    keys = {"lab": demo.lab, "observables": {"thermocouple": {"depth": [0, 1], "t": [100, 1000]}}}
    return measure(case, demo.model, seeds, **keys)


def shapes(seeds: range, only: str) -> Iterator[str]:
    def line(x, a, b):
        return a + b * x

    def bent(curvature):
        return lambda x, a, b: (1 - x) * a + x * (b - curvature * a**2)

    def saturating(x, a, b):
        return b * (1 - np.exp(-a * x))

    def aliased(x, a, b):
        return b + x * a**2

    def readings(count):
        x = np.linspace(0, 4, count)
        return {"x": x, "value": np.random.default_rng(1).normal(1.5 - 0.7 * x, 0.3)}

    def nodes(lower, upper):  # the middles of equal cells
        return lower + (upper - lower) * (np.arange(1500) + 0.5) / 1500

    wide, square = {"a": stats.norm(1, 10), "b": stats.norm(0, 10)}, [nodes(-25, 25)] * 2
    bounded, origin = wide | {"a": stats.uniform(2, 7)}, {"x": np.arange(2.0), "value": np.zeros(2)}
    rising = {"x": np.array([1.0, 2, 4, 8]), "value": np.array([0.63, 0.86, 0.98, 1.0])}
    flat = {"a": stats.uniform(0, 100), "b": stats.uniform(0, 2)}
    cases = {
        "Normal": Case(line, wide, readings(12), 0.3, square),
        "Against a bound": Case(line, bounded, readings(12), 0.3, [nodes(2, 4), nodes(-2, 0)]),
        "Unknown noise, 12 readings": Case(line, wide, readings(12), None, square),
        "Unknown noise, 5 readings": Case(line, wide, readings(5), None, square),
        "A slight banana": Case(bent(0.2), wide, origin, 1.0, square),
        "A banana": Case(bent(0.6), wide, origin, 1.0, square),
        "A thin banana": Case(bent(3), wide, origin, 1.0, [nodes(-5, 5), nodes(-6, 50)]),
        "A peak on a plateau": Case(saturating, flat, rising, 0.085, [nodes(0, 100), nodes(0, 2)]),
        "Two modes": Case(aliased, wide, readings(12) | {"x": -readings(12)["x"]}, 0.3, square),
    }
    for name, case in cases.items():
        if only in name:
            yield table_row(name, measure(case, fd.FunctionModel({"y": case.function}), seeds))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("work", choices=["thermal", "shapes"])
    parser.add_argument("--seeds", type=int, nargs=2, default=[100, 103], metavar=("FROM", "TO"))
    parser.add_argument("--scenarios", type=int, default=1, choices=range(1, len(SCENARIOS) + 1))
    parser.add_argument("--only", default="", help="the shapes whose names hold this")
    parser.add_argument("--ensemble", action="store_true")
    given = parser.parse_args()
    print(
        "| Posterior | Solves | Least effective samples | By independent proposals | Warned of "
        "| The others' means, in Monte Carlo errors: rms, worst | Their sd over the true one |"
    )
    print("|---|---|---|---|---|---|---|")
    with ExitStack() as stack:
        if given.ensemble:
            stack.enter_context(patch.object(chains, "_sample_points", chains._sample_ensemble))
        if given.work == "thermal":
            trials = thermal(range(*given.seeds), given.scenarios)
            lines = [table_row(f"Thermal, {given.scenarios} scenario(s)", trials)]
        else:
            lines = shapes(range(*given.seeds), given.only)
        for text in lines:
            print(text, flush=True)
