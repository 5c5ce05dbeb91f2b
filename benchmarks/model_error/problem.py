"""A prediction problem whose truth is known, drawn from a family by a seed."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

import fevaldesign as fd

TOLERANCE, NOISE, READINGS = 0.05, 0.01, 30
Point = dict[str, float]
#: Takes the local state, and returns the factor on the suspect.
Factor = Callable[[np.ndarray], np.ndarray]
EXPERIMENTS, REPEATS = 5, 6
#: A family's reality is solved on the model's own mesh, so there is no mesh error to count.
SETTINGS = {
    "tolerance": f"{TOLERANCE:%}",
    "experiments": EXPERIMENTS,
    "repeats": REPEATS,
    "mesh": False,
}


@dataclass(frozen=True)
class Problem:
    study: fd.Study
    true_qoi: float
    #: What reality gives at a scenario and a sensor of the study's one observable.
    true_reading: Callable[[Point, Point], float]
    #: The sensor that an engineer would choose at a scenario: the one most like the QoI.
    plain_sensor: Callable[[Point], Point]
    adequate: bool


def sound(state: np.ndarray) -> np.ndarray:
    return np.ones_like(state)


def column(values: np.ndarray) -> np.ndarray:
    return np.asarray(values, float)[:, None]


class Family:
    """A model with three sensors and a QoI, and the ways in which reality departs from it."""

    #: The range of each control.
    controls: ClassVar[dict[str, tuple[float, float]]]
    #: The value of each parameter, and its relative standard deviation.
    parameters: ClassVar[dict[str, tuple[float, float]]]
    #: The sensor that is most like the QoI.
    plain_sensor = 2

    def draw_flaw(self, rng: np.random.Generator) -> Factor:
        """Return the factor that reality puts on the suspect."""
        raise NotImplementedError

    def solve(self, x: dict[str, np.ndarray], suspect: Factor, decoy: Factor) -> np.ndarray:
        """Return a row for each point: the three sensors, then the QoI.

        ``decoy`` is a factor on a term that is sound, for a user who suspects the wrong one.
        """
        raise NotImplementedError

    def reality(self, x: dict[str, np.ndarray], flaw: Factor) -> np.ndarray:
        return self.solve(x, flaw, sound)

    def model(self, suspect: str | None) -> fd.Model:
        """Return a model with the outputs "qoi" and "sensor", whose ``place`` is 0, 1 or 2."""
        return _model(self, suspect)


def _model(family: Family, suspect: str | None) -> fd.FunctionModel:
    """Wrap a family in functions whose arguments have the names of its inputs."""

    def outputs(x: dict) -> np.ndarray:
        return family.solve(x, x.pop("right", sound), x.pop("wrong", sound))

    def qoi(**x: np.ndarray) -> np.ndarray:
        return outputs(x)[:, -1]

    def sensor(place: np.ndarray, **x: np.ndarray) -> np.ndarray:
        return outputs(x)[np.arange(len(place)), place.astype(int)]

    suspects = [suspect] if suspect else []
    names = [*family.controls, *family.parameters, *suspects]
    for function, own in [(qoi, []), (sensor, ["place"])]:
        keywords = [inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY) for n in names + own]
        function.__signature__ = inspect.Signature(keywords)
    return fd.FunctionModel({"qoi": qoi, "sensor": sensor}, suspects=suspects)


def draw_lab(rng: np.random.Generator, controls: dict) -> tuple[Point, dict[str, list[float]]]:
    """Draw a prediction, and a lab that spans 25% to 60% of each range and cannot stage it."""
    low, high = np.log(list(controls.values())).T
    while True:
        prediction = rng.uniform(low, high)
        width = (high - low) * rng.uniform(0.25, 0.6, len(low))
        start = rng.uniform(low, high - width)
        if ((prediction < start) | (prediction > start + width)).any():
            ranges = np.exp([start, start + width]).T.tolist()
            point = dict(zip(controls, np.exp(prediction).tolist(), strict=True))
            return point, dict(zip(controls, ranges, strict=True))


def lognormal(value: float, share: float) -> dict:
    return {"distribution": "lognormal", "mean": value, "sd": share * value}


def draw_problem(family: Family, seed: int, suspect: str | None, flawless: bool = False) -> Problem:
    """Draw a problem that is adequate if the seed is even.

    Args:
        suspect: "right", "wrong" or None.
        flawless: Whether reality is the model itself, in the same lab.
    """
    rng = np.random.default_rng([seed, sum(map(ord, type(family).__name__))])
    nominal = {name: value for name, (value, _) in family.parameters.items()}

    def inputs(scenario: Point) -> dict[str, np.ndarray]:
        return {name: np.array([value]) for name, value in (scenario | nominal).items()}

    while True:
        prediction, lab = draw_lab(rng, family.controls)
        flaw = family.draw_flaw(rng)
        ratio = family.reality(inputs(prediction), flaw) / family.solve(
            inputs(prediction), sound, sound
        )
        if (abs(ratio[0, -1] - 1) < TOLERANCE) == (seed % 2 == 0):
            break

    def truth(scenario: Point) -> np.ndarray:
        x = inputs(dict(scenario))
        return (family.solve(x, sound, sound) if flawless else family.reality(x, flaw))[0]

    study = fd.Study(
        model=family.model(suspect),
        qoi="qoi",
        seed=seed,
        parameters={name: lognormal(*entry) for name, entry in family.parameters.items()},
        prediction=prediction,
        lab=lab,
        observables={"sensor": {"place": {"values": [0, 1, 2]}, "noise_sd": f"{NOISE:%}"}},
        model_error=SETTINGS,
    )
    return Problem(
        study,
        true_qoi=float(truth(prediction)[-1]),
        true_reading=lambda scenario, at: float(truth(scenario)[int(at["place"])]),
        plain_sensor=lambda scenario: {"place": float(family.plain_sensor)},
        adequate=flawless or seed % 2 == 0,
    )
