"""Warnings about the noise that the interval rests on."""

from collections.abc import Mapping

import numpy as np

from fevaldesign.lab.noise.advice import AssumedNoise, pattern_warnings, two_sizes_warnings
from fevaldesign.lab.noise.model import Noise, overruled_by_column, spell_noise
from fevaldesign.lab.noise.patterns import Patterns, Residuals, patterns_of
from fevaldesign.lab.noise.relative import relative_noise_of
from fevaldesign.lab.noise.sweeps import correlated_sweeps, no_sweep_warnings
from fevaldesign.model_error.observations import Observations

#: With fewer experiments, a trend cannot follow the flaw closely enough to leave only noise.
_FEWEST = 20
#: Residuals below this error, or below this share of the noise, have no pattern that matters.
_LEAST_ERROR, _LEAST_SHARE = 1e-3, 0.3


def _pattern_warnings(observations: Observations, index: int, inferred: Noise) -> list[str]:
    """Test what a smooth trend leaves of one observable's errors, taken as independent."""
    readings, is_stated = observations.readings[index], observations.levels[index].stated
    series, noise = readings.series, readings.noise
    if len(series.setups) < _FEWEST:
        return []
    sweep = observations.sweep(index)
    trend, errors = sweep.standardised(inferred.relative)
    residuals = errors - trend @ np.linalg.lstsq(trend, errors)[0]
    level = (inferred.level or 0) / readings.unit_of_noise
    unscaled = residuals * sweep.deviations(inferred.relative)
    if unscaled.std() < _LEAST_ERROR or (is_stated and residuals.std() < _LEAST_SHARE * level):
        return []
    detrended = Residuals(series.setups, readings.linearisation.values, residuals, trend)
    share = relative_noise_of(detrended.fitted, residuals / np.sqrt(readings.repeats.weights))
    share = inferred.level if inferred.relative else share
    curable = not (inferred.relative or noise.by_row or share is None)
    patterns = patterns_of(detrended, len(observations.readings), curable)
    if not (is_stated or noise.relative):  # the kind of noise is inferred
        patterns = Patterns(runs=patterns.runs)
    sweeps = correlated_sweeps(observations.study, series.setups)
    assumed = AssumedNoise(noise, sweeps.axis if sweeps else None, share)
    return pattern_warnings(patterns, assumed, "the interval")


def noise_warnings(
    observations: Observations, source: str, inferred: Mapping[str, Noise]
) -> list[str]:
    """Warn where ``observations``, read from ``source``, contradict the assumed noise.

    ``inferred`` has the posterior median noise of each observable.
    """
    study = observations.study
    notes = two_sizes_warnings(study, inferred)
    for index, readings in enumerate(observations.readings):
        noise, name, given = readings.noise, readings.noise.observable, None
        if noise.by_row:
            notes += overruled_by_column(study, name, source)
            given = f"the column noise_sd, with its median of {readings.unit_of_noise:.3g},"
        elif noise.size is not None:
            given = f"the stated noise of {spell_noise(noise.size)}"
        if given is not None and not observations.levels[index].stated:
            notes.append(
                f"The repeats of '{name}' scatter by {spell_noise(inferred[name].size or 0.0)}, "
                f"more than {given} explains. Their own scatter was used, as noise. If they are of "
                "different specimens, label those, and give the parameters that differ a scatter."
            )
        if index not in observations.drifts and observations.contrasts is None:
            notes += _pattern_warnings(observations, index, inferred[name])
            if noise.correlated:
                notes += no_sweep_warnings(study, readings.series.setups)
    return notes
