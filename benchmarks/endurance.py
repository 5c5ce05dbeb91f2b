"""10,000 gradient evaluations of the river, with each rank's memory along the way.

    mpirun -n 2 python benchmarks/endurance.py [--ranks-per-model 2]

Every evaluation has a new diffusivity, so each assembles, factorises and solves, and each is
recorded in a checkpoint. The mesh is coarse, so that a leak would stand out against it.
"""

import argparse
import resource
import tempfile
from pathlib import Path

import numpy as np

from fevaldesign.cases.river import river
from fevaldesign.model.run import running
from fevaldesign.runtime import mpi

ROUNDS = 10

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--evaluations", type=int, default=10_000)
parser.add_argument("--ranks-per-model", type=int, default=1)
arguments = parser.parse_args()


def resident_megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20


world, rng = mpi.world(), np.random.default_rng(0)
model = river(
    comm=mpi.split(world, arguments.ranks_per_model), size=0.1, inlet_size=0.05, memory=20
)
limits = {"z0": (0.1, 1.9), "L": (0.3, 0.6), "c": (0.5, 2), "k": (-4.5, -3)}
sizes = []
with (
    tempfile.TemporaryDirectory() as folder,
    running(model, progress=False, checkpoint=folder, method="endurance") as run,
):
    for _ in range(ROUNDS):
        count = arguments.evaluations // ROUNDS
        points = {name: rng.uniform(*span, count) for name, span in limits.items()}
        run.evaluate("between_docks", points, wrt=list(limits))
        sizes.append(world.allgather(resident_megabytes()))
if world.rank == 0:
    for rank, series in enumerate(np.transpose(sizes)):
        print(f"rank {rank}, MiB after each tenth: {' '.join(f'{size:.0f}' for size in series)}")
    print(f"second half's growth: {max(np.divide(sizes[-1], sizes[ROUNDS // 2 - 1])) - 1:.1%}")
