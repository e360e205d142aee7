"""The entries of one index, or of the order by id, in memory."""

from collections.abc import Iterable

from sortedcontainers import SortedDict

from ..indexes import entry_of
from ..storage import Index, Record


class MemoryIndex:
    """`keys` maps each entry to its entity, in order, and `entries` is its inverse."""

    def __init__(self, index: Index, records: Iterable[Record]) -> None:
        self.index = index
        self.entries = {r.key: entry for r in records if (entry := entry_of(index, r))}
        self.keys = SortedDict({entry: key for key, entry in self.entries.items()})

    def put(self, record: Record) -> None:
        old, new = self.entries.get(record.key), entry_of(self.index, record)
        if old == new:
            return
        if old is not None:
            del self.keys[old], self.entries[record.key]
        if new is not None:
            self.keys[new], self.entries[record.key] = record.key, new
