"""The description of an influence matrix that results share."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError
from fevaldesign.model.effort import effort_for
from fevaldesign.records import Record, for_figures
from fevaldesign.sensitivity import rules
from fevaldesign.sensitivity.distances import eigenpairs
from fevaldesign.sensitivity.jumps import rounded_inputs
from fevaldesign.sensitivity.sampler import GradientSamples, outer
from fevaldesign.sensitivity.target import Target
from fevaldesign.sensitivity.taylor import taylor_test
from fevaldesign.study.distributions import centres

#: An input with more than this share of the trace decides a design nearly alone.
_DOMINANT_SHARE = 0.9
#: A relative sampling error that is no longer small beside the distances that are compared.
LARGE_ERROR = 0.02
#: The same for the derivatives' error, which is a bound, and a few times the likely error.
_LARGE_DERIVATIVE_ERROR = 0.05


@dataclass(frozen=True, kw_only=True, eq=False)
class Distribution(Record):
    """A QoI over the parameters."""

    name: str
    mean: float
    sd: float
    #: The 2.5%, 50% and 97.5% points.
    quantiles: tuple[float, ...]
    #: Equally likely values.
    values: Array = for_figures()


@dataclass(frozen=True, kw_only=True, eq=False)
class Spectrum(Record):
    """A QoI's influence matrix at one scenario. Row ``i`` of the eigenvectors is of value ``i``."""

    scenario: Mapping[str, float]
    qoi: Distribution
    matrix: Array
    eigenvalues: Array
    eigenvectors: Array
    sampling_error: float | None
    #: The relative error that the derivatives' own errors may add. Zero if they are exact.
    derivative_error: float
    #: What each input's derivative was multiplied by, or None under "log".
    scales: Mapping[str, float] | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings(Record):
    """How the matrices were made and compared."""

    sampling: str
    samples: int
    scaling: str
    norm: str


def _distribution(target: Target, values: Array) -> Distribution:
    rule = target.sampler.rule
    mean = values[0] + rule.weights @ (values - values[0])
    sd = np.sqrt(rule.weights @ (values - mean) ** 2)
    if rule.method == "gauss":
        values = rules.interpolated(target.study.parameters, rule, values)
    return Distribution(
        name=target.qoi,
        mean=float(mean),
        sd=float(sd),
        quantiles=tuple(np.quantile(values, [0.025, 0.5, 0.975]).tolist()),
        values=values,
    )


def spectrum(
    target: Target,
    scenario: Mapping[str, float],
    gradients: GradientSamples,
    sampling_error: float | None,
) -> Spectrum:
    """Describe the matrix of ``gradients`` at ``scenario``, with its relative sampling error."""
    matrix, scaling = outer(gradients.factor), target.sampler.scaling
    eigenvalues, eigenvectors = eigenpairs(matrix)
    scales = scaling.scales
    return Spectrum(
        scenario=dict(scenario),
        qoi=_distribution(target, gradients.values),
        matrix=matrix,
        eigenvalues=eigenvalues,
        eigenvectors=eigenvectors,
        sampling_error=sampling_error,
        derivative_error=gradients.error,
        scales=None if scales is None else dict(zip(scaling.inputs, scales.tolist(), strict=True)),
    )


def prediction_spectrum(target: Target) -> Spectrum:
    """Describe the matrix of ``target`` at its own scenario. Collective."""
    error = target.sampling_error(target.scenario, target.gradients)
    return spectrum(target, target.scenario, target.gradients, error)


def settings(target: Target) -> Settings:
    """Return how the matrices of ``target`` are made and compared."""
    rule, study = target.sampler.rule, target.study
    scaling = study.scaling if isinstance(study.scaling, str) else "table"
    return Settings(sampling=rule.method, samples=len(rule), scaling=scaling, norm=study.norm)


def error_warnings(at: Spectrum, where: str) -> list[str]:
    """Warn of the larger of the two errors of ``at``, whose scenario ``where`` names."""
    if at.derivative_error > max(_LARGE_DERIVATIVE_ERROR, at.sampling_error or 0):
        size = f"up to {at.derivative_error:.0%}" if at.derivative_error < 1 else "its whole size"
        return [
            f"The matrix at {where} may be off by {size}, as the model's derivatives are unsure, "
            "and distances are no surer than that. More samples will not help: the model needs "
            "more digits, a stricter solver, or its own gradients."
        ]
    if at.sampling_error is None:
        return [f"The sampling error of the matrix at {where} could not be estimated."]
    if at.sampling_error > max(LARGE_ERROR, at.derivative_error):
        return [
            f"The matrix at {where} has a sampling error of about {at.sampling_error:.0%}, and "
            "distances are no surer than that. Raise samples under [sampling]."
        ]
    return []


def prediction_warnings(target: Target, prediction: Spectrum) -> list[str]:
    """Warn where ``prediction`` rests on units, few samples or a wrong gradient. Collective."""
    notes = [*target.sampler.scaling.warnings, *error_warnings(prediction, "the prediction")]
    study = target.study
    point = {**target.scenario, **centres(study.parameters)}
    tests_gradients = effort_for(study.model).always_tests_gradients
    if target.gradients.error or tests_gradients:
        notes += [
            f"'{target.qoi}' jumps halfway between whole values of '{name}', so it rounds that "
            "control, and its derivative misses the effect. Let the function take it smoothly, and "
            "list whole numbers under [lab]."
            for name in rounded_inputs(target.sampler.run, target.qoi, point, study.controls)
        ]
    if tests_gradients:
        with suppress(ComputationError):
            tests = taylor_test(study, target.sampler.run, target.qoi, point)
            notes += [
                f"{test.describe()} Do not rely on this result."
                for test in tests
                if not test.passed
            ]
    shares = np.diag(target.matrix) / np.trace(target.matrix)
    if study.scaling == "none" and len(shares) > 1 and shares.max() > _DOMINANT_SHARE:
        notes.append(
            f"The input '{study.inputs[shares.argmax()]}' dominates the unscaled matrix of "
            f"'{target.qoi}', with {shares.max():.1%} of its trace. That share, and so the design, "
            'depend on units. The option scaling = "prediction" or "log" ends that.'
        )
    return notes
