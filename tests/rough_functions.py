"""Random functions with known slopes, at any offset and scale, spoilt as programs spoil them."""

from typing import Any, NamedTuple

import numpy as np

SHAPES = {
    "decay": (lambda z: np.exp(-np.clip(z, -50, 50)), lambda z: -np.exp(-z)),
    "wave": (np.sin, np.cos),
    "resonance": (lambda z: 1 / (1 + z**2), lambda z: -2 * z / (1 + z**2) ** 2),
    "pulse": (lambda z: np.exp(-(z**2)), lambda z: -2 * z * np.exp(-(z**2))),
    "front": (np.tanh, lambda z: np.cosh(z) ** -2),
    "line": (lambda z: z, lambda z: 1.0),
    "cubic": (lambda z: z**3 + z, lambda z: 3 * z**2 + 1),
}
FLAWS = ("printed", "converted", "random", "printed input")


class Case(NamedTuple):
    function: Any
    x: float
    slope: float
    digits: int
    #: How many times the function's own change exceeds its noise.
    clarity: float


def rounded(value, digits):
    return float(f"{value:.{digits}g}")


def random_case(rng, flaw="printed"):
    """Return ``base + height * shape((x - centre) / width)`` with 5 to 17 digits.

    The width and the height span 18 decades. The centre is up to 1e9 widths from zero, and the
    base up to 1000 heights.
    """
    shape, slope = SHAPES[rng.choice(list(SHAPES))]
    width, height = 10 ** rng.uniform(-9, 9, 2)
    digits = int(rng.integers(5, 18))
    far = digits - 3 if flaw == "printed input" else 9
    centre = width * rng.choice([0, 1, -1]) * 10 ** rng.uniform(0, min(far, 9))
    base = height * rng.choice([0, 1, -1]) * 10 ** rng.uniform(0, 3)
    x, factor = centre + width * rng.uniform(-2, 2), rng.uniform(0.1, 10)

    def exact(x):
        return float(base + height * shape((x - centre) / width))

    def random(x):
        noise = np.random.default_rng(int(np.float64(x).view(np.uint64))).normal()
        return exact(x) * (1 + noise * 10.0**-digits)

    function = {
        "printed": lambda x: rounded(exact(x), digits),
        "converted": lambda x: rounded(exact(x) / factor, digits) * factor,
        "random": random,
        "printed input": lambda x: rounded(exact(rounded(x, digits)), digits),
    }[flaw]
    clarity = height / (abs(base) + height) * 10.0 ** (digits - 1)
    return Case(function, x, height / width * slope((x - centre) / width), digits, clarity)
