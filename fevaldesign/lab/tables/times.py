"""Timestamps and durations, as seconds."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from fevaldesign.columns import Array

#: The year first, or the day first with points. With slashes, the day and the month are in doubt.
_STAMP = re.compile(r"(?:(\d{4})[-/](\d\d)[-/](\d\d)|(\d\d)\.(\d\d)\.(\d{4}))(?:[T\s]+(\d.*))?")
#: Hours, minutes and seconds, after any days as Python and pandas print them.
_DURATION = re.compile(r"(?:(\d{1,6}) days?,? )?(\d{1,6}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_DAY = datetime.timedelta(days=1)

#: A timestamp, or a duration in seconds.
Time = datetime.datetime | float


def _from_text(text: str) -> Time | None:
    if match := _DURATION.fullmatch(text):
        days, hours, minutes, seconds = match.groups("0")
        whole = (int(days) * 24 + int(hours)) * 3600 + int(minutes) * 60
        return whole + float(seconds.replace(",", "."))
    if match := _STAMP.fullmatch(text):
        date = "-".join(match.group(1, 2, 3) if match[1] else match.group(6, 5, 4))
        clock = match[7] or "00:00"
        with suppress(ValueError, OverflowError):
            if re.fullmatch("24:00(:00)?", clock):  # midnight, to a Campbell logger
                return datetime.datetime.fromisoformat(date) + _DAY
            return datetime.datetime.fromisoformat(f"{date} {re.sub(r'^(?=.:)', '0', clock)}")
    return None


def time_of(cell: Any) -> Time | None:
    """Read a cell, or return None if it is neither a timestamp nor a duration."""
    if isinstance(cell, str):
        return _from_text(cell)
    if cell != cell:  # NaT
        return None
    if isinstance(cell, np.datetime64):
        cell = cell.astype("datetime64[us]").item()
    if isinstance(cell, datetime.datetime):
        return cell
    if isinstance(cell, datetime.date | datetime.time):
        return _from_text(cell.isoformat())
    if isinstance(cell, np.timedelta64 | datetime.timedelta):
        with suppress(TypeError):  # months and years have no fixed length
            return float(cell / np.timedelta64(1, "s"))
    return None


def is_clock_reading(cell: Any) -> bool:
    """Say whether a duration could also be a time of day."""
    return isinstance(cell, datetime.time) or (isinstance(cell, str) and "day" not in cell)


def elapsed(cells: Sequence[Any]) -> tuple[Array, datetime.datetime | None]:
    """Return the seconds of each of ``cells``, and the earliest timestamp, from which they count.

    That is None for durations. A cell with no time, or one of another kind than the first, is NaN.
    """
    times = [time_of(cell) for cell in cells]
    first = next(time for time in times if time is not None)
    if not isinstance(first, datetime.datetime):
        return np.array([t if isinstance(t, float) else np.nan for t in times]), None
    is_naive = first.tzinfo is None
    stamps = [
        t if isinstance(t, datetime.datetime) and (t.tzinfo is None) == is_naive else None
        for t in times
    ]
    origin = min(filter(None, stamps))
    return np.array([(t - origin).total_seconds() if t else np.nan for t in stamps]), origin
