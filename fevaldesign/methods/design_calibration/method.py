"""The design of calibration experiments: exchanges within a pool, then a joint search."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError, Stopped
from fevaldesign.lab.candidates import CandidateRun
from fevaldesign.lab.data import Experiment, LabData, PlannedExperiment, observable_names
from fevaldesign.lab.data_files import Data, load_lab_data
from fevaldesign.lab.noise.model import Noise, as_stored
from fevaldesign.lab.spending import PlannedRun, run_by_run
from fevaldesign.methods.calibrate.identifiability import Information, spell
from fevaldesign.methods.calibrate.priors import Prior
from fevaldesign.methods.design_calibration import cautions
from fevaldesign.methods.design_calibration.coordinates import FLOOR, WhitenedCoordinates
from fevaldesign.methods.design_calibration.criteria import criterion_named
from fevaldesign.methods.design_calibration.done import information_done
from fevaldesign.methods.design_calibration.pool import Candidate, GradientPool
from fevaldesign.methods.design_calibration.runs import ErrorsForSpending, RunSearch, candidate_runs
from fevaldesign.methods.design_calibration.search import DesignSearch
from fevaldesign.methods.field_maps import ParameterPosterior
from fevaldesign.methods.result import Result, provenance
from fevaldesign.model.effort import effort_for
from fevaldesign.model.run import Run, running
from fevaldesign.records import for_figures
from fevaldesign.runtime.seeds import Stream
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
#: Under a correlated noise every exchange costs the square of the readings, so they are limited.
_MOST_CORRELATED = 200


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
    #: By observable. A relative noise is a text such as "5%".
    noise_sd: Mapping[str, float | str | None]
    #: The parameter samples that the criterion is averaged over.
    samples: int
    #: The readings that were already done, which ``value`` and the errors include.
    readings_done: int = 0
    data_hash: str | None = None
    #: Under a budget, the runs that yield ``experiments``, and their cost.
    budget: float | None = None
    cost: float | None = None
    runs: tuple[PlannedRun, ...] = ()
    #: The standard errors that this cost buys, and those that some larger sums would.
    spending: tuple[ErrorsForSpending, ...] = ()
    notes: tuple[str, ...] = for_figures(())
    #: Experiments all over the lab, and the fitted model's standard error there over the noise.
    candidates: tuple[Candidate, ...] = for_figures(())
    fit_errors: Array = for_figures()

    def parameter_posterior(self) -> ParameterPosterior:
        return ParameterPosterior(list(self.standard_error), self.covariance)

    def planned_experiments(self) -> list[PlannedExperiment]:
        singly = [PlannedExperiment(**vars(each), repeats=1) for each in self.experiments]
        return run_by_run(self.runs) or singly


def _rule(study: Study, run: Run, prior: Prior) -> rules.Rule:
    """Return the parameter samples that the criterion is averaged over."""
    if study.calibration.design == "local":
        return rules.Rule("exact", prior.columns(prior.mean[None]), np.ones(1))
    if study.sampling.samples or study.sampling.method != "auto":
        return choose_rule(study.replace(qoi=None), run)
    effort = effort_for(*(study.on_rig(rig).model for rig in study.rig_names))
    order = min(
        effort.prior_gauss_order, rules.largest_order(effort.prior_gauss_samples, len(prior))
    )
    if order >= _LEAST_ORDER and not prior.warnings:
        return rules.gauss(study.parameters, order)
    return rules.random(study.parameters, "sobol", effort.prior_sobol_samples, study.seed)


def _parameter_sizes(prior: Prior) -> Array:
    return input_sizes(prior.mean, prior.sd, negligible=NEGLIGIBLE_FOR_SCALES)


def _scales(study: Study, prior: Prior) -> Array:
    """Return what each parameter is measured in, by a criterion that depends on units."""
    if isinstance(study.scaling, dict):
        return np.array([study.scaling.get(name, 1.0) for name in prior.names])
    return np.ones(len(prior)) if study.scaling == "none" else _parameter_sizes(prior)


def _observables(study: Study) -> Study:
    """Return the study with a table for each observable, and refuse one that the lab lacks."""
    if not study.observables and None in study.rig_names:
        names = [name for name in observable_names(study) if name not in study.all_observables]
        study = study.replace(observables={name: {} for name in names})
    require_lab(study, _COMMAND)
    return study


def _noise(study: Study, data: LabData | None) -> dict[str, Noise]:
    """Return the noise of the lab's observables and of the data's. Rows may stand in for it."""
    noise = {name: Noise.of(study, name) for name in study.all_observables}
    for series in data.series if data else ():
        name = series.setups.observable
        noise[name] = Noise.of(study, name)
        if noise[name].size is None and series.noise_sd is not None:
            noise[name] = noise[name].with_size(float(np.median(series.noise_sd)))
    return noise


def _check(study: Study, prior: Prior, noise: Mapping[str, Noise], count: int, done: int) -> None:
    bayesian = study.calibration.design == "bayesian"
    unstated = [name for name, each in noise.items() if each.size is None]
    if unstated and (bayesian or len(unstated) < len(noise)):
        other = "the prior" if bayesian else "the other observables"
        message = f"'{unstated[0]}' has none, so it cannot be weighed against {other}. State it."
        raise refuse(study, "calibration.noise_sd", message)
    if study.model_error.budget is not None:  # which sets the count
        return
    if count + done < len(prior) and not bayesian:
        beside = f" beside the {done} that are done" if done else ""
        raise refuse(
            study,
            "calibration.experiments",
            f"{count} reading(s){beside} cannot determine {len(prior)} parameters. Ask for "
            f'{len(prior) - done} or more, or set design = "bayesian".',
        )
    if count > _MOST_CORRELATED and any(each.correlated for each in noise.values()):
        raise refuse(
            study,
            "calibration.experiments",
            f"under a correlated noise, up to {_MOST_CORRELATED} readings can be designed at once. "
            "Ask for fewer. A further run can then be added to them.",
        )


def _undetermined(pool: GradientPool, candidates: list[Candidate], done: Array) -> list[Array]:
    """Return the null directions of the information of all candidates and of what is done."""
    sample = pool.rule.weights.argmax()
    return Information(np.vstack([pool.gradients(candidates)[:, sample], done[sample]])).null()


def _candidates(
    pool: GradientPool, data: LabData | None, noise: Mapping[str, Noise]
) -> tuple[list[Candidate], list[CandidateRun], Array]:
    """Return experiments all over the lab, any runs that they make, and the data's information."""
    rng = Stream.CALIBRATION_DESIGN.of(pool.study.seed)
    if pool.study.model_error.budget is None:
        spread = [each for rig in pool.rigs.values() for each in pool.spread(rig, rng)]
        candidates, runs = pool.evaluable(spread), list[CandidateRun]()
    else:
        candidates, runs = candidate_runs(pool, rng)
    if not candidates:
        raise ComputationError(f"the model fails all over the lab: {pool.failure}.")
    done = information_done(pool, data, noise)
    if not runs and _undetermined(pool, candidates, done):  # perhaps only as they are too coarse
        candidates = pool.evaluable([*candidates, *pool.finer(candidates)])
    return candidates, runs, done


def _coordinates(
    study: Study, pool: GradientPool, candidates: list[Candidate], done: Array
) -> WhitenedCoordinates:
    """Return the coordinates to work in, or refuse a lab that cannot identify the parameters."""
    prior, gradients = pool.prior, pool.gradients(candidates)
    bayesian = study.calibration.design == "bayesian"
    directions = _undetermined(pool, candidates, done)
    if directions and not (bayesian and gradients.any()):
        reason = spell(directions[0], prior.names, prior.mean)
        raise refuse(
            study,
            "parameters",
            f"unidentifiable anywhere in this lab: {reason}. Fix a parameter, add an observable, "
            'or set design = "bayesian" under [calibration].',
        )
    roots = np.tile(prior.root_precision * bayesian, (len(pool.rule), 1, 1))
    return WhitenedCoordinates(
        gradients, pool.rule.weights, np.hstack([roots, done]), _scales(study, prior)
    )


def _warnings(study: Study, pool: GradientPool, information: Array, unweighted: bool) -> list[str]:
    notes, options = [], study.calibration
    if pool.failure is not None:
        notes.append(f"The model fails in part of the lab, which was left out: {pool.failure}.")
    is_singular = np.linalg.eigvalsh(information).min() < _FLOOR_MARGIN * FLOOR
    if is_singular and options.design != "bayesian":
        notes.append("These experiments leave a parameter unidentifiable. Ask for more of them.")
    if unweighted:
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


def _design(
    study: Study,
    pool: GradientPool,
    data: LabData | None,
    noise: Mapping[str, Noise],
    identity: str,
) -> CalibrationDesign:
    run, prior, options, stopped = pool.run, pool.prior, study.calibration, None
    with run.progress.stage("Gradients over the lab"):
        candidates, runs, done = _candidates(pool, data, noise)
    coordinates = _coordinates(study, pool, candidates, done)
    criterion, of_budget = criterion_named(options.criterion)(coordinates), dict[str, Any]()
    search: DesignSearch | RunSearch
    try:
        with run.progress.stage("Search for the experiments"):
            if (budget := study.model_error.budget) is None:
                search = DesignSearch(pool, criterion, options.experiments or len(prior))
                search.run(candidates)
            else:
                search = RunSearch(pool, criterion, candidates, runs, budget)
                of_budget = {"runs": search.runs, "spending": search.spending}
                of_budget |= {"budget": budget, "cost": search.spending[0].cost}
    except Stopped as stop:
        stopped = stop

    information = search.information
    covariance = coordinates.covariance(information)
    sizes = {name: None if n.size is None else as_stored(n.size) for name, n in noise.items()}
    warnings = [f"This is the best so far: the run was {stopped}"] if stopped else []
    warnings += _warnings(study, pool, information, len(noise) > 1 and None in sizes.values())
    warnings += [] if stopped else cautions.search_warnings(search)
    warnings += cautions.noise_warnings(search)
    warnings += cautions.data_warnings(pool.study, data, bool(prior.warnings)) if data else []
    shown = [*dict.fromkeys(search.design), *candidates]
    return CalibrationDesign(
        provenance=provenance(study, run.comm.size, identity),
        finished=stopped is None,
        warnings=tuple(warnings),
        study=study,
        experiments=tuple(map(pool.experiment, sorted(search.design))),
        criterion=options.criterion,
        design=options.design,
        value=search.value,
        standard_error=prior.named(np.sqrt(np.diag(covariance)).tolist()),
        covariance=covariance,
        noise_sd=sizes,
        samples=len(pool.rule),
        readings_done=_readings(data),
        data_hash=data.digest if data else None,
        notes=tuple(data.notes) if data else (),
        candidates=tuple(shown),
        fit_errors=np.sqrt(coordinates.variances(information, pool.gradients(shown))),
        **of_budget,
    )


def _readings(data: LabData | None) -> int:
    return sum(len(series.values) for series in data.series) if data else 0


def design_calibration(
    study: Study,
    data: Data | None = None,
    *,
    comm: Any = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    max_time: float | None = None,
) -> CalibrationDesign:
    """Choose the readings that best determine the uncertain parameters.

    ``data`` are experiments that are already done, given as for `calibrate`. The design then adds
    to them. Their readings are not needed.

    Collective on ``comm``, all ranks by default. With a ``checkpoint`` folder, a run that a signal
    or ``max_time`` (in seconds) has stopped goes on when it is called again.
    """
    prior, lab, done = Prior(study, _COMMAND), _observables(study), None
    if data is not None:
        done = load_lab_data(study, data, comm, values=None, distances=False)
    noise = _noise(lab, done)
    _check(study, prior, noise, study.calibration.experiments or len(prior), _readings(done))
    identity = fingerprint(study)
    with running(
        study.model,
        rigs=study.rig_models,
        comm=comm,
        progress=progress,
        checkpoint=checkpoint,
        max_time=max_time,
        method=CalibrationDesign.file_stem,
        identity=identity,
    ) as run:
        in_lab = {name: noise[name] for name in lab.all_observables}
        pool = GradientPool(lab, run, prior, _rule(study, run, prior), in_lab)
        return _design(study, pool, done, noise, identity)
