"""The design of calibration experiments: exchanges within a pool, then a joint search."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError, Stopped
from fevaldesign.lab.data import Experiment, PlannedExperiment, observable_names, stated_noise
from fevaldesign.methods.calibrate.identifiability import Information, spell
from fevaldesign.methods.calibrate.priors import Prior
from fevaldesign.methods.design_calibration.criteria import FLOOR, Criterion
from fevaldesign.methods.design_calibration.pool import Candidate, Pool
from fevaldesign.methods.result import Result, provenance
from fevaldesign.model.run import Run, running
from fevaldesign.optimise.driver import minimise
from fevaldesign.optimise.history import Objective
from fevaldesign.optimise.space import Point, Space
from fevaldesign.records import for_figures
from fevaldesign.sensitivity import rules
from fevaldesign.sensitivity.target import choose_rule
from fevaldesign.study import Study
from fevaldesign.study.axes import Axis
from fevaldesign.study.names import refuse, require_lab
from fevaldesign.study.study import fingerprint

_COMMAND = "design-calibration"
#: The most variables of a global search, and of a local one.
_GLOBAL, _LOCAL = 6, 24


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
    if study.calibration.design == "local":
        return rules.Rule("exact", prior.columns(prior.mean[None]), np.ones(1))
    if study.sampling.samples or study.sampling.method != "auto":
        return choose_rule(study.replace(qoi=None), run)
    cheap = not study.model.costly
    order = min(7 if cheap else 3, rules.largest_order(81 if cheap else 9, len(prior)))
    if order >= 3 and not prior.warnings:
        return rules.gauss(study.parameters, order)
    return rules.random(study.parameters, "sobol", 64 if cheap else 16, study.seed)


def _scales(study: Study, prior: Prior) -> Array:
    if isinstance(study.scaling, dict):
        return np.array([study.scaling.get(name, 1.0) for name in prior.names])
    sizes = np.where(np.abs(prior.mean) > 1e-9 * prior.sd, np.abs(prior.mean), prior.sd)
    return np.ones(len(prior)) if study.scaling == "none" else sizes


class _Search:
    """Holds the best design so far, so that a stopped search has an answer."""

    def __init__(self, pool: Pool, criterion: Criterion, count: int) -> None:
        self.pool, self.criterion, self.count = pool, criterion, count
        self.rng = np.random.default_rng([pool.study.seed, 8])
        self.design: list[Candidate] = []
        self.value = np.inf

    def offer(self, design: list[Candidate], slack: float = 0.0) -> None:
        value = self.criterion.value(self.pool.gradients(design))
        if value < self.value * (1 + slack):
            self.design, self.value = design, value

    def exchange(self, choices: list[Candidate], starts: int) -> None:
        """Improve the design so far, and some fresh ones, within a set of experiments."""
        criterion, rng = self.criterion, self.rng
        choices = list(dict.fromkeys([*self.design, *choices]))
        whitened = criterion.whiten(self.pool.gradients(choices))
        designs = [[choices.index(choice) for choice in self.design]] if self.design else []
        for start in range(starts):
            first = rng.integers(len(choices), size=min(start, self.count, 2 * criterion.size))
            design = criterion.fill(whitened, first.tolist(), self.count)
            # The smooth criteria lead close to the kinked ones, where single swaps stall.
            designs.append(criterion.exchange(whitened, design, rng, "DA"[start % 2]))
        for distinct in dict.fromkeys(tuple(sorted(design)) for design in designs):
            self.offer([choices[i] for i in criterion.exchange(whitened, list(distinct), rng)])

    def _move(self, moving: list[tuple[Candidate, int]], local: bool) -> None:
        """Search over the settings of some experiments, each with its repeats, holding the rest."""
        pool, study = self.pool, self.pool.study
        gone = Counter(choice for choice, repeats in moving for _ in range(repeats))
        held = list((Counter(self.design) - gone).elements())
        axes: dict[str, Axis] = {}
        start: Point = {}
        for index, (choice, _) in enumerate(moving):
            axes |= {f"{index} {name}": axis for name, axis in pool.axes(choice).items()}
            start |= {f"{index} {name}": value for name, value in choice.settings}

        def moved(point: Point) -> list[Candidate]:
            return [
                old._replace(settings=tuple((n, point[f"{index} {n}"]) for n, _ in old.settings))
                for index, (old, _) in enumerate(moving)
            ]

        def design(point: Point) -> list[Candidate]:
            pairs = zip(moved(point), moving, strict=True)
            return held + [choice for choice, (_, repeats) in pairs for _ in range(repeats)]

        def measure(points: list[Point]) -> list[Array | str]:
            sound = set(pool.sound(choice for point in points for choice in moved(point)))
            return [
                self.criterion.matrix(pool.gradients(design(point)))
                if sound.issuperset(moved(point))
                else "the model failed"
                for point in points
            ]

        def slack(point: Point) -> list[float]:
            return [room for choice in moved(point) for room in pool.slack(dict(choice.settings))]

        space = Space(axes, slack if study.constraints else None)
        if not space.continuous.any() and (local or not len(space)):
            return
        budget = 200 + 200 * len(space) if pool.cheap else 10 + 8 * len(space)
        found = minimise(
            space,
            Objective(measure, self.criterion.pieces, costly=not pool.cheap),
            seed=study.seed,
            starts=[start],
            evaluations=study.search.evaluations or budget,
            local=local,
        )
        if found.point is not None:
            self.offer(design(found.point))
        if found.stopped is not None:
            raise found.stopped

    def polish(self, first: bool) -> None:
        """Move all experiments at once, or, where that is too many variables, a few at a time."""
        size = max(1, *(len(Space(self.pool.axes(choice))) for choice in self.design))
        if first and self.pool.cheap and size * self.count <= _LOCAL:  # repeats may part
            self._move([(choice, 1) for choice in self.design], size * self.count > _GLOBAL)
        else:
            distinct, step = list(Counter(self.design).items()), max(1, _LOCAL // size)
            for start in range(0, len(distinct), step):
                self._move(distinct[start : start + step], local=True)
        self._snap()
        self._merge()

    def _snap(self) -> None:
        """Move settings that graze a bound onto it, where that costs nothing."""
        for choice in dict.fromkeys(self.design):
            space = Space(self.pool.axes(choice))
            unit = space.unit(dict(choice.settings))
            grazing = (np.abs(unit - 0.5) > 0.5 - 1e-4) & (unit != unit.round())
            point = space.point(np.where(grazing, unit.round(), unit))
            moved = choice._replace(settings=tuple((name, point[name]) for name in space.axes))
            if grazing.any() and self.pool.scenarios.allows(point) and self.pool.sound([moved]):
                self.offer([moved if each == choice else each for each in self.design], 1e-5)

    def _merge(self) -> None:
        """Make repeats of experiments that differ only by the search's precision."""
        distinct = list(dict.fromkeys(self.design))
        whitened = self.criterion.whiten(self.pool.gradients(distinct))
        for index, choice in enumerate(distinct):
            gaps = np.abs(whitened[:index] - whitened[index]).max(axis=(1, 2))
            for near in np.flatnonzero(gaps < 1e-2 * np.abs(whitened[index]).max())[:1]:
                self.offer([distinct[near] if c == choice else c for c in self.design], 1e-6)

    def run(self, candidates: list[Candidate]) -> None:
        pool = self.pool
        self.exchange(candidates, starts=12 if self.count <= 20 else 2)
        for turn in range(4 if pool.cheap else 2):
            before = self.value
            near = [c for old in dict.fromkeys(self.design) for c in pool.around(old)]
            self.exchange([*candidates, *pool.sound(near)], starts=0)
            if turn and self.value > before * (1 - 1e-6):
                return
            self.polish(first=turn == 0)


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


def _criterion(study: Study, pool: Pool, candidates: list[Candidate]) -> Criterion:
    if not candidates:
        raise ComputationError(f"the model fails all over the lab: {pool.failure}.")
    prior, gradients = pool.prior, pool.gradients(candidates)
    bayesian = study.calibration.design == "bayesian"
    directions = Information(gradients[:, pool.rule.weights.argmax()]).null()
    if directions and not (bayesian and gradients.any()):
        reason = spell(directions[0], prior.names, prior.mean)
        raise refuse(
            study,
            "parameters",
            f"unidentifiable anywhere in this lab: {reason}. Fix a parameter, add an observable, "
            'or set design = "bayesian" under [calibration].',
        )
    root = prior.root_precision * bayesian
    name = study.calibration.criterion
    return Criterion(name, gradients, pool.rule.weights, root, _scales(study, prior))


def _warnings(study: Study, pool: Pool, matrix: Array, unweighed: bool) -> list[str]:
    notes, options = [], study.calibration
    if pool.failure is not None:
        notes.append(f"The model fails in part of the lab, which was left out: {pool.failure}.")
    if np.linalg.eigvalsh(matrix).min() < 100 * FLOOR and options.design != "bayesian":
        notes.append("These experiments leave a parameter unidentifiable. Ask for more of them.")
    if unweighed:
        notes.append(
            "No noise is stated, so all observables are taken to have the same, whatever their "
            "units. State calibration.noise_sd for each."
        )
    if options.criterion in "AE" and study.scaling == "none" and len(pool.prior) > 1:
        sizes = _scales(study.replace(scaling="prediction"), pool.prior)
        if sizes.max() > 100 * sizes.min():
            notes.append(
                f"The criterion {options.criterion} depends on units, and the parameters differ "
                'widely in size. With scaling = "prediction" it weighs their relative errors.'
            )
    return notes + (pool.prior.warnings if options.design == "bayesian" else [])


def _experiment(study: Study, choice: Candidate) -> Experiment:
    at = dict(choice.settings)
    scenario = {name: at.pop(name) for name in study.controls}
    return Experiment(scenario=scenario, observable=choice.observable, at=at)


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
            candidates = pool.sound(pool.spread(np.random.default_rng([study.seed, 7])))
        criterion = _criterion(study, pool, candidates)
        search = _Search(pool, criterion, count)
        try:
            with run.progress.stage("Search for the experiments"):
                search.run(candidates)
        except Stopped as stop:
            stopped = stop
        ranks = run.comm.size

    matrix = criterion.matrix(pool.gradients(search.design))
    covariance = criterion.covariance(matrix)
    warnings = [f"This is the best so far: the run was {stopped}"] if stopped else []
    warnings += _warnings(study, pool, matrix, len(noise) > 1 and None in noise.values())
    shown = [*dict.fromkeys(search.design), *candidates]
    return CalibrationDesign(
        provenance=provenance(study, ranks, identity),
        finished=stopped is None,
        warnings=tuple(warnings),
        study=study,
        experiments=tuple(_experiment(study, choice) for choice in sorted(search.design)),
        criterion=study.calibration.criterion,
        design=study.calibration.design,
        value=search.value,
        standard_error=dict(zip(prior.names, np.sqrt(np.diag(covariance)).tolist(), strict=True)),
        covariance=covariance,
        noise_sd=noise,
        samples=len(pool.rule),
        candidates=tuple(shown),
        fit_errors=np.sqrt(criterion.variances(matrix, pool.gradients(shown))),
    )
