"""The time and memory of `predict` on functions, side by side with release ba74080.

    python benchmarks/model_error/function_costs.py

Each case runs in a process of its own, for several draws of the noise. It needs the git history.
"""

import inspect
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT, RELEASE = Path(__file__).parents[2], "ba74080"
sys.path.append(str(ROOT / "benchmarks"))
#: For each case: its parameters, experiments and repeats, whether it has a suspect and a lab, and
#: the draws that are timed.
CASES = {
    "5 experiments, a suspect and a lab": (1, 5, 6, True, 12),
    "5 experiments": (1, 5, 6, False, 12),
    "5 experiments, 30 parameters": (30, 5, 6, False, 6),
    "24 experiments, 3 parameters": (3, 24, 1, False, 12),
    "2,000 experiments, a suspect and a lab": (1, 2000, 1, True, 6),
    "20,000 experiments, 30 parameters": (30, 20_000, 1, False, 1),
}


def measure(parameters: int, experiments: int, repeats: int, full: bool, draws: int) -> dict:
    import fevaldesign as fd

    def stretch(load, material=np.ones_like, **stiffnesses):
        terms = [load ** (index / parameters) / k for index, k in enumerate(stiffnesses.values())]
        return load * sum(terms) / material(load)

    names, suspects = [f"k{index}" for index in range(parameters)], ["material"] * full
    arguments = [
        inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY) for n in ["load", *names, *suspects]
    ]
    stretch.__signature__ = inspect.Signature(arguments)
    study = fd.Study(
        model=fd.FunctionModel({"stretch": stretch}, suspects=suspects),
        qoi="stretch",
        prediction={"load": 100},
        parameters={name: {"distribution": "normal", "mean": 2, "sd": 0.02} for name in names},
        lab={"load": [10, 60]} if full else {},
        observables={"stretch": {"noise_sd": "1%"}},
        model_error={"tolerance": "5%"},
    )
    load, seconds = np.linspace(10, 60, experiments).repeat(repeats), []
    for seed in range(draws + (draws > 1)):
        rng = np.random.default_rng(seed)
        truth = stretch(load, **dict.fromkeys(names, 2)) * (
            1 + rng.uniform(0, 0.2) * (load / 100) ** 2
        )
        start = time.perf_counter()
        fd.predict(study, {"load": load, "value": rng.normal(truth, truth / 100)}, progress=False)
        seconds.append(time.perf_counter() - start)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"seconds": np.mean(seconds[-draws:]), "megabytes": megabytes}


def main() -> None:
    from measuring import printed_result, python

    print(
        f"| Case | Time over {RELEASE}'s | Seconds | Peak MB | {RELEASE}'s |\n" + "|---" * 5 + "|"
    )
    with tempfile.TemporaryDirectory() as released:
        archive = subprocess.check_output(["git", "archive", RELEASE, "fevaldesign"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=released, check=True)
        for name in CASES:
            now, then = (
                printed_result(python(__file__, name, PYTHONPATH=str(tree))[0])
                for tree in (ROOT, released)
            )
            print(
                f"| {name} | {now['seconds'] / then['seconds']:.2f} | {now['seconds']:.1f} "
                f"| {now['megabytes']:,.0f} | {then['megabytes']:,.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(*CASES[sys.argv[1]])))
    else:
        main()
