"""Errors that print the lines of [data] which would cure them, and warnings of unused columns."""

import difflib
import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from fevaldesign.errors import InputError
from fevaldesign.lab.data import observable_names
from fevaldesign.lab.reader.layout import ColumnMap, WantedColumns
from fevaldesign.lab.tables.grids import Row
from fevaldesign.lab.tables.names import Names, loose, quoted, split_unit, tidy
from fevaldesign.lab.tables.numerals import numeral
from fevaldesign.study import Study
from fevaldesign.study.data_format import NOISE, OBSERVABLE, UNIT, VALUE, Between
from fevaldesign.study.units import conversion

_UNCERTAINTY = re.compile(
    r"sigmas?|\u03c3|sd|se|sem|std|st(d?dev|derr|dv)|dev|deviations?|unc|uncert\w*|[xyz]?err(ors?)?|"
    r"errorbars?|var|variance|noise|precision|accuracy|ci|fehler|unsicherheit|incertitude"
)
_COUNTER = re.compile(r"id|no|nr|row|run|index|#|unnamed")
#: An observable is given a column only if their names, or their units, are as alike as this.
_LIKE_ENOUGH = 1.0


def toml(entry: Any) -> str:
    """Return an entry of [data] as a study file has it."""
    if isinstance(entry, Between):
        entry = {end: value for end, value in vars(entry).items() if math.isfinite(value)}
    if isinstance(entry, Mapping):
        keys = (key if re.fullmatch(r"[\w-]+", key, re.ASCII) else toml(key) for key in entry)
        pairs = (f"{key} = {toml(value)}" for key, value in zip(keys, entry.values(), strict=True))
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(entry, list | tuple):
        return "[" + ", ".join(map(toml, entry)) + "]"
    text = json.dumps(entry, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in text)


def data_lines(wanted: WantedColumns, **changes: Any) -> str:
    """Return the whole table [data], with ``changes`` to its keys, to stand below a message."""
    keys = {key: entry for key, entry in {**dict(wanted.data), **changes}.items() if entry}
    if "where" in keys:
        keys["where"] = {key: _unwrapped(entry) for key, entry in keys["where"].items()}
    if "sheet" in keys:
        keys["sheet"] = _unwrapped(keys["sheet"])
    rig = wanted.study.origin.rig
    table = "data" if rig is None else f"rigs.{rig if rig.isascii() else toml(rig)}.data"
    return "\n".join([f"\n\n[{table}]", *(f"{key} = {toml(each)}" for key, each in keys.items())])


def _unwrapped(entry: Any) -> Any:
    return entry[0] if isinstance(entry, tuple) and len(entry) == 1 else entry


def nearest(text: Any, choices: Sequence[str]) -> str:
    """Return the one of ``choices`` that ``text`` is likeliest to be a misspelling of."""
    return max(choices, key=lambda c: difflib.SequenceMatcher(None, loose(text), loose(c)).ratio())


def _words(cell: str) -> list[str]:
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", tidy(cell))
    return re.findall(r"[^\W\d_]+|#", apart.casefold())


def looks_like_uncertainty(cell: str, readings: Sequence[str] = ()) -> bool:
    """Judge a column by its name, and by the names of the columns of readings.

    >>> [looks_like_uncertainty(cell, ["T"]) for cell in ["Std. dev.", "dT", "u(T)", "weight [kg]"]]
    [True, True, True, False]
    """
    name, unit = split_unit(cell)
    if re.match(r"Dev\d+/", cell):  # a channel of National Instruments' hardware
        return False
    if any(map(_UNCERTAINTY.fullmatch, _words(cell))) or re.search(r"±|\+/?-", cell):
        return True
    if loose(name) in ("weight", "weights"):
        return not unit  # with one, it is of something on the scales
    of_readings = "|".join(re.escape(loose(each)) for each in readings)
    pattern = rf"(d|\u03b4|delta|u|s|e|\u03c3)_?\(?({of_readings})\)?"
    return bool(readings) and any(re.fullmatch(pattern, loose(text)) for text in (name, cell))


def unused_columns(wanted: WantedColumns, source: str, layout: ColumnMap) -> list[str]:
    """Return warnings of the columns that play no part, although they look as if they should."""
    header, warnings = layout.header, []
    unused = [i for i, cell in enumerate(header) if cell and i not in layout.taken]
    readings = [n for name, i in layout.readings for n in (name, split_unit(header[i])[0]) if n]
    noise_set_aside = wanted.data.columns.get(NOISE) == ""
    for index in unused if layout.values else ():
        name = split_unit(header[index])[0]
        lead = f"The column {quoted([header[index]])} of {source} is not used"
        if index in layout.unread:
            reason = "it is not among the observables" if layout.wide else "there is a 'value'"
            warnings.append(
                f"{lead}, although it is named after an output, since {reason}. To read it, name "
                "it in columns under [data]."
            )
        elif looks_like_uncertainty(header[index], readings) and not noise_set_aside:
            cure = (
                " If it is the standard deviation of each reading, add "
                f"{NOISE} = {toml(header[index])} to columns under [data]."
            )
            if not wanted.noise:
                cure = " This command takes no noise from the data."
            warnings.append(f"{lead}, but looks like an uncertainty.{cure}")
        elif UNIT not in wanted.data.columns and {"unit", "units"} & set(_words(name)[-1:]):
            warnings.append(
                f"{lead}, but may hold units, which are then not checked. If they are those of "
                f"the readings, add {UNIT} = {toml(header[index])} to columns under [data], and "
                "state the model's under [units]."
            )
    return warnings


def _likeness(study: Study, name: str, cell: str) -> float:
    """Return a score of how well a column's name and unit fit one of the study's names."""
    text, unit = split_unit(cell)
    words, sought = _words(text) or [""], loose(name)
    score = difflib.SequenceMatcher(None, sought, loose(text)).ratio()
    score += 2 * (sought in words) + any(word.startswith(sought) for word in words)
    score -= 2 * (looks_like_uncertainty(cell) or any(map(_COUNTER.fullmatch, words)))
    if unit and name in study.units:
        try:
            score += conversion(unit, study.units[name]) is not None
        except ValueError:
            score -= 3
    return score


def _guess(
    wanted: WantedColumns, layout: ColumnMap, below: Sequence[Row], names: list[str]
) -> dict[str, str]:
    """Return, for some names, the likeliest of the columns that have no use yet."""
    study, header = wanted.study, layout.header
    observables, outputs = observable_names(study), Names(study.model.outputs)
    free = [i for i, cell in enumerate(header) if cell and i not in layout.taken]
    held = {i: [cells[i] for _, cells in below if i < len(cells)] for i in free}
    numeric = [i for i in free if not below or any(map(numeral, held[i]))]
    guess: dict[str, str] = {}
    if naming := [i for i in free if any(map(outputs.matches, held[i]))]:
        guess |= {OBSERVABLE: header[naming[0]]} if OBSERVABLE in names else {}
    elif OBSERVABLE in names:  # then the columns of readings must be named after observables
        numeric += [column for _, column in layout.readings]
        alike = [
            name
            for name in observables
            if any(_likeness(study, name, header[i]) >= _LIKE_ENOUGH for i in numeric)
        ]
        chosen = alike or observables[:1]
        needed = [n for each in chosen for n in wanted.needed(each) if n not in layout.places]
        names = [n for n in dict.fromkeys([*names, *needed, *chosen]) if n != VALUE]

    def score(name: str, column: int) -> tuple[float, int]:
        if name in layout.absent:
            return _likeness(study, layout.absent[name], header[column]), 0
        like = _likeness(study, observables[0] if name == VALUE else name, header[column])
        # With nothing to go by, settings stand first, and readings last.
        is_reading = name == VALUE or name in observables
        position = column - len(header) if is_reading else -column
        return (like if abs(like) >= _LIKE_ENOUGH else 0), position

    pairs = [(name, column) for name in names if name != OBSERVABLE for column in numeric]
    for name, column in sorted(pairs, key=lambda pair: score(*pair), reverse=True):
        if name not in guess and header[column] not in guess.values():
            guess[name] = header[column]
    return guess


def _purpose(wanted: WantedColumns, layout: ColumnMap, name: str) -> str:
    if name in layout.absent:
        return f"data.columns says that it holds '{name}'"
    observables = ", ".join(observable_names(wanted.study))
    if name == VALUE:
        return f"It holds the readings, unless their columns are named after {observables}"
    if name == OBSERVABLE:
        return f"It names one of {observables} in each row"
    if name in wanted.study.controls:
        return "It is a control"
    return "The model takes it, and it is not under [parameters]"


def no_column(
    wanted: WantedColumns,
    source: str,
    layout: ColumnMap,
    below: Sequence[Row],
    names: list[str],
    **more: Any,
) -> InputError:
    """Return the error for ``names`` that have no column, with a guess from the rows ``below``.

    ``more`` are other keys of [data] to print.
    """
    first = layout.absent.get(names[0], names[0])
    others = [layout.absent.get(name, name) for name in names[1:]]
    text = f"{source}: the column {quoted([first])} is missing. "
    text += f"{_purpose(wanted, layout, names[0])}. "
    text += f"Also missing: {quoted(others)}. " if others else ""
    text += f"The columns found are {quoted(filter(None, layout.header))}. "
    guess = _guess(wanted, layout, below, names)
    wide = any(name in wanted.outputs for name in guess)
    if unplaced := [n for n in names if n not in guess and not (wide and n in (VALUE, OBSERVABLE))]:
        cure = f"Too few of them are left for {quoted(unplaced)}: add what the file lacks"
        if any(name in wanted.study.controls for name in unplaced):
            cure += ", or fix a control that never changes under [lab]"
        return InputError(f"{text}{cure}.")
    columns = {**wanted.data.columns, **guess}
    if wide:
        columns.pop(VALUE, None)
    return InputError(
        f"{text}Rename them, or say in the study which is which. These lines are a guess, so check "
        f"each pair:{data_lines(wanted, columns=columns, **more)}"
    )


def no_header(wanted: WantedColumns, source: str, below: Sequence[Row], width: int) -> InputError:
    """Return the error for rows ``below``, of ``width`` columns, that no header fits."""
    observable = observable_names(wanted.study)[0]
    settings = wanted.unfixed(observable)
    several = len(observable_names(wanted.study)) > 1
    readings = [] if wanted.values is False else [observable if several else VALUE]
    spare = width - len(settings) - len(readings)
    text = "there is no header"
    if wanted.data.header:
        text = f"data.header names {len(wanted.data.header)} column(s), and no row fits them"
    text = f"{source}: {text}. Row {below[0][0]} has {width} column(s): {quoted(below[0][1])}. "
    if spare < 0:
        return InputError(f"{text}That is too few for {quoted([*settings, *readings])}. Add some.")
    lines = data_lines(wanted, header=[*settings, *[""] * spare, *readings], columns={})
    return InputError(
        f'{text}Name them in the study, with "" for a column that is not used. These lines are a '
        f"guess, so put the names in the order of the file:{lines}"
    )
