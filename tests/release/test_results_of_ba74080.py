"""The result of every command, and every checkpoint, as release ba74080 stored them.

`bar` is a function that takes one point at a time, and `rod` a UFL model. Each has a suspect and
an uncertain parameter, and its data lie at the lab's three loads.
"""

import inspect
import json
import shutil
from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest
from helpers import ROOT
from test_released_results import assert_holds, same_bytecode

import fevaldesign as fd

STORED = ROOT / "tests" / "formats" / "1" / "ba74080"
#: By the stem of the result's file.
METHODS = {
    "check": fd.check,
    "influence": fd.influence,
    "design": fd.design,
    "ranking": fd.rank,
    "validation": fd.validate,
    "calibration": fd.calibrate,
    "calibration_design": fd.design_calibration,
    "prediction_design": fd.design_prediction,
    "prediction": fd.predict,
}
#: The results whose numbers may improve.
OF_MODEL_ERROR = ["prediction_design", "prediction"]
MEAN_STIFFNESS, PREDICTED_LOAD = 2, 6
#: The load and the sensor's place of each experiment, in the data and in the lab.
EXPERIMENTS = {
    "prediction": {(1, 1), (2, 0.5), (3, 1)},
    "prediction_design": {(load, x) for load in (1, 2, 3) for x in (0.5, 1)},
}


class Call(NamedTuple):
    """One point of a call to a model. The QoI has no ``x``."""

    kind: str
    load: float
    x: float | None
    stiffness: float


def load(case):
    if case == "rod":
        pytest.importorskip("fevaldesign.pde", exc_type=ImportError)
    return fd.load_study(STORED / case / "study.toml")


def stored(case, name):
    return json.loads((STORED / case / f"{name}.json").read_text())


def compute(case, name, study=None, **options):
    method = METHODS[name]
    takes_table = {"data", "experiments"} & set(inspect.signature(method).parameters)
    tables = [STORED / case / "data.csv"] if takes_table else []
    return method(study or load(case), *tables, progress=False, **options)


def logged_calls(model):
    """Return a list to which a model will add each point that it is asked for."""
    calls, running = [], []

    def log(name):
        method = getattr(model, name)

        def logging(output, points, **options):
            if not running:  # one of these methods may call another
                kind = "gradient" if options.get("wrt") else name.removesuffix("_pairs")
                loads, stiffnesses = points["load"], points["stiffness"]
                places = (options.get("sensors") or {}).get("x")
                for row, (at, stiffness) in enumerate(zip(loads, stiffnesses, strict=True)):
                    own = places if name == "evaluate" or places is None else places[[row]]
                    calls.extend(
                        Call(kind, at, x, stiffness) for x in ([None] if own is None else own)
                    )
            running.append(name)
            try:
                return method(output, points, **options)
            finally:
                running.pop()

        setattr(model, name, logging)

    for name in ("evaluate", "evaluate_pairs", "evaluate_scaled", "state_sensitivity"):
        log(name)
    return calls


def calls_without_and_with_checkpoint(case, name, folder):
    """Return the model's calls in a fresh run and in a resumed one, which must agree."""
    (original,) = (STORED / case).glob(f"{name}-*.checkpoint")
    shutil.copy(original, folder)
    calls, results = [], []
    for checkpoint in (None, folder):
        study = load(case)
        calls.append(logged_calls(study.model))
        results.append(compute(case, name, study, checkpoint=checkpoint).to_dict())
    (resumed,) = folder.iterdir()
    assert resumed.read_bytes().startswith(original.read_bytes())
    assert results[1]["provenance"]["study_hash"] == stored(case, name)["provenance"]["study_hash"]
    if name in OF_MODEL_ERROR:  # rounding may change the course of their samplers
        assert results[1]["qoi"]["model"] == pytest.approx(results[0]["qoi"]["model"])
    else:
        assert_holds(results[1], results[0], name)
    return calls


def fields(value):
    """Return the paths of all fields in a result, from all the entries of each list."""
    if isinstance(value, dict):
        return {(key, *path) for key, entry in value.items() for path in {(), *fields(entry)}}
    return set().union(*map(fields, value)) if isinstance(value, list) else set()


@pytest.mark.parametrize("name", [name for name in METHODS if name not in OF_MODEL_ERROR])
def test_every_stored_field_keeps_its_value(name):
    result, before = compute("bar", name), stored("bar", name)
    assert [key for key in before if key != "format" and not hasattr(result, key)] == []
    if name == "check" and before["provenance"]["versions"]["numpy"] != np.__version__:
        for test in before["tests"]:
            if test["output"] == "strain":  # rounding decides which of its sensors is the worst
                del test["derivative"], test["difference"]
    assert before.pop("provenance").keys() <= result.to_dict()["provenance"].keys()
    assert len(result.warnings) == len(before.pop("warnings"))  # their wording may improve
    assert_holds(result.to_dict(), before, name)


@pytest.mark.parametrize("name", OF_MODEL_ERROR)
@pytest.mark.parametrize("case", ["bar", "rod"])
def test_a_result_on_model_error_keeps_its_fields(case, name):
    result, before = compute(case, name), stored(case, name)
    assert [key for key in before if key != "format" and not hasattr(result, key)] == []
    del before["provenance"]["versions"]
    assert fields(before) - fields(result.to_dict()) == set()


@same_bytecode
@pytest.mark.parametrize("name", ["design", "calibration", "calibration_design"])
def test_a_stored_checkpoint_is_resumed(name, tmp_path):
    fresh, resumed = calls_without_and_with_checkpoint("bar", name, tmp_path)
    # One point confirms the model. Another processor's rounding may add a few.
    assert 0 < len(resumed) < len(fresh) / 2


@pytest.mark.parametrize("name", OF_MODEL_ERROR)
@pytest.mark.parametrize("case", [pytest.param("bar", marks=same_bytecode), "rod"])
def test_stored_linearisations_are_not_repeated(case, name, tmp_path):
    """A later method may try other flaws, samples or scenarios, so only these points count."""
    places = {(PREDICTED_LOAD, None), *EXPERIMENTS[name]}

    def at_those_places(calls):
        at_mean = [call for call in calls if call.stiffness == MEAN_STIFFNESS]
        unscaled = [call for call in at_mean if call.kind != "evaluate_scaled"]
        return Counter(call for call in unscaled if (call.load, call.x) in places)

    fresh, resumed = map(at_those_places, calls_without_and_with_checkpoint(case, name, tmp_path))
    for kind in ("gradient", "state_sensitivity"):
        assert {(call.load, call.x) for call in fresh if call.kind == kind} == places
    # One point is evaluated again, to confirm that the model has not changed.
    assert len({(call.load, call.x) for call in resumed}) <= 1, resumed
    assert sum(n for call, n in resumed.items() if call.kind == "state_sensitivity") <= 1, resumed
