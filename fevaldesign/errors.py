"""The errors that users see, and the wording that they share."""

import difflib
import math
from collections.abc import Iterable, Mapping

#: The significant digits that are printed by default.
_DIGITS = 6
#: A number of so few digits, such as 2.1e+11, is easiest to read with an exponent.
_ROUND_DIGITS = 3
#: A float holds this many for certain.
_ALL_DIGITS = 15
#: A number that ends within this many digits, or decimals, was typed and not computed.
_TYPED_DIGITS, _TYPED_DECIMALS = 9, 3


class Error(Exception):
    """Base of every error that this package raises on purpose."""

    exit_status = 1


class InputError(Error, ValueError):
    """A study, data file, model definition or option is wrong. The message names the cure."""

    exit_status = 2


class ComputationError(Error, RuntimeError):
    """The input was accepted, but a model evaluation, a solve or a search failed."""


class Stopped(Error):
    """A signal or the time limit stopped the run. Raised to users only if it has no result yet."""

    exit_status = 75

    def __init__(self, cause: str) -> None:
        """Name the signal or the limit as ``cause``."""
        super().__init__(f"stopped by {cause}. Run the same command again to go on.")
        self.cause = cause

    def __reduce__(self) -> tuple[type["Stopped"], tuple[str]]:
        return type(self), (self.cause,)


#: Errors that are no fault of one point, so that no search can go around them.
FATAL_ERRORS = (InputError, MemoryError, Stopped)


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of ``known`` to ``name``, or lists them all."""
    known = list(known)
    near = [other for other in known if other.lower() == name.lower()]
    near = near or difflib.get_close_matches(name, known, n=1)
    if near:
        return f"Did you mean '{near[0]}'?"
    return f"Choose from: {', '.join(known)}." if known else "There are none to choose from."


def spell(value: float, resolution: float | None = None) -> str:
    """Format ``value`` with six digits, or with more where six would name another setting.

    A number that looks typed keeps all its digits, and a large one its whole part. With a
    ``resolution``, digits are kept down to that size.

    >>> spell(1 / 3), spell(32768.03), spell(5000001933.2718), spell(32768.0312345, 1e-3)
    ('0.333333', '32768.03', '5000001933', '32768.031')
    """
    value = float(value)
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    whole_digits = math.floor(math.log10(abs(value))) + 1
    digits = _DIGITS
    if resolution and 0 < resolution < math.inf:
        digits = max(digits, whole_digits - math.floor(math.log10(resolution)))
    if float(f"{value:.{_ROUND_DIGITS}g}") != value and whole_digits <= _ALL_DIGITS:
        digits = max(digits, whole_digits)
        if round(value, _TYPED_DECIMALS) == value:
            digits = max(digits, whole_digits + _TYPED_DECIMALS)
    if float(f"{value:.{_DIGITS}g}") != value and float(f"{value:.{_TYPED_DIGITS}g}") == value:
        digits = max(digits, _TYPED_DIGITS)
    return f"{value:.{min(digits, _ALL_DIGITS)}g}"


def describe(point: Mapping[str, float]) -> str:
    """Format a ``point`` as ``m = 1, l = 0.1``, with a random field's modes as one entry."""
    return ", ".join(
        f"{name} = {spell(point[name])}"
        if name in point
        else f"{name} {'away from' if any(point[mode] for mode in modes) else 'at'} its mean"
        for name, modes in by_field(point).items()
    )


def by_field(names: Iterable[str]) -> dict[str, list[str]]:
    """Group ``soil[1]``, ``soil[2]`` and so on under ``soil``. Other names stand alone."""
    groups: dict[str, list[str]] = {}
    for name in (names := list(names)):
        field, bracket, _ = name.rpartition("[")
        is_mode = bracket and f"{field}[1]" in names and f"{field}[2]" in names
        groups.setdefault(field if is_mode else name, []).append(name)
    return groups


def explain(error: BaseException) -> str:
    """Return an error's message, led by its type unless it is one of ours."""
    return str(error) if isinstance(error, Error) else f"{type(error).__name__}: {error}"
