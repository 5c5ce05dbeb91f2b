"""The guard against a model that is collective, though its ranks are given different points."""

from typing import Any

import numpy as np

from fevaldesign.columns import row, take
from fevaldesign.errors import InputError
from fevaldesign.model.base import Model
from fevaldesign.model.outside.simulator import Simulator
from fevaldesign.model.request import Request
from fevaldesign.runtime.collectives import could_use_mpi, is_collective

#: Each further attempt moves the inputs by this share, so that no cache of the user's answers it.
_NUDGE = 1e-12


def require_solitude(
    model: Model, comm: Any, request: Request, simulator: Simulator | None
) -> None:
    """Refuse an output that one rank cannot evaluate without the others. Collective.

    Args:
        simulator: The one inside ``model``, if any, whose stored runs would hide the fault.
    """

    def call(attempt: int) -> None:
        first = take(request.points, [0])
        point = {name: column * (1 + attempt * _NUDGE) for name, column in first.items()}
        with np.errstate(all="ignore"):
            if simulator is not None:
                inputs = {name: point[name] for name in simulator.inputs if name in point}
                simulator.runs.runner.rehearse(row(inputs, 0))
            elif request.paired:
                model.evaluate_pairs(request.output, point, sensors=take(request.sensors, [0]))
            else:
                model.evaluate(request.output, point, sensors=request.sensors)

    suspect = model if simulator is None else simulator.runs.runner.function
    if any(comm.allgather(could_use_mpi(suspect))) and is_collective(comm, call):
        raise InputError(
            f"model: '{request.output}' is collective: it waits for the other ranks, as a solve on "
            "MPI.COMM_WORLD does. But each rank is given other samples, which it would blend. "
            "Build its mesh on MPI.COMM_SELF. Or, to have all ranks make each call together, use a "
            "FunctionModel with comm=MPI.COMM_WORLD. Or leave out mpirun."
        )
