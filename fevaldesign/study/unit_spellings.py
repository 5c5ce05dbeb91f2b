"""How people and instruments write units, and how Pint does."""

import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

LETTER = r"[^\W\d_]"
_SUPERSCRIPTS = str.maketrans("⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "+-0123456789")
_SPELLINGS: list[tuple[str, Any]] = [
    (r"[\u2212\u2013]", "-"),
    (r"(?<=\w)°", " °"),  # J/kg°C
    (
        r"(?i)(?:\b(?:deg(?:rees?|\.)?|grad)|°)[\s_]*([CFK])(?:elsius|ahrenheit|elvin)?\b",
        lambda match: f"deg{match[1].upper()}",
    ),
    (r"\bNm\b", "N m"),
    (r"W/mK$", "W/m K"),  # a conductivity, and no millikelvins
    (r"(?<=m)\^?([23])(?=[A-Z])", r"^\1 "),  # W/m2K
    (rf"(?<={LETTER})(-[1-4]|[2-4])(?!\w|\.\d)", r"^\1"),  # m2, s-1
    (rf"\s*[\u00b7\u22c5\u00d7]\s*|(?<=\w)[.-](?={LETTER})", " "),  # N.m, N-m
    (r"^([^/()]+)/\s*([^/()*\s]+(?:\s+[^/()*\s]+)+)$", r"\1/(\2)"),  # W/m K
]
#: What some words mean in a lab's file, where Pint gives them one meaning alone.
HOMOGRAPHS = {
    "C": ("coulomb", "degC"),
    "F": ("farad", "degF"),
    "oC": ("degC",),
    "oF": ("degF",),
    "g": ("gram", "standard_gravity"),
    "G": ("gauss", "standard_gravity"),
    "Grad": ("degree",),  # German
    "grad": ("degree", "gon"),
    "cps": ("hertz", "centipoise"),
    "mil": ("mil", "thou"),
    "mils": ("mil", "thou"),
}
#: The symbols that are written together for their product, as in kNm and kJ/kgK.
_SYMBOL = re.compile(r"[kMm\u00b5\u03bc]?(?:mol|Pa|[mgsKNJWVAh])|cm")


def respelt(text: str) -> str:
    """Return a unit with its signs, powers and products as Pint writes them."""
    text = text.replace("\u00c2", "")  # what a program that misread UTF-8 puts before ° and µ
    text = re.sub("[⁺⁻⁰¹²³⁴-⁹]+", lambda match: "^" + match[0].translate(_SUPERSCRIPTS), text)
    text = unicodedata.normalize("NFKC", re.sub("[\u00ba\u02da]", "°", text)).strip()
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text)
    return text


def products(text: str) -> Iterator[str]:
    """Yield the ways to read one word of a unit as the product of two different symbols.

    >>> list(products("kJ/kgK")), list(products("N/mm"))
    (['kJ/kg K'], [])
    """
    for word in re.finditer(r"[a-zA-Z\u00b5\u03bc]+", text):
        for cut in range(word.start() + 1, word.end()):
            parts = text[word.start() : cut], text[cut : word.end()]
            if parts[0] != parts[1] and all(map(_SYMBOL.fullmatch, parts)):
                yield f"{text[:cut]} {text[cut:]}"


def in_all_cases(text: str) -> Iterator[str]:
    """Yield a text with each letter as a small one and as a capital."""
    letters = [dict.fromkeys([letter.lower(), letter.upper()]) for letter in text]
    return map("".join, itertools.product(*letters))
