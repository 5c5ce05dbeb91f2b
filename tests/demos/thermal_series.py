"""The thermal challenge's series solution, as a model to hold the UFL one against."""

import numpy as np

import fevaldesign as fd


def thermocouple(q, L, k, rhoCp, depth, t):
    fourier = k * t / (rhoCp * L**2)
    modes = sum(
        np.exp(-((n * np.pi) ** 2) * fourier) * np.cos(n * np.pi * depth) / n**2
        for n in range(1, 25)
    )
    return 25 + q * L / k * (fourier + 1 / 3 - depth + depth**2 / 2 - 2 / np.pi**2 * modes)


def face_temperature(q, L, k, rhoCp):
    return thermocouple(q, L, k, rhoCp, 0.0, 1000.0)


series = fd.FunctionModel({"face_temperature": face_temperature, "thermocouple": thermocouple})
