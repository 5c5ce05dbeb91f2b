"""The paper's story: a sensible experiment passes a wrong model, and the designed one catches it.

The model has Stokes drag, which is far too weak for a small sphere at 100 m/s. The "lab" here is a
finer model with nonlinear drag and 5% noise, so all readings are manufactured.

    python validate.py [FOLDER]
"""

import sys
from pathlib import Path

import fevaldesign as fd
from fevaldesign.cases.projectile import manufactured_readings, reynolds_number

out = Path(sys.argv[1] if len(sys.argv) > 1 else "results/projectile_validation")
study = fd.load_study(fd.example("projectile", out))  # tolerance 20 m, threshold 0.9
design = fd.design(study)

# Each experiment is a scenario and the time at which the altitude is read, near the apex.
experiments = {
    # The usual choice: the lab's scenario with the prediction's Reynolds number at launch.
    "reynolds_matched": ({"m": 2.5, "l": 0.05, "u0": 1.0, "v0": 20.0}, 2.0301),
    "designed": (design.validation.scenario, design.sensors[0].at["t"]),
    # No lab can do this one. It shows what the right verdict is.
    "prediction": (study.prediction, 10.15),
}

for name, (scenario, t) in experiments.items():
    readings = manufactured_readings(t, **scenario, repeats=40)
    result = fd.validate(study, {**scenario, "observable": "altitude", "t": t, "value": readings})
    fd.save(result, out / name)
    judged = result.experiments[0]
    low, _, high = judged.discrepancy
    print(f"{name}: {result.verdict}")
    print(f"  distance {judged.distance:.3f}, discrepancy {low:.3g} to {high:.3g} m")
    for warning in result.warnings:
        print(f"  Warning: {warning}")

scenario = design.validation.scenario
print(
    f"The designed launch has Re = {reynolds_number(scenario['l'], scenario['v0']):.2g}, and the "
    "finer model's drag law holds only below 2e5. A real sphere would give other readings there."
)
print(f"Reports: {out}/*/report.html")
