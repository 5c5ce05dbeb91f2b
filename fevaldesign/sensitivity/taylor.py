"""The Taylor test: does a model's gradient predict how its value moves?"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fevaldesign.columns import Array, Columns, as_columns
from fevaldesign.errors import describe
from fevaldesign.model.run import Run
from fevaldesign.records import Record
from fevaldesign.study import Study
from fevaldesign.study.distributions import spread

#: Steps as fractions of an input's size. The later ones are tried only where the first fails.
_STEPS = (1e-3, 1e-4, 1e-2, 1e-5, 1e-6)
_TOLERANCE = 1e-4


@dataclass(frozen=True, kw_only=True, eq=False)
class TaylorTest(Record):
    """One output's derivative for one input, against differences of its values."""

    output: str
    input: str
    point: Mapping[str, float]
    #: The order at which the Taylor remainder falls: 2 if right, 1 if wrong, None if it is zero.
    rate: float | None
    derivative: float
    difference: float
    passed: bool

    def describe(self) -> str:
        head = f"The gradient of '{self.output}' for '{self.input}'"
        if np.isnan(self.difference):
            return f"{head} cannot be tested: the model fails next to {describe(self.point)}."
        return (
            f"{head} is {'right' if self.passed else 'wrong'} at {describe(self.point)}: the model "
            f"gives {self.derivative:.7g}, and finite differences give {self.difference:.7g}."
        )


def input_sizes(study: Study, point: Mapping[str, float]) -> Array:
    """Return a size for each input: its value, or, where that is nearly zero, its range."""
    ranges = {name: axis.upper - axis.lower for name, axis in study.lab.items()}
    ranges |= {name: spread(entry) for name, entry in study.parameters.items()}
    sizes = [(abs(point[name]), ranges.get(name, 0.0)) for name in study.inputs]
    return np.array([size if size > 1e-4 * span else span or 1.0 for size, span in sizes])


def _compare(
    value: Array, gradient: Array, moved: Array, step: float, reference: float
) -> tuple[float, Array, float | None]:
    """Return the error over what is allowed, the extrapolated difference, and the rate.

    ``moved`` holds the values at ``step``, half of it, and the same two backwards. All are in
    units of the input's size.
    """
    shifts = step * np.array([1, 0.5, -1, -0.5])[:, None]
    sound = [side for side in (0, 2) if np.isfinite(moved[side : side + 2]).all()]
    if not sound:
        return np.inf, np.full_like(value, np.nan), None
    slopes = (moved - value) / shifts
    full, half = slopes[sound].mean(axis=0), slopes[np.add(sound, 1)].mean(axis=0)
    difference = (4 * half - full) / 3 if len(sound) == 2 else 2 * half - full
    remainders = np.abs(moved - value - shifts * gradient).max(axis=1)
    far, near = remainders[sound].sum(), remainders[np.add(sound, 1)].sum()
    rate = float(np.log2(far / near)) if min(far, near) > 1e-12 * reference else None
    scatter = min(3 * np.abs(full - half).max(), 1e-5 * reference)  # an iterative solver's noise
    allowed = _TOLERANCE * np.abs(difference).max() + 1e-14 * reference / step + 1e-9 * reference
    return np.abs(gradient - difference).max() / (allowed + scatter + 1e-300), difference, rate


def taylor_test(
    study: Study, run: Run, output: str, point: Mapping[str, float], sensors: Columns | None = None
) -> list[TaylorTest]:
    """Test an output's derivative for each input, at all the sensors together. Collective."""
    base = run.evaluate(output, as_columns([point]), sensors=sensors, wrt=study.inputs)
    sizes = input_sizes(study, point)
    value, gradients = base.values[0], base.gradients[0] * sizes
    reference = max(np.abs(value).max(), np.abs(gradients).max())
    tests = []
    for name, size, gradient in zip(study.inputs, sizes, gradients.T, strict=True):
        attempts = []
        for step in _STEPS:
            shifts = size * step * np.array([1, 0.5, -1, -0.5])
            points = as_columns([{**point, name: point[name] + shift} for shift in shifts])
            moved = run.evaluate(output, points, sensors=sensors, on_failure="isolate").values
            attempts.append(_compare(value, gradient, moved, step, reference))
            if attempts[-1][0] <= 1:
                break
        error, difference, rate = min(attempts, key=lambda attempt: attempt[0])
        worst = np.abs(gradient - difference).argmax()
        tests.append(
            TaylorTest(
                output=output,
                input=name,
                point=dict(point),
                rate=rate,
                derivative=float(gradient[worst] / size),
                difference=float(difference[worst] / size),
                passed=bool(error <= 1),
            )
        )
        run.progress.advance()
    return tests
