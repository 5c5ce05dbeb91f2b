"""The blank data sheet that a lab fills in."""

import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path

from fevaldesign.errors import InputError
from fevaldesign.lab.data import PlannedExperiment, PlannedOnSpecimens
from fevaldesign.lab.tables.body import read_table
from fevaldesign.lab.tables.names import split_unit
from fevaldesign.study import Study, labels
from fevaldesign.study.data_format import OBSERVABLE, SPECIMEN, UNIT, VALUE


def _as_text(name: str) -> str:
    """Lead with an apostrophe whatever a spreadsheet would take for a formula or a number."""
    return name if name[:1].isalpha() or name[:1] == "_" else f"'{name}"


def blank_sheet(study: Study, experiments: Sequence[PlannedExperiment]) -> str:
    """Return CSV text with a row for each repeat of ``experiments``, which are of one rig.

    Settings have all their digits. Units stand in the header, and those of the readings in a column
    of their own if they differ from row to row.
    """
    study = study.on_rig(experiments[0].rig)
    sensors = dict.fromkeys(name for experiment in experiments for name in experiment.at)
    names = [*study.controls, *sensors]
    units = {labels.unit_of(study, experiment.observable) for experiment in experiments}
    by_row = len(units) > 1
    last = [UNIT, VALUE] if by_row else [f"{VALUE} [{unit}]" for unit in units if unit] or [VALUE]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    is_labelled = isinstance(experiments[0], PlannedOnSpecimens) and SPECIMEN not in names
    header = [*(_as_text(labels.label(study, name)) for name in names), OBSERVABLE, *last]
    writer.writerow([SPECIMEN] * is_labelled + header)
    for experiment in experiments:
        settings = {**experiment.scenario, **experiment.at}
        cells = [repr(float(settings[name])) if name in settings else "" for name in names]
        cells.append(_as_text(experiment.observable))
        if by_row:
            unit = labels.unit_of(study, experiment.observable)
            cells.append(f"[{unit}]" if unit and _as_text(unit) != unit else unit)
        if is_labelled and isinstance(experiment, PlannedOnSpecimens):
            writer.writerows([label, *cells, ""] for label in experiment.specimens)
        else:
            writer.writerows([[*cells, ""]] * experiment.repeats)
    # Without the mark, Excel reads UTF-8 as the local code page.
    return text.getvalue() if text.getvalue().isascii() else "\ufeff" + text.getvalue()


def holds_readings(path: str | os.PathLike[str]) -> bool:
    """Say whether someone may have written in the data sheet ``path``. It is True in doubt."""
    if not os.path.lexists(path):
        return False
    try:
        table = read_table(Path(path), [OBSERVABLE, VALUE])
    except InputError:
        return True
    last = [split_unit(cell)[0] for cell in table.header if cell != UNIT][-2:]
    if last != [OBSERVABLE, VALUE] or table.header[-1] == UNIT or table.warnings or table.notes:
        return True
    return any(cell != "" for cell in table.columns[len(table.header) - 1])
