"""The demos' own study files, cut down to run quickly, and plain sums to hold them against."""

import json

import numpy as np
from helpers import ROOT, command

import fevaldesign as fd


def reduced(name, folder, more="", **changes):
    """Copy a demo's study into a folder, with some keys set anew and some tables added."""
    source = ROOT / "demos" / name
    lines = (source / f"{name}.toml").read_text().splitlines()
    for key, value in changes.items():
        last = max(index for index, line in enumerate(lines) if line.startswith(f"{key} = "))
        lines[last] = f"{key} = {value}"
    text = "\n".join([*lines, more]).replace('model = "', f'model = "{source.as_posix()}/')
    path = folder / f"{name}.toml"
    path.write_text(text)
    return path


def designed(study, *options, ranks=1, out="out"):
    """Run the design command, and return design.json."""
    folder = study.parent / out
    command("design", study, "--out", folder, *options, ranks=ranks)
    result = json.loads((folder / "design.json").read_text())
    assert result["finished"]
    assert result["sensors"][0]["observable"] in (folder / "report.html").read_text()
    return result


def at(model, output, point, sensors=None):
    """Return an output's values and gradients at one point, by sensor."""
    columns = {name: np.array([value], dtype=float) for name, value in point.items()}
    found = model.evaluate(output, columns, sensors=sensors, wrt=list(point))
    return found.values[0], found.gradients[0]


def distances(study, scenarios):
    """Return the distance of each scenario from the prediction, with no search involved."""
    goal, *others = (
        fd.influence(study.replace(prediction=scenario), progress=False).prediction.matrix
        for scenario in [study.prediction, *scenarios]
    )
    return [np.linalg.norm(matrix - goal, 2) / np.linalg.norm(goal, 2) for matrix in others]
