"""Working out the write that takes one entity of a light node to a peer's head.

A snapshot replaces only nothing at all, or the exact head that a trusted signer says it descends
from. In every other case the heads are compared, on events from the peer where none are stored, and
the difference is applied like any other events. So no snapshot can overwrite local work.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import Final

from ....lineage import Comparison, Goal, Side
from ....proto import messages as wire
from ....proto.errors import InvalidEventError, MissingEventError, ValidationError, VersionError
from ....proto.event import Event, TransactionId, decode_event, root_event
from ....proto.ids import Clock, EventId, Key, check_key, describe, split_ids
from ...engine.admission import Admission
from ...engine.planning import extend, replace
from ...engine.state import EntityState
from ...storage.storage import Record, Stored, Write
from ..exchange import Context
from .attestation import is_genuine

BUDGET: Final = 256
"""The most events that a comparison asks a peer for by name before it stops and is resumed."""


def shared_transactions(events: Iterable[Event]) -> set[TransactionId]:
    """The transactions of `events` that write other entities too."""
    return {event.transaction for event in events if event.transaction.size > 1}


class Target:
    def __init__(self, context: Context, key: Key, head: Clock, events: Sequence[Event]) -> None:
        check_key(*key)
        if not head or any(event.key != key for event in events):
            raise InvalidEventError(f"the answer for {describe(key)} is not about that entity")
        self.key = key
        self.at_hand = {event.id: event for event in events}
        """What the peer has sent. Only what turns out to be needed is stored."""
        self.unavailable: set[EventId] = set()
        self.is_withdrawn = False
        """The peer has just denied a part of its own history, as after a discard."""
        self._context = context
        self._storage = context.replica.storage
        self._head = head
        self.base: Clock | None = None
        self._sent = events
        self.state: EntityState | None = None
        self.attested: wire.StateAndRelation | None = None
        self._walk: tuple[Clock, Comparison[Event], dict[EventId, Event]] | None = None
        self._unread = list(head)
        self._read: set[EventId] = set()
        self._transactions: set[TransactionId] = set()

    @classmethod
    def of_bridge(cls, context: Context, bridge: wire.EventBridge) -> "Target":
        events = list(map(decode_event, bridge.events))
        target = cls(context, bridge[:2], Clock(split_ids(bridge.head)), events)
        target.base = Clock(split_ids(bridge.base))
        return target

    @classmethod
    def of_snapshot(
        cls, context: Context, snapshot: wire.StateSnapshot, by: wire.StateAndRelation | None = None
    ) -> "Target":
        tips = list(dict.fromkeys(map(decode_event, snapshot.tips)))
        target = cls(context, snapshot[:2], Clock(tip.id for tip in tips), tips)
        target.attested = by
        try:
            state = EntityState.adopt(snapshot.state, context.replica.registry)
        except (ValidationError, VersionError):
            context.replica.counters["snapshots_refused"] += 1
        else:
            target.state = state if state.life == max(tip.life for tip in tips) else None
        return target

    def supersede(self, withheld: "Target") -> None:
        """Take the place of an earlier target, whose head the peer wrongly takes to be stored."""
        self.at_hand = withheld.at_hand | self.at_hand
        if not withheld.base:
            self.base = None

    def transactions(self, record: Record) -> set[TransactionId] | list[EventId]:
        """The transactions of several entities in the peer's history that `record` may lack.

        A list is the events to fetch first.
        """
        lacking = []
        while self._unread:
            event_id = self._unread.pop()
            self.is_withdrawn |= event_id in self.unavailable
            if event_id in self._read or event_id in self.unavailable or event_id == record.root:
                continue
            if self._storage.events([event_id]):
                self._read.add(event_id)
            elif event := self.at_hand.get(event_id):
                self._read.add(event_id)
                self._unread += event.parents
                self._transactions |= shared_transactions([event])
            else:
                lacking.append(event_id)
        self._unread = lacking
        return lacking.copy() or self._transactions

    def resolve(self, record: Record) -> Write | list[EventId] | None:
        """The write, or the events to fetch first, or `None` if there is nothing to do."""
        if record.head == self._head:
            return None
        if not record.head and self.base:
            return None  # It was evicted meanwhile. The peer will hear that, and start afresh.
        if self.state and (not record.head or self._is_attested(record)):
            self._context.replica.counters["snapshots"] += 1
            return replace(self._storage, record, self._sent, self.state, as_floor=True)
        if self._sent and record.head == self.base:
            # The peer has made the comparison, and for this very head.
            return self._write(record, self._sent, {})
        return self._compare(record)

    def _is_attested(self, record: Record) -> bool:
        attested = self.attested
        if attested is None:
            return False
        if self._context.access.trusts(attested.signer) and is_genuine(attested, record.head):
            return True
        self._context.replica.counters["attestations_refused"] += 1
        self.attested = None
        return False

    def _compare(self, record: Record) -> Write | list[EventId] | None:
        if self._walk is None or self._walk[0] != record.head:
            self._walk = (record.head, Comparison(record.head or [record.root], self._head), {})
        _, comparison, used = self._walk
        while needed := comparison.needs(Goal.OTHER_ONLY, BUDGET):
            found, lacking = self._gather(record, needed, used)
            comparison.feed(found)
            if lacking:
                return lacking
        ids = [event_id for layer in comparison.layers(Side.OTHER) for event_id in layer]
        if not used.keys() >= set(ids):
            raise InvalidEventError(f"the head of {describe(self.key)} does not cover its events")
        fresh = {event_id: used[event_id] for event_id in ids}
        older = {event_id: event for event_id, event in used.items() if event_id not in fresh}
        return self._write(record, list(fresh.values()), older) if fresh else None

    def _gather(
        self, record: Record, ids: Collection[EventId], used: dict[EventId, Event]
    ) -> tuple[list[Event], list[EventId]]:
        """The events that can be had here, and the ids of the rest. The unstored join `used`."""
        stored = {s.id: s for s in self._storage.events(ids) if s.ordinal <= record.length}
        found, lacking = [], []
        for event_id in sorted(ids):
            if event_id == record.root:
                found.append(root_event(record.key))
            elif event_id in stored:
                found.append(stored[event_id].load())
            elif event_id in self.at_hand:
                found.append(used.setdefault(event_id, self.at_hand[event_id]))
            elif event_id in self.unavailable:
                raise MissingEventError(
                    f"neither this node nor the peer holds enough of {describe(self.key)} to "
                    "compare their heads"
                )
            else:
                lacking.append(event_id)
        return found, lacking

    def _write(
        self, record: Record, fresh: Sequence[Event], used: dict[EventId, Event]
    ) -> Write | list[EventId] | None:
        """Apply `fresh`, and keep the `used` events of the history beneath them."""
        replica = self._context.replica
        parents = {parent for event in fresh for parent in event.parents}
        beneath = parents.difference(record.head, [event.id for event in fresh])
        if beneath and (lacking := self._gather(record, beneath, used)[1]):
            return lacking
        if used and not record.floor:
            raise InvalidEventError(f"the bridge for {describe(self.key)} has a gap")

        def events(ids: Collection[EventId]) -> list[Stored]:
            lent = [Stored(0, 0, each, used[each].data) for each in ids if each in used]
            return self._storage.events(ids) + lent

        groups = [(event,) for event in fresh]
        verdict = Admission(groups, {self.key: record}, events, replica.registry, compared=True)
        if verdict.rejections or verdict.orphans:
            gap = InvalidEventError(f"the bridge for {describe(self.key)} has a gap")
            raise verdict.rejections[0].error if verdict.rejections else gap
        if not verdict.admitted:
            return None
        write = extend(replica, record, verdict.events)
        if not used:
            return write
        older = sorted(used.values(), key=lambda event: (event.generation, event.id))
        after = write.after._replace(length=write.after.length + len(older))
        return Write(record, after, [*older, *write.events], rebased=True)
