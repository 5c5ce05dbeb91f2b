"""Lab data and tables of experiments, from a file or from columns in memory."""

import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fevaldesign.columns import label_rows, row, take
from fevaldesign.errors import InputError, describe
from fevaldesign.lab.data import LabData, Series, Setups
from fevaldesign.lab.reader.advice import data_lines, nearest, toml
from fevaldesign.lab.reader.conversions import Converter
from fevaldesign.lab.reader.layout import Request
from fevaldesign.lab.reader.readings import Part, Reader
from fevaldesign.lab.reader.starts import Found, table_in_memory, tables_in_file
from fevaldesign.lab.tables.grids import MAX_ROWS, read_bytes
from fevaldesign.lab.tables.names import quoted
from fevaldesign.lab.tables.table import too_many_rows
from fevaldesign.model.function import FunctionModel
from fevaldesign.runtime import mpi
from fevaldesign.study import Study
from fevaldesign.study.data_format import NOISE, OBSERVABLE, VALUE, Between, Condition, DataFormat
from fevaldesign.study.names import arguments

#: A path, several paths, or columns by name.
Data = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | Mapping[str, Any]


def _is_sensor(study: Study, observable: str, name: str) -> bool:
    model, table = study.model, study.observables.get(observable)
    named = [*model.sensor_parameters(observable), *(table.names if table else ())]
    return name not in study.controls and (isinstance(model, FunctionModel) or name in named)


def _series(study: Study, source: str, parts: Sequence[Part], rows: np.ndarray) -> Series:
    """Join the readings of one observable from all columns and sheets, in the file's order."""
    observable = parts[0].observable
    given = [{*part.settings, *([] if part.noise_sd is None else [NOISE])} for part in parts]
    if uneven := set.union(*given) - set.intersection(*given):
        raise InputError(
            f"{source}: only some readings of '{observable}' have a {quoted(sorted(uneven))}. Give "
            "it in every sheet and row, or in none."
        )
    places = np.concatenate([part.places for part in parts])
    order = np.argsort(places, kind="stable")

    def joined(columns: Iterable[Any]) -> np.ndarray:
        return np.concatenate(list(columns))[order]

    settings = {name: joined(part.settings[name] for part in parts) for name in parts[0].settings}
    experiment, specimens = label_rows(settings, len(order)), None
    if parts[0].specimens is not None:
        specimens = joined(part.specimens for part in parts)
        keys: Any = {"settings": experiment, "specimen": specimens}
        experiment = label_rows(keys, len(order))
    distinct = take(settings, np.unique(experiment, return_index=True)[1])
    at = {name: column for name, column in distinct.items() if _is_sensor(study, observable, name)}
    scenario = {name: column for name, column in distinct.items() if name not in at}
    return Series(
        Setups(observable, scenario, at, int(experiment.max()) + 1),
        joined(part.values for part in parts),
        experiment,
        rows[places[order]],
        places[order],
        joined(part.noise_sd for part in parts) if NOISE in given[0] else None,
        specimens,
    )


@dataclass
class _Matches:
    """What one condition under data.where met in all tables."""

    condition: Condition
    found: set[Any] = field(default_factory=set)
    #: The column's different cells, as far as a message lists them.
    cells: dict[str, None] = field(default_factory=dict)

    def refuse_unmet(self, source: str, key: str, data: DataFormat) -> None:
        asked = () if isinstance(self.condition, Between) else self.condition
        if unmet := [value for value in asked if value not in self.found]:
            mended = tuple(nearest(v, list(self.cells)) if v in unmet else v for v in asked)
            raise InputError(
                f"{source}: data.where asks for {toml(unmet[0])} in {quoted([key])}, which no row "
                f"has. That column holds {quoted(self.cells)}. Choose among those, as these lines "
                f"do:{data_lines(data, where={**data.where, key: mended})}"
            )


def _gather(study: Study, source: str, tables: Iterable[Found]) -> LabData:
    converter, data = Converter(study, source), LabData(source, [])
    parts: dict[str, list[Part]] = {}
    matches: dict[str, _Matches] = {}
    rows, kept = np.empty(0, int), 0
    for found in tables:
        if len(rows) + len(found.table) > MAX_ROWS:
            raise too_many_rows(source)
        reader = Reader(found, converter)
        for part in reader.parts():
            placed = replace(part, places=part.places + len(rows))
            parts.setdefault(part.observable, []).append(placed)
        for key, each in reader.filters.items():
            met = matches.setdefault(key, _Matches(found.request.data.where[key]))
            met.found |= each.found
            met.cells |= dict.fromkeys(each.examples())
        data.names.update({len(rows) + place: text for place, text in reader.labels().items()})
        data.tables.append((len(rows), found.table.source))
        data.warnings.extend(reader.warnings)
        data.notes.extend(reader.notes)
        rows, kept = np.append(rows, found.table.rows), kept + reader.kept.sum()
    for key, met in matches.items():
        met.refuse_unmet(source, key, study.data)
    if not parts:
        cause = (
            "every reading is blank. Fill some in"
            if kept
            else "no row meets all of data.where. Ask for less"
        )
        raise InputError(f"{source}: {cause}.")
    return replace(
        data,
        source=data.tables[0][1] if len(data.tables) == 1 else source,
        series=[_series(study, source, some, rows) for some in parts.values()],
        warnings=list(dict.fromkeys([*data.warnings, *converter.warnings])),
        notes=list(dict.fromkeys([*data.notes, *converter.notes])),
    )


def _from_files(request: Request, paths: Sequence[Path]) -> LabData:
    files: dict[str, str] = {}
    for path in paths:
        # A pipe can be read only once, and has no lasting bytes to hash.
        digest = hashlib.sha256(read_bytes(path)).hexdigest() if path.is_file() else ""
        if twins := [name for name, other in files.items() if digest and other == digest]:
            raise InputError(
                f"{path}: it is the same as {twins[0]}, so its readings would count twice. Give "
                "only one of them."
            )
        files[str(path)] = digest
    tables = (found for path in paths for found in tables_in_file(request, path))
    return replace(_gather(request.study, " and ".join(files), tables), files=files)


def read_lab_data(
    study: Study,
    data: Any,
    *,
    values: bool | None = True,
    distances: bool = True,
    noise: bool = True,
    specimens: bool = False,
) -> LabData:
    """Read paths or a mapping of columns. It is not collective, so one rank can do it alone.

    Args:
        values: Whether the rows hold readings. A table of experiments needs none, and gives NaN.
            With None, readings are read if the table has a column for them.
        distances: Whether the controls that only the QoI takes are needed too.
        noise: Whether a column of each row's noise is read. If not, it is warned of.
        specimens: Whether readings are told apart by their specimen, if some parameter scatters.
    """
    for name in (OBSERVABLE, VALUE):
        if name in arguments(study) and name not in study.parameters:
            raise InputError(
                f"{study.origin.name}: the model takes '{name}', which is also a column of every "
                "data sheet. Rename that argument."
            )
    qoi = [study.qoi] if distances and study.qoi and study.prediction else []
    request = Request(study, study.data, values, noise, qoi, specimens and bool(study.scatter))
    paths = list(data) if isinstance(data, list | tuple) else [data]
    if paths and all(isinstance(path, str | os.PathLike) for path in paths):
        return _from_files(request, list(map(Path, paths)))
    source = "experiments" if values is False else "data"
    return _gather(study, source, [table_in_memory(request, data, source)])


def check_sensors(study: Study, data: LabData) -> None:
    """Refuse a row whose sensor the model does not have. Collective on the model's ranks."""
    for series in data.series:
        setups = series.setups
        if setups.at and not (exists := study.model.accepts(setups.observable, setups.at)).all():
            index = int(exists.argmin())
            reading = int((series.experiment == index).argmax())
            raise InputError(
                f"{data.place(series, reading)}: '{setups.observable}' has no sensor at "
                f"{describe(row(setups.at, index))}. Check the place, the time and their units "
                "against the model's."
            )


def load_lab_data(study: Study, data: Data, comm: Any, **options: Any) -> LabData:
    """Read data on rank 0, with the options of `read_lab_data`, and share them. Collective."""
    mpi.check_launcher()
    comm = mpi.world() if comm is None else comm
    found = mpi.on_root(comm, lambda: read_lab_data(study, data, **options))
    check_sensors(study, found)
    return found
