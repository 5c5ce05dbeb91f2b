"""The checks that the entries of a study share."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, PlainValidator

from fevaldesign.errors import suggest

#: Limits far above real use, so that a typing error is refused at once.
MAX_SAMPLES = 10_000_000
MAX_SENSORS = 1_000_000


def is_number(value: Any) -> bool:
    """Say whether ``value`` is a real number, and no Boolean."""
    return isinstance(value, Real) and not isinstance(value, bool)


def number(value: Any) -> float:
    """Return a finite number, or say what is wrong with the value."""
    if isinstance(value, str):
        raise ValueError(f"{value!r} is text. Write a number, with a decimal point and no quotes.")
    if not is_number(value):
        raise ValueError(f"{value!r} is not a number. Write a single number.")
    if not abs(value) < 1e308:  # or NaN
        raise ValueError(f"{value} is not finite. Write a finite number.")
    return float(value)


def positive(value: float) -> float:
    if value <= 0:
        raise ValueError(f"{value:g} is not positive. Write a number above zero.")
    return value


def positive_number(value: Any) -> float:
    """Return ``value`` as a positive number, or refuse it."""
    return positive(number(value))


def not_negative(value: float) -> float:
    """Return ``value``, or refuse it if it is negative."""
    if value < 0:
        raise ValueError(f"{value:g} is negative. Write zero or more.")
    return value


def whole(value: Any) -> int:
    """Return ``value`` as an integer, or refuse it."""
    if not number(value).is_integer():
        raise ValueError(f"{value} is not a whole number. Write one such as 8.")
    return int(value)


@dataclass(frozen=True)
class Relative:
    """A size that was written as a percentage of the model's value."""

    fraction: float


def size_or_percentage(entry: Any) -> float | Relative:
    """Read a positive number, or a text such as "5%".

    >>> size_or_percentage("2.5 %"), size_or_percentage(3)
    (Relative(fraction=0.025), 3.0)
    """
    if isinstance(entry, Relative):
        return entry
    if not isinstance(entry, str):
        return positive_number(entry)
    text = entry.strip()
    try:
        if not text.endswith("%"):
            raise ValueError
        percent = float(text.removesuffix("%"))
    except ValueError:
        raise ValueError(
            f'{entry!r} is text. Write a number with no quotes, or a percentage such as "1.5%".'
        ) from None
    return Relative(positive_number(percent) / 100)


def absolute(size: float | Relative, value: float) -> float:
    """Return a size in the unit of the value that it may be relative to."""
    return size.fraction * abs(value) if isinstance(size, Relative) else size


def choice(entry: Any, choices: Collection[str]) -> str:
    """Return ``entry`` if it is one of ``choices``, or else suggest the nearest."""
    if not isinstance(entry, str) or entry not in choices:
        raise ValueError(f"unknown choice {entry!r}. {suggest(str(entry), choices)}")
    return entry


def value_or_table(read: Callable[[Any], Any], read_each: Callable[[Any], Any]) -> PlainValidator:
    """Return a validator that applies ``read`` to one value, or ``read_each`` to a table's."""

    def validate(entry: Any) -> Any:
        if isinstance(entry, Mapping):
            return {str(name): read_each(value) for name, value in entry.items()}
        return read(entry)

    return PlainValidator(validate)


def expect_keys(
    table: Mapping[str, Any], required: Collection[str], optional: Collection[str] = ()
) -> None:
    """Refuse a ``table`` that lacks a ``required`` key, or has another that is not ``optional``."""
    for key in table:
        if key not in required and key not in optional:
            raise ValueError(f"unknown key '{key}'. {suggest(str(key), [*required, *optional])}")
    for key in required:
        if key not in table:
            raise ValueError(f"the key '{key}' is missing. Give {' and '.join(required)}.")


Number = Annotated[float, BeforeValidator(number)]
Positive = Annotated[Number, AfterValidator(positive)]
NotNegative = Annotated[Number, AfterValidator(not_negative)]
SizeOrPercentage = Annotated[float | Relative, PlainValidator(size_or_percentage)]
Whole = Annotated[int, BeforeValidator(whole), AfterValidator(not_negative)]
Count = Annotated[int, BeforeValidator(whole), AfterValidator(positive)]
