"""The slab of the Sandia thermal challenge (Dowding, Pilch and Hills 2008), and a lab for it.

A slab of thickness L starts at 25 C. A flux q heats one face, and the other is insulated. ``depth``
runs from 0 at the heated face to 1 at the other.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.sparse import diags

import fevaldesign as fd


def temperature(q, L, k, rhoCp, depth, t):
    """The series for a constant conductivity. It is exact to 1e-6 from Fo = 0.001 on."""
    Fo, n = k * t / (rhoCp * L**2), np.arange(1, 31)[:, None]
    modes = np.exp(-(n**2) * np.pi**2 * Fo) * np.cos(n * np.pi * depth) / n**2
    rise = Fo + 1 / 3 - depth + depth**2 / 2 - 2 / np.pi**2 * modes.sum(axis=0)
    return 25 + q * L / k * np.where(t > 0, rise, 0)


def surface(q, L, k, rhoCp):
    return temperature(q, L, k, rhoCp, 0, 1000)


model = fd.FunctionModel({"surface": surface, "temperature": temperature})


def true_temperature(q, L, depth, t, slope=2.5e-5, nodes=101):
    """What the lab sees: a conductivity of 0.05 W/(m K) at 25 C, which rises with temperature."""
    step = L / (nodes - 1)
    heat_capacity = 4e5 * step * np.r_[0.5, np.ones(nodes - 2), 0.5]

    def rates(_, T):
        k = 0.05 + slope * ((T[1:] + T[:-1]) / 2 - 25)
        return -np.diff(np.r_[q, -k * np.diff(T) / step, 0]) / heat_capacity

    coupling = diags([1.0, 1.0, 1.0], [-1, 0, 1], (nodes, nodes))
    T = solve_ivp(rates, (0, t), np.full(nodes, 25.0), "BDF", jac_sparsity=coupling, rtol=1e-7).y
    return np.interp(depth, np.linspace(0, 1, nodes), T[:, -1])


def measure(experiments, rng):
    """Return manufactured readings with 2 C of noise, as columns, for (scenario, at, repeats)."""
    rows = []
    for scenario, at, repeats in experiments:
        values = rng.normal(true_temperature(**scenario, **at), 2, repeats)
        rows += [{**scenario, **at, "value": value} for value in values]
    return {name: [row[name] for row in rows] for name in rows[0]}
