"""Three more families. The prior is fitted on the buffer with no suspect, and on no other."""

from typing import ClassVar

import numpy as np
from problem import Family, column


class Tank(Family):
    """A constant discharge coefficient against one that falls with the Reynolds number.

    The flaw is largest where the state is least. The sensors read when the level passes three
    marks, and the QoI is the time to drain.
    """

    controls: ClassVar = {"head": (0.1, 3), "bore": (0.003, 0.04), "viscosity": (1e-6, 1e-4)}
    parameters: ClassVar = {"discharge": (0.62, 0.01)}

    def draw_flaw(self, rng):
        friction = rng.uniform(1, 6)
        return lambda reynolds: 1 / (1 + friction / np.sqrt(reynolds))

    def solve(self, x, suspect, decoy):
        layers = 20
        level = column(x["head"]) * (1 - (np.arange(layers) + 0.5) / layers)
        speed = np.sqrt(2 * 9.81 * level)
        reynolds = speed * column(x["bore"] / x["viscosity"])
        flow = column(x["discharge"] * x["bore"] ** 2) * suspect(reynolds) * speed
        return (column(x["head"]) / layers / flow).cumsum(axis=1)[:, [3, 9, 15, 19]]


class Battery(Family):
    """A constant resistance against one that falls exponentially as the cell warms.

    The state is in kelvin. The sensors read the rise at three times, and the QoI is the heat made.
    """

    controls: ClassVar = {"current": (2, 30), "cooling": (0.1, 1.0), "duration": (200, 3000)}
    parameters: ClassVar = {"resistance": (0.02, 0.01), "capacity": (120.0, 0.02)}

    def draw_flaw(self, rng):
        activation, measured_at = rng.uniform(500, 2500), rng.uniform(293, 300)
        return lambda kelvin: np.exp(activation * (1 / kelvin - 1 / measured_at))

    def solve(self, x, suspect, decoy):
        steps, rises, heat = 24, [np.zeros_like(x["current"])], 0
        step = x["duration"] / steps
        kept = np.exp(-x["cooling"] * step / x["capacity"])
        for _ in range(steps):
            power = x["current"] ** 2 * x["resistance"] * suspect(293 + rises[-1])
            rises.append(kept * rises[-1] + (1 - kept) * power / x["cooling"])
            heat = heat + power * step
        return np.column_stack([rises[4], rises[12], rises[24], heat])


class Buffer(Family):
    """A mass runs into a damped spring, which really stiffens as it closes.

    The sensors read the travel at three times. The QoI is the spring's force near its peak.
    """

    controls: ClassVar = {"mass": (20, 500), "speed": (0.3, 4)}
    parameters: ClassVar = {"stiffness": (2e5, 0.01), "damping": (600.0, 0.05)}

    def draw_flaw(self, rng):
        closed, power = rng.uniform(0.1, 0.3), rng.uniform(1.5, 3)
        return lambda travel: 1 + np.abs(travel / closed) ** power

    def solve(self, x, suspect, decoy):
        steps, speed, travels = 24, x["speed"], [np.zeros_like(x["speed"])]
        step = 1.3 * np.sqrt(x["mass"] / 2e5) / steps
        for _ in range(steps):
            halfway = travels[-1] + speed * step / 2
            force = x["stiffness"] * suspect(halfway) * halfway
            speed = (x["mass"] * speed - step * force) / (x["mass"] + step * x["damping"])
            travels.append(halfway + speed * step / 2)
        return np.column_stack([travels[10], travels[17], travels[24], force])
