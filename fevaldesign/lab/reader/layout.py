"""Which column of a table holds what, by the study's names and its [data]."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

from fevaldesign.errors import InputError
from fevaldesign.lab.data import observable_names
from fevaldesign.lab.tables.names import Names, loose, places_of, quoted, split_unit, tidy
from fevaldesign.lab.tables.table import NamedTwice, locate
from fevaldesign.study import Study, labels
from fevaldesign.study.data_format import (
    NAME,
    NOISE,
    OBSERVABLE,
    SPECIMEN,
    UNIT,
    VALUE,
    DataFormat,
    place_in,
)
from fevaldesign.study.names import arguments, sensor_names


@dataclass(frozen=True)
class WantedColumns:
    """The columns that a method wants of a table, for one rig."""

    study: Study
    data: DataFormat
    #: Whether the rows hold readings. None if they may.
    values: bool | None
    #: Whether the method uses each row's noise.
    noise: bool
    #: The QoI, if the controls that only it takes are needed.
    qoi: Collection[str]
    #: Whether the method tells specimens apart.
    specimens: bool
    #: Whether a column is set aside where the row's observable does not take that control.
    taken_only: bool
    #: Whether the study has several rigs, so that a name must tell the rig.
    observables_only: bool
    #: The observables of the study's other rigs, whose rows are passed over.
    of_other_rigs: Collection[str]

    @property
    def readable(self) -> list[str]:
        """The outputs that rows may be of."""
        names = observable_names(self.study) if self.observables_only else self.study.model.outputs
        return [name for name in names if name not in self.of_other_rigs]

    @property
    def outputs(self) -> list[str]:
        """The outputs that a column may be named after."""
        taken = {*arguments(self.study), VALUE, OBSERVABLE}
        return [name for name in self.readable if name not in taken]

    @property
    def plain_names(self) -> list[str]:
        """The names of the columns of a table with one reading in each row."""
        own = [NAME] if not self.values else []
        own += [NOISE] if self.noise and self.values is not False else []
        own += [SPECIMEN] if self.specimens and SPECIMEN not in self.study.model.outputs else []
        return list(dict.fromkeys([*arguments(self.study), OBSERVABLE, VALUE, *own]))

    def mapped(self) -> Iterator[tuple[str, str, str]]:
        """Yield each name under data.columns, the observable if it is for one, and its column."""
        for name, entry in self.data.columns.items():
            if isinstance(entry, dict):
                yield from ((name, observable, text) for observable, text in entry.items())
            else:
                texts = [entry] if isinstance(entry, str) else entry
                yield from ((name, "", text) for text in texts)

    def header_names(self) -> list[str]:
        """Return all that a header may hold."""
        texts = [text for _, _, text in self.mapped() if text]
        bare = [split_unit(text)[0] or text for text in texts]
        return [*self.plain_names, *self.outputs, *texts, *bare, *self.data.where]

    def needed(self, observable: str) -> list[str]:
        """Return the settings that the rows of an observable, or of none, must have."""
        study = self.study
        taken = arguments(study, [*([observable] if observable else []), *self.qoi])
        controls = [name for name in study.controls if name in taken]
        return [*controls, *(sensor_names(study, observable) if observable else ())]

    def fixed(self, observable: str, name: str) -> float | None:
        """Return the value of the setting ``name`` of ``observable``, if the lab fixes it."""
        table = self.study.observables.get(observable)
        axis = self.study.lab.get(name) or (table.axes.get(name) if table else None)
        return axis.lower if axis is not None and axis.fixed else None

    def unfixed(self, observable: str) -> list[str]:
        """Return the `needed` settings that the lab does not fix, and so a column must give."""
        return [name for name in self.needed(observable) if self.fixed(observable, name) is None]


@dataclass
class ColumnMap:
    """The places of a table's columns."""

    header: Sequence[str]
    #: Whether the rows' readings are read.
    values: bool = True
    #: Of the model's inputs, and of the columns "observable", "unit" and "name".
    places: dict[str, int] = field(default_factory=dict)
    #: Each column of readings, with its observable, or with "value" if the rows say which.
    readings: list[tuple[str, int]] = field(default_factory=list)
    #: Of the noise, by observable. That of "" is for all.
    noise: dict[str, int] = field(default_factory=dict)
    #: By key under data.where.
    filters: dict[str, int] = field(default_factory=dict)
    #: By column, a unit that data.columns gives it.
    units: dict[int, str] = field(default_factory=dict)
    #: By column, what data.columns calls it.
    texts: dict[int, str] = field(default_factory=dict)
    #: Columns that are named after an output but are not read.
    unread: list[int] = field(default_factory=list)
    #: By name, a column that data.columns names and the header lacks.
    absent: dict[str, str] = field(default_factory=dict)
    #: The names among ``places`` whose cells may hold any text, such as "#3".
    free_text: Collection[str] = (UNIT,)

    @property
    def wide(self) -> bool:
        return any(name != VALUE for name, _ in self.readings)

    @property
    def named(self) -> set[int]:
        """The columns that tell a row of data from a comment or a row of units."""
        places = [column for name, column in self.places.items() if name not in self.free_text]
        return {*places, *(column for _, column in self.readings), *self.noise.values()}

    @property
    def taken(self) -> set[int]:
        return {*self.named, *self.places.values(), *self.filters.values()}


def _columns_called(header: Sequence[str], text: str) -> tuple[list[int], str]:
    """Return the columns that a text of [data] fits, and the unit that it adds to their name."""
    if places := places_of(text, header):
        return places, ""
    name, unit = split_unit(text)
    if (place := place_in(name)) is not None:
        return [place] * (place < len(header)), unit
    # Only a column's whole name takes a unit, so that a unit in the file is never overruled by a
    # study that was written for another file.
    return [i for i in places_of(name, header) if loose(header[i]) == loose(name)], unit


def _column_called(
    source: str, header: Sequence[str], text: str, reading: int | None = None
) -> tuple[int | None, str]:
    """Return the one column of `_columns_called`.

    Args:
        reading: The only column of readings. Where each channel follows a column of its own with
            this name, as in LabVIEW's files, the one before it is meant.
    """
    places, unit = _columns_called(header, text)
    if reading is not None and reading - 1 in places and not any(i + 1 in places for i in places):
        places = [reading - 1]
    if len(places) > 1:
        raise NamedTwice(
            f"{source}: [data] names the column {quoted([text])}, which could be "
            f"{quoted(header[index] for index in places)}.",
            text,
            places,
        )
    return (places[0], unit) if places and text else (None, "")


def _place_mapped(wanted: WantedColumns, source: str, layout: ColumnMap) -> None:
    of_readings = [VALUE, *wanted.outputs]
    for name, observable, text in sorted(wanted.mapped(), key=lambda m: m[0] not in of_readings):
        holds_readings = name in of_readings
        if not text or (name in (NOISE, NAME, SPECIMEN) and name not in wanted.plain_names):
            continue
        is_setting = name in arguments(wanted.study) and len(layout.readings) == 1
        reading = layout.readings[0][1] if is_setting else None
        column, unit = _column_called(source, layout.header, text, reading)
        if column is None:
            if wanted.values is not False or not (holds_readings or name == UNIT):
                layout.absent.setdefault(name, text)
            continue
        layout.texts[column] = text
        if unit:
            layout.units[column] = unit
        if holds_readings:
            layout.readings.append((name, column))
        elif name == NOISE and name not in arguments(wanted.study):
            layout.noise[observable] = column
        else:
            layout.places[name] = column
    columns = [column for _, column in layout.readings]
    if len(set(columns)) < len(columns):
        twice = layout.header[max(columns, key=columns.count)]
        raise InputError(
            f"{source}: data.columns takes readings from {quoted([twice])} twice. Name it once."
        )


def _place_by_name(wanted: WantedColumns, source: str, layout: ColumnMap) -> None:
    """Place the columns that bear the study's own names, unless data.columns says otherwise."""
    study, mapped, taken = wanted.study, wanted.data.columns, layout.taken
    free = ["" if index in taken else cell for index, cell in enumerate(layout.header)]
    plain, every = Names(wanted.plain_names), Names([*wanted.plain_names, *wanted.outputs])
    has_value = VALUE not in mapped and any(plain.matches(cell) == [VALUE] for cell in free)
    offered = [name for name in observable_names(study) if name in wanted.outputs]
    # A table of experiments has a use for columns of readings only to tell observables apart.
    names_rows = OBSERVABLE in layout.places or any(plain.matches(c) == [OBSERVABLE] for c in free)
    no_use = wanted.values is False and (names_rows or len(offered) < 2)
    long = not layout.wide and (has_value or bool(mapped.get(VALUE)) or no_use)
    known, cells = plain if long else every, []
    for index, cell in enumerate(free):
        meant = set(known.matches(cell)) - mapped.keys()
        if not meant.difference(wanted.outputs) and (long or not meant.intersection(offered)):
            cell = ""
            if set(every.matches(free[index])) - mapped.keys():
                layout.unread.append(index)
        cells.append(cell)
    places = locate(source, cells, wanted.plain_names + ([] if long else wanted.outputs))
    for name, column in places.items():
        if name == VALUE:
            layout.readings += [(name, column)] if long else []
        elif name in wanted.outputs and not long:
            layout.readings.append((name, column))
        elif name == NOISE and name not in arguments(study):
            layout.noise[""] = column
        else:
            layout.places[name] = column
    # In the model's order, so that moving a column changes no result.
    layout.readings.sort(key=lambda reading: [VALUE, *wanted.outputs].index(reading[0]))


def _place_units(wanted: WantedColumns, layout: ColumnMap) -> None:
    """Find a column of the readings' units. Elsewhere than behind them, it may be of a setting."""
    study = wanted.study
    if UNIT in (*wanted.data.columns, *arguments(study), *study.model.outputs):
        return
    if not study.units or len(layout.readings) != 1:
        return
    for before in [layout.readings[0][1], layout.places.get(OBSERVABLE, len(layout.header))]:
        cell = "".join(layout.header[before + 1 : before + 2])
        if re.fullmatch("units?", loose(cell)) and before + 1 not in layout.taken:
            layout.places.setdefault(UNIT, before + 1)


def lay_out(wanted: WantedColumns, source: str, header: Sequence[str]) -> ColumnMap:
    """Place the columns of ``header``. `missing_columns` then finds what is missing."""
    is_label = SPECIMEN not in arguments(wanted.study)
    layout = ColumnMap(header, free_text=[UNIT, *[SPECIMEN] * is_label])
    _place_mapped(wanted, source, layout)
    stated_wide = layout.wide
    _place_by_name(wanted, source, layout)
    if stated_wide:
        layout.places.pop(OBSERVABLE, None)
    elif layout.wide and OBSERVABLE in layout.places:  # the rows may be of other observables
        layout.readings = []
    layout.values = wanted.values is not False
    if wanted.values is None:
        asked = any(name == VALUE or name in wanted.outputs for name in layout.absent)
        layout.values = asked or bool(layout.readings)
    if layout.values:
        _place_units(wanted, layout)
    else:
        layout.noise = {}
    own = {**layout.places, **dict(layout.readings)}
    for key in wanted.data.where:
        column = own[key] if key in own else _column_called(source, header, key)[0]
        if column is not None:
            layout.filters[key] = column
    return layout


def only_scenarios(wanted: WantedColumns, layout: ColumnMap) -> bool:
    """Say whether a table of experiments leaves open what was read in them."""
    names = observable_names(wanted.study)
    sensors = {name for each in names for name in sensor_names(wanted.study, each)}
    unsure = bool(sensors) or len(names) > 1
    return not layout.values and unsure and not layout.places.keys() & {OBSERVABLE, *sensors}


def missing_columns(wanted: WantedColumns, layout: ColumnMap) -> list[str]:
    """Return the names that have no column, although the table needs one whatever its rows hold."""
    observables, names = observable_names(wanted.study), list(layout.absent)
    readings_absent = any(name == VALUE or name in wanted.outputs for name in names)
    if layout.values and not layout.readings and not readings_absent:
        names.append(VALUE)
    if only_scenarios(wanted, layout):
        observables = [""]
    elif layout.wide:
        observables = [name for name, _ in layout.readings]
    elif OBSERVABLE in layout.places:
        observables = wanted.readable
    elif len(observables) > 1 and not readings_absent:
        names.append(OBSERVABLE)
    unset = [[n for n in wanted.unfixed(each) if n not in layout.places] for each in observables]
    quantifier = any if layout.wide else all
    names += [n for some in unset for n in some if quantifier(n in other for other in unset)]
    return list(dict.fromkeys(names))


def is_data_sheet(study: Study, header: Sequence[str]) -> bool:
    """Say whether a header is that of a sheet which a design of this study wrote."""
    names = {tidy(split_unit(cell)[0]) for cell in header if cell != ""}
    own = {*map(tidy, arguments(study)), OBSERVABLE, UNIT, VALUE, NOISE, SPECIMEN}
    # A sheet shows its units. A table without them may rely on [data] to give others.
    lacks_unit = any(labels.unit_of(study, tidy(cell)) for cell in header)
    if VALUE in map(tidy, header) and UNIT not in names:
        lacks_unit |= all(labels.unit_of(study, name) for name in observable_names(study))
    return {OBSERVABLE, VALUE} <= names <= own and not lacks_unit


def for_data_sheet(wanted: WantedColumns, header: Sequence[str]) -> DataFormat:
    """Return [data] without the keys that do not fit ``header``, which is a data sheet's."""
    data = wanted.data
    unfit = {
        name
        for name, _, text in wanted.mapped()
        if text
        and (place_in(split_unit(text)[0]) is not None or not _columns_called(header, text)[0])
    }
    columns = {name: entry for name, entry in data.columns.items() if name not in unfit}
    where = {key: entry for key, entry in data.where.items() if places_of(key, header)}
    update = {"header": None, "sheet": None, "columns": columns, "where": where}
    return data.model_copy(update=update)
