"""A tapered bar that cannot be tested, with a coupon and a beam of its material that can."""

import numpy as np
from noise_cases import even_noise

import fevaldesign as fd

ALONG = (np.arange(8) + 0.5) / 8
PULL = 2.0


def stretch(pull, E, modulus=np.ones_like):
    stress = pull[:, None] / (1 + ALONG)
    return (stress / (E[:, None] * modulus(stress))).mean(axis=1)


def strain(stress, E, modulus=np.ones_like):
    return stress / (E * modulus(stress))


def gauge(moment, x, E, modulus=np.ones_like):
    return strain(moment * x, E, modulus)


def softening(stress):
    return 1 / (1 + 0.04 * stress**2)


def model(*functions, suspects=("modulus",)):
    return fd.FunctionModel({each.__name__: each for each in functions}, suspects=suspects)


def normal(mean, sd, **more):
    return {"distribution": "normal", "mean": mean, "sd": sd, **more}


def coupon(**keys):
    reads = {"strain": {"noise_sd": "0.5%"}}
    return {"model": model(strain), "lab": {"stress": [0.1, 0.8]}, "observables": reads} | keys


def beam(**keys):
    reads = {"gauge": {"x": {"values": [0.4, 0.7, 1]}, "noise_sd": "0.5%"}}
    return {"model": model(gauge), "lab": {"moment": [0.2, 2]}, "observables": reads} | keys


def bar(**keys):
    usual = {
        "model": model(stretch),
        "qoi": "stretch",
        "prediction": {"pull": PULL},
        "parameters": {"E": normal(1, 0.02)},
        "rigs": {"coupon": coupon(), "beam": beam()},
        "model_error": {"tolerance": "3%", "particles": 1024},
    }
    return fd.Study(**usual | keys)


def real(function, **settings):
    settings = {name: np.atleast_1d(np.array(value, float)) for name, value in settings.items()}
    return function(**{"E": np.array([1.01]), **settings}, modulus=softening)


TRUTH = real(stretch, pull=PULL).item()


def readings():
    """Return a table for each rig, without a column of observables."""
    stress = np.repeat([0.1, 0.3, 0.5, 0.8], 4)
    moment, x = np.repeat([0.8, 1.4, 2, 2], 3), np.tile([0.4, 0.7, 1], 4)
    tables = {"coupon": {"stress": stress}, "beam": {"moment": moment, "x": x}}
    for table, function in zip(tables.values(), (strain, gauge), strict=True):
        values = real(function, **table)
        table["value"] = values * (1 + 0.005 * even_noise(len(values)))
    return tables
