"""Gradients of a model over one set of parameter samples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array, Columns, row_count, take
from fevaldesign.errors import describe
from fevaldesign.model.calls import describe_failure
from fevaldesign.model.request import Outcome
from fevaldesign.model.run import Run
from fevaldesign.model.schedule import Schedule
from fevaldesign.sensitivity.rules import Rule
from fevaldesign.sensitivity.scaling import Scaling

#: The most numbers that one request to the model may return, which bounds the memory.
CHUNK = 4_000_000
#: Norms of an influence matrix hold a gradient's fourth power, which overflows soon above this.
_LARGEST_GRADIENT = 1e75
#: For an exact function, the differences' stated error stays below this. Their true one is 1e-9.
_EXACT_ERROR = 3e-3


class GradientSamples(NamedTuple):
    """A QoI at one scenario: ``values`` has the shape (samples,), ``factor`` (samples, inputs)."""

    values: Array
    #: Scaled gradients times the root of the weights, so that ``factor.T @ factor`` is the matrix.
    factor: Array
    #: How far the derivatives' own errors may move the matrix, relative to its trace.
    error: float = 0.0

    @property
    def noise(self) -> float:
        """The `error`, if it is beyond what the differences of an exact function state."""
        return self.error if self.error > _EXACT_ERROR else 0.0


class SensorMatrices(NamedTuple):
    """An observable at one scenario. Arrays have an entry for each sensor, NaN if it failed."""

    matrices: Array  #: of shape (sensors, inputs, inputs)
    mean: Array
    sd: Array
    #: The gradient's root mean square, before any division by the value.
    rms_gradient: Array
    #: The root mean square of the gradient's estimated error.
    error: Array
    #: Why the first sensor that failed did so.
    failure: str | None


def outer(factor: Array) -> Array:
    """Return the influence matrix ``M = sum_s w_s g_s g_s^T`` of a `GradientSamples.factor`.

    ``factor`` has the shape (..., samples, inputs), and the result (..., inputs, inputs).
    """
    return factor.swapaxes(-1, -2) @ factor


def _matrix_error(factor: Array, errors: Array) -> float:
    """Bound the relative change of ``G^T G`` when the factor ``G`` is off by ``errors``."""
    ratio = float(np.linalg.norm(errors) / (np.linalg.norm(factor) or np.inf))
    return 2 * ratio + ratio**2


@dataclass(frozen=True, eq=False)
class Sampler:
    """Evaluates a model over a rule's samples, which it spreads over the ranks. Collective."""

    run: Run
    rule: Rule
    scaling: Scaling

    def _points(self, scenarios: Sequence[Mapping[str, float]]) -> dict[str, Array]:
        """Pair scenarios with samples. Rows of one sample are adjacent, for the model's caches."""
        count = len(self.rule)
        table = np.tile([list(scenario.values()) for scenario in scenarios], (count, 1))
        points = dict(zip(scenarios[0], table.T.astype(float), strict=True))
        return points | {n: c.repeat(len(scenarios)) for n, c in self.rule.columns.items()}

    def gradient_samples(
        self,
        qoi: str,
        scenarios: Sequence[Mapping[str, float]],
        *,
        costly: bool | None = None,
        strict: bool = True,
        population: Columns | None = None,
    ) -> list[GradientSamples | str]:
        """Return the gradients of ``qoi`` at each of ``scenarios``, or the reason why it has none.

        Args:
            costly, population: As in `Schedule`. By default, the population is these points.
            strict: Whether a failure of the model raises an error.
        """
        count, samples = len(scenarios), len(self.rule)
        most = max(1, CHUNK // (samples * (1 + len(self.scaling.inputs))))
        if count > most:
            evaluate = partial(
                self.gradient_samples, qoi, costly=costly, strict=strict, population=population
            )
            parts = [evaluate(scenarios[start : start + most]) for start in range(0, count, most)]
            return [each for part in parts for each in part]
        points = self._points(scenarios)
        # Spare groups take other scenarios of the same sample, if those cost a solve.
        by_sample = samples >= self.run.groups or not costly
        owners = np.arange(samples).repeat(count) if by_sample else None
        outcome = self.run.evaluate(
            qoi,
            points,
            wrt=self.scaling.inputs,
            on_failure="raise" if strict else "mark",
            schedule=Schedule(costly, owners, population or points),
        )
        scaled, scaled_errors = (
            self.scaling.by_output(each, outcome.values)[:, 0]
            for each in self._by_inputs(outcome, points)
        )
        roots = np.sqrt(self.rule.weights)[:, None]
        results: list[GradientSamples | str] = []
        for index, scenario in enumerate(scenarios):
            rows = slice(index, None, count)
            values, gradients = outcome.values[rows], outcome.gradients[rows]
            if not (np.isfinite(values).all() and np.isfinite(gradients).all()):
                errors = {r: text for r, text in outcome.errors.items() if r % count == index}
                own = Outcome(values, gradients, errors or outcome.errors)
                results.append(describe_failure(qoi, take(points, rows), own))
            elif self.scaling.scales is None and values.min() <= 0 <= values.max():
                results.append(
                    f"'{qoi}' is zero or changes sign at {describe(scenario)}, so it has no "
                    "logarithmic sensitivities there"
                )
            elif np.abs(scaled[rows]).max() > _LARGEST_GRADIENT:
                results.append(
                    f"'{qoi}' has a gradient too large to square at {describe(scenario)}"
                )
            else:
                factor = scaled[rows] * roots
                error = _matrix_error(factor, scaled_errors[rows] * roots)
                results.append(GradientSamples(values[:, 0], factor, error))
        return results

    def _by_inputs(self, outcome: Outcome, points: Columns) -> tuple[Array, Array]:
        """Return the gradients and their errors, each scaled by the inputs' sizes."""
        scaled = self.scaling.by_inputs(outcome.gradients, points)
        if outcome.gradient_errors is None:
            return scaled, np.zeros((*outcome.values.shape, 1))
        return scaled, self.scaling.by_inputs(outcome.gradient_errors, points)

    def sensor_matrices(
        self, observable: str, scenario: Mapping[str, float], sensors: Columns
    ) -> SensorMatrices:
        """Return the matrix and the signal of ``observable`` at ``scenario`` and ``sensors``."""
        count, inputs = row_count(sensors), len(self.scaling.inputs)
        matrices, moments = np.zeros((count, inputs, inputs)), np.zeros((4, count))
        signs, first, reason = np.zeros(count), None, None
        population, numbers = self._points([scenario]), np.arange(len(self.rule))
        step = max(1, CHUNK // (count * (1 + inputs)))
        for start in numbers[::step]:
            samples = slice(start, start + step)
            points, weights = take(population, samples), self.rule.weights[samples]
            schedule = Schedule(owners=numbers[samples], population=population)
            outcome = self._evaluate_sensors(observable, points, sensors, schedule)
            values = outcome.values
            if reason is None and not np.isfinite(values + outcome.gradients.sum(axis=2)).all():
                reason = describe_failure(observable, points, outcome)
            # Moments about the first sample lose no digits to a large mean.
            first = values[0] if first is None else first
            with np.errstate(all="ignore"):
                scaled, errors = self._by_inputs(outcome, points)
                squares = (scaled**2).sum(axis=2), (errors**2).sum(axis=2)
                moments += weights @ [values - first, (values - first) ** 2, *squares]
                scaled = self.scaling.by_output(scaled, values) * np.sqrt(weights)[:, None, None]
                matrices += outer(scaled.swapaxes(0, 1))
            signs += np.sign(values).sum(axis=0)
            self.run.progress.advance(len(weights))
        if self.scaling.scales is None:  # the logarithm of a signal through zero has no moments
            matrices[np.abs(signs) < len(self.rule)] = np.nan
        sd = np.sqrt(np.maximum(moments[1] - moments[0] ** 2, 0))
        rms_gradient, error = np.sqrt(moments[2:])
        return SensorMatrices(matrices, first + moments[0], sd, rms_gradient, error, reason)

    def _evaluate_sensors(
        self, observable: str, points: Columns, sensors: Columns, schedule: Schedule
    ) -> Outcome:
        """Evaluate sensors. Where a vectorised model raises, halve them to find those at fault."""
        outcome = self.run.evaluate(
            observable,
            points,
            sensors=sensors,
            wrt=self.scaling.inputs,
            on_failure="mark",
            schedule=schedule,
        )
        count = row_count(sensors)
        if not outcome.errors or count == 1 or self.run.model.sensor_parameters(observable):
            return outcome
        halves = [
            self._evaluate_sensors(observable, points, take(sensors, half), schedule)
            for half in np.array_split(np.arange(count), 2)
        ]
        errors = [
            np.zeros(half.gradients.shape) if half.gradient_errors is None else half.gradient_errors
            for half in halves
        ]
        return Outcome(
            np.hstack([half.values for half in halves]),
            np.hstack([half.gradients for half in halves]),
            halves[0].errors or halves[1].errors,
            np.hstack(errors),
        )
