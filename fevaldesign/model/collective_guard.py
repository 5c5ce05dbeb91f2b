"""The guard against a model that is collective, though its ranks are given different points."""

from collections.abc import Mapping
from typing import Any

from fevaldesign.columns import as_columns, row, take
from fevaldesign.errors import InputError
from fevaldesign.model.base import Model
from fevaldesign.model.request import Request
from fevaldesign.model.shared_runs import SharedRuns
from fevaldesign.runtime.collectives import could_use_mpi, is_collective

#: A further attempt moves the inputs by this share, so that no cache of the user's answers it.
_PERTURBATION = 1e-12


def perturbed(point: Mapping[str, float], times: int) -> dict[str, float]:
    """Return ``point`` perturbed so many ``times``. Whole numbers stay, unless all are whole."""
    moving = [name for name, value in point.items() if not value.is_integer()] or list(point)
    return {**point, **{name: point[name] * (1 + times * _PERTURBATION) for name in moving}}


def refuse_collective(model: Model, comm: Any, request: Request, runs: SharedRuns | None) -> None:
    """Refuse a ``request`` that one rank cannot evaluate without the others. Collective.

    Args:
        runs: The model's `SharedRuns`, if it is an outside program.
    """
    if not any(comm.allgather(could_use_mpi(model if runs is None else runs.function))):
        return

    def call(attempt: int) -> object:
        point = as_columns([perturbed(row(request.points, 0), attempt)])
        if request.paired:
            return model.evaluate_pairs(request.output, point, sensors=take(request.sensors, [0]))
        return request.kind.call(model, request.output, point, request.sensors, ())

    if is_collective(comm, call if runs is None else runs.trial_call(request)):
        raise InputError(
            f"model: '{request.output}' is collective: it waits for the other ranks, as a solve on "
            "MPI.COMM_WORLD does. But each rank gets different samples, which the solve would mix. "
            "Build its mesh on MPI.COMM_SELF. Or, to have all ranks make each call together, use a "
            "FunctionModel with comm=MPI.COMM_WORLD. Or leave out mpirun."
        )
