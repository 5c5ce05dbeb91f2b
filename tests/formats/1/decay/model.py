import numpy as np

import fevaldesign as fd


def final(dose, rate):
    return dose * np.exp(-24 * rate)


def level(dose, rate, t):
    return dose * np.exp(-t * rate)


model = fd.FunctionModel({"final": final, "level": level}, vectorised=False)
