"""A sphere launched straight up, with Stokes drag: ``m u'' + 3 pi l exp(mu) u' = -m g``.

The controls are the mass ``m``, the diameter ``l``, and the launch height ``u0`` and speed ``v0``.
The parameters are gravity ``g`` and the logarithm ``mu`` of the air's viscosity. With the drag
rate ``b = 3 pi l exp(mu) / m``, the closed forms divide by ``b**2`` and cancel badly where drag is
weak. They are written here through functions that are summed as series near zero.
"""

# ruff: noqa: E741

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp

from fevaldesign.columns import Array
from fevaldesign.errors import ComputationError, InputError
from fevaldesign.model.function import FunctionModel

__all__ = ["fine_altitude", "manufactured_readings", "projectile", "reynolds_number"]

_TERMS = range(13)
_GRAVITY, _VISCOSITY, _DENSITY = 9.81, 1.8e-5, 1.2  # of the fine model


def _stable(closed: Callable[[Array], Array], series: list[float]) -> Callable[[Array], Array]:
    """Return a function that uses a power series in ``-x`` where its closed form cancels."""

    def function(x: Array) -> Array:
        small = np.abs(x) < 0.05
        value = np.asarray(np.polyval(series[::-1], -x), float)
        return value if small.all() else np.where(small, value, closed(np.where(small, 1.0, x)))

    return function


_rise = _stable(lambda x: (x - np.log1p(x)) / x**2, [1 / (n + 2) for n in _TERMS])
_rise_slope = _stable(
    lambda x: (x**2 / (1 + x) - 2 * (x - np.log1p(x))) / x**3, [-(n + 1) / (n + 3) for n in _TERMS]
)
_coast = _stable(lambda x: -np.expm1(-x) / x, [1 / math.factorial(n + 1) for n in _TERMS])
_coast_slope = _stable(
    lambda x: (np.expm1(-x) + x * np.exp(-x)) / x**2,
    [-(n + 1) / math.factorial(n + 2) for n in _TERMS],
)
_fall = _stable(lambda x: (x + np.expm1(-x)) / x**2, [1 / math.factorial(n + 2) for n in _TERMS])
_fall_slope = _stable(
    lambda x: -(2 * x + (x + 2) * np.expm1(-x)) / x**3,
    [-(n + 1) / math.factorial(n + 3) for n in _TERMS],
)


def _drag_rate(m: Array, l: Array, mu: Array) -> Array:
    return 3 * np.pi * l * np.exp(mu) / m


def _through_drag(by_log_rate: Array, m: Array, l: Array) -> dict[str, Array]:
    """Turn ``b`` times a derivative for ``b`` into the derivatives for what ``b`` is made of."""
    return {"m": -by_log_rate / m, "l": by_log_rate / l, "mu": by_log_rate}


def _apex(m: Array, l: Array, u0: Array, v0: Array, g: Array, mu: Array) -> Array:
    up = np.maximum(v0, 0)
    return u0 + up**2 / g * _rise(_drag_rate(m, l, mu) * up / g)


def _apex_gradient(m: Array, l: Array, u0: Array, v0: Array, g: Array, mu: Array) -> dict:
    up = np.maximum(v0, 0)
    x = _drag_rate(m, l, mu) * up / g
    drag = up**2 / g * x * _rise_slope(x)
    by_g = -(up**2 / g * _rise(x) + drag) / g
    return {**_through_drag(drag, m, l), "u0": 1.0, "v0": up / (g * (1 + x)), "g": by_g}


def _altitude(m: Array, l: Array, u0: Array, v0: Array, g: Array, mu: Array, t: Array) -> Array:
    x = _drag_rate(m, l, mu) * t
    return u0 + v0 * t * _coast(x) - g * t**2 * _fall(x)


def _altitude_gradient(
    m: Array, l: Array, u0: Array, v0: Array, g: Array, mu: Array, t: Array
) -> dict:
    x = _drag_rate(m, l, mu) * t
    drag = x * (v0 * t * _coast_slope(x) - g * t**2 * _fall_slope(x))
    return {**_through_drag(drag, m, l), "u0": 1.0, "v0": t * _coast(x), "g": -(t**2) * _fall(x)}


def _acceleration(m: Array, l: Array, v0: Array, g: Array, mu: Array, t: Array) -> Array:
    b = _drag_rate(m, l, mu)
    return -(g + b * v0) * np.exp(-b * t)


def _acceleration_gradient(m: Array, l: Array, v0: Array, g: Array, mu: Array, t: Array) -> dict:
    b = _drag_rate(m, l, mu)
    decay = np.exp(-b * t)
    drag = b * decay * ((g + b * v0) * t - v0)
    return {**_through_drag(drag, m, l), "v0": -b * decay, "g": -decay}


def projectile() -> FunctionModel:
    """Return the model, with the outputs ``apex``, ``altitude`` and ``acceleration``."""
    return FunctionModel(
        {"apex": _apex, "altitude": _altitude, "acceleration": _acceleration},
        gradients={
            "apex": _apex_gradient,
            "altitude": _altitude_gradient,
            "acceleration": _acceleration_gradient,
        },
    )


def reynolds_number(l: float, speed: float) -> float:
    """Return the fine model's Reynolds number. Its drag law holds below 2e5."""
    return _DENSITY * l * abs(speed) / _VISCOSITY


def fine_altitude(t: ArrayLike, *, m: float, l: float, u0: float, v0: float) -> Array:
    """Return the altitude at times ``t`` under the nonlinear drag law that stands in for reality.

    >>> round(float(fine_altitude(10.15, m=0.05, l=0.01, u0=1, v0=100)), 3)
    416.587
    """
    times = np.asarray(t, dtype=float)
    if not (np.all(times >= 0) and m > 0 and l > 0):
        raise InputError("the fine model needs t >= 0, m > 0 and l > 0.")

    def rates(_: float, state: Array) -> list[float]:
        re = reynolds_number(l, state[1])
        # The drag coefficient times Re / 24, which stays finite at rest.
        excess = 1 + 0.15 * re**0.681 + 0.407 * re**2 / (24 * (re + 8710))
        return [state[1], -_GRAVITY - 3 * np.pi * l * _VISCOSITY / m * excess * state[1]]

    span = (0, max(times.max(), 1e-9))
    flight = solve_ivp(rates, span, [u0, v0], "DOP853", dense_output=True, rtol=1e-10, atol=1e-10)
    if not flight.success:
        raise ComputationError(f"the fine model failed: {flight.message}")
    return flight.sol(times.ravel())[0].reshape(times.shape)


def manufactured_readings(
    t: ArrayLike,
    *,
    m: float,
    l: float,
    u0: float,
    v0: float,
    repeats: int,
    noise: float = 0.05,
    seed: int = 0,
) -> Array:
    """Return repeats of `fine_altitude`, along a first axis, with relative Gaussian noise."""
    truth = fine_altitude(t, m=m, l=l, u0=u0, v0=v0)
    return truth * np.random.default_rng(seed).normal(1, noise, (repeats, *truth.shape))
