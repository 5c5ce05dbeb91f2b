"""How often calibrate's 95% intervals hold, and how often it warns, under each kind of noise.

    python benchmarks/noise_trials.py [--trials 300] [--first 0] [--method mcmc] [CASE ...]

Every case fits ``a exp(-k t)`` unless it names another model. An interval is the estimate and 1.96
standard errors to either side. The method was tuned on the seeds from 10,000, so the default seeds
are independent of it.
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import fevaldesign as fd

TRUTH = {"a": 100.0, "k": 0.4}
PRIORS = {
    "a": {"distribution": "normal", "mean": 90, "sd": 30},
    "k": {"distribution": "normal", "mean": 0.5, "sd": 0.2},
}
Table = dict[str, np.ndarray]
Rng = np.random.Generator


def decay(t: np.ndarray, dose: np.ndarray, a: Any, k: Any) -> np.ndarray:
    return dose * a * np.exp(-k * t)


def swing(t: np.ndarray, dose: np.ndarray, a: Any, k: Any) -> np.ndarray:
    return dose * a * np.sin(2 * k * t)


def decay_gradient(t: np.ndarray, dose: np.ndarray, a: Any, k: Any) -> dict[str, np.ndarray]:
    return {"a": decay(t, dose, 1, k), "k": -t * decay(t, dose, a, k)}


def swing_gradient(t: np.ndarray, dose: np.ndarray, a: Any, k: Any) -> dict[str, np.ndarray]:
    return {"a": swing(t, dose, 1, k), "k": 2 * t * dose * a * np.cos(2 * k * t)}


#: They make a trial several times as quick.
GRADIENTS = {decay: decay_gradient, swing: swing_gradient}


def drift(rng: Rng, t: np.ndarray, length: float) -> np.ndarray:
    """Return an Ornstein-Uhlenbeck process of unit variance, at times that are in order."""
    noise = rng.standard_normal(len(t))
    for index, carried in enumerate(np.exp(-np.diff(t) / length), 1):
        noise[index] = carried * noise[index - 1] + np.sqrt(1 - carried**2) * noise[index]
    return noise


def sweep(t: np.ndarray, dose: float = 1.0, model: Callable = decay) -> Table:
    doses = np.full(len(t), dose)
    return {"t": t, "dose": doses, "value": model(t, doses, **TRUTH)}


def constant(rng: Rng) -> Table:
    table = sweep(np.linspace(0, 10, 40))
    return table | {"value": rng.normal(table["value"], 2)}


def by_row(rng: Rng) -> Table:
    table = sweep(np.linspace(0, 10, 40))
    sd = rng.permutation(np.geomspace(0.2, 5, 40))
    return table | {"value": rng.normal(table["value"], sd), "noise_sd": sd}


def relative(rng: Rng, end: float = 10, count: int = 40, model: Callable = decay) -> Table:
    table = sweep(np.linspace(0, end, count), model=model)
    return table | {"value": table["value"] * rng.normal(1, 0.1, count)}


def correlated(rng: Rng, count: int = 300, carried: float = 0.95, white: float = 0.0) -> Table:
    t = np.linspace(0, 10, count)
    noise = drift(rng, t, -t[1] / np.log(carried)) * np.sqrt(1 - white)
    table = sweep(t)
    return table | {"value": rng.normal(table["value"] + noise, np.sqrt(white))}


def several_runs(rng: Rng, doses: tuple[float, ...], same_times: bool) -> Table:
    """Return runs that each have their own drift, with the rows shuffled."""
    tables = []
    for dose in doses:
        t = np.linspace(0, 10, 50) if same_times else np.sort(rng.uniform(0, 10, 50))
        table = sweep(t, dose)
        tables.append(table | {"value": table["value"] + drift(rng, t, 1.0)})
    order = rng.permutation(50 * len(doses))
    return {name: np.concatenate([each[name] for each in tables])[order] for name in tables[0]}


def relative_drift(rng: Rng) -> Table:
    table = sweep(np.linspace(0, 10, 100))
    return table | {"value": table["value"] * (1 + 0.05 * drift(rng, table["t"], 0.5))}


class Case(NamedTuple):
    data: Callable[[Rng], Table]
    #: The keys of [calibration] that suit the data, and keys that do not.
    right: dict[str, Any]
    wrong: dict[str, Any] | None = None
    model: Callable = decay


RELATIVE, CORRELATED = {"noise": "relative"}, {"noise": "correlated"}
CASES = {
    "constant": Case(constant, {}, RELATIVE),
    "by_row": Case(by_row, {}),
    "relative": Case(relative, RELATIVE, {}),
    "relative_stated": Case(relative, {"noise_sd": "10%"}),
    "relative_narrow": Case(lambda rng: relative(rng, end=4), RELATIVE, {}),
    "relative_through_zero": Case(lambda rng: relative(rng, model=swing), RELATIVE, {}, swing),
    "correlated": Case(correlated, CORRELATED, {}),
    "correlated_stated": Case(correlated, CORRELATED | {"noise_sd": 1}),
    "correlated_short": Case(lambda rng: correlated(rng, 40, 0.8), CORRELATED, {}),
    "correlated_long": Case(lambda rng: correlated(rng, 60), CORRELATED),
    "correlated_and_white": Case(lambda rng: correlated(rng, white=0.5), CORRELATED, {}),
    "correlated_uneven": Case(lambda rng: several_runs(rng, (1, 2, 3), False), CORRELATED, {}),
    "correlated_repeats": Case(lambda rng: several_runs(rng, (1, 1, 1), True), CORRELATED, {}),
    "correlated_relative": Case(relative_drift, CORRELATED | {"noise_sd": "5%"}, RELATIVE),
}


def trial(case: Case, keys: dict[str, Any], seed: int) -> list[bool]:
    """Return whether each parameter's interval holds, and whether there was a warning."""
    model = fd.FunctionModel({"y": case.model}, gradients={"y": GRADIENTS[case.model]})
    study = fd.Study(model=model, parameters=PRIORS, calibration=keys)
    result = fd.calibrate(study, case.data(np.random.default_rng(seed)), progress=False)
    holds = [
        abs(result.estimate[name] - true) < 1.96 * result.standard_error[name]
        for name, true in TRUTH.items()
    ]
    # The swing has aliases, of which a warning is right whatever the noise.
    return [*holds, any("Another optimum" not in note for note in result.warnings)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--trials", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--method", default="least_squares")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.trials)
    print("case: a holds, k holds, warned; then the same with the wrong kind of noise")
    for name in options.cases:
        case, rates = CASES[name], []
        for keys in [case.right] if case.wrong is None else [case.right, case.wrong]:
            outcomes = [trial(case, keys | {"method": options.method}, seed) for seed in seeds]
            rates.append(" ".join(f"{rate:6.1%}" for rate in np.mean(outcomes, axis=0)))
        print(f"{name:22}", "  |".join(rates), flush=True)


if __name__ == "__main__":
    main()
