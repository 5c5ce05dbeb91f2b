"""How wrong is the river's prediction, when the real mixing grows with the flow's speed?

The lab's plumes are a sixth as wide as the prediction's, so no experiment matches it. Five of them
together still bound its error. Run this with python, or under mpirun.

    python predict.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np

import fevaldesign as fd
from fevaldesign.cases.river import river

out = Path(sys.argv[1] if len(sys.argv) > 1 else "results/river_mixing")
study = fd.load_study(Path(__file__).with_name("mixing.toml"))

# 1. Choose the experiments.
design = fd.design_prediction(study)

# 2. Do them, on a river whose diffusivity is multiplied by 1 + 0.5 speed^2, with a finer mesh.
reality = river(mixing_growth=0.5).refined()
rng = np.random.default_rng(0)


def true_value(output, scenario, at):
    points = {name: np.array([value]) for name, value in {**scenario, **study.parameters}.items()}
    sensors = {name: np.array([value]) for name, value in at.items()}
    return reality.evaluate(output, points, sensors=sensors).values.item()


rows = []
for each in design.experiments:
    readings = rng.normal(true_value(each.observable, each.scenario, each.at), 0.0005, each.repeats)
    rows += [{**each.scenario, **each.at, "value": value} for value in readings]

# 3. Carry what they show to the prediction.
result = fd.predict(study, {name: [row[name] for row in rows] for name in rows[0]})
lower, upper = result.qoi.interval
print(f"The model predicts {result.qoi.model:.4f}. The verdict is: {result.verdict}.")
print(f"The true value is inferred as {result.qoi.median:.4f} ({lower:.4f} to {upper:.4f}).")
print(f"The manufactured truth is {true_value(study.qoi, study.prediction, {}):.4f}.")
print(f"Reports: {fd.save(design, out / 'design')} and {fd.save(result, out / 'prediction')}")
