"""The blank data sheet that a lab fills in."""

import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path

from fevaldesign.errors import InputError
from fevaldesign.lab.data import PlannedExperiment
from fevaldesign.lab.tables.headers import read_table
from fevaldesign.study import Study


def _as_text(name: str) -> str:
    """Lead with an apostrophe whatever a spreadsheet would take for a formula or a number."""
    return name if name[:1].isalpha() or name[:1] == "_" else f"'{name}"


def blank_sheet(study: Study, experiments: Sequence[PlannedExperiment]) -> str:
    """Return CSV text with a row for each repeat of each experiment."""
    sensors = dict.fromkeys(name for experiment in experiments for name in experiment.at)
    names = [*study.controls, *sensors]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*map(_as_text, names), "observable", "value"])
    for experiment in experiments:
        settings = {**experiment.scenario, **experiment.at}
        cells = [repr(float(settings[name])) if name in settings else "" for name in names]
        writer.writerows([[*cells, _as_text(experiment.observable), ""]] * experiment.repeats)
    # Without the mark, Excel reads UTF-8 as the local code page.
    return text.getvalue() if text.getvalue().isascii() else "\ufeff" + text.getvalue()


def holds_readings(path: str | os.PathLike[str]) -> bool:
    """Say whether someone may have written in a data sheet. It is True when in doubt."""
    if not os.path.lexists(path):
        return False
    try:
        table = read_table(Path(path), ["observable", "value"])
    except InputError:
        return True
    if table.header[-2:] != ["observable", "value"] or table.warnings or table.notes:
        return True
    return any(cells[-1] != "" for _, cells in table.rows)
