"""Which entities may have changed since a given tick.

A journal may name too much, or answer that it does not know. It never leaves a change out.
"""

import threading
from collections import OrderedDict, defaultdict
from collections.abc import Iterable
from itertools import takewhile
from typing import Final

from ...proto.ids import Key
from ..engine.feed import Cursor
from ..storage.storage import Storage

_MOST_KEYS: Final = 1024
"""For each collection. With more changes than this, running a query again is the cheaper check."""
_MOST_EVENTS: Final = 4096
"""A longer stretch of the feed is not read: everything counts as changed."""


class Journal:
    def __init__(self) -> None:
        self.tick = 0
        self._lock = threading.RLock()
        self._forgotten = 0
        """Nothing is known of the changes up to this tick."""
        self._latest: dict[str, int] = {}
        self._ticks: defaultdict[str, OrderedDict[Key, int]] = defaultdict(OrderedDict)
        """By collection: the tick of each entity's last change, oldest first."""

    def note(self, keys: Iterable[Key] | None) -> None:
        """`None` stands for all."""
        with self._lock:
            self.tick += 1
            if keys is None:
                self._forgotten = self.tick
            for key in keys or ():
                collection, _ = key
                ticks = self._ticks[collection]
                ticks[key] = self._latest[collection] = self.tick
                ticks.move_to_end(key)
                if len(ticks) > _MOST_KEYS:
                    ticks.popitem(last=False)

    def is_unchanged(self, collections: Iterable[str], tick: int) -> bool:
        """Whether none of the collections has changed after `tick`."""
        with self._lock:
            return tick == self.tick or (
                tick >= self._forgotten and all(self._latest.get(c, 0) <= tick for c in collections)
            )

    def since(self, collection: str, tick: int) -> set[Key] | None:
        """The entities that may have changed after `tick`, or `None` if any may have."""
        with self._lock:
            ticks = self._ticks[collection]
            keys = set(takewhile(lambda key: ticks[key] > tick, reversed(ticks)))
            return None if tick < self._forgotten or len(keys) == _MOST_KEYS else keys


class StorageJournal(Journal):
    """Reads the change feed when asked to, so it waits for no observer."""

    def __init__(self, storage: Storage) -> None:
        super().__init__()
        self._cursor = Cursor(storage)

    def catch_up(self) -> int:
        """Note every write that has returned, and give the tick that covers them."""
        with self._lock:
            self._cursor.pass_keys(self.note, _MOST_EVENTS)
            return self.tick
