"""What the in-memory storage holds. All else is derived from the records and the log."""

import threading
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from operator import attrgetter
from typing import Final

from ....proto.event import Event
from ....proto.fingerprint import Fingerprint, difference, total
from ....proto.ids import EMPTY_CLOCK, EventId, Key
from ..indexes import entry_of
from ..rows import bucket_of, with_ordinals
from ..storage import Head, Index, Record, Stored, Write

_ordinal: Final = attrgetter("ordinal")


class MemoryIndex:
    """`keys` maps each entry to its entity, in order, and `entries` is its inverse."""

    def __init__(self, index: Index, records: Iterable[Record]) -> None:
        from sortedcontainers import SortedDict  # A node that never queries never loads it.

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


class Tables:
    """The data. `lock` is held only while it is read or changed, never while anyone plans."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.closed = False
        self.records: dict[Key, Record] = {}
        self.collections: defaultdict[str, list[Key]] = defaultdict(list)
        self.log: list[Stored | None] = []
        self.log_keys: list[Key] = []
        """The entity that was written at each position, whether or not an event is there."""
        self.events: dict[EventId, Stored] = {}
        self.histories: defaultdict[Key, list[Stored]] = defaultdict(list)
        self.buckets: defaultdict[int, dict[EventId, Head]] = defaultdict(dict)
        self.totals: defaultdict[int, Fingerprint] = defaultdict(Fingerprint)
        self.uncounted: set[Key] = set()
        self._counting = False
        self.indexes: dict[str, dict[Index, MemoryIndex]] = {}
        """By collection. It is replaced and never changed, so a snapshot can keep its own."""
        self.by_id: dict[str, MemoryIndex] = {}
        """Made when a collection is first walked by id."""

    def build(self, index: Index) -> MemoryIndex:
        keys = self.collections.get(index.collection, ())
        return MemoryIndex(index, map(self.records.__getitem__, keys))

    def history(self, key: Key, after: int, through: int) -> list[Stored]:
        events = self.histories.get(key, [])
        start = bisect_right(events, after, key=_ordinal)
        return events[start : bisect_right(events, through, key=_ordinal)]

    def add(self, writes: Sequence[Write], log: Sequence[Event]) -> None:
        for write in writes:
            after = write.after
            collection, _ = key = after.key
            if key not in self.records:
                self.collections[collection].append(key)
            self.records[key] = after
            self.uncounted.add(key)
            if collection in self.by_id and write.before.exists != after.exists:
                self.by_id[collection].put(after)
            if collection in self.indexes:
                for kept in self.indexes[collection].values():
                    kept.put(after)
            if not write.events:
                self.log.append(None)
                self.log_keys.append(key)
        for key, ordinal, event in with_ordinals(writes, log):
            stored = Stored(len(self.log) + 1, ordinal, event.id, event.data)
            self.log.append(stored)
            self.log_keys.append(self.records[key].key)  # One tuple for all its events.
            self.events[event.id] = stored
            self.histories[key].append(stored)

    def take_back(self, writes: Sequence[Write], log: Sequence[Event], end: int) -> None:
        """Undo however much of `add` has been done, to a log that ended at `end`."""
        del self.log[end:], self.log_keys[end:]
        for event in log:
            self.events.pop(event.id, None)
        for before, *_ in writes:
            self.histories[before.key] = self.history(before.key, 0, before.length)
            self.records[before.key] = before
        for name in {write.before.collection for write in writes}:
            self.collections[name] = [r.key for r in self.records.values() if r.collection == name]
            self.by_id.pop(name, None)
            for index in self.indexes.get(name, ()):
                self.indexes[name][index] = self.build(index)

    def drop(self, key: Key, ids: Collection[EventId]) -> None:
        for event_id in ids:
            if stored := self.events.pop(event_id, None):
                self.log[stored.position - 1] = None
        self.histories[key] = [kept for kept in self.histories[key] if kept.id in self.events]

    def count_heads(self) -> None:
        """Bring buckets and totals up to date. A node that never syncs never pays for them."""
        if self._counting:  # The last count was interrupted.
            self.buckets.clear()
            self.totals.clear()
            self.uncounted.update(self.records)
        self._counting = True
        for key in self.uncounted:
            record = self.records[key]
            bucket = bucket_of(record.root)
            old = self.buckets[bucket].pop(record.root, None)
            change = difference(record.root, old.clock if old else EMPTY_CLOCK, record.head)
            self.totals[bucket] = total((self.totals[bucket], change))
            if record.head:
                self.buckets[bucket][record.root] = Head(record.root, key, record.head)
        self.uncounted.clear()
        self._counting = False
