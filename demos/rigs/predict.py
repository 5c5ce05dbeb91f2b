"""Test a coupon and a beam of a material that softens, and predict a plate with a hole.

Run this with python, or under mpirun.

    python predict.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI
from parts import axial, gauge, lateral, plate

import fevaldesign as fd

STUDY = Path(__file__).with_name("plate.toml")
MATERIAL = {"E": 70_800.0, "nu": 0.32}
READ = {"axial": axial, "lateral": lateral, "gauge": gauge}


def softening(state):
    """The real factor on the modulus, which no model of the study knows."""
    return 1 / (1 + 0.1 * state**2 / 0.005**2)


def true_peak(study, material=MATERIAL):
    """Solve the real plate, on a mesh eight times as fine as the model's."""
    real = plate(MPI.COMM_SELF, cells=64, factor=softening)
    point = {name: np.array([value]) for name, value in (study.prediction | material).items()}
    return real.evaluate(study.qoi, point).values.item()


def run_the_lab(study, experiments, rng, material=MATERIAL):
    """Return noisy readings of the real material, as a table for each rig."""
    tables = {}
    for each in experiments:
        settings = {**each.scenario, **each.at}
        inputs = {name: np.array([value]) for name, value in (settings | material).items()}
        true = READ[each.observable](**inputs, modulus=softening).item()
        noise = study.rigs[each.rig].observables[each.observable].noise_sd.fraction
        for value in true * rng.normal(1, noise, each.repeats):
            for name, cell in {**settings, "observable": each.observable, "value": value}.items():
                tables.setdefault(each.rig, {}).setdefault(name, []).append(cell)
    return tables


if __name__ == "__main__":
    out = Path(sys.argv[1] if len(sys.argv) > 1 else "results/rigs")
    study = fd.load_study(STUDY)

    design = fd.design_prediction(study)
    data = run_the_lab(study, design.experiments, np.random.default_rng(0))
    result = fd.predict(study, data)

    lower, upper = result.qoi.interval
    reports = fd.save(design, out / "design"), fd.save(result, out / "prediction")
    if MPI.COMM_WORLD.rank == 0:
        for run in design.runs:
            print(f"Ran the {run.rig} {run.count} time(s) at {run.scenario['force']:g} N.")
        print(f"The model predicts {result.qoi.model:.0f}. The verdict is: {result.verdict}.")
        print(f"It is inferred to be {result.qoi.median:.0f} ({lower:.0f} to {upper:.0f}).")
        print(f"The manufactured truth is {true_peak(study):.0f}.")
        print("Reports: {} and {}".format(*reports))
