"""The tables in a file, or in memory, that hold what a study asks for."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fevaldesign.errors import InputError
from fevaldesign.lab.reader.advice import data_lines, nearest, no_column, no_header
from fevaldesign.lab.reader.layout import (
    ColumnMap,
    WantedColumns,
    for_data_sheet,
    is_data_sheet,
    lacking,
    lay_out,
)
from fevaldesign.lab.tables.body import read_body, rivals
from fevaldesign.lab.tables.grids import Row, read_grids
from fevaldesign.lab.tables.headers import MAX_PREAMBLE, SAMPLE, Head, Top, trimmed
from fevaldesign.lab.tables.names import Names, loose, places_of, quoted, split_unit
from fevaldesign.lab.tables.numerals import numeral
from fevaldesign.lab.tables.stated_units import is_all_units
from fevaldesign.lab.tables.table import DataTable, NamedTwice, table_of
from fevaldesign.study.data_format import NAME, OBSERVABLE, UNIT, VALUE

#: What units add to ASCII, by which to tell a file's code page.
_SIGNS_OF_UNITS = ["°C", "°F", "[µ", "(µ"]


@dataclass(frozen=True)
class MatchedTable:
    """A table, with what is asked of it and where its columns are."""

    request: WantedColumns
    table: DataTable
    layout: ColumnMap
    #: Its first rows, with all their cells.
    sample: Sequence[Row]


def _lay_out(request: WantedColumns, source: str, header: Sequence[str]) -> ColumnMap:
    try:
        return lay_out(request, source, header)
    except NamedTwice as error:
        raise InputError(
            f"{error} The columns found are {quoted(header)}. These lines choose by place, so "
            "check that they take the right ones:"
            + data_lines(request, **_choices(request, header))
        ) from None


def _choices(request: WantedColumns, header: Sequence[str]) -> dict[str, Any]:
    """Return the keys of [data] that take the first column of each name that repeats."""
    while True:
        try:
            lay_out(request, "", header)
            break
        except NamedTwice as error:
            unit = "" if places_of(error.name, header) else split_unit(error.name)[1]
            place = f"@{error.places[0] + 1}" + f" [{unit}]" * bool(unit)
            data = request.data.renamed(error.name, place)
            if data == request.data:
                break
            request = replace(request, data=data)
    return {"columns": request.data.columns, "where": request.data.where}


def _checked_layout(
    request: WantedColumns, source: str, header: Sequence[str], below: Sequence[Row], **more: Any
) -> ColumnMap:
    """Place a header's columns, or refuse one that lacks some. ``more`` is for the advice."""
    layout = _lay_out(request, source, header)
    if names := lacking(request, layout):
        raise no_column(request, source, layout, below, names, **more)
    if unknown := [key for key in request.data.where if key not in layout.filters]:
        cells = list(filter(None, header))
        where = {
            nearest(key, cells) if key in unknown else key: condition
            for key, condition in request.data.where.items()
        }
        raise InputError(
            f"{source}: data.where names the column {quoted(unknown[:1])}, which is missing. The "
            f"columns found are {quoted(cells)}. Name one of them, as these lines do:"
            + data_lines(request, where=where, **more)
        )
    if not layout.taken:
        raise InputError(f"{source}: no column has one of the study's names: {quoted(header)}.")
    return layout


def _as_data_sheet(
    request: WantedColumns, header: Sequence[str], source: str
) -> tuple[WantedColumns, list[str]]:
    """Let a study read the sheets that it wrote, even if its [data] is for the lab's own files."""
    data = for_data_sheet(request, header) if is_data_sheet(request.study, header) else request.data
    if data == request.data:
        return request, []
    warning = f"{source} is a data sheet, so what does not fit one in [data] is not applied."
    return replace(request, data=data), [warning]


def _sheets(request: WantedColumns, path: Path, tops: list[Top]) -> list[list[Top]]:
    """Return, for each table that is asked for, the grids in which it may stand."""
    if request.data.sheet is None:
        return [tops]
    titles = [top.grid.sheet for top in tops if top.grid.sheet is not None]
    if not titles:
        raise InputError(f"{path}: it is a text file, which has no sheets. Remove data.sheet.")
    chosen = []
    for name in request.data.sheet:
        places = [i for i, title in enumerate(titles) if title == name]
        places = places or [i for i, title in enumerate(titles) if loose(title) == loose(name)]
        if len(places) != 1 or places[0] in chosen:
            sheets = tuple(dict.fromkeys(nearest(each, titles) for each in request.data.sheet))
            raise InputError(
                f"{path}: data.sheet names {quoted([name])}, but the sheets are {quoted(titles)}. "
                f"Name some of those, each once:{data_lines(request, sheet=sheets)}"
            )
        chosen += places
    return [[tops[place]] for place in chosen]


def _by_shape(tops: Sequence[Top]) -> list[Head]:
    """Return the tables that can be seen without any names, the likeliest first."""
    found = sorted((top.by_shape() for top in tops), key=lambda pair: -pair[0])
    heads = [head for _, head in found if head is not None]
    if heads and heads[0].grid.sheet is not None:  # sheets keep their order
        alike = [top.by_shape()[1] for top in tops]
        return [head for head in alike if head is not None and head.cells == heads[0].cells]
    return heads[:1]


def _no_table(request: WantedColumns, path: Path, tops: Sequence[Top]) -> InputError:
    if heads := _by_shape(tops):
        first = heads[0]
        if first.grid.sheet is not None and len(heads) > 1:
            data = request.data.model_copy(update={"sheet": (first.grid.sheet,)})
            request = replace(request, data=data)
        return no_header(request, first.grid.source, first.below, len(first.header))
    return InputError(
        f"{path}: there is no header with numbers below it. Give a row of column names such as "
        f"{', '.join(request.plain_names[:8])}, with at most {MAX_PREAMBLE:,} rows above it."
    )


def _with_stated_header(request: WantedColumns, path: Path, tops: Sequence[Top]) -> list[Head]:
    header = request.data.header or ()
    layout = _checked_layout(request, f"{path}, with data.header", header, [])
    text = {layout.places.get(name) for name in (OBSERVABLE, NAME, UNIT)}
    found = [top.by_width(len(header), layout.named - text) for top in tops]
    heads = [top.headless(first, header) for top, (_, first) in zip(tops, found, strict=True)]
    counts = [count for count, _ in found]
    if not any(counts):
        raise _no_table(request, path, tops)
    if tops[0].grid.sheet is None:
        return [heads[counts.index(max(counts))]]
    return [head for head, count in zip(heads, counts, strict=True) if count]


def _with_own_header(request: WantedColumns, path: Path, tops: Sequence[Top]) -> list[Head]:
    """Return the best header, and those of other sheets that are nearly as good."""
    names = Names(request.header_names())
    minor = [*request.study.parameters, NAME]
    found = [top.by_names(names, minor, VALUE) for top in tops]
    has_long_table = max(score[0] for score, _ in found) > 1
    if has_long_table and tops[0].grid.sheet is not None:  # a sheet of outputs is then a summary
        minor += [name for name in request.outputs if name not in request.data.columns]
        found = [top.by_names(names, minor, VALUE) for top in tops]
    scores = [score for score, _ in found]
    best = scores.index(max(scores))
    if scores[best][1]:
        others = [i for i in rivals(scores) if i != best and tops[i].grid.sheet is not None]
        heads = [tops[index].head(found[index][1]) for index in [best, *others]]
        head = heads[0]
        has_numbers = any(numeral(cell) for _, cells in head.below[:2] for cell in cells)
        if has_numbers or not lacking(request, _lay_out(request, head.grid.source, head.header)):
            return heads
    # The names stood in a preamble, if anywhere. The refusal should list the table's own columns.
    shaped = _by_shape(tops)
    if shaped and shaped[0].number is not None:
        return shaped
    if scores[best][1] and not shaped:
        return heads
    raise _no_table(request, path, tops)


def _replaced_units(head: Head) -> dict[int, str]:
    """Return the units in a header of the file's own, which data.header replaces."""
    if head.number is not None:
        return {}
    width = len(head.header)
    own = []
    for number, cells in head.above[-2:]:
        is_full = all(cell != "" for cell, name in zip(cells, head.header, strict=False) if name)
        if len(trimmed(cells)) <= width <= len(cells) and (is_full or is_all_units(cells)):
            own.append((number, cells))
    own = own[:1] if len(own) == 2 and is_all_units(own[1][1]) else own
    units: dict[int, str] = {}
    stated = Names(split_unit(name)[0] for name in head.header if name)
    for number, cells in own[-1:]:
        for index, (cell, name) in enumerate(zip(cells, head.header, strict=False)):
            if name and (meant := stated.meant(cell)) and split_unit(name)[0] not in meant:
                raise InputError(
                    f"{head.grid.source}: row {number}: the file calls a column {quoted([cell])} "
                    f"that data.header calls {quoted([name])}. Put the names in the order of the "
                    "file, or use data.columns."
                )
            units[index] = split_unit(cell)[1]
    return {index: unit for index, unit in units.items() if not split_unit(head.header[index])[1]}


def _read_one(request: WantedColumns, path: Path, tops: Sequence[Top]) -> MatchedTable:
    find = _with_stated_header if request.data.header else _with_own_header
    head, *others = find(request, path, tops)
    more = {"sheet": head.grid.sheet} if others else {}
    layout = _checked_layout(request, head.grid.source, head.header, head.below, **more)
    if others:
        titles = [each.grid.sheet for each in [head, *others]]
        raise InputError(
            f"{head.grid.source} and {others[0].grid.source} both look like the table. The sheets "
            f"that do are {quoted(titles)}, and the columns found are {quoted(head.header)}. "
            "Choose one sheet in the study, or a list of several:" + data_lines(request, **more)
        )
    if head.number is None:
        next(top for top in tops if top.grid is head.grid).refuse_preamble_among_data(head)
    table = read_body(head, layout.named, layout.taken)
    table.units = _replaced_units(head) | table.units
    return MatchedTable(request, table, layout, head.below)


def tables_in_file(request: WantedColumns, path: Path) -> Iterator[MatchedTable]:
    """Yield the table in a file, or that of each sheet which the study names."""
    grids = read_grids(path, [*request.header_names(), *_SIGNS_OF_UNITS])
    tops = [Top(grid) for grid in grids]
    warnings: list[str] = []
    if len(tops) == 1 or tops[0].grid.sheet is None:
        for top in tops:
            if top.rows and not warnings:
                request, warnings = _as_data_sheet(request, top.head(0).header, str(path))
    for some in _sheets(request, path, tops):
        found = _read_one(request, path, some)
        found.table.warnings += warnings
        yield found


def table_in_memory(request: WantedColumns, columns: Any, source: str) -> MatchedTable:
    """Return a mapping of columns as a table. Columns that are only numbered take data.header."""
    table, header = table_of(columns, source), request.data.header
    if header and table.header == list(map(str, range(len(header)))):
        table.header = list(header)
    data = request.data.model_copy(update={"header": None, "sheet": None})
    request, table.warnings = _as_data_sheet(replace(request, data=data), table.header, source)
    first_rows = itertools.islice(zip(*table.columns.values(), strict=True), SAMPLE)
    sample = list(enumerate(map(list, first_rows), 1))
    layout = _checked_layout(request, source, table.header, sample)
    return MatchedTable(request, table, layout, sample)
