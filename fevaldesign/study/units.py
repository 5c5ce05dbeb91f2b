"""Units, as a study states them and as the header of a table does."""

from typing import Any

#: Far longer than any unit, and short enough for the label of an axis.
MAX_LENGTH = 60


def parse_unit(entry: Any) -> str:
    """Check an entry of [units]."""
    if not isinstance(entry, str) or len(entry) > MAX_LENGTH or not entry.isprintable():
        raise ValueError(f'{entry!r:.60} is not a unit. Write one in quotes, such as "m/s".')
    return entry.strip() or "1"
