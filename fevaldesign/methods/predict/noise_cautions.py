"""Reasons to doubt the noise that the interval rests on, in words."""

from collections.abc import Mapping

import numpy as np

from fevaldesign.lab.noise.advice import Assumed, pattern_warnings
from fevaldesign.lab.noise.model import Noise, overruled_by_column, spell_noise
from fevaldesign.lab.noise.patterns import Patterns, Residuals, patterns_of
from fevaldesign.lab.noise.sweeps import correlated_sweeps, no_sweep_warnings
from fevaldesign.model_error.evidence import Evidence
from fevaldesign.model_error.noise import instrument_noise
from fevaldesign.study.values import Relative

#: With fewer experiments, a trend cannot follow the flaw closely enough to leave only noise.
_FEWEST = 20
#: Residuals below this error, or below this share of the noise, have no pattern that matters.
_LEAST_ERROR, _LEAST_SHARE = 1e-3, 0.3


def _pattern_warnings(evidence: Evidence, index: int, noise: float | Relative) -> list[str]:
    """Test what a smooth trend leaves of one observable's errors, taken as independent."""
    study, series, known = evidence.subject.study, evidence.series[index], evidence.noises[index]
    if len(series.setups) < _FEWEST:
        return []
    sweep, relative = evidence.sweep(index), isinstance(noise, Relative)
    trend, errors = sweep.standardised(relative)
    residuals = errors - trend @ np.linalg.lstsq(trend, errors)[0]
    level = noise.fraction if isinstance(noise, Relative) else noise / known.unit
    left = residuals * sweep.deviations(relative)
    if left.std() < _LEAST_ERROR or (known.stated and residuals.std() < _LEAST_SHARE * level):
        return []
    name, by_row = series.setups.observable, series.noise_sd is not None
    stated = Noise.of(study, name)
    found = Residuals(series.setups, evidence.scales[index].model, residuals, trend)
    patterns = patterns_of(found, len(evidence.series), constant=not (relative or by_row))
    if not (known.stated or stated.relative):  # the kind of noise is inferred
        patterns = Patterns(runs=patterns.runs)
    sweeps = correlated_sweeps(study, series.setups)
    share = float(np.std(left / sweep.deviations(relative=True)))
    assumed = Assumed(Noise.of_readings(study, series), sweeps.axis if sweeps else None, share)
    return pattern_warnings(patterns, assumed, "the interval")


def noise_warnings(
    evidence: Evidence, source: str, inferred: Mapping[str, float | Relative]
) -> list[str]:
    study, notes = evidence.subject.study, []
    for index, (name, noise) in enumerate(inferred.items()):
        series, known = evidence.series[index], evidence.noises[index]
        stated, given = instrument_noise(study, name), None
        if series.noise_sd is not None:
            notes += overruled_by_column(study, name, source)
            given = f"the column noise_sd, with its median of {known.unit:.3g},"
        elif stated is not None:
            given = f"the stated noise of {spell_noise(stated)}"
        if given is not None and not known.stated:
            notes.append(
                f"The repeats of '{name}' scatter by {spell_noise(noise)}, more than {given} "
                "explains. Their own scatter was used."
            )
        if index not in evidence.drifts:
            notes += _pattern_warnings(evidence, index, noise)
            if Noise.of(study, name).correlated:
                notes += no_sweep_warnings(study, series.setups)
    return notes
