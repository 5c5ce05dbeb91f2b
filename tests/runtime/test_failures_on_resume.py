"""A failure that ended a command is tried again. One that a stopped command went around is not."""

import os

import numpy as np
import pytest

import fevaldesign as fd
from fevaldesign.errors import Stopped
from fevaldesign.model.run import running

pytestmark = pytest.mark.usefixtures("cold_cache")


def stretch(load):
    if load > float(os.environ["LICENSED_UP_TO"]):
        raise OSError("no licence")
    return 2 * load


def program(load):
    return {"stretch": stretch(load)}


def model_of(kind):
    if kind == "function":
        return fd.FunctionModel({"stretch": stretch}, vectorised=False)
    return fd.Simulator(program, outputs=["stretch"])


def command(kind, folder, ending=None):
    with running(
        model_of(kind), checkpoint=folder, progress=False, method="m", identity="i"
    ) as run:
        loads = [{"load": np.array([load])} for load in (1.0, 2.0)]
        values = [run.evaluate("stretch", x, on_failure="isolate").values.item() for x in loads]
        if ending:
            raise ending
    return values


@pytest.mark.parametrize("kind", ["function", "simulator"])
@pytest.mark.parametrize(
    ("ending", "expected"),
    [(fd.ComputationError("all failed"), 4), (Stopped("by SIGTERM"), np.nan)],
)
def test_a_failure_is_tried_again_after_an_error_alone(
    tmp_path, monkeypatch, kind, ending, expected
):
    monkeypatch.setenv("LICENSED_UP_TO", "1")
    with pytest.raises(type(ending)):
        command(kind, tmp_path, ending)
    monkeypatch.setenv("LICENSED_UP_TO", "9")
    for _ in range(2):
        np.testing.assert_equal(command(kind, tmp_path), [2, expected])
