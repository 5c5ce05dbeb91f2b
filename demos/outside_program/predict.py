"""From an outside program to the interval of its prediction: design, measure, predict.

The readings are manufactured, by a body that loses 15% more heat than the study says.
"""

from pathlib import Path

import numpy as np

import fevaldesign as fd


def real_rise(power, t):
    return power / 2.3 * (1 - np.exp(-2.3 * t / 100))


study = fd.load_study(Path(__file__).with_name("study.toml"))
plan = fd.design_prediction(study)
rows = [(e.scenario["power"], e.at["t"]) for e in plan.experiments for _ in range(e.repeats)]
power, t = np.transpose(rows)
readings = np.random.default_rng(1).normal(real_rise(power, t), 0.02)

result = fd.predict(study, {"power": power, "t": t, "value": readings})
report = fd.save(result, "results/heater")
lower, upper = result.qoi.interval
print(f"The model predicts a rise of {result.qoi.model:.1f} K.")
print(f"The data say {result.qoi.median:.1f} K ({lower:.1f} to {upper:.1f}): {result.verdict}.")
print(f"The true rise is {real_rise(120, 100):.1f} K. Report: {report}")
