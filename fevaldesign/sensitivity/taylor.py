"""The Taylor test: does a model's gradient predict how its value moves?"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array, Columns, as_columns
from fevaldesign.errors import describe
from fevaldesign.model.run import Run
from fevaldesign.records import Record
from fevaldesign.sensitivity.sizes import NEGLIGIBLE_FOR_DIFFERENCES, input_sizes, input_spreads
from fevaldesign.study import Study

#: Steps as fractions of an input's size. The later ones are tried only where the first fails.
_STEPS = (1e-3, 1e-4, 1e-2, 1e-5, 1e-6)
#: The multiples of a step at which the model is evaluated: two forwards and two backwards.
_MULTIPLES = np.array([1, 0.5, -1, -0.5])
#: The relative error that a derivative may have. A slip in a formula gives far more.
_TOLERANCE = 1e-4
# The next four are shares of the reference, the largest of an output's values and scaled gradients.
#: The rounding error of a value, which a difference divides by the step.
_VALUE_ROUNDING = 1e-14
#: A derivative this small is as good as zero beside the others.
_NEGLIGIBLE_DERIVATIVE = 1e-9
#: A remainder this small is rounding, and has no rate.
_NEGLIGIBLE_REMAINDER = 1e-12
#: The most that is put down to an iterative solver's noise.
_MOST_NOISE = 1e-5
#: The noise is taken to be up to this many times the gap between two differences.
_NOISE_MARGIN = 3
#: Avoids 0/0 for an output that is zero throughout.
_TINY = 1e-300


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


def step_sizes(study: Study, point: Mapping[str, float]) -> Array:
    """Return the size of each input at a point, which finite steps are fractions of."""
    values = [point[name] for name in study.inputs]
    return input_sizes(values, input_spreads(study), negligible=NEGLIGIBLE_FOR_DIFFERENCES)


class _Comparison(NamedTuple):
    """A derivative against the differences at one step."""

    error: float  #: over what is allowed, so that up to 1 passes
    difference: Array  #: for each sensor
    rate: float | None


def _compare(
    value: Array, gradient: Array, moved: Array, step: float, reference: float
) -> _Comparison:
    """Compare a derivative with Richardson's extrapolation of the difference quotients ``D``.

    That is ``(4 D(h/2) - D(h)) / 3`` for central ones, and ``2 D(h/2) - D(h)`` where the model
    fails on one side. The rate is ``log2(R(h) / R(h/2))``, with the Taylor remainder
    ``R(h) = |q(x + h) - q(x) - h q'(x)|``.

    ``moved`` holds the values at the `_MULTIPLES` of ``step``. The step and the gradient are in
    units of the input's size.
    """
    shifts = step * _MULTIPLES[:, None]
    full_steps = [first for first in (0, 2) if np.isfinite(moved[first : first + 2]).all()]
    if not full_steps:
        return _Comparison(np.inf, np.full_like(value, np.nan), None)
    half_steps = [first + 1 for first in full_steps]

    slopes = (moved - value) / shifts
    full, half = slopes[full_steps].mean(axis=0), slopes[half_steps].mean(axis=0)
    difference = (4 * half - full) / 3 if len(full_steps) == 2 else 2 * half - full

    remainders = np.abs(moved - value - shifts * gradient).max(axis=1)
    far, near = remainders[full_steps].sum(), remainders[half_steps].sum()
    has_rate = min(far, near) > _NEGLIGIBLE_REMAINDER * reference
    rate = float(np.log2(far / near)) if has_rate else None

    noise = min(_NOISE_MARGIN * np.abs(full - half).max(), _MOST_NOISE * reference)
    allowed = (
        _TOLERANCE * np.abs(difference).max()
        + _VALUE_ROUNDING * reference / step
        + _NEGLIGIBLE_DERIVATIVE * reference
        + noise
    )
    return _Comparison(np.abs(gradient - difference).max() / (allowed + _TINY), difference, rate)


def taylor_test(
    study: Study, run: Run, output: str, point: Mapping[str, float], sensors: Columns | None = None
) -> list[TaylorTest]:
    """Test an output's derivative for each input, at all the sensors together. Collective."""
    base = run.evaluate(output, as_columns([point]), sensors=sensors, wrt=study.inputs)
    sizes = step_sizes(study, point)
    value, gradients = base.values[0], base.gradients[0] * sizes
    reference = max(np.abs(value).max(), np.abs(gradients).max())
    tests = []
    for name, size, gradient in zip(study.inputs, sizes, gradients.T, strict=True):
        attempts = []
        for step in _STEPS:
            shifts = size * step * _MULTIPLES
            points = as_columns([{**point, name: point[name] + shift} for shift in shifts])
            moved = run.evaluate(output, points, sensors=sensors, on_failure="isolate").values
            attempts.append(_compare(value, gradient, moved, step, reference))
            if attempts[-1].error <= 1:
                break
        error, difference, rate = min(attempts, key=lambda attempt: attempt.error)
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
