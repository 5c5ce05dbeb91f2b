"""The guard against a model that is collective, though its ranks are given different points."""

from collections.abc import Callable, Mapping
from typing import Any

from fevaldesign.columns import as_columns, row, take
from fevaldesign.errors import InputError
from fevaldesign.model.base import Model
from fevaldesign.model.request import Request
from fevaldesign.model.shared_runs import SharedRuns
from fevaldesign.runtime.collectives import could_use_mpi, is_collective

#: A further attempt moves the inputs by this share, so that no cache of the user's answers it.
_NUDGE = 1e-12


def nudged(point: Mapping[str, float], times: int) -> dict[str, float]:
    """Move a point a little. Whole numbers stay, unless it has no others."""
    moving = [name for name, value in point.items() if not value.is_integer()] or list(point)
    return {**point, **{name: point[name] * (1 + times * _NUDGE) for name in moving}}


def _model_call(model: Model, request: Request) -> Callable[[int], object]:
    def call(attempt: int) -> object:
        point = as_columns([nudged(row(request.points, 0), attempt)])
        if request.paired:
            return model.evaluate_pairs(request.output, point, sensors=take(request.sensors, [0]))
        return request.kind.call(model, request.output, point, request.sensors, ())

    return call


def refuse_collective(model: Model, comm: Any, request: Request, runs: SharedRuns | None) -> None:
    """Refuse an output that one rank cannot evaluate without the others. Collective.

    Args:
        runs: Those of the model, if it is an outside program.
    """
    if not any(comm.allgather(could_use_mpi(model if runs is None else runs.function))):
        return
    call = _model_call(model, request) if runs is None else runs.rehearsal(request)
    if is_collective(comm, call):
        raise InputError(
            f"model: '{request.output}' is collective: it waits for the other ranks, as a solve on "
            "MPI.COMM_WORLD does. But each rank is given other samples, which it would blend. "
            "Build its mesh on MPI.COMM_SELF. Or, to have all ranks make each call together, use a "
            "FunctionModel with comm=MPI.COMM_WORLD. Or leave out mpirun."
        )
