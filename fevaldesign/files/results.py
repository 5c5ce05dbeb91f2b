"""Save a result: its JSON, its report, its fields and its data sheet."""

import gc
import json
import os
import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from fevaldesign.errors import ComputationError, InputError, explain
from fevaldesign.files.folder import claimed, new_stage, publish
from fevaldesign.files.sheets import blank_sheet, holds_readings
from fevaldesign.methods.check import Check
from fevaldesign.methods.field_maps import field_maps
from fevaldesign.methods.result import Result
from fevaldesign.runtime import mpi
from fevaldesign.study.distributions import centres

REPORT = "report.html"


def answer(result: Result) -> list[str]:
    """Return a result in words."""
    from fevaldesign.report.registry import answer_of  # imports Matplotlib, which is slow

    return answer_of(result)


def _with_fields(result: Result, stage: Path, comm: Any) -> Result:
    """Have rank 0's group write the fields, with the parameters at their means. Collective."""
    model, fields, sensors = result.study.model, {}, {}
    if model.comm is None or model.comm.bcast(comm.rank) > 0 or not result.finished:
        return result
    try:
        with mpi.together(model.comm):
            maps = {
                name: field_maps(
                    result.study, name, result.mapped_experiments(), result.parameter_posterior()
                )
                for name in model.random_fields
            }
        for name, scenario in result.shown_scenarios().items():
            point = {**scenario, **centres(result.study.parameters)}
            with mpi.together(model.comm):
                (stage / "fields").mkdir(exist_ok=True)
                fields[name] = result.write_fields(point, stage / "fields" / name)
                sensors[name] = [
                    place
                    for each in result.planned_experiments()
                    if fields[name] and name != "prediction" and each.scenario == scenario
                    if result.study.stages_prediction(each.rig)
                    for place in model.sensor_points(each.observable, point, each.at)
                ]
    except Exception as error:  # the answer is worth more than its pictures
        shutil.rmtree(stage / "fields", ignore_errors=True)
        note = f"The fields could not be written: {explain(error)}"
        return replace(result, warnings=(*result.warnings, note))
    return replace(result, shown_fields=fields, shown_sensors=sensors, shown_maps=maps)


def _page(result: Result) -> str:
    was_enabled = gc.isenabled()
    gc.disable()  # spares the collector its walks over the many objects that Matplotlib makes
    try:
        from fevaldesign.report import page  # imports Matplotlib, which is slow

        return page.render(result)
    finally:
        if was_enabled:
            gc.enable()


def _write_sheets(result: Result, stage: Path) -> list[str]:
    """Write each rig's blank sheet under the first name that holds no readings."""
    planned = result.planned_experiments() if result.finished else []
    names: list[str] = []
    for rig in dict.fromkeys(each.rig for each in planned):
        stem = "data_sheet" if rig is None else f"data_sheet_{rig}"
        name, number = f"{stem}.csv", 1
        while name in names or (
            (stage.parent / name).exists() and holds_readings(stage.parent / name)
        ):
            number += 1
            name = f"{stem}_{number}.csv"
        text = blank_sheet(result.study, [each for each in planned if each.rig == rig])
        (stage / name).write_text(text, encoding="utf-8", newline="")
        names.append(name)
    return names


def _keep_earlier(new: Path, earlier: Path) -> None:
    """Stage a copy of a finished result that the new one does not simply repeat."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        was, now = (json.loads(path.read_bytes()) | {"provenance": 0} for path in (earlier, new))
        if not was["finished"] or was == now:
            return
    if earlier.is_file():
        shutil.copyfile(earlier, new.with_suffix(".previous.json"))


def write(result: Result, folder: Path, comm: Any) -> list[Path]:
    """Write a result into a claimed folder, and return the main files. Collective."""
    name = f"{result.file_stem}.json"

    def finish() -> list[Path]:
        text = json.dumps(result.to_dict(), indent=1, allow_nan=False)
        (stage / name).write_text(text + "\n", encoding="utf-8")
        (stage / REPORT).write_text(_page(result), encoding="utf-8")
        written = [name, *_write_sheets(result, stage)]
        if result.shown_fields:
            written.append("fields")
        _keep_earlier(stage / name, folder / name)
        publish(stage, last=name)
        return [folder / each for each in [*written, REPORT]]

    def guarded(task: Any) -> Any:
        try:
            return task()
        except OSError as error:
            raise ComputationError(
                f"{folder}: the results cannot be written ({error.strerror}). Earlier results are "
                "unharmed. Make room, then run the same command again."
            ) from None

    stage = mpi.on_root(comm, lambda: guarded(lambda: new_stage(folder)))
    result = _with_fields(result, stage, comm)
    return mpi.on_root(comm, lambda: guarded(finish))


def save(result: Result, out: str | os.PathLike[str], *, comm: Any = None) -> Path:
    """Write the command's files for ``result`` into the folder ``out``. Return the report's path.

    Collective on ``comm``, which must be the one that the result was computed on.
    """
    if isinstance(result, Check):
        raise InputError("a check has no file. Read its attributes, or call to_dict().")
    comm = mpi.world() if comm is None else comm
    with claimed(Path(out), comm):
        return write(result, Path(out), comm)[-1]
