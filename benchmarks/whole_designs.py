"""What does a whole design cost, beside another copy of the package?

    python benchmarks/whole_designs.py OTHER [--seeds 11 12 13 14 15] [--demos thermal]

OTHER is a checkout of another commit. Each copy designs its own demos, in a new process for each
seed, and the two take turns. Times are the processor's, for `fevaldesign.design` alone. They
include compiling forms unless the cache is full, so run it twice.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parents[1]
DEMOS = ["thermal", "hyperelastic", "navier_stokes"]
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

DESIGN = """
import json, sys, time
import fevaldesign as fd
study = fd.load_study(sys.argv[1]).replace(seed=int(sys.argv[2]))
start = time.process_time()
found = fd.design(study, progress=False).validation
print(json.dumps({
    "time": time.process_time() - start,
    "factorisations": study.model.counts["factorisations"],
    "scenarios": found.evaluations,
    "distance": found.distance,
}))
"""

Cost = dict[str, float]


def design(checkout: Path, demo: str, seed: int) -> Cost:
    """Design a demo with the package of a checkout."""
    study = checkout / "demos" / demo / f"{demo}.toml"
    done = subprocess.run(
        [sys.executable, "-c", DESIGN, str(study), str(seed)],
        cwd=checkout,
        env=os.environ | ONE_THREAD | {"PYTHONPATH": str(checkout)},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(f"{study} failed:\n{done.stdout}{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def row(demo: str, pairs: list[tuple[Cost, Cost]]) -> str:
    """Return the medians of this copy and the other, and the range of their ratio over seeds."""
    cells = [demo]
    for key in ("scenarios", "factorisations", "time", "distance"):
        ours, theirs = (statistics.median(pair[side][key] for pair in pairs) for side in (0, 1))
        ratios = [first[key] / second[key] for first, second in pairs]
        cells.append(f"{ours:.5g} against {theirs:.5g} ({min(ratios):.3f} to {max(ratios):.3f})")
    return "| " + " | ".join(cells) + " |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13, 14, 15])
    parser.add_argument("--demos", nargs="+", choices=DEMOS, default=DEMOS)
    arguments = parser.parse_args()
    other = arguments.other.resolve()
    print("| Demo | Scenarios | Factorisations | Seconds | Distance |")
    print("|---|---|---|---|---|")
    for demo in arguments.demos:
        pairs = [(design(HERE, demo, seed), design(other, demo, seed)) for seed in arguments.seeds]
        print(row(demo, pairs), flush=True)
