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
from fevaldesign.lab.data import LabData, ObservedSeries, Setups
from fevaldesign.lab.reader.advice import data_lines, nearest, toml
from fevaldesign.lab.reader.conversions import Converter
from fevaldesign.lab.reader.layout import WantedColumns
from fevaldesign.lab.reader.readings import ColumnReadings, Reader
from fevaldesign.lab.reader.rigs import WantedByRig, tables_of_rigs
from fevaldesign.lab.reader.starts import MatchedTable, table_in_memory, tables_in_file
from fevaldesign.lab.tables.grids import MAX_ROWS, read_bytes
from fevaldesign.lab.tables.names import quoted
from fevaldesign.lab.tables.table import too_many_rows
from fevaldesign.model.function import FunctionModel
from fevaldesign.runtime import mpi
from fevaldesign.study import Study
from fevaldesign.study.data_format import NOISE, OBSERVABLE, VALUE, Between
from fevaldesign.study.names import arguments

#: A path or columns by name, or a list of those, or those by the name of their rig.
Data = str | os.PathLike[str] | Sequence[Any] | Mapping[str, Any]


def _is_sensor(study: Study, observable: str, name: str) -> bool:
    model, table = study.model, study.observables.get(observable)
    named = [*model.sensor_parameters(observable), *(table.names if table else ())]
    return name not in study.controls and (isinstance(model, FunctionModel) or name in named)


def _series(
    study: Study, rig: str | None, source: str, parts: Sequence[ColumnReadings], rows: np.ndarray
) -> ObservedSeries:
    """Join the readings of one observable from all columns and sheets, in the file's order."""
    observable, own = parts[0].observable, study.on_rig(rig)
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
        if not study.stages_prediction(rig):  # its specimens are distinct from other rigs'
            specimens = np.char.add(f"{rig}: ", specimens)
        keys: Any = {"settings": experiment, "specimen": specimens}
        experiment = label_rows(keys, len(order))
    distinct = take(settings, np.unique(experiment, return_index=True)[1])
    at = {name: column for name, column in distinct.items() if _is_sensor(own, observable, name)}
    scenario = {name: column for name, column in distinct.items() if name not in at}
    return ObservedSeries(
        Setups(observable, scenario, at, int(experiment.max()) + 1, rig),
        joined(part.values for part in parts),
        experiment,
        rows[places[order]],
        places[order],
        joined(part.noise_sd for part in parts) if NOISE in given[0] else None,
        specimens,
        censored if (censored := joined(part.censored for part in parts)).any() else None,
    )


@dataclass
class _FilterMatches:
    """The values of one condition under data.where that some row holds, over all tables."""

    wanted: WantedColumns
    values: set[Any] = field(default_factory=set)
    #: The column's different cells, as far as a message lists them.
    cells: dict[str, None] = field(default_factory=dict)

    def refuse_unmet(self, source: str, key: str) -> None:
        where = self.wanted.data.where
        asked = () if isinstance(condition := where[key], Between) else condition
        if unmet := [value for value in asked if value not in self.values]:
            corrected = tuple(nearest(v, list(self.cells)) if v in unmet else v for v in asked)
            raise InputError(
                f"{source}: data.where asks for {toml(unmet[0])} in {quoted([key])}, which no row "
                f"has. That column holds {quoted(self.cells)}. Choose among those, as these lines "
                f"do:{data_lines(self.wanted, where={**where, key: corrected})}"
            )


def _gather(study: Study, source: str, tables: Iterable[MatchedTable]) -> LabData:
    converter, data = Converter(study, source), LabData(source, [])
    parts: dict[tuple[str | None, str], list[ColumnReadings]] = {}
    matches: dict[tuple[str | None, str], _FilterMatches] = {}
    rows, kept = np.empty(0, int), 0
    for matched in tables:
        if len(rows) + len(matched.table) > MAX_ROWS:
            raise too_many_rows(source)
        reader, rig = Reader(matched, converter), matched.wanted.study.origin.rig
        stated = study.on_rig(rig).data
        for part in reader.parts():
            placed = replace(part, places=part.places + len(rows))
            parts.setdefault((rig, part.observable), []).append(placed)
        for key, each in reader.filters.items():
            met = matches.setdefault(
                (rig, key), _FilterMatches(replace(matched.wanted, data=stated))
            )
            met.values |= each.values_met
            met.cells |= each.examples()
        data.names.update({len(rows) + place: text for place, text in reader.labels().items()})
        data.tables.append((len(rows), matched.table.source))
        data.warnings.extend(reader.warnings)
        data.notes.extend(reader.notes)
        rows, kept = np.append(rows, matched.table.rows), kept + reader.kept.sum()
    for (_, key), met in matches.items():
        met.refuse_unmet(source, key)
    if not parts:
        if kept:
            raise InputError(f"{source}: every reading is blank. Fill some in.")
        raise InputError(f"{source}: no row meets all of data.where. Loosen a condition.")
    read = {rig for rig, _ in parts}
    if unread := [f"'{rig}'" for rig in study.rigs if rig not in read]:
        data.warnings.append(f"No rows of the rig(s) {', '.join(unread)} were found in {source}.")
    return replace(
        data,
        source=data.tables[0][1] if len(data.tables) == 1 else source,
        series=[_series(study, rig, source, some, rows) for (rig, _), some in parts.items()],
        warnings=list(dict.fromkeys([*data.warnings, *converter.warnings])),
        notes=list(dict.fromkeys([*data.notes, *converter.notes])),
    )


def _is_table(entry: Any) -> bool:
    return isinstance(entry, str | os.PathLike | Mapping) or hasattr(entry, "columns")


def _listed(data: Any) -> list[Any]:
    is_list = isinstance(data, list | tuple) and data and all(map(_is_table, data))
    return list(data) if is_list else [data]


def _sources(study: Study, data: Any) -> list[tuple[str | None, Any]]:
    """Return each `Path` or table in memory, after the rig that it is said to be of, if any."""
    pairs: list[tuple[str | None, Any]] = [(None, entry) for entry in _listed(data)]
    if isinstance(data, Mapping) and data and data.keys() <= study.rigs.keys():
        by_rig = [(rig, entry) for rig, entries in data.items() for entry in _listed(entries)]
        pairs = by_rig if all(_is_table(entry) for _, entry in by_rig) else pairs
    sources = []
    for rig, entry in pairs:
        if isinstance(entry, str | os.PathLike):
            name, equals, rest = os.fspath(entry).partition("=")
            is_labelled = (
                equals and rig is None and name in study.rigs and not os.path.exists(entry)
            )
            rig, entry = (name, Path(rest)) if is_labelled else (rig, Path(entry))
        sources.append((rig, entry))
    return sources


def _digests(paths: Iterable[Path]) -> dict[str, str]:
    """Return each file's SHA-256 by its path, or refuse files that repeat each other."""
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
    return files


def _tables(
    by_rig: WantedByRig, rig: str | None, entry: Any, source: str
) -> Iterable[MatchedTable]:
    """Return the tables in a file or in memory, which are of ``rig`` if that is given."""

    def read(wanted: WantedColumns) -> Iterable[MatchedTable]:
        if isinstance(entry, Path):
            return tables_in_file(wanted, entry)
        return [table_in_memory(wanted, entry, source)]

    if len(by_rig) == 1:
        return read(*by_rig.values())
    if rig is not None:
        return read(replace(by_rig[rig], of_other_rigs=()))
    if not isinstance(entry, Path):
        return tables_of_rigs(by_rig, read, source, folder="")
    if entry.exists() and not entry.is_file() and not entry.is_dir():
        raise InputError(f"{entry}: a pipe is read only once, so name its rig: RIG={entry}.")
    return tables_of_rigs(by_rig, read, source, str(entry).removesuffix(entry.name))


def read_lab_data(
    study: Study,
    data: Any,
    *,
    values: bool | None = True,
    distances: bool = True,
    noise: bool = True,
    specimens: bool = False,
    taken_only: bool = False,
) -> LabData:
    """Read ``data``, which is `Data`. It is not collective, so one rank can do it alone.

    Args:
        values: Whether the rows hold readings. A table of experiments needs none, and gives NaN.
            With None, readings are read if the table has a column for them.
        distances: Whether the controls that only the QoI takes are needed too.
        noise: Whether a column of each row's noise is read. If not, it is warned of.
        specimens: Whether readings are told apart by their specimen, if some parameter scatters.
        taken_only: Whether a control is set aside in the rows of an observable that lacks it.
    """
    by_rig = {}
    for name in study.rig_names:
        rig = study.on_rig(name)
        for column in (OBSERVABLE, VALUE):
            if column in arguments(rig) and column not in study.parameters:
                raise InputError(
                    f"{study.origin.name}: the model takes '{column}', which is also a column of "
                    "every data sheet. Rename that argument."
                )
        qoi = [rig.qoi] if distances and rig.qoi and rig.prediction else []
        others = [each for each in study.all_observables if each not in rig.observables]
        by_specimen, is_one_of_many = specimens and bool(study.scatter), len(study.rig_names) > 1
        by_rig[name] = WantedColumns(
            rig, rig.data, values, noise, qoi, by_specimen, taken_only, is_one_of_many, others
        )
    sources = _sources(study, data)
    files = _digests(entry for _, entry in sources if isinstance(entry, Path))
    in_memory = "experiments" if values is False else "data"
    names = [
        str(entry) if isinstance(entry, Path) else f"{in_memory}{f' {n}' * (len(sources) > 1)}"
        for n, (_, entry) in enumerate(sources, 1)
    ]
    tables = (
        matched
        for (rig, entry), name in zip(sources, names, strict=True)
        for matched in _tables(by_rig, rig, entry, name)
    )
    return replace(_gather(study, " and ".join(dict.fromkeys(names)), tables), files=files)


def load_lab_data(study: Study, data: Data, comm: Any, **options: Any) -> LabData:
    """Read ``data`` on rank 0 with the ``options`` of `read_lab_data`, and share them. Collective.

    It also refuses a sensor that the model lacks, and readings that are all censored.
    """
    mpi.check_launcher()
    comm = mpi.world() if comm is None else comm
    lab_data = mpi.on_root(comm, lambda: read_lab_data(study, data, **options))
    for series in lab_data.series:
        setups, model = series.setups, study.on_rig(series.setups.rig).model
        if setups.at and not (exists := model.accepts(setups.observable, setups.at)).all():
            index = int(exists.argmin())
            reading = int((series.experiment == index).argmax())
            raise InputError(
                f"{lab_data.place(series, reading)}: '{setups.observable}' has no sensor at "
                f"{describe(row(setups.at, index))}. Check the place, the time and their units "
                "against the model's."
            )
    all_censored = all(s.censored is not None and s.censored.all() for s in lab_data.series)
    if all_censored and options.get("values", True):
        raise InputError(
            f"{lab_data.source}: every reading is censored, so the data hold only bounds. Add "
            "readings that the instrument can resolve."
        )
    return lab_data
