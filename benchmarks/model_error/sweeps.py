"""Sweeps of one control, with one reading at each setting and a noise that is not stated.

Most published measurements look like this, and many pass into a new regime. These manufactured
ones stand in for them while the prior is tuned, so that the measured data are used only to test.
Run this file to see how the interval does on the seeds that were used for tuning.
"""

from typing import NamedTuple

import numpy as np

import fevaldesign as fd


class Sweep(NamedTuple):
    study: fd.Study
    data: dict
    true_qoi: float


def sweep_study(law, prediction: float, seed: int) -> fd.Study:
    """Return the study of a law of one control ``x``, whose coefficient is known to 1%."""
    return fd.Study(
        model=fd.FunctionModel({"y": lambda x, c: c * law(x)}),
        qoi="y",
        seed=seed,
        parameters={"c": {"distribution": "normal", "mean": 1, "sd": 0.01}},
        prediction={"x": prediction},
        model_error={"tolerance": "5%"},
    )


def _log_error(kind: int, rng: np.random.Generator):
    """Return the model's error in ``s``, which runs from 0 to 1 over the lab's logarithm of x."""
    sign, onset = rng.choice([-1, 1]), rng.uniform(0.4, 1.4)
    size, width = np.exp(rng.uniform(np.log([0.1, 0.08]), np.log([1.5, 0.4])))
    drift, power = rng.normal(0, 0.06), rng.uniform(1, 4)
    shapes = [
        lambda s: size * width * np.logaddexp(0, (s - onset) / width),  # a new power law
        lambda s: size / (1 + np.exp((onset + 0.3 - s) / width)),  # a step to a new level
        lambda s: np.log1p(size * np.exp(power * (s - 2))),  # a neglected term
        lambda s: size * s * np.exp(-s / 3) / 3,  # a slow drift that saturates
        lambda s: np.log1p(size * np.exp(power * (s - 1.7))) - 0.15 * s,  # two opposed flaws
        lambda s: 0 * s,
    ]
    return lambda s: sign * shapes[kind](s) + drift * (kind < 5) * np.sin(3 * s + onset)


def draw_sweep(seed: int) -> Sweep:
    rng = np.random.default_rng([seed, 5])
    error, span = _log_error(seed % 6, rng), np.exp(rng.uniform(np.log(0.4), np.log(3)))
    lab = np.linspace(0, 1, rng.integers(5, 20))
    beyond = 1 + np.exp(rng.uniform(np.log(0.15), np.log(1.5)))
    noise = np.exp(rng.uniform(np.log(0.003), np.log(0.02)))
    x = np.exp(span * lab)
    readings = x**2 * np.exp(error(lab) + noise * rng.standard_normal(len(lab)))
    prediction = float(np.exp(span * beyond))
    truth = prediction**2 * np.exp(error(beyond))
    return Sweep(sweep_study(np.square, prediction, seed), {"x": x, "value": readings}, truth)


if __name__ == "__main__":
    sweeps = [draw_sweep(seed) for seed in range(1000, 1160)]
    intervals = [fd.predict(s.study, s.data, progress=False).qoi.interval for s in sweeps]
    lower, upper = np.log(np.maximum(np.transpose(intervals) / [s.true_qoi for s in sweeps], 1e-3))
    holds, width = np.mean((lower <= 0) & (upper >= 0)), np.median(upper - lower)
    print(f"The interval holds in {holds:.0%}, and its median width is {width:.3f}.")
