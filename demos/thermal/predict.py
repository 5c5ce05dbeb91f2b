"""How wrong is the slab's prediction, when the real conductivity rises with temperature?

The lab's heater cannot make the slab as hot as the prediction does. Run this with python, or under
mpirun.

    python predict.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI
from thermal import slab

import fevaldesign as fd

out = Path(sys.argv[1] if len(sys.argv) > 1 else "results/thermal_conductivity")
study = fd.load_study(Path(__file__).with_name("conductivity.toml"))

# 1. Choose the experiments.
design = fd.design_prediction(study)

# 2. Do them, on a slab whose conductivity rises by 0.05% a kelvin, with a far finer mesh.
reality = slab(MPI.COMM_SELF, cells=64, steps=400, conductivity_slope=5e-4)
material = {"k": 0.0505, "rhoCp": 396_000}
rng = np.random.default_rng(0)


def true_value(output, scenario, at):
    points = {name: np.array([float(value)]) for name, value in {**scenario, **material}.items()}
    sensors = {name: np.array([value]) for name, value in at.items()}
    return reality.evaluate(output, points, sensors=sensors).values.item()


rows = []
for each in design.experiments:
    readings = rng.normal(true_value(each.observable, each.scenario, each.at), 2, each.repeats)
    rows += [{**each.scenario, **each.at, "value": value} for value in readings]

# 3. Carry what they show to the prediction.
result = fd.predict(study, {name: [row[name] for row in rows] for name in rows[0]})
lower, upper = result.qoi.interval
print(f"The model predicts {result.qoi.model:.0f} C. The verdict is: {result.verdict}.")
print(f"The true value is inferred as {result.qoi.median:.0f} C ({lower:.0f} to {upper:.0f}).")
print(f"The manufactured truth is {true_value(study.qoi, study.prediction, {}):.0f} C.")
print(f"Reports: {fd.save(design, out / 'design')} and {fd.save(result, out / 'prediction')}")
