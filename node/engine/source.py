"""Reading one entity's stored events, in memory that does not grow with its history."""

from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Final, TypeAlias

from ...proto.event import Event, root_event
from ...proto.ids import EventId, Key
from ...proto.limits import MIB
from ..storage.storage import EventPlace, Reader, Record, Stored

Lookup: TypeAlias = Callable[[Collection[EventId]], list[Stored]]

_PAGE: Final = 1024
_PAGE_BYTES: Final = MIB
_IDS_A_READ: Final = 16
"""Events whose sizes are unknown, so that a read of them is at most 256 MiB."""
_FREE_READS: Final = 4


def places(reader: Reader, key: Key, after: int, through: int) -> Iterator[EventPlace]:
    for start in range(after, through, _PAGE):
        yield from reader.places(key, start, min(start + _PAGE, through))


def stored_history(reader: Reader, key: Key, after: int, through: int) -> Iterator[Stored]:
    """`Reader.history`, a page at a time."""
    size = count = 0
    for place in places(reader, key, after, through):
        size, count = size + place.size, count + 1
        if size > _PAGE_BYTES or count == _PAGE:
            yield from reader.history(key, after, place.ordinal)
            after, size, count = place.ordinal, 0, 0
    if count:
        yield from reader.history(key, after, through)


def stored_events(reader: Reader, key: Key, after: int, through: int) -> Iterator[Event]:
    """The entity's events, in causal order unless it has a floor."""
    return (each.load() for each in stored_history(reader, key, after, through))


def looked_up(find: Lookup, ids: Iterable[EventId]) -> Iterator[Stored]:
    """`find(ids)`, a few at a time. A peer chooses the ids, and each event may be large."""
    wanted = list(ids)
    for start in range(0, len(wanted), _IDS_A_READ):
        yield from find(wanted[start : start + _IDS_A_READ])


def outline_of(event: Event) -> Event:
    """The event's place in the graph, without what it writes if that is much."""
    return event._replace(data=b"", operations={}) if len(event.data) > 512 else event


def before(reader: Reader, key: Key, ordinal: int, count: int, max_bytes: int) -> list[Stored]:
    """Up to `count` of the events just before `ordinal`, as far as they fit `max_bytes`."""
    first = ordinal
    for place in reversed(reader.places(key, ordinal - 1 - count, ordinal - 1)):
        max_bytes -= place.size
        if max_bytes < 0:
            break
        first = place.ordinal
    return reader.history(key, first - 1, ordinal - 1) if first < ordinal else []


class StoredEvents:
    """The events that `record` covers, and its root, as a source for comparisons.

    A walk goes from new events to old, and so do ordinals. Once a walk has proved long, each miss
    therefore reads a run of the events before it, twice as long each time: a deep walk takes few
    queries, and reads at most about twice what it uses.
    """

    def __init__(self, reader: Reader, record: Record, *, outlines: bool = False) -> None:
        self._reader = reader
        self._record = record
        self._outlines = outlines
        self._ahead: dict[EventId, Stored] = {}
        self._misses = 0
        self.places: dict[EventId, tuple[int, int, int]] = {}
        """The position, ordinal and generation of each event that has been handed out."""

    def get_events(self, ids: Iterable[EventId]) -> Iterator[Event]:
        missing = []
        for event_id in ids:
            if event_id == self._record.root:
                yield root_event(self._record.key)
            elif stored := self._ahead.get(event_id):
                yield self._load(stored)
            else:
                missing.append(event_id)
        if not missing:
            return
        newest = 0
        for stored in looked_up(self._reader.events, missing):
            if stored.ordinal <= self._record.length:
                event = self._load(stored)
                if event.key == self._record.key:
                    newest = max(newest, stored.ordinal)
                    yield event
        self._misses += 1
        if newest and self._misses > _FREE_READS:
            if self._misses % 8 == 0:  # The walk has passed most of them by now.
                self._ahead.clear()
            count = min(2 ** min(self._misses - _FREE_READS, 16), _PAGE)
            older = before(self._reader, self._record.key, newest, count, _PAGE_BYTES)
            self._ahead.update((stored.id, stored) for stored in older)

    def _load(self, stored: Stored) -> Event:
        event = stored.load()
        self.places[stored.id] = (stored.position, stored.ordinal, event.generation)
        return outline_of(event) if self._outlines else event
