"""The rows of one table as readings, in the model's units."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.errors import InputError, spell, suggest
from fevaldesign.lab.data import observable_names
from fevaldesign.lab.reader.advice import data_lines, no_column, unused_columns
from fevaldesign.lab.reader.conversions import Converter, NumericColumn
from fevaldesign.lab.reader.layout import only_scenarios
from fevaldesign.lab.reader.starts import MatchedTable
from fevaldesign.lab.tables.body import listed
from fevaldesign.lab.tables.filters import Filter
from fevaldesign.lab.tables.names import Names, bare_unit, quoted, unit_in
from fevaldesign.lab.tables.numerals import numeral
from fevaldesign.study.data_format import NAME, NOISE, OBSERVABLE, SPECIMEN, UNIT, VALUE
from fevaldesign.study.names import arguments
from fevaldesign.study.units import Conversion, differ, is_unit_in_file


@dataclass
class ColumnReadings:
    """The readings of one observable in one column."""

    observable: str
    #: The places of their rows in the table.
    places: np.ndarray
    settings: dict[str, Array]
    values: Array
    noise_sd: Array | None = None
    specimens: np.ndarray | None = None
    #: `ObservedSeries.censored`.
    censored: np.ndarray | None = None


def _on_one_line(cell: Any) -> str:
    """Return a name on one line, without characters that would drive a terminal."""
    text = " ".join(unicodedata.normalize("NFC", str(cell)).split())
    return "".join(letter for letter in text if unicodedata.category(letter) != "Cc")


def _label(text: str) -> str:
    """Return a specimen's label. A whole number is the same from a workbook and from text."""
    return re.sub(r"^(\d+)\.0$", r"\1", _on_one_line(text))


class Reader:
    """Reads the rows of the ``matched`` table as experiments, in the units of ``converter``."""

    def __init__(self, matched: MatchedTable, converter: Converter) -> None:
        self.matched, self.converter = matched, converter
        self.wanted, self.table, self.layout = matched.wanted, matched.table, matched.layout
        self.study = matched.wanted.study
        self.warnings, self.notes = list(self.table.warnings), list(self.table.notes)
        layout, settings = self.layout, set(arguments(self.study)) - self.study.parameters.keys()
        #: The columns of numbers, which together show the table's decimal mark.
        self._numeric = {column for name, column in layout.places.items() if name in settings}
        self._numeric |= {column for _, column in layout.readings if layout.values}
        #: By column, the name that it was read as.
        self._used = {column: key for key, column in layout.filters.items()}
        self._units_read: dict[int, dict[str, None]] = {}
        if not len(self.table):
            raise InputError(f"{self.table.source}: there is no row below the header. Add some.")
        self.filters = {
            key: Filter(self.table, column, self.wanted.data.where[key], self._numeric)
            for key, column in layout.filters.items()
        }
        self.kept = np.ones(len(self.table), bool)
        for each in self.filters.values():
            self.kept &= each.keeps
            self.warnings += each.warnings
        asked = {value for each in self.filters.values() for value in each.values_met}
        self.table.refuse_summaries(self.kept, asked)

    def _rows_with_readings(self, column: int) -> np.ndarray:
        if not self.wanted.data.skip_blank:
            return self.kept
        blank = self.kept & self.table.columns[column].missing
        if blank.any():
            self.warnings.append(
                f"{self.table.source}: skipped {blank.sum():,} blank reading(s) in "
                f"{quoted([self.table.header[column]])}, in row(s) "
                f"{listed(self.table.rows[blank])}."
            )
        return self.kept & ~blank

    def _observables(self, name: str, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each observable among some rows, or "" if they name none, and its rows' places."""
        if not rows.any():
            return
        names, column = observable_names(self.study), self.layout.places.get(OBSERVABLE)
        if only_scenarios(self.wanted, self.layout):
            self.warnings.append(
                f"{self.table.source} names no observable and no sensor, so only the scenarios "
                "are compared."
            )
            name = ""
        if name != VALUE or column is None:
            yield (names[0] if name == VALUE else name), np.flatnonzero(rows)
            return
        self._used[column] = OBSERVABLE
        (texts, codes), others = self.table.columns[column].texts, self.wanted.of_other_rigs
        outputs, names = Names([*self.wanted.readable, *others]), [*names, *others]
        present, first = np.unique(codes[rows], return_index=True)
        spellings: dict[str, list[int]] = {}
        for code in present[np.argsort(first)]:
            text = texts[code]
            meant = outputs.matches(text) if text else names
            if len(meant) != 1:
                what = "an observable of any rig" if others else "an output of the model"
                what = f"{text!r:.60} is not {what}"
                what = what if text else "'observable' is empty"
                place = int((rows & (codes == code)).argmax())
                raise self.table.refuse(place, f"{what}. {suggest(text, names)}")
            spellings.setdefault(meant[0], []).append(code)
        for observable, some in spellings.items():
            if observable not in others:
                yield observable, np.flatnonzero(rows & np.isin(codes, some))

    def _numbers(
        self, name: str, column: int, places: np.ndarray, bounds: bool = False
    ) -> NumericColumn:
        self._used[column] = name
        needed = np.zeros(len(self.table), bool)
        needed[places] = True
        try:
            cells = self.table.quantities(name, column, self._numeric, needed, bounds)
            return NumericColumn(self.matched, column, cells._replace(values=cells.values[places]))
        except InputError as error:
            if name != SPECIMEN:
                raise
            raise InputError(
                f"{error} The model takes '{SPECIMEN}', so it must be a number. To label specimens "
                "with any text, take that argument out of the model, and give each parameter that "
                'differs between them scatter = "infer".'
            ) from None

    def _finite(self, name: str, values: Array, places: np.ndarray) -> Array:
        if not (finite := np.isfinite(values)).all():
            message = f"'{name}' is too large for the model's unit. Check the number and the unit."
            raise self.table.refuse(places[finite.argmin()], message)
        return values

    def _conversion(self, column: NumericColumn, name: str, unit: str) -> Conversion:
        self._units_read.setdefault(column.place, {})[unit] = None
        return self.converter.to_model(column, name, unit)

    def _settings(self, observable: str, places: np.ndarray) -> dict[str, Array]:
        study, matched, settings = self.study, self.matched, {}
        needed = self.wanted.needed(observable)
        taken = arguments(study, [observable] if observable else [])
        for name in dict.fromkeys([*study.controls, *taken]):
            if self.wanted.taken_only and name not in taken:
                continue
            column = self.layout.places.get(name)
            if name in study.parameters or (column is None and name not in needed):
                continue
            if column is not None:
                numbers = self._numbers(name, column, places)
                convert = self._conversion(numbers, name, numbers.unit(name))
                settings[name] = self._finite(name, convert(numbers.cells.values), places)
            elif (only := self.wanted.fixed(observable, name)) is not None:
                settings[name] = np.full(len(places), only)
                self.warnings.append(
                    f"{self.table.source} has no column '{name}', so the lab's fixed {name} = "
                    f"{spell(only)} is used."
                )
            else:
                raise no_column(self.wanted, self.table.source, self.layout, matched.sample, [name])
        return settings

    def _units(self, observable: str, in_header: str, places: np.ndarray) -> dict[str, np.ndarray]:
        """Return each unit that some readings are in, and which of them are.

        It stands in the header, in a column of units, or behind the observable's name in the row.
        """
        units, codes = [in_header], np.zeros(len(places), np.intp)
        for name in [name for name in (UNIT, OBSERVABLE) if name in self.layout.places]:
            texts, cells = self.table.columns[self.layout.places[name]].texts
            if name == OBSERVABLE:
                texts = [unit_in(text, observable) for text in texts]
            elif all(numeral(text) for text in texts) and texts != ["1"]:
                continue  # it numbers the specimens
            else:
                texts = list(map(bare_unit, texts))
            self._used[self.layout.places[name]] = name
            pairs, codes = np.unique(codes * len(texts) + cells[places], return_inverse=True)
            stated = [(units[pair // len(texts)], texts[pair % len(texts)]) for pair in pairs]
            for code, (one, other) in enumerate(stated):
                are_two = one and other and one != other
                if are_two and (differ(one, other) or not is_unit_in_file(one)):
                    message = f"its reading has two units, {quoted([one, other])}. Keep one."
                    raise self.table.refuse(places[(codes == code).argmax()], message)
            units = [one or other for one, other in stated]
        numbered = {unit: code for code, unit in enumerate(dict.fromkeys(units))}
        if len(numbered) > 20:  # too many for a column of units
            raise InputError(
                f"{self.table.source}: the readings of '{observable}' have {len(numbered):,} "
                f'different units. If the column holds none, add {UNIT} = "" to data.columns.'
            )
        codes = np.array([numbered[unit] for unit in units])[codes]
        return {unit: codes == code for unit, code in numbered.items()}

    def _noise(self, part: ColumnReadings, units: dict[str, np.ndarray]) -> Array | None:
        """Return the noise of some readings, or None if none of their rows gives one."""
        column = self.layout.noise.get(part.observable, self.layout.noise.get(""))
        if column is None or self.table.columns[column].missing[part.places].all():
            return None
        own = self._numbers(NOISE, column, part.places)
        noise = own.cells.values
        for unit, rows in units.items():
            with np.errstate(over="ignore"):
                noise[rows] *= self.converter.of_noise(own, part.observable, unit)
        if (noise <= 0).any():
            raise self.table.refuse(
                part.places[(noise <= 0).argmax()],
                f"'{NOISE}' is not positive. Write a number above zero, or set the column aside "
                f'with {NOISE} = "" in data.columns.',
            )
        return self._finite(NOISE, noise, part.places)

    def _specimens(self, name: str, column: int, places: np.ndarray) -> np.ndarray:
        """Return the label of each reading's specimen.

        Where no column gives it, each column of repeats is one specimen, or else each row.
        """
        table, labelled = self.table, self.layout.places.get(SPECIMEN)
        if labelled is not None and SPECIMEN not in self.study.parameters:
            self._used[labelled] = SPECIMEN
            texts, codes = table.columns[labelled].texts
            labels = np.array(list(map(_label, texts)))[codes[places]]
            if (blank := labels == "").any():
                message = f"'{SPECIMEN}' is empty. Label every row, and unmerge any merged cells."
                raise table.refuse(places[blank.argmax()], message)
            return labels
        by_column = sum(other == name for other, _ in self.layout.readings) > 1
        self.warnings.append(
            f"{table.source} has no column '{SPECIMEN}', so each "
            f"{'column of readings' if by_column else 'row'} is taken for a specimen of its own. "
            "If a specimen was read more than once, that overstates what is known: add the column."
        )
        if by_column:
            return np.full(len(places), _on_one_line(table.header[column]))
        return np.array([f"{table.source}: row {row}" for row in table.rows[places]])

    def _part(self, name: str, column: int, observable: str, places: np.ndarray) -> ColumnReadings:
        settings = self._settings(observable, places)
        numbers = self._numbers(name, column, places, bounds=True)
        values = numbers.cells.values
        part = ColumnReadings(observable, places, settings, values.copy())
        part.censored = self.table.columns[column].censored[places]
        units = self._units(observable, numbers.unit(observable), places)
        for unit, rows in units.items():
            part.values[rows] = self._conversion(numbers, observable, unit)(values[rows])
        self._finite(name, part.values, places)
        part.noise_sd = self._noise(part, units)
        if self.wanted.specimens:
            part.specimens = self._specimens(name, column, places)
        return part

    def _readings(self) -> Iterator[ColumnReadings]:
        for name, column in self.layout.readings:
            rows = self._rows_with_readings(column)
            self._used[column] = name
            try:
                for observable, places in self._observables(name, rows):
                    yield self._part(name, column, observable, places)
            except InputError as error:
                blank = rows & self.table.columns[column].missing
                if not blank.any() or "\n" in str(error):
                    raise
                lines = data_lines(self.wanted, skip_blank=True)
                raise InputError(f"{error} To skip all rows that have no reading:{lines}") from None

    def _experiments(self) -> Iterator[ColumnReadings]:
        """Yield the rows without their readings. In a wide table, a blank one was not done."""
        columns = [(VALUE, self.kept)]
        if self.layout.wide and not only_scenarios(self.wanted, self.layout):
            cells = self.table.columns
            columns = [(name, self.kept & ~cells[i].missing) for name, i in self.layout.readings]
        for name, rows in columns:
            for observable, places in self._observables(name, rows):
                settings = self._settings(observable, places)
                blank, plain = np.full(len(places), np.nan), np.zeros(len(places), np.int8)
                yield ColumnReadings(observable, places, settings, blank, censored=plain)

    def parts(self) -> list[ColumnReadings]:
        """Read the rows that are kept."""
        parts = list(self._readings() if self.layout.values else self._experiments())
        self._add_notes(parts)
        return parts

    def labels(self) -> dict[int, str]:
        """Return, by a row's place, the text in the column "name" of a table of experiments."""
        column = self.layout.places.get(NAME)
        if column is None or column in self._numeric:
            return {}
        labels = dict(enumerate(map(_on_one_line, self.table.columns[column])))
        if self.table.guessed and not "".join(labels.values()).isascii():
            self.warnings.append(
                f"{self.table.source} is not in UTF-8, so the experiments' names may be garbled. "
                "No number is affected. Save it as CSV (UTF-8) or as .xlsx."
            )
        return labels

    def _spell_column(self, column: int) -> str:
        cell, name = self.table.header[column], self._used[column]
        text = name if cell == name else f"{quoted([cell])} as {name}"
        text += f" (column {column + 1})" * (self.table.header.count(cell) > 1)
        units = [_on_one_line(unit) for unit in self._units_read.get(column, ()) if unit]
        return text + f" in {' and '.join(units)}" * bool(units)

    def _add_notes(self, parts: list[ColumnReadings]) -> None:
        """Say how the columns were read, and which were not."""
        source, header, used = self.table.source, self.table.header, self._used
        self.warnings += [
            f"The column '{name}' of {source} is not used, since the study has '{name}' under "
            "[parameters]. If it varies between experiments, make it a control."
            for name in self.study.parameters
            if name in self.layout.places
        ]
        self.warnings += unused_columns(self.wanted, source, self.layout)
        sharing = list(dict.fromkeys(p.observable for p in parts if p.noise_sd is not None))
        if self.layout.wide and "" in self.layout.noise and len(sharing) > 1:
            self.warnings.append(
                f"The one column of noise in {source} is taken for each of {', '.join(sharing)}. "
                f'To give each its own, add {NOISE} = {{ {sharing[0]} = "its column" }} to columns '
                "under [data]."
            )
        if self.filters:
            self.notes.append(
                f"{source}: data.where kept {self.kept.sum():,} of {len(self.kept):,} rows."
            )
        rows, columns = self.table.rows, ", ".join(map(self._spell_column, sorted(used)))
        self.notes.insert(
            0, f"Read {len(rows):,} row(s) of {source}, {rows[0]} to {rows[-1]}: {columns}."
        )
        if extra := [cell for index, cell in enumerate(header) if cell and index not in used]:
            self.notes.append(f"Columns that play no part in the numbers: {quoted(extra)}.")
