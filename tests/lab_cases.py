"""Studies and data that the tests of lab data share."""

import json
import re

import numpy as np

import fevaldesign as fd

TENTATIVE = {"m": 2.5, "l": 0.05, "u0": 1, "v0": 20}
DESIGNED = {"m": 1, "l": 0.1, "u0": 0.705, "v0": 100.446}
NIST = {
    "BoxBOD": lambda x, b1, b2: b1 * (1 - np.exp(-b2 * x)),
    "Misra1a": lambda x, b1, b2: b1 * (1 - np.exp(-b2 * x)),
    "Chwirut2": lambda x, b1, b2, b3: np.exp(-b1 * x) / (b2 + b3 * x),
    "DanWood": lambda x, b1, b2: b1 * x**b2,
}


def normal(mean, sd):
    return {"distribution": "normal", "mean": mean, "sd": sd}


def uniform(lower, upper):
    return {"distribution": "uniform", "lower": lower, "upper": upper}


def study_of(function, parameters, vectorised=True, **keys):
    """Return a study whose only output is ``y``."""
    model = fd.FunctionModel({"y": function}, vectorised=vectorised)
    return fd.Study(model=model, parameters=parameters, **keys)


def projectile(folder):
    return fd.load_study(fd.example("projectile", folder))


def nist(folder, name):
    """Return a set's columns, and each parameter's two starts, estimate and standard error."""
    text = (folder / "nist" / f"{name}.dat").read_text()
    lines = re.findall(r"^ +(b\d) =(.*)$", text, re.MULTILINE)
    y, x = np.loadtxt(text.splitlines()[60:], unpack=True)
    return {"x": x, "value": y}, {b: list(map(float, rest.split())) for b, rest in lines}


def numbers(path):
    """Return a result file without what tells of the run itself."""
    result = json.loads(path.read_text())
    del result["provenance"]
    return result


def saved(result, folder):
    """Save a result, and return its page after checking that the figures were drawn."""
    page = fd.save(result, folder).read_text()
    assert "could not be drawn" not in page
    return page
