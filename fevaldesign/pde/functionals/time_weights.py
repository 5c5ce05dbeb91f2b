"""The weights of the time levels in a value at a time, and in an integral over time.

A quantity ``q`` is taken to be linear between levels. Step ``n`` runs from ``t[n]`` to
``t[n + 1]`` and has the length ``h[n]``. The fraction of it that lies before a time ``T`` is

    θ[n] = clip((T - t[n]) / h[n], 0, 1)

Each function takes the levels ``t`` as ``times``, shape (levels,), and other times of shape
(sensors,). It returns the weights of ``q[n]``, shape (levels, sensors).
"""

import numpy as np

from fevaldesign.columns import Array


def _fractions_before(times: Array, time: Array) -> Array:
    """Return ``θ``, shape (steps, sensors)."""
    return np.clip((time - times[:-1, None]) / np.diff(times)[:, None], 0, 1)


def at_time(times: Array, time: Array) -> Array:
    """Return the weights of ``q(T) = q[0] + Σ θ[n] (q[n + 1] - q[n])``."""
    fractions = _fractions_before(times, time)
    weights = np.zeros((len(times), len(time)))
    weights[0] = 1
    weights[1:] += fractions
    weights[:-1] -= fractions
    return weights


def integral(times: Array, start: Array, end: Array) -> Array:
    """Return the weights of ``Q(end) - Q(start)``, where ``Q`` is the integral from ``t[0]``.

    Q(T) = Σ h[n] ((θ[n] - θ[n]² / 2) q[n] + θ[n]² / 2 q[n + 1])
    """
    lengths = np.diff(times)[:, None]
    weights = np.zeros((len(times), len(end)))
    for sign, time in ((1, end), (-1, start)):
        fractions = _fractions_before(times, time)
        weights[1:] += sign * lengths * fractions**2 / 2
        weights[:-1] += sign * lengths * (fractions - fractions**2 / 2)
    return weights
