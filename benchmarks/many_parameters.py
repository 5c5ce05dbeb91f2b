"""Does the time grow faster with the number of uncertain parameters than the model's own?

    python benchmarks/many_parameters.py [influence design predict] [--counts 5 20 50]
                                         [--gradients given differences] [--samples 256]

The model is a vectorised function with two controls and a sensor parameter. It takes only a few
operations for each parameter, so that the package's own work shows. Times are processor times. The
last column is the growth of the whole time over that of the time in the model, from the first
count. It should stay at 1 or below.
"""

import argparse
import inspect
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import fevaldesign as fd

#: Where the QoI is read.
PLACE = 0.5


class Modes:
    """``s + s^2 / (10 n)``, where ``s = sum_i p_i exp(-a (i + 1) / n) (1 + b cos(i x))``."""

    def __init__(self, count: int) -> None:
        self.names = [f"p{index}" for index in range(count)]
        self.seconds, self.rows = 0.0, 0

    def value(self, a, b, x=PLACE, **parameters):
        count, total = len(self.names), 0.0
        for index, name in enumerate(self.names):
            decay = np.exp(-a * (index + 1) / count)
            total += parameters[name] * decay * (1 + b * np.cos(index * x))
        return total + total**2 / (10 * count)

    def gradient(self, a, b, x=PLACE, **parameters):
        count, total, slopes = len(self.names), 0.0, {"a": 0.0, "b": 0.0}
        for index, name in enumerate(self.names):
            decay, wave = np.exp(-a * (index + 1) / count), np.cos(index * x)
            slopes[name] = decay * (1 + b * wave)
            term = parameters[name] * slopes[name]
            total += term
            slopes["a"] -= term * (index + 1) / count
            slopes["b"] += parameters[name] * decay * wave
        outer = 1 + total / (5 * count)
        return {name: outer * slope for name, slope in slopes.items()}

    def timed(self, function: Callable[..., Any], settings: str) -> Callable[..., Any]:
        """Return a function that names its arguments, and keeps account of its calls."""

        def call(**arguments):
            start = time.process_time()
            result = function(**arguments)
            self.seconds += time.process_time() - start
            self.rows += len(arguments["a"])
            return result

        kind = inspect.Parameter.KEYWORD_ONLY
        arguments = [inspect.Parameter(name, kind) for name in [*settings, *self.names]]
        call.__signature__ = inspect.Signature(arguments)
        return call

    def study(self, gradients: str, samples: int | None) -> fd.Study:
        def outputs(function):
            return {"total": self.timed(function, "ab"), "probe": self.timed(function, "abx")}

        given = outputs(self.gradient) if gradients == "given" else None
        return fd.Study(
            model=fd.FunctionModel(outputs(self.value), gradients=given),
            qoi="total",
            parameters={n: {"distribution": "normal", "mean": 1, "sd": 0.1} for n in self.names},
            prediction={"a": 3, "b": 0.9},
            lab={"a": [0.5, 2], "b": [0.1, 0.7]},
            observables={"probe": {"x": [0, 1], "noise_sd": "1%"}},
            sampling={"samples": samples} if samples else {},
            model_error={"tolerance": "5%"},
        )

    def readings(self) -> dict[str, np.ndarray]:
        rng = np.random.default_rng(0)
        a, b, x = rng.uniform([0.5, 0.1, 0], [2, 0.7, 1], (12, 3)).T
        exact = self.value(a, b, x, **dict.fromkeys(self.names, 1.0))
        return {"a": a, "b": b, "x": x, "value": exact * rng.normal(1 + 0.01 * a, 0.01)}


def measure(command: str, count: int, gradients: str, samples: int | None) -> tuple[float, Modes]:
    """Return a command's time, and the model with its account."""
    modes = Modes(count)
    study, data = modes.study(gradients, samples), [modes.readings()] * (command == "predict")
    start = time.process_time()
    getattr(fd, command)(study, *data, progress=False)
    return time.process_time() - start, modes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commands", nargs="*", default=["influence", "design", "predict"])
    parser.add_argument("--counts", type=int, nargs="+", default=[5, 20, 50])
    parser.add_argument("--gradients", nargs="+", default=["given", "differences"])
    parser.add_argument("--samples", type=int, help="by default, the package chooses")
    given = parser.parse_args()
    print("| Command | Gradients | Parameters | Rows | Time | In the model | Growth over its |")
    print("|---|---|---|---|---|---|---|")
    for command in given.commands:
        measure(command, 1, "given", 8)  # so that no import is timed
        for gradients in given.gradients:
            ratios = []
            for count in given.counts:
                seconds, modes = measure(command, count, gradients, given.samples)
                ratios.append(seconds / modes.seconds)
                print(
                    f"| {command} | {gradients} | {count} | {modes.rows:,} | {seconds:.2f} s "
                    f"| {modes.seconds:.3f} s | {ratios[-1] / ratios[0]:.2f} |",
                    flush=True,
                )
