"""Events that cannot be applied yet: they lack a parent, or the rest of their transaction.

They wait in memory, within a bound; the oldest make room for the newest. Nothing here has been
acknowledged to anyone, so a sender can always deliver it again. Not thread-safe.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, KeysView
from itertools import chain
from typing import TypeAlias

from ...proto.event import Event, TransactionId
from ...proto.ids import EventId, Key
from .admission import Group, Orphan

_Ids: TypeAlias = tuple[EventId, ...]


class WaitingRoom:
    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._weight = 0
        self._parts: dict[TransactionId, dict[Key, Event]] = {}
        self._orphans: dict[_Ids, Orphan] = {}
        """By the ids of their events. Two parts of one transaction may overlap."""
        self._blocked: defaultdict[EventId, set[_Ids]] = defaultdict(set)
        self.events = 0

    def assemble(self, event: Event, offered: int) -> Group | None:
        """The transaction, once the `offered` number of its events is here; until then it waits."""
        members = self._parts.setdefault(event.transaction, {})
        if replaced := members.get(event.key):
            self._count([replaced], -1)
        members[event.key] = event
        self._count([event], 1)
        return self.take_part(event.transaction) if len(members) >= offered else None

    @property
    def unfinished(self) -> KeysView[TransactionId]:
        """The transactions of which some events wait for the others."""
        return self._parts.keys()

    def take_part(self, transaction: TransactionId) -> Group:
        """Remove what has arrived of a transaction."""
        members = list(self._parts.pop(transaction, {}).values())
        self._count(members, -1)
        return members

    def park(self, orphan: Orphan) -> None:
        name = tuple(sorted(event.id for event in orphan.events))
        if name in self._orphans:
            self._take_orphan(name)
        self._orphans[name] = orphan
        self._count(orphan.events, 1)
        for parent in orphan.missing:
            self._blocked[parent].add(name)

    def release(self, stored: Iterable[EventId]) -> list[Group]:
        """Remove the orphans that `stored` unblocks, and those that they unblock in turn."""
        released: list[Group] = []
        arrived = list(stored) if self._blocked else []
        while arrived:
            parent = arrived.pop()
            for name in sorted(self._blocked.pop(parent, ())):
                missing = self._orphans[name].missing
                missing.remove(parent)
                if not missing:
                    released.append(self._take_orphan(name))
                    arrived += [event.id for event in released[-1]]
        return released

    def trim(self) -> Iterator[Event]:
        """Drop the oldest until the rest fits, and yield what is dropped."""
        if self._weight <= self._capacity:
            return
        # Each pass costs a copy of the keys, so it makes room for many more arrivals.
        oldest = chain(
            map(self._take_orphan, list(self._orphans)), map(self.take_part, list(self._parts))
        )
        while self._weight > self._capacity * 0.95:
            yield from next(oldest)

    def _take_orphan(self, name: _Ids) -> Group:
        orphan = self._orphans.pop(name)
        self._count(orphan.events, -1)
        for parent in orphan.missing:
            self._blocked[parent].discard(name)
            if not self._blocked[parent]:
                del self._blocked[parent]
        return orphan.events

    def _count(self, events: Group, sign: int) -> None:
        self.events += sign * len(events)
        # Every missing parent is an entry in two tables.
        self._weight += sign * sum(event.weight + 400 * len(event.parents) for event in events)
