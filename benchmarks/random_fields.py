"""What a random field costs, and how often `predict` holds with one.

python benchmarks/random_fields.py [DRAWS] prints the second. `make bench` takes the first.
"""

import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
from mpi4py import MPI

import fevaldesign as fd
from fevaldesign import pde

DEMO = Path(__file__).resolve().parents[1] / "demos" / "groundwater"
sys.path.insert(0, str(DEMO))


def influence_seconds(cells=150, turns=3):
    """Time the aquifer's influence matrix of 64 samples, for 5 and 200 modes in turns."""
    from aquifer import aquifer

    keys = {"qoi": "wetland", "prediction": {"pumping": 1500}, "parameters": {"rain": 1e-3}}
    keys["sampling"] = {"method": "sobol", "samples": 64}
    times = {5: [], 200: []}
    for seed in range(1 + turns):  # the first turn compiles
        for modes, seconds in times.items():
            study = fd.Study(model=aquifer(MPI.COMM_SELF, cells, modes), seed=seed, **keys)
            start = time.perf_counter()
            fd.influence(study, progress=False)
            seconds.append(time.perf_counter() - start)
    return {str(modes): float(np.median(seconds[1:])) for modes, seconds in times.items()}


def expansion():
    """Expand a field in 200 modes on 100,352 cells."""
    from dolfinx import mesh

    domain = mesh.create_unit_square(MPI.COMM_SELF, 224, 224)
    tracemalloc.start()
    start = time.perf_counter()
    field = pde.RandomField(domain, sd=1, length=0.2, modes=200)
    seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
    return {"seconds": seconds, "peak": peak, "basis": field.basis.nbytes}


def coverage(draws):
    from survey import survey

    study = fd.load_study(DEMO / "wells.toml")
    plan, held, widths = fd.design_calibration(study, progress=False), [], []
    for seed in range(1000, 1000 + draws):
        readings, truth = survey(study, plan, seed)
        lower, upper = fd.predict(study, readings, progress=False).qoi.interval
        held.append(lower <= truth <= upper)
        widths.append(upper - lower)
        print(
            f"{sum(held)} of {len(held)} hold; median width {np.median(widths):.2f} m", flush=True
        )


if __name__ == "__main__":
    coverage(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
