"""The thermal challenge from calibration to verdict, on manufactured data.

The model takes the conductivity to be constant. In the "lab" it rises with temperature. A gentle
calibration experiment cannot show that, and the designed validation experiment does.

    python run.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from slab import measure, true_temperature

import fevaldesign as fd

out = Path(sys.argv[1] if len(sys.argv) > 1 else "results/thermal_verdict")
study = fd.load_study(Path(__file__).with_name("study.toml"))
rng = np.random.default_rng(0)

# 1. Choose eight readings on a gentle rig, take them, and calibrate.
gentle = study.replace(lab={**study.lab, "q": 1000})
plan = fd.design_calibration(gentle)
data = measure([(e.scenario, e.at, 1) for e in plan.experiments], rng)
print(f"Before calibration: {fd.validate(study, data).verdict}")

calibration = fd.calibrate(study, data)
for name, value in calibration.estimate.items():
    print(f"  {name} = {value:.4g} +/- {calibration.standard_error[name]:.2g}")
calibrated = study.replace(parameters=calibration.parameters)
print(f"On the calibration's own data: {fd.validate(calibrated, data).verdict}")

# 2. Design the validation experiment for the calibrated model, do it, and judge the model.
design = fd.design(calibrated)
scenario, at = design.validation.scenario, design.sensors[0].at
validation = fd.validate(calibrated, measure([(scenario, at, 10)], rng))
print(f"On the designed experiment: {validation.verdict}")
print("  " + ", ".join(f"{name} = {value:.4g}" for name, value in {**scenario, **at}.items()))
print(f"  discrepancy {validation.experiments[0].discrepancy[1]:.0f} C")

truth = true_temperature(**study.prediction, depth=0, t=1000)
print(f"The model predicts {validation.qoi.mean:.0f} +/- {validation.qoi.sd:.0f} C.")
print(f"The truth, which no lab could measure, is {truth:.0f} C.")

results = {"plan": plan, "calibration": calibration, "design": design, "validation": validation}
for name, result in results.items():
    print(f"Report: {fd.save(result, out / name)}")
