"""Units, as a study states them and as the header of a table does. Pint knows what they mean.

Pint's parser computes whatever arithmetic it is given, so it sees only text of a unit's shape.
"""

import functools
import itertools
import math
import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fevaldesign.columns import Array

if TYPE_CHECKING:
    import pint

#: Far longer than any unit, and short enough for the label of an axis.
_MAX_LENGTH = 60
#: No physical unit has a higher power, and a huge one would take Pint for ever to convert.
_MAX_POWER = 12
#: The digits of a converted number that rounding in Pint's chain of factors leaves right. An offset
#: is the difference of two large temperatures, which costs two more.
_DIGITS, _DIGITS_WITH_OFFSET = 15, 13
#: Each letter doubles the spellings of a unit in other capitals, so only short ones are tried.
_MOST_RECASED = 7
#: The ways to say that a number has no unit.
NO_UNIT = ("1", "-", "dimensionless")

_SUPERSCRIPTS = str.maketrans("⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "+-0123456789")
_LETTER = r"[^\W\d_]"
#: How people write units, and how Pint does.
_SPELLINGS: list[tuple[str, Any]] = [
    (r"[\u2212\u2013]", "-"),
    (r"(?:\bdeg(?:rees?|\.)?|°)\s*([CFK])(?:elsius|ahrenheit)?\b", r"deg\1"),
    (r"\bNm\b", "N m"),
    (r"W/mK$", "W/m K"),  # a conductivity, and no millikelvins
    (r"(?<=m)([23])(?=[A-Z])", r"^\1 "),  # W/m2K
    (r"(?i)^(sec|(?:milli|micro)?seconds?|minutes?|hours?|days?)$", lambda word: word[0].lower()),
    (rf"(?<={_LETTER})(-[1-4]|[2-4])(?!\w|\.\d)", r"^\1"),  # m2, s-1
    (rf"\s*[\u00b7\u22c5\u00d7]\s*|(?<=\w)[.-](?={_LETTER})", " "),  # N.m, N-m
    (r"^([^/()]+)/\s*([^/()*\s]+(?:\s+[^/()*\s]+)+)$", r"\1/(\2)"),  # W/m K
    (r"^/", "1/"),
]
_FACTOR = re.compile(r"(?:10(?:\^|\*\*)|1[eE])([+-]?\d\d?)(?:\s+|$)")
_POWER = re.compile(r"(?:\*\*|\^)\s*(?:-?\d\d?(?:\.\d+)?|\(-?\d(?:/\d)?\))(?!\s*(?:\*\*|\^|\d))")
_NAMES_AND_SIGNS = re.compile(rf"(?:1\s*/)?(?:{_LETTER}\w*+|[%‰°() ]|[*/](?![*/]))+")
_POWER_IN_WORDS = re.compile(r"\b(sq|squared?|cubic|cubed)\b")


@functools.cache
def _registry() -> "pint.UnitRegistry[Any]":
    import pint  # takes half a second, which a study without units is spared

    return pint.UnitRegistry()


def _respelt(text: str) -> str:
    text = text.replace("\u00c2", "")  # what a program that misread UTF-8 puts before ° and µ
    text = re.sub("[⁺⁻⁰¹²³⁴-⁹]+", lambda found: "^" + found[0].translate(_SUPERSCRIPTS), text)
    text = unicodedata.normalize("NFKC", re.sub("[\u00ba\u02da]", "°", text)).strip()
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text)
    return text


def _parse(text: str) -> tuple[float, Any] | None:
    """Return a power of ten and Pint's unit, or None if the text is no unit."""
    if len(text) > _MAX_LENGTH:
        return None
    text, factor = _respelt(text), 1.0
    if power := _FACTOR.match(text):
        text, factor = text[power.end() :] or "1", float(f"1e{power[1]}")
    if text in NO_UNIT:
        return factor, _registry().dimensionless
    if not _NAMES_AND_SIGNS.fullmatch(_POWER.sub(" ", text)) or _POWER_IN_WORDS.search(text):
        return None
    try:
        unit = _registry().parse_units(text)
        if any(abs(power) > _MAX_POWER for power in _powers(unit).values()):
            return None
        _registry().get_root_units(unit)  # fails for some products, such as dB/m
    except Exception:  # Pint raises whatever its tokeniser and its arithmetic do
        return None
    return factor, unit


def _powers(unit: Any) -> dict[str, Any]:
    return dict(_registry().Quantity(1.0, unit).unit_items())


def is_unit(text: str) -> bool:
    return _parse(text) is not None


def parse_unit(entry: Any) -> str:
    """Check an entry of [units]."""
    if not isinstance(entry, str) or not entry.isprintable():
        raise ValueError(f'{entry!r:.60} is not a unit. Write one in quotes, such as "m/s".')
    text = entry.strip() or "1"
    if not is_unit(text):
        raise ValueError(
            f'{entry!r:.60} is not a unit that Pint knows. Write one such as "m/s^2", "W/(m K)" '
            'or "degC", or "1" for a pure number.'
        )
    return text


@dataclass(frozen=True)
class Conversion:
    """From one unit to another: times ``scale``, plus ``offset``. A difference takes no offset."""

    scale: float = 1.0
    offset: float = 0.0

    @property
    def changes_nothing(self) -> bool:
        """Whether the units differ only in their spelling and in Pint's rounding."""
        return self.offset == 0 and abs(self.scale - 1) < 10 ** (1 - _DIGITS)

    def __call__(self, values: Array) -> Array:
        """Convert and round, so that 9 ms is the 0.009 s of a list of settings, to the bit."""
        if self.changes_nothing:
            return values
        digits = _DIGITS_WITH_OFFSET if self.offset else _DIGITS
        with np.errstate(all="ignore"):
            converted = values * self.scale + self.offset
            size = np.maximum(np.abs(converted), abs(self.offset))
            decimals = digits - 1 - np.floor(np.log10(size))
            rounded = np.round(converted * 10**decimals) / 10**decimals
        # Only these powers of ten are exact as floats.
        return np.where((decimals >= 0) & (decimals <= 22), rounded, converted)


def _angles(unit: Any) -> float:
    """Return the power of the angle in a unit. Pint takes an angle for a pure number."""
    return _powers(_registry().get_root_units(unit)[1]).get("radian", 0)


def _in_turns(unit: Any) -> Any:
    """Return a unit with its hertz as turns in a second, which Pint takes as radians in one."""
    hertz = sum(power for name, power in _powers(unit).items() if name.endswith("hertz"))
    return unit * _registry().turn ** hertz if hertz else unit


def _step(unit: Any) -> Any:
    """Return the difference between 1 and 0 of a unit, which has no offset."""
    return _registry().Quantity(1.0, unit) - _registry().Quantity(0.0, unit)


def _is_logarithmic(unit: Any) -> bool:
    low, middle, high = (_registry().Quantity(x, unit).to_root_units().m for x in (0.0, 1.0, 2.0))
    return not math.isclose(high - middle, middle - low, rel_tol=1e-6)


def _between(source: Any, target: Any) -> Conversion:
    if source == target:
        return Conversion()
    if source.dimensionality != target.dimensionality:
        raise ValueError(
            f"they are of different dimensions, {source.dimensionality} and {target.dimensionality}"
        )
    if _is_logarithmic(source) or _is_logarithmic(target):
        raise ValueError("a logarithmic unit may be of an amplitude or of a power")
    if _angles(source) != _angles(target):
        source, target = _in_turns(source), _in_turns(target)
    scale = float(_step(source).to(_step(target).units).m)
    if _angles(source) != _angles(target) and not math.isclose(scale, 1):
        raise ValueError("only one of them holds an angle, so radians or turns may be meant")
    if any(name.startswith("delta_") for name in [*_powers(source), *_powers(target)]):
        return Conversion(scale)
    return Conversion(scale, float(_registry().Quantity(0.0, source).to(target).m))


@functools.lru_cache(maxsize=256)
def conversion(source: str, target: str) -> Conversion | None:
    """Return the way from one unit to another, or None if either is not known.

    Raises:
        ValueError: There is no way, or more than one. The message is the reason.

    >>> conversion("ms", "s"), conversion("°C", "K").offset, conversion("raw", "s")
    (Conversion(scale=0.001, offset=0.0), 273.15, None)
    """
    if source == target:
        return Conversion()
    if (wanted := _parse(target)) is None:
        return None
    if source in ("C", "F", "oC", "oF") and wanted[1].dimensionality == {"[temperature]": 1}:
        source = f"deg{source[-1]}"  # not coulombs or farads
    if (given := _parse(source)) is None:
        return None
    try:
        found = _between(given[1], wanted[1])
    except (ArithmeticError, TypeError, AttributeError):  # the bases of Pint's own errors
        raise ValueError("Pint finds no way between them") from None
    scale = found.scale * given[0] / wanted[0]
    if not 0 < abs(scale) < math.inf:
        raise ValueError("the factor between them is out of range")
    return Conversion(scale, found.offset / wanted[0])


def in_other_case(source: str, target: str) -> str | None:
    """Return a unit that an unknown one may be but for its capitals, if that changes the numbers.

    >>> in_other_case("KPA", "Pa"), in_other_case("KPA", "kPa"), in_other_case("raw", "Pa")
    ('kPa', None, None)
    """
    if source.casefold() == target.casefold() or len(source) > _MOST_RECASED:
        return None
    letters = [dict.fromkeys([letter.lower(), letter.upper()]) for letter in source]
    for text in map("".join, itertools.product(*letters)):
        with suppress(ValueError):
            if (way := conversion(text, target)) and not way.changes_nothing:
                return text
    return None
