"""Lab data and tables of experiments, from a file or from columns in memory."""

import os
import unicodedata
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fevaldesign.columns import Columns, label_rows, row, split, take
from fevaldesign.errors import InputError, describe, suggest
from fevaldesign.lab.data import LabData, Series, Setups, observable_names
from fevaldesign.lab.tables.headers import DataTable, meant, read_table, table_of
from fevaldesign.model.function import FunctionModel
from fevaldesign.runtime import mpi
from fevaldesign.study import Study
from fevaldesign.study.names import sensor_names

#: A path, or columns by name.
Data = str | os.PathLike[str] | Mapping[str, Any]
_OWN = ("observable", "value")


def _arguments(study: Study, outputs: Collection[str]) -> list[str]:
    return list(dict.fromkeys(name for out in outputs for name in study.model.arguments(out)))


def _observables(study: Study, table: DataTable, column: int | None) -> np.ndarray:
    """Return each row's observable."""
    names = observable_names(study)
    if column is None:
        if len(names) > 1:
            raise _no_column(table, "observable", f"It names one of {', '.join(names)} in each row")
        return np.full(len(table.rows), names[0], dtype=object)
    spelt: dict[Any, str] = {"": names[0]} if len(names) == 1 else {}
    for number, cells in table.rows:
        if (cell := cells[column]) not in spelt:
            found = meant(cell, study.model.outputs)
            if len(found) != 1:
                what = (
                    f"{cell!r:.60} is not an output of the model"
                    if cell
                    else "'observable' is empty"
                )
                raise table.refuse(number, f"{what}. {suggest(str(cell), names)}")
            spelt[cell] = found[0]
    return np.array([spelt[cells[column]] for _, cells in table.rows], dtype=object)


def _no_column(table: DataTable, name: str, purpose: str) -> InputError:
    header = ", ".join(repr(cell[:40]) for cell in table.header[:20])
    return InputError(
        f"{table.source}: the column '{name}' is missing. {purpose}. Add it, or rename one of "
        f"those that the header has: {header}."
    )


def _is_sensor(study: Study, observable: str, name: str) -> bool:
    model, table = study.model, study.observables.get(observable)
    named = [*model.sensor_parameters(observable), *(table.names if table else ())]
    return name not in study.controls and (isinstance(model, FunctionModel) or name in named)


def _only_setting(study: Study, observable: str, name: str) -> float | None:
    """Return the one value that the lab can give a control or a sensor parameter, if it is so."""
    table = study.observables.get(observable)
    axis = study.lab.get(name) or (table.axes.get(name) if table else None)
    return axis.lower if axis is not None and axis.fixed else None


def _label(cell: Any) -> str:
    """Return a name on one line, without characters that would drive a terminal."""
    text = " ".join(unicodedata.normalize("NFC", str(cell)).split())
    return "".join(letter for letter in text if unicodedata.category(letter) != "Cc")


class _Reader:
    """Reads the rows of one table as experiments of one study."""

    def __init__(self, study: Study, table: DataTable, known: list[str], values: bool) -> None:
        self.study, self.table, self.values = study, table, values
        self.columns = table.locate(known)
        self.warnings = list(table.warnings)
        self.numbers = np.array([number for number, _ in table.rows])

    def _names(self, observable: str, qoi: Collection[str]) -> list[str]:
        """Return the settings that an observable's rows must give, and those that they may."""
        study = self.study
        taken = _arguments(study, [observable] if observable else [])
        needed = {*taken, *_arguments(study, qoi)} & set(study.controls)
        needed |= set(sensor_names(study, observable) if observable else ())
        return [
            name
            for name in dict.fromkeys([*study.controls, *taken])
            if name not in study.parameters and (name in needed or name in self.columns)
        ]

    def _settings(self, observable: str, names: list[str], read: Columns, rows: Any) -> Columns:
        settings = {}
        for name in names:
            if name in read:
                settings[name] = read[name][rows]
            elif (only := _only_setting(self.study, observable, name)) is not None:
                settings[name] = np.full(len(rows), only)
                self.warnings.append(
                    f"{self.table.source} has no column '{name}', so the lab's fixed {name} = "
                    f"{only:g} is used."
                )
            elif name in self.study.controls:
                raise _no_column(self.table, name, "It is a control")
            else:
                purpose = f"'{observable}' takes it, and it is not under [parameters]"
                raise _no_column(self.table, name, purpose)
        return settings

    def _series(self, observable: str, settings: Columns, values: Any, rows: Any) -> Series:
        experiment = label_rows(settings, len(rows))
        first = np.array([repeats[0] for repeats in split(experiment)])
        distinct = take(settings, first)
        at = {n: c for n, c in distinct.items() if _is_sensor(self.study, observable, n)}
        scenario = {name: column for name, column in distinct.items() if name not in at}
        setups = Setups(observable, scenario, at)
        return Series(setups, values, experiment, self.numbers[rows], rows, self._noise(rows))

    def _noise(self, rows: np.ndarray) -> Any:
        """Return the noise of some rows, or None if none of them gives one."""
        table, column = self.table, self.columns.get("noise_sd")
        if not self.values or column is None or all(table.rows[i][1][column] == "" for i in rows):
            return None
        needed = np.isin(np.arange(len(table.rows)), rows)
        noise = table.numbers({"noise_sd": column}, {"noise_sd": needed})["noise_sd"][rows]
        if (noise <= 0).any():
            row = self.numbers[rows][(noise <= 0).argmax()]
            raise table.refuse(row, "'noise_sd' is not positive. Write a number above zero.")
        return noise

    def _kinds(self) -> np.ndarray:
        """Return each row's observable, or "" in a table of experiments that names no sensor."""
        study = self.study
        sensors = {n for o in observable_names(study) for n in sensor_names(study, o)}
        unsure = sensors or len(observable_names(study)) > 1
        if not self.values and unsure and not self.columns.keys() & {"observable", *sensors}:
            self.warnings.append(
                f"{self.table.source} names no observable and no sensor, so only the scenarios "
                "are compared."
            )
            return np.full(len(self.numbers), "", dtype=object)
        return _observables(study, self.table, self.columns.get("observable"))

    def read(self, qoi: Collection[str]) -> LabData:
        table, columns = self.table, self.columns
        if self.values and "value" not in columns:
            raise _no_column(table, "value", "It holds the readings, one in each row")
        if not table.rows:
            raise InputError(f"{table.source}: there is no row below the header. Add some.")
        kinds = self._kinds()
        names = {kind: self._names(kind, qoi) for kind in dict.fromkeys(kinds)}
        needed = {
            name: np.isin(kinds, [kind for kind in names if name in names[kind]])
            for name in columns
            if any(name in wanted for wanted in names.values())
        }
        used = [*needed, *(["value"] if self.values else [])]
        read = table.numbers({name: columns[name] for name in used}, needed)
        series = []
        for kind, wanted in names.items():
            rows = np.flatnonzero(kinds == kind)
            values = read["value"][rows] if self.values else np.full(len(rows), np.nan)
            series.append(
                self._series(kind, self._settings(kind, wanted, read, rows), values, rows)
            )
        self.warnings += [
            f"The column '{name}' of {table.source} is not used, since the study has '{name}' "
            "under [parameters]. If it varies between experiments, make it a control."
            for name in self.study.parameters
            if name in columns
        ]
        labels = {}
        if "name" in columns and "name" not in used:
            labels = {number: _label(cells[columns["name"]]) for number, cells in table.rows}
            if table.guessed and not "".join(labels.values()).isascii():
                self.warnings.append(
                    f"{table.source} is not in UTF-8, so the experiments' names may be garbled. "
                    "No number is affected. Save it as CSV (UTF-8) or as .xlsx."
                )
        notes = self._notes(
            {name: columns[name] for name in [*used, "observable", "noise_sd"] if name in columns}
        )
        return LabData(table.source, series, list(dict.fromkeys(self.warnings)), notes, labels)

    def _notes(self, used: dict[str, int]) -> list[str]:
        header, notes = self.table.header, list(self.table.notes)
        if renamed := [f"'{header[i]}' as {name}" for name, i in used.items() if header[i] != name]:
            notes.append(f"Read {', '.join(renamed)}. Units are never converted.")
        if extra := [cell for i, cell in enumerate(header) if cell and i not in used.values()]:
            notes.append(f"Columns that play no part in the numbers: {', '.join(extra)}.")
        return notes


def read_lab_data(
    study: Study, data: Any, *, values: bool = True, distances: bool = True
) -> LabData:
    """Read a path or a mapping of columns. It is not collective, so one rank can do it alone.

    Args:
        values: Whether the rows hold readings. A table of experiments needs none.
        distances: Whether the controls that only the QoI takes are needed too.
    """
    known = _arguments(study, study.model.outputs)
    if clash := [name for name in _OWN if name in known and name not in study.parameters]:
        raise InputError(
            f"{study.origin.name}: the model takes '{clash[0]}', which is also a column of every "
            "data sheet. Rename that argument."
        )
    known = list(dict.fromkeys([*known, *_OWN, "noise_sd" if values else "name"]))
    if isinstance(data, str | os.PathLike):
        table = read_table(Path(data), known)
    else:
        table = table_of(data, "data" if values else "experiments")
    qoi = [study.qoi] if distances and study.qoi and study.prediction else []
    return _Reader(study, table, known, values).read(qoi)


def check_sensors(study: Study, data: LabData) -> None:
    """Refuse a row whose sensor the model does not have. Collective on the model's ranks."""
    for series in data.series:
        setups = series.setups
        if setups.at and not (exists := study.model.accepts(setups.observable, setups.at)).all():
            index = int(exists.argmin())
            raise InputError(
                f"{data.source}: row {series.rows[series.experiment == index][0]}: "
                f"'{setups.observable}' has no sensor at {describe(row(setups.at, index))}. Check "
                "the place, the time and their units against the model's."
            )


def load_lab_data(study: Study, data: Data, comm: Any, **options: bool) -> LabData:
    """Read data on rank 0, with the options of `read_lab_data`, and share them. Collective."""
    mpi.check_launcher()
    comm = mpi.world() if comm is None else comm
    found = mpi.on_root(comm, lambda: read_lab_data(study, data, **options))
    check_sensors(study, found)
    return found
