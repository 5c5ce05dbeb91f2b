"""The comparison of ASME V&V 20: the error beside its three standard uncertainties."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fevaldesign.errors import InputError
from fevaldesign.lab.data import ObservedSeries, name_of
from fevaldesign.lab.noise.model import Noise
from fevaldesign.methods.validate.results import ComparisonError, JudgedExperiment
from fevaldesign.study import Study
from fevaldesign.study.distributions import centres
from fevaldesign.verification.estimator import COVERAGE_FACTOR, Estimator
from fevaldesign.verification.results import estimate_warnings


def _standard_error(noise: Noise | None, experiment: JudgedExperiment) -> float | None:
    """Return that of the mean reading, by the larger of the stated noise and the scatter."""
    deviations = [float(experiment.readings.std(ddof=1))] if experiment.count > 1 else []
    if noise is not None and noise.level is not None:
        deviations.append(noise.level * noise.sizes(np.array(experiment.data_mean)).item())
    return max(deviations) / math.sqrt(experiment.count) if deviations else None


def with_comparisons(
    study: Study, estimator: Estimator, series: ObservedSeries, judged: Sequence[JudgedExperiment]
) -> tuple[list[JudgedExperiment], list[str]]:
    """Return ``judged``, the experiments of ``series``, with their comparison errors. Collective.

    ``estimator`` gives their discretisation errors. The second result is any warnings.
    """
    noise, warnings = None, []
    with suppress(InputError):  # the verdict does not rest on the keys of [calibration]
        noise = Noise.of(study, series.setups.observable)
    errors = bands = np.full(len(judged), np.nan)
    if estimator.method is not None:
        estimates = estimator.at(series.setups, centres(study.parameters), strict=False)
        warnings = estimate_warnings(series.setups, estimates, estimator.method)
        errors = np.where(estimates.convergence == "divergent", np.nan, estimates.errors)
        bands = np.abs(errors) + estimates.uncertainties
    experiments = []
    for each, error, band in zip(judged, errors.tolist(), bands.tolist(), strict=True):
        numerical = None if math.isnan(error) else band / COVERAGE_FACTOR
        experimental = _standard_error(noise, each)
        comparison = ComparisonError(
            error=each.model_mean - each.data_mean,
            numerical=numerical,
            input=each.model_sd,
            experimental=experimental,
            validation=math.hypot(numerical or 0, each.model_sd, experimental or 0),
            mesh_error=None if math.isnan(error) else error,
        )
        experiments.append(replace(each, comparison=comparison))
    is_coarse = np.abs(errors) > 0.5 * np.array([each.tolerance for each in judged])
    if is_coarse.any():
        first = int(is_coarse.argmax())
        warnings.append(
            f"The mesh's error is over half the tolerance in {is_coarse.sum():,} of the "
            f"experiments: {errors[first]:+.3g} in {name_of(judged[first], study)}. So the verdict "
            "judges this mesh as well as the physics. Refine it, and validate again."
        )
    return experiments, warnings
