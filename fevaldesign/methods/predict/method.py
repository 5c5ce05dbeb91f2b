"""From the lab's data to the true QoI's interval, and all that goes with it."""

import datetime
import os
from dataclasses import replace
from typing import Any

import numpy as np

from fevaldesign.errors import InputError
from fevaldesign.lab.data import LabData
from fevaldesign.lab.data_files import Data, load_lab_data
from fevaldesign.lab.noise.model import Noise, as_stored
from fevaldesign.methods.predict import cautions, diagnosis
from fevaldesign.methods.predict.advice import advise
from fevaldesign.methods.predict.back_test import back_test, is_explained
from fevaldesign.methods.predict.estimate import Estimate, estimate
from fevaldesign.methods.predict.limit import answer_limit
from fevaldesign.methods.predict.mesh import mesh_effect
from fevaldesign.methods.predict.noise_cautions import noise_warnings
from fevaldesign.methods.predict.path import growth_of, trace_path
from fevaldesign.methods.predict.population import population_draws, uncertain
from fevaldesign.methods.predict.reach import beyond_the_data
from fevaldesign.methods.predict.remedies import remedies_of
from fevaldesign.methods.predict.results import Prediction
from fevaldesign.methods.result import provenance
from fevaldesign.model.run import Run, running
from fevaldesign.model_error.budget import ErrorBudget
from fevaldesign.model_error.decision_rule import decision_rule_of, tail_of
from fevaldesign.model_error.inference import CorrectedObservations, with_flaws_solved
from fevaldesign.model_error.observations import Observations, observe
from fevaldesign.model_error.posterior import Posterior
from fevaldesign.model_error.prior import ErrorPrior, checked
from fevaldesign.model_error.terms.noise import NoiseTerm
from fevaldesign.model_error.untested import untested_terms, untested_warnings
from fevaldesign.runtime.seeds import Stream
from fevaldesign.study import Study
from fevaldesign.study.names import further_predictions, refuse, require
from fevaldesign.study.study import fingerprint
from fevaldesign.study.tables import CampaignOptions
from fevaldesign.study.values import Relative
from fevaldesign.verification.hierarchy import resolution_of

#: Each experiment holds the trials of every term, so their number is limited.
MAX_EXPERIMENTS = 20_000


def carry(
    study: Study, data: LabData, prior: ErrorPrior, run: Run
) -> tuple[CorrectedObservations, Estimate]:
    """Infer the true QoI from ``data`` under ``prior``, with no checks or advice. Collective."""
    with run.progress.stage("Responses of the experiments to flaws"):
        observations = observe(study, run, data)
        decision = decision_rule_of(study, run, observations.qoi.scale)
    with run.progress.stage("Inference of the flaw"):
        rng = Stream.MODEL_ERROR.of(study.seed)
        corrected = with_flaws_solved(observations, prior, run, rng)
        return corrected, estimate(corrected.observations, prior, decision, rng)


def _inferred_noises(observations: Observations, posterior: Posterior) -> dict[str, Noise]:
    """Return the median noise of each observable in the data, of the likelier kind.

    Where the rows give their own, its size is their median.
    """
    noises, (term,) = {}, posterior.conditional.of_kind(NoiseTerm)
    levels = term.levels(posterior.conditional.values[term])
    for readings, (absolute, relative) in zip(observations.readings, levels, strict=True):
        size: float | Relative
        if (relative > 0).mean() >= 0.5:
            size = Relative(float(np.median(relative[relative > 0])))
        else:
            size = readings.unit_of_noise * float(np.median(absolute[absolute > 0]))
        noises[readings.noise.observable] = readings.noise.with_size(size)
    return noises


def _predict(
    study: Study, data: LabData, prior: ErrorPrior, run: Run, study_hash: str
) -> Prediction:
    corrected, answer = carry(study, data, prior, run)
    observations, posterior, decision = corrected.observations, answer.posterior, answer.decision
    noises, contrasts = _inferred_noises(observations, posterior), observations.contrasts
    population = population_draws(observations.qoi.terms, posterior, decision)
    budget, limit = ErrorBudget(posterior, observations.qoi.quantities), None
    sources = of_quantile = budget.shares(decision.confidence)
    limit_warnings: list[str] = []
    if decision.limit is not None:
        with run.progress.stage("Share of the specimens that meet the limit"):
            of_quantile = budget.shares(decision.confidence, tail_of(study))
            rng = Stream.LIMIT.of(study.seed)
            limit, limit_warnings = answer_limit(study, run, answer, population, of_quantile, rng)
    verdict = limit.verdict if limit else answer.verdict
    with run.progress.stage("Back-test"):
        explained = is_explained(posterior)
        rng = Stream.BACK_TEST.of(study.seed)
        test = back_test(observations, prior, decision, rng)
    with run.progress.stage("Path to the prediction"):
        path = trace_path(observations, run)
        is_seen = diagnosis.flaw_seen(posterior)
        culprits, flaw = diagnosis.culprits_of(observations, posterior, path, decision, is_seen)
        beyond = beyond_the_data(observations)
    with run.progress.stage("Search for the next experiments"):
        rng = Stream.NEXT_EXPERIMENT.of(study.seed)
        advice = advise(observations, run, answer, noises, verdict == "undecided", rng)
    remedies = remedies_of(study, budget, of_quantile, advice.best_gain)
    passes = verdict == "met" or answer.verdict == "adequate"
    untested = untested_terms(observations.qoi)
    warnings = [
        *(note for each in observations.screenings for note in each.warnings(data)),
        *cautions.mismatch_warnings(observations),
        *observations.qoi.mesh_warnings([each.linearisation for each in observations.readings]),
        *(contrasts.warnings if contrasts else ()),
        *limit_warnings,
        *cautions.hypothesis_warnings(explained, test),
        *cautions.extrapolation_warnings(beyond, passes),
        *untested_warnings(observations.qoi),
        *cautions.prior_verdict_warnings(answer, untested),
        *cautions.failure_warnings(corrected),
        *cautions.monte_carlo_warnings(answer),
        *noise_warnings(observations, data.source, noises),
        *advice.warnings,
        *data.warnings,
    ]
    return Prediction(
        provenance=provenance(study, run.comm.size, study_hash),
        warnings=tuple(warnings),
        study=study,
        qoi=answer.qoi,
        tolerance=decision.tolerance,
        confidence=decision.confidence,
        probability=answer.probability,
        verdict=answer.verdict,
        limit=limit,
        sources=sources,
        remedies=tuple(remedies),
        scatter=population.scatter,
        flaw_seen=is_seen,
        culprits=tuple(culprits),
        flaw=flaw,
        mesh=mesh_effect(observations, answer, remedies),
        growth=growth_of(observations, answer, path),
        beyond=beyond,
        untested=tuple(untested),
        next=tuple(advice.next),
        next_runs=tuple(advice.runs),
        outlook=advice.outlook,
        explained=explained,
        back_test=test,
        noise_sd={name: as_stored(noise.size or 0.0) for name, noise in noises.items()},
        experiments=tuple(diagnosis.seen_experiments(observations, noises, path)),
        outliers=tuple(one for each in observations.screenings for one in each.outliers()),
        prior=prior.named(),
        solves_with_flaw=corrected.solves,
        monte_carlo=answer.monte_carlo,
        data_hash=data.digest,
        notes=tuple(data.notes),
        date=datetime.datetime.now(datetime.UTC).date().isoformat(),
        files=data.files,
        resolution=resolution_of(study.model),
        parameters={name: uncertain(means, decision) for name, means in population.means.items()},
        of_modes=population.parameter_posterior(list(study.modes)),
    )


def _further_studies(study: Study) -> dict[str, Study]:
    """Return, by name, the study of each further prediction that has a requirement."""
    if not any(each.has_requirement for each in study.campaign.predictions):
        return {}  # such a campaign is for `design` alone, and its names need not be valid here
    studies = {}
    for name, further in further_predictions(study).items():
        if further.has_requirement:
            asked = {"tolerance": further.tolerance, "limit": further.limit}
            keys = {
                "qoi": further.qoi or study.qoi,
                "prediction": study.prediction | further.scenario,
                "model_error": study.model_error.model_copy(update=asked),
                "campaign": CampaignOptions(),
            }
            # It is not checked again, since a rig need share nothing with this one prediction.
            studies[name] = study.model_copy(update=keys)
    return studies


def predict(
    study: Study,
    data: Data,
    *,
    prior: ErrorPrior | None = None,
    comm: Any = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    max_time: float | None = None,
) -> Prediction:
    """Say how wrong the prediction is and whether it meets a limit, from lab data.

    The data are given as for `validate`. Collective on ``comm``, all ranks by default. With a
    ``checkpoint`` folder, a run that a signal or ``max_time`` (in seconds) has stopped goes on when
    it is called again. A ``prior`` replaces the one that was fitted to real model errors.

    Raises:
        Stopped: The run was stopped. There is no partial result.

    >>> from fevaldesign import FunctionModel, Study
    >>> model = FunctionModel({"stretch": lambda load, stiffness: load / stiffness})
    >>> study = Study(
    ...     model=model,
    ...     qoi="stretch",
    ...     prediction={"load": 10},
    ...     parameters={"stiffness": 2},
    ...     observables={"stretch": {"noise_sd": "0.2%"}},
    ...     model_error={"tolerance": "5%"},
    ... )
    >>> data = {"load": [1, 2, 4, 6], "value": [0.501, 1.008, 2.064, 3.216]}
    >>> result = predict(study, data, progress=False)
    >>> result.qoi.model, round(result.qoi.median), result.verdict
    (5.0, 6, 'inadequate')
    """
    require(study, "predict", "qoi", "prediction")
    if study.model_error.tolerance is None and study.model_error.limit is None:
        raise refuse(
            study,
            "model_error.tolerance",
            "it is missing, and 'predict' needs it. Under [model_error], give the largest error "
            'that you accept in the QoI: a number, or a percentage such as "5%". Or give a limit, '
            "as in limit = { below = 900, share = 0.99 }.",
        )
    further = _further_studies(study)
    lab_data = load_lab_data(study, data, comm, distances=False, specimens=True, taken_only=True)
    if sum(len(series.setups) for series in lab_data.series) > MAX_EXPERIMENTS:
        raise InputError(
            f"{lab_data.source}: it has more than {MAX_EXPERIMENTS:,} different experiments. Thin "
            "them out."
        )
    prior, identity = checked(prior), fingerprint(study)
    with running(
        study.model,
        rigs=study.rig_models,
        comm=comm,
        progress=progress,
        checkpoint=checkpoint,
        max_time=max_time,
        method=Prediction.file_stem,
        identity=identity,
    ) as run:
        main = _predict(study, lab_data, prior, run, identity)
        answers = {n: _predict(each, lab_data, prior, run, identity) for n, each in further.items()}
    warnings = [
        f"For {name}: {warning}"
        for name, each in answers.items()
        for warning in each.warnings
        if warning not in main.warnings
    ]
    return replace(main, further=answers, warnings=(*main.warnings, *warnings))
