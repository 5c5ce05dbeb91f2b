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
    lay_out,
    missing_columns,
)
from fevaldesign.lab.tables.body import candidate_sheets, read_body
from fevaldesign.lab.tables.grids import Row, read_grids
from fevaldesign.lab.tables.headers import MAX_PREAMBLE, SAMPLE, HeaderSearch, TableHead, trimmed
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

    wanted: WantedColumns
    table: DataTable
    layout: ColumnMap
    #: Its first rows, with all their cells.
    sample: Sequence[Row]


def _lay_out(wanted: WantedColumns, source: str, header: Sequence[str]) -> ColumnMap:
    try:
        return lay_out(wanted, source, header)
    except NamedTwice as error:
        raise InputError(
            f"{error} The columns found are {quoted(header)}. These lines choose by place, so "
            "check that they take the right ones:" + data_lines(wanted, **_choices(wanted, header))
        ) from None


def _choices(wanted: WantedColumns, header: Sequence[str]) -> dict[str, Any]:
    """Return the keys of [data] that take the first column of each name that repeats."""
    while True:
        try:
            lay_out(wanted, "", header)
            break
        except NamedTwice as error:
            unit = "" if places_of(error.name, header) else split_unit(error.name)[1]
            place = f"@{error.places[0] + 1}" + f" [{unit}]" * bool(unit)
            data = wanted.data.renamed(error.name, place)
            if data == wanted.data:
                break
            wanted = replace(wanted, data=data)
    return {"columns": wanted.data.columns, "where": wanted.data.where}


def _checked_layout(
    wanted: WantedColumns, source: str, header: Sequence[str], below: Sequence[Row], **more: Any
) -> ColumnMap:
    """Place a header's columns, or refuse one that lacks some. ``more`` is for the advice."""
    layout = _lay_out(wanted, source, header)
    if names := missing_columns(wanted, layout):
        raise no_column(wanted, source, layout, below, names, **more)
    if unknown := [key for key in wanted.data.where if key not in layout.filters]:
        cells = list(filter(None, header))
        where = {
            nearest(key, cells) if key in unknown else key: condition
            for key, condition in wanted.data.where.items()
        }
        raise InputError(
            f"{source}: data.where names the column {quoted(unknown[:1])}, which is missing. The "
            f"columns found are {quoted(cells)}. Name one of them, as these lines do:"
            + data_lines(wanted, where=where, **more)
        )
    if not layout.taken:
        raise InputError(f"{source}: no column has one of the study's names: {quoted(header)}.")
    return layout


def _as_data_sheet(
    wanted: WantedColumns, header: Sequence[str], source: str
) -> tuple[WantedColumns, list[str]]:
    """Let a study read the sheets that it wrote, even if its [data] is for the lab's own files."""
    data = for_data_sheet(wanted, header) if is_data_sheet(wanted.study, header) else wanted.data
    if data == wanted.data:
        return wanted, []
    warning = f"{source} is a data sheet, so keys of [data] that do not fit it are ignored."
    return replace(wanted, data=data), [warning]


def _sheets(
    wanted: WantedColumns, path: Path, searches: list[HeaderSearch]
) -> list[list[HeaderSearch]]:
    """Return, for each table that is asked for, the grids in which it may stand."""
    if wanted.data.sheet is None:
        return [searches]
    titles = [search.grid.sheet for search in searches if search.grid.sheet is not None]
    if not titles:
        raise InputError(f"{path}: it is a text file, which has no sheets. Remove data.sheet.")
    chosen = []
    for name in wanted.data.sheet:
        places = [i for i, title in enumerate(titles) if title == name]
        places = places or [i for i, title in enumerate(titles) if loose(title) == loose(name)]
        if len(places) != 1 or places[0] in chosen:
            sheets = tuple(dict.fromkeys(nearest(each, titles) for each in wanted.data.sheet))
            raise InputError(
                f"{path}: data.sheet names {quoted([name])}, but the sheets are {quoted(titles)}. "
                f"Name some of those, each once:{data_lines(wanted, sheet=sheets)}"
            )
        chosen += places
    return [[searches[place]] for place in chosen]


def _by_shape(searches: Sequence[HeaderSearch]) -> list[TableHead]:
    """Return the tables that can be seen without any names, the likeliest first."""
    ranked = sorted((search.by_shape() for search in searches), key=lambda pair: -pair[0])
    heads = [head for _, head in ranked if head is not None]
    if heads and heads[0].grid.sheet is not None:  # sheets keep their order
        alike = [search.by_shape()[1] for search in searches]
        return [head for head in alike if head is not None and head.cells == heads[0].cells]
    return heads[:1]


def _no_table(wanted: WantedColumns, path: Path, searches: Sequence[HeaderSearch]) -> InputError:
    if heads := _by_shape(searches):
        first = heads[0]
        if first.grid.sheet is not None and len(heads) > 1:
            data = wanted.data.model_copy(update={"sheet": (first.grid.sheet,)})
            wanted = replace(wanted, data=data)
        return no_header(wanted, first.grid.source, first.below, len(first.header))
    return InputError(
        f"{path}: there is no header with numbers below it. Give a row of column names such as "
        f"{', '.join(wanted.plain_names[:8])}, with at most {MAX_PREAMBLE:,} rows above it."
    )


def _with_stated_header(
    wanted: WantedColumns, path: Path, searches: Sequence[HeaderSearch]
) -> list[TableHead]:
    header = wanted.data.header or ()
    layout = _checked_layout(wanted, f"{path}, with data.header", header, [])
    text = {layout.places.get(name) for name in (OBSERVABLE, NAME, UNIT)}
    fits = [search.by_width(len(header), layout.named - text) for search in searches]
    heads = [
        search.headless(first, header) for search, (_, first) in zip(searches, fits, strict=True)
    ]
    counts = [count for count, _ in fits]
    if not any(counts):
        raise _no_table(wanted, path, searches)
    if searches[0].grid.sheet is None:
        return [heads[counts.index(max(counts))]]
    return [head for head, count in zip(heads, counts, strict=True) if count]


def _with_own_header(
    wanted: WantedColumns, path: Path, searches: Sequence[HeaderSearch]
) -> list[TableHead]:
    """Return the best header, and those of other sheets that are nearly as good."""
    names = Names(wanted.header_names())
    minor = [*wanted.study.parameters, NAME]
    scored = [search.by_names(names, minor, VALUE) for search in searches]
    has_long_table = max(score[0] for score, _ in scored) > 1
    if (
        has_long_table and searches[0].grid.sheet is not None
    ):  # a sheet of outputs is then a summary
        minor += [name for name in wanted.outputs if name not in wanted.data.columns]
        scored = [search.by_names(names, minor, VALUE) for search in searches]
    scores = [score for score, _ in scored]
    best = scores.index(max(scores))
    if scores[best][1]:
        others = [
            i for i in candidate_sheets(scores) if i != best and searches[i].grid.sheet is not None
        ]
        heads = [searches[index].head(scored[index][1]) for index in [best, *others]]
        head = heads[0]
        has_numbers = any(numeral(cell) for _, cells in head.below[:2] for cell in cells)
        if has_numbers or not missing_columns(
            wanted, _lay_out(wanted, head.grid.source, head.header)
        ):
            return heads
    # The names stood in a preamble, if anywhere. The refusal should list the table's own columns.
    shaped = _by_shape(searches)
    if shaped and shaped[0].number is not None:
        return shaped
    if scores[best][1] and not shaped:
        return heads
    raise _no_table(wanted, path, searches)


def _replaced_units(head: TableHead) -> dict[int, str]:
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
            if name and (meant := stated.matches(cell)) and split_unit(name)[0] not in meant:
                raise InputError(
                    f"{head.grid.source}: row {number}: the file calls a column {quoted([cell])} "
                    f"that data.header calls {quoted([name])}. Put the names in the order of the "
                    "file, or use data.columns."
                )
            units[index] = split_unit(cell)[1]
    return {index: unit for index, unit in units.items() if not split_unit(head.header[index])[1]}


def _read_one(wanted: WantedColumns, path: Path, searches: Sequence[HeaderSearch]) -> MatchedTable:
    find = _with_stated_header if wanted.data.header else _with_own_header
    head, *others = find(wanted, path, searches)
    more = {"sheet": head.grid.sheet} if others else {}
    layout = _checked_layout(wanted, head.grid.source, head.header, head.below, **more)
    if others:
        titles = [each.grid.sheet for each in [head, *others]]
        raise InputError(
            f"{head.grid.source} and {others[0].grid.source} both look like the table. The sheets "
            f"that do are {quoted(titles)}, and the columns found are {quoted(head.header)}. "
            "Choose one sheet in the study, or a list of several:" + data_lines(wanted, **more)
        )
    if head.number is None:
        next(search for search in searches if search.grid is head.grid).refuse_preamble_among_data(
            head
        )
    table = read_body(head, layout.named, layout.taken)
    table.units = _replaced_units(head) | table.units
    return MatchedTable(wanted, table, layout, head.below)


def tables_in_file(wanted: WantedColumns, path: Path) -> Iterator[MatchedTable]:
    """Yield the table in the file ``path``, or that of each sheet which the study names."""
    grids = read_grids(path, [*wanted.header_names(), *_SIGNS_OF_UNITS])
    searches = [HeaderSearch(grid) for grid in grids]
    warnings: list[str] = []
    if len(searches) == 1 or searches[0].grid.sheet is None:
        for search in searches:
            if search.rows and not warnings:
                wanted, warnings = _as_data_sheet(wanted, search.head(0).header, str(path))
    for some in _sheets(wanted, path, searches):
        matched = _read_one(wanted, path, some)
        matched.table.warnings += warnings
        yield matched


def table_in_memory(wanted: WantedColumns, columns: Any, source: str) -> MatchedTable:
    """Return a mapping of ``columns`` as a table. Those only numbered take data.header."""
    table, header = table_of(columns, source), wanted.data.header
    if header and table.header == list(map(str, range(len(header)))):
        table.header = list(header)
    data = wanted.data.model_copy(update={"header": None, "sheet": None})
    wanted, table.warnings = _as_data_sheet(replace(wanted, data=data), table.header, source)
    first_rows = itertools.islice(zip(*table.columns.values(), strict=True), SAMPLE)
    sample = list(enumerate(map(list, first_rows), 1))
    layout = _checked_layout(wanted, source, table.header, sample)
    return MatchedTable(wanted, table, layout, sample)
