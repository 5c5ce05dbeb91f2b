"""The method ``verify``: how far are the model's numbers from those of a converged mesh?"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fevaldesign.columns import as_columns
from fevaldesign.lab.candidates import Pool
from fevaldesign.lab.data import Experiment, LabData, Setups
from fevaldesign.lab.data_files import Data, load_lab_data
from fevaldesign.methods.result import Result, provenance
from fevaldesign.model.base import Field
from fevaldesign.model.run import Run, running
from fevaldesign.records import Record
from fevaldesign.runtime.seeds import Stream
from fevaldesign.study import Study
from fevaldesign.study.distributions import centres
from fevaldesign.study.names import refuse, require, require_lab
from fevaldesign.study.study import fingerprint
from fevaldesign.verification.estimator import NO_REFINEMENT, Estimator, Method
from fevaldesign.verification.hierarchy import MeshLevel
from fevaldesign.verification.results import DiscretisationError, estimate_warnings, fields_of

#: An order of convergence takes three meshes.
_LEAST_REFINEMENTS = 2
#: Without data, each observable is read by this many sensors, at this many scenarios of the lab:
#: the nearest to the prediction, and the farthest.
_SENSORS, _SCENARIOS = 12, 2


@dataclass(frozen=True, kw_only=True, eq=False)
class VerifiedQoi(DiscretisationError):
    """The QoI at the prediction."""

    name: str


@dataclass(frozen=True, kw_only=True, eq=False)
class VerifiedExperiment(DiscretisationError, Experiment):
    """An experiment of the data, or one that the lab could do."""


@dataclass(frozen=True, kw_only=True, eq=False)
class MeshSize(Record):
    """One mesh that was built. Only a UFL model states the last three."""

    #: As a share of the model's own.
    spacing: float
    cells: int | None
    unknowns: int | None
    time_steps: int | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Verification(Result):
    """The result of `verify`. The parameters are at their means."""

    file_stem = "verification"

    method: Method | None
    #: None if the study predicts nothing.
    qoi: VerifiedQoi | None
    experiments: tuple[VerifiedExperiment, ...]
    #: The model's own comes first.
    meshes: tuple[MeshSize, ...]
    data_hash: str | None
    #: The meshes of each rig that was verified.
    meshes_of_rigs: Mapping[str, tuple[MeshSize, ...]] = field(default_factory=dict)

    def shown_scenarios(self) -> dict[str, Mapping[str, float]]:
        has_shares = self.qoi is not None and self.qoi.method == "adjoint"
        return {"error_shares": self.study.prediction} if has_shares else {}

    def write_fields(self, point: Mapping[str, float], stem: Path) -> list[Field]:
        discretisation = self.study.model._discretisation()
        assert discretisation is not None and self.qoi is not None
        return [discretisation.write_shares(self.qoi.name, point, stem)]


def _size_of(level: MeshLevel) -> MeshSize:
    cells, unknowns, steps = (
        getattr(level.resolution, name, None) for name in ("cells", "unknowns", "steps")
    )
    return MeshSize(spacing=level.spacing, cells=cells, unknowns=unknowns, time_steps=steps or None)


def _experiments(study: Study, data: LabData | None) -> list[Setups]:
    """Return those of the data, or else a few of the lab's."""
    if data is not None:
        return [series.setups for series in data.series]
    if not study.rigs and (not study.observables or (study.controls and not study.lab)):
        return []
    require_lab(study, "verify")
    pool, rng = Pool(study), Stream.VERIFIED_EXPERIMENTS.of(study.seed)
    scenarios = {rig: pool.scenarios(rig, _SCENARIOS, rng) for rig in pool.rigs}
    return [
        pool.experiments(observable, scenarios[rig], pool.sensors(observable, _SENSORS))
        for observable, rig in pool.rig_of.items()
    ]


def _verify(
    study: Study, experiments: list[Setups], run: Run, study_hash: str, data_hash: str | None
) -> Verification:
    with run.progress.stage("Finer meshes"):
        estimator = Estimator(study, run, _LEAST_REFINEMENTS)
        rigs = {setups.rig: estimator.on_rig(setups.rig) for setups in experiments}
    if all(each.reason == NO_REFINEMENT for each in [estimator, *rigs.values()]):
        raise refuse(study, "model", f"there is nothing to verify. {NO_REFINEMENT}")
    warnings = [
        f"{'The prediction' if rig is None else f'The rig {rig}'} is not verified. {NO_REFINEMENT}"
        for rig, each in ({None: estimator} | rigs).items()
        if each.reason == NO_REFINEMENT
    ]
    experiments = [setups for setups in experiments if rigs[setups.rig].reason != NO_REFINEMENT]

    def estimate(setups: Setups) -> list[dict[str, Any]]:
        own = estimator.on_rig(setups.rig)
        with run.progress.stage(f"Discretisation error of {setups.observable}"):
            estimates = own.at(setups, centres(study.parameters))
        warnings.extend(estimate_warnings(setups, estimates, own.method))
        return [fields_of(estimates, index, own.method) for index in range(len(setups))]

    qoi = None
    if study.predicts and study.qoi is not None:
        (fields,) = estimate(Setups(study.qoi, as_columns([study.prediction]), {}))
        qoi = VerifiedQoi(name=study.qoi, **fields)
    verified = [
        VerifiedExperiment(**setups.fields(index), **fields)
        for setups in experiments
        for index, fields in enumerate(estimate(setups))
    ]
    return Verification(
        provenance=provenance(study, run.comm.size, study_hash),
        warnings=(*estimator.warnings, *warnings),
        study=study,
        method=estimator.method,
        qoi=qoi,
        experiments=tuple(verified),
        meshes=tuple(map(_size_of, estimator.hierarchy.levels)),
        data_hash=data_hash,
        meshes_of_rigs={
            rig: tuple(map(_size_of, each.hierarchy.levels))
            for rig, each in rigs.items()
            if rig is not None and each.reason != NO_REFINEMENT
        },
    )


def verify(
    study: Study,
    data: Data | None = None,
    *,
    comm: Any = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    max_time: float | None = None,
) -> Verification:
    """Estimate the discretisation error of the QoI, and of the data's or the lab's experiments.

    A model with ``refine`` is solved on finer meshes, and extrapolated. A steady UFL model without
    it gets dual-weighted residuals. The other arguments are those of `predict`.

    Raises:
        Stopped: The run was stopped. There is no partial result.

    >>> from fevaldesign import FunctionModel, Study
    >>> def decay(steps):  # by Euler's method
    ...     left = {"left": lambda time: (1 - time / steps) ** steps}
    ...     return FunctionModel(left, refine=lambda: decay(2 * steps))
    >>> study = Study(model=decay(20), qoi="left", prediction={"time": 1})
    >>> qoi = verify(study, progress=False).qoi
    >>> round(qoi.value, 3), round(qoi.extrapolated, 3), round(qoi.order)
    (0.358, 0.368, 1)
    """
    lab_data = None if data is None else load_lab_data(study, data, comm, noise=False)
    experiments, identity = _experiments(study, lab_data), fingerprint(study)
    if not experiments:
        require(study, "verify", "qoi", "prediction")
    with running(
        study.model,
        rigs=study.rig_models,
        comm=comm,
        progress=progress,
        checkpoint=checkpoint,
        max_time=max_time,
        method=Verification.file_stem,
        identity=identity,
    ) as run:
        return _verify(study, experiments, run, identity, lab_data.digest if lab_data else None)
