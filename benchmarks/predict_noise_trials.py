"""How often predict's interval holds under each kind of noise.

    python benchmarks/predict_noise_trials.py [--trials 300] [--first 0] [CASE ...]

The model is ``load / 2``. Reality is that times ``1 + size (load / 8)^power``, with a size and a
power drawn for each trial. The lab sweeps the load from 1 to 6, and the prediction is at 8.
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from noise_trials import Rng, Table, drift

import fevaldesign as fd
from fevaldesign.lab.data_files import read_lab_data
from fevaldesign.methods.predict.method import carry
from fevaldesign.model.run import running

LOADS, PREDICTED = np.linspace(1, 6, 100), 8.0
#: The noise as a share of the value, and the length of its drift.
SHARE, LENGTH = 0.02, 0.5


def constant(rng: Rng, values: np.ndarray) -> Table:
    return {"value": rng.normal(values, SHARE * values.mean())}


def by_row(rng: Rng, values: np.ndarray) -> Table:
    sd = rng.permutation(np.geomspace(0.01, 0.25, len(values)))
    return {"value": rng.normal(values, sd), "noise_sd": sd}


def relative(rng: Rng, values: np.ndarray) -> Table:
    return {"value": rng.normal(values, SHARE * values)}


def correlated(rng: Rng, values: np.ndarray) -> Table:
    return {"value": values * (1 + SHARE * drift(rng, LOADS, LENGTH))}


class Case(NamedTuple):
    readings: Callable[[Rng, np.ndarray], Table]
    keys: dict[str, Any]


STATED = {"noise_sd": f"{SHARE:.0%}", "correlation_length": LENGTH}
CASES = {
    "constant": Case(constant, {}),
    "by_row": Case(by_row, {}),
    "relative": Case(relative, {"noise": "relative"}),
    "correlated": Case(correlated, {"noise": "correlated"}),
    "correlated_stated": Case(correlated, {"noise": "correlated"} | STATED),
    "correlated_ignored": Case(correlated, {}),
}


def trial(case: Case, seed: int) -> tuple[bool, float]:
    """Return whether the 95% interval holds, and its relative width."""
    rng = np.random.default_rng(seed)
    size, power = rng.normal(0, 0.05), rng.uniform(0.5, 2)

    def reality(load: Any) -> Any:
        return load / 2 * (1 + size * (load / PREDICTED) ** power)

    study = fd.Study(
        model=fd.FunctionModel({"y": lambda load, k: load / k}),
        qoi="y",
        prediction={"load": PREDICTED},
        parameters={"k": 2},
        model_error={"tolerance": "5%", "confidence": 0.95, "particles": 512},
        calibration=case.keys,
    )
    data = read_lab_data(study, {"load": LOADS} | case.readings(rng, reality(LOADS)))
    with running(study.model, progress=False) as run:
        lower, upper = carry(study, data, fd.ErrorPrior(), run)[1].qoi.interval  # no back-test
    truth = reality(PREDICTED)
    return lower < truth < upper, (upper - lower) / truth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--trials", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    print("case: holds, median width")
    for name in options.cases:
        seeds = range(options.first, options.first + options.trials)
        holds, widths = zip(*(trial(CASES[name], seed) for seed in seeds), strict=True)
        print(f"{name:20} {np.mean(holds):6.1%} {np.median(widths):6.1%}", flush=True)


if __name__ == "__main__":
    main()
