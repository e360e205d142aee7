"""Which events of the log a mirror's file lacks.

The file holds every event up to `through`, except those at the positions in `missing`. Of the
later ones it holds only those in `unapplied`, which it had before the node did.
"""

from array import array
from bisect import bisect_right
from collections.abc import Iterator
from typing import Final

from ...proto.event import Event
from ...proto.ids import ID_BYTES, EventId
from ...proto.limits import MIB
from ..engine.log import by_transaction, log_between
from ..storage.storage import Storage, Stored
from .lines import as_part, encode_line

_LOOKUPS: Final = 4096


class Backlog:
    def __init__(self, storage: Storage, through: int = 0) -> None:
        self._storage = storage
        self.through = through
        self.missing = array("q")
        self.unapplied: set[EventId] = set()

    @property
    def saved(self) -> int:
        """The position up to which the file lacks nothing."""
        return self.missing[0] - 1 if self.missing else self.through

    def held_from(self, start: int) -> int:
        """The position up to which the file lacks nothing after `start`."""
        index = bisect_right(self.missing, start)
        return self.missing[index] - 1 if index < len(self.missing) else max(start, self.through)

    def found(self, joined_ids: bytearray) -> dict[int, EventId]:
        """Note that the file holds these events. Returns, by index, those that are not stored."""
        end = self._storage.log_end()
        present = bytearray(end + 1)  # A set would take sixty times the memory.
        absent, unapplied = {}, set(self.unapplied)
        step = _LOOKUPS * ID_BYTES
        for start in range(0, len(joined_ids), step):
            chunk = bytes(joined_ids[start : start + step])
            ids = [chunk[at : at + ID_BYTES] for at in range(0, len(chunk), ID_BYTES)]
            positions = {stored.id: stored.position for stored in self._storage.events(set(ids))}
            for index, event_id in enumerate(ids, start // ID_BYTES):
                if event_id not in positions:
                    absent[index] = event_id
                if (position := positions.get(event_id, end + 1)) <= end:
                    present[position] = True
                else:
                    unapplied.add(event_id)
        missing = array("q", (position for position in self.missing if not present[position]))
        for stored in log_between(self._storage, self.through, end):
            if stored.id in unapplied:
                unapplied.remove(stored.id)
            elif not present[stored.position]:
                missing.append(stored.position)
        self.missing, self.through, self.unapplied = missing, end, unapplied
        return absent

    def lines(self, end: int) -> Iterator[bytes]:
        """What the file lacks up to the position `end`, in the log's order."""
        for group in by_transaction(each.load() for each in self._events(end)):
            held, size = len(group), group[0].transaction.size
            if held < size and (self.missing or self.unapplied):  # The file may have the others.
                held = max(held, self._count_members(group[0], end))
            for event in group:
                line = encode_line(event.id, event.data)
                yield as_part(line, held) if held < size else line

    def _count_members(self, event: Event, end: int) -> int:
        """How many events of its transaction lie around `event` in the log."""
        at = max([stored.position for stored in self._storage.events([event.id])], default=0)
        size = event.transaction.size
        near = log_between(self._storage, max(at - size, 0), min(at + size, end))
        return sum(s.load().transaction == event.transaction for s in near)

    def _events(self, end: int) -> Iterator[Stored]:
        for start in range(0, len(self.missing), _LOOKUPS):
            positions = self.missing[start : start + _LOOKUPS].tolist()
            while positions and (page := self._storage.log_at(positions, MIB)):
                yield from page
                positions = positions[positions.index(page[-1].position) + 1 :]
        for stored in log_between(self._storage, self.through, end):
            if stored.id not in self.unapplied:
                yield stored

    def written(self, end: int) -> None:
        self.through, self.missing = end, array("q")
