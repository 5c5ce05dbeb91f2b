"""Five families, one with a threshold, and two with a wrong coefficient.

The prior is fitted on some of their seeds, and judged on others.
"""

from typing import ClassVar

import numpy as np
from problem import Family, column, sound


def solve_tridiagonal(coupling: np.ndarray, own: np.ndarray, load: np.ndarray) -> np.ndarray:
    """Solve a chain of nodes for each row: neighbours are coupled, and ``own`` is the rest."""
    diagonal, load = own.T.copy(), load.T.copy()
    coupling = coupling.T
    diagonal[1:] += coupling
    diagonal[:-1] += coupling
    for node in range(1, len(diagonal)):
        share = coupling[node - 1] / diagonal[node - 1]
        diagonal[node] -= share * coupling[node - 1]
        load[node] += share * load[node - 1]
    load[-1] /= diagonal[-1]
    for node in reversed(range(len(diagonal) - 1)):
        load[node] = (load[node] + coupling[node] * load[node + 1]) / diagonal[node]
    return load.T


class Projectile(Family):
    """Stokes drag against a drag law in the Reynolds number. The QoI is the apex.

    The sensors read the height at which the speed has fallen by a third, two thirds and in full.
    """

    controls: ClassVar = {"m": (0.02, 5), "l": (0.005, 0.1), "v0": (10, 120)}
    parameters: ClassVar = {"mu": (1e-5, 0.5), "g": (9.81, 0.001)}

    def draw_flaw(self, rng):
        return lambda re: 1.8 * (1 + 0.15 * re**0.681 + 0.407 * re**2 / (24 * (re + 8710)))

    def solve(self, x, suspect, decoy):
        steps = 24
        speed = column(x["v0"]) * (1 - (np.arange(steps) + 0.5) / steps)
        reynolds = 1.2 * column(x["l"]) * speed / 1.8e-5
        drag = 3 * np.pi * column(x["l"] * x["mu"] / x["m"]) * speed * suspect(reynolds)
        rises = speed / (column(x["g"]) * decoy(speed) + drag) * column(x["v0"]) / steps
        return rises.cumsum(axis=1)[:, [7, 15, 23, 23]]


class Slab(Family):
    """A constant conductivity against one that rises with temperature.

    The QoI is the heated face's rise at 1,000 s. The sensors read the rise at a third of the depth
    then, and the face's at 400 s and 1,000 s.
    """

    controls: ClassVar = {"q": (300, 5000), "L": (0.008, 0.04)}
    parameters: ClassVar = {"k": (0.05, 0.01), "c": (4e5, 0.01)}

    def draw_flaw(self, rng):
        slope, measured_at = rng.uniform(1e-4, 1e-3), rng.uniform(0, 275)
        return lambda rise: (1 + slope * rise) / (1 + slope * measured_at)

    def solve(self, x, suspect, decoy):
        cells, step = 12, 100
        width = column(x["L"]) / cells
        capacity = column(x["c"]) * width / step * np.array([0.5, *[1] * (cells - 1), 0.5])
        levels = [np.zeros_like(capacity)]
        for _ in range(10):
            rise = levels[-1]
            for _ in range(1 if suspect is decoy is sound else 2):
                in_cells = np.maximum((rise[:, 1:] + rise[:, :-1]) / 2, 1e-3)
                storage = capacity * decoy(rise)
                load = storage * levels[-1]
                load[:, 0] += x["q"]
                rise = solve_tridiagonal(column(x["k"]) * suspect(in_cells) / width, storage, load)
            levels.append(rise)
        return np.column_stack([rise[:, 4], levels[4][:, 0], rise[:, 0], rise[:, 0]])


class Fin(Family):
    """A constant film coefficient against radiation.

    The sensors read three temperatures. The QoI is the heat flow, which none of them measures.
    """

    controls: ClassVar = {"rise": (15, 600), "length": (0.04, 0.3), "thickness": (0.001, 0.008)}
    parameters: ClassVar = {"h": (20.0, 0.02), "k": (60.0, 0.01)}
    plain_sensor = 0

    def draw_flaw(self, rng):
        emissivity, measured_at = rng.uniform(0.05, 0.7), rng.uniform(20, 120)

        def film(rise):
            return 16 + emissivity * 5.67e-8 * ((rise + 293) ** 2 + 293**2) * (rise + 586)

        return lambda rise: film(rise) / film(measured_at)

    def solve(self, x, suspect, decoy):
        cells = 16
        width, rise = column(x["length"]) / cells, column(x["rise"]) * np.ones(cells)
        conductance = column(x["k"] * x["thickness"]) / width
        for turn in range(1 if suspect is decoy is sound else 12):
            loss = 2 * column(x["h"]) * width * suspect(np.maximum(rise, 1e-3))
            along = conductance * decoy(rise)
            own, load = loss.copy(), np.zeros_like(rise)
            own[:, 0] += 2 * along[:, 0]
            load[:, 0] = 2 * along[:, 0] * x["rise"]
            solved = solve_tridiagonal(along[:, 1:], own, load)
            rise = 0.8 * solved + 0.2 * rise if turn else solved
        return np.column_stack([rise[:, [2, 7, 15]], (loss * rise).sum(axis=1)])


class Reactor(Family):
    """First-order decay against a rate that saturates.

    The sensors read the concentration at three times. The QoI is its integral, the exposure.
    """

    controls: ClassVar = {"dose": (0.05, 20), "catalyst": (0.2, 3)}
    parameters: ClassVar = {"k": (1.0, 0.01), "loss": (0.2, 0.02)}
    plain_sensor = 1

    def draw_flaw(self, rng):
        half_saturation = np.exp(rng.uniform(np.log(5), np.log(100)))
        return lambda concentration: 1 / (1 + concentration / half_saturation)

    def solve(self, x, suspect, decoy):
        def rate(logarithm):
            level = np.exp(logarithm)
            return x["k"] * x["catalyst"] * suspect(level) + x["loss"] * decoy(level)

        step, logarithms = 0.1, [np.log(x["dose"])]
        for _ in range(20):
            now = logarithms[-1]
            logarithms.append(now - step * rate(now - step / 2 * rate(now)))
        levels = np.exp(logarithms[1:]).T
        return np.column_stack([levels[:, [2, 6, 13]], step * levels.sum(axis=1)])


class Beam(Family):
    """Euler-Bernoulli against two flaws at once: a material that softens, and shear.

    The sensors read the deflection at three places. The QoI is that of the tip.
    """

    controls: ClassVar = {"load": (50, 3000), "span": (0.1, 1.0), "height": (0.015, 0.06)}
    parameters: ClassVar = {"E": (7e10, 0.01)}
    WIDTH, PLACES = 0.02, np.array([1 / 3, 2 / 3, 1, 1])

    def draw_flaw(self, rng):
        knee, power = rng.uniform(2e8, 6e8), rng.uniform(1.5, 4)
        return lambda stress: 1 / (1 + np.minimum((stress / knee) ** power, 4))

    def solve(self, x, suspect, decoy):
        pieces = 18
        along = (np.arange(pieces) + 0.5) / pieces
        moment = column(x["load"] * x["span"]) * (1 - along)
        stress = 6 * moment / column(self.WIDTH * x["height"] ** 2)
        # The decoy blames the right term, but on the wrong state: the distance from the clamp.
        modulus = column(x["E"]) * suspect(stress) * decoy(column(x["span"]) * along)
        curvature = 2 * stress / (modulus * column(x["height"]))
        arms = np.maximum(self.PLACES - along[:, None], 0)
        return curvature @ arms * column(x["span"]) ** 2 / pieces

    def reality(self, x, flaw):
        shear = x["load"] * x["span"] / (x["E"] / 3.1 * self.WIDTH * x["height"])
        return self.solve(x, flaw, sound) + column(shear) * self.PLACES


class Yield(Beam):
    """A flaw that is wholly absent below a threshold, so that no lab below it can see it."""

    def draw_flaw(self, rng):
        limit = rng.uniform(1e8, 3e8)
        return lambda stress: 1 / (1 + np.clip(2 * (stress / limit - 1), 0, 4))

    def reality(self, x, flaw):
        return self.solve(x, flaw, sound)


class PowerLaw:
    """Makes a family's flaw a power of its state, with an exponent from 1 to 3."""

    #: The range of the state at which the term is doubled or halved.
    doubled_at: ClassVar[tuple[float, float]]

    def draw_flaw(self, rng):
        knee, power = np.exp(rng.uniform(*np.log(self.doubled_at))), rng.uniform(1, 3)
        sign = rng.choice([-1, 1])
        return lambda state: (1 + np.minimum((state / knee) ** power, 4)) ** sign


class SteepSlab(PowerLaw, Slab):
    doubled_at = (500, 5000)


class SteepReactor(PowerLaw, Reactor):
    doubled_at = (5, 100)


class WrongCoefficient:
    """Makes a family's flaw a constant factor."""

    def draw_flaw(self, rng):
        factor = np.exp(rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(0.02), np.log(1.6))))
        return lambda state: np.full_like(state, factor)


class MisreadSlab(WrongCoefficient, Slab):
    pass


class MisreadReactor(WrongCoefficient, Reactor):
    pass
