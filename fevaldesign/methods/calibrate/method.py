"""The calibration process: from lab data to estimates, their errors and their distribution."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import InputError, Stopped
from fevaldesign.lab.data import LabData
from fevaldesign.lab.data_files import Data, load_lab_data
from fevaldesign.lab.noise.model import as_stored
from fevaldesign.lab.noise.screening import Outlier
from fevaldesign.lab.trajectories import Trajectory, trajectories
from fevaldesign.methods.calibrate import approximation, cautions, chains
from fevaldesign.methods.calibrate.approximation import Approximation
from fevaldesign.methods.calibrate.draws import Chain, ChainDraws, Marginal
from fevaldesign.methods.calibrate.fitting import Fit, Fitter
from fevaldesign.methods.calibrate.laplace import Laplace, estimate_fields
from fevaldesign.methods.calibrate.likelihood import Likelihood
from fevaldesign.methods.calibrate.noise_results import (
    NoiseModel,
    ShownResiduals,
    noise_model,
    noise_of_a_reading,
    shown_residuals,
)
from fevaldesign.methods.calibrate.outliers import screened_fits
from fevaldesign.methods.calibrate.priors import Prior
from fevaldesign.methods.calibrate.proposal import normal_within
from fevaldesign.methods.field_maps import ParameterPosterior
from fevaldesign.methods.result import Result, provenance
from fevaldesign.model.run import running
from fevaldesign.records import for_figures
from fevaldesign.runtime.seeds import Stream
from fevaldesign.study import Study
from fevaldesign.study.distributions import parse_parameter
from fevaldesign.study.names import refuse
from fevaldesign.study.study import fingerprint

if TYPE_CHECKING:
    from fevaldesign.model_error.specimens.components import ScatterEstimate

#: How many joint samples a result keeps: as many as a cheap model's influence matrix uses.
_SAMPLES = 4096


@dataclass(frozen=True, kw_only=True, eq=False)
class Calibration(Result):
    """The result of `calibrate`. After MCMC, the estimate is the posterior's mean."""

    file_stem = "calibration"

    method: str
    estimate: Mapping[str, float]
    #: Not finite, and null in the file, for a parameter that the data do not determine.
    standard_error: Mapping[str, float]
    #: In the order of ``estimate``.
    covariance: Array
    #: By observable, as stated or as estimated. A relative noise is a text such as "5%", and that
    #: of rows with their own is the median.
    noise_sd: Mapping[str, float | str]
    #: By observable, the kind of noise and its estimated correlation.
    noise: Mapping[str, NoiseModel] = field(default_factory=dict)
    #: By observable, the root mean square of the residuals at the best fit.
    residual_rms: Mapping[str, float]
    readings: int
    data_hash: str
    #: Directions in the parameters along which the readings hardly change.
    unidentifiable: tuple[Mapping[str, float], ...]
    posterior: Mapping[str, Marginal] | None = None
    chain: Chain | None = None
    #: Joint samples: from the chain, or of the distribution about the estimate.
    samples: Mapping[str, Array] | None
    approximation: Approximation | None = None
    #: The readings that were left out. ``readings`` does not count them.
    outliers: tuple[Outlier, ...] = ()
    #: By parameter, its scatter between specimens, with a 95% interval. ``estimate`` is then the
    #: population's mean.
    scatter: Mapping[str, "ScatterEstimate"] = field(default_factory=dict)
    #: By label, each specimen's own value of those parameters.
    specimens: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    #: By observable, two rows: the best fit's value for each reading, and the reading.
    fitted: Mapping[str, Array] = for_figures()
    residuals: Mapping[str, ShownResiduals] = for_figures()
    #: A few walkers' draws, of shape (steps, walkers, parameters).
    walks: Array | None = for_figures()
    trajectories: tuple[Trajectory, ...] = for_figures(())
    notes: tuple[str, ...] = for_figures(())

    def parameter_posterior(self) -> ParameterPosterior:
        return ParameterPosterior(
            list(self.estimate), self.covariance, np.array([*self.estimate.values()])
        )

    @property
    def parameters(self) -> dict[str, Any]:
        """The study's parameters after calibration, for ``study.replace(parameters=...)``."""
        if not self.finished:
            raise InputError("this calibration was stopped. Run it again to finish it.")
        if self.samples is None:
            cure = 'A prior would give one: use method = "map" or "mcmc".'
            raise InputError(f"this calibration gives no distribution. {cure}")
        calibrated = {**self.study.parameters, **self.samples}
        source = f"a calibration on {self.readings:,} readings, with the hash {self.data_hash[:16]}"
        for name in dict.fromkeys([*self.samples, *self.scatter]) if self.scatter else ():
            scatter = self.scatter[name].as_keys() if name in self.scatter else {}
            entry = {"value": calibrated[name], "source": source, **scatter}
            calibrated[name] = parse_parameter(entry)
        return calibrated


def _check_noise(study: Study, likelihood: Likelihood, parameters: int) -> None:
    if study.calibration.method == "least_squares" and len(likelihood.series) == 1:
        return  # the estimate does not depend on the noise
    for index in np.flatnonzero(likelihood.unknown & (likelihood.counts <= parameters)):
        count, observable = likelihood.counts[index], likelihood.observables[index]
        raise refuse(
            study,
            "calibration.noise_sd",
            f"{count} reading(s) of '{observable}' are too few to "
            f"estimate its noise beside {parameters} parameter(s). State the noise here.",
        )


def _distribution(
    laplace: Laplace, sampled: ChainDraws | None, samples: Array | None
) -> dict[str, Any]:
    """Return the fields that describe the parameters' distribution."""
    prior, vector, covariance = laplace.fitter.prior, laplace.fit.vector, laplace.covariance
    fields: dict[str, Any] = {}
    if sampled is not None:
        kept = sampled.kept
        vector, covariance = kept.mean(axis=0), np.atleast_2d(np.cov(kept.T))
        samples = sampled.samples(_SAMPLES, prior.study.seed)
        fields = {"posterior": prior.named(sampled.marginals), "chain": sampled.chain}
        fields["walks"] = sampled.draws[:, :6].copy()  # as many as one figure can show apart
    elif samples is None and np.isfinite(covariance).all():  # a run that was stopped
        samples = normal_within(prior, vector, laplace.root, _SAMPLES, prior.study.seed)
    return fields | estimate_fields(prior, vector, covariance, samples, laplace.weak)


def _curves(study: Study, laplace: Laplace, samples: Any) -> list[Trajectory]:
    run, likelihood = laplace.fitter.run, laplace.fitter.likelihood
    columns = None
    if samples is not None and laplace.fitter.effort.cheap:
        columns = laplace.fitter.prior.columns(np.column_stack(list(samples.values())))
    curves = []
    for series, bands in zip(likelihood.series, laplace.bands(), strict=True):
        try:
            curves += trajectories(study, run, series, bands, columns)
        except Stopped:  # a figure is not worth another run
            curves += trajectories(study, run, series, bands, None)
    return curves


def _estimate(study: Study, data: LabData, fitter: Fitter, study_hash: str) -> Calibration:
    """Calibrate the parameters on data that have been read. Collective."""
    method, prior, run = study.calibration.method, fitter.prior, fitter.run
    _check_noise(study, fitter.likelihood, len(prior))
    if method == "mcmc":
        chains.chain_size(study, fitter)  # refuses bad options before any solve
    stopped, sampled, samples, described, laplace = None, None, None, None, None
    fits, outliers, of_samples = list[Fit](), list[Outlier](), list[str]()
    data_hash = data.digest
    try:
        with run.progress.stage("Best fit"):
            fits, data, outliers = screened_fits(study, data, fitter)
        laplace = Laplace(fitter, fits[0])
        if method == "mcmc":
            root = laplace.with_rows(prior.root_precision).root
            tested = approximation.best_coordinates(laplace, root)
            described = approximation.describe(laplace, tested)
            sampled = chains.sample(study, fitter, tested.target)
            stopped = sampled.stopped
        elif np.isfinite(laplace.covariance).all():
            samples, described, of_samples = approximation.draw(laplace, _SAMPLES)
    except Stopped as stop:
        if fitter.best is None:
            raise
        stopped, fits = stop, fits or [fitter.best]

    fit, likelihood = fits[0], fitter.likelihood
    laplace = laplace or Laplace(fitter, fit)
    warnings = [f"This is the best so far: the run was {stopped}"] if stopped else []
    warnings += chains.chain_warnings(sampled, prior) if sampled else []
    warnings += cautions.fit_warnings(laplace, fits[1:], stopped is None)
    warnings += [] if stopped else cautions.residual_warnings(study, data, laplace)
    warnings += [*of_samples, *(prior.warnings if fitter.use_prior else []), *data.warnings]
    fields = _distribution(laplace, sampled, samples)

    def by_observable(values: Iterable[Any]) -> dict[str, Any]:
        return dict(zip(likelihood.observables, values, strict=True))

    levels = np.where(likelihood.unknown & (not laplace.has_noise), np.nan, laplace.noise)
    with_levels = list(zip(likelihood.weightings, levels.tolist(), strict=True))
    fitted = [
        np.array([each.predicted[each.weighting.series.experiment], each.weighting.series.values])
        for each in laplace.goodness
    ]
    return Calibration(
        provenance=provenance(study, run.comm.size, study_hash),
        finished=stopped is None,
        warnings=tuple(warnings),
        study=study,
        method=method,
        data_hash=data_hash,
        approximation=described,
        outliers=tuple(outliers),
        noise_sd=by_observable(as_stored(noise_of_a_reading(*each)) for each in with_levels),
        noise=by_observable(noise_model(*each) for each in with_levels),
        residual_rms=by_observable(float(np.sqrt(np.mean((y - fit) ** 2))) for fit, y in fitted),
        readings=sum(len(series.values) for series in likelihood.series),
        fitted=by_observable(fitted),
        residuals=by_observable(map(shown_residuals, laplace.goodness, levels.tolist())),
        trajectories=tuple(_curves(study, laplace, None if stopped else fields["samples"])),
        notes=tuple(data.notes),
        **fields,
    )


def _estimate_means(study: Study, data: LabData, fitter: Fitter, study_hash: str) -> Calibration:
    """Calibrate the population's means and scatter, where specimens differ. Collective."""
    from fevaldesign.methods.calibrate.mixed_effects import MixedFit  # others need not load these
    from fevaldesign.methods.calibrate.specimens import fields_of

    run, rng, data_hash = fitter.run, Stream.SCATTER_IN_CALIBRATE.of(study.seed), data.digest
    with run.progress.stage("Best fit of all specimens as one"):
        (pooled, *_), data, _ = screened_fits(study, data, fitter)
        laplace = Laplace(fitter, pooled)
        tested = approximation.best_coordinates(laplace, laplace.root)
    with run.progress.stage("Fit of each specimen"):
        fit = MixedFit(fitter, data.series)
        fit.run(pooled.vector, rng)
    fields, warnings = fields_of(study, data, fit, tested.target.prior, _SAMPLES, rng)
    return Calibration(
        provenance=provenance(study, run.comm.size, study_hash),
        warnings=(*warnings, *(fitter.prior.warnings if fitter.use_prior else []), *data.warnings),
        study=study,
        method=study.calibration.method,
        data_hash=data_hash,
        readings=sum(len(series.values) for series in data.series),
        notes=tuple(data.notes),
        **fields,
    )


def calibrate(
    study: Study,
    data: Data,
    *,
    comm: Any = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    max_time: float | None = None,
) -> Calibration:
    """Estimate the uncertain parameters from lab data, given as for `validate`.

    Collective on ``comm``, all ranks by default. With a ``checkpoint`` folder, a run that a signal
    or ``max_time`` (in seconds) has stopped goes on when it is called again.

    >>> from fevaldesign import FunctionModel, Study
    >>> model = FunctionModel({"force": lambda stretch, stiffness: stretch * stiffness})
    >>> prior = {"distribution": "uniform", "lower": 0, "upper": 10}
    >>> study = Study(model=model, parameters={"stiffness": prior})
    >>> result = calibrate(study, {"stretch": [1, 2], "value": [2.2, 3.9]}, progress=False)
    >>> round(result.estimate["stiffness"], 6), round(result.standard_error["stiffness"], 6)
    (2.0, 0.1)
    """
    lab_data = load_lab_data(study, data, comm, distances=False, specimens=True)
    likelihood, identity = Likelihood.of(study, lab_data), fingerprint(study)
    with running(
        study.model,
        rigs=study.rig_models,
        comm=comm,
        progress=progress,
        checkpoint=checkpoint,
        max_time=max_time,
        method=Calibration.file_stem,
        identity=identity,
    ) as run:
        fitter = Fitter(run, likelihood, Prior(study, "calibrate"))
        estimate = _estimate_means if study.scatter else _estimate
        return estimate(study, lab_data, fitter, identity)
