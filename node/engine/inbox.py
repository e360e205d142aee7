"""`Node.apply`: events by any transport, in any order, any number of times."""

import logging
import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from ...proto.errors import InvalidEventError, LimitError, VersionError
from ...proto.event import Event, decode_event
from ...proto.ids import EventId
from ...proto.limits import BATCH_WEIGHT, MAX_WAITING_WEIGHT
from .admission import Group, Refusal
from .feed import Batch
from .replica import Replica
from .waiting import WaitingRoom

EventLike: TypeAlias = Event | bytes | bytearray | memoryview

log = logging.getLogger("anabranch.node")


@dataclass(frozen=True, slots=True)
class Applied:
    """What a call of `Node.apply` did, in numbers of events."""

    stored: int
    duplicates: int
    waiting: int
    """All that the node now holds back, in memory, for a parent or the rest of a transaction."""


@dataclass(slots=True)
class Delivery:
    """The running account of one delivery."""

    stored: int = 0
    duplicates: int = 0
    refusals: list[Refusal] = field(default_factory=list)


class Inbox:
    """Turns loose events into whole transactions for the replica, and keeps those that wait."""

    def __init__(self, replica: Replica, capacity: int = MAX_WAITING_WEIGHT) -> None:
        self._replica = replica
        self._room = WaitingRoom(capacity)
        self._lock = threading.RLock()
        self._stop_observing: Callable[[], None] | None = None

    @property
    def waiting(self) -> int:
        return self._room.events

    def apply(self, items: Iterable[EventLike]) -> Applied:
        """Deliver `items`, then raise the first refusal, if there was one."""
        delivery = self.deliver(items)
        if delivery.refusals:
            error = delivery.refusals[0].error
            error.add_note(
                f"{len(delivery.refusals)} refused in all; {delivery.stored} other events stored"
            )
            raise error
        return Applied(delivery.stored, delivery.duplicates, self.waiting)

    def deliver(self, items: Iterable[EventLike]) -> Delivery:
        """Store all that can be stored, in batches of bounded weight, and account for the rest."""
        delivery = Delivery()
        events: list[Event] = []
        weight = 0
        for item in items:
            try:
                event = decode_event(_bytes_of(item))
            except (InvalidEventError, VersionError) as error:
                self._replica.counters["refusals"] += 1
                delivery.refusals.append(Refusal((), error.with_traceback(None)))
                continue
            events.append(event)
            weight += event.weight
            if weight >= BATCH_WEIGHT:
                self._store(self._assemble(events), delivery)
                events, weight = [], 0
        self._store(self._assemble(events), delivery)
        return delivery

    def _assemble(self, events: Sequence[Event]) -> list[Group]:
        groups: list[Group] = []
        with self._lock:
            for event in events:
                if event.transaction[2] == 1:
                    groups.append((event,))
                elif group := self._room.assemble(event):
                    groups.append(group)
            parts = {e.id: e.transaction for e in events if self._room.has_part(e.transaction)}
            self._observe_while_waiting()
        if parts:
            # A transaction of which a member is stored is visible already, so nothing waits for it.
            repeated = {parts[stored.id] for stored in self._replica.storage.events(parts)}
            with self._lock:
                groups += filter(None, map(self._room.take_part, sorted(repeated)))
        return groups

    def _store(self, groups: list[Group], delivery: Delivery) -> None:
        while groups:
            receipt = self._replica.receive(groups, self)
            delivery.stored += len(receipt.stored)
            delivery.duplicates += receipt.duplicates
            delivery.refusals += receipt.refusals
            missing: set[EventId] = set()
            with self._lock:
                for orphan in receipt.orphans:
                    missing |= orphan.missing
                    self._room.park(orphan)
                self._observe_while_waiting()
                groups = self._release(receipt.stored)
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
            delivery.refusals.append(Refusal((), excess))

    def _release(self, stored: Sequence[Event]) -> list[Group]:
        if not self._room.events:
            return []
        transactions = dict.fromkeys(event.transaction for event in stored)
        parts = filter(None, map(self._room.take_part, transactions))
        return [*parts, *self._room.release(event.id for event in stored)]

    def _observe_while_waiting(self) -> None:
        if self._room.events and not self._stop_observing:
            self._stop_observing = self._replica.observers.add(self._on_batch)
        elif not self._room.events and self._stop_observing:
            self._stop_observing()
            self._stop_observing = None

    def _on_batch(self, batch: Batch) -> None:
        """What waits here may get its parents from a link or from another process."""
        if batch.source is not self:
            with self._lock:
                groups = self._release(batch.events)
            delivery = Delivery()
            self._store(groups, delivery)
            for refusal in delivery.refusals:
                log.warning("refused a transaction that had been waiting: %s", refusal.error)


def _bytes_of(item: object) -> bytes:
    # An Event is decoded again: anyone can build one, or change the values in it.
    if isinstance(item, Event):
        return item.data
    if isinstance(item, bytes | bytearray | memoryview):
        return bytes(item)
    raise InvalidEventError(f"expected an event or its bytes, not {type(item).__name__}")
