"""Keeping results within a memory budget.

Sizes are figured from global counts, never from a rank's own share, so that the ranks of a model
keep and drop the same things.
"""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Any, NamedTuple

#: Entries kept before the work shows a need for more, so that a long search has flat memory.
INITIAL_CAPACITY = 256


class _Entry(NamedTuple):
    value: object
    size: float
    call: int


class Store:
    """A least-recently-used cache that holds at most ``budget`` bytes."""

    def __init__(self, budget: float) -> None:
        self.budget = budget
        self.size = 0.0
        self._capacity = INITIAL_CAPACITY
        self._call = 0
        self._entries: OrderedDict[Hashable, _Entry] = OrderedDict()

    def begin(self, count: int) -> None:
        """Start a call that would like to keep ``count`` entries."""
        self._call += 1
        self._capacity = max(self._capacity, count)

    def get(self, key: Hashable) -> Any:
        """Return what is kept under a key, or None."""
        entry = self._entries.pop(key, None)
        if entry is None:
            return None
        self._entries[key] = _Entry(entry.value, entry.size, self._call)
        return entry.value

    def put(self, key: Hashable, value: object, size: float) -> None:
        """Keep a ``value`` of ``size`` bytes under ``key``, evicting earlier calls' entries.

        Those of the present call stay, even if the value then does not fit. Samples come round in a
        cycle, on which plain least-recently-used eviction never gives a hit.
        """
        if key in self._entries:
            self.size -= self._entries.pop(key).size
        if size > self.budget:
            return
        while self._entries and (
            self.size + size > self.budget or len(self._entries) >= self._capacity
        ):
            if next(iter(self._entries.values())).call == self._call:
                return
            self.size -= self._entries.popitem(last=False)[1].size
        self._entries[key] = _Entry(value, size, self._call)
        self.size += size

    def clear(self) -> None:
        """Drop everything."""
        self._entries.clear()
        self.size = 0.0
