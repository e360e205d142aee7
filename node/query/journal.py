"""Which entities may have changed since a given tick.

A journal may name too much, or answer that it does not know. It never leaves a change out.
"""

import threading
from collections.abc import Iterable
from itertools import takewhile
from typing import Final

from ...proto.event import load_event
from ...proto.ids import Key
from ...proto.limits import MIB
from ..engine.feed import LOCAL, Batch
from ..engine.replica import Replica

_MOST_KEYS: Final = 1024
"""For each collection. With more changes than this, running a query again is the cheaper check."""
_MOST_EVENTS: Final = 4096
"""A longer stretch of the log is not read: everything counts as changed."""


class Journal:
    def __init__(self) -> None:
        self.tick = 0
        self._lock = threading.RLock()
        self._floor = 0
        """Nothing is known of the changes up to this tick."""
        self._floors: dict[str, int] = {}
        self._latest: dict[str, int] = {}
        self._ticks: dict[str, dict[Key, int]] = {}
        """By collection: the tick of each entity's last change, oldest first."""

    def note(self, keys: Iterable[Key]) -> None:
        with self._lock:
            self.tick += 1
            for key in keys:
                ticks = self._ticks.setdefault(key[0], {})
                if ticks.pop(key, None) is None and len(ticks) >= _MOST_KEYS:
                    ticks.clear()
                    self._floors[key[0]] = self.tick
                ticks[key] = self._latest[key[0]] = self.tick

    def is_quiet(self, collections: Iterable[str], tick: int) -> bool:
        """Whether none of the collections has changed after `tick`."""
        with self._lock:
            return tick == self.tick or (
                tick >= self._floor and all(self._latest.get(c, 0) <= tick for c in collections)
            )

    def since(self, collection: str, tick: int) -> set[Key] | None:
        """The entities that may have changed after `tick`, or `None` if any may have."""
        with self._lock:
            if tick < max(self._floor, self._floors.get(collection, 0)):
                return None
            ticks = self._ticks.get(collection, {})
            return set(takewhile(lambda key: ticks[key] > tick, reversed(ticks)))


class StorageJournal(Journal):
    """Follows the log when asked to, so it hears of every process and waits for no watcher."""

    def __init__(self, replica: Replica) -> None:
        super().__init__()
        self._storage = replica.storage
        self._position = replica.storage.log_end()
        replica.observers.add(self._observe)

    def catch_up(self) -> int:
        """Note every write that has returned, and give the tick that covers them."""
        end = self._storage.log_end()
        with self._lock:
            if end - self._position > _MOST_EVENTS:
                self._floor = self.tick = self.tick + 1
                self._position = end
            while self._position < end:
                page = self._storage.log(self._position, end, MIB)
                self.note([load_event(stored.id, stored.data).key for stored in page])
                self._position = page[-1].position if page else end
            return self.tick

    def _observe(self, batch: Batch) -> None:
        """Evictions, discards and a peer's snapshots change records and leave the log as it is."""
        if batch.source is LOCAL and batch.events:
            return
        logged = {event.key for event in batch.events}
        if unlogged := [record.key for record in batch.records if record.key not in logged]:
            self.note(unlogged)
