"""A spring that softens under load, for the tests of `predict` and `design_prediction`."""

import numpy as np
from noise_cases import even_noise

import fevaldesign as fd

#: The load, and so the stress, falls along the spring, whose pieces lie at these places.
ALONG = (np.arange(12) + 0.5) / 12


def stretch(load, stiffness, material=np.ones_like):
    stress = load[:, None] * (1 - ALONG)
    return (stress / (stiffness[:, None] * material(stress))).mean(axis=1)


def real_stretch(load, softening=0.004):
    load = np.atleast_1d(np.asarray(load, float))
    return stretch(load, np.full(len(load), 2.0), lambda stress: 1 / (1 + softening * stress**2))


def spring(suspect=True, **keys):
    """Return a study that predicts at a load of 10, with a lab that reaches 6."""
    if suspect:
        model = fd.FunctionModel({"stretch": stretch}, suspects=["material"])
    else:
        model = fd.FunctionModel({"stretch": lambda load, stiffness: stretch(load, stiffness)})
    usual = {
        "model": model,
        "qoi": "stretch",
        "prediction": {"load": 10},
        "parameters": {"stiffness": {"distribution": "normal", "mean": 2, "sd": 0.01}},
        "lab": {"load": [1, 6]},
        "observables": {"stretch": {"noise_sd": "0.5%"}},
        "model_error": {"tolerance": "5%"},
    }
    return fd.Study(**usual | keys)


def readings(loads=(1, 2.5, 4, 5, 6), truth=real_stretch, noise=0.005, repeats=6, seed=None):
    """Return readings whose repeats have the exact mean and sd, or a draw if there is a seed."""
    load = np.repeat(np.array(loads, float), repeats)
    if seed is None:
        scores = np.resize(even_noise(repeats if repeats > 1 else len(load)), len(load))
    else:
        scores = np.random.default_rng(seed).standard_normal(len(load))
    return {"load": load, "value": truth(load) * (1 + noise * scores)}


def predict(study, data, **options):
    return fd.predict(study, data, progress=False, **options)


def design(study, **options):
    return fd.design_prediction(study, progress=False, **options)


def holds(result, truth):
    lower, upper = result.qoi.interval
    return bool(lower <= np.ravel(truth)[0] <= upper)


def width(result):
    return result.qoi.interval[1] - result.qoi.interval[0]


def warned(result, words):
    return any(words in warning for warning in result.warnings)
