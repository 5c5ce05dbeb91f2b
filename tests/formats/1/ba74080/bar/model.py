import numpy as np

import fevaldesign as fd


def stretch(load, stiffness, material):
    stress = load * np.linspace(0.05, 0.95, 10)
    return np.mean(stress / (stiffness * material(stress)))


def strain(load, stiffness, x, material):
    stress = load * x + 1 - x
    return stress / (stiffness * material(stress))


model = fd.FunctionModel(
    {"stretch": stretch, "strain": strain}, suspects=["material"], vectorised=False
)
