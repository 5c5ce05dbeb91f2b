"""The outside program heater.py as a model."""

import subprocess
import sys
from pathlib import Path

import numpy as np

import fevaldesign as fd

HERE = Path(__file__).parent


def run(power, loss, capacity):
    template = (HERE / "heater.template").read_text()
    Path("heater.in").write_text(template.format(power=power, loss=loss, capacity=capacity))
    program = [sys.executable, "-S", HERE / "heater.py"]
    subprocess.run([*program, "heater.in", "heater.out"], check=True)
    t, kelvin = np.loadtxt("heater.out").T
    rise = kelvin - 293.15
    return {"final": rise[-1], "probe": fd.Series(t=t, value=rise)}


model = fd.Simulator(run, folder="results/heater/runs", time_limit=60)
