"""Bars that differ from one to the next, for the tests of limits, specimens and budgets."""

import numpy as np
from noise_cases import even_noise

import fevaldesign as fd

#: The model is exact, so that closed forms hold.
EXACT = fd.ErrorPrior(flaw_chance=0, discrepancy_chance=0, nugget_chance=0)


def normal(mean, sd, **more):
    return {"distribution": "normal", "mean": mean, "sd": sd, **more}


def stretch(load, compliance):
    return load * compliance


def bars(scatter="infer", noise=0.001, function=stretch, limit=None, **keys):
    """Return a study of the stretch at a load of 10, which is about 20."""
    usual = {
        "model": fd.FunctionModel({"stretch": function}),
        "qoi": "stretch",
        "prediction": {"load": 10},
        "parameters": {"compliance": normal(2, 0.5, scatter=scatter)},
        "observables": {"stretch": {} if noise is None else {"noise_sd": noise}},
        "model_error": {"limit": limit or {"below": 25, "share": 0.99}},
    }
    return fd.Study(**usual | keys)


def read(compliances, loads=(5,), noise=0.001, function=stretch):
    """Return a reading of each bar at each load. ``loads`` may be a list for each bar."""
    each = loads if np.ndim(loads[0]) else [loads] * len(compliances)
    bar = np.repeat(np.arange(len(each)), list(map(len, each)))
    load = np.concatenate(each).astype(float)
    values = function(load, np.asarray(compliances)[bar])
    values = values + noise * even_noise(len(load))
    return {"specimen": [f"bar {index}" for index in bar], "load": load, "value": values}


def drawn(count, sd=0.16, mean=2.0):
    """Return a sample that has exactly the mean and sd of its population."""
    return mean + sd * even_noise(count)


def predict(study, data, prior=EXACT, **options):
    return fd.predict(study, data, prior=prior, progress=False, **options)


def warned(result, words):
    return any(words in warning for warning in result.warnings)
