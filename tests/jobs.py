"""A small study on disk, for tests that run the command line."""

import json

MODEL = '''
import os
import time

import numpy as np
from mpi4py import MPI

import fevaldesign as fd

RANK = MPI.COMM_WORLD.rank


def note():
    """Log each evaluation, and misbehave as the environment asks."""
    with open("calls.log", "a") as log:
        log.write(".")
    time.sleep(float(os.environ.get("PAUSE", 0)))
    exec(os.environ.get("FAULT", ""))


def level(x, y, k, t):
    return np.exp(-k * t * y) * x**2 + np.sin(x * y) + float(os.environ.get("SHIFT", 0))


def final(x, y, k):
    note()
    return level(x, y, k, 2)


def gradient(x, y, k):
    decay, wave = np.exp(-2 * k * y), np.cos(x * y)
    by_y = x * wave - 2 * k * x**2 * decay
    return {"x": 2 * x * decay + y * wave, "y": by_y, "k": -2 * y * x**2 * decay}


def model(vectorised=False):
    functions = {"final": final, "level": level}
    return fd.FunctionModel(functions, gradients={"final": gradient}, vectorised=vectorised)
'''
STUDY = """
model = "model.py:model"
qoi = "final"
sampling = { method = "sobol", samples = 3 }
parameters.k = { distribution = "uniform", lower = 0.2, upper = 0.6 }
prediction = { x = 2.2, y = 0.5 }
lab = { x = [0.5, 2], y = [0.1, 2] }
observables.level.t = [0, 5]
"""


class Job:
    """A folder with a small study whose model counts its evaluations."""

    def __init__(self, folder):
        folder.mkdir(exist_ok=True)
        self.folder = folder
        (folder / "model.py").write_text(MODEL)
        (folder / "study.toml").write_text(STUDY)

    def edit(self, name, old, new):
        path = self.folder / name
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    @property
    def calls(self):
        log = self.folder / "calls.log"
        return log.stat().st_size if log.exists() else 0

    def result(self, name="design.json"):
        """Return a result without its provenance, which records the ranks."""
        found = json.loads((self.folder / "out" / name).read_text())
        return {key: value for key, value in found.items() if key != "provenance"}
