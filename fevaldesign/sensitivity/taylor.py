"""The Taylor test of a model's gradient, against finite differences of its values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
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
#: For a function with noise, which shorter steps would drown in. These are tried first.
_LONG_STEPS = (0.04, 0.1)
#: For a feature that is narrow beside its input, while no step has resolved it.
_SHORT_STEPS = (1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12, 1e-13)
#: Differences at a step and at half of it that agree within this share have resolved the function.
_RESOLVED = 1e-2
#: A derivative that states a larger relative error than this comes from a function with noise.
_NOISY = 1e-3
#: A derivative is allowed this many times its stated error, as the test has noise of its own.
_STATED_MARGIN = 3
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
#: How many modes of a random field are tested.
_MODES = 3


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
        head = f"The derivative of '{self.output}' with respect to '{self.input}'"
        if np.isnan(self.difference):
            return f"{head} cannot be tested: the model fails next to {describe(self.point)}."
        return (
            f"{head} is {'right' if self.passed else 'wrong'} at {describe(self.point)}: the model "
            f"gives {self.derivative:.7g}, and finite differences give {self.difference:.7g}."
        )


def step_sizes(study: Study, point: Mapping[str, float]) -> Array:
    """Return the size of each input at ``point``, of shape (inputs,). Steps are shares of it."""
    values = [point[name] for name in study.inputs]
    return input_sizes(values, input_spreads(study), negligible=NEGLIGIBLE_FOR_DIFFERENCES)


def tested_inputs(study: Study) -> set[str]:
    """Return the inputs, less most modes of a random field. They share their code."""
    untested = (each.names(name)[_MODES:] for name, each in study.random_fields.items())
    return set(study.inputs).difference(*untested)


class _Comparison(NamedTuple):
    """A derivative against the differences at one step."""

    error: float  #: over what is allowed, so that up to 1 passes
    difference: Array  #: for each sensor
    rate: float | None
    is_resolved: bool = False


class _Tangent(NamedTuple):
    """What the model gives at a point, for each sensor, in units of one input's size."""

    value: Array
    gradient: Array
    #: The largest error that the model states for the gradient.
    stated_error: float
    #: The largest of the output's values and scaled gradients.
    reference: float


def _compare(derivative: _Tangent, moved: Array, shifts: Array) -> _Comparison:
    """Compare a derivative with Richardson's extrapolation of the difference quotients ``D``.

    That is ``(4 D(h/2) - D(h)) / 3`` for central ones, and ``2 D(h/2) - D(h)`` where the model
    fails on one side. The rate is ``log2(R(h) / R(h/2))``, with the Taylor remainder
    ``R(h) = |q(x + h) - q(x) - h q'(x)|``.

    ``moved``, of shape (4, sensors), holds the values at ``shifts``, the `_MULTIPLES` of a step.
    """
    value, gradient, stated_error, reference = derivative
    step, shifts = shifts[0], shifts[:, None]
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

    gap, size = np.abs(full - half).max(), np.abs(difference).max()
    allowed = _TOLERANCE * size + _STATED_MARGIN * stated_error
    if step > _SHORT_STEPS[0] * 2:  # at shorter steps, these would let any derivative pass
        allowed += _VALUE_ROUNDING * reference / step + _NEGLIGIBLE_DERIVATIVE * reference
        allowed += min(_NOISE_MARGIN * gap, _MOST_NOISE * reference)
    error = np.abs(gradient - difference).max() / (allowed + 1e-300)  # the output may be all zero
    return _Comparison(error, difference, rate, is_resolved=gap < _RESOLVED * size)


def _best_comparison(
    derivative: _Tangent, compare_at: Callable[[float], _Comparison]
) -> _Comparison:
    """Try steps until one confirms the derivative, and return the one that came nearest."""
    long_steps = _LONG_STEPS if derivative.stated_error else ()
    is_noisy = derivative.stated_error > _NOISY * np.abs(derivative.gradient).max()
    steps = (*long_steps, *_STEPS) if is_noisy else (*_STEPS, *long_steps)
    attempts: list[_Comparison] = []
    for step in (*steps, *_SHORT_STEPS):
        if step == _SHORT_STEPS[0] and attempts[steps.index(min(_STEPS))].is_resolved:
            break
        attempts.append(compare_at(step))
        if attempts[-1].error <= 1:
            break
    return min(attempts, key=lambda attempt: attempt.error)


def taylor_test(
    study: Study, run: Run, output: str, point: Mapping[str, float], sensors: Columns | None = None
) -> list[TaylorTest]:
    """Test ``output`` at ``point`` for each input, at all ``sensors`` together. Collective."""
    base = run.evaluate(output, as_columns([point]), sensors=sensors, wrt=study.inputs)
    sizes = step_sizes(study, point)
    value, gradients = base.values[0], base.gradients[0] * sizes
    reference = max(np.abs(value).max(), np.abs(gradients).max())
    errors = np.zeros(gradients.shape) if base.gradient_errors is None else base.gradient_errors[0]

    def compare_at(derivative: _Tangent, name: str, size: float, step: float) -> _Comparison:
        places = point[name] + size * step * _MULTIPLES
        points = as_columns([{**point, name: place} for place in places])
        moved = run.evaluate(output, points, sensors=sensors, on_failure="isolate").values
        return _compare(derivative, moved, (places - point[name]) / size)

    tests, tested = [], tested_inputs(study)
    for name, size, gradient, stated in zip(
        study.inputs, sizes, gradients.T, errors.T, strict=True
    ):
        if name not in tested:
            continue
        derivative = _Tangent(value, gradient, stated.max() * size, reference)
        compare = partial(compare_at, derivative, name, size)
        error, difference, rate, _ = _best_comparison(derivative, compare)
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
