"""Seeded prediction problems whose truth is known: the projectile and the thermal slab."""

import runpy
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from problem import NOISE, SETTINGS, TOLERANCE, Point, Problem
from scipy import stats

import fevaldesign as fd
from fevaldesign.cases.projectile import fine_altitude, projectile

SLAB = runpy.run_path(str(Path(__file__).parents[2] / "demos" / "thermal_verdict" / "slab.py"))
#: The reliability that `validate` asks for.
THRESHOLD = 0.9


@dataclass(frozen=True)
class PaperProblem:
    study: fd.Study
    #: What reality gives for the QoI at the prediction, and for the observable at a sensor.
    true_qoi: float
    true_reading: Callable[[Point, Point], float]
    #: The dimensionless number that an engineer would match, but for constant factors.
    number: Callable[[dict], np.ndarray]
    #: The sensor that reads the QoI itself at a scenario, as an engineer would choose it.
    plain_sensor: Callable[[Point], Point]


def _log_uniform(rng: np.random.Generator, lower: float, upper: float) -> float:
    return float(stats.loguniform(lower, upper).rvs(random_state=rng))


def _setting(rng: np.random.Generator, space: dict[str, tuple[float, float]]) -> tuple[Point, dict]:
    """Draw a prediction, and a lab that covers part of each range and cannot stage it."""
    while True:
        prediction = {name: _log_uniform(rng, *span) for name, span in space.items()}
        lab = {}
        for name, (lower, upper) in space.items():
            width = (upper / lower) ** rng.uniform(0.25, 0.6)
            start = _log_uniform(rng, lower, upper / width)
            lab[name] = [start, start * width]
        if any(not lab[name][0] <= value <= lab[name][1] for name, value in prediction.items()):
            return prediction, lab


def projectile_problem(rng: np.random.Generator) -> PaperProblem:
    """Stokes drag against the nonlinear drag law. It is adequate for slow or dense spheres."""
    prediction, lab = _setting(rng, {"m": (0.02, 5), "l": (0.005, 0.1), "v0": (10, 120)})
    study = fd.Study(
        model=projectile(),
        qoi="apex",
        parameters={"g": stats.norm(9.81, 0.01), "mu": stats.norm(-5 * np.log(10), 0.5)},
        prediction={**prediction, "u0": 1},
        lab={**lab, "u0": 1},
        observables={"altitude": {"t": [0.1, 20]}},
    )
    return PaperProblem(
        study,
        true_qoi=fine_altitude(np.linspace(0, 13, 2601), **study.prediction).max(),
        true_reading=lambda scenario, at: float(fine_altitude(at["t"], **scenario)),
        number=lambda scenario: scenario["l"] * scenario["v0"],  # Reynolds
        plain_sensor=lambda scenario: {"t": scenario["v0"] / 9.81},
    )


def _rise(q, L, k, rhoCp, depth, t):
    return SLAB["temperature"](q, L, k, rhoCp, depth, t) - 25


def thermal_problem(rng: np.random.Generator) -> PaperProblem:
    """A constant conductivity, measured at one temperature, against one that rises with it."""
    prediction, lab = _setting(rng, {"q": (300, 5000), "L": (0.008, 0.04)})
    slope, measured_at = rng.uniform(0.5e-5, 5e-5), rng.uniform(25, 300)
    k = 0.05 + slope * (measured_at - 25)

    def true_rise(scenario: Point, at: Point) -> float:
        return SLAB["true_temperature"](**scenario, **at, slope=slope) - 25

    functions = {"face": lambda q, L, k, rhoCp: _rise(q, L, k, rhoCp, 0, 1000), "rise": _rise}
    study = fd.Study(
        model=fd.FunctionModel(functions),
        qoi="face",
        parameters={"k": stats.norm(k, 0.01 * k), "rhoCp": stats.norm(4e5, 4e3)},
        prediction=prediction,
        lab=lab,
        observables={"rise": {"depth": [0, 1], "t": [100, 1000]}},
    )
    face = {"depth": 0.0, "t": 1000.0}
    return PaperProblem(
        study,
        true_qoi=true_rise(prediction, face),
        true_reading=true_rise,
        number=lambda scenario: scenario["L"] ** -2,  # Fourier
        plain_sensor=lambda scenario: face,
    )


FAMILIES = {"projectile": projectile_problem, "thermal": thermal_problem}


def model_values(study: fd.Study, output: str, at: Point) -> np.ndarray:
    """Return an output at 2,000 samples of the parameters."""
    rng, count = np.random.default_rng(0), 2000
    points = {name: np.full(count, value) for name, value in at.items()}
    points |= {name: entry.rvs(count, rng) for name, entry in study.parameters.items()}
    return study.model.evaluate(output, points).values[:, 0]


def adequate(problem: PaperProblem) -> bool:
    """Say whether the model would pass at the prediction itself, on exact data."""
    values = model_values(problem.study, problem.study.qoi, problem.study.prediction)
    close = np.abs(values - problem.true_qoi) < TOLERANCE * abs(values.mean())
    return bool(close.mean() >= THRESHOLD)


def draw_paper_problem(seed: int) -> tuple[str, PaperProblem, np.random.Generator]:
    """Draw by turns of each family and of each truth. Return the generator as that leaves it."""
    family, truth = list(FAMILIES)[seed % 2], seed // 2 % 2 == 0
    rng = np.random.default_rng(seed)
    while adequate(problem := FAMILIES[family](rng)) != truth:
        pass
    return family, problem, rng


def as_problem(seed: int) -> Problem:
    """Return the same problem with the keys that `predict` needs."""
    _, problem, _ = draw_paper_problem(seed)
    ((name, table),) = problem.study.observables.items()
    study = problem.study.replace(
        seed=seed,
        observables={name: {**table.axes, "noise_sd": f"{NOISE:%}"}},
        model_error=SETTINGS,
    )
    truth = problem.true_qoi, problem.true_reading
    return Problem(study, *truth, problem.plain_sensor, adequate=seed // 2 % 2 == 0)
