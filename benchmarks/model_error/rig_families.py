"""Seeded problems in which the lab can test only rigs, and never the part.

Each family is a set of functions with suspects. Reality is the same functions with a random flaw in
each suspect, with parameters drawn from their distributions. The flaws' shapes are not the prior's.
"""

import functools
from collections.abc import Callable
from inspect import signature
from typing import NamedTuple

import numpy as np

import fevaldesign as fd

NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
NODES, WEIGHTS = (NODES + 1) / 2, WEIGHTS / 2
ITERATIONS = 20


def _fixed_point(step: Callable, start: np.ndarray) -> np.ndarray:
    for _ in range(ITERATIONS):
        start = step(start)
    return start


# A material that is not linear: a coupon and a beam, for the stretch of a tapered bar.
def strain(stress, E, modulus):
    return _fixed_point(lambda e: stress / (E * modulus(e)), stress / E)


def gauge(moment, x, E, modulus):
    def step(e):
        return moment * x / (3 * E * (modulus(np.outer(e, NODES)) @ (WEIGHTS * NODES**2)))

    return _fixed_point(step, moment * x / E)


def extension(pull, E, taper, modulus):
    stress = pull[:, None] / (1 + taper[:, None] * NODES)
    return strain(stress, E[:, None], modulus) @ WEIGHTS


# Heat: a guarded plate, a hot wire and a block that cools, for the loss through a furnace's wall.
def flux(plate_temperature, k, conductivity):
    return k * plate_temperature * (conductivity(np.outer(plate_temperature, NODES)) @ WEIGHTS)


def wire(oven, k, conductivity):
    return k * conductivity(oven)


def block(start, t, h, surface):
    temperature, dt = start, t / 12
    for _ in range(12):
        middle = temperature * np.exp(-h * surface(temperature) * dt / 2)
        temperature = temperature * np.exp(-h * surface(middle) * dt)
    return temperature


def loss(furnace, k, h, conductivity, surface):
    def step(outside):
        inside = outside[:, None] + np.outer(furnace - outside, NODES)
        wall = k * (conductivity(inside) @ WEIGHTS)
        return furnace * wall / (wall + h * surface(outside))

    outside = _fixed_point(step, furnace * k / (k + h))
    return h * surface(outside) * outside


# Hydraulics: a pipe and a valve on their benches, for the head of a line with a narrow section.
def drop(pipe_flow, f, friction):
    return f * friction(pipe_flow) * pipe_flow**2


def throttling(valve_flow, K, valve):
    return K * valve(valve_flow) * valve_flow**2


def head(flow, f, K, narrowing, friction, valve):
    return (
        drop(flow, f, friction)
        + drop(flow * narrowing, f, friction) / 2
        + throttling(flow, K, valve)
    )


class Family(NamedTuple):
    qoi: Callable
    prediction: dict
    #: Each one's mean, and its standard deviation as a share of that.
    parameters: dict
    #: The state at which each suspect's flaw has its size.
    suspects: dict
    #: The cheapest first: the function, its control, the range of that control's upper limit, the
    #: sensors, and the range of the cost.
    rigs: dict


FAMILIES = {
    "material": Family(
        extension,
        {"pull": 2.0},
        {"E": (1.0, 0.02), "taper": (0.8, 0.005)},
        {"modulus": 2.0},
        {
            "coupon": (strain, "stress", (0.5, 1.2), {}, (80, 120)),
            "beam": (gauge, "moment", (1.4, 2.6), {"x": {"values": [0.4, 0.7, 1.0]}}, (250, 700)),
        },
    ),
    "heat": Family(
        loss,
        {"furnace": 1.0},
        {"k": (1.0, 0.03), "h": (2.0, 0.05)},
        {"conductivity": 1.0, "surface": 0.35},
        {
            "plate": (flux, "plate_temperature", (0.3, 0.6), {}, (80, 120)),
            "block": (
                block,
                "start",
                (0.2, 0.5),
                {"t": {"values": [0.1, 0.2, 0.4, 0.6]}},
                (130, 300),
            ),
            "wire": (wire, "oven", (0.6, 1.1), {}, (250, 700)),
        },
    ),
    "hydraulics": Family(
        head,
        {"flow": 1.0},
        {"f": (1.0, 0.03), "K": (0.6, 0.05), "narrowing": (1.4, 0.003)},
        {"friction": 1.4, "valve": 1.0},
        {
            "pipe": (drop, "pipe_flow", (0.8, 1.6), {}, (80, 120)),
            "bench": (throttling, "valve_flow", (0.6, 1.2), {}, (150, 500)),
        },
    ),
}
BUDGET = 3000


def _flaw(rng: np.random.Generator, state: float) -> Callable:
    """Return a factor of a random shape, which is 3% to 20% off at some state, or else sound."""
    size, power = rng.choice([-1, 1]) * np.exp(rng.uniform(*np.log([0.03, 0.2]))), rng.uniform(1, 3)
    shapes = [
        lambda s: s**power,
        lambda s: np.tanh(s**2) / np.tanh(1),
        lambda s: np.expm1(power * s) / np.expm1(power),
        lambda s: np.maximum(s - 0.4, 0) / 0.6,
        lambda s: 0 * s,
    ]
    shape = shapes[rng.integers(len(shapes))]
    return lambda s: np.exp(size * shape(np.minimum(np.abs(s) / state, 1.5)))


def _model(function: Callable, family: Family) -> fd.FunctionModel:
    suspects = [name for name in family.suspects if name in signature(function).parameters]
    return fd.FunctionModel({function.__name__: function}, suspects=suspects)


class RigProblem:
    """One draw of a family's reality, limits, costs and noise."""

    def __init__(self, name: str, seed: int) -> None:
        family = self._family = FAMILIES[name]
        rng = np.random.default_rng([seed, list(FAMILIES).index(name)])
        self._reality = {n: _flaw(rng, state) for n, state in family.suspects.items()}
        for parameter, (mean, share) in family.parameters.items():
            self._reality[parameter] = np.array([rng.normal(mean, share * mean)])
        rigs, self.noise = {}, {}
        for rig, (function, control, limits, sensors, costs) in family.rigs.items():
            upper, self.noise[rig] = round(rng.uniform(*limits), 2), rng.choice([0.005, 0.01, 0.02])
            rigs[rig] = {
                "model": _model(function, family),
                "lab": {control: [upper / 10, upper]},
                "observables": {
                    function.__name__: {**sensors, "noise_sd": f"{self.noise[rig]:.1%}"}
                },
                "cost": round(rng.uniform(*costs)),
            }
        self.study = fd.Study(
            model=_model(family.qoi, family),
            qoi=family.qoi.__name__,
            prediction=family.prediction,
            parameters={
                parameter: {"distribution": "normal", "mean": mean, "sd": share * mean}
                for parameter, (mean, share) in family.parameters.items()
            },
            rigs=rigs,
            model_error={"tolerance": "3%", "budget": BUDGET},
            seed=seed,
        )

    def _real(self, function: Callable, settings: dict) -> float:
        known = self._reality | {name: np.array([value]) for name, value in settings.items()}
        return function(**{name: known[name] for name in signature(function).parameters}).item()

    @functools.cached_property
    def truth(self) -> float:
        return self._real(self._family.qoi, self._family.prediction)

    def data(self, experiments: list[tuple[str, dict, int]], rng: np.random.Generator) -> dict:
        """Return a table for each rig, given each reading's rig, settings and repeats."""
        tables: dict = {}
        for rig, settings, repeats in experiments:
            true = self._real(self._family.rigs[rig][0], settings)
            for value in true * rng.normal(1, self.noise[rig], repeats):
                for name, cell in {**settings, "value": value}.items():
                    tables.setdefault(rig, {}).setdefault(name, []).append(cell)
        return tables
