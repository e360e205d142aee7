"""Keeping something in memory in step with one collection, at no cost until somebody asks."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from ..storage.storage import Reader, Record
from .feed import Cursor
from .replica import Replica


class Follower:
    """Gives `take` every entity once, and after that those that may have changed or gone.

    The records have their fields.
    """

    def __init__(
        self, replica: Replica, collection: str, take: Callable[[Iterable[Record]], None]
    ) -> None:
        self._load = replica.states.with_fields
        self._collection = collection
        self._take = take
        self._lock = threading.RLock()
        self._cursor = Cursor(replica.storage)
        self._has_scanned = False

    @contextmanager
    def current(self) -> Iterator[Reader]:
        """A snapshot that agrees with all that `take` was given. One thread has it at a time."""
        with self._lock, self._cursor.changes() as (reader, keys, position):
            records: Iterable[Record] = ()
            if not self._has_scanned:
                records = reader.scan(self._collection)
            elif ours := [key for key in keys if key[0] == self._collection]:
                records = reader.records(ours).values()
            self._take(self._load(reader, record) for record in records)
            self._cursor.position, self._has_scanned = position, True
            yield reader
