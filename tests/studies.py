"""Small studies that several test files share."""

from importlib import resources

import numpy as np

import fevaldesign as fd


def shipped_text(name):
    return resources.files("fevaldesign.cases").joinpath(f"{name}.toml").read_text()


def shipped(name, **keys):
    path = resources.files("fevaldesign.cases").joinpath(f"{name}.toml")
    return fd.load_study(path).replace(**keys)


def design(study, **keys):
    return fd.design(study.replace(**keys), progress=False)


def influence(study, **keys):
    return fd.influence(study.replace(**keys), progress=False)


def decay(**keys):
    """A dose that decays. The best sensor for the final level is the level at t = 24."""

    def final(dose, rate):
        return dose * np.exp(-24 * rate)

    def level(dose, rate, t):
        return dose * np.exp(-t * rate)

    defaults = {
        "model": fd.FunctionModel({"final": final, "level": level}),
        "qoi": "final",
        "parameters": {"rate": {"distribution": "normal", "mean": 0.1, "sd": 0.01}},
        "prediction": {"dose": 5},
        "lab": {"dose": [1, 3]},
        "observables": {"level": {"t": [0, 48]}},
    }
    return fd.Study(**defaults | keys)


def with_slope(slope, **keys):
    """The QoI k * slope(x), scaled so that only k counts: M is slope(x) squared."""
    defaults = {
        "model": fd.FunctionModel({"q": lambda x, k: k * slope(x)}),
        "qoi": "q",
        "parameters": {"k": 1},
        "scaling": {"x": 1e-9, "k": 1},
    }
    return fd.Study(**defaults | keys)
