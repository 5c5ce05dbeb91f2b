"""The warnings about a fit and its residuals."""

from collections.abc import Iterable

import numpy as np

from fevaldesign.errors import describe
from fevaldesign.lab.data import LabData
from fevaldesign.lab.noise.advice import AssumedNoise, pattern_warnings
from fevaldesign.lab.noise.model import overruled_by_column, spell_noise
from fevaldesign.lab.noise.sweeps import correlated_sweeps, no_sweep_warnings
from fevaldesign.lab.tables.body import listed
from fevaldesign.methods.calibrate.fitting import CONVERGED_GAP, Fit
from fevaldesign.methods.calibrate.goodness import Goodness
from fevaldesign.methods.calibrate.identifiability import spell
from fevaldesign.methods.calibrate.laplace import Laplace
from fevaldesign.methods.calibrate.non_gaussian import NonGaussianWeighting
from fevaldesign.methods.calibrate.search import are_distinct
from fevaldesign.methods.calibrate.weighting import Weighting
from fevaldesign.study import Study
from fevaldesign.study.values import Relative

#: Another optimum fits about as well within this deviance, which is a likelihood ratio of 20.
_RIVAL_DEVIANCE = 6
#: A drift that is longer than this share of all sweeps together can hardly be told from the signal.
_LONG_DRIFT = 0.5


def _misfit_warnings(goodness: Goodness) -> list[str]:
    """Warn of residuals beyond the stated noise, or else beyond the scatter of repeats."""
    test, weighting = goodness.misfit_test, goodness.weighting
    if test is None or test.passes:
        return []
    size, level = (
        spell_noise(Relative(each) if weighting.noise.relative else each)
        for each in (goodness.size, test.level)
    )
    excess = f"{size} in size, more than {test.source} ({level}) explains"
    if weighting.series.noise_sd is not None:
        excess = f"{goodness.size / test.level:.3g} times what the column noise_sd explains"
    return [
        f"The residuals of '{weighting.observable}' are {excess}, by {test.name}. The model may "
        "not fit these data, and the standard errors then understate the uncertainty."
    ]


def _unexplained(every: list[Goodness]) -> list[Goodness]:
    """Return the observables left unexplained. A flat one is harmless if others are explained."""
    varying = [each for each in every if each.explained is not None]
    failed = [each for each in varying if each.explains_nothing]
    if len(failed) == len(varying):
        return failed
    return [each for each in failed if each.misfit_test or each.patterns.runs is not None]


def _unexplained_warning(goodness: Goodness) -> str:
    return (
        f"The fit explains next to nothing of the data: {max(goodness.explained or 0, 0):.0%} of "
        f"the variation in '{goodness.weighting.observable}'. Do not rely on the estimate. The "
        "search may have missed the optimum, so centre the priors on a better guess. Otherwise the "
        "model or the units are wrong, or the noise swamps the signal."
    )


def _pattern_warnings(study: Study, goodness: Goodness) -> list[str]:
    weighting, patterns = goodness.weighting, goodness.patterns
    series = weighting.series
    if patterns.runs is None and patterns.funnel is None:
        return []
    sweeps = weighting.sweeps or correlated_sweeps(study, series.setups)
    assumed = AssumedNoise(weighting.noise, sweeps.axis if sweeps else None, goodness.share)
    return pattern_warnings(patterns, assumed, "the standard errors")


def _noise_warnings(study: Study, source: str, goodness: Goodness, level: float) -> list[str]:
    """Warn where the noise was not taken just as the study says."""
    weighting, notes = goodness.weighting, []
    name, floor = weighting.observable, weighting.noise.floor
    if weighting.series.noise_sd is not None:
        notes += overruled_by_column(study, name, source)
    if weighting.noise.correlated and weighting.sweeps is None:
        notes += no_sweep_warnings(study, weighting.series.setups)
    if goodness.is_noise_free:
        return notes
    sweeps, drift = weighting.sweeps, weighting.drift
    is_long = sweeps and drift and drift.likeliest.length > _LONG_DRIFT * sweeps.spans.sum()
    if is_long and study.calibration.correlation_length is None:
        notes.append(
            f"The residuals of '{name}' stay correlated over most of the record, so a drift can "
            "hardly be told from the signal, and the standard errors may be too small. The model "
            "may be wrong. If not, add separate runs, or state calibration.correlation_length."
        )
    if floor is not None and floor.estimated:
        notes.append(
            f"The noise of '{name}' is not wholly relative: the residuals do not shrink with the "
            f"value below about {floor.value:.3g}. So a constant noise of "
            f"{level * floor.value:.3g} was added to it. If the noise is of one size, set noise = "
            '"constant" under [calibration], with no percentage in noise_sd.'
        )
    return notes


def _downweighted_warnings(source: str, weighting: Weighting) -> list[str]:
    if not isinstance(weighting, NonGaussianWeighting) or not np.any(weighting.outliers):
        return []
    return [
        f"{source}: the reading(s) of '{weighting.observable}' in row(s) "
        f"{listed(weighting.series.rows[weighting.outliers])} look like outliers, and count for "
        "little under the robust likelihood."
    ]


def _outlier_warning(data: LabData, goodness: Goodness) -> str:
    series, readings = goodness.weighting.series, goodness.outliers
    more = f" So do those in row(s) {listed(series.rows[readings[1:]])}." * (len(readings) > 1)
    return (
        f"{data.place(series, readings[0])}: the reading {series.values[readings[0]]:.6g} of "
        f"'{series.setups.observable}' looks like an outlier: its residual is too large for the "
        f"noise, by a generalised ESD test at 0.1%.{more} It pulls the estimate, and widens the "
        'errors. Check it, or set outliers = "robust" under [calibration].'
    )


def residual_warnings(study: Study, data: LabData, laplace: Laplace) -> list[str]:
    """Warn of what the residuals of ``laplace.fit`` on ``data`` show, the gravest first."""
    every = laplace.goodness
    failed = _unexplained(every)
    notes = [_unexplained_warning(each) for each in failed]
    for goodness, level in zip(every, laplace.noise, strict=True):
        if len(goodness.outliers) and not goodness.weighting.noise.robust:
            notes.append(_outlier_warning(data, goodness))  # and the noise is not to blame
        else:
            notes += _misfit_warnings(goodness)
            notes += [] if goodness in failed else _pattern_warnings(study, goodness)
        notes += _noise_warnings(study, data.source, goodness, level)
    for weighting in laplace.fitter.likelihood.weightings:
        notes += _downweighted_warnings(data.source, weighting)
    return notes


def fit_warnings(laplace: Laplace, others: Iterable[Fit], finished: bool) -> list[str]:
    """Warn of what ``laplace.fit`` leaves open, and if ``finished`` of rivals among ``others``."""
    fitter, fit, notes = laplace.fitter, laplace.fit, []
    names = fitter.prior.names
    cure = "Fix a parameter, or add experiments: 'fevaldesign design-calibration' chooses them."
    for direction in laplace.weak:
        reason = spell(direction, names, fit.vector)
        rests = " The result rests on the prior there." if fitter.use_prior else ""
        notes.append(f"Unidentifiable from these data: {reason}.{rests} {cure}")
    if not laplace.has_noise:
        notes.append(
            "There are no more readings than parameters, so the noise and the standard errors "
            "cannot be estimated. State calibration.noise_sd, or add readings."
        )
    if not finished:
        return notes
    if laplace.has_noise and fitter.gap(fit) > CONVERGED_GAP:
        notes.append(
            f"The fit has not converged: its optimum may lie {fitter.gap(fit):.2g} standard errors "
            "away. Centre the priors on a better start, and run 'fevaldesign check'."
        )
    if bounded := [name for name, at in zip(names, fitter.at_bounds(fit), strict=True) if at]:
        notes.append(
            f"The best fit has {', '.join(bounded)} at a bound of the prior, where standard errors "
            "are only a guide. Widen the prior, unless the bound is physical."
        )
    for other in others if laplace.has_noise and not laplace.weak else ():
        if (
            other.deviance < fit.deviance + _RIVAL_DEVIANCE
            and are_distinct(fitter, fit, other)
            and fitter.gap(other) < CONVERGED_GAP
        ):
            where = describe(fitter.prior.named(other.vector))
            notes.append(
                f"Another optimum fits about as well: {where}. The standard errors and samples "
                "describe only the first. Bound the priors to rule one out."
            )
            break
    return notes
