"""What the lab reads of a sample of the slab's material, at the temperature ``T``."""

import fevaldesign as fd


def conductivity(T, k, slope):
    return k * (1 + slope * (T - 25))


def heat_capacity(rhoCp):
    return rhoCp


model = fd.FunctionModel({"conductivity": conductivity, "heat_capacity": heat_capacity})
