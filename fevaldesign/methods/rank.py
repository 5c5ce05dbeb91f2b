"""The order in which experiments that were already done stand for the prediction."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fevaldesign.columns import split
from fevaldesign.errors import ComputationError
from fevaldesign.lab.data import LabData
from fevaldesign.lab.data_files import Data, load_lab_data
from fevaldesign.lab.distances import PlacedExperiment, experiment_distances
from fevaldesign.methods.result import Result, provenance
from fevaldesign.model.run import Run, running
from fevaldesign.records import for_figures
from fevaldesign.sensitivity import spectrum
from fevaldesign.sensitivity.distances import POOR
from fevaldesign.sensitivity.spectrum import Settings, Spectrum
from fevaldesign.sensitivity.target import make_target
from fevaldesign.study import Study
from fevaldesign.study.names import require
from fevaldesign.study.sharing import shared_parameters


@dataclass(frozen=True, kw_only=True, eq=False)
class RankedExperiment(PlacedExperiment):
    #: The sum of the two distances, which sets the order. None comes last.
    total_distance: float | None
    #: From the table's column "name", if it has one.
    name: str | None
    #: The first of its rows in the table.
    row: int = for_figures()


@dataclass(frozen=True, kw_only=True, eq=False)
class Ranking(Result):
    """The result of `rank`."""

    file_stem = "ranking"

    #: Best first.
    experiments: tuple[RankedExperiment, ...]
    inputs: tuple[str, ...]
    prediction: Spectrum
    settings: Settings
    #: What each rig that does not stage the prediction is compared over.
    shared_inputs: Mapping[str, Sequence[str]] = field(default_factory=dict)
    notes: tuple[str, ...] = for_figures(())


def _sort_key(experiment: RankedExperiment) -> tuple[float, ...]:
    """Order by total distance, then by scenario distance, then as in the table."""
    distances = (experiment.total_distance, experiment.distance)
    return (*(math.inf if value is None else value for value in distances), experiment.row)


def _rank(study: Study, table: LabData, run: Run) -> Ranking:
    """Rank experiments that have been read. Collective."""
    target = make_target(study, run)
    prediction = spectrum.prediction_spectrum(target)
    ranked, warnings = [], list(table.warnings)
    for series in table.series:
        with run.progress.stage("Distances of the experiments"):
            distances = experiment_distances(target, series.setups)
        warnings += distances.warnings
        totals = distances.scenario + (distances.sensor if series.setups.observable else 0)
        for index, readings in enumerate(split(series.experiment)):
            names = dict.fromkeys(filter(None, map(table.names.get, series.order[readings])))
            ranked.append(
                RankedExperiment(
                    **series.setups.fields(index),
                    **distances.fields(index),
                    count=len(readings),
                    total_distance=None if math.isnan(totals[index]) else float(totals[index]),
                    name=", ".join(names) or None,
                    row=int(series.rows[readings[0]]),
                )
            )
    ranked.sort(key=_sort_key)
    best = ranked[0]
    if best.distance is None:
        raise ComputationError(f"{table.source}: no experiment could be ranked. {warnings[-1]}")
    if max(best.distance, best.sensor_distance or 0) > POOR:
        warnings.append(
            f"Even the best of these experiments is unlike the prediction, with a distance above "
            f"{POOR:g}. 'fevaldesign design' shows whether the lab can do better."
        )
    return Ranking(
        provenance=provenance(study, run.comm.size),
        warnings=(*warnings, *spectrum.prediction_warnings(target, prediction)),
        study=study,
        experiments=tuple(ranked),
        inputs=study.inputs,
        prediction=prediction,
        settings=spectrum.settings(target),
        shared_inputs={
            rig: shared_parameters(study, rig, study.qoi)
            for rig in study.rigs
            if not study.stages_prediction(rig)
        },
        notes=tuple(table.notes),
    )


def rank(study: Study, experiments: Data, *, comm: Any = None, progress: bool = True) -> Ranking:
    """Order experiments by how well each stands for the prediction.

    They are given as the data of `validate` are, and need no column ``value``. Collective on
    ``comm``, all ranks by default.
    """
    require(study, "rank", "qoi", "prediction")
    table = load_lab_data(study, experiments, comm, values=False)
    with running(study.model, rigs=study.rig_models, comm=comm, progress=progress) as run:
        return _rank(study, table, run)
