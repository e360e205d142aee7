"""Keeping something in memory exactly in step with one collection, by reading the log.

Observers hear of other processes late, and of other threads out of order. The log has neither
fault, and following it costs nothing until somebody asks.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeAlias

from ...proto.event import load_event
from ...proto.ids import Key
from ...proto.limits import MIB
from ...proto.values import Value
from ..storage.storage import Reader, Record
from .feed import Batch
from .replica import Replica

Fields: TypeAlias = Mapping[str, Value]
Change: TypeAlias = tuple[Record, Fields | None]
"""A record, and its fields if the entity exists."""


def fields_of(record: Record, reader: Reader, replica: Replica) -> Fields:
    return replica.states.of(reader, record).fields if record.fields is None else record.fields


class Follower:
    """Tells `take` of every entity once, and after that of those that may have changed."""

    def __init__(
        self, replica: Replica, collection: str, take: Callable[[Iterable[Change]], None]
    ) -> None:
        self._replica = replica
        self._collection = collection
        self._take = take
        self._lock = threading.RLock()
        self._seen: int | None = None
        self._stale: set[Key] = set()
        self._observing = False

    @contextmanager
    def current(self) -> Iterator[Reader]:
        """A snapshot that agrees with all that `take` was told. One thread has it at a time."""
        storage = self._replica.storage
        with self._lock:
            if not self._observing:
                self._replica.observers.add(self._note_unlogged)
                self._observing = True
            keys = {self._stale.pop() for _ in range(len(self._stale))}
            try:
                # The snapshot lies somewhere between two ends of the log. All up to the second is
                # looked at now, and all after the first is looked at again next time.
                surely_in = storage.log_end()
                with storage.snapshot() as reader:
                    records: Iterable[Record]
                    if self._seen is None:
                        records = reader.scan(self._collection)
                    else:
                        keys.update(self._logged(self._seen, storage.log_end()))
                        records = reader.records(keys).values() if keys else ()
                    self._take(
                        (r, fields_of(r, reader, self._replica) if r.exists else None)
                        for r in records
                    )
                    self._seen, keys = surely_in, set()
                    yield reader
            finally:
                self._stale.update(keys)

    def _logged(self, after: int, through: int) -> Iterator[Key]:
        while after < through and (page := self._replica.storage.log(after, through, MIB)):
            after = page[-1].position
            keys = (load_event(stored.id, stored.data).key for stored in page)
            yield from (key for key in keys if key[0] == self._collection)

    def _note_unlogged(self, batch: Batch) -> None:
        """A light node takes in and evicts entities without writing to the log."""
        for record in batch.records:
            if (record.partial or not record.head) and record.key[0] == self._collection:
                self._stale.add(record.key)
