"""The names in a header: their spelling, and the units that they carry."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

_OPENING = {"]": "[", ")": "(", "}": "{"}
_BRACKETS = re.compile(r"[\[({]")


def tidy(cell: Any) -> str:
    """Return a cell's text, without the marks that keep it text and without stray spaces."""
    text = unicodedata.normalize("NFKC", str(cell)).replace("\u200b", "")
    return " ".join(text.split()).strip("'\"").strip()


def loose(cell: Any) -> str:
    """Return a cell's text, without what tells `Drop height` from `drop_height`."""
    return re.sub(r"[\s_]+", "_", tidy(cell).casefold())


def quoted(cells: Iterable[Any], most: int = 30) -> str:
    """List up to ``most`` of ``cells`` for a message, with control characters escaped."""
    shown = [repr(str(cell)[:80]) for cell in cells]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def split_unit(cell: Any) -> tuple[str, str]:
    """Return a cell's name, and what stands in the brackets that end it.

    >>> split_unit("k (raw) (W/(m K))"), split_unit("[s]"), split_unit("t")
    (('k (raw)', 'W/(m K)'), ('', 's'), ('t', ''))
    """
    # Only the brackets are normalised, since that would turn the power in 10³ into a digit.
    text = " ".join(str(cell).replace("\u200b", "").split()).strip("'\" ")
    text = re.sub("[\uff08\uff09\uff3b\uff3d]", lambda match: tidy(match[0]), text)
    closing, depth = text[-1:], 0
    if closing in _OPENING:
        for index in reversed(range(len(text))):
            depth += (text[index] == closing) - (text[index] == _OPENING[closing])
            if depth == 0:
                return text[:index].strip(), text[index + 1 : -1].strip()
    return text, ""


def unit_in(cell: Any, name: str) -> str:
    """Return the unit in a cell that spells a name. The brackets of a name like u(0) hold none."""
    return "" if loose(cell) == loose(name) else split_unit(cell)[1]


def bare_unit(cell: Any) -> str:
    """Return a cell that holds only a unit, without any brackets around it."""
    name, bracketed = split_unit(cell)
    return str(cell) if name else bracketed


def _forms(cell: Any) -> list[str]:
    """Return a cell as it is, without a comment's mark, without its unit, and without brackets."""
    text = tidy(cell)
    bare = text.lstrip("# ")
    name = split_unit(bare)[0] or bare
    return [text, bare, name, (_BRACKETS.split(name)[0] if name != bare else "") or name]


_SPELLINGS: list[Callable[[Any], str]] = [tidy, loose]


class Names:
    """Some names, to be recognised however a header spells them."""

    def __init__(self, names: Iterable[str]) -> None:
        self._by_spelling: list[dict[str, list[str]]] = [{} for _ in _SPELLINGS]
        self._seen: dict[str, list[str]] = {"": []}
        for name in dict.fromkeys(names):
            for spelling, known in zip(_SPELLINGS, self._by_spelling, strict=True):
                known.setdefault(spelling(name), []).append(name)
        self._has_numbers = any(name[:1].isdigit() for name in self._by_spelling[0])

    def matches(self, cell: Any) -> list[str]:
        """Return the names that a cell may spell: the exact one, or those that differ in case."""
        text = str(cell)
        if text.lstrip("-")[:1].isdigit() and not self._has_numbers:
            return []  # most cells are numbers, and this spares them the search
        if text not in self._seen:
            self._seen[text] = self._search(text)
        return self._seen[text]

    def _search(self, text: str) -> list[str]:
        forms = dict.fromkeys(_forms(text))
        for spelling, known in zip(_SPELLINGS, self._by_spelling, strict=True):
            for form in forms:
                if names := known.get(spelling(form)):
                    return names
        return []


def places_of(name: str, cells: Sequence[Any]) -> list[int]:
    """Return the places of the cells that spell a name most closely."""
    forms = [_forms(cell) for cell in cells]
    for spelling in _SPELLINGS:
        wanted = spelling(name)
        for form in zip(*forms, strict=True):
            if places := [index for index, text in enumerate(form) if spelling(text) == wanted]:
                return places
    return []
