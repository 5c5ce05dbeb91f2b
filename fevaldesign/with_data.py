"""The methods that take lab data, from a file or from columns in memory."""

import os
from collections.abc import Mapping
from typing import Any

from fevaldesign import ranking
from fevaldesign.calibration.estimation import Calibration, estimate, with_misfit
from fevaldesign.files.readings import check_sensors, read_lab_data
from fevaldesign.lab_data import LabData
from fevaldesign.runtime import mpi
from fevaldesign.runtime.run import running
from fevaldesign.study import Study
from fevaldesign.study.names import require
from fevaldesign.study.study import fingerprint
from fevaldesign.validation import verdict

Data = str | os.PathLike[str] | Mapping[str, Any]


def _read(study: Study, data: Data, comm: Any, **options: bool) -> LabData:
    mpi.check_launcher()
    comm = mpi.world() if comm is None else comm
    found = mpi.on_root(comm, lambda: read_lab_data(study, data, **options))
    check_sensors(study, found)
    return found


def validate(
    study: Study, data: Data, *, comm: Any = None, progress: bool = True
) -> verdict.Validation:
    """Judge the model on lab data: a CSV, TSV or xlsx file, or a mapping of columns.

    Collective on ``comm``, all ranks by default. Rank 0 reads the data.

    >>> from fevaldesign import FunctionModel, Study
    >>> model = FunctionModel({"stretch": lambda load, stiffness: load / stiffness})
    >>> study = Study(model=model, parameters={"stiffness": 2}, validation={"tolerance": 0.1})
    >>> result = validate(study, {"load": 4, "value": [2.01, 1.95, 2.3, 2.0]}, progress=False)
    >>> result.experiments[0].reliability, result.verdict, result.sure
    (0.75, 'invalidated', False)
    """
    readings = _read(study, data, comm)
    with running(study.model, comm=comm, progress=progress) as run:
        return verdict.judge(study, readings, run)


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
    readings = _read(study, data, comm, distances=False)
    identity = fingerprint(study)
    with running(
        with_misfit(study, readings),
        comm=comm,
        progress=progress,
        checkpoint=checkpoint,
        max_time=max_time,
        method=Calibration._stem,
        identity=identity,
    ) as run:
        return estimate(study, readings, run, identity)


def rank(
    study: Study, experiments: Data, *, comm: Any = None, progress: bool = True
) -> ranking.Ranking:
    """Order experiments by how well each stands for the prediction.

    They are given as the data of `validate` are, and need no column ``value``. Collective on
    ``comm``, all ranks by default.
    """
    require(study, "rank", "qoi", "prediction")
    table = _read(study, experiments, comm, values=False)
    with running(study.model, comm=comm, progress=progress) as run:
        return ranking.order(study, table, run)
