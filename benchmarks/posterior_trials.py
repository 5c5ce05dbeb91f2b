"""How often the 95% interval of a derived quantity holds, after a fit over a narrow range.

    python benchmarks/posterior_trials.py [--trials 200] [--first-seed 1000] [--only Paris]

The interval is the central 95% of the quantity over the calibration's samples. Each trial draws
new noise about the same truth. "Normal" takes the samples from `estimate` and `covariance` instead.
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import fevaldesign as fd

NOISE = 0.05


class Law(NamedTuple):
    reading: Callable[..., Any]
    derived: Callable[..., Any]
    settings: tuple[float, float]
    truth: dict[str, float]
    priors: dict[str, Any]


def between(kind: str, lower: float, upper: float) -> dict[str, Any]:
    return {"distribution": kind, "lower": lower, "upper": upper}


LAWS = {
    # The half-life at 580 K.
    "Arrhenius": Law(
        lambda x, a, b: a * np.exp(-b / (8.314 * x)),
        lambda a, b: np.log(2) / a * np.exp(b / (8.314 * 580)),
        (600, 630),
        {"a": 1e10, "b": 1.5e5},
        {
            "a": {"distribution": "lognormal", "log_mean": 22, "log_sd": 4},
            "b": {"distribution": "normal", "mean": 1.4e5, "sd": 4e4},
        },
    ),
    # The cycles in which a crack grows from 1 to 10 mm, under a stress range of 150 MPa.
    "Paris": Law(
        lambda x, a, b: a * x**b,
        lambda a, b: (
            (1e-3 ** (1 - b / 2) - 1e-2 ** (1 - b / 2))
            / (a * (150 * np.pi**0.5) ** b * (b / 2 - 1))
        ),
        (14, 18),
        {"a": 5e-12, "b": 3.2},
        {"a": between("loguniform", 1e-15, 1e-8), "b": between("uniform", 2.01, 5)},
    ),
    # The rate at twice the Michaelis constant, from concentrations below half of it.
    "Michaelis-Menten": Law(
        lambda x, a, b: a * x / (b + x),
        lambda a, b: a * 4 / (b + 4),
        (0.2, 1),
        {"a": 10, "b": 2},
        {"a": between("loguniform", 0.1, 1000), "b": between("loguniform", 0.02, 200)},
    ),
}


class Setting(NamedTuple):
    readings: int
    calibration: dict[str, Any]
    outliers: float = 0.0


SETTINGS = {
    "Noise stated": Setting(12, {"noise_sd": f"{NOISE:.0%}"}),
    "Noise estimated": Setting(12, {"noise": "relative"}),
    "5% outliers, robust": Setting(40, {"noise": "relative", "outliers": "robust"}, 0.05),
    "5% outliers, by default": Setting(40, {"noise": "relative"}, 0.05),
}


def spoilt(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return each value as a dropout, with a slipped point, or 5 to 30 deviations too high."""
    high = values * (1 + NOISE * rng.uniform(5, 30, len(values)))
    return np.choose(rng.integers(4, size=len(values)), [0 * values, 10 * values, high, high])


def trial(law: Law, setting: Setting, seed: int) -> tuple[bool, bool, bool, float]:
    """Return whether each interval holds, whether it is called unreliable, and its width."""
    rng, x = np.random.default_rng(seed), np.linspace(*law.settings, setting.readings)
    values = law.reading(x, **law.truth) * (1 + NOISE * rng.standard_normal(len(x)))
    values = np.where(rng.random(len(x)) < setting.outliers, spoilt(values, rng), values)
    model = fd.FunctionModel({"y": law.reading})
    study = fd.Study(model=model, parameters=law.priors, calibration=setting.calibration, seed=seed)
    result = fd.calibrate(study, {"x": x, "y": values}, progress=False)
    if result.samples is None:
        return False, False, True, np.inf
    errors, estimate = (np.array([*d.values()]) for d in (result.standard_error, result.estimate))
    scores = rng.multivariate_normal([0, 0], result.covariance / np.outer(errors, errors), 4096)
    truth, intervals = law.derived(**law.truth), []
    for a, b in [result.samples.values(), (estimate + errors * scores).T]:
        with np.errstate(all="ignore"):
            intervals.append(np.nanquantile(law.derived(a, b)[a > 0], [0.025, 0.975]) / truth)
    holds, normal_holds = (bool(low <= 1 <= high) for low, high in intervals)
    is_warned = any("far from normal" in note for note in result.warnings)
    return holds, normal_holds, is_warned, float(np.ptp(intervals[0]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--only", default="", help="a part of the name of a law or a setting")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.trials)
    print("| Law | Setting | Holds | Normal holds | Called unreliable | Median width |")
    for name, law in LAWS.items():
        for title, setting in SETTINGS.items():
            if options.only in f"{name} {title}":
                found = np.array([trial(law, setting, seed) for seed in seeds])
                shares = " | ".join(f"{share:.1%}" for share in found[:, :3].mean(axis=0))
                print(f"| {name} | {title} | {shares} | {np.median(found[:, 3]):.0%} |", flush=True)


if __name__ == "__main__":
    main()
