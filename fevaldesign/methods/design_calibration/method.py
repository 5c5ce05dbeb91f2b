"""The design of calibration experiments: exchanges within a pool, then a joint search."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError, Stopped
from fevaldesign.lab.data import Experiment, PlannedExperiment, observable_names, stated_noise
from fevaldesign.methods.calibrate.identifiability import Information, spell
from fevaldesign.methods.calibrate.priors import Prior
from fevaldesign.methods.design_calibration.coordinates import FLOOR, Coordinates
from fevaldesign.methods.design_calibration.criteria import criterion_named
from fevaldesign.methods.design_calibration.pool import Candidate, Pool
from fevaldesign.methods.design_calibration.search import DesignSearch
from fevaldesign.methods.result import Result, provenance
from fevaldesign.model.run import Run, running
from fevaldesign.records import for_figures
from fevaldesign.sensitivity import rules
from fevaldesign.sensitivity.sizes import NEGLIGIBLE_FOR_SCALES, input_sizes
from fevaldesign.sensitivity.target import choose_rule
from fevaldesign.study import Study
from fevaldesign.study.names import refuse, require_lab
from fevaldesign.study.study import fingerprint

_COMMAND = "design-calibration"
#: Fewer Gauss nodes than this for each parameter average worse than Sobol samples.
_LEAST_ORDER = 3
#: Information within this factor of `FLOOR` is taken for none.
_FLOOR_MARGIN = 100
#: With parameters whose sizes differ by more than this factor, the largest decides a criterion that
#: depends on units.
_WIDE_RATIO = 100


class _Averaging(NamedTuple):
    """The limits of a rule over the prior. Every candidate is evaluated at all its samples."""

    gauss_order: int
    gauss_samples: int
    sobol_samples: int


_CHEAP_AVERAGING = _Averaging(gauss_order=7, gauss_samples=81, sobol_samples=64)
_COSTLY_AVERAGING = _Averaging(gauss_order=3, gauss_samples=9, sobol_samples=16)


@dataclass(frozen=True, kw_only=True, eq=False)
class CalibrationDesign(Result):
    """The result of `design_calibration`."""

    file_stem = "calibration_design"

    #: One for each reading, so that a repeat is listed again.
    experiments: tuple[Experiment, ...]
    criterion: str
    design: str
    #: The criterion's value, which the design minimises.
    value: float
    #: What a calibration on these experiments can expect. Without a stated noise, it is per unit.
    standard_error: Mapping[str, float]
    covariance: Array
    noise_sd: Mapping[str, float | None]
    #: The parameter samples that the criterion is averaged over.
    samples: int
    #: Experiments all over the lab, and the fitted model's standard error there over the noise.
    candidates: tuple[Candidate, ...] = for_figures(())
    fit_errors: Array = for_figures()

    def planned_experiments(self) -> list[PlannedExperiment]:
        return [PlannedExperiment(**vars(each), repeats=1) for each in self.experiments]


def _rule(study: Study, run: Run, prior: Prior) -> rules.Rule:
    """Return the parameter samples that the criterion is averaged over."""
    if study.calibration.design == "local":
        return rules.Rule("exact", prior.columns(prior.mean[None]), np.ones(1))
    if study.sampling.samples or study.sampling.method != "auto":
        return choose_rule(study.replace(qoi=None), run)
    limits = _COSTLY_AVERAGING if study.model.costly else _CHEAP_AVERAGING
    order = min(limits.gauss_order, rules.largest_order(limits.gauss_samples, len(prior)))
    if order >= _LEAST_ORDER and not prior.warnings:
        return rules.gauss(study.parameters, order)
    return rules.random(study.parameters, "sobol", limits.sobol_samples, study.seed)


def _parameter_sizes(prior: Prior) -> Array:
    return input_sizes(prior.mean, prior.sd, negligible=NEGLIGIBLE_FOR_SCALES)


def _scales(study: Study, prior: Prior) -> Array:
    """Return what each parameter is measured in, by a criterion that depends on units."""
    if isinstance(study.scaling, dict):
        return np.array([study.scaling.get(name, 1.0) for name in prior.names])
    return np.ones(len(prior)) if study.scaling == "none" else _parameter_sizes(prior)


def _observables(study: Study) -> Study:
    """Return the study with a table for each observable, and refuse one that the lab lacks."""
    if not study.observables:
        study = study.replace(observables={name: {} for name in observable_names(study)})
    require_lab(study, _COMMAND)
    return study


def _check(study: Study, prior: Prior, noise: Mapping[str, float | None], count: int) -> None:
    bayesian = study.calibration.design == "bayesian"
    unstated = [name for name, sd in noise.items() if sd is None]
    if unstated and (bayesian or len(unstated) < len(noise)):
        other = "the prior" if bayesian else "the other observables"
        message = f"'{unstated[0]}' has none, so it cannot be weighed against {other}. State it."
        raise refuse(study, "calibration.noise_sd", message)
    if count < len(prior) and not bayesian:
        raise refuse(
            study,
            "calibration.experiments",
            f"{count} reading(s) cannot determine {len(prior)} parameters. Ask for {len(prior)} or "
            'more, or set design = "bayesian".',
        )


def _undetermined(pool: Pool, candidates: list[Candidate]) -> list[Array]:
    """Return the directions in the parameters that none of some experiments feels."""
    return Information(pool.gradients(candidates)[:, pool.rule.weights.argmax()]).null()


def _candidates(study: Study, pool: Pool) -> list[Candidate]:
    """Return experiments all over the lab, and more if the first leave a parameter open."""
    candidates = pool.sound(pool.spread(np.random.default_rng([study.seed, 7])))
    if not candidates:
        raise ComputationError(f"the model fails all over the lab: {pool.failure}.")
    if _undetermined(pool, candidates):
        return pool.sound([*candidates, *pool.finer(candidates)])
    return candidates


def _coordinates(study: Study, pool: Pool, candidates: list[Candidate]) -> Coordinates:
    """Return the coordinates to work in, or refuse a lab that cannot identify the parameters."""
    prior, gradients = pool.prior, pool.gradients(candidates)
    bayesian = study.calibration.design == "bayesian"
    directions = _undetermined(pool, candidates)
    if directions and not (bayesian and gradients.any()):
        reason = spell(directions[0], prior.names, prior.mean)
        raise refuse(
            study,
            "parameters",
            f"unidentifiable anywhere in this lab: {reason}. Fix a parameter, add an observable, "
            'or set design = "bayesian" under [calibration].',
        )
    root = prior.root_precision * bayesian
    return Coordinates(gradients, pool.rule.weights, root, _scales(study, prior))


def _warnings(study: Study, pool: Pool, information: Array, unweighed: bool) -> list[str]:
    notes, options = [], study.calibration
    if pool.failure is not None:
        notes.append(f"The model fails in part of the lab, which was left out: {pool.failure}.")
    if (
        np.linalg.eigvalsh(information).min() < _FLOOR_MARGIN * FLOOR
        and options.design != "bayesian"
    ):
        notes.append("These experiments leave a parameter unidentifiable. Ask for more of them.")
    if unweighed:
        notes.append(
            "No noise is stated, so all observables are taken to have the same, whatever their "
            "units. State calibration.noise_sd for each."
        )
    depends_on_units = criterion_named(options.criterion).depends_on_units
    if depends_on_units and study.scaling == "none" and len(pool.prior) > 1:
        sizes = _parameter_sizes(pool.prior)
        if sizes.max() > _WIDE_RATIO * sizes.min():
            notes.append(
                f"The criterion {options.criterion} depends on units, and the parameters differ "
                'widely in size. With scaling = "prediction" it weighs their relative errors.'
            )
    return notes + (pool.prior.warnings if options.design == "bayesian" else [])


def _experiment(study: Study, candidate: Candidate) -> Experiment:
    at = dict(candidate.settings)
    scenario = {name: at.pop(name) for name in study.controls}
    return Experiment(scenario=scenario, observable=candidate.observable, at=at)


def design_calibration(
    study: Study,
    *,
    comm: Any = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    max_time: float | None = None,
) -> CalibrationDesign:
    """Choose the readings that best determine the uncertain parameters.

    Collective on ``comm``, all ranks by default. With a ``checkpoint`` folder, a run that a signal
    or ``max_time`` (in seconds) has stopped goes on when it is called again.
    """
    prior, lab = Prior(study, _COMMAND), _observables(study)
    noise = {name: stated_noise(study, name) for name in lab.observables}
    count = study.calibration.experiments or len(prior)
    _check(study, prior, noise, count)
    identity, stopped = fingerprint(study), None
    with running(
        study.model,
        comm=comm,
        progress=progress,
        checkpoint=checkpoint,
        max_time=max_time,
        method=CalibrationDesign.file_stem,
        identity=identity,
    ) as run:
        weights = {name: sd or 1.0 for name, sd in noise.items()}
        pool = Pool(lab, run, prior, _rule(study, run, prior), weights)
        with run.progress.stage("Gradients over the lab"):
            candidates = _candidates(study, pool)
        coordinates = _coordinates(study, pool, candidates)
        criterion = criterion_named(study.calibration.criterion)(coordinates)
        search = DesignSearch(pool, criterion, count)
        try:
            with run.progress.stage("Search for the experiments"):
                search.run(candidates)
        except Stopped as stop:
            stopped = stop
        ranks = run.comm.size

    information = coordinates.information(pool.gradients(search.design))
    covariance = coordinates.covariance(information)
    warnings = [f"This is the best so far: the run was {stopped}"] if stopped else []
    warnings += _warnings(study, pool, information, len(noise) > 1 and None in noise.values())
    if search.unsettled is not None and not stopped:
        warnings.append(
            f"The search had not settled: its last sweep still gained {search.unsettled:.1%}, so a "
            "better design is likely. Narrow the lab's ranges to about these experiments, or raise "
            "search.evaluations."
        )
    shown = [*dict.fromkeys(search.design), *candidates]
    return CalibrationDesign(
        provenance=provenance(study, ranks, identity),
        finished=stopped is None,
        warnings=tuple(warnings),
        study=study,
        experiments=tuple(_experiment(study, candidate) for candidate in sorted(search.design)),
        criterion=study.calibration.criterion,
        design=study.calibration.design,
        value=search.value,
        standard_error=dict(zip(prior.names, np.sqrt(np.diag(covariance)).tolist(), strict=True)),
        covariance=covariance,
        noise_sd=noise,
        samples=len(pool.rule),
        candidates=tuple(shown),
        fit_errors=np.sqrt(coordinates.variances(information, pool.gradients(shown))),
    )
