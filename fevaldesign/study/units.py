"""Units, as a study states them and as the header of a table does. Pint knows what they mean.

Pint's parser computes whatever arithmetic it is given, so it sees only text of a unit's shape.
"""

import functools
import math
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fevaldesign.columns import Array
from fevaldesign.study.unit_spellings import HOMOGRAPHS, LETTER, in_all_cases, products, respelt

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

_FACTOR = re.compile(r"(?:10(?:\^|\*\*)|1[eE])([+-]?\d\d?)(?:\s+|$|(?=/))")
_POWER = re.compile(r"(?:\*\*|\^)\s*(?:-?\d\d?(?:\.\d+)?|\(-?\d(?:/\d)?\))(?!\s*(?:\*\*|\^|\d))")
_NAMES_AND_SIGNS = re.compile(rf"(?:1\s*/)?(?:{LETTER}\w*+|[%‰°() ]|[*/](?![*/]))+")
_POWER_IN_WORDS = re.compile(r"\b(sq|squared?|cubic|cubed)\b")


@functools.cache
def _registry() -> "pint.UnitRegistry[Any]":
    import pint  # takes half a second, which a study without units is spared

    return pint.UnitRegistry()


def _lower_case(word: re.Match[str]) -> str:
    """Return a word without capitals, as in Volts, PSI or Min, unless those tell a prefix.

    Pint joins any prefix to any unit, and would take Min for a million inches.
    """
    small, names = word[0].lower(), _registry().parse_unit_name
    if small == word[0] or any(not prefix for prefix, _, _ in names(word[0])):
        return word[0]
    return small if any(small.startswith(prefix) for prefix, _, _ in names(small)) else word[0]


@functools.lru_cache(maxsize=1024)
def _parse(text: str) -> tuple[float, Any] | None:
    """Return a power of ten and Pint's unit, or None if the text is no unit."""
    if len(text) > _MAX_LENGTH:
        return None
    text, factor = respelt(text), 1.0
    if power := _FACTOR.match(text):
        text, factor = text[power.end() :] or "1", float(f"1e{power[1]}")
    text = re.sub("^/", "1/", re.sub(r"\b[A-Za-z]{3,}\b", _lower_case, text))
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


def is_unit_in_file(text: str) -> bool:
    """Say whether `conversion` knows a text, for some target."""
    return text in HOMOGRAPHS or any(map(is_unit, [text, *products(text[:_MAX_LENGTH])]))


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


def _interval(unit: Any) -> Any:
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
    scale = float(_interval(source).to(_interval(target).units).m)
    if _angles(source) != _angles(target) and not math.isclose(scale, 1):
        raise ValueError("only one of them holds an angle, so radians or turns may be meant")
    if any(name.startswith("delta_") for name in [*_powers(source), *_powers(target)]):
        return Conversion(scale)
    return Conversion(scale, float(_registry().Quantity(0.0, source).to(target).m))


def _meanings(text: str, dimension: Any) -> list[tuple[float, Any]]:
    """Return what a unit in a file may mean: all meanings of some dimension, or else any one."""
    plain = [m for each in HOMOGRAPHS.get(text, [text]) if (m := _parse(each))]
    fitting = [m for m in plain if m[1].dimensionality == dimension]
    # A word that is a unit by itself, such as mN, is no product.
    if not fitting and len(text) <= _MAX_LENGTH and not (plain and text.isalpha()):
        fitting = [m for m in map(_parse, products(text)) if m and m[1].dimensionality == dimension]
    return fitting or plain[:1]


def _scaled_conversion(given: tuple[float, Any], wanted: tuple[float, Any]) -> Conversion:
    try:
        between = _between(given[1], wanted[1])
    except (ArithmeticError, TypeError, AttributeError):  # the bases of Pint's own errors
        raise ValueError("Pint cannot convert between them") from None
    scale = between.scale * given[0] / wanted[0]
    if not 0 < abs(scale) < math.inf:
        raise ValueError("the factor between them is out of range")
    return Conversion(scale, between.offset / wanted[0])


@functools.lru_cache(maxsize=256)
def conversion(source: str, target: str) -> Conversion | None:
    """Return the conversion from ``source`` to ``target``, or None if either is not known.

    Where the source has several meanings, as g or W/(mK) have, the target's dimension chooses.

    Raises:
        ValueError: There is no conversion, or more than one. The message is the reason.

    >>> conversion("ms", "s"), conversion("°C", "K").offset, conversion("raw", "s")
    (Conversion(scale=0.001, offset=0.0), 273.15, None)
    """
    if source == target:
        return Conversion()
    if (wanted := _parse(target)) is None:
        return None
    meanings = _meanings(source, wanted[1].dimensionality)
    ways = [_scaled_conversion(given, wanted) for given in meanings]
    if any(not math.isclose(way.scale, ways[0].scale) for way in ways):
        raise ValueError(f"it may mean {' or '.join(str(unit) for _, unit in meanings)}")
    return ways[0] if ways else None


def differ(one: str, other: str) -> bool:
    """Say whether the units ``one`` and ``other`` are known to differ."""
    for source, target in [(one, other), (other, one)]:
        with suppress(ValueError):
            way = conversion(source, target)
            return way is not None and not way.changes_nothing
    return True


def converts(source: str, target: str) -> bool:
    """Say whether ``source`` is a unit with exactly one conversion to ``target``."""
    with suppress(ValueError):
        return conversion(source, target) is not None
    return False


def changes_numbers(source: str, target: str) -> bool:
    """Say whether ``source`` is a unit of the dimension of ``target``, and of another size."""
    return converts(source, target) and differ(source, target)


def in_other_case(source: str, target: str) -> list[str]:
    """Return the units that ``source`` may be in another case, if they differ from ``target``.

    If ``source`` is in mixed case, units that keep its first letter, the prefix, are preferred.

    >>> [in_other_case(text, "Pa") for text in ["KPA", "Mpa", "mpa", "PA", "raw"]]
    [['kPa'], ['MPa'], ['mPa', 'MPa'], [], []]
    """
    if source.casefold() == target.casefold() or len(source) > _MOST_RECASED:
        return []
    by_way: dict[Conversion | None, str] = {}
    for text in in_all_cases(source):
        if changes_numbers(text, target):
            by_way.setdefault(conversion(text, target), text)
    units = list(by_way.values())
    if source.islower() or source.isupper():
        return units
    return [text for text in units if text[0] == source[0]] or units
