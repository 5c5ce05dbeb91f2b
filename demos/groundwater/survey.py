"""Place wells, read them in an aquifer of a known random soil, and see what the readings teach.

Run: python survey.py [SEED [FOLDER]]
"""

import sys
from pathlib import Path

import numpy as np

import fevaldesign as fd
from fevaldesign.columns import as_columns


def true_head(study, soil, output, scenario, at=None):
    point = {**study.parameters, **soil, **scenario}
    sensors = as_columns([at]) if at else None
    return study.model.evaluate(output, as_columns([point]), sensors=sensors).values.item()


def survey(study, plan, seed):
    """Return the readings of a plan's wells, and the wetland's true head, for a random soil."""
    rng = np.random.default_rng(seed)
    soil = {mode: rng.standard_normal() for mode in study.modes}
    rows = [
        {**well.scenario, **well.at, "well": true_head(study, soil, "well", well.scenario, well.at)}
        for well in plan.experiments
    ]
    readings = as_columns(rows)
    readings["well"] += rng.normal(0, study.observables["well"].noise_sd, len(rows))
    return readings, true_head(study, soil, "wetland", study.prediction)


if __name__ == "__main__":
    seed = int(sys.argv[1]) if len(sys.argv) > 1 else 0
    out = Path(sys.argv[2] if len(sys.argv) > 2 else "results")
    study = fd.load_study(Path(__file__).with_name("wells.toml"))
    plan = fd.design_calibration(study)
    readings, truth = survey(study, plan, seed)
    fit = fd.calibrate(study, readings)
    answer = fd.predict(study, readings)
    for name, result in {"wells": plan, "soil": fit, "wetland": answer}.items():
        fd.save(result, out / name)
    lower, upper = answer.qoi.interval
    print(f"The head under the wetland: {lower:.2f} to {upper:.2f} m. The truth is {truth:.2f} m.")
