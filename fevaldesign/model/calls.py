"""Calling a model on one group of ranks, and saying where and why it failed."""

import os
import traceback
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fevaldesign.columns import Array, Columns, row, take
from fevaldesign.errors import FATAL_ERRORS, ComputationError, Error, InputError, describe, explain
from fevaldesign.model.base import Evaluation, Model
from fevaldesign.model.request import Outcome, Request, Rows
from fevaldesign.runtime import mpi
from fevaldesign.runtime.hashing import is_user_file

_PACKAGE_FOLDER = f"{Path(__file__).parents[1]}{os.sep}"


class Call(NamedTuple):
    """One call to a model."""

    rows: Rows
    #: For each row and sensor, the value and then the gradient. Or else why the call raised.
    result: Array | str
    gradient_errors: Array | None = None


def call_model(model: Model, request: Request, rows: Rows) -> list[Call]:
    """Evaluate some rows of a request. Collective on the model's ranks.

    There is one call, unless it raises and the request asks to isolate the rows at fault.
    """
    points = take(request.points, rows)
    call = request.kind.call_pairs if request.paired else request.kind.call
    sensors = take(request.sensors, rows) if request.paired else request.sensors
    try:
        with mpi.together(model.comm):
            evaluation = call(model, request.output, points, sensors, request.wrt)
            values, gradients = evaluation
    except FATAL_ERRORS:
        raise
    except (Exception, SystemExit) as error:
        if request.on_failure == "raise":
            raise ComputationError(_describe_error(request, rows, error)) from error
        if request.on_failure == "isolate" and len(rows) > 1:
            first, second = np.array_split(rows, 2)
            return call_model(model, request, first) + call_model(model, request, second)
        return [Call(rows, _describe_error(request, rows, error))]
    errors = getattr(evaluation, "errors", None) if request.wrt else None  # a plain pair has none
    _check_shapes(request, len(rows), Evaluation(values, gradients, errors))
    numbers = np.concatenate([values[..., None], gradients], axis=-1)
    if request.on_failure == "raise" and not np.isfinite(numbers).all():
        outcome = Outcome(values, gradients, {})
        raise ComputationError(describe_failure(request.output, points, outcome))
    return [Call(rows, numbers, errors)]


def _check_shapes(request: Request, count: int, given: Evaluation) -> None:
    """Refuse arrays of another shape, which NumPy might broadcast into wrong numbers."""
    expected = (count, request.sensor_count, len(request.after_value))
    shapes = np.shape(given.values), np.shape(given.gradients)
    if shapes != (expected[:2], expected):
        raise InputError(
            f"the model gave '{request.output}' values of shape {shapes[0]} and gradients of shape "
            f"{shapes[1]}. Return {expected[:2]} and {expected}: by point, sensor and input."
        )
    if given.errors is not None and np.shape(given.errors) != expected:
        raise InputError(
            f"the model gave '{request.output}' errors of shape {np.shape(given.errors)}. Return "
            f"{expected}, as for the gradients, or None."
        )


def _describe_error(request: Request, rows: Rows, error: BaseException) -> str:
    """Describe an exception, with the rows' common inputs and the user's line that raised."""
    if isinstance(error, Error):
        return f"'{request.output}' failed: {error}"
    columns = take(request.row_columns, rows)
    shared = {name: column[0] for name, column in columns.items() if (column == column[0]).all()}
    text = f"'{request.output}' failed at {describe(shared)}: {explain(error)}"
    users_frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if is_user_file(frame.filename) and not frame.filename.startswith(_PACKAGE_FOLDER)
    ]
    if users_frames:
        innermost = users_frames[-1]
        text += f" ({Path(innermost.filename).name}, line {innermost.lineno})"
    if "truth value of an array" in text or "converted to Python scalars" in text:
        text += ". Arguments arrive as arrays: use NumPy, or FunctionModel(..., vectorised=False)"
    return text


def describe_failure(output: str, points: Columns, outcome: Outcome) -> str:
    """Describe the first failure in the ``outcome`` of ``output`` at ``points``. It needs one."""
    if outcome.errors:
        return outcome.errors[min(outcome.errors)]
    failed, what = ~np.isfinite(outcome.values).all(axis=1), "value"
    if not failed.any():
        failed, what = ~np.isfinite(outcome.gradients).all(axis=(1, 2)), "gradient"
    where = describe(row(points, int(failed.argmax())))
    return (
        f"'{output}' has a {what} that is complex, NaN or infinite at {where}. Check the model "
        "there, or narrow the study's ranges and distributions"
    )
