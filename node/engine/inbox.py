"""Loose events, from `Node.apply` or a mirror: in any order, and any number of times.

A node may hold only a part of a transaction, if a policy hides the rest. One rule says when a part
is applied: once all that its source holds of the transaction has arrived, or if another part is
stored already. A link's message has all of that, a mirror's line says how many events it is, and
`apply` cannot say, so there it is the whole transaction. `apply` sees a stored part only if it is
given one of its events, or while it waits.
"""

import logging
import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Final, NamedTuple, TypeAlias

from ...proto.errors import InvalidEventError, LimitError, VersionError
from ...proto.event import Event, TransactionId, decode_event
from ...proto.ids import EventId
from ...proto.limits import BATCH_WEIGHT, MAX_WAITING_WEIGHT
from .admission import Group, Rejection
from .feed import UNKNOWN, Batch, Cursor
from .log import log_between
from .receiving import receive
from .replica import Replica
from .waiting import WaitingRoom

EventLike: TypeAlias = Event | bytes | bytearray | memoryview

_EVENTS_AT_ONCE: Final = 256

log = logging.getLogger("anabranch.node")


@dataclass(frozen=True, slots=True)
class Applied:
    """What a call of `Node.apply` did, in numbers of events."""

    stored: int
    duplicates: int
    waiting: int
    """All that the node now holds back, in memory, for a parent or the rest of a transaction."""


class Part(NamedTuple):
    """An event whose source holds only `size` of the events of its transaction."""

    event: Event
    size: int


@dataclass(slots=True)
class Delivery:
    """The running account of one delivery."""

    stored: int = 0
    duplicates: int = 0
    rejections: list[Rejection] = field(default_factory=list)


class Inbox:
    """Turns loose events into whole transactions for the replica, and keeps those that wait."""

    def __init__(self, replica: Replica, capacity: int = MAX_WAITING_WEIGHT) -> None:
        self._replica = replica
        self._room = WaitingRoom(capacity)
        self._lock = threading.RLock()
        self._stop_observing: Callable[[], None] | None = None
        self._cursor: Cursor

    def apply(self, items: Iterable[EventLike]) -> Applied:
        """Deliver `items`, then raise the first refusal, if there was one."""
        delivery = self._deliver(items)
        if delivery.rejections:
            error = delivery.rejections[0].error
            error.add_note(
                f"{len(delivery.rejections)} refused in all; {delivery.stored} other events stored"
            )
            raise error
        return Applied(delivery.stored, delivery.duplicates, self._room.events)

    def deliver(self, items: Iterable[EventLike | Part]) -> Delivery:
        """Take in a file. If parts are left waiting, search the log for their other parts.

        Storage has no index by transaction. `apply` is called too often to pay for the search.
        """
        delivery, storage = self._deliver(items), self._replica.storage
        if self._room.unfinished:
            logged = (s.load() for s in log_between(storage, 0, storage.log_end()))
            self._store(self._take_visible(event.transaction for event in logged), delivery)
        return delivery

    def _deliver(self, items: Iterable[EventLike | Part]) -> Delivery:
        """Store all that can be stored, in batches of bounded weight, and account for the rest."""
        delivery = Delivery()
        events: list[tuple[Event, int]] = []
        weight = 0
        for item in items:
            try:
                if type(item) is Part:
                    event, offered = item
                else:
                    event = decode_event(item if type(item) is bytes else _bytes_of(item))
                    offered = event.transaction.size
            except (InvalidEventError, VersionError) as error:
                self._replica.counters["refusals"] += 1
                delivery.rejections.append(Rejection((), error.with_traceback(None)))
                continue
            events.append((event, offered))
            weight += event.weight
            if weight >= BATCH_WEIGHT:
                self._store(self._assemble(events), delivery)
                events, weight = [], 0
        self._store(self._assemble(events), delivery)
        return delivery

    def _assemble(self, events: Sequence[tuple[Event, int]]) -> list[Group]:
        groups: list[Group] = []
        with self._lock:
            for event, offered in events:
                if event.transaction.size == 1:
                    groups.append((event,))
                elif group := self._room.assemble(event, offered):
                    groups.append(group)
            recent = events if (unfinished := self._room.unfinished) else ()
            parts = {e.id: e.transaction for e, _ in recent if e.transaction in unfinished}
            self._observe_while_waiting()
        if parts:
            groups += self._take_visible(parts[s.id] for s in self._replica.storage.events(parts))
        return groups

    def _take_visible(self, transactions: Iterable[TransactionId]) -> list[Group]:
        """A transaction of which a member is stored is visible already, so nothing waits for it."""
        waiting = sorted({each for each in transactions if each in self._room.unfinished})
        with self._lock:
            return list(filter(None, map(self._room.take_part, waiting)))

    def _store(self, groups: list[Group], delivery: Delivery) -> None:
        while groups:
            verdict = receive(self._replica, groups, self)
            delivery.stored += len(verdict.events)
            delivery.duplicates += verdict.duplicates
            delivery.rejections += verdict.rejections
            missing: set[EventId] = set()
            with self._lock:
                for orphan in verdict.orphans:
                    missing |= orphan.missing
                    self._room.park(orphan)
                self._observe_while_waiting()
                groups = self._release(verdict.events)
            if missing:
                # A parent may have been stored between the verdict and the parking.
                found = self._replica.storage.events(missing)
                with self._lock:
                    groups += self._room.release(stored.id for stored in found)
        with self._lock:
            dropped = sum(1 for _ in self._room.trim())
            self._observe_while_waiting()
        if dropped:
            excess = LimitError(
                f"too many events wait for their parents, so the oldest {dropped:,} were dropped; "
                "deliver them again, closer to causal order"
            )
            delivery.rejections.append(Rejection((), excess))

    def _release(self, stored: Sequence[Event]) -> list[Group]:
        if not self._room.events:
            return []
        transactions = dict.fromkeys(event.transaction for event in stored)
        parts = filter(None, map(self._room.take_part, transactions))
        return [*parts, *self._room.release(event.id for event in stored)]

    def _observe_while_waiting(self) -> None:
        if self._room.events and not self._stop_observing:
            self._cursor = Cursor(self._replica.storage)
            self._stop_observing = self._replica.observers.add(self._on_batch)
        elif not self._room.events and self._stop_observing:
            self._stop_observing()
            self._stop_observing = None

    def _on_batch(self, batch: Batch) -> None:
        """What waits here may get its parents from a link or from another process."""
        if batch.source is not self:
            with self._lock:
                groups = self._release(batch.events)
                logged = self._cursor.take_events() if batch is UNKNOWN else iter(())
                while page := [s.load() for s in islice(logged, _EVENTS_AT_ONCE)]:
                    groups += self._release(page)
            delivery = Delivery()
            self._store(groups, delivery)
            for rejection in delivery.rejections:
                log.warning("refused a transaction that had been waiting: %s", rejection.error)


def _bytes_of(item: object) -> bytes:
    # An Event is decoded again: anyone can build one, or change the values in it.
    if isinstance(item, Event):
        return item.data
    if isinstance(item, bytes | bytearray | memoryview):
        return bytes(item)
    raise InvalidEventError(f"expected an event or its bytes, not {type(item).__name__}")
