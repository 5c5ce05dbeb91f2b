"""The Sandia thermal challenge, from material samples to the verdict on 900 C.

All data are manufactured, for a population like the challenge's. Run this with python, or under
mpirun.

    python limit.py [FOLDER]
"""

import sys
from pathlib import Path

import material
import numpy as np
from mpi4py import MPI
from scipy.interpolate import RectBivariateSpline
from thermal import slab

import fevaldesign as fd

HERE, out = Path(__file__).parent, Path(sys.argv[1] if len(sys.argv) > 1 else "results/limit")
MEANS, SCATTER, SLOPE = np.array([0.051, 394_000]), np.array([0.004, 36_000]), 4.9e-4
rng = np.random.default_rng(0)
reality = slab(MPI.COMM_SELF, cells=32, steps=100, conductivity_slope=SLOPE)


def true_value(output, inputs, at):
    points = {name: np.array([float(value)]) for name, value in inputs.items()}
    sensors = {name: np.array([value]) for name, value in at.items()}
    return reality.evaluate(output, points, sensors=sensors).values.item()


# 1. Find the material's means and scatter from 30 samples.
T, (k, rhoCp) = np.tile([20, 250, 500, 750, 1000], 6), rng.normal(MEANS, SCATTER, (30, 2)).T
samples = {
    "specimen": [f"sample {number}" for number in range(30)],
    "T": T,
    "conductivity": material.conductivity(T, k, SLOPE) * rng.normal(1, 0.01, 30),
    "heat_capacity": rhoCp * rng.normal(1, 0.01, 30),
}
calibration = fd.calibrate(fd.load_study(HERE / "material.toml"), samples)
study = fd.load_study(HERE / "limit.toml").replace(parameters=calibration.parameters)

# 2. Choose the tests of whole slabs, and do them. The heater and the thermocouple are a little off.
design = fd.design_prediction(study)
slabs, rows, (flux_factor, reading_factor) = {}, [], rng.normal(1, [0.01, 0.005])
for each in design.experiments:
    for label in each.specimens:
        k, rhoCp = slabs.setdefault(label, rng.normal(MEANS, SCATTER))
        inputs = {**each.scenario, "q": flux_factor * each.scenario["q"], "k": k, "rhoCp": rhoCp}
        value = rng.normal(reading_factor * true_value(each.observable, inputs, each.at), 2)
        rows.append({"specimen": label, **each.scenario, **each.at, "value": value})

# 3. Ask whether the slabs will meet the limit.
result = fd.predict(study, {name: [row[name] for row in rows] for name in rows[0]})
share, (lower, upper) = result.limit.share.median, result.limit.share.interval
print(f"The limit is: {result.limit.verdict}.")
print(f"The share below 900 C is inferred as {share:.1%} ({lower:.1%} to {upper:.1%}).")

grid = MEANS[:, None] + np.outer(SCATTER, np.linspace(-5, 5, 6))
faces = [
    [true_value(study.qoi, {**study.prediction, "k": k, "rhoCp": c}, {}) for c in grid[1]]
    for k in grid[0]
]
population = RectBivariateSpline(*grid, faces).ev(*rng.normal(MEANS, SCATTER, (400_000, 2)).T)
print(f"The manufactured truth is {np.mean(population < 900):.1%}.")
for name, each in {"material": calibration, "design": design, "prediction": result}.items():
    print(f"Report: {fd.save(each, out / name)}")
