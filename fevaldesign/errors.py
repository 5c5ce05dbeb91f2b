"""The errors that users see, and the wording that they share."""

import difflib
from collections.abc import Iterable, Mapping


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
        super().__init__(f"stopped by {cause}. Run the same command again to go on.")
        self.cause = cause


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known name, or lists them all."""
    known = list(known)
    near = [other for other in known if other.lower() == name.lower()]
    near = near or difflib.get_close_matches(name, known, n=1)
    if near:
        return f"Did you mean '{near[0]}'?"
    return f"Choose from: {', '.join(known)}." if known else "There are none to choose from."


def describe(point: Mapping[str, float]) -> str:
    """Spell named numbers as ``m = 1, l = 0.1``."""
    return ", ".join(f"{name} = {float(value):.6g}" for name, value in point.items())


def explain(error: BaseException) -> str:
    """Return an error's message, led by its type unless it is one of ours."""
    return str(error) if isinstance(error, Error) else f"{type(error).__name__}: {error}"
