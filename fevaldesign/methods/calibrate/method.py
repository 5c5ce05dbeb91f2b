"""The calibration process: from lab data to estimates, their errors and their distribution."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from fevaldesign.columns import Array
from fevaldesign.errors import InputError, Stopped, describe
from fevaldesign.lab.data import LabData
from fevaldesign.lab.data_files import Data, load_lab_data
from fevaldesign.lab.trajectories import BAND, Trajectory, trajectories
from fevaldesign.methods.calibrate import chains
from fevaldesign.methods.calibrate.fitting import CONVERGED_GAP, Fit, Fitter
from fevaldesign.methods.calibrate.identifiability import Information, spell
from fevaldesign.methods.calibrate.likelihood import Likelihood, WithMisfit
from fevaldesign.methods.calibrate.priors import Prior
from fevaldesign.methods.result import Result, provenance
from fevaldesign.model.run import Run, running
from fevaldesign.records import for_figures
from fevaldesign.study import Study
from fevaldesign.study.names import refuse
from fevaldesign.study.study import fingerprint

#: How many joint samples a result keeps: as many as a cheap model's influence matrix uses.
_SAMPLES = 4096
#: Degrees of freedom are counted in fractions, and fewer than this round to none.
_LEAST_FREEDOM = 0.5
#: Residuals less likely than this are a misfit. It is low, so that a right model is seldom blamed.
_MISFIT_LEVEL = 1e-3
#: Another optimum is distinct if it lies this many standard errors away, and, for data with hardly
#: any noise, if some parameter also differs by this share.
_DISTINCT_ERRORS, _DISTINCT_SHARE = 10, 1e-4
#: It fits about as well within this deviance, which is a likelihood ratio of 20.
_RIVAL_DEVIANCE = 6
#: As many walks as one figure can show apart.
_SHOWN_WALKERS = 6
_NO_DISTRIBUTION = 'A prior would give one: use method = "map" or "mcmc".'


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
    #: By observable, as stated or as estimated.
    noise_sd: Mapping[str, float]
    #: By observable, the root mean square of the residuals at the best fit.
    residual_rms: Mapping[str, float]
    readings: int
    data_hash: str
    #: Directions in the parameters along which the readings hardly change.
    unidentifiable: tuple[Mapping[str, float], ...]
    posterior: Mapping[str, chains.Marginal] | None = None
    chain: chains.Chain | None = None
    #: Joint samples: from the chain, or of a normal about the estimate within the prior's bounds.
    samples: Mapping[str, Array] | None
    #: By observable, two rows: the best fit's value for each reading, and the reading.
    fitted: Mapping[str, Array] = for_figures()
    #: A few walkers' draws, of shape (steps, walkers, parameters).
    walks: Array | None = for_figures()
    trajectories: tuple[Trajectory, ...] = for_figures(())
    notes: tuple[str, ...] = for_figures(())

    @property
    def parameters(self) -> dict[str, Any]:
        """The study's parameters after calibration, for ``study.replace(parameters=...)``."""
        if not self.finished:
            raise InputError("this calibration was stopped. Run it again to finish it.")
        if self.samples is None:
            raise InputError(f"this calibration gives no distribution. {_NO_DISTRIBUTION}")
        return {**self.study.parameters, **self.samples}


def with_misfit(study: Study, data: LabData) -> WithMisfit:
    """Return the model that the `Run` of `estimate` must be opened on."""
    return WithMisfit(study.model, Likelihood(study, data))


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


class _Laplace:
    """The normal approximation about a fit.

    Its covariance is ``(J^T J + H)^-1``, with the Jacobian ``J`` in units of the noise, and the
    curvature ``H`` of minus the log-prior where the method uses one.
    """

    def __init__(self, fitter: Fitter, fit: Fit) -> None:
        likelihood, prior = fitter.likelihood, fitter.prior
        self.fitter, self.fit = fitter, fit
        self._curvature = [prior.derivatives(fit.vector)[1]] if fitter.use_prior else []
        # Each observable loses the degrees of freedom that its readings spend on the fit.
        jacobians = fitter.linearise(fit, fitter.noise(fit))[1]
        root = Information(np.vstack([*jacobians, *self._curvature])).root
        spent = np.array([((part @ root) ** 2).sum() for part in jacobians])
        self.freedom = likelihood.counts - spent
        self.has_noise = not (likelihood.unknown & (self.freedom < _LEAST_FREEDOM)).any()
        self.noise = likelihood.noise(fit.squares, np.maximum(self.freedom, _LEAST_FREEDOM))
        self.jacobian = np.vstack(fitter.linearise(fit, self.noise)[1])
        alone = Information(self.jacobian)
        self.weak = alone.weak(fit.vector, prior) if self.has_noise else alone.null()
        self.information = self.with_rows(*self._curvature)
        if fitter.use_prior and self.information.undetermined.any():
            # A flat prior has no curvature, but its width still bounds what the data leave free.
            free = self.information.undetermined & ~self._curvature[0].any(axis=0)
            self.information = self.with_rows(*self._curvature, prior.root_precision[free])

    def with_rows(self, *rows: Array) -> Information:
        return Information(np.vstack([self.jacobian, *rows]))

    @property
    def covariance(self) -> Array:
        return self.information.covariance * (1 if self.has_noise else np.nan)

    def bands(self) -> list[Array]:
        """Return, for each observable, the 95% band of the model at its experiments."""
        scores = stats.norm.ppf(BAND)[:, None] * self.has_noise
        return [
            predicted + scores * np.linalg.norm(gradients @ self.information.root, axis=1)
            for predicted, gradients in zip(self.fit.predicted, self.fit.gradients, strict=True)
        ]


def _misfit_warnings(laplace: _Laplace) -> list[str]:
    """Test the residuals against the stated noise, or else against the scatter of repeats."""
    likelihood, notes = laplace.fitter.likelihood, []
    for index, name in enumerate(likelihood.observables):
        squares, freedom = laplace.fit.squares[index], laplace.freedom[index]
        repeats = likelihood.counts[index] - len(likelihood.repeats[index])
        if not likelihood.unknown[index]:
            noise, source = likelihood.stated[index], "the stated noise"
            chance = stats.chi2.sf(squares / noise**2, max(freedom, 1))
        elif repeats > 0 and likelihood.scatter[index] > 0 and freedom > repeats + _LEAST_FREEDOM:
            noise = np.sqrt(likelihood.scatter[index] / repeats)
            source = "the scatter of the repeats"
            ratio = (squares - likelihood.scatter[index]) / (freedom - repeats) / noise**2
            chance = stats.f.sf(ratio, freedom - repeats, repeats)
        else:
            continue
        if chance < _MISFIT_LEVEL:
            notes.append(
                f"The residuals of '{name}' are {np.sqrt(squares / max(freedom, 1)):.3g} in size, "
                f"more than {source} ({noise:.3g}) explains. The model may not fit these data, and "
                "the standard errors then understate the uncertainty."
            )
    return notes


def _fit_warnings(laplace: _Laplace, others: Iterable[Fit], finished: bool) -> list[str]:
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
    if pressed := [name for name, at in zip(names, fitter.at_bounds(fit), strict=True) if at]:
        notes.append(
            f"The best fit has {', '.join(pressed)} at a bound of the prior, where standard errors "
            "are only a guide. Widen the prior, unless the bound is physical."
        )
    for other in others if laplace.has_noise and not laplace.weak else ():
        step = other.vector - fit.vector
        apart = np.linalg.norm(laplace.jacobian @ step) > _DISTINCT_ERRORS
        apart &= (np.abs(step) > _DISTINCT_SHARE * np.abs(fit.vector)).any()
        if (
            apart
            and other.deviance < fit.deviance + _RIVAL_DEVIANCE
            and fitter.gap(other) < CONVERGED_GAP
        ):
            where = describe(dict(zip(names, other.vector, strict=True)))
            notes.append(
                f"Another optimum fits about as well: {where}. The standard errors and samples "
                "describe only the first. Bound the priors to rule one out."
            )
            break
    return notes + _misfit_warnings(laplace)


def _spread(study: Study, laplace: _Laplace, sampled: chains.ChainDraws | None) -> dict[str, Any]:
    """Return the fields that describe the parameters' distribution."""
    prior, vector, covariance = laplace.fitter.prior, laplace.fit.vector, laplace.covariance

    def named(values: Iterable[Any]) -> dict[str, Any]:
        return dict(zip(prior.names, values, strict=True))

    fields: dict[str, Any] = {}
    samples = None
    if sampled is not None:
        kept = sampled.draws[sampled.chain.burn_in :].reshape(-1, len(prior))
        vector, covariance = kept.mean(axis=0), np.atleast_2d(np.cov(kept.T))
        samples = sampled.samples(_SAMPLES, study.seed)
        fields = {"posterior": named(sampled.marginals), "chain": sampled.chain}
        fields["walks"] = sampled.draws[:, :_SHOWN_WALKERS].copy()
    elif np.isfinite(covariance).all():
        samples = prior.normal_within(vector, laplace.information.root, _SAMPLES, study.seed)
    return fields | {
        "estimate": named(vector.tolist()),
        "standard_error": named(np.sqrt(np.diag(covariance)).tolist()),
        "covariance": covariance,
        "samples": None if samples is None else named(samples.T.copy()),
        "unidentifiable": [named((way / np.abs(way).max()).tolist()) for way in laplace.weak],
    }


def _curves(study: Study, laplace: _Laplace, samples: Any) -> list[Trajectory]:
    run, likelihood = laplace.fitter.run, laplace.fitter.likelihood
    columns = None
    if samples is not None and not study.model.costly:
        columns = laplace.fitter.prior.columns(np.column_stack(list(samples.values())))
    curves = []
    for series, bands in zip(likelihood.series, laplace.bands(), strict=True):
        try:
            curves += trajectories(study, run, series, bands, columns)
        except Stopped:  # a figure is not worth another run
            curves += trajectories(study, run, series, bands, None)
    return curves


def estimate(study: Study, data: LabData, run: Run, study_hash: str) -> Calibration:
    """Run the calibration process on data that have been read. Collective."""
    method, prior = study.calibration.method, Prior(study, "calibrate")
    fitter = Fitter(run, prior, use_prior=method != "least_squares")
    likelihood = fitter.likelihood
    _check_noise(study, likelihood, len(prior))
    if method == "mcmc":
        chains.chain_size(study, len(prior))  # refuses bad options before any solve
    stopped, sampled, fits = None, None, []
    try:
        with run.progress.stage("Best fit"):
            fits = fitter.minima(study.seed)
        if method == "mcmc":
            root = _Laplace(fitter, fits[0]).with_rows(prior.root_precision).root
            sampled = chains.sample(study, fitter, fits[0].vector, root)
            stopped = sampled.stopped
    except Stopped as stop:
        if fitter.best is None:
            raise
        stopped, fits = stop, fits or [fitter.best]

    fit = fits[0]
    laplace = _Laplace(fitter, fit)
    warnings = [f"This is the best so far: the run was {stopped}"] if stopped else []
    warnings += chains.chain_warnings(sampled, prior.names) if sampled else []
    warnings += _fit_warnings(laplace, fits[1:], stopped is None)
    warnings += [*(prior.warnings if fitter.use_prior else []), *data.warnings]
    spread = _spread(study, laplace, sampled)

    def by_observable(values: Iterable[Any]) -> dict[str, Any]:
        return dict(zip(likelihood.observables, values, strict=True))

    noise = np.where(likelihood.unknown & (not laplace.has_noise), np.nan, laplace.noise)
    return Calibration(
        provenance=provenance(study, run.comm.size, study_hash),
        finished=stopped is None,
        warnings=tuple(warnings),
        study=study,
        method=method,
        data_hash=data.digest,
        noise_sd=by_observable(noise.tolist()),
        residual_rms=by_observable(np.sqrt(fit.squares / likelihood.counts).tolist()),
        readings=int(likelihood.counts.sum()),
        fitted=by_observable(
            np.array([predicted[series.experiment], series.values])
            for series, predicted in zip(data.series, fit.predicted, strict=True)
        ),
        trajectories=tuple(_curves(study, laplace, None if stopped else spread["samples"])),
        notes=tuple(data.notes),
        **spread,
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
    lab_data = load_lab_data(study, data, comm, distances=False)
    identity = fingerprint(study)
    with running(
        with_misfit(study, lab_data),
        comm=comm,
        progress=progress,
        checkpoint=checkpoint,
        max_time=max_time,
        method=Calibration.file_stem,
        identity=identity,
    ) as run:
        return estimate(study, lab_data, run, identity)
