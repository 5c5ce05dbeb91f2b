import numpy as np

import fevaldesign as fd


def stretch(load, stiffness, material):
    stress = load[:, None] * np.linspace(0.05, 0.95, 10)
    return (stress / (stiffness[:, None] * material(stress))).mean(axis=1)


model = fd.FunctionModel({"stretch": stretch}, suspects=["material"])
