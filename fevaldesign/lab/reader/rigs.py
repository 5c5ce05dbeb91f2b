"""Which rig a table is of: by the observables that it names, or by its columns and its name."""

import re
from collections.abc import Callable, Iterable, Mapping

from fevaldesign.errors import InputError
from fevaldesign.lab.reader.layout import WantedColumns
from fevaldesign.lab.reader.starts import MatchedTable
from fevaldesign.lab.tables.names import Names
from fevaldesign.study.data_format import OBSERVABLE

#: What each rig wants of a table, by the rig's name.
WantedByRig = Mapping[str | None, WantedColumns]


def _title(rig: str | None) -> str:
    return "the top-level lab" if rig is None else f"the rig '{rig}'"


def _named_in(text: str, by_rig: WantedByRig) -> set[str]:
    """Return the rigs whose names stand in a text as words, and not within a longer rig's name."""
    names = sorted(filter(None, by_rig), key=len, reverse=True)
    pattern = rf"(?i)(?<![^\W\d_])({'|'.join(map(re.escape, names))})(?![^\W\d_])"
    words = {word.casefold() for word in re.findall(pattern, text)}
    return {name for name in names if name.casefold() in words}


def _mentioned(matched: MatchedTable, by_rig: WantedByRig) -> set[str | None]:
    """Return the rigs whose observables a table names, in its rows or else in its header."""
    rig_of = {name: rig for rig, wanted in by_rig.items() for name in wanted.readable}
    layout, names = matched.layout, Names(rig_of)
    if OBSERVABLE in layout.places:
        texts = list(matched.table.columns[layout.places[OBSERVABLE]].texts[0])
    else:
        texts = [cell for index, cell in enumerate(layout.header) if index not in layout.taken]
        texts = [*texts, *(name for name, _ in layout.readings)] if layout.wide else []
    return {rig_of[name] for text in texts for name in names.matches(text)}


def _fits_no_rig(source: str, errors: Mapping[str | None, InputError]) -> InputError:
    if len({str(error) for error in errors.values()}) == 1:
        return next(iter(errors.values()))
    reasons = "".join(f"\n\nAs data of {_title(rig)}: {error}" for rig, error in errors.items())
    return InputError(f"{source}: it fits none of the rigs.{reasons}")


def _refuse_ambiguous(claims: Iterable[MatchedTable]) -> None:
    """Refuse readings that two rigs would each take for their own."""
    owners: dict[tuple[str, int], MatchedTable] = {}
    for matched in claims:
        for column in [column for _, column in matched.layout.readings] or [-1]:
            first = owners.setdefault((matched.table.source, column), matched)
            filters = first.wanted.data.where, matched.wanted.data.where
            if first is not matched and not (all(filters) and filters[0] != filters[1]):
                one, other = (each.wanted.study.origin.rig for each in (first, matched))
                raise InputError(
                    f"{matched.table.source}: it could be of {_title(one)} or of {_title(other)}. "
                    f"Add a column '{OBSERVABLE}', or name each column of readings after its "
                    f"observable. Or name the file's rig, as in {other}=FILE."
                )


def tables_of_rigs(
    by_rig: WantedByRig,
    read: Callable[[WantedColumns], Iterable[MatchedTable]],
    source: str,
    folder: str,
) -> list[MatchedTable]:
    """Return the tables of one file, each once for every rig that has readings in it.

    Args:
        read: Lays out the file for one rig, or raises an `InputError` if it does not fit.
        folder: The start of ``source``, in which a rig's name does not count.
    """
    fitting: list[tuple[str | None, MatchedTable]] = []
    errors: dict[str | None, InputError] = {}
    for rig, wanted in by_rig.items():
        try:
            fitting += [(rig, matched) for matched in read(wanted)]
        except InputError as error:
            errors[rig] = error
    claims, unnamed = [], []
    for rig, matched in fitting:
        mentioned = _mentioned(matched, by_rig)
        readers = {other for other, each in fitting if each.table.source == matched.table.source}
        for other in sorted(mentioned - readers, key=str):
            raise errors.get(other) or InputError(
                f"{matched.table.source}: it has readings of {_title(other)}, which reads another "
                "sheet. List both under sheet in that rig's data."
            )
        if OBSERVABLE in matched.layout.places or matched.layout.wide:
            # Where no name is known, the reader says so.
            claims += [matched] * (rig in mentioned or not mentioned)
        elif rig in (_named_in(matched.table.source.removeprefix(folder), by_rig) or [rig]):
            unnamed.append(matched)
    _refuse_ambiguous(unnamed)
    if not claims and not unnamed:
        named = _named_in(source.removeprefix(folder), by_rig) & errors.keys()
        raise _fits_no_rig(source, {r: e for r, e in errors.items() if r in named or not named})
    return [*claims, *unnamed]
