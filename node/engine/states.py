"""Loading entity states from storage on demand, through a bounded cache.

A state is a function of the head, so a cached one is valid exactly while the stored head is the
same. Nothing needs invalidating, whoever else writes to the database.
"""

import logging
import threading
from collections.abc import Iterator
from typing import Final

from cachetools import LRUCache

from ...proto.errors import AnabranchError, BackendError, StorageError
from ...proto.event import Event
from ...proto.ids import Clock, Key, describe
from ..storage.storage import Reader, Record
from .source import stored_events
from .state import EMPTY_STATE, EntityState, Registry, advance, check_operations, one_by_one

DEFAULT_CACHE_BYTES: Final = 32 * 1024 * 1024
_ENTRY_WEIGHT: Final = 4096

log = logging.getLogger("anabranch.node")


class StaleRecordError(StorageError):
    """The entity moved on while its state was being loaded. Read its record again."""


def _tail(reader: Reader, record: Record, ordinal: int) -> Iterator[Event]:
    """The events after a checkpoint. One is missing only if it has just been dropped."""
    for event in stored_events(reader, record.key, ordinal, record.length):
        ordinal += 1
        yield event
    if ordinal != record.length:
        raise StaleRecordError(f"some stored events of {describe(record.key)} are missing")


class States:
    def __init__(self, registry: Registry, cache_bytes: int = DEFAULT_CACHE_BYTES) -> None:
        self._registry = registry
        self._capacity = max(cache_bytes, 1)
        self._cache = self._new_cache()
        self._lock = threading.Lock()

    def _new_cache(self) -> LRUCache[Key, tuple[Clock, EntityState]]:
        """A state that is too heavy counts as the whole capacity, so the newest always stays."""
        capacity = self._capacity
        return LRUCache(capacity, lambda kept: min(_ENTRY_WEIGHT + kept[1].weight, capacity))

    def current(self, reader: Reader, key: Key) -> tuple[Record, EntityState]:
        """The entity's record with its state."""
        record = reader.record(key)
        while True:
            try:
                return record, self.of(reader, record)
            except StaleRecordError:
                stale, record = record, reader.record(key)
                if (record.head, record.length) == (stale.head, stale.length):
                    raise

    def of(self, reader: Reader, record: Record) -> EntityState:
        """The state of `record`. Outside a snapshot this may raise `StaleRecordError`."""
        if type(record.state) is EntityState:
            return record.state
        if not record.head:
            return EMPTY_STATE
        with self._lock:
            head, state = self._cache.get(record.key, (None, EMPTY_STATE))
        if head != record.head:
            state = self.load(reader, record)
            self.remember(record, state)
        return state

    def with_fields(self, reader: Reader, record: Record) -> Record:
        """`record`, given its fields and its state object if storage returned it without fields."""
        if record.fields is not None:
            return record
        state = self.of(reader, record)
        return record._replace(fields=state.fields, state=state)

    def remember(self, record: Record, state: object) -> None:
        assert isinstance(state, EntityState)
        with self._lock:
            try:
                self._cache[record.key] = (record.head, state)
            except BaseException:  # Ctrl-C may have left its tables at odds with each other.
                self._cache = self._new_cache()
                raise

    def load(self, reader: Reader, record: Record) -> EntityState:
        """The state of `record` from storage, past the cache."""
        if isinstance(record.state, EntityState):
            return record.state
        registry = self._registry
        if isinstance(record.state, bytes):
            state = self._decode(record, record.state)
        else:
            ordinal, dump = reader.checkpoint(record.key)
            if ordinal > record.length:
                raise StaleRecordError(f"the stored state of {describe(record.key)} is missing")
            tail = _tail(reader, record, ordinal)
            state = advance(self._decode(record, dump), one_by_one(tail), registry)
        if state.skipped and not record.floor and state.skipped & registry.keys():
            # It was stored by a node that lacked a backend which this one has.
            try:
                return advance(EMPTY_STATE, one_by_one(self._checked(reader, record)), registry)
            except BackendError as error:
                log.warning("leaving out the fields of a backend: %s", error)
        return state

    def _checked(self, reader: Reader, record: Record) -> Iterator[Event]:
        for event in stored_events(reader, record.key, 0, record.length):
            check_operations(event, self._registry)
            yield event

    def _decode(self, record: Record, dump: bytes) -> EntityState:
        try:
            return EntityState.load(dump, self._registry)
        except (AnabranchError, ValueError, TypeError, LookupError, AttributeError) as error:
            raise StorageError(
                f"the stored state of {describe(record.key)} cannot be read: {error}"
            ) from error
