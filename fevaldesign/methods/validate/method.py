"""The validation process: propagate the parameters, compare with the data, give the verdict."""

import math
from typing import Any

import numpy as np

from fevaldesign.columns import as_columns
from fevaldesign.errors import ComputationError, InputError
from fevaldesign.lab.data import LabData, ObservedSeries, Setups, evaluate_experiments
from fevaldesign.lab.data_files import Data, load_lab_data
from fevaldesign.lab.distances import Distances, experiment_distances
from fevaldesign.lab.noise.model import Noise, for_observable
from fevaldesign.lab.noise.screening import Screening, screen, screened
from fevaldesign.lab.trajectories import BAND
from fevaldesign.methods.result import provenance
from fevaldesign.methods.validate import asme, cautions, pooling
from fevaldesign.methods.validate.comparison import Agreements, Judged, judge_series, pool
from fevaldesign.methods.validate.results import JudgedExperiment, Validation
from fevaldesign.model.effort import Effort, effort_for
from fevaldesign.model.run import Run, running
from fevaldesign.sensitivity import rules
from fevaldesign.sensitivity.rules import Rule
from fevaldesign.sensitivity.spectrum import Distribution
from fevaldesign.sensitivity.target import make_target
from fevaldesign.study import Study
from fevaldesign.study.names import refuse
from fevaldesign.verification.estimator import Estimator

#: Each experiment is compared on its own and kept in the result, so their number is limited.
MAX_EXPERIMENTS = 100_000
#: The evaluations that are aimed at, samples times experiments, within the bounds of the `Effort`.
_EVALUATIONS = 3e7


def _rule(study: Study, experiments: int, effort: Effort) -> Rule:
    """Return equally weighted samples. The few nodes of a Gauss rule give no distribution."""
    if study.validation.samples is not None:
        count = most_own = study.validation.samples
    else:  # a power of two, as Sobol points should be
        aim = int(np.clip(_EVALUATIONS / experiments, *effort.validation_samples))
        usual = 2 ** int(math.log2(aim))
        count = max(usual, study.sampling.samples or 0)
        most_own = effort.own_samples_factor * count
    own = rules.given(study.parameters, most_own)
    return own or rules.random(study.parameters, "sobol", count, study.seed)


def _propagate(study: Study, run: Run, rule: Rule) -> Distribution:
    """Return the distribution of the QoI at the prediction scenario."""
    assert study.qoi is not None
    with run.progress.stage(f"Distribution of {study.qoi}"):
        setups = Setups(study.qoi, as_columns([study.prediction]), {})
        values = evaluate_experiments(run, setups, rule.columns, reducible=True).values[:, 0]
    return Distribution(
        name=study.qoi,
        mean=float(values.mean()),
        sd=float(values.std()),
        quantiles=tuple(np.quantile(values, BAND).tolist()),
        values=values,
    )


def _distances(study: Study, run: Run, data: LabData) -> list[Distances]:
    """Return the distances of each series from the prediction, or blanks and the reason."""
    reason = "the study has no QoI with a prediction scenario"
    if study.predicts and study.inputs:
        try:
            target = make_target(study, run)
        except (InputError, ComputationError) as error:  # the verdict needs no gradient
            reason = str(error).rstrip(".")
        else:
            with run.progress.stage("Distances of the experiments"):
                return [experiment_distances(target, series.setups) for series in data.series]
    warning = f"It is not known how well these experiments stand for a prediction: {reason}."
    blanks = [np.full(len(series.setups), np.nan) for series in data.series]
    return [Distances(blank, blank, [warning]) for blank in blanks]


def _check(study: Study, data: LabData, experiments: int) -> None:
    """Refuse a study or data that cannot be judged."""
    for series in data.series:
        name = series.setups.observable
        if for_observable(study.validation.tolerance, name) is None:
            raise refuse(
                study,
                "validation.tolerance",
                f"there is none for '{name}', and 'validate' needs it. Under [validation], give "
                "the largest discrepancy that you accept: a number in the observable's unit, or a "
                'percentage of the model\'s value, such as "5%".',
            )
    if study.validation.max_qoi_sd is not None and not study.predicts:
        raise refuse(study, "validation.max_qoi_sd", "it needs qoi and [prediction]. Add them.")
    if experiments > MAX_EXPERIMENTS:
        raise InputError(
            f"{data.source}: it has more than {MAX_EXPERIMENTS:,} different experiments. Thin "
            "them out."
        )


def _judge_screened(
    study: Study, run: Run, rule: Rule, series: ObservedSeries, distances: Distances
) -> tuple[Screening, Judged]:
    """Judge one observable, and again if screening leaves out any readings. Collective."""
    judged = judge_series(study, run, rule, series, distances)
    medians = np.array([[e.model[len(e.model) // 2]] for e in judged[0]])
    # Outliers are kept, since a rare failure is what a reliability measures.
    screening = screen(series, medians, Noise.of_readings(study, series), usual="keep")
    if screening.changes_data:
        kept, experiments = screening.kept()
        if not len(experiments):
            return screening, ([], [], [])
        judged = judge_series(study, run, rule, kept, distances.take(experiments))
    return screening, judged


def _judge(study: Study, data: LabData, run: Run) -> Validation:
    """Run the validation process on data that have been read. Collective."""
    options, count = study.validation, sum(len(series.setups) for series in data.series)
    _check(study, data, count)
    models = [study.on_rig(series.setups.rig).model for series in data.series]
    rule = _rule(study, count, effort_for(*models, *([study.model] if study.predicts else [])))
    qoi = _propagate(study, run, rule) if study.predicts else None
    common: dict[str, Any] = {
        "provenance": provenance(study, run.comm.size),
        "study": study,
        "threshold": options.threshold,
        "confidence": options.confidence,
        "rule": options.rule,
        "samples": len(rule),
        "qoi": qoi,
        "data_hash": data.digest,
        "notes": data.notes,
    }
    warnings = list(data.warnings)
    if qoi is not None and qoi.sd > (options.max_qoi_sd or math.inf):
        return Validation(
            verdict="too uncertain", sure=True, experiments=(), warnings=tuple(warnings), **common
        )

    screenings: list[Screening] = []
    by_place: dict[tuple[int, int], JudgedExperiment] = {}
    parts: list[list[Agreements]] = []
    curves, distances = [], _distances(study, run, data)
    with run.progress.stage("Finer meshes"):
        estimator = Estimator.for_study(study, run)
    with run.progress.stage("Comparison with the data", count):
        for whole, own in zip(data.series, distances, strict=True):
            screening, (judged, agreements, traced) = _judge_screened(study, run, rule, whole, own)
            screenings.append(screening)
            warnings += screening.warnings(data)
            if not judged:
                continue
            series = screening.kept()[0]
            on_rig = estimator.on_rig(series.setups.rig)
            judged, of_mesh = asme.with_comparisons(study, on_rig, series, judged)
            warnings += of_mesh
            firsts = series.order[np.unique(series.experiment, return_index=True)[1]]
            places = [(first, len(parts)) for first in firsts]  # a wide row has several readings
            by_place.update(zip(places, judged, strict=True))
            parts.append(agreements)
            curves += traced
    warnings += estimator.warnings
    data = screened(data, screenings)
    experiments = tuple(by_place[place] for place in sorted(by_place))
    every = [part for own in parts for part in own]
    pooled = pool(every, options.confidence)
    if options.rule == "pooled":
        passed = pooled.reliability >= options.threshold
        doubt = pooling.too_few_data(study, pooled, every)
        warnings += pooling.hidden_failures(study, data, parts, experiments) if passed else []
    else:
        passed = all(e.reliability >= options.threshold for e in experiments)
        doubt = cautions.too_few_data(study, experiments)
    if passed:
        warnings += cautions.distance_warnings(experiments)
    else:
        warnings += cautions.zero_tolerance_warnings(study, experiments)
        warnings += cautions.spread_warnings(study, experiments)
    if doubt is not None:
        warnings.append(doubt)
    warnings += pooling.sweep_advice(study, experiments, pooled)
    warnings += dict.fromkeys(warning for own in distances for warning in own.warnings)
    return Validation(
        verdict="not invalidated" if passed else "invalidated",
        sure=doubt is None,
        experiments=experiments,
        pooled=pooled,
        outliers=tuple(one for each in screenings for one in each.outliers()),
        trajectories=tuple(curves),
        warnings=tuple(warnings),
        **common,
    )


def validate(study: Study, data: Data, *, comm: Any = None, progress: bool = True) -> Validation:
    """Judge the model on lab data: a CSV, TSV or xlsx file, or a mapping of columns.

    Collective on ``comm``, all ranks by default. Rank 0 reads the data.

    >>> from fevaldesign import FunctionModel, Study
    >>> model = FunctionModel({"stretch": lambda load, stiffness: load / stiffness})
    >>> study = Study(model=model, parameters={"stiffness": 2}, validation={"tolerance": 0.1})
    >>> result = validate(study, {"load": 4, "value": [2.01, 1.95, 2.3, 2.0]}, progress=False)
    >>> result.experiments[0].reliability, result.verdict, result.sure
    (0.75, 'invalidated', False)
    """
    lab_data = load_lab_data(study, data, comm, noise=False)
    with running(study.model, rigs=study.rig_models, comm=comm, progress=progress) as run:
        return _judge(study, lab_data, run)
