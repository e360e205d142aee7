"""One entity's stored events as a source for comparisons."""

from collections.abc import Iterable, Iterator
from typing import Final

from ..proto.event import Event, load_event, root_event
from ..proto.ids import EventId
from .storage.storage import Reader, Record, Stored

_FREE_READS: Final = 4
_MOST_AHEAD: Final = 1024


class StoredEvents:
    """The events that `record` covers, and its root.

    A walk goes from new events to old, and so do ordinals. Once a walk has proved long, each miss
    therefore reads a run of the events before it, twice as long each time: a deep walk takes few
    queries, and reads at most about twice what it uses.
    """

    def __init__(self, reader: Reader, record: Record) -> None:
        self._reader = reader
        self._record = record
        self._ahead: dict[EventId, Stored] = {}
        self._misses = 0
        self.places: dict[EventId, tuple[int, int]] = {}
        """The log position and the generation of each event that has been handed out."""

    def get_events(self, ids: Iterable[EventId]) -> Iterator[Event]:
        found, missing = [], []
        for event_id in ids:
            if event_id == self._record.root:
                yield root_event(self._record.key)
            elif stored := self._ahead.get(event_id):
                found.append(stored)
            else:
                missing.append(event_id)
        if missing:
            found += self._read(missing)
        for stored in found:
            event = load_event(stored.id, stored.data)
            if event.key == self._record.key:
                self.places[stored.id] = (stored.position, event.generation)
                yield event

    def _read(self, ids: list[EventId]) -> list[Stored]:
        found = [s for s in self._reader.events(ids) if s.ordinal <= self._record.length]
        self._misses += 1
        if found and self._misses > _FREE_READS:
            if len(self._ahead) > 4 * _MOST_AHEAD:
                self._ahead.clear()
            last = max(stored.ordinal for stored in found) - 1
            count = min(2 ** min(self._misses - _FREE_READS, 16), _MOST_AHEAD)
            for stored in self._reader.history(self._record.key, last - count, last):
                self._ahead[stored.id] = stored
        return found
