"""From the lab's data to the true QoI's interval, and all that goes with it."""

import os
from typing import Any

import numpy as np

from fevaldesign.errors import InputError
from fevaldesign.lab.data import LabData
from fevaldesign.lab.data_files import Data, load_lab_data
from fevaldesign.lab.noise.model import as_stored
from fevaldesign.methods.predict import cautions, diagnosis
from fevaldesign.methods.predict.advice import advise
from fevaldesign.methods.predict.back_test import back_test, is_explained
from fevaldesign.methods.predict.estimate import Estimate, estimate
from fevaldesign.methods.predict.noise_cautions import noise_warnings
from fevaldesign.methods.predict.results import Prediction
from fevaldesign.methods.result import provenance
from fevaldesign.model.run import Run, running
from fevaldesign.model_error.evidence import Evidence, gather
from fevaldesign.model_error.question import ask
from fevaldesign.study import Study
from fevaldesign.study.names import refuse, require
from fevaldesign.study.study import fingerprint
from fevaldesign.study.values import Relative

#: Each experiment holds a table of responses for each term, so their number is limited.
MAX_EXPERIMENTS = 20_000
#: Set these random numbers apart from others that come from the study's seed.
_ESTIMATE_STREAM, _BACK_TEST_STREAM, _ADVICE_STREAM = 10, 11, 12


def carry(study: Study, data: LabData, run: Run) -> tuple[Evidence, Estimate]:
    """Carry the error in the data to the prediction. Collective."""
    with run.progress.stage("Responses of the experiments to flaws"):
        evidence = gather(study, run, data)
        question = ask(study, run, evidence.subject.scale)
    with run.progress.stage("Inference of the flaw"):
        rng = np.random.default_rng([study.seed, _ESTIMATE_STREAM])
        return evidence, estimate(evidence, question, rng)


def _inferred_noises(evidence: Evidence, found: Estimate) -> dict[str, float | Relative]:
    """Return the median noise of each observable in the data, of the likelier kind."""
    noises: dict[str, float | Relative] = {}
    for series, known, (absolute, relative) in zip(
        evidence.series, evidence.noises, found.posterior.fit.levels, strict=True
    ):
        name = series.setups.observable
        if (relative > 0).mean() >= 0.5:
            noises[name] = Relative(float(np.median(relative[relative > 0])))
        else:
            noises[name] = known.unit * float(np.median(absolute[absolute > 0]))
    return noises


def _predict(study: Study, data: LabData, run: Run, study_hash: str) -> Prediction:
    evidence, found = carry(study, data, run)
    posterior, question = found.posterior, found.question
    verdict, noises = question.verdict(found.probability), _inferred_noises(evidence, found)
    with run.progress.stage("Back-test"):
        explained = is_explained(posterior)
        test = back_test(evidence, question, np.random.default_rng([study.seed, _BACK_TEST_STREAM]))
    with run.progress.stage("Path to the prediction"):
        path = diagnosis.trace_path(evidence, run)
        culprits, flaw = diagnosis.blame(posterior, path, question)
        beyond = diagnosis.beyond_the_data(evidence)
    with run.progress.stage("Search for the next experiments"):
        rng = np.random.default_rng([study.seed, _ADVICE_STREAM])
        advice = advise(evidence, run, found, noises, rng)
    warnings = [
        *cautions.mismatch_warnings(evidence),
        *cautions.hypothesis_warnings(explained, test),
        *cautions.extrapolation_warnings(beyond, verdict),
        *cautions.precision_warnings(found, beyond, culprits[0]),
        *cautions.monte_carlo_warnings(found),
        *noise_warnings(evidence, data.source, noises),
        *advice.warnings,
        *data.warnings,
    ]
    assert question.tolerance is not None
    return Prediction(
        provenance=provenance(study, run.comm.size, study_hash),
        warnings=tuple(warnings),
        study=study,
        qoi=found.qoi,
        tolerance=question.tolerance,
        confidence=question.confidence,
        probability=found.probability,
        verdict=verdict,
        flaw_seen=diagnosis.flaw_seen(posterior),
        culprits=tuple(culprits),
        flaw=flaw,
        growth=diagnosis.growth_of(posterior, path, question),
        beyond=beyond,
        next=tuple(advice.next),
        outlook=advice.outlook,
        explained=explained,
        back_test=test,
        noise_sd={name: as_stored(noise) for name, noise in noises.items()},
        experiments=tuple(diagnosis.seen_experiments(evidence, posterior, path)),
        monte_carlo=found.monte_carlo,
        data_hash=data.digest,
        notes=tuple(data.notes),
    )


def predict(
    study: Study,
    data: Data,
    *,
    comm: Any = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    max_time: float | None = None,
) -> Prediction:
    """Say how wrong the prediction is, from lab data given as for `validate`.

    Collective on ``comm``, all ranks by default. With a ``checkpoint`` folder, a run that a signal
    or ``max_time`` (in seconds) has stopped goes on when it is called again.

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
    if study.model_error.tolerance is None:
        raise refuse(
            study,
            "model_error.tolerance",
            "it is missing, and 'predict' needs it. Under [model_error], give the largest error "
            'that you accept in the QoI: a number, or a percentage such as "5%".',
        )
    lab_data = load_lab_data(study, data, comm)
    if sum(len(series.setups) for series in lab_data.series) > MAX_EXPERIMENTS:
        raise InputError(
            f"{lab_data.source}: it has more than {MAX_EXPERIMENTS:,} different experiments. Thin "
            "them out."
        )
    identity = fingerprint(study)
    with running(
        study.model,
        comm=comm,
        progress=progress,
        checkpoint=checkpoint,
        max_time=max_time,
        method=Prediction.file_stem,
        identity=identity,
    ) as run:
        return _predict(study, lab_data, run, identity)
