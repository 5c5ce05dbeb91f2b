"""Running a measurement in a process of its own, and the rows that report it."""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
PEER = HERE.parent / ".venv-peer"
MPIRUN = Path(sys.executable).with_name("mpirun")
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Row(NamedTuple):
    work: str
    detail: str
    result: str
    #: The bound that the result has passed, if it has.
    passed_bound: str | None


def python(*arguments, ranks=1, **environment):
    """Run Python to its end, and return what it printed and how long it took."""
    launcher = [MPIRUN if MPIRUN.exists() else "mpirun", "-n", ranks] if ranks > 1 else []
    words = [str(word) for word in (*launcher, sys.executable, *arguments)]
    start = time.perf_counter()
    done = subprocess.run(
        words, env=os.environ | ONE_THREAD | environment, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"{' '.join(words)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout, time.perf_counter() - start


def printed_result(printed):
    return next(json.loads(line) for line in printed.splitlines() if line.startswith("{"))


def job(name, *arguments, ranks=1):
    """Run one of the measurements in jobs.py. Only those beside the peer can import it."""
    print(f"measuring: {name}", file=sys.stderr, flush=True)
    path = {"PYTHONPATH": str(PEER)} if name.endswith("peer") else {}
    return printed_result(python(HERE / "jobs.py", name, *arguments, ranks=ranks, **path)[0])


def flow_file(folder, mesh="default"):
    """Return the file of the river's flow, which the bare solves read."""
    file = folder / f"{mesh}.npy"
    if not file.exists():
        job("flow", mesh, file)
    return file


def median(results, key):
    return statistics.median(result[key] for result in results)


def ms(seconds):
    return f"{1000 * seconds:,.0f} ms"


def in_turns(command, module, times, **environment):
    """Return the median times of a command and of a module's import, which take turns."""
    pairs = [
        (python(*command, **environment)[1], python("-c", f"import {module}")[1])
        for _ in range(times)
    ]
    return [statistics.median(each) for each in zip(*pairs, strict=True)]


def elastic_block(which, cells, points=4, ranks=1):
    """Run elasticity.py."""
    print(f"measuring: elasticity, {which}, {cells} cells", file=sys.stderr, flush=True)
    return printed_result(python(HERE / "elasticity.py", which, cells, points, ranks=ranks)[0])


def row(work, detail, ratio, unit, *, most=None, least=None):
    bound, is_within = ("at most", ratio <= most) if least is None else ("at least", ratio >= least)
    shown = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.2f}"
    passed_bound = None if is_within else f"{bound} {most or least:,}{unit}"
    return Row(work, detail, f"{shown}{unit}", passed_bound)


def table(rows):
    print("| Work | Measured | Result |\n|---|---|---|")
    for each in rows:
        print(f"| {each.work} | {each.detail} | {each.result} |")
    print()
    for each in rows:
        if each.passed_bound:
            print(f"{each.work}: {each.result}, where it should be {each.passed_bound}.")
