"""The entries of one index, or of the order by id, in memory."""

from collections.abc import Iterable

from sortedcontainers import SortedList

from ....proto.ids import Key
from ....proto.ordering import value_key
from ..indexes import entry_of
from ..storage import Index, Record


class MemoryIndex:
    """`entries` holds exactly the keys of `owners`. The caller holds the tables' lock."""

    def __init__(self, index: Index, records: Iterable[Record]) -> None:
        self.index = index
        self.owners = {entry: r.key for r in records if (entry := self.entry_of(r))}
        self.entries = SortedList(self.owners)
        self.by_key: dict[Key, bytes] = {key: entry for entry, key in self.owners.items()}

    def entry_of(self, record: Record) -> bytes | None:
        if self.index.paths:
            return entry_of(self.index, record)
        return value_key(record.id) if record.exists else None

    def put(self, record: Record) -> None:
        old, new = self.by_key.get(record.key), self.entry_of(record)
        if old == new:
            return
        if old is not None:
            self.entries.remove(old)
            del self.owners[old], self.by_key[record.key]
        if new is not None:
            self.entries.add(new)
            self.owners[new] = record.key
            self.by_key[record.key] = new
