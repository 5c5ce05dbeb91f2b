"""How often are the share of specimens and the verdict on a limit right?

    python benchmarks/model_error/limit_trials.py [--populations 200] [--trials 100] [--first 1000]

It gives the figures in docs/evidence.md. Every answer is under the prior that ships.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import special

import fevaldesign as fd

LOADS, PREDICTED, NOISE, SHARE = np.array([2.0, 4.0, 6.0]), 10.0, 0.01, 0.99
KINDS = ["The model is exact", "The model is exact, and each specimen is read once", "It softens"]


def sag(load, stiffness, clamp):
    return load / stiffness + load**2 / clamp


def study_of(seed: int, scatter: dict, **keys) -> fd.Study:
    doubt = {"stiffness": (2, 0.2), "clamp": (100, 10)}
    parameters = {
        name: {"distribution": "normal", "mean": mean, "sd": sd, **scatter.get(name, {})}
        for name, (mean, sd) in doubt.items()
    }
    usual = {
        "observables": {"sag": {"noise_sd": f"{NOISE:%}"}},
        "model_error": {"tolerance": "5%"},
    }
    return fd.Study(
        model=fd.FunctionModel({"sag": sag}),
        qoi="sag",
        seed=seed,
        prediction={"load": PREDICTED},
        parameters=parameters,
        **usual | keys,
    )


def population(seed: int) -> tuple[int, int, bool, bool, str]:
    """Return the kind, the specimens, whether the share's interval holds, and both verdicts.

    The true share lies between 84% and 99.9995%, evenly in its normal score.
    """
    rng, kind = np.random.default_rng(seed), seed % len(KINDS)
    count, score = int(np.round(np.exp(rng.uniform(np.log(5), np.log(40))))), rng.uniform(1, 4.4)
    mean, clamp = rng.normal([2, 100], [0.2, 10])
    scatter, growth = mean * rng.uniform(0.03, 0.12), (kind == 2) * rng.uniform(0.02, 0.1)

    def reality(load, stiffness):
        return sag(load, stiffness / (1 + growth * (load / PREDICTED) ** 2), clamp)

    limit = {"below": reality(PREDICTED, mean - score * scatter), "share": SHARE}
    specimen, load = np.arange(count).repeat(3), np.tile(LOADS, count)
    if kind == 1:
        specimen, load = np.arange(count), np.resize(LOADS, count)
    values = reality(load, rng.normal(mean, scatter, count)[specimen])
    data = {"specimen": specimen, "load": load, "value": values * rng.normal(1, NOISE, len(load))}
    study = study_of(seed, {"stiffness": {"scatter": "infer"}}, model_error={"limit": limit})
    found, truth = fd.predict(study, data, progress=False).limit, special.ndtr(score)
    lower, upper = found.share.interval
    return kind, count, lower <= truth <= upper, truth >= SHARE, found.verdict


SYSTEMATIC = {
    "A bias of 3%": {"observables": {"sag": {"noise_sd": "1%", "bias_sd": "3%"}}},
    "A bias of 0.1, which is 3% to 10%": {
        "observables": {"sag": {"noise_sd": "1%", "bias_sd": 0.1}}
    },
    "One error of 4% in all loads": {"tolerances": {"load": {"relative": 0.04}}},
    "An error of 4% in each load": {"tolerances": {"load": {"relative": 0.04}}},
}


def systematic(task: tuple[int, int]) -> list[bool]:
    """Say whether an exact model's interval holds with the error stated, and without."""
    kind, seed = task
    rng, load = np.random.default_rng([seed, kind]), np.linspace(2, 6, 5).repeat(6)
    truth, error = rng.normal([2, 100], [0.2, 10]), rng.standard_normal()
    reached = load * (1 + 0.04 * {2: error, 3: rng.standard_normal(5).repeat(6)}.get(kind, 0))
    values = sag(reached, *truth) * rng.normal(1, NOISE, len(load))
    values += error * {0: 0.03 * values, 1: 0.1}.get(kind, 0)
    studies = study_of(seed, {}, **list(SYSTEMATIC.values())[kind]), study_of(seed, {})
    found = [fd.predict(each, {"load": load, "value": values}, progress=False) for each in studies]
    return [
        each.qoi.interval[0] <= sag(PREDICTED, *truth) <= each.qoi.interval[1] for each in found
    ]


def _row(label: str, rows: list[tuple]) -> str:
    if not rows:
        return f"| {label} | 0 | | | | |"
    _, _, holds, meets, verdicts = map(np.array, zip(*rows, strict=True))
    wrong = [
        f"{np.sum(verdicts[own] == verdict)} of {own.sum()}"
        for own, verdict in [(~meets, "met"), (meets, "not met")]
    ]
    cells = [
        label,
        len(rows),
        f"{holds.mean():.1%}",
        *wrong,
        f"{np.mean(verdicts != 'undecided'):.1%}",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, usual in {"populations": 200, "trials": 100, "first": 1000, "workers": 2}.items():
        parser.add_argument(f"--{name}", type=int, default=usual)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        rows = list(pool.map(population, range(options.first, options.first + options.populations)))
        print('| | Populations | Holds | Wrongly "met" | Wrongly "not met" | Decided |')
        print("|---" * 6 + "|", _row("All", rows), sep="\n")
        for kind, label in enumerate(KINDS):
            print(_row(label, [row for row in rows if row[0] == kind]))
        for least, most in (5, 10), (11, 20), (21, 40):
            own = [row for row in rows if least <= row[1] <= most]
            print(_row(f"{least} to {most} specimens", own), flush=True)
        print("\n| Error | Holds | If it is not stated |\n" + "|---" * 3 + "|")
        seeds = range(options.first, options.first + options.trials)
        for kind, label in enumerate(SYSTEMATIC if seeds else ()):
            holds = np.mean(list(pool.map(systematic, [(kind, seed) for seed in seeds])), axis=0)
            print(f"| {label} | {holds[0]:.0%} | {holds[1]:.0%} |", flush=True)


if __name__ == "__main__":
    main()
