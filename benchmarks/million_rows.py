"""Processor time and memory of `calibrate` on a million rows, beside another copy of the package.

    git worktree add /tmp/release 2db4690
    python benchmarks/million_rows.py /tmp/release

Each run is the whole command in a new process, with its report. Only the ratios mean much.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parents[1]
MODEL = """\
import numpy as np
import fevaldesign as fd

model = fd.FunctionModel({"level": lambda t, dose, gain, rate: gain * dose * np.exp(-rate * t)})
"""
STUDY = """\
model = "model.py:model"
parameters.gain = { distribution = "normal", mean = 1, sd = 0.2 }
parameters.rate = { distribution = "normal", mean = 0.1, sd = 0.03 }
"""


def write_table(path: Path, rows: int, repeats: int) -> None:
    """Write readings at `rows / repeats` different settings."""
    random = np.random.default_rng(0)
    t = np.linspace(0, 24, rows // repeats).repeat(repeats)
    dose = random.uniform(1, 5, rows // repeats).repeat(repeats)
    value = 1.1 * dose * np.exp(-0.12 * t) + random.normal(0, 0.05, len(t))
    table = np.column_stack([t, dose, value])
    np.savetxt(path, table, fmt="%.8g", delimiter=",", header="t,dose,value", comments="")


def measure(package: Path, folder: Path) -> tuple[float, float, dict[str, float]]:
    """Return the seconds of processor time, the peak memory in MB, and the estimate."""
    command = [sys.executable, "-m", "fevaldesign", "calibrate", "study.toml", "data.csv"]
    variables = {"PYTHONPATH": str(package), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    child = subprocess.Popen(
        [*command, "--quiet"], cwd=folder, env=os.environ | variables, stdout=subprocess.DEVNULL
    )
    _, status, used = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        sys.exit(f"calibrate failed with the package in {package}")
    estimate = json.loads((folder / "calibration.json").read_text())["estimate"]
    return used.ru_utime + used.ru_stime, used.ru_maxrss / 1024, estimate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", type=Path, help="a folder that holds another fevaldesign/")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=1, help="readings of each setting")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.py").write_text(MODEL)
        (folder / "study.toml").write_text(STUDY)
        write_table(folder / "data.csv", options.rows, options.repeats)
        other, this = (measure(package, folder) for package in (options.other.resolve(), HERE))
    for title, (seconds, megabytes, estimate) in [("other", other), ("this", this)]:
        print(f"{title:6} {seconds:6.1f} s {megabytes:6.0f} MB  {estimate}")
    print(f"ratio  {this[0] / other[0]:6.2f}   {this[1] / other[1]:6.2f}")


if __name__ == "__main__":
    main()
